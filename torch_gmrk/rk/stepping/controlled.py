"""Steps that are chosen on the way: by an adaptive method, or by any that looks for an event.

Every decision is made here, on the host: in floats if the steps are shared, and else in arrays with
an entry for each member. Arrays are replaced, never modified, since snapshots share them. The two
subclasses carry out the decisions on the device.
"""

import abc
import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array, Host, download, host_tensor, is_differentiated, take
from ..grid.grid import Grid
from ..grid.namespaces import ARRAYS, FLOATS
from ..grid.outputs import running_finder
from ..grid.stage_times import StageTimes
from ..grid.stops import Stops
from ..implicit.radau import AdaptiveRadauStep
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from .controller import Proposal, controller_for
from .failure import give_up
from .first_step import select_first_step
from .rest import PerturbedCopy
from .step_function import step_function_for


class EventDetector(Protocol):
    @property
    def function(self) -> Callable[[Tensor, Tensor], Tensor]:
        """The components (B, C) of the event function, given a time and a state."""

    def update(self, values: Array, accepted: Array) -> Array:
        """Given those at the ends of steps, the members whose event has happened."""

    def snapshot(self) -> Self: ...


class Choice(NamedTuple):
    """The next attempt. A member that does not go takes a step of size zero from its first time."""

    stuck: Any  # the members that should go, and cannot
    t0: Any
    t1: Any
    on_stop: Any


