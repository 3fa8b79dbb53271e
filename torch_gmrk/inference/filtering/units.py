"""Typical magnitudes of the state, from the model and the data.

Tolerances and finite differences are scaled by them, so that the filter works in any units.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import cast, flags_if_readable
from ...rk.inputs.problem import Problem
from ...rk.inputs.tolerance import Tolerance
from .data import Data
from .members import StateMembers

_USUAL_RATIO = 1e3  # the signal-to-noise ratio above which the tolerances are tightened
WIDEST_PLAIN = 300  # the ratio of y0_std to the noise up to which no square root is needed


class Sizes(NamedTuple):
    """The typical magnitudes of a problem. They have no gradient.

    Attributes:
        typical: Shape (N, d): each element's typical magnitude; zero if nothing indicates one.
        ratio: Shape (N, 1): the largest signal-to-noise ratio of a measured quantity. The noise is
            the larger of the measurement noise and the process noise over an average interval.
        resolution: Shape (N, d): the smallest change of each element that moves a measurement by
            one stddev of its noise. It is infinite for an element that is not measured.
    """

    typical: Tensor
    ratio: Tensor
    resolution: Tensor


def sizes_of(
    problem: Problem,
    y0: Tensor,
    y0_std: Tensor,
    rate: Tensor,
    data: Data | None,
    design: Tensor | None,
) -> Sizes:
    """Return the typical magnitudes that the initial state, the noise and the data imply.

    `y0`, `y0_std` and the process noise's variance per unit of time, `rate`, have shape (N, d).
    `design` is the measurement matrix (N, m, d), or None if the data measure the state itself.
    """
    times = problem.times.values
    interval = float(np.max(times[-1] - times[0])) / max(len(times) - 1, 1)
    known, drift = cast(y0.detach(), rate.dtype).abs(), (rate.detach() * interval).sqrt()
    ratio, resolution = torch.ones_like(known[:, :1]), torch.full_like(known, math.inf)
    if data is not None:
        largest, noise = data.largest(), data.least_noise()
        if design is None:
            known, measured_drift, resolution = torch.maximum(known, largest), drift, noise
        else:
            design = cast(design, rate.dtype).abs().nan_to_num(0.0, 0.0)
            measured_drift = torch.linalg.vector_norm(design * drift.unsqueeze(1), dim=-1)
            resolution = (noise.unsqueeze(-1) / design).amin(1)
        ratio = (largest / torch.maximum(noise, measured_drift)).amax(-1, keepdim=True)

    # A stddev that the user gave shows an element's units. An element that has none borrows the
    # smallest typical magnitude in its member.
    scales = torch.stack([y0_std.detach(), drift, resolution])
    least = scales.where(scales > 0, math.inf).amin(0)
    typical = torch.maximum(known, least)
    borrowed = typical.amin(-1, keepdim=True)
    borrowed = borrowed.where(borrowed < math.inf, known.amax(-1, keepdim=True))
    return Sizes(typical.where(least < math.inf, torch.maximum(known, borrowed)), ratio, resolution)


def looks_narrow(y0_std: Tensor, resolution: Tensor) -> bool:
    """Return whether the prior seems narrow enough to be kept as a plain float64 covariance.

    The alternative, a square root, is more expensive.
    """
    is_narrow = (y0_std.detach() <= WIDEST_PLAIN * resolution).all()
    return y0_std.dtype is torch.float64 and bool(flags_if_readable(is_narrow))


def tolerance_for(tolerance: Tolerance, sizes: Sizes, members: StateMembers) -> Tolerance:
    """Return the tolerance, tightened where it would allow errors that the data can resolve.

    That is where `atol` is large compared with an element's typical magnitude, or `rtol` compared
    with the data's relative precision.
    """
    layout, typical = members.layout, sizes.typical
    size = members.for_solver(typical.where(typical > 0, math.inf))
    factor = members.for_solver((_USUAL_RATIO / sizes.ratio).clamp(max=1).expand_as(typical))
    rounding = 100 * torch.finfo(layout.real_dtype).eps
    factor = torch.maximum(factor, (rounding / tolerance.level()).clamp(max=1))
    return tolerance.with_atol_below(tolerance.level() * size).scaled(factor)
