"""The listener that carries a covariance along the steps, and conditions on each row of data."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array, cast, upload
from ...gp.kalman.algebra import Algebra, Measurement, Transition, Update
from ...rk.grid.stage_times import StageTimes
from ...rk.inputs.problem import Problem
from ...rk.methods.step import Step
from .data import Data
from .history import History
from .observer import Observer
from .rows import Rows
from .transition import RandomWalk


class _Due(NamedTuple):
    """The members that have reached a row, each at most once.

    Attributes:
        slots: Their positions in the flattened (T, B) times.
        row: For `Data.row`.
        members: With per-sample steps, their indices on the device; `mask` marks them among the N.
    """

    slots: Any
    row: int | Tensor
    members: Tensor | None = None
    mask: Tensor | None = None


def _choose(mask: Tensor | None, chosen: Tensor, other: Tensor) -> Tensor:
    if mask is None:
        return chosen
    return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)


class Filter:
    """It holds the covariance at the last row, and the transition from there to the present."""

    tensor_attributes = ("_covariance", "_transition", "_states", "_innovations")

    def __init__(
        self,
        problem: Problem,
        algebra: Algebra,
        flow: RandomWalk,
        variance: Tensor,
        data: Data | None,
        observer: Observer | None,
    ) -> None:
        layout, times = problem.layout, problem.times
        self.algebra, self._t, self._layout, self._times = algebra, problem.t, layout, times.values
        self._flow, self._members, self._data, self._observer = flow, flow.members, data, observer
        self._clock = StageTimes(layout, times, ())
        self._zeros, self._covariance = torch.zeros_like(variance), algebra.diagonal(variance)
        self._staying = Transition(*map(algebra.diagonal, (self._zeros + 1, self._zeros)))
        self._transition: Transition | None = None
        self._states = Rows(len(times.values), layout.batch)
        self._innovations = self._states.snapshot()
        self._at_start = (times.values == times.values[0]).ravel()
        self._next = 0  # with shared steps, the row to come
        # A member that diverges must not send 0 * inf into the gradient of the others.
        goes_on = problem.options.on_failure == "nan"
        self._largest = torch.finfo(variance.dtype).max ** 0.75 if goes_on else None

    def spread(self, covariance: Tensor | None = None) -> Tensor:
        """The stddevs without a gradient, by default at the last row."""
        covariance = self._covariance if covariance is None else covariance
        return cast(self.algebra.variance(covariance.detach()).sqrt(), self._layout.work_dtype)

    def start(self, y0: Tensor) -> Tensor:
        """The state given the rows at the first time."""
        slots = np.flatnonzero(self._at_start)
        replaced = self._reach(y0, slots if self._layout.per_sample else len(slots))
        return y0 if replaced is None else replaced

    def __call__(self, step: Step) -> Tensor | None:
        transition = self._flow.of(step, self.algebra.variance(self._covariance.detach()))
        if self._transition is not None:
            transition = self.algebra.compose(self._transition, transition)
        self._transition = Transition(*map(self._bounded, transition))
        if step.outputs is None:
            return None
        y = step.y1 if step.moved is None else torch.where(step.moved, step.y1, step.y0)
        if (slots := step.outputs.slots) is None:
            return self._reach(y, step.outputs.at_end)
        return self._reach(y, slots[~self._at_start[slots]])

    def _bounded(self, matrix: Tensor) -> Tensor:
        return matrix if self._largest is None else matrix.clamp(-self._largest, self._largest)

    def _rounds(self, reached: Array | int) -> Iterator[_Due]:
        """Tied times take a round each."""
        if isinstance(reached, int):
            rows = range(self._next, self._next + reached)
            self._next = rows.stop
            yield from (_Due(range(row, row + 1), row) for row in rows)
            return
        batch, left = self._layout.batch, np.sort(reached)
        while len(left):
            members, first = np.unique(left % batch, return_index=True)
            slots, left = left[first], np.delete(left, first)
            index, mask = np.arange(batch), np.zeros(batch, int)
            index[members], mask[members] = slots, 1
            packed = upload(np.concatenate([index, mask, members]), self._layout.device)
            on_device = packed.split([batch, batch, len(members)])
            yield _Due(slots, on_device[0], on_device[2], self._members.spread(on_device[1] > 0))

    def _reach(self, y: Tensor, reached: Array | int) -> Tensor | None:
        """Go through these rows. Returns the new state, if any data has changed it."""
        mean = start = self._members.of(y)
        for due in self._rounds(reached):
            transition, shift, covariance = self._transition, self._zeros, self._covariance
            if transition is not None:
                covariance = self._bounded(self.algebra.predict(covariance, transition))
            if self._data is not None and self._data.measured.ravel()[due.slots].any():
                shift, covariance, *_ = self._update(self._data, due, mean, covariance)
                mean = _choose(due.mask, mean + cast(shift, mean.dtype), mean)
            kept = mean, shift, covariance, *(transition or self._staying)
            self._states.keep(due.slots, due.members, kept)
            self._covariance = _choose(due.mask, covariance, self._covariance)
            self._transition = None
            if due.mask is not None and transition is not None:
                pairs = zip(self._staying, transition, strict=True)
                self._transition = Transition(*(_choose(due.mask, *pair) for pair in pairs))
        return None if mean is start else self._members.for_solver(mean)

    def _update(self, data: Data, due: _Due, mean: Tensor, covariance: Tensor) -> Update:
        values, stddev, seen = data.row(due.row)
        if due.mask is not None:
            wanted = cast(due.mask, values.dtype).unsqueeze(-1)
            seen = wanted.expand_as(values) if seen is None else seen * wanted
            covariance = _choose(due.mask, covariance, self._staying.noise)
        prediction, jacobian = mean, None
        if self._observer is not None:
            prediction, jacobian = self._predict(self._observer, due, mean, covariance)
            jacobian = cast(jacobian, values.dtype)
        innovation = values - prediction
        if seen is not None:
            present = seen > 0
            innovation = innovation.where(present, 0.0)
            jacobian = None if jacobian is None else jacobian.where(present.unsqueeze(-1), 0.0)
        update = self.algebra.update(covariance, Measurement(innovation, stddev, seen, jacobian))
        kept = innovation, update.spread, update.deviance
        self._innovations.keep(due.slots, due.members, [x for x in kept if x is not None])
        return update

    def _predict(
        self, observer: Observer, due: _Due, mean: Tensor, covariance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those who are not due are shown at their first time and state, which is known to work."""
        t = self._times[0].copy()
        t[np.asarray(due.slots) % len(t)] = self._times.ravel()[due.slots]
        shown = _choose(due.mask, mean, observer.start)
        return observer.linearised(self._clock.at(t), shown, self.spread(covariance))

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied._states, copied._innovations = self._states.snapshot(), self._states.snapshot()
        return copied

    def history(self) -> History:
        rows = self._states, self._innovations
        return History(self.algebra, self._t, self._members, self._data, *rows, self._zeros)
