"""The step function that a problem calls for."""

from ..explicit.compiled import CompiledRungeKutta
from ..explicit.fallback import can_compile, warn_of_eager_steps
from ..explicit.step import RungeKutta
from ..implicit.radau import AdaptiveRadauStep, RepeatedRadauStep
from ..implicit.step import ImplicitStep
from ..inputs.problem import Problem
from ..inputs.tolerance import Tolerance
from ..methods.step_function import StepFunction


def step_function_for(problem: Problem, tolerance: Tolerance | None = None) -> StepFunction:
    """Return that of the solve's own steps. With a `tolerance`, they come with an error norm."""
    step_fn = method_of(problem, tolerance, problem.compiles_step)
    return step_fn if problem.wraps_step is None else problem.wraps_step(step_fn)


def method_of(
    problem: Problem, tolerance: Tolerance | None, compiled: bool = False
) -> StepFunction:
    if problem.tableau.implicit:
        if problem.options.compile:
            warn_of_eager_steps(problem, "an implicit method's iterations depend on values")
        common = problem.field, problem.tableau, problem.options
        if tolerance is not None:
            return AdaptiveRadauStep(*common, tolerance)
        if problem.tolerance is not None:
            return RepeatedRadauStep(*common, problem.tolerance, problem.repeats_a_solve)
        return ImplicitStep(*common, problem.repeats_a_solve)
    if compiled and can_compile(problem):
        return CompiledRungeKutta(problem, tolerance)
    return RungeKutta(problem.field, problem.tableau, tolerance)
