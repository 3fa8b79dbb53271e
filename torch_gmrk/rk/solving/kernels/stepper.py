"""Replaying a kernel's recorded steps to listeners that have no version inside a kernel."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ....common.tensors import Array
from ...inputs.problem import Problem
from ...inputs.times import Times
from ...methods.step_function import StepFunction
from ...step import Attempt
from ...stepping.control.fixed import FixedStepper
from .run import KernelSolve, with_first_outputs


class _TabulatedSteps(StepFunction):
    """A step function that computes nothing: each call returns the next step in a table."""

    def __init__(self, problem: Problem, table: Tensor, counts: tuple[int, int]) -> None:
        self.nodes, self._width, self._counts = problem.tableau.c, table.shape[1], counts
        rows = table.reshape(len(table) * self._width, *problem.layout.shape)
        self._rows = iter(rows.unbind())

    def __call__(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        y1, *stages = (next(self._rows) for _ in range(self._width))
        return y1, stages, None

    def newton_counts(self) -> tuple[int, int]:
        return self._counts


class KernelStepper(FixedStepper):
    """A stepper over the steps that a kernel has already taken and recorded.

    Attributes:
        outputs: The solution at the output times, of shape (T, B, size).
    """

    def __init__(self, problem: Problem, solve: KernelSolve, probes: Times | None) -> None:
        assert solve.grid is not None and solve.table is not None
        finished = replace(problem, repeats_a_solve=True)  # so it looks for no failure again
        steps = _TabulatedSteps(problem, solve.table, solve.outcome.newton)
        super().__init__(finished, solve.grid, steps, probes)
        self.failures, self._rejected = solve.outcome.failures, solve.outcome.rejected
        self.outputs = with_first_outputs(problem, solve.series)

    def rejected(self) -> Array:
        return self._rejected
