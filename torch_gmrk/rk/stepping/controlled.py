"""What shared and per-sample stepping have in common when the grid is not known in advance.

That is so for adaptive methods, and for any method that looks for an event.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array, Host, download, host_tensor
from ..grid.stage_times import StageTimes
from ..grid.stops import Stops
from ..implicit.radau import AdaptiveRadauStep
from ..inputs.options import number
from ..inputs.problem import Problem
from ..methods.step import Attempt
from .compiled import step_function_for
from .controller import Controller
from .first_step import select_first_step
from .step_function import StepFunction


class EventDetector(Protocol):
    @property
    def function(self) -> Callable[[Tensor, Tensor], Tensor]:
        """The components (B, C) of the event function, given a time and a state."""

    def update(self, values: Array, accepted: Array) -> Array:
        """Given those at the ends of steps, the members whose event has happened."""

    def snapshot(self) -> Self: ...


class ControlledStepper:
    """The current state, and the device's side of an attempt. Subclasses make the decisions."""

    tensor_attributes = ("_y", "_k")
    # Each subclass has its own kind of these.
    _finder: Any
    _probes: Any
    _points: Any

    def __init__(self, problem: Problem, event: EventDetector | None, xp: Any) -> None:
        options, tableau = problem.options, problem.tableau
        if options.unroll > 1:
            raise ValueError(
                "unroll takes steps ahead, so it cannot look for an event; leave it out."
            )
        self.problem, self.event = problem, event
        self.step_fn: StepFunction = step_function_for(problem, problem.tolerance)
        self.failures: dict[int, str] = {}
        self._controller: Controller[Any] = Controller(options, tableau.order, xp)
        self._stops = Stops(problem)
        self._stage_times = StageTimes(problem.layout, problem.times, self.step_fn.nodes)
        self._index = 0
        self._y: Tensor = problem.y0
        self._k: Tensor | None = None  # the next step's first stage, if it is known
        # A replay must repeat the solve's decisions even if the device's rounding does not.
        self._recorded: list[tuple[Any, Any]] | None = [] if options.checkpoint else None
        self._replay_position: int | None = None

    def _start(self) -> Array:
        """Evaluate the first stage, and return the size of each member's first step."""
        problem, start = self.problem, self.problem.times.values[0]
        if not problem.tableau.adaptive:
            return np.full_like(start, number("step_size", problem.options.step_size))
        self._k = self._first_stage(start)
        if problem.options.first_step is not None:
            return np.full_like(start, problem.options.first_step)
        h = select_first_step(problem, self._stage_times, self._k)
        return Controller[Array](problem.options, problem.tableau.order, np).resolvable(h, start)

    def _first_stage(self, t: Array) -> Tensor:
        shift = self._stops.shift_at(t)
        if shift is None and self._stops.jumps is None:
            return self.step_fn.field(self._stage_times.at(t), self._y)
        shifts = None if shift is None else (shift, shift)
        times = self._stage_times.of_steps(t, t, self._stops.jumps_at(t), None, shifts)
        return self.step_fn.field(self._stage_times.on_device(times[0]), self._y)

    def _times_and_size(self, t0: Array, t1: Array, on_stop: Array) -> tuple[Host, Host]:
        """The stage times and the signed size of each member's step, on the host."""
        stops, sign = self._stops, self.problem.times.sign
        after = stops.jumps_at(t0)
        before = on_stop if on_stop.any() else None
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

    def _next_size(self, size: Any, error: Any, accepted: Any) -> Any:
        """The size of the attempt after one that was judged. Radau's depends on its iterations."""
        if not isinstance(self.step_fn, AdaptiveRadauStep):
            return self._controller.next_size(size, error)
        sizes = self.step_fn.next_size(*map(np.atleast_1d, (size, error, accepted)))
        return sizes if self.problem.layout.per_sample else sizes.item()

    def _try_step(self, times: Tensor | Sequence[Tensor], h: float | Tensor) -> Attempt:
        if not self.step_fn.compiled:
            return self.step_fn(
                times.unbind() if isinstance(times, Tensor) else times, h, self._y, self._k
            )
        layout = self.problem.layout
        times = times if isinstance(times, Tensor) else torch.stack(tuple(times))
        if not isinstance(h, Tensor):
            h = torch.full((), h, dtype=layout.real_dtype, device=layout.device)
        return self.step_fn(times.unsqueeze(0), h.unsqueeze(0), self._y, self._k)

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

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied.step_fn = self.step_fn.snapshot()
        copied.event = None if self.event is None else self.event.snapshot()
        copied._finder = self._finder.snapshot()
        copied._probes = self._probes and self._probes.snapshot()
        copied._points = None
        copied.failures = dict(self.failures)
        copied.problem = replace(self.problem, callbacks={}, field=copied.step_fn.field)
        if self._replay_position is None and self._recorded is not None:
            copied._replay_position = len(self._recorded)
        return copied
