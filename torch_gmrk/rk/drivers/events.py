"""Integration until `event_fn` changes sign."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.hints import Func, State, TimeLike
from ...common.tensors import Array, download, upload
from ..grid.grid import locate_between
from ..grid.stage_times import StageTimes
from ..grid.stops import Stops
from ..inputs.problem import Problem
from ..inputs.state import Layout
from ..inputs.times import Times, as_time_tensor
from ..loop.dense import interpolate
from ..loop.loop import run
from ..loop.readout import fill_missed
from ..methods.step import Step, dense_weights
from ..stepping.adaptive import AdaptiveStepper
from ..stepping.per_sample import PerSampleStepper


class Event:
    """`event_fn` as one value per member that is positive until any of its components crosses 0."""

    def __init__(self, event_fn: Func, layout: Layout, t0: Tensor, y0: Tensor) -> None:
        self.event_fn, self.layout = event_fn, layout
        with torch.no_grad():
            self.signs = self._components(t0, y0).sign()

    def _components(self, t: Tensor, y: Tensor) -> Tensor:
        layout = self.layout
        value = self.event_fn(t, layout.unpack(y))
        if not isinstance(value, Tensor) or value.dtype is torch.bool or not value.numel():
            raise TypeError(
                f"event_fn must return a real tensor that changes sign at the event, got {value!r}."
            )
        if layout.per_sample and value.shape[:1] != layout.lead:
            raise ValueError(
                f"With per_sample, event_fn must return one value per member, shape {layout.lead}, "
                f"got shape {tuple(value.shape)}."
            )
        return value.reshape(*layout.lead, -1).to(layout.real_dtype)

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        return (self._components(t, y) * self.signs).amin(-1)


class _LastStep:
    """A listener that keeps each member's latest step: in the end, the one with its event."""

    tensor_attributes = ("rows",)

    def __init__(self, problem: Problem) -> None:
        self._stages = problem.tableau.dense_stages
        self.t0 = self.t1 = problem.times.values[0]
        self.rows = (problem.y0, *[torch.zeros_like(problem.y0)] * len(self._stages))

    def __call__(self, step: Step) -> None:
        rows = [step.y0, *(step.stages[i] for i in self._stages)]
        if step.moved is not None:
            rows = [torch.where(step.moved, *pair) for pair in zip(rows, self.rows, strict=True)]
        moved = step.t1 > step.t0
        self.t0, self.t1 = np.where(moved, step.t0, self.t0), np.where(moved, step.t1, self.t1)
        self.rows = tuple(rows)

    def snapshot(self) -> Self:
        return copy.copy(self)


def _last_positive(
    value_at: Callable[[Array], Array], low: Array, high: Array, eps: float
) -> Array:
    """Shrink brackets of a sign change to rounding; the Illinois method, with some bisection.

    The end before the event is returned, so that a solve restarted there (a bouncing ball) starts
    on the side that it came from.
    """
    resolution = np.maximum(eps * (high - low), 2 * np.spacing(np.maximum(abs(low), abs(high))))
    above, below = value_at(low), np.minimum(value_at(high), 0)
    side = np.zeros_like(low)
    for turn in range(200):
        unsettled = high - low > resolution
        if not unsettled.any():
            break
        with np.errstate(all="ignore"):
            share = np.nan_to_num(above / (above - below), nan=0.5) if turn % 4 != 3 else 0.5
        guess = np.clip(low + share * (high - low), low + resolution / 2, high - resolution / 2)
        value = value_at(np.where(unsettled, guess, low))
        early, late = unsettled & (value > 0), unsettled & ~(value > 0)
        above = np.where(early, value, np.where(late & (side < 0), above / 2, above))
        below = np.where(late, value, np.where(early & (side > 0), below / 2, below))
        low, high = np.where(early, guess, low), np.where(late, guess, high)
        side = np.where(early, 1.0, -1.0)
    return low


def event_span(t0: TimeLike, reverse: bool) -> Tensor:
    """The start, and a second time that gives the direction."""
    start = as_time_tensor(t0, "t0").squeeze()
    return torch.stack(
        [start, start.detach() + (1 + start.detach().abs()) * (-1 if reverse else 1)]
    )


def solve_to_event(problem: Problem, event_fn: Func) -> tuple[Tensor, State]:
    """The event's time, as a constant, and the states at the start and at that time."""
    layout, given, start = problem.layout, problem.times, problem.times.values[0]
    if len(given.values) != 2 or (given.values[1] == start).any():
        raise ValueError(
            "With event_fn, t must hold two different times: the start, and one that gives the "
            f"direction. Got {len(given.values)} times, from {start * given.sign}."
        )
    if not problem.tableau.adaptive and problem.options.step_size is None:
        raise ValueError("A fixed-step method needs options['step_size'] to look for an event.")
    problem = replace(problem, times=replace(given, values=np.stack([start, start + np.inf])))
    stage_times = StageTimes(layout, problem.times, ())
    event = Event(event_fn, layout, stage_times.at(start), problem.y0)
    with torch.no_grad():
        initial = download(event(stage_times.at(start), problem.y0)).ravel()
    if np.isnan(initial).any() and problem.options.on_failure == "raise":
        raise ValueError("event_fn is NaN at the start; check it and y0.")

    last, failed = _LastStep(problem), np.zeros(layout.batch, dtype=bool)
    if (initial != 0).any():
        stepper = (
            PerSampleStepper(problem, event, finished=initial == 0)
            if layout.per_sample
            else AdaptiveStepper(problem, event)
        )
        run(problem, stepper, [last])
        failed[list(stepper.failures)] = True

    rows = torch.stack(last.rows).view(len(last.rows), layout.batch, layout.size)
    base, stages = rows.narrow(0, 0, 1), rows.narrow(0, 1, len(rows) - 1).transpose(0, 1)
    stops, first = Stops(problem), np.zeros((1, layout.batch), dtype=int)
    t0, t1 = (Times(t[None], given.sign, stops.shift_at(t[None])) for t in (last.t0, last.t1))

    def state_at(t: Array) -> Tensor:
        where = locate_between(t0, t1, Times(t[None], given.sign), first)
        weights = dense_weights(problem.tableau, where.theta, where.h)
        return interpolate(base, stages.unsqueeze(0), first, weights)

    def value_at(t: Array) -> Array:
        return download(event(stage_times.at(t), state_at(t).reshape(layout.shape))).ravel()

    with torch.no_grad():
        eps = torch.finfo(layout.real_dtype).eps
        time = _last_positive(value_at, last.t0, np.where(failed, last.t0, last.t1), eps)
    end = fill_missed(state_at(time), failed[None])
    time = np.where(failed, np.nan, time * given.sign).reshape(layout.lead)
    series = torch.cat([problem.y0.view(end.shape), end])
    return upload(time, problem.t.device, problem.t.dtype), layout.unpack_series(series)
