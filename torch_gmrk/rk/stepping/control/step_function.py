"""The step function that a problem calls for."""

from ...inputs.problem import Problem
from ...inputs.tolerance import Tolerance
from ...methods.step_function import StepFunction
from ..explicit.compiled import CompiledRungeKutta
from ..explicit.fallback import can_compile, warn_of_eager_steps
from ..explicit.step import RungeKutta
from ..implicit.radau import implicit_step

_IMPLICIT = (
    "an implicit method's iterations depend on values. With compile=True it runs as a kernel"
)


def step_function_for(problem: Problem, tolerance: Tolerance | None = None) -> StepFunction:
    """Return the step function for the solve's own steps, with the problem's wrapper if any.

    With a `tolerance`, each step also returns an error norm.
    """
    step_fn = method_of(problem, tolerance, problem.compiles_step)
    return step_fn if problem.wraps_step is None else problem.wraps_step(step_fn)


def method_of(
    problem: Problem, tolerance: Tolerance | None, compiled: bool = False
) -> StepFunction:
    """Return the bare step function of the problem's method: implicit, compiled or eager."""
    if problem.tableau.implicit:
        if compiled:
            warn_of_eager_steps(problem, _IMPLICIT)
        given = problem.field, problem.tableau, problem.options, tolerance or problem.tolerance
        return implicit_step(*given, tolerance is not None, problem.repeats_a_solve)
    if compiled and can_compile(problem):
        return CompiledRungeKutta(problem, tolerance)
    return RungeKutta(problem.field, problem.tableau, tolerance)
