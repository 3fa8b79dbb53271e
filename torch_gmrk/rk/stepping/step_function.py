"""What a stepper does with a step once it has chosen it."""

from typing import Any, Protocol

from torch import Tensor
from typing_extensions import Self

from ..explicit.compiled import CompiledRungeKutta
from ..explicit.fallback import can_compile, warn_of_eager_steps
from ..explicit.step import RungeKutta
from ..implicit.radau import AdaptiveRadauStep, RepeatedRadauStep
from ..implicit.step import ImplicitStep
from ..inputs.field import Field
from ..inputs.problem import Problem
from ..inputs.tolerance import Tolerance
from ..methods.step import Attempt


class StepFunction(Protocol):
    field: Field
    nodes: tuple[float, ...]
    fsal: bool

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None) -> Attempt: ...

    def snapshot(self) -> Self: ...


def step_function_for(
    problem: Problem, tolerance: Tolerance | None = None, eager: bool = False
) -> StepFunction:
    """With a `tolerance`, its attempts come with an error norm."""
    if problem.tableau.implicit:
        if problem.options.compile:
            warn_of_eager_steps(problem, "an implicit method's iterations depend on values")
        common = problem.field, problem.tableau, problem.options
        if tolerance is not None:
            return AdaptiveRadauStep(*common, tolerance)
        if problem.tolerance is not None:
            return RepeatedRadauStep(*common, problem.tolerance, problem.repeats_a_solve)
        return ImplicitStep(*common, problem.repeats_a_solve)
    if problem.compiles_step and not eager and can_compile(problem):
        return CompiledRungeKutta(problem, tolerance)
    return RungeKutta(problem.field, problem.tableau, tolerance)
