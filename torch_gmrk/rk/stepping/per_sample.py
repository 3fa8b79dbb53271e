"""Adaptive steps that each member of a batch chooses for itself, controlled in NumPy arrays."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array, take, upload
from ..grid.grid import Grid, distinct_rows
from ..grid.outputs import PerSampleFinder
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from ..methods.tableau import Tableau
from .controlled import ControlledStepper, EventDetector
from .controller import SHRINK_LIMIT
from .failure import diagnose, solver_error


class PerSampleStepper(ControlledStepper):
    """Attempts a step for every active member at once.

    `func` always sees the whole batch. A member that has finished takes steps of size zero from its
    initial value and time; one that has failed takes them from a healthy member's initial value.
    Arrays are replaced, never modified, since snapshots share them.
    """

    def __init__(
        self,
        problem: Problem,
        event: EventDetector | None = None,
        finished: Array | None = None,
        keep_grid: bool = False,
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
        self._finder = self.finder(problem.times, problem.tableau)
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

    def _attempt(self) -> Step | None:
        """The step, if any member's was accepted."""
        problem, controller, active, y0 = self.problem, self._controller, self._active, self._y

        # Choose the steps.
        proposal = controller.clip(self._h)
        able = controller.can_attempt(self.t, proposal, self._attempts)
        stuck = active & ~(able & (self._shrunk > SHRINK_LIMIT))
        if stuck.any():
            self._fail(stuck, proposal)
            return None
        t1, on_stop = controller.step_end(self.t, proposal, self._stop)
        t0 = np.where(active, self.t, problem.times.values[0])
        t1 = np.where(active, t1, t0)
        on_stop &= active
        size = t1 - t0

        # Take them.
        problem.notify("callback_step", self.t, y0, size)
        times, h = self._times_and_size(t0, t1, on_stop)
        if problem.layout.size < 16:  # broadcasting along a short axis is not vectorised
            h = h.expand(y0.shape).clone(memory_format=torch.contiguous_format)
        y1, stages, norm = self._try_step(times, h)
        error, event = self._read_error_and_event(norm, t1, y1)

        # Judge them.
        minimal = controller.is_minimal(proposal, size)
        accepted, rejected = self._judge(error, event, minimal, y1.requires_grad)
        if norm is not None:
            self._h = np.where(accepted | rejected, controller.next_size(size, error), self._h)
        for name, who in (("callback_accept_step", accepted), ("callback_reject_step", rejected)):
            if problem.callbacks and who.any():
                problem.notify(name, self.t, y0, size * who)
        if not accepted.any():
            self._k = stages[0] if self.step_fn.fsal else None
            return None
        step = self._accept(accepted, t1, h, y1, stages)
        at_event = (
            np.zeros_like(accepted) if self.event is None else self.event.update(event, accepted)
        )
        self._pass_stops(accepted & on_stop, at_event)
        return step

    def _judge(
        self, error: Array, event: Array | None, minimal: Array, in_graph: bool
    ) -> tuple[Array, Array]:
        """Who is accepted and who is rejected. The others will repeat the same attempt."""
        finite, judged = np.isfinite(error), self._active
        if in_graph and (judged & ~finite).any():
            # Using any row of this attempt would send 0 * NaN into shared parameters' gradients.
            judged = judged & ~finite
        accepted = judged & self._controller.accepts(error, minimal)
        failing = judged & ~finite & minimal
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

    def _accept(
        self, accepted: Array, t1: Array, h: Tensor, y1: Tensor, stages: Sequence[Tensor]
    ) -> Step:
        t0, y0 = self.t, self._y
        moved = None if accepted.all() else self._mask(accepted)
        self.t = np.where(accepted, t1, t0)
        self._y = y1 if moved is None else torch.where(moved, y1, y0)
        self._k = None
        if self.step_fn.fsal and not self.problem.options.perturb:
            self._k = stages[-1] if moved is None else torch.where(moved, stages[-1], stages[0])
        if self._points is not None:
            self._points.append(self.t)
        outputs = self._finder.find(self._index, t0, self.t)
        if outputs is not None and outputs.slots is not None:
            self._attempts[outputs.slots % len(t0)] = 0
        self._index += 1
        return Step(self._index - 1, t0, self.t, h, y0, y1, stages, outputs, moved)

    def _pass_stops(self, on_stop: Array, at_event: Array) -> None:
        """Move on from the stops that were reached, and deactivate the members that finished."""
        if not (on_stop.any() or at_event.any()):
            return
        finished = at_event | (on_stop & (self.t == self._stops.end))
        onward = on_stop & ~finished
        if onward.any():
            self._stops_passed = self._stops_passed + onward
            self._stop = take(self._stops.values, self._stops_passed[None])[0]
            self._h = np.where(onward, self._controller.resolvable(self._h, self.t), self._h)
            jumps = self._stops.jumps_at(self.t)
            if jumps is not None and (jumps & onward).any():
                self._k = None
        if finished.any():
            self._deactivate(finished)

    def _deactivate(self, members: Array) -> None:
        self._active = self._active & ~members
        self.done = not self._active.any()
        self._y = torch.where(self._mask(self._active), self._y, self._inactive_state)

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
        self._k = None

    def finder(self, times: Times, tableau: Tableau | None = None) -> PerSampleFinder:
        return PerSampleFinder(times, self._stops.shift_at, tableau, self.problem.layout)

    def grid(self) -> Grid:
        assert self._points is not None
        points = np.array(self._points)
        return self._stops.grid(take(points, distinct_rows(points)))

    def rejected(self) -> Array:
        return self._rejected

    def snapshot(self) -> Self:
        copied = super().snapshot()
        copied._finder = self._finder.snapshot()
        copied._points = None
        return copied
