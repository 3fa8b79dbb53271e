"""Which output times fall in which step, and the weights that interpolate the solution there.

A finder locates every time but the first, and must be shown each step once, in order. A finder that
is made without a tableau computes no weights.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Numbers
from ....common.tensors import Array, Host, column_keys, host_tensor, same_kind, upload
from ...inputs.state import Layout
from ...inputs.times import Times
from ...methods.interpolant import dense_weights, polynomial_weights
from ...methods.tableau import Tableau
from ...step import OutputsInStep
from .grid import Grid, locate_between

TangentAt = Callable[[Array], Tensor | None]


class PlannedFinder:
    """Finds the outputs on a grid that is known in advance, and uploads all weights at once."""

    def __init__(self, grid: Grid, times: Times, tableau: Tableau | None, layout: Layout) -> None:
        self._outputs: dict[int, OutputsInStep] = {}
        where = grid.locate(times)
        slots = np.flatnonzero(grid.contains(times))
        slots = slots[np.argsort(where.step.ravel()[slots], kind="stable")]
        if not len(slots):
            return
        steps, starts, counts = np.unique(
            where.step.ravel()[slots], return_index=True, return_counts=True
        )
        # An output on a grid point is the state itself, unless their derivatives in time differ.
        at_end = where.position.ravel()[slots] == 1
        together = tableau is not None and grid.anchors is not None
        at_end &= not layout.per_sample and (together or not isinstance(where.theta, Tensor))
        ends = np.add.reduceat(at_end.astype(int), starts)
        inside = counts - ends

        blocks: Iterator[Tensor | None] = itertools.repeat(None)
        if tableau is not None and inside.any():
            chosen = same_kind(slots[~at_end], where.theta)
            weights = dense_weights(tableau, where.theta.ravel()[chosen], where.h.ravel()[chosen])
            weights = upload(weights, layout.device, layout.work_dtype)
            blocks = iter(weights.split(inside[inside > 0].tolist()))
        if layout.per_sample:
            members = upload(slots % layout.batch, layout.device).split(counts.tolist())
            for step, who, at in zip(steps, members, np.split(slots, starts[1:]), strict=True):
                self._outputs[int(step)] = OutputsInStep(next(blocks), 0, who, at)
        else:
            for step, some, end in zip(steps.tolist(), inside.tolist(), ends.tolist(), strict=True):
                self._outputs[step] = OutputsInStep(next(blocks) if some else None, end)

    def find(self, index: int) -> OutputsInStep | None:
        """Return the outputs in the step with this index, or None if it has none."""
        return self._outputs.get(index)


class Cursor(NamedTuple):
    """Each member's next output: its row, and its forward time, which is NaN after the last."""

    row: Numbers
    due: Numbers


class Finder(Protocol):
    """Finds the outputs in steps that are chosen as the solve runs."""

    def start(self) -> Cursor:
        """Return the cursor before the first step."""

    def find(self, cursor: Cursor, t0: Numbers, t1: Numbers) -> tuple[OutputsInStep | None, Cursor]:
        """Return the outputs in the step from `t0` to `t1`, or None, and the next step's cursor."""


class _RunningFinder:
    """The base of the eager `Finder`s.

    Args:
        tangent_at: Returns the time tangent of given grid points, if they have one.
    """

    def __init__(
        self, times: Times, tangent_at: TangentAt | None, tableau: Tableau | None, layout: Layout
    ) -> None:
        self.times, self.tangent_at, self.tableau, self.layout = times, tangent_at, tableau, layout

    def _weights(self, rows: Array, members: Array, t0: Array, t1: Array) -> Host | None:
        """Return the interpolation weights for each pair of an output row and a member.

        `t0` and `t1`, of shape (B,), are the ends of every member's step.
        """
        if self.tableau is None:
            return None
        times, sign = self.times, self.times.sign[members]
        if times.tangent is None:
            start, size = t0[members], (t1 - t0)[members]
            return dense_weights(
                self.tableau, (times.values[rows, members] - start) / size, size * sign
            )

        def ends(t: Array) -> Times:
            tangent = None if self.tangent_at is None else self.tangent_at(t)
            return Times(
                t[members], sign, None if tangent is None else tangent[same_kind(members, tangent)]
            )

        now = Times(
            times.values[rows, members],
            sign,
            times.tangent[host_tensor(rows), host_tensor(members)],
        )
        where = locate_between(ends(t0), ends(t1), now, rows)
        return dense_weights(self.tableau, where.theta, where.h)


