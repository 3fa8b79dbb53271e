"""Locating each member's event within its last step."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array, download, upload
from ...inputs.problem import Problem
from ...inputs.times import Times
from ...methods.interpolant import dense_weights
from ...step import Step
from ...stepping.grid.grid import locate_between
from ...stepping.grid.stage_times import StageTimes
from ...stepping.grid.stops import Stops
from ..loop.dense import read_table
from .bracket import Bracket, shrink
from .function import SignChanges

# A component that has grown to this multiple of its initial value counts as having left zero.
_LEFT_ZERO = 4
_ROUNDING = 4  # the rounding error assumed for the state, in units of eps


class LastStep:
    """A listener that keeps each member's latest step, which in the end is the one with its event.

    `rows` holds the state at the start of that step, followed by the stages of its interpolant.

    Attributes:
        end: With jumps, the state that an output at the step's end would see.
    """

    tensor_attributes = ("rows", "end")

    def __init__(self, problem: Problem) -> None:
        self._stages = problem.tableau.dense_stages
        self._jumps, self.end = problem.jumps, problem.y0
        self.t0 = self.t1 = problem.times.values[0]
        self.rows = (problem.y0, *[torch.zeros_like(problem.y0)] * len(self._stages))

    def __call__(self, step: Step) -> None:
        rows = [step.y0, *(step.stages[i] for i in self._stages)]
        moved = step.t1 > step.t0
        self.t0, self.t1 = np.where(moved, step.t0, self.t0), np.where(moved, step.t1, self.t1)
        self.rows = tuple(map(step.select, rows, self.rows))
        if self._jumps is not None:
            self.end = step.select(step.next_start if self._jumps.after else step.y1, self.end)


class Crossing(NamedTuple):
    """Each member's event.

    Attributes:
        time: Shape (B,), in forward time.
        state: Shape (1, B, size). It lies just before the crossing, so that a ball can bounce.
        component: The component of `event_fn` that crossed; -1 for none.
        repeated: Whether it is only the crossing from which the solve was restarted.
    """

    time: Array
    state: Tensor
    component: Array
    repeated: Array


class CrossingFinder:
    """Finds the root of `event_fn` along the interpolant of each member's last step.

    `initial` holds the values (B, C) of `event_fn` at the start of the solve.
    """

    def __init__(
        self, problem: Problem, last: LastStep, signs: SignChanges, initial: Array
    ) -> None:
        self.problem, self.last, self.signs, self.initial = problem, last, signs, initial
        layout, sign = problem.layout, problem.times.sign
        self._start = problem.times.values[0]
        self._found = signs.crossed.any(1)
        self._eps = torch.finfo(layout.real_dtype).eps
        self._stage_times = StageTimes(layout, problem.times, ())

        rows = torch.stack(last.rows).reshape(len(last.rows), layout.batch, layout.size)
        self._y0 = rows.narrow(0, 0, 1)
        self._stages = rows.narrow(0, 1, len(rows) - 1).transpose(0, 1).unsqueeze(0)
        stops, self._first = Stops(problem), np.zeros((1, layout.batch), dtype=int)
        self._ends = [Times(t[None], sign, stops.tangent_at(t[None])) for t in (last.t0, last.t1)]

    def state_at(self, t: Array) -> Tensor:
        """Return the interpolated state (1, B, size) at the forward times `t` (B,)."""
        (start, end), sign = self._ends, self.problem.times.sign
        where = locate_between(start, end, Times(t[None], sign), self._first)
        weights = dense_weights(self.problem.tableau, where.theta, where.h)
        return read_table(self._y0, self._stages, where.step, weights)

    def _values(self, t: Array, y: Tensor) -> Array:
        y = y.reshape(self.problem.layout.shape)
        return download(self.signs.function(self._stage_times.at(t), y))

    def _distance_at(self, t: Array) -> Array:
        """Return a value for each member that is positive until its first component crosses."""
        return self.signs.distance(self._values(t, self.state_at(t))).min(1)

    def find(self) -> Crossing:
        """Return the events. Only the state is differentiable, and at a constant time."""
        with torch.no_grad():
            bracket, left_zero = self._bracket()
            # The resolution must be fine enough to separate the times that `event_fn` can see.
            width = self.last.t1 - self.last.t0
            seen_apart = self._stage_times.spacing(np.minimum(abs(bracket.low), abs(bracket.high)))
            resolution = np.clip(seen_apart / 2, self._eps**2 * width, self._eps * width)
            bracket = shrink(self._distance_at, bracket, resolution, 200)
            late = self.state_at(bracket.high)
            component = self._component(bracket.high, late)
        early = self.state_at(bracket.low)
        with torch.no_grad():
            approach = self._approach(bracket, early, late)
            time, exact = self._time(bracket, self._lead(bracket, early))
            repeated = self._is_repeated(bracket, early, component, left_zero, exact)
        return Crossing(time, early + approach, np.where(self._found, component, -1), repeated)

    def _bracket(self) -> tuple[Bracket, Array]:
        """Return the first bracket, and which members were seen to leave zero inside the step.

        The bracket is the last step. But if that is also the first step and `event_fn` starts near
        zero, it may leave zero and come back within the step, as a bouncing ball does. The bracket
        then starts at a time when it is clearly away from zero.
        """
        last, signs = self.last, self.signs
        low, high = last.t0, np.where(self._found, last.t1, last.t0)
        at_low, at_high = (signs.distance(x).min(1) for x in (signs.before, signs.after))
        near_zero = self._found & (low == self._start) & (at_low <= -1e-3 * at_high)
        left_zero = np.zeros_like(near_zero)
        for theta in 2.0 ** -np.arange(1, 13, 2):
            if not (near_zero & ~left_zero).any():
                break
            t = last.t0 + theta * (high - last.t0)
            value = self._distance_at(t)
            away = near_zero & ~left_zero & (value > _LEFT_ZERO * at_low)
            low, at_low = np.where(away, t, low), np.where(away, value, at_low)
            left_zero |= away
        return Bracket(low, np.where(at_low > 0, high, low), at_low, at_high), left_zero

    def _component(self, t: Array, y: Tensor) -> Array:
        """Return the index of the component that crossed first, given a point just past it."""
        if self.signs.crossed.sum(1).max() <= 1:
            return self.signs.crossed.argmax(1)
        return self.signs.distance(self._values(t, y)).argmin(1)

    def _approach(self, bracket: Bracket, early: Tensor, late: Tensor) -> Tensor:
        """Return how far the state can move from `early` towards `late` without crossing.

        The state can resolve the crossing more finely than the time can.
        """
        gap = late - early

        def change(share: Array) -> Tensor:
            return gap * upload(share[:, None], gap.device, self.problem.layout.real_dtype)

        def distance(share: Array) -> Array:
            return self.signs.distance(self._values(bracket.low, early + change(share))).min(1)

        whole = Bracket(
            np.zeros(len(bracket.low)), 1.0 * (bracket.high > bracket.low), *bracket[2:]
        )
        # A function that jumps across zero, as a boolean does, needs bisection all the way.
        discontinuous = (self._found & (bracket.at_low >= 1)).any()
        iterations = 50 if discontinuous else 3
        return change(shrink(distance, whole, 64 * self._eps, iterations).low)

    def _lead(self, bracket: Bracket, early: Tensor) -> Array:
        """Return the time that the state takes to change `event_fn` by twice its rounding error.

        The event is reported earlier by this much. Another solve up to that time then ends short of
        the crossing, and a search from there finds it at once, while a search from the returned
        state passes it.
        """
        low, width = bracket.low, self.last.t1 - self.last.t0
        back = np.minimum(1e-3 * width, low - self.last.t0)
        if self.signs.function.boolean or not (self._found & (back > 0)).any():
            return np.zeros_like(low)
        pattern = np.cos(0.3 * np.arange(early.shape[-1]) ** 2)
        nudged = early * upload(
            1 + 2 * _ROUNDING * self._eps * pattern, early.device, self.problem.layout.real_dtype
        )
        earlier, rounded = (
            self.signs.distance(self._values(low, y)).min(1)
            for y in (self.state_at(low - back), nudged)
        )
        with np.errstate(all="ignore"):
            rate = (earlier - bracket.at_low) / back
            lead = abs(rounded - bracket.at_low) / rate + 2 * self._eps * width
        return np.where(self._found & (rate > 0), np.minimum(lead, back), 0.0)

    def _time(self, bracket: Bracket, lead: Array) -> tuple[Array, Array]:
        """Return the event's time, and whether `event_fn` is exactly zero or just flipped there."""
        low, high = (self._stage_times.clock.rounded(t) for t in bracket[:2])
        exact = (bracket.at_high == 0) | self.signs.function.boolean
        time = np.where(exact, np.where(low < high, high, bracket.high), bracket.low)
        time = np.where(lead > 0, bracket.low - lead, time)
        # The time must be later than the start even after rounding to the dtype of the user's `t`.
        kind = np.float64 if self.problem.t.dtype is torch.float64 else np.float32
        later = np.nextafter(self._start.astype(kind), kind(np.inf)).astype(np.float64)
        return np.where(self._found, np.maximum(time, later), self._start), exact & (low < high)

    def _is_repeated(
        self, bracket: Bracket, state: Tensor, component: Array, left_zero: Array, exact: Array
    ) -> Array:
        """Return whether each crossing is only the one from which the solve was restarted.

        That is so if the component stayed within rounding of zero from the start until it crossed.
        """
        signs, start, y0 = self.signs, self._start, self.problem.y0
        chosen = np.arange(len(component)), component
        initial = self.initial[chosen] * signs.side[chosen]
        suspect = self._found & ~left_zero & (signs.peak[chosen] <= _LEFT_ZERO * initial)
        if (suspect & exact).any():  # a zero that time alone brings about is always returned
            distance = signs.distance(self._values(bracket.high, y0))[chosen]
            suspect &= ~(exact & (distance <= 0) & (initial > 0))
        instant = 2 * np.spacing(abs(start)) + self._eps * (self.last.t1 - self.last.t0)
        certain = suspect & (bracket.low - start <= instant)
        suspect &= ~certain
        if suspect.any():
            y0_flat = y0.reshape(state.shape)
            moved, size = download(torch.cat([state - y0_flat, y0_flat]).abs().sum(-1))
            suspect &= moved <= 0.1 * size
        # Cancellation inside `event_fn` may leave it no value between the initial one and zero.
        certain |= suspect & (initial <= np.minimum(_LEFT_ZERO * bracket.at_low, self._eps**0.5))
        suspect &= ~certain
        if suspect.any():
            suspect &= self._is_within_rounding(start, y0)[chosen]
        if suspect.any():
            between = np.maximum(self.last.t0, (start + bracket.low) / 2)
            suspect &= self._is_within_rounding(between, self.state_at(between))[chosen]
        return certain | suspect

    def _is_within_rounding(self, t: Array, y: Tensor) -> Array:
        """Return whether changing `t` and `y` by a few ulps can flip each component's sign."""
        layout = self.problem.layout
        sign, near = np.sign(self._values(t, y)), np.zeros(self.initial.shape, dtype=bool)
        ulp = np.maximum(
            self._stage_times.spacing(t), abs(t) * torch.finfo(self.problem.t.dtype).eps
        )
        for frequency in (0.0, 1.9, 2.9):  # several patterns, since two changes may cancel
            pattern = np.cos(frequency * np.arange(y.numel())).reshape(y.shape)
            change = y * upload(
                _ROUNDING * torch.finfo(layout.dtype).eps * pattern, y.device, layout.real_dtype
            )
            for changed in (y + change, y - change):
                near |= np.sign(self._values(t + 2 * ulp, changed)) != sign
        return near
