"""What the steppers that choose steps on the way share: the first step, stops and readings."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...tensors import Array, download, host_tensor
from ..grid.grid import Grid
from ..grid.stage_times import StageTimes
from ..inputs.options import ADAPTIVE_BUDGET, number
from ..inputs.problem import Problem
from .compiled import step_function_for
from .step_function import Attempt, StepFunction

# Given the time and state at the end of a trial step, a value per member that is positive until
# that member's event has happened.
Watch = Callable[[Tensor, Tensor], Tensor]

REACH = 1 + 1e-8  # a step stretches this far to land on a stop, rather than leave a sliver
ULPS = 16  # below this many ulps of the time, rounding keeps a step from shrinking
HOPELESS = 1e-20  # a step that is still not finite after shrinking by this factor is given up


class Stops:
    """The times on which a step must end: `step_t`, `jump_t` and the last time.

    Attributes:
        values: Shape (S, B) in forward time, sorted, each column padded with its last time.
    """

    def __init__(self, problem: Problem) -> None:
        options, self.times = problem.options, problem.times
        start, self.end = self.times.values[0], self.times.values[-1]
        self.jumps = options.jump_t
        self.values = self.end[None]
        given = [each for each in (options.step_t, options.jump_t) if each is not None]
        if given:
            stops = np.unique(np.concatenate(given))[:, None] * self.times.sign
            stops = np.where((stops > start) & (stops < self.end), stops, self.end)
            self.values = np.vstack([np.sort(stops, axis=0), self.end])

    def jumps_at(self, t: Array) -> Array | None:
        return None if self.jumps is None else np.isin(t * self.times.sign, self.jumps)

    def shift_at(self, t: Array) -> Tensor | None:
        """The derivative of grid points, step sizes being constants.

        They move with t[0] until one lands on a stop, and the last one is t[-1].
        """
        shift = self.times.shift
        if shift is None:
            return None
        return shift[0] * host_tensor(t < self.values[0]) + shift[-1] * host_tensor(t == self.end)

    def grid(self, points: Array) -> Grid:
        landed = points == self.end
        for stop in self.values[:-1]:
            landed |= points == stop
        return Grid(points, self.times.sign, self.shift_at(points), landed, self.jumps_at(points))


def first_step(problem: Problem, stage_times: StageTimes, k0: Tensor) -> Array:
    """Hairer, Norsett and Wanner's starting step (section II.4), probing inside the interval."""
    tolerance, y0 = problem.tolerance, problem.y0
    assert tolerance is not None
    start, span = problem.times.values[0], problem.times.values[-1] - problem.times.values[0]
    with torch.no_grad(), np.errstate(all="ignore"):
        scale = tolerance.allowance(y0.abs())
        norms = torch.stack([tolerance.norm(y0 / scale), tolerance.norm(k0 / scale)])
        size, slope = download(norms).reshape(2, -1)
        probe = np.where((size < 1e-5) | (slope < 1e-5), 1e-6, 0.01 * size / slope)
        probe = np.where(probe > 0, probe, 1e-6)
        inside = np.minimum(probe, span)
        y1 = torch.addcmul(y0, k0, stage_times.step_size(inside * problem.times.sign))
        k1 = problem.field(stage_times.at(start + inside), y1)
        bend = np.fmax(slope, download(tolerance.norm((k1 - k0) / scale)).ravel() / inside)
        h = (0.01 / bend) ** (1 / problem.tableau.order)
        h = np.where(bend <= 1e-15, np.maximum(1e-6, 1e-3 * probe), h)
        h = np.minimum(100 * probe, np.where(h > 0, h, probe))
    return np.maximum(h, 4 * ULPS * np.spacing(abs(start)))


class ControlledStepper:
    """The state common to shared and per-sample stepping when the grid is not known in advance.

    That is so for adaptive methods, and for any method that looks for an event.
    """

    tensor_attributes = ("_y", "_k")

    def __init__(self, problem: Problem, watch: Watch | None) -> None:
        self.problem, self.watch = problem, watch
        options, tableau = problem.options, problem.tableau
        self.step_fn: StepFunction = step_function_for(problem, problem.tolerance)
        if options.unroll > 1:
            raise ValueError(
                "unroll takes steps ahead, so it cannot look for an event; leave it out."
            )
        self.failures: dict[int, str] = {}
        self._stops = Stops(problem)
        self._stage_times = StageTimes(problem.layout, problem.times, tableau.c)
        self._budget = options.max_num_steps or ADAPTIVE_BUDGET
        self._index = 0
        self._y: Tensor = problem.y0
        self._k: Tensor | None = None
        # A replay must repeat the solve's decisions even if the device's rounding does not.
        self._readings: list[Any] | None = [] if options.checkpoint else None
        self._replay: int | None = None

    def _start(self) -> Array:
        """Evaluate the first stage, and return the size of each member's first step."""
        problem, start = self.problem, self.problem.times.values[0]
        if not problem.tableau.adaptive:
            return np.full_like(start, number("step_size", problem.options.step_size))
        self._k = self._first_stage(start)
        if problem.options.first_step is None:
            return first_step(problem, self._stage_times, self._k)
        return np.full_like(start, problem.options.first_step)

    def _first_stage(self, t: Array) -> Tensor:
        shift = self._stops.shift_at(t)
        if shift is None and self._stops.jumps is None:
            return self.step_fn.field(self._stage_times.at(t), self._y)
        shifts = None if shift is None else (shift, shift)
        times = self._stage_times.of_steps(t, t, self._stops.jumps_at(t), None, shifts)
        return self.step_fn.field(times.select(0, 0), self._y)

    def _timing(self, t0: Array, t1: Array, landing: Array) -> tuple[Tensor, Tensor]:
        """The stage times and the signed size of each member's step, on the device."""
        stops, sign = self._stops, self.problem.times.sign
        after, before = stops.jumps_at(t0), landing if landing.any() else None
        if self.problem.options.perturb:
            after = before = t1 > t0
        size, shifts = host_tensor((t1 - t0) * sign), None
        first, last = stops.shift_at(t0), stops.shift_at(t1)
        if first is not None and last is not None:
            size, shifts = size + (last - first) * host_tensor(sign), (first, last)
        times = self._stage_times.of_steps(t0, t1, after, before, shifts)
        return times, self._stage_times.step_size(size)

    def _apply(self, times: Tensor, h: Any) -> Attempt:
        if self.step_fn.compiled:
            return self.step_fn(times.unsqueeze(0), h.unsqueeze(0), self._y, self._k)
        return self.step_fn(times.unbind(), h, self._y, self._k)

    def _read(self, error: Tensor | None, t1: Any, y1: Tensor) -> Any:
        """An attempt's error norm and event value: the one read of the device that it makes."""
        marginals: Any
        if self.watch is None:
            assert error is not None
            marginals = (download(error) if error.ndim else error.item()), 1.0
        else:
            with torch.no_grad():
                value = self.watch(self._stage_times.at(np.atleast_1d(t1)), y1)
                both = torch.stack([torch.zeros_like(value) if error is None else error, value])
            marginals = download(both)
        if self._readings is not None:
            if self._replay is not None:
                self._replay += 1
                return self._readings[self._replay - 1]
            self._readings.append(marginals)
        return marginals

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied.step_fn, copied.failures = self.step_fn.snapshot(), dict(self.failures)
        copied.problem = replace(self.problem, callbacks={}, field=copied.step_fn.field)
        if self._replay is None and self._readings is not None:
            copied._replay = len(self._readings)
        return copied