class SharedFinder(_RunningFinder):
    """Finds the outputs in shared steps, one step at a time."""

    def __init__(
        self, times: Times, tangent_at: TangentAt | None, tableau: Tableau | None, layout: Layout
    ) -> None:
        super().__init__(times, tangent_at, tableau, layout)
        self._values: list[float] = [*times.values[:, 0].tolist(), math.nan]
        self._on_device: _WeightsOnDevice | None = None

    def start(self) -> Cursor:
        return Cursor(1, self._values[1])

    def find(self, cursor: Cursor, t0: float, t1: float) -> tuple[OutputsInStep | None, Cursor]:
        if not cursor.due <= t1:
            return None, cursor
        last = bisect.bisect_right(self._values, t1, cursor.row, len(self._values) - 1)
        return self._outputs_in_rows(cursor.row, last, t0, t1), Cursor(last, self._values[last])

    def _outputs_in_rows(self, first: int, last: int, t0: float, t1: float) -> OutputsInStep:
        """Return the outputs from row `first` up to, but not including, row `last`."""
        values = self._values
        inside = bisect.bisect_left(values, t1, first, last) if self.times.tangent is None else last
        if inside == first:
            return OutputsInStep(None, last - first)
        if self.tableau is None:
            return OutputsInStep(None, last - inside)
        layout, h = self.layout, self.times.sign * (t1 - t0)
        if self.times.tangent is not None:
            rows = np.arange(first, inside)
            weights = self._weights(rows, np.zeros_like(rows), np.array([t0]), np.array([t1]))
        elif layout.device.type == "cpu":
            weights = dense_weights(
                self.tableau, (self.times.values[first:inside, 0] - t0) / (t1 - t0), h
            )
        else:
            self._on_device = self._on_device or _WeightsOnDevice(self.times, self.tableau, layout)
            weights = self._on_device(first, inside - first, t0, t1)
        return OutputsInStep(upload(weights, layout.device, layout.work_dtype), last - inside)


class _WeightsOnDevice:
    """Computes `dense_weights` for shared steps on the device, to avoid an upload in each step.

    Each time is stored as the sum of a leading and a trailing part, since one float32 number is too
    coarse to place it inside a short step.
    """

    def __init__(self, times: Times, tableau: Tableau, layout: Layout) -> None:
        self._start, self._sign = times.values[0, 0], times.sign.item()
        self._kind = np.float64 if layout.real_dtype is torch.float64 else np.float32
        parts = np.stack(self._split(times.values[:, 0]))
        self._leading, self._trailing = upload(parts, layout.device, layout.real_dtype).unbind()
        self._coefficients = upload(tableau.dense_matrix, layout.device, layout.real_dtype)

    def _split(self, t: Numbers) -> tuple[Numbers, Numbers]:
        leading = np.asarray(t - self._start).astype(self._kind).astype(np.float64)
        return leading, (t - self._start) - leading

    def __call__(self, first: int, count: int, t0: float, t1: float) -> Tensor:
        leading, trailing = map(float, self._split(t0))
        elapsed = self._leading.narrow(0, first, count) - leading
        elapsed = elapsed.add_(self._trailing.narrow(0, first, count)).sub_(trailing)
        return polynomial_weights(self._coefficients, elapsed / (t1 - t0), self._sign * (t1 - t0))


class PerSampleFinder(_RunningFinder):
    """Finds the outputs in per-sample steps, one step at a time.

    A member that did not advance has t1 == t0. The weights and indices that it returns are still on
    the host.
    """

    def __init__(
        self, times: Times, tangent_at: TangentAt | None, tableau: Tableau | None, layout: Layout
    ) -> None:
        super().__init__(times, tangent_at, tableau, layout)
        self._values = np.vstack([times.values, np.full(layout.batch, np.nan)])
        self._keys = column_keys(times.values).T.ravel()

    def start(self) -> Cursor:
        return Cursor(np.ones(self.layout.batch, dtype=int), self._values[1])

    def find(self, cursor: Cursor, t0: Array, t1: Array) -> tuple[OutputsInStep | None, Cursor]:
        due = np.flatnonzero((cursor.due <= t1) & (t1 > t0))
        if not len(due):
            return None, cursor
        last = cursor.row[due] + 1
        members, rows = due, last - 1
        several = np.flatnonzero(self._values[last, due] <= t1[due])
        if len(several):
            keys = due[several] + 1j * t1[due[several]]
            last[several] = np.searchsorted(self._keys, keys, "right") - due[several] * len(
                self.times.values
            )
            counts = last - rows
            members = np.repeat(due, counts)
            rows = np.arange(len(members)) + np.repeat(last - np.cumsum(counts), counts)
        cursor = Cursor(cursor.row.copy(), cursor.due.copy())
        cursor.row[due], cursor.due[due] = last, self._values[last, due]
        weights = self._weights(rows, members, t0, t1)
        return OutputsInStep(weights, 0, members, rows * len(t0) + members), cursor


def running_finder(
    times: Times, tangent_at: TangentAt | None, tableau: Tableau | None, layout: Layout
) -> Finder:
    """Return the finder for this layout: a `PerSampleFinder` or a `SharedFinder`."""
    kind = PerSampleFinder if layout.per_sample else SharedFinder
    return kind(times, tangent_at, tableau, layout)
