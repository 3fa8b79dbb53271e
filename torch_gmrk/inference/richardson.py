"""`calibration="global"`: error bars from the difference to a solve with halved steps.

For a method of order p, e = (mean - finer) / (1 - 2^-p) estimates the error of the mean. The
standard deviation is hypot(e, slack). The slack is set at the grid points and is linear in between,
so it does not depend on which times were asked for. It has three parts:

- a share of e at the grid point before and of the change since, because the true error does not
  change sign exactly where its estimate does;
- rounding, half an ulp of the state for each step taken;
- once the error has reached the size of the solution, half of its peak so far. From then on both
  solves are wrong, and may agree by chance or by decaying to the same value.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..gp.markov import Correlation
from ..rk.grid import Grid, Location, subdivide
from ..rk.times import Times
from ..tensors import Array, lift, search_columns, settle, take_rows, upload
from .solution import HOST, Mean, UnitProcess

_LAGGED, _CHANGE = 0.3, 0.3
_LOST_FROM, _LOST_AT = (
    0.2,
    0.4,
)  # peak error over peak size: where the last part sets in, and is whole
# Where the solves are compared for that part, as shares of the interval. A fixed number keeps
# memory from growing with the steps.
_PROBES = np.array([0, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, *np.arange(1, 9) / 8])[:, None]


def refinement(grid: Grid, order: int) -> tuple[Grid, Array]:
    """The companion's grid, and the index in it of each point of `grid`."""
    parts = np.full(len(grid.points) - 1, 2)
    # Halving Euler's first step changes nothing in an element whose second derivative starts at 0.
    parts[:1] = 4 if order == 1 else 2
    return subdivide(grid, parts), np.append(0, np.cumsum(parts))


def probe_times(times: Times) -> Times:
    start, end = times.values[0], times.values[-1]
    return Times(np.where(_PROBES == 1, end, start + _PROBES * (end - start)), times.sign)


class Marks(NamedTuple):
    """Both solves at a few grid points, the first and last among them, as (K, B, size)."""

    points: Array  # their indices in the grid
    values: Tensor
    gaps: Tensor


class Brackets(NamedTuple):
    """Both solves around R steps: at the point before each step, its start and its end."""

    step: Array  # (R, B)
    rows: Array | None  # the row of each time, unless they are one and the same
    values: list[Tensor]
    gaps: list[Tensor]


@dataclass
class Estimator:
    """Turns gaps between the solves into standard deviations.

    Attributes:
        eps: Of the dtype in which the steps were taken.
        output_eps: Of the dtype in which `func` and the user see the state.
    """

    order: int
    eps: float
    output_eps: float

    def stddev(self, gap: Tensor, where: Location, brackets: Brackets, marks: Marks) -> Tensor:
        gain, like = 1 / (1 - 2.0**-self.order), gap.real
        lost, sizes = _lost(marks), [value.abs() for value in brackets.values]
        ends = []
        for side in (0, 1):
            index, (before, now) = brackets.step + side, brackets.gaps[side : side + 2]
            rounding = np.hypot(self.eps * np.sqrt(index), self.output_eps)[..., None] / (2 * gain)
            slack = take_rows(lost, search_columns(marks.points, index).clip(max=len(lost) - 1))
            slack = slack.add(before.abs(), alpha=_LAGGED).add_((now - before).abs(), alpha=_CHANGE)
            size = torch.maximum(*sizes[side : side + 2])
            slack = lift(torch.addcmul(slack, size, upload(rounding, like.device, like.dtype)))
            ends.append(slack if brackets.rows is None else take_rows(slack, brackets.rows))
        theta = upload(where.theta[..., None], like.device, like.dtype)
        stddev = torch.hypot(gap.abs() if gap.is_complex() else gap, ends[0].lerp(ends[1], theta))
        stddev = settle(stddev.nan_to_num(torch.inf, torch.inf) * gain)
        return stddev.masked_fill(upload(where.position[..., None] == 0, like.device), 0)


def _lost(marks: Marks) -> Tensor:
    """The last part of the slack, at each mark."""
    gaps, sizes = (x.abs().nan_to_num(0.0, 0.0) for x in (marks.gaps, marks.values))
    peaks = torch.stack(list(itertools.accumulate(gaps.unbind(), torch.maximum)))
    share = (peaks / lift(sizes.amax(0))).clamp(_LOST_FROM, _LOST_AT) - _LOST_FROM
    return peaks * share * (0.5 / (_LOST_AT - _LOST_FROM))


@dataclass
class Comparison:
    """The global calibration of two solves that kept all their steps."""

    estimator: Estimator
    process: UnitProcess = field(metadata=HOST)
    probes: Times = field(metadata=HOST)
    grids: tuple[Grid, Grid] = field(metadata=HOST)
    coarse: Mean
    fine: Mean

    def _both(self, times: Times) -> tuple[Tensor, Tensor]:
        value = self.coarse.at(self.grids[0].locate(times))
        return value, value - self.fine.at(self.grids[1].locate(times))

    def at(self, times: Times, where: Location) -> tuple[Tensor, Correlation]:
        grid = self.grids[0]
        around = [self._both(grid.times_at(where.step + offset)) for offset in (-1, 0, 1)]
        brackets = Brackets(where.step, None, *map(list, zip(*around, strict=True)))
        index = grid.locate(self.probes).step + 1
        index[0] = 0
        marks = Marks(index, *self._both(grid.times_at(index)))
        stddev = self.estimator.stddev(self._both(times)[1], where, brackets, marks)
        return stddev, self.process.correlation(where)
