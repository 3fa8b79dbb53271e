"""The size of the first adaptive step: Hairer, Norsett and Wanner, section II.4."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Numbers
from ....common.tensors import Array, download
from ...inputs.problem import Problem
from ...inputs.tolerance import Tolerance
from ..grid.namespaces import namespace_of
from ..grid.stage_times import StageTimes


def first_size(
    tolerance: Tolerance,
    order: int,
    length: Numbers,
    y0: Tensor,
    k0: Tensor,
    slope_after: Callable[[Numbers], Tensor],
    read: Callable[[Tensor], Numbers],
) -> Numbers:
    """Return each member's first step size, in the kind of array that `read` returns.

    `slope_after(h)` returns `func` at the end of an Euler step of size h, which is at most
    `length`. `read` converts a tensor of norms.
    """
    xp, scale = namespace_of(length), tolerance.allowance(y0.abs())
    norms = read(torch.stack([tolerance.norm(y0 / scale), tolerance.norm(k0 / scale)]))
    size, slope = norms[0], norms[1]
    # An Euler step that changes the state by a hundredth measures the second derivative.
    trial = xp.where((size < 1e-5) | (slope < 1e-5), 1e-6, 0.01 * size / slope)
    trial = xp.where(trial > 0, trial, 1e-6)
    inside = xp.minimum(trial, length)
    curvature = read(tolerance.norm((slope_after(inside) - k0) / scale).detach()) / inside

    largest = xp.where(curvature > slope, curvature, slope)
    h = (0.01 / largest) ** (1 / order)
    h = xp.where(largest <= 1e-15, xp.maximum(1e-3 * trial, 1e-6), h)
    return xp.minimum(100 * trial, xp.where(h > 0, h, trial))


def select_first_step(problem: Problem, stage_times: StageTimes, k0: Tensor) -> Array:
    """Return `first_size` for an eager solve, as an array on the host."""
    y0, times = problem.y0, problem.times
    assert problem.tolerance is not None

    def slope_after(size: Array) -> Tensor:
        # `func` sees the trial as any other step: it may call autograd, or cache what it computes.
        y1 = torch.addcmul(y0, k0, stage_times.step_size(size * times.sign))
        return problem.field(stage_times.at(times.values[0] + size), y1).detach()

    length, order = times.values[-1] - times.values[0], problem.tableau.error_order
    with np.errstate(all="ignore"):
        return first_size(
            problem.tolerance, order, length, y0.detach(), k0.detach(), slope_after, download
        )
