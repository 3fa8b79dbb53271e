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
from typing_extensions import Self

from ..common.arithmetic import hypot, matmul, nonzero_floor, remove_floor
from ..common.hints import Numbers
from ..common.tensors import (
    HOST,
    Array,
    cpu_values,
    same_kind,
    search_columns,
    take,
    take_rows,
    upload,
)
from ..gp.posterior import SignedError
from ..rk.inputs.problem import Problem
from ..rk.inputs.state import Layout
from ..rk.inputs.times import Times
from ..rk.solving.loop.readout import fill_missed
from ..rk.stepping.grid.grid import Grid, Location, subdivide
from .solution import ErrorBars, Mean, Query, UnitProcess

# The shares in the slack's first part: of e at the point before, and of the change since.
_LAGGED, _CHANGE = 0.3, 0.5
# The ratios of peak error to peak size at which the slack's third part starts, and is complete.
_LOST_FROM, _LOST_AT = 0.15, 0.3
# The probes: the times at which the solves are compared for the third part, as fractions of the
# interval. Their number is fixed, so that memory does not grow with the steps.
PROBES = np.array([0, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, *np.arange(1, 9) / 8])[:, None]


def first_parts(order: int) -> int:
    """Return into how many steps the half-step solve cuts the first. It halves all others.

    Halving Euler's first step changes nothing in an element whose second derivative starts at 0.
    """
    return 4 if order == 1 else 2


def gain_of(order: int) -> float:
    """Return the factor that turns the difference between the solves into the first's error."""
    return 1 / (1 - 2.0**-order)


def slack_of(rounding: Tensor, gaps: Tensor, gaps_before: Tensor, gain: float) -> Tensor:
    """Return the first two parts of the slack at a grid point.

    `gaps` is the difference between the two solves there, and `gaps_before` at the point before.
    """
    slack = rounding.add(gaps_before.abs(), alpha=_LAGGED * gain)
    del rounding  # the next line would otherwise set the peak memory of a solve without autograd
    return slack.add_((gaps - gaps_before).abs(), alpha=_CHANGE * gain)


def stddev_of(error: Tensor, slack: Tensor) -> Tensor:
    """Return hypot(|error|, slack), with inf in place of NaN."""
    stddev = remove_floor(hypot(error.abs() if error.is_complex() else error, slack))
    stddev.detach().nan_to_num_(torch.inf, torch.inf)
    return stddev


def refinement(grid: Grid, order: int) -> tuple[Grid, Array]:
    """Return the half-step solve's grid, and the index in it of each point of `grid`."""
    parts = np.full(len(grid.points) - 1, 2)
    parts[:1] = first_parts(order)
    return subdivide(grid, parts), np.append(0, np.cumsum(parts))


def probe_times(times: Times) -> Times:
    """Return the times (K, B) of the `PROBES` between the first and the last of `times`."""
    start, end = times.values[0], times.values[-1]
    return Times(np.where(PROBES == 1, end, start + PROBES * (end - start)), times.sign)


def _probe_points(grid: Grid, span: Times) -> Array:
    """Return the index (K, B) of the first grid point at or after each probe."""
    return search_columns(grid.points, probe_times(span).values).clip(max=grid.counts)


class GridStates(NamedTuple):
    """A solve at some grid points, in any order: at least those near outputs and at the probes.

    Attributes:
        points: Shape (R, B), indices in the grid. n + 1/2 stands for the state after a jump at
            point n, and -1 marks a row that holds nothing.
        values: Shape (R, B, size).
    """

    points: Array
    values: Tensor


def jumps_of(problem: Problem, grid: Grid) -> Array | None:
    """Return whether the state jumps at each grid point (N + 1, B), or None without jumps."""
    return None if problem.jumps is None else problem.jumps.at(grid.points)


def leaving(jumps: Array | None, points: Array) -> Array:
    """Return the `GridStates` index of the state with which a step leaves each grid point.

    That is n + 1/2 if the state jumps at point n, and otherwise n.
    """
    return points if jumps is None else points + take(jumps, points.clip(0, len(jumps) - 1)) / 2


