"""The sizes that a filter's model and data imply, so that its result holds in any units."""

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

_USUAL_RATIO = 1e3  # of a signal to its noise; data that is more precise tightens the tolerances
WIDEST_PLAIN = 300  # y0_std over the noise, up to which a covariance needs no square root


class Sizes(NamedTuple):
    """The sizes of a problem, without a gradient.

    Attributes:
        typical: Shape (N, d): that of each element; zero if nothing tells.
        ratio: Shape (N, 1): the largest ratio of a measurement to its least predicted stddev.
        resolution: Shape (N, d): the least change that a measurement shows; it may be infinite.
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
    """All but the problem have shape (N, d), and `observe`'s Jacobian `design` (N, m, d)."""
    times = problem.times.values
    gap = float(np.max(times[-1] - times[0])) / max(len(times) - 1, 1)
    known, drift = cast(y0.detach(), rate.dtype).abs(), (rate.detach() * gap).sqrt()
    ratio, resolution = torch.ones_like(known[:, :1]), torch.full_like(known, math.inf)
    if data is not None:
        largest, noise = data.largest(), data.least_noise()
        if design is None:
            known, wander, resolution = torch.maximum(known, largest), drift, noise
        else:
            design = cast(design, rate.dtype).abs().nan_to_num(0.0, 0.0)
            wander = torch.linalg.vector_norm(design * drift.unsqueeze(1), dim=-1)
            resolution = (noise.unsqueeze(-1) / design).amin(1)
        ratio = (largest / torch.maximum(noise, wander)).amax(-1, keepdim=True)

    # A scale is the user's own statement of an element's units. The others borrow the smallest.
    scales = torch.stack([y0_std.detach(), drift, resolution])
    least = scales.where(scales > 0, math.inf).amin(0)
    typical = torch.maximum(known, least)
    borrowed = typical.amin(-1, keepdim=True)
    borrowed = borrowed.where(borrowed < math.inf, known.amax(-1, keepdim=True))
    return Sizes(typical.where(least < math.inf, torch.maximum(known, borrowed)), ratio, resolution)


def looks_narrow(y0_std: Tensor, resolution: Tensor) -> bool:
    """Return whether float64 should hold the prior without its square root, which is dear."""
    is_narrow = (y0_std.detach() <= WIDEST_PLAIN * resolution).all()
    return y0_std.dtype is torch.float64 and bool(flags_if_readable(is_narrow))


def tolerance_for(tolerance: Tolerance, sizes: Sizes, members: StateMembers) -> Tolerance:
    """Return the tolerance, tightened where it would hide errors of the mean that the data show.

    That is where `atol` is large beside an element's size, or `rtol` beside the data's precision.
    """
    layout, typical = members.layout, sizes.typical
    size = members.for_solver(typical.where(typical > 0, math.inf))
    factor = members.for_solver((_USUAL_RATIO / sizes.ratio).clamp(max=1).expand_as(typical))
    rounding = 100 * torch.finfo(layout.real_dtype).eps
    factor = torch.maximum(factor, (rounding / tolerance.level()).clamp(max=1))
    return tolerance.with_atol_below(tolerance.level() * size).scaled(factor)
