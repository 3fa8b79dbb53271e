"""Adaptive steps that the whole state shares, controlled in Python floats."""

import math
from array import array
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from torch import Tensor

from ...common.tensors import FLOATS, Array, upload
from ..grid.grid import Grid
from ..grid.outputs import SharedFinder
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from .controlled import ControlledStepper, EventDetector
from .controller import SHRINK_LIMIT
from .failure import diagnose, solver_error

_ACCEPTED = np.array([True])


class AdaptiveStepper(ControlledStepper):
    """Takes torchdiffeq's steps, but ends exactly on the last time.

    Attributes:
        t: The forward time reached.
        h: The size proposed for the next step.
    """

    def __init__(
        self,
        problem: Problem,
        event: EventDetector | None = None,
        keep_grid: bool = False,
        probes: Times | None = None,
    ) -> None:
        super().__init__(problem, event, FLOATS)
        self.t = float(problem.times.values[0, 0])
        self._sign = float(problem.times.sign[0])
        self._stop_times: list[float] = self._stops.values[:, 0].tolist()
        self._stops_passed = 0
        self._points = array("d", [self.t]) if keep_grid else None
        self._finder = SharedFinder(
            problem.times, self._stops.shift_at, problem.tableau, problem.layout
        )
        self._probes = (
            None
            if probes is None
            else SharedFinder(probes, self._stops.shift_at, None, problem.layout)
        )
        self._attempts = 0  # since the last output
        self._rejected = 0
        self._after_jump = self._jumps_at(self.t)
        self.done = self.t == self._stop_times[-1]
        self.h = math.nan if self.done else float(self._start()[0])

    def advance(self) -> Step:
        """Attempt a step, each time a smaller one, until one is accepted."""
        problem, controller = self.problem, self._controller
        t0, y0, stop = self.t, self._y, self._stop_times[self._stops_passed]
        smallest = SHRINK_LIMIT * min(controller.clip(self.h), stop - t0)
        finite = True
        while True:
            # Choose the step.
            proposal = controller.clip(self.h)
            if not controller.can_attempt(t0, proposal, self._attempts):
                self._fail(proposal, finite)
            t1, on_stop = controller.step_end(t0, proposal, stop)
            size = t1 - t0

            # Take it.
            self._attempts += 1
            problem.notify("callback_step", t0, y0, size)
            times, h = self._times_and_signed_size(t0, t1, on_stop)
            y1, stages, norm = self._try_step(times, h)
            end = None if self.event is None else self._stage_times.at(np.array([t1]))
            error, event = self._read_error_and_event(norm, end, y1)

            # Judge it.
            finite = math.isfinite(error)
            minimal = controller.is_minimal(proposal, size)
            accepted = controller.accepts(error, minimal)
            if norm is not None:
                self.h = self._next_size(size, error, accepted)
            if accepted:
                outputs = self._finder.find(t0, t1)
                probes = None if self._probes is None else self._probes.find(t0, t1)
                step = Step(self._index, t0, t1, h, y0, y1, stages, outputs, None, probes)
                return self._accept(step, event)
            if minimal or (not finite and size < smallest):
                self._fail(0.0, finite)
            self._rejected += 1
            self._k = stages[0]
            del y1, stages  # or they would live through the next attempt
            problem.notify("callback_reject_step", t0, y0, size)

    def _times_and_signed_size(
        self, t0: float, t1: float, on_stop: bool
    ) -> tuple[Tensor | Sequence[Tensor], float | Tensor]:
        layout, perturb = self.problem.layout, self.problem.options.perturb
        if self.problem.times.shift is None:
            after, before = self._after_jump or perturb, on_stop or perturb
            return self._stage_times.of_shared_step(t0, t1, after, before), self._sign * (t1 - t0)
        times, h = self._times_and_size(np.array([t0]), np.array([t1]), np.array([on_stop]))
        return self._stage_times.on_device(times), upload(h, layout.device, layout.real_dtype)

    def _jumps_at(self, t: float) -> bool:
        return self._stops.jumps is not None and self._sign * t in self._stops.jumps

    def _accept(self, step: Step, event: Array | None) -> Step:
        at_event = False
        if self.event is not None and event is not None:
            if np.isnan(event).any():
                self._fail(0.0, finite=False)
            at_event = bool(self.event.update(event, _ACCEPTED)[0])
        self.problem.notify("callback_accept_step", step.t0, step.y0, step.t1 - step.t0)
        self.t = step.t1
        self._y = step.y1
        self._k = (
            step.stages[-1] if self.step_fn.fsal and not self.problem.options.perturb else None
        )
        self._index += 1
        self._after_jump = False
        if self._points is not None:
            self._points.append(self.t)
        if step.outputs is not None:
            self._attempts = 0
        self.done = self.t == self._stop_times[-1] or at_event
        if self.t == self._stop_times[self._stops_passed] and not self.done:
            self._pass_stop()
        return step

    def _pass_stop(self) -> None:
        self._stops_passed += 1
        self.h = self._controller.resolvable(self.h, self.t)
        self._after_jump = self._jumps_at(self.t)
        if self._after_jump:
            self._k = None

    def _fail(self, proposal: float, finite: bool) -> NoReturn:
        t, h = np.array([self.t]), np.array([proposal])
        spent = np.array([self._attempts >= self._controller.budget])
        causes = diagnose(self.problem, self._stage_times, t, self._y, h, spent, np.array([finite]))
        raise solver_error(self.problem, t, causes, np.array([0]), spent)

    def grid(self) -> Grid:
        assert self._points is not None
        return self._stops.grid(np.array(self._points)[:, None])

    def rejected(self) -> Array:
        return np.array([self._rejected])
