"""Adaptive steps that each member of a batch chooses for itself, controlled in NumPy arrays."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, Host, take, upload, upload_together
from ..grid.grid import Grid, distinct_rows
from ..grid.outputs import PerSampleFinder
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import OutputsInStep, Step
from .controlled import ControlledStepper, EventDetector
from .failure import diagnose, solver_error


class _Planned(NamedTuple):
    """The next attempt. Its last three fields are on the device."""

    proposal: Array
    stuck: Array  # the members that cannot make it
    t1: Array
    size: Array
    on_stop: Array
    times: Tensor
    h: Tensor
    end: Tensor | None  # t1, for the event function


class PerSampleStepper(ControlledStepper):
    """Attempts a step for every active member at once.

    `func` always sees the whole batch. A member that has finished takes steps of size zero from its
    initial value and time; one that has failed takes them from a healthy member's initial value.
    Arrays are replaced, never modified, since snapshots share them.

    An attempt makes one read, of the errors. All that follows from them is then worked out on the
    host, and goes to the device in one upload together with the next attempt's times.
    """

    def __init__(
        self,
        problem: Problem,
        event: EventDetector | None = None,
        finished: Array | None = None,
        keep_grid: bool = False,
        probes: Times | None = None,
    ) -> None:
        super().__init__(problem, event, np)
        batch = problem.layout.batch
        self.t: Array = problem.times.values[0]
        self._active = self.t < self._stops.end
        if finished is not None:
            self._active &= ~finished
        self._inactive_state = problem.y0.detach()
        self._stop = self._stops.values[0]
        self._stops_passed = np.zeros(batch, dtype=int)
        self._attempts = np.zeros(batch, dtype=int)  # since the last output
        self._rejected = np.zeros(batch, dtype=int)
        self._finite = np.ones(batch, dtype=bool)  # whether the last attempt was
        self._shrunk = np.ones(batch)  # by how much, over attempts in a row that were not finite
        self._points = [self.t] if keep_grid else None
        shift_at = self._stops.shift_at
        self._finder = PerSampleFinder(problem.times, shift_at, problem.tableau, problem.layout)
        self._probes = (
            None if probes is None else PerSampleFinder(probes, shift_at, None, problem.layout)
        )
        self._next: _Planned | None = None
        self.done = not self._active.any()
        self._h = self.t if self.done else self._start()

    def _mask(self, members: Array) -> Tensor:
        layout = self.problem.layout
        return upload(members.reshape(layout.member_shape), layout.device)

    def advance(self) -> Step | None:
        step = None
        while step is None and not self.done:
            step = self._attempt()
        return step

    def _plan(self, *others: tuple[Host | None, torch.dtype]) -> list[Any]:
        """Choose the next steps. Returns the `others`, which are uploaded with them."""
        layout, controller, active = self.problem.layout, self._controller, self._active
        proposal = controller.clip(self._h)
        stuck = active & controller.is_stuck(self.t, self._h, self._attempts, self._shrunk)
        going = active & ~stuck
        t1, on_stop = controller.step_end(self.t, proposal, self._stop)
        t0 = np.where(going, self.t, self.problem.times.values[0])
        t1 = np.where(going, t1, t0)
        on_stop &= going

        times, h = self._times_and_size(t0, t1, on_stop)
        end = None if self.event is None else self._stage_times.seen(t1)
        time_dtype = self._stage_times.dtype
        own = (times, time_dtype), (h, layout.real_dtype), (end, time_dtype)
        times, h, end, *uploaded = upload_together([*own, *others], layout.device)
        self._next = _Planned(proposal, stuck, t1, t1 - t0, on_stop, times, h, end)
        return uploaded

    def _attempt(self) -> Step | None:
        """The step, if any member's was accepted."""
        problem, controller, y0 = self.problem, self._controller, self._y
        if self._next is None:
            self._plan()
        assert self._next is not None
        (proposal, stuck, t1, size, on_stop, times, h, end), self._next = self._next, None
        if stuck.any():
            self._fail(stuck, proposal)
            return None

        # Take the steps.
        problem.notify("callback_step", self.t, y0, size)
        if problem.layout.size < 16:  # broadcasting along a short axis is not vectorised
            h = h.expand(y0.shape).clone(memory_format=torch.contiguous_format)
        y1, stages, norm = self._try_step(times, h)
        error, event = self._read_error_and_event(norm, end, y1)

        # Judge them.
        minimal = controller.is_minimal(proposal, size)
        accepted, rejected = self._judge(error, event, minimal, y1.requires_grad)
        if norm is not None:
            self._h = np.where(accepted | rejected, self._next_size(size, error, accepted), self._h)
        for name, who in (("callback_accept_step", accepted), ("callback_reject_step", rejected)):
            if problem.callbacks and who.any():
                problem.notify(name, self.t, y0, size * who)
        if not accepted.any():
            self._k = stages[0] if self.step_fn.fsal else None
            return None

        t0, self.t = self.t, np.where(accepted, t1, self.t)
        at_event = (
            np.zeros_like(accepted) if self.event is None else self.event.update(event, accepted)
        )
        finished, jumped = self._pass_stops(accepted & on_stop, at_event)
        step = Step(self._index, t0, self.t, h, y0, y1, stages, None)
        return self._accept(step, accepted, finished, jumped)

    def _judge(
        self, error: Array, event: Array | None, minimal: Array, in_graph: bool
    ) -> tuple[Array, Array]:
        """Who is accepted and who is rejected. The others will repeat the same attempt."""
        finite, judged = np.isfinite(error), self._active
        if in_graph and (judged & ~finite).any():
            # Using any row of this attempt would send 0 * NaN into shared parameters' gradients.
            judged = judged & ~finite
        accepted = judged & self._controller.accepts(error, minimal)
        failing = judged & ~accepted & minimal
        if event is not None:
            failing |= accepted & np.isnan(event).any(1)
        accepted &= ~failing
        rejected = judged & ~accepted
        self._attempts = self._attempts + judged
        self._rejected = self._rejected + rejected
        self._finite = np.where(judged, finite & ~failing, self._finite)
        if not self._finite.all() or self._shrunk.min() < 1:
            shrunk = np.where(finite, 1.0, self._shrunk * self.problem.options.dfactor) * ~failing
            self._shrunk = np.where(judged, shrunk, self._shrunk)
        return accepted, rejected

    def _pass_stops(self, on_stop: Array, at_event: Array) -> tuple[bool, bool]:
        """Move on from the stops reached. Returns whether any member finished, or met a jump."""
        if not (on_stop.any() or at_event.any()):
            return False, False
        finished = at_event | (on_stop & (self.t == self._stops.end))
        onward, jumps = on_stop & ~finished, self._stops.jumps_at(self.t)
        if onward.any():
            self._stops_passed = self._stops_passed + onward
            self._stop = take(self._stops.values, self._stops_passed[None])[0]
            self._h = np.where(onward, self._controller.resolvable(self._h, self.t), self._h)
        self._deactivate(finished)
        return bool(finished.any()), jumps is not None and bool((jumps & onward).any())

    def _accept(self, step: Step, accepted: Array, finished: bool, jumped: bool) -> Step:
        """Move the accepted members on, and complete the step for the listeners."""
        layout = self.problem.layout
        outputs = self._finder.find(step.t0, step.t1)
        probes = None if self._probes is None else self._probes.find(step.t0, step.t1)
        if outputs is not None:
            self._attempts[outputs.members] = 0
        if self._points is not None:
            self._points.append(self.t)
        self._index += 1

        moved, active, weights, members, probed = self._plan(
            (None if accepted.all() else accepted.reshape(layout.member_shape), torch.bool),
            (self._active.reshape(layout.member_shape) if finished else None, torch.bool),
            (outputs and outputs.weights, layout.real_dtype),
            (outputs and outputs.members, torch.int64),
            (probes and probes.members, torch.int64),
        )
        self._y = step.y1 if moved is None else torch.where(moved, step.y1, step.y0)
        if active is not None:
            self._y = torch.where(active, self._y, self._inactive_state)
        self._k = None
        if self.step_fn.fsal and not (jumped or self.problem.options.perturb):
            first, last = step.stages[0], step.stages[-1]
            self._k = last if moved is None else torch.where(moved, last, first)
        return step._replace(
            outputs=None if outputs is None else OutputsInStep(weights, 0, members, outputs.slots),
            moved=moved,
            probes=None if probes is None else OutputsInStep(None, 0, probed, probes.slots),
        )

    def _deactivate(self, members: Array) -> None:
        self._active = self._active & ~members
        self.done = not self._active.any()

    def _fail(self, stuck: Array, proposal: Array) -> None:
        """Raise or, with `on_failure="nan"`, go on without these members."""
        problem, spent = self.problem, self._attempts >= self._controller.budget
        t = np.where(self._active, self.t, problem.times.values[0])
        causes = diagnose(problem, self._stage_times, t, self._y, proposal, spent, self._finite)
        members = np.flatnonzero(stuck)
        if problem.options.on_failure == "raise":
            raise solver_error(problem, self.t, causes, members, spent)
        self.failures.update(zip(members.tolist(), causes[members].tolist(), strict=True))
        healthy = self._active & ~stuck
        if healthy.any():
            healthiest = int(np.argmax(healthy * (1 + self._finite)))
            substitute = self._inactive_state.narrow(0, healthiest, 1)
            self._inactive_state = torch.where(self._mask(stuck), substitute, self._inactive_state)
        self._deactivate(stuck)
        self._y = torch.where(self._mask(self._active), self._y, self._inactive_state)
        self._k = None

    def grid(self) -> Grid:
        assert self._points is not None
        points = np.array(self._points)
        return self._stops.grid(take(points, distinct_rows(points)))

    def rejected(self) -> Array:
        return self._rejected