class ControlledStepper(abc.ABC):
    """Takes torchdiffeq's steps, but ends exactly on the last time.

    Attributes:
        t: The forward time reached.
    """

    tensor_attributes = ("_y", "_k")

    def __init__(
        self,
        problem: Problem,
        event: EventDetector | None = None,
        finished: Array | None = None,
        keep_grid: bool = False,
        probes: Times | None = None,
    ) -> None:
        layout, tableau, start = problem.layout, problem.tableau, problem.times.values[0]
        self.problem, self.event, self.xp = problem, event, ARRAYS if layout.per_sample else FLOATS
        self.step_fn = step_function_for(problem, problem.tolerance)
        self.failures: dict[int, str] = {}
        self._controller = controller_for(tableau, problem.options, self.xp)
        self._stops = stops = Stops(problem)
        self._stage_times = StageTimes(layout, problem.times, self.step_fn.nodes)
        self._finder = running_finder(problem.times, stops.shift_at, tableau, layout)
        self._probes: Any = probes and running_finder(probes, None, None, layout)

        own = self._from_array
        self.t = self._start = own(start)
        self._stop, self._end = own(stops.values[0]), own(stops.end)
        self._active = self.t < self._end
        if finished is not None:
            self._active = self._active & own(~finished)
        self.done = not self.xp.any(self._active)
        # Attempts count from the last output.
        self._attempts = self._rejected = self._stops_passed = own(np.zeros(layout.batch, int))
        self._points = [self.t] if keep_grid else None
        self._copy = PerturbedCopy(problem) if tableau.adaptive and layout.size else None
        self._index = 0
        self._y: Tensor = problem.y0
        self._k: Tensor | None = None  # the next step's first stage, if it is known
        self._next: tuple[Choice, Any, Any, Tensor | None] | None = None
        # A replay must repeat the solve's decisions even if the device's rounding does not.
        self._recorded: list[tuple[Any, Any]] | None = [] if problem.options.checkpoint else None
        self._replay_position: int | None = None
        h = start if self.done else self._first_size(start)
        self.proposal = Proposal(own(h), own(np.ones(layout.batch)))

    def _from_array(self, values: Any) -> Any:
        return values if self.xp is ARRAYS else values.item()

    def _first_size(self, start: Array) -> Array:
        problem, options = self.problem, self._controller.options
        if not problem.tableau.adaptive:
            return np.full_like(start, options.step_size)
        if problem.times.shift is None and self._stops.jumps is None:
            t = self._stage_times.at(start)
        else:
            t = self._stage_times.on_device(self._times_and_size(start, start, False)[0][0])
        self._k = self.step_fn.field(t, self._y)
        if options.first_step is not None:
            return np.full_like(start, options.first_step)
        h = self._from_array(select_first_step(problem, self._stage_times, self._k))
        return np.atleast_1d(self._controller.resolvable(h, self.t))

    def advance(self) -> Step | None:
        step = None
        while step is None and not self.done:
            step = self._attempt()
        return step

    def replace_state(self, y: Tensor) -> None:
        self._y, self._k = y, None

    def _choose(self) -> Choice:
        xp, controller = self.xp, self._controller
        able = controller.can_attempt(self.t, self.proposal, self._attempts)
        going = self._active & able
        t1, on_stop = controller.step_end(self.t, self.proposal, self._stop)
        t0, t1 = xp.where(going, self.t, self._start), xp.where(going, t1, self._start)
        return Choice(self._active & xp.logical_not(able), t0, t1, on_stop & going)

    @abc.abstractmethod
    def _plan(self) -> object:
        """Set `_next`: a choice, with its stage times, its signed size and its end for events."""

    @abc.abstractmethod
    def _move(self, step: Step, accepted: Any, any_finished: bool, keeps_stage: bool) -> Step:
        """Set `_y` and `_k` after a step, and complete it for the listeners."""

    def _attempt(self) -> Step | None:
        """The step, if any member's was accepted."""
        problem, xp, t0, y0 = self.problem, self.xp, self.t, self._y
        if self._next is None:
            self._plan()
        assert self._next is not None
        (choice, times, h, end), self._next = self._next, None
        if xp.any(choice.stuck):
            self._fail(choice.stuck)
            return None

        size = choice.t1 - choice.t0
        problem.notify("callback_step", t0, y0, size)
        radau = self.step_fn if isinstance(self.step_fn, AdaptiveRadauStep) else None
        if radau is not None:
            radau.read_inside = problem.read_anywhere or self._finder.is_due_before(choice.t1)
        y1, stages, norm = self.step_fn(times, h, y0, self._k)
        differentiated = is_differentiated(y1) if radau is None else radau.needs_grad
        if self._copy is not None and norm is not None and (differentiated or problem.follows_flow):
            norm = self._copy.flagged(norm, y0, y1)
        error, event = self._read_error_and_event(norm, end, y1)
        if self._copy is not None and xp.any(error < 0):
            error = self._with_copy(self._copy, error, (times, h, y0, y1, stages))
        convergence = None if radau is None else radau.convergence()
        wanted = self.proposal.h
        accepted, rejected = self._judge(size, error, event, differentiated, convergence)
        if problem.stops_at_outputs:  # a step that was cut short says little about the next
            kept = accepted & choice.on_stop & (self.proposal.h < wanted)
            self.proposal = self.proposal._replace(h=xp.where(kept, wanted, self.proposal.h))
        if radau is not None and convergence is not None:
            y1, stages = radau.conclude(accepted, convergence.slow) or (y1, stages)
        if self._copy is not None:
            self._copy.conclude(accepted)
        for name, who in (("callback_accept_step", accepted), ("callback_reject_step", rejected)):
            if problem.callbacks and xp.any(who):
                problem.notify(name, t0, y0, size * who)
        if not xp.any(accepted):
            self._k = stages[0] if self.step_fn.fsal else None
            return None

        self.t = xp.where(accepted, choice.t1, t0)
        finished, jumped = self._pass_stops(accepted & choice.on_stop, accepted, event)
        outputs = self._finder.find(t0, self.t)
        probes = self._probes and self._probes.find(t0, self.t)
        if outputs is not None:
            self._attempts = self._attempts * xp.logical_not(self._finder.found)
        if self._points is not None:
            self._points.append(self.t)
        step = Step(self._index, t0, self.t, h, y0, y1, stages, outputs, None, probes, times)
        self._index += 1
        keeps_stage = self.step_fn.fsal and not (jumped or problem.options.perturb)
        return self._move(step, accepted, finished, keeps_stage)

    def _with_copy(self, perturbed: PerturbedCopy, flagged: Any, attempt: tuple[Any, ...]) -> Any:
        """The errors, raised to the perturbed copy's for the members that rest."""
        xp = self.xp
        error, resting = xp.where(flagged < 0, -1 - flagged, flagged), self._active & (flagged < 0)
        norm = perturbed.error(*attempt) if xp.any(resting) else None
        if norm is None:
            return error
        other = self._read_error_and_event(norm, None, attempt[3])[0]
        # A long step may overflow, but a short one is not finite only outside func's domain.
        if xp.any(resting & (self.proposal.shrunk < 1e-6)):
            perturbed.give_up()
            return error
        return xp.where(resting & xp.logical_not(other <= error), other, error)

    def _judge(
        self, size: Any, error: Any, event: Array | None, in_graph: bool, convergence: Any
    ) -> tuple[Any, Any]:
        """Who is accepted and who is rejected. The others will repeat the same attempt."""
        xp, judged = self.xp, self._active
        not_finite = judged & xp.logical_not(xp.isfinite(error))
        if in_graph and xp.any(not_finite):
            # Using any row of this attempt would send 0 * NaN into shared parameters' gradients.
            judged = not_finite
        accepted, self.proposal = self._controller.judge(
            self.proposal, size, error, judged, convergence
        )
        if event is not None and np.isnan(event).any():
            undefined = accepted & self._from_array(np.isnan(event).any(1))
            self.proposal = Proposal(self.proposal.h, xp.where(undefined, 0, self.proposal.shrunk))
            accepted = accepted & xp.logical_not(undefined)
        rejected = judged & xp.logical_not(accepted)
        self._attempts, self._rejected = self._attempts + judged, self._rejected + rejected
        return accepted, rejected

    def _pass_stops(self, on_stop: Any, accepted: Any, event: Array | None) -> tuple[bool, bool]:
        """Move on from the stops reached. Returns whether any member finished, or met a jump."""
        xp, stops = self.xp, self._stops
        finished = on_stop & (self.t == self._end)
        if self.event is not None and event is not None:
            finished = finished | self._from_array(
                self.event.update(event, np.atleast_1d(accepted))
            )
        onward, jumped = on_stop & xp.logical_not(finished), False
        if xp.any(onward):
            self._stops_passed = self._stops_passed + onward
            self._stop = self._from_array(take(stops.values, np.atleast_2d(self._stops_passed))[0])
            h, shrunk = self.proposal
            self.proposal = Proposal(
                xp.where(onward, self._controller.resolvable(h, self.t), h), shrunk
            )
            jumped = bool(np.any(stops.jumps_at(np.atleast_1d(self.t)) & onward))
        if xp.any(finished):
            self._deactivate(finished)
        return xp.any(finished), jumped

    def _deactivate(self, members: Any) -> None:
        self._active = self._active & self.xp.logical_not(members)
        self.done = not self.xp.any(self._active)

    def _fail(self, stuck: Any) -> None:
        """Raise or, with `on_failure="nan"`, go on without these members."""
        t = self.xp.where(self._active, self.t, self._start)
        self.failures |= give_up(
            self.problem, self._controller, stuck, t, self._y, self.proposal, self._attempts
        )
        self._deactivate(stuck)

    def _times_and_size(self, t0: Array, t1: Array, on_stop: Any) -> tuple[Host, Host]:
        """The stage times and the signed size of each member's step, on the host."""
        stops, sign = self._stops, self.problem.times.sign
        after, before = stops.jumps_at(t0), bool(np.any(on_stop)) and on_stop
        if self.problem.options.perturb:
            after = before = t1 > t0
        size: Host = (t1 - t0) * sign
        shifts = None
        first, last = stops.shift_at(t0), stops.shift_at(t1)
        if first is not None and last is not None:
            size = host_tensor(size) + (last - first) * host_tensor(sign)
            shifts = first, last
        times = self._stage_times.of_steps(t0, t1, after, before, shifts)
        return times, size.reshape(self.problem.layout.member_shape)

    def _read_error_and_event(
        self, error: Tensor | None, t1: Tensor | None, y1: Tensor
    ) -> tuple[Any, Any]:
        """An attempt's error norm and event values: the one read of the device that it makes."""
        values: tuple[Any, Array | None]
        if self.event is None or t1 is None:
            assert error is not None
            values = (download(error) if error.ndim else error.item()), None
        else:
            with torch.no_grad():
                events = self.event.function(t1, y1)
                errors = events.new_zeros(len(events), 1) if error is None else error.view(-1, 1)
                both = download(torch.cat([errors, events], 1))
            values = both[:, 0] if self.problem.layout.per_sample else both.item(0), both[:, 1:]
        if self._recorded is None:
            return values
        if self._replay_position is None:
            self._recorded.append(values)
            return values
        self._replay_position += 1
        if self._replay_position > len(self._recorded):  # func has changed; the replay will say so
            return values
        return self._recorded[self._replay_position - 1]

    def grid(self) -> Grid:
        assert self._points is not None
        return self._stops.grid(np.reshape(self._points, (len(self._points), -1)))

    def rejected(self) -> Array:
        return np.atleast_1d(self._rejected)

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        for name in ("step_fn", "event", "_controller", "_finder", "_probes", "_copy"):
            if getattr(self, name) is not None:
                setattr(copied, name, getattr(self, name).snapshot())
        copied._points, copied.failures = None, dict(self.failures)
        copied.problem = replace(self.problem, callbacks={}, field=copied.step_fn.field)
        if self._replay_position is None and self._recorded is not None:
            copied._replay_position = len(self._recorded)
        return copied
