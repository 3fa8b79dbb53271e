"""Integration until `event_fn` changes sign."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Func, State, TimeLike
from ....common.tensors import Array, download, upload
from ...inputs.combinations import EVENTS
from ...inputs.jumps import JumpTimes
from ...inputs.problem import Problem
from ...inputs.times import as_time_tensor
from ...stepping.control.controlled import ControlledStepper
from ...stepping.explicit.fallback import step_by_step
from ...stepping.grid.jumping import at_first_step
from ...stepping.grid.moving_times import move_in_time
from ...stepping.grid.stage_times import StageTimes
from ...stepping.grid.stops import Stops
from ..loop.loop import run
from ..loop.readout import fill_missed
from .crossing import Crossing, CrossingFinder, LastStep
from .function import EventFunction, SignChanges, directions_for


class EventsAtJumps(NamedTuple):
    """The members whose event was caused by a jump, and the forward times of those jumps."""

    jumps: JumpTimes
    members: Array
    t: Array

    def delay(self) -> Tensor | None:
        """Return the time tangent (B,) of these members' jumps, or None if there is none."""
        tangent = self.jumps.tangent_at(self.t[None])
        return None if tangent is None else tangent[0] * torch.from_numpy(self.members)


class EventResult(NamedTuple):
    """A solve to an event, before its time has been given a derivative.

    Attributes:
        solution: The states at the start and at `time`.
        component: For each member, the index of the component of `event_fn` that crossed, or -1.
            It is None if torchdiffeq found the event.
        time_dtype: The dtype of the times that `func` received, if it is known.
    """

    time: Tensor
    solution: State
    component: Array | None
    time_dtype: torch.dtype | None = None
    at_jumps: EventsAtJumps | None = None


def event_span(t0: TimeLike, reverse: bool) -> Tensor:
    """Return the `t` of a search for an event: `t0`, and a second time that gives the direction."""
    start = as_time_tensor(t0, "t0").squeeze()
    distance = 1 + start.detach().abs()
    return torch.stack([start, start.detach() + (-distance if reverse else distance)])


def solve_to_event(problem: Problem, event_fn: Func) -> EventResult:
    """Step until each member's `event_fn` changes sign, and locate the crossings."""
    problem.refuse_with(EVENTS)
    step_by_step(problem, "an event is looked for after each step")
    layout, y0, problem = problem.layout, problem.y0, at_first_step(_without_end(problem))
    y0 = y0 if problem.first_output is None else problem.first_output
    function = EventFunction(event_fn, layout)
    with torch.no_grad():
        now = StageTimes(layout, problem.times, ()).at(problem.times.values[0])
        initial = download(function(now, problem.y0))
    if np.isnan(initial).any() and problem.options.on_failure == "raise":
        raise ValueError("event_fn is NaN at the start; check it and y0.")
    directions = directions_for(problem.options.event_direction, initial.shape)
    at_start = ((initial == 0) & (directions == 0)).any(1)

    # A solve that is restarted from an event begins just before that crossing. If it finds the
    # same one again, it starts over and passes it.
    passed = np.zeros(initial.shape, dtype=bool)
    while True:
        signs, last = SignChanges.at_start(function, initial, directions, passed), LastStep(problem)
        signs, failed = _step_to_events(problem, signs, last, at_start)
        crossing = CrossingFinder(problem, last, signs, initial).find()
        members = np.arange(layout.batch)
        repeated = crossing.repeated & ~passed[members, crossing.component]
        if not repeated.any():
            break
        passed[members, crossing.component] |= repeated

    at_jumps = None
    if problem.jumps is not None and signs.at_jump.any():
        at_jumps = EventsAtJumps(problem.jumps, signs.at_jump, last.t1)
        crossing = _at_jumps(problem, crossing, last, signs.at_jump)
    end = fill_missed(crossing.state, failed[None])
    series = torch.cat([y0.reshape(end.shape), end])
    time = np.where(failed, np.nan, crossing.time * problem.times.sign).reshape(layout.lead)
    time_tensor = upload(time, problem.t.device, problem.t.dtype)
    solution = layout.unpack_series(series)
    return EventResult(time_tensor, solution, crossing.component, now.dtype, at_jumps)


def _at_jumps(problem: Problem, crossing: Crossing, last: LastStep, members: Array) -> Crossing:
    """Return `crossing`, with the end of the last step as the event of these `members`.

    Like any other event's state, theirs is differentiated at a constant time.
    """
    y, tangent = last.end, Stops(problem).tangent_at(last.t1)
    if tangent is not None and problem.jumps is not None:
        y = move_in_time(problem, y, last.t1, members, (tangent, 0 * tangent), problem.jumps.after)
    mask = upload(members[:, None], y.device)
    state = torch.where(mask, y.reshape(crossing.state.shape), crossing.state)
    return crossing._replace(time=np.where(members, last.t1, crossing.time), state=state)


def _without_end(problem: Problem) -> Problem:
    """Check that the problem can search for an event, and return it with an infinite end time."""
    given, start = problem.times, problem.times.values[0]
    if len(given.values) != 2 or (given.values[1] == start).any():
        raise ValueError(
            "With event_fn, t must hold two different times: the start, and one that gives the "
            f"direction. Got {len(given.values)} times, from {start * given.sign}."
        )
    if not problem.tableau.adaptive and problem.options.step_size is None:
        raise ValueError("A fixed-step method needs options['step_size'] to look for an event.")
    times = replace(given, values=np.stack([start, start + np.inf]))
    return replace(problem, times=times, read_anywhere=True)


def _step_to_events(
    problem: Problem, signs: SignChanges, last: LastStep, finished: Array
) -> tuple[SignChanges, Array]:
    """Return the signs after each member's last step, and the members that failed."""
    if finished.all():
        return signs, ~finished
    stepper = ControlledStepper(problem, signs, finished)
    run(problem, stepper, [last])
    return stepper.carry.signs, np.atleast_1d(stepper.carry.control.failed)
