"""Adaptive steps that each member of a batch chooses for itself, controlled in NumPy arrays."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...tensors import Array, take, upload
from ..grid.grid import Grid, distinct_rows
from ..grid.outputs import PerSampleFinder
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from ..methods.tableau import Tableau
from .controlled import HOPELESS, REACH, ULPS, ControlledStepper, Watch
from .failure import diagnose, solver_error

_EPS = 2.0**-52


class PerSampleStepper(ControlledStepper):
    """`AdaptiveStepper`'s controller for every member at once.

    `func` always sees the whole batch. A member that has finished is parked at its initial value
    and time with a step of zero; one that has failed borrows a healthy member's initial value.
    Arrays are replaced, never modified, since forks share them.
    """

    def __init__(
        self,
        problem: Problem,
        watch: Watch | None = None,
        over: Array | None = None,
        keep_grid: bool = False,
    ) -> None:
        super().__init__(problem, watch)
        batch = problem.layout.batch
        self.t: Array = problem.times.values[0]
        self._active = self.t < self._stops.end
        if over is not None:
            self._active &= ~over
        self._parking = problem.y0.detach()
        self._landed, self._spent, self._rejected = np.zeros((3, batch), dtype=int)
        self._stop = self._stops.values[0]
        self._shrunk, self._finite = np.ones(batch), np.ones(batch, dtype=bool)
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
        problem, options, active = self.problem, self.problem.options, self._active
        proposal = self._h.clip(options.min_step, options.max_step)
        usable = (proposal > ULPS * _EPS * abs(self.t)) & (proposal < 1e300)
        stuck = active & ~(usable & (self._spent < self._budget) & (self._shrunk > HOPELESS))
        if stuck.any():
            self._give_up(stuck, proposal)
            return None
        reach = self.t + proposal * REACH
        landing = active & (reach >= self._stop)
        t0 = np.where(active, self.t, problem.times.values[0])
        t1 = np.where(landing, self._stop, t0 + proposal * active)
        size, y0 = t1 - t0, self._y
        if problem.callbacks:
            problem.notify("callback_step", self.t, y0, size)
        times, h = self._timing(t0, t1, landing)
        if problem.layout.size < 16:  # broadcasting along a short axis is not vectorised
            h = h.expand(y0.shape).clone(memory_format=torch.contiguous_format)
        y1, stages, norm = self._apply(times, h)
        error, event = self._read(norm, t1, y1)

        forced = np.minimum(proposal, size) <= options.min_step
        accepted, rejected = self._judge(error, event, forced, y1.requires_grad)
        if norm is not None:
            self._h = np.where(accepted | rejected, size * self._growth(error), self._h)
        for name, who in (("callback_accept_step", accepted), ("callback_reject_step", rejected)):
            if problem.callbacks and who.any():
                problem.notify(name, self.t, y0, size * who)
        if not accepted.any():
            self._k = stages[0] if self.step_fn.fsal else None
            return None
        step = self._move(accepted, t1, h, y1, stages)
        self._land(accepted & landing, accepted & (event <= 0))
        return step

    def _judge(
        self, error: Array, event: Array, forced: Array, in_graph: bool
    ) -> tuple[Array, Array]:
        """Who is accepted and who is rejected. The others will repeat the same attempt."""
        finite, judged = np.isfinite(error), self._active
        if in_graph and (judged & ~finite).any():
            # Using any row of this attempt would send 0 * NaN into shared parameters' gradients.
            judged = judged & ~finite
        accepted = judged & finite & ((error <= 1) | forced)
        hopeless = (judged & ~finite & forced) | (accepted & np.isnan(event))
        accepted &= ~hopeless
        rejected = judged & ~accepted
        self._spent, self._rejected = self._spent + judged, self._rejected + rejected
        self._finite = np.where(judged, finite & ~hopeless, self._finite)
        if not self._finite.all() or self._shrunk.min() < 1:
            shrunk = np.where(finite, 1.0, self._shrunk * self.problem.options.dfactor) * ~hopeless
            self._shrunk = np.where(judged, shrunk, self._shrunk)
        return accepted, rejected

    def _move(
        self, accepted: Array, t1: Array, h: Tensor, y1: Tensor, stages: Sequence[Tensor]
    ) -> Step:
        t0, y0, moved = self.t, self._y, None if accepted.all() else self._mask(accepted)
        self.t, self._index = np.where(accepted, t1, t0), self._index + 1
        self._y, self._k = y1 if moved is None else torch.where(moved, y1, y0), None
        if self.step_fn.fsal and not self.problem.options.perturb:
            self._k = stages[-1] if moved is None else torch.where(moved, stages[-1], stages[0])
        if self._points is not None:
            self._points.append(self.t)
        outputs = self._finder.find(0, t0, self.t)
        if outputs is not None and outputs.slots is not None:
            self._spent[outputs.slots % len(t0)] = 0
        return Step(self._index - 1, t0, self.t, h, y0, y1, stages, outputs, moved)

    def _growth(self, error: Array) -> Array:
        options, finite = self.problem.options, np.isfinite(error)
        ideal = options.safety * np.fmax(error, 1e-300) ** (-1 / self.problem.tableau.order)
        growth = np.maximum(ideal, np.where(error < 1, 1.0, options.dfactor))
        return np.where(finite, np.minimum(growth, options.ifactor), options.dfactor)

    def _land(self, landed: Array, happened: Array) -> None:
        """Move on from the stops that were reached, and park the members that have finished."""
        if not (landed.any() or happened.any()):
            return
        finished = happened | (landed & (self.t == self._stops.end))
        onward = landed & ~finished
        if onward.any():
            self._landed = self._landed + onward
            self._h = np.maximum(self._h, onward * (4 * ULPS * _EPS) * abs(self.t))
            self._stop = take(self._stops.values, self._landed[None])[0]
            jumps = self._stops.jumps_at(self.t)
            if jumps is not None and (jumps & onward).any():
                self._k = None
        if finished.any():
            self._park(finished)

    def _park(self, members: Array) -> None:
        self._active = self._active & ~members
        self.done = not self._active.any()
        self._y = torch.where(self._mask(self._active), self._y, self._parking)

    def _give_up(self, stuck: Array, proposal: Array) -> None:
        problem, spent = self.problem, self._spent >= self._budget
        t = np.where(self._active, self.t, problem.times.values[0])
        causes = diagnose(problem, self._stage_times, t, self._y, proposal, spent, self._finite)
        members = np.flatnonzero(stuck)
        if problem.options.on_failure == "raise":
            raise solver_error(problem, self.t, causes, members, spent)
        self.failures.update(zip(members.tolist(), causes[members].tolist(), strict=True))
        healthy = self._active & ~stuck
        if healthy.any():
            donor = int(np.argmax(healthy * (1 + self._finite)))
            borrowed = self._parking.narrow(0, donor, 1)
            self._parking = torch.where(self._mask(stuck), borrowed, self._parking)
        self._park(stuck)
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
        copied._finder, copied._points = self._finder.snapshot(), None
        return copied