def _rows(points: Array, wanted: Array) -> Array:
    """Return the row of `points` that holds each `wanted` grid point, column by column."""
    order = np.argsort(points, axis=0, kind="stable")
    found = search_columns(take(points, order), wanted.clip(min=0))
    return take(order, found.clip(max=len(order) - 1))


@dataclass
class FinerOutputs:
    """The half-step solve, known at the output times only."""

    outputs: Tensor

    def at(self, times: Times) -> Tensor:
        return self.outputs


@dataclass
class FinerMean:
    """The half-step solve, known at any time."""

    grid: Grid = field(metadata=HOST)
    mean: Mean

    def at(self, times: Times) -> Tensor:
        return self.mean.at(self.grid.locate(times))


@dataclass
class GlobalScale:
    """The global calibration of one solve.

    Attributes:
        gain: 1 / (1 - 2^-p).
        slack: Shape (R, B, size), at the grid points `points`.
        lost: At the same points, 1 where the solution is lost; see `Peaks.lost`.
        jumps: Shape (N + 1, B), whether the state jumps at each grid point.
        after: Whether an output at a jump sees the state after it.
    """

    gain: float
    finer: FinerOutputs | FinerMean
    points: Array
    slack: Tensor
    lost: Tensor | None
    process: UnitProcess = field(metadata=HOST)
    jumps: Array | None = None
    after: bool = False

    @classmethod
    def compare(
        cls,
        problem: Problem,
        grid: Grid,
        order: int,
        states: GridStates,
        finer_states: Tensor,
        finer: FinerOutputs | FinerMean,
        process: UnitProcess,
    ) -> Self:
        """Return the calibration, given the states of both solves at `states.points`."""
        gain = gain_of(order)
        gaps = states.values - finer_states
        gaps.detach().nan_to_num_(0.0, 0.0, 0.0)  # a half-step solve that is not finite shows in e
        # A jump may shrink or magnify the error, so the slack starts afresh after it.
        jumps, points = jumps_of(problem, grid), states.points
        previous = _rows(
            points, np.where(points % 1, points, leaving(jumps, points.astype(int) - 1))
        )
        gaps_before = take_rows(gaps, previous)

        slack = slack_of(_rounding(problem.layout, states, previous), gaps, gaps_before, gain)
        probes = _probe_points(grid, problem.times)
        lost, peaks = None, _peaks(states, gaps, probes)
        if peaks is not None:
            following = search_columns(probes, points.clip(min=0)).clip(max=len(probes) - 1)
            slack = slack.add_(take_rows(peaks.slack(), following))
            lost = take_rows(peaks.lost(gain, problem.layout.sizes), following)
        slack.detach().nan_to_num_()
        after = problem.jumps is not None and problem.jumps.after
        return cls(gain, finer, points, slack, lost, process, jumps, after)

    def at(self, query: Query, mean: Tensor) -> ErrorBars:
        where = query.where
        gap = mean - self.finer.at(query.times)
        if query.missed.any():  # a failed member's NaN must stay out of the others' gradients
            gap = fill_missed(gap, query.missed | (where.position == 0), 0.0)
        error = gap.mul_(self.gain)
        stddev = stddev_of(error, self._slack_at(where))

        steps, lost = where.step + (where.position > 0), None
        if self.lost is not None:
            lost = take_rows(self.lost, _rows(self.points, steps))
        correlation = self.process.correlation(where)
        return ErrorBars(stddev, correlation, SignedError(error, lost, steps))

    def _slack_at(self, where: Location) -> Tensor:
        """Return the slack at `where`: linear between grid points, and almost zero at the start."""
        count, batch, size = self.slack.shape
        slack = torch.cat([self.slack, nonzero_floor(self.slack.new_zeros(1, batch, size))])
        at_start = where.position == 0
        left = np.where(at_start, count, _rows(self.points, leaving(self.jumps, where.step)))
        end = where.step + 1
        if self.after:
            end = np.where(where.position == 1, leaving(self.jumps, end), end)
        right = np.where(at_start, count, _rows(self.points, end))
        if batch > 1 or count > 32 or not slack.is_cpu:
            theta = upload(where.theta[..., None], slack.device, slack.dtype)
            return take_rows(slack, left).lerp(take_rows(slack, right), theta)
        # With few steps on a CPU, one matrix product is several passes cheaper.
        starts = same_kind((left == np.arange(count + 1)) * 1.0, where.theta)
        ends = same_kind((right == np.arange(count + 1)) * 1.0, where.theta)
        weights = upload(starts + where.theta * (ends - starts), slack.device, slack.dtype)
        return matmul(weights, slack.view(count + 1, size)).unsqueeze(1)


