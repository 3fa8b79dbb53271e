"""Adaptive steps that the whole state shares, controlled in Python floats."""

import math
from array import array
from typing import Any, Self

import numpy as np
import torch

from ...tensors import Array
from ..grid.grid import Grid
from ..grid.outputs import SharedFinder
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from ..methods.tableau import Tableau
from .controlled import HOPELESS, REACH, ULPS, ControlledStepper, Watch
from .failure import diagnose, solver_error


class AdaptiveStepper(ControlledStepper):
    """torchdiffeq's step size controller, landing exactly on the last time."""

    def __init__(
        self, problem: Problem, watch: Watch | None = None, keep_grid: bool = False
    ) -> None:
        super().__init__(problem, watch)
        self._sign, self.t = float(problem.times.sign[0]), float(problem.times.values[0, 0])
        self._landings: list[float] = self._stops.values[:, 0].tolist()
        self._landed = 0
        self._points = array("d", [self.t]) if keep_grid else None
        self._finder = self.finder(problem.times, problem.tableau)
        self._spent = self._rejected = 0
        self._finite = True
        self._low, self._high = float(self._stage_times.low[0]), float(self._stage_times.high[0])
        self._careful = problem.times.shift is not None or problem.options.perturb
        self._careful |= self._stops.jumps is not None
        self.done = self.t == self._landings[-1]
        self.h = math.nan if self.done else float(self._start()[0])

    def _attempt(self, t0: float, t1: float, landing: bool) -> Any:
        step_fn, stage_times = self.step_fn, self._stage_times
        h: Any = self._sign * (t1 - t0)
        if self._careful:
            times, size = self._timing(np.array([t0]), np.array([t1]), np.array([landing]))
            if step_fn.compiled or self.problem.times.shift is not None:
                h = size
        else:  # the same in floats, which is several times faster
            layout, low = self.problem.layout, self._low
            high = (
                min(self._high, float(stage_times.beside(t1, -math.inf))) if landing else self._high
            )
            values = [
                self._sign * min(max(t0 + c * (t1 - t0), low), high) for c in stage_times.nodes
            ]
            times = torch.tensor(values, dtype=stage_times.dtype, device=layout.device)
            if step_fn.compiled:
                size = torch.full((1,), h, dtype=layout.real_dtype, device=layout.device)
                return h, *step_fn(times.unsqueeze(0), size, self._y, self._k)
        return h, *self._apply(times, h)

    def advance(self) -> Step:
        problem, options = self.problem, self.problem.options
        t0, y0, stop = self.t, self._y, self._landings[self._landed]
        first_size = min(self.h, options.max_step, stop - t0)
        while True:
            proposal = min(max(self.h, options.min_step), options.max_step)
            if self._spent >= self._budget or not ULPS * math.ulp(t0) <= proposal < 1e300:
                self._fail(proposal)
            self._spent += 1
            landing = t0 + proposal * REACH >= stop
            t1 = stop if landing else t0 + proposal
            size = t1 - t0
            if problem.callbacks:
                problem.notify("callback_step", t0, y0, size)
            h, y1, stages, norm = self._attempt(t0, t1, landing)
            error, event = self._read(norm, t1, y1)
            self._finite = math.isfinite(error)
            forced = min(proposal, size) <= options.min_step
            if norm is not None:
                self.h = size * self._growth(error)
            if error <= 1 or (forced and self._finite):
                break
            if forced or (not self._finite and size < HOPELESS * first_size):
                self._fail(0.0)
            self._rejected += 1
            self._k = stages[0]
            del y1, stages
            if problem.callbacks:
                problem.notify("callback_reject_step", t0, y0, size)

        if math.isnan(event):
            self._finite = False
            self._fail(0.0)
        if problem.callbacks:
            problem.notify("callback_accept_step", t0, y0, size)
        self.t, self._y, self._index = t1, y1, self._index + 1
        self._k = stages[-1] if self.step_fn.fsal and not options.perturb else None
        if self._points is not None:
            self._points.append(t1)
        self.done = t1 == self._landings[-1] or event <= 0
        if landing and not self.done:
            self._landed, self.h = self._landed + 1, max(self.h, 4 * ULPS * math.ulp(t1))
            jumps = self._stops.jumps_at(np.array([t1]))
            if jumps is not None and jumps[0]:
                self._k = None
        outputs = self._finder.find(0, t0, t1)
        if outputs is not None:
            self._spent = 0
        return Step(self._index - 1, t0, t1, h, y0, y1, stages, outputs)

    def _growth(self, error: float) -> float:
        options = self.problem.options
        if error == 0:
            return options.ifactor
        if not self._finite:
            return options.dfactor
        ideal = options.safety / error ** (1 / self.problem.tableau.order)
        return min(options.ifactor, max(ideal, 1.0 if error < 1 else options.dfactor))

    def _fail(self, proposal: float) -> None:
        t, h, spent = np.array([self.t]), np.array([proposal]), self._spent >= self._budget
        causes = diagnose(
            self.problem,
            self._stage_times,
            t,
            self._y,
            h,
            np.array([spent]),
            np.array([self._finite]),
        )
        raise solver_error(self.problem, t, causes, np.array([0]), np.array([spent]))

    def finder(self, times: Times, tableau: Tableau | None = None) -> SharedFinder:
        return SharedFinder(times, self._stops.shift_at, tableau, self.problem.layout)

    def grid(self) -> Grid:
        assert self._points is not None
        return self._stops.grid(np.array(self._points)[:, None])

    def rejected(self) -> Array:
        return np.array([self._rejected])

    def snapshot(self) -> Self:
        copied = super().snapshot()
        copied._finder, copied._points = self._finder.snapshot(), None
        return copied
