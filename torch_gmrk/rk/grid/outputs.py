"""Which output times fall in which step, and with what weights to read them."""

import bisect
import copy
import itertools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array, Host, column_keys, host_tensor, same_kind, upload
from ..inputs.state import Layout
from ..inputs.times import Times
from ..methods.step import OutputsInStep, dense_weights
from ..methods.tableau import Tableau
from .grid import Grid, locate_between

ShiftRule = Callable[[Array], Tensor | None]


class OutputFinder(Protocol):
    """Finds the times after the first. Steps are shown to it once each, in order.

    One made without a tableau leaves out the weights.
    """

    def find(self, index: int, t0: Any, t1: Any) -> OutputsInStep | None: ...

    def snapshot(self) -> Self: ...


class PlannedFinder:
    """For a grid known in advance: all weights go to the device in one copy."""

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
        # An output on a grid point is the state itself, unless its derivative in time is wanted.
        at_end = where.position.ravel()[slots] == 1
        at_end &= not (layout.per_sample or isinstance(where.theta, Tensor))
        ends = np.add.reduceat(at_end.astype(int), starts)
        inside = counts - ends

        blocks: Any = itertools.repeat(None)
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

    def find(self, index: int, t0: Any, t1: Any) -> OutputsInStep | None:
        return self._outputs.get(index)

    def snapshot(self) -> Self:
        return self


class _RunningFinder:
    def __init__(
        self, times: Times, shift_at: ShiftRule, tableau: Tableau | None, layout: Layout
    ) -> None:
        self.times, self.shift_at, self.tableau, self.layout = times, shift_at, tableau, layout

    def _weights(self, rows: Array, members: Array, t0: Array, t1: Array) -> Tensor | None:
        """The weights of pairs of an output row and a member, given every member's step."""
        if self.tableau is None:
            return None
        times, sign = self.times, self.times.sign[members]
        if times.shift is None:
            start, size = t0[members], (t1 - t0)[members]
            return self._upload((times.values[rows, members] - start) / size, size * sign)

        def ends(t: Array) -> Times:
            shift = self.shift_at(t)
            return Times(
                t[members], sign, None if shift is None else shift[same_kind(members, shift)]
            )

        now = Times(
            times.values[rows, members], sign, times.shift[host_tensor(rows), host_tensor(members)]
        )
        where = locate_between(ends(t0), ends(t1), now, rows)
        return self._upload(where.theta, where.h)

    def _upload(self, theta: Host, h: Host) -> Tensor:
        assert self.tableau is not None
        weights = dense_weights(self.tableau, theta, h)
        return upload(weights, self.layout.device, self.layout.work_dtype)

    def snapshot(self) -> Self:
        return copy.copy(self)


class SharedFinder(_RunningFinder):
    """For shared steps that are chosen on the way."""

    def __init__(
        self, times: Times, shift_at: ShiftRule, tableau: Tableau | None, layout: Layout
    ) -> None:
        super().__init__(times, shift_at, tableau, layout)
        self._values: list[float] = times.values[:, 0].tolist()
        self._next = 1

    def find(self, index: int, t0: float, t1: float) -> OutputsInStep | None:
        values, first = self._values, self._next
        if first == len(values) or values[first] > t1:
            return None
        self._next = last = bisect.bisect_right(values, t1, first)
        inside = bisect.bisect_left(values, t1, first, last) if self.times.shift is None else last
        if inside == first:
            return OutputsInStep(None, last - first)
        if self.tableau is None:
            return OutputsInStep(None, last - inside)
        if self.times.shift is not None:
            rows = np.arange(first, inside)
            weights = self._weights(rows, np.zeros_like(rows), np.array([t0]), np.array([t1]))
        else:
            theta = (self.times.values[first:inside, 0] - t0) / (t1 - t0)
            weights = self._upload(theta, self.times.sign * (t1 - t0))
        return OutputsInStep(weights, last - inside)


class PerSampleFinder(_RunningFinder):
    """For per-sample steps that are chosen on the way. A member that stays has t1 == t0."""

    def __init__(
        self, times: Times, shift_at: ShiftRule, tableau: Tableau | None, layout: Layout
    ) -> None:
        super().__init__(times, shift_at, tableau, layout)
        self._values = np.vstack([times.values, np.full(layout.batch, np.nan)])
        self._keys = column_keys(times.values).T.ravel()
        self._next = np.ones(layout.batch, dtype=int)
        self._due = self._values[1]

    def find(self, index: int, t0: Array, t1: Array) -> OutputsInStep | None:
        due = np.flatnonzero((self._due <= t1) & (t1 > t0))
        if not len(due):
            return None
        last = self._next[due] + 1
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
        self._next, self._due = self._next.copy(), self._due.copy()  # forks share the old ones
        self._next[due], self._due[due] = last, self._values[last, due]
        weights, slots = self._weights(rows, members, t0, t1), rows * len(t0) + members
        return OutputsInStep(weights, 0, upload(members, self.layout.device), slots)