def rounding_share(work_dtype: torch.dtype, dtype: torch.dtype, steps: Numbers) -> Numbers:
    """Return the relative rounding error after this many `steps`.

    It adds in quadrature half an ulp of `work_dtype` for each step, and half an ulp of the `dtype`
    in which the user sees the result.
    """
    return (torch.finfo(work_dtype).eps ** 2 * steps + torch.finfo(dtype).eps ** 2) ** 0.5 / 2


def _rounding(layout: Layout, states: GridStates, previous: Array) -> Tensor:
    """Return the second part of the slack, from the larger of each state and the one before it."""
    share = rounding_share(layout.work_dtype, layout.dtype, states.points.clip(min=0))[..., None]
    sizes = states.values.detach().abs().nan_to_num_(0.0, 0.0)
    sizes = torch.maximum(sizes, take_rows(sizes, previous))
    return nonzero_floor(sizes.mul_(upload(share, sizes.device, sizes.dtype)))


class Peaks(NamedTuple):
    """The largest difference between the solves up to each probe, and the solution's size.

    A grid point uses the values of the next probe.
    """

    gaps: Tensor  # (K, B, size), the largest so far
    sizes: Tensor  # (B, size), the largest of the solution at any probe

    def slack(self) -> Tensor:
        """Return the third part of the slack, which rises from zero to half of the peak gap."""
        share = (self.gaps / self.sizes).clamp(_LOST_FROM, _LOST_AT) - _LOST_FROM
        return self.gaps * (share * (0.5 / (_LOST_AT - _LOST_FROM)))

    def lost(self, gain: float, leaf_sizes: list[int]) -> Tensor:
        """Return 1 where the solution is lost, that is too wrong to be corrected, and 0 elsewhere.

        A whole tensor of the state is lost if its mean error exceeds 30% of its mean size. One
        element is lost if its error exceeds 60% of both its own size and that mean size. So an
        element that merely stays near zero is not lost, although its relative error is large.
        """
        flags, errors = [], self.gaps.detach() * (gain / _LOST_AT)
        leaves = errors.split(leaf_sizes, -1), self.sizes.detach().split(leaf_sizes, -1)
        for error, size in zip(*leaves, strict=True):
            typical = size.mean(-1, keepdim=True)
            alone = error > 2 * torch.maximum(size, typical)
            flags.append(alone | (error.mean(-1, keepdim=True) > typical))
        return torch.cat(flags, -1).to(errors.dtype)


def have_parted(gaps: Tensor, sizes: Tensor) -> Tensor:
    """Return where the largest gaps are large enough for `Peaks` to matter."""
    return gaps > _LOST_FROM * sizes


def _peaks(states: GridStates, gaps: Tensor, probes: Array) -> Peaks | None:
    """Return the peaks at the probes, or None if the solves are known to be close everywhere."""
    rows = _rows(states.points, probes)
    distinct = np.unique(rows)[:, None] if rows.shape[1] == 1 else rows
    sizes = nonzero_floor(take_rows(states.values, distinct).abs().nan_to_num(0.0, 0.0).amax(0))
    if gaps.is_cpu:
        parted = cpu_values(have_parted(gaps.detach().abs().amax(0), sizes.detach()))
        if parted is not None and not parted.any():
            return None
    at_probes = take_rows(gaps, rows).abs().unbind()
    so_far = torch.stack(list(itertools.accumulate(at_probes, torch.maximum)))
    return Peaks(so_far, sizes)
