"""The size of the first adaptive step: Hairer, Norsett and Wanner, section II.4."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, download
from ..grid.stage_times import StageTimes
from ..inputs.problem import Problem


def select_first_step(problem: Problem, stage_times: StageTimes, k0: Tensor) -> Array:
    """One size per member, from one more call of `func`, which lies inside the interval."""
    tolerance, y0, times = problem.tolerance, problem.y0, problem.times
    assert tolerance is not None
    start, span = times.values[0], times.values[-1] - times.values[0]
    with np.errstate(all="ignore"):
        with torch.no_grad():
            scale = tolerance.allowance(y0.abs())
            norms = torch.stack([tolerance.norm(y0 / scale), tolerance.norm(k0 / scale)])
        size, slope = download(norms).reshape(2, -1)

        # `func` sees the trial as any other step: it may call autograd, or cache what it computes.
        trial = trial_size(size, slope, np)
        inside = np.minimum(trial, span)
        y1 = torch.addcmul(y0, k0, stage_times.step_size(inside * times.sign))
        k1 = problem.field(stage_times.at(start + inside), y1)
        with torch.no_grad():
            curvature = download(tolerance.norm((k1 - k0) / scale)).ravel() / inside
        return first_size(trial, slope, curvature, problem.tableau.error_order, np)


def trial_size(size: Any, slope: Any, xp: Any) -> Any:
    """An Euler step that changes the state by a hundredth measures the second derivative."""
    trial = xp.where((size < 1e-5) | (slope < 1e-5), 1e-6, 0.01 * size / slope)
    return xp.where(trial > 0, trial, 1e-6)


def first_size(trial: Any, slope: Any, curvature: Any, order: int, xp: Any) -> Any:
    largest = xp.where(curvature > slope, curvature, slope)
    h = (0.01 / largest) ** (1 / order)
    h = xp.where(largest <= 1e-15, xp.maximum(1e-3 * trial, 1e-6), h)
    return xp.minimum(100 * trial, xp.where(h > 0, h, trial))
