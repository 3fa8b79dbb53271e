"""What a stepper does with a step once it has chosen it."""

from typing import Any, Protocol

from torch import Tensor
from typing_extensions import Self

from ..explicit.compiled import CompiledRungeKutta
from ..explicit.fallback import can_compile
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


def step_function_for(problem: Problem, tolerance: Tolerance | None = None) -> StepFunction:
    """With a `tolerance`, its attempts come with an error norm."""
    if problem.tableau.implicit:
        if tolerance is not None:
            return AdaptiveRadauStep(problem.field, problem.tableau, problem.options, tolerance)
        kind = RepeatedRadauStep if problem.tableau.adaptive else ImplicitStep
        return kind(
            problem.field,
            problem.tableau,
            problem.options,
            problem.tolerance,
            problem.repeats_a_solve,
        )
    if problem.compiles_step and can_compile(problem):
        return CompiledRungeKutta(problem, tolerance)
    return RungeKutta(problem.field, problem.tableau, tolerance)
