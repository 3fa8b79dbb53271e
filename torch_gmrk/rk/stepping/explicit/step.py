"""An explicit method's attempt at a step of a given size."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...inputs.tolerance import Tolerance
from ...methods.step_function import StepFunction
from ...methods.tableau import Tableau
from ...step import Attempt, Derivative, rk_step


def attempt(
    func: Derivative,
    tableau: Tableau,
    tolerance: Tolerance | None,
    times: Sequence[Tensor],
    h: float | Tensor,
    y0: Tensor,
    k0: Tensor | None,
) -> Attempt:
    """Return the y1 and the stages of `rk_step`, and the error norm if there is a tolerance."""
    y1, stages = rk_step(func, tableau, times, h, y0, k0)
    if tolerance is None or tableau.error_sum is None:
        return y1, stages, None
    with torch.no_grad():
        return y1, stages, tolerance.error(tableau.error_sum, h, y0, y1, stages)


class RungeKutta(StepFunction):
    """A tableau's step, with its error norm if there is a tolerance to meet."""

    def __init__(self, func: Derivative, tableau: Tableau, tolerance: Tolerance | None) -> None:
        self.func, self.tableau, self.tolerance = func, tableau, tolerance
        self.nodes, self.fsal = tableau.c, tableau.fsal
        self.calls = len(tableau.c) - tableau.fsal  # of `func`, in each step after the first

    def __call__(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        return attempt(self.func, self.tableau, self.tolerance, times, h, y, k0)
