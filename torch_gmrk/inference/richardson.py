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
from ..rk.grid.grid import Grid, Location, subdivide
from ..rk.inputs.times import Times
from ..tensors import (
    Array,
    cpu_values,
    full_precision,
    nonzero_floor,
    remove_floor,
    same_kind,
    search_columns,
    take,
    take_rows,
    upload,
)
from .solution import HOST, Mean, UnitProcess

_LAGGED, _CHANGE = 0.3, 0.5
# The peak error over the peak size at which the last part sets in, and at which it is whole.
_LOST_FROM, _LOST_AT = 0.15, 0.3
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


def probe_points(grid: Grid, span: Times) -> Array:
    """The index (K, B) of the first grid point at or after each probe."""
    return search_columns(grid.points, probe_times(span).values).clip(max=grid.counts)


class Samples(NamedTuple):
    """Both solves at some grid points, in any order: those around the times and at the probes."""

    points: Array  # (R, B), indices in the grid; -1 marks a row that holds nothing
    values: Tensor  # (R, B, size)
    gaps: Tensor

    def rows(self, wanted: Array) -> Array:
        order = np.argsort(self.points, axis=0, kind="stable")
        found = search_columns(take(self.points, order), wanted.clip(min=0))
        return take(order, found.clip(max=len(order) - 1))


@dataclass
class Estimator:
    """Turns gaps between the solves into standard deviations.

    Attributes:
        eps: Of the dtype in which the steps were taken.
        output_eps: Of the dtype in which `func` and the user see the state.
        probes: See `probe_points`.
    """

    order: int
    eps: float
    output_eps: float
    probes: Array

    def stddev(self, gap: Tensor, where: Location, samples: Samples) -> Tensor:
        """`gap` and `samples.gaps` must be fresh differences: they are overwritten."""
        gain = 1 / (1 - 2.0**-self.order)
        slack = _between(self._slack(samples, gain), samples, where)
        stddev = remove_floor(
            torch.hypot((gap.abs() if gap.is_complex() else gap).mul_(gain), slack)
        )
        stddev.detach().nan_to_num_(torch.inf, torch.inf)
        return stddev

    def _slack(self, samples: Samples, gain: float) -> Tensor:
        """The slack at each row of `samples`. It is finite: a lost companion shows in the gap."""
        points, gaps = samples.points.clip(min=0), samples.gaps
        gaps.detach().nan_to_num_(0.0, 0.0, 0.0)
        earlier = samples.rows(points - 1)
        before = take_rows(gaps, earlier)
        sizes = samples.values.detach().abs().nan_to_num_(0.0, 0.0)
        rounding = np.hypot(self.eps * np.sqrt(points), self.output_eps)[..., None] / 2
        slack = torch.maximum(sizes, take_rows(sizes, earlier))
        slack = nonzero_floor(slack.mul_(upload(rounding, sizes.device, sizes.dtype)))
        slack = slack.add(before.abs(), alpha=_LAGGED * gain)
        slack = slack.add_((gaps - before).abs(), alpha=_CHANGE * gain)
        lost = self._lost(samples)
        if lost is not None:
            following = search_columns(self.probes, points).clip(max=len(lost) - 1)
            slack = slack.add_(take_rows(lost, following))
        slack.detach().nan_to_num_()
        return slack

    def _lost(self, samples: Samples) -> Tensor | None:
        """The last part of the slack at each probe, or None if it is known to be zero."""
        rows = samples.rows(self.probes)
        distinct = np.unique(rows)[:, None] if rows.shape[1] == 1 else rows
        size = nonzero_floor(take_rows(samples.values, distinct).abs().nan_to_num(0.0, 0.0).amax(0))
        gaps = samples.gaps
        if gaps.is_cpu:
            excess = cpu_values(gaps.detach().abs().amax(0) - _LOST_FROM * size.detach())
            if excess is not None and not (excess > 0).any():
                return None
        errors = take_rows(gaps, rows).abs().unbind()
        peaks = torch.stack(list(itertools.accumulate(errors, torch.maximum)))
        share = (peaks / size).clamp(_LOST_FROM, _LOST_AT) - _LOST_FROM
        return peaks * (share * (0.5 / (_LOST_AT - _LOST_FROM)))


def _between(slack: Tensor, samples: Samples, where: Location) -> Tensor:
    """The slack at `where`, linear between grid points, and as good as zero at the very start."""
    count, batch, size = slack.shape
    slack = torch.cat([slack, nonzero_floor(slack.new_zeros(1, batch, size))])
    left, right = (
        np.where(where.position == 0, count, samples.rows(where.step + side)) for side in (0, 1)
    )
    if batch > 1 or count > 32:
        theta = upload(where.theta[..., None], slack.device, slack.dtype)
        return take_rows(slack, left).lerp(take_rows(slack, right), theta)
    # With few steps, one matrix product is several passes cheaper, above all in backward.
    starts, ends = (
        same_kind((rows == np.arange(count + 1)) * 1.0, where.theta) for rows in (left, right)
    )
    weights = upload(starts + where.theta * (ends - starts), slack.device, slack.dtype)
    with full_precision(slack.device):
        return (weights @ slack.view(count + 1, size)).unsqueeze(1)


@dataclass
class Comparison:
    """The global calibration of two solves that kept all their steps."""

    estimator: Estimator
    process: UnitProcess = field(metadata=HOST)
    grids: tuple[Grid, Grid] = field(metadata=HOST)
    coarse: Mean
    fine: Mean

    def _both(self, times: Times) -> tuple[Tensor, Tensor]:
        value = self.coarse.at(self.grids[0].locate(times))
        return value, value - self.fine.at(self.grids[1].locate(times))

    def at(self, times: Times, where: Location) -> tuple[Tensor, Correlation]:
        grid, step = self.grids[0], where.step
        points = np.vstack([self.estimator.probes, step - 1, step, step + 1]).clip(0, grid.counts)
        points = np.unique(points)[:, None] if points.shape[1] == 1 else points
        samples = Samples(points, *self._both(grid.times_at(points)))
        stddev = self.estimator.stddev(self._both(times)[1], where, samples)
        return stddev, self.process.correlation(where)
