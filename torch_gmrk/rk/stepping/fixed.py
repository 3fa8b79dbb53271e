"""Stepping along a grid that is known in advance. The device is never read."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...tensors import Array, host_tensor, upload
from ..grid.grid import Grid
from ..grid.outputs import PlannedFinder
from ..grid.stage_times import StageTimes
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from ..methods.tableau import Tableau
from .compiled import CompiledRungeKutta
from .step_function import Attempt, StepFunction

_CHUNK = 256  # steps whose times exist as Python objects at once


class FixedStepper:
    """Takes every step of `grid`.

    A member whose steps have run out is parked at its initial value and time, where `func` has
    been evaluated already, so that it cannot bring a NaN into the batch's gradient.
    """

    tensor_attributes = ("_y", "_k", "rule")

    def __init__(self, problem: Problem, grid: Grid, step_fn: StepFunction) -> None:
        self.problem, self.step_fn, self._grid = problem, step_fn, grid
        layout, points = problem.layout, grid.points
        self._count = len(points) - 1
        self._index = 0
        self._y: Tensor = problem.y0
        self._k: Tensor | None = None
        self.done = self._count == 0
        self.failures: dict[int, str] = {}
        self._finder = self.finder(problem.times, problem.tableau)

        moving = points[1:] > points[:-1]
        t0, t1 = points[:-1], points[1:]
        if layout.per_sample:
            t0, t1 = np.where(moving, t0, points[0]), np.where(moving, t1, points[0])
        after = None if grid.after is None else grid.after[:-1] & moving
        before = None if grid.before is None else grid.before[1:] & moving
        shifts = None if grid.shift is None else (grid.shift[:-1], grid.shift[1:])
        stage_times = StageTimes(layout, problem.times, step_fn.nodes)
        self._all_times = stage_times.of_steps(t0, t1, after, before, shifts)
        self._times = self._all_times.split(_CHUNK)

        sizes = grid.sizes()
        if grid.shift is not None:
            sizes = sizes * host_tensor(moving)
        on_host = not (layout.per_sample or step_fn.compiled or grid.shift is not None)
        self._all_sizes = sizes[:, 0] if on_host else stage_times.step_size(sizes)
        self._sizes = self._all_sizes if on_host else self._all_sizes.split(_CHUNK)
        self._unroll = 1 if problem.callbacks else problem.options.unroll
        self._ahead: list[Attempt] = []  # steps that the graph has taken already, last first

        # The steps whose first stage is not the last stage of the step before.
        self._restarts = set() if after is None else set(np.flatnonzero(after.any(1)).tolist())
        self._moving, self._parkings = None, set()
        if layout.per_sample and not moving.all():
            self._moving = upload(moving.reshape(-1, *layout.member_shape), layout.device)
            self._parkings = set(grid.counts.tolist())
            self._restarts |= self._parkings
        self._breaks = self._restarts if step_fn.fsal else self._parkings

    @property
    def t(self) -> Array:
        return self._grid.points[self._index]

    def _turn_page(self) -> None:
        page, first = self._index // _CHUNK, self._index
        times, width = self._times[page], len(self.step_fn.nodes)
        if self.step_fn.compiled:
            self._page_times: Any = times.split(1)
        else:
            flat = times.flatten(0, 1).unbind()
            self._page_times = [flat[i : i + width] for i in range(0, len(flat), width)]
        if isinstance(self._sizes, np.ndarray):
            self._page_sizes = self._sizes[first : first + _CHUNK].tolist()
        else:
            self._page_sizes = self._sizes[page].unbind()
            self._page_rows = self._sizes[page].split(1) if self.step_fn.compiled else ()

    def advance(self) -> Step:
        index, y, k = self._index, self._y, self._k
        line = index % _CHUNK
        if line == 0:
            self._turn_page()
        moved = None
        if self._moving is not None:
            moved = self._moving.select(0, index)
            if index in self._parkings:
                y = torch.where(moved, y, self.problem.y0.detach())
        if self.problem.callbacks:
            t0, t1 = self._grid.points[index : index + 2]
            self.problem.notify("callback_step", t0, y, t1 - t0)
        h = self._page_sizes[line]
        k = None if index in self._restarts else k
        times = self._page_times[line]
        if not self.step_fn.compiled:
            y1, stages, _ = self.step_fn(times, h, y, k)
        elif self._unroll == 1:
            y1, stages, _ = self.step_fn(times, self._page_rows[line], y, k)
        else:
            y1, stages, _ = self._unrolled(times, self._page_rows[line], y, k)
        self._y, self._index = y1, index + 1
        if self.step_fn.fsal:
            self._k = stages[-1]
        self.done = index + 1 == self._count
        return Step(index, None, None, h, y, y1, stages, self._finder.find(index, 0, 0), moved)

    def _unrolled(self, times: Tensor, h: Tensor, y: Tensor, k: Tensor | None) -> Attempt:
        """The graph always takes `unroll` steps, so that there is one. Any left over are eager."""
        step_fn, index, count = self.step_fn, self._index, self._unroll
        assert isinstance(step_fn, CompiledRungeKutta)
        if not self._ahead:
            inner = range(index + 1, index + count)
            if not (
                inner.stop <= self._count and self._breaks.isdisjoint(inner) and step_fn.ready(k)
            ):
                return step_fn.eagerly(times, h, y, k)
            times, h = (each.narrow(0, index, count) for each in (self._all_times, self._all_sizes))
            self._ahead = step_fn.steps(times, h, y, k)[::-1]
        return self._ahead.pop()

    def finder(self, times: Times, tableau: Tableau | None = None) -> PlannedFinder:
        return PlannedFinder(self._grid, times, tableau, self.problem.layout)

    def grid(self) -> Grid:
        return self._grid

    def rejected(self) -> Array:
        return np.zeros(self.problem.layout.batch, dtype=int)

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied.step_fn, copied._ahead = self.step_fn.snapshot(), []
        copied.problem = replace(self.problem, callbacks={}, field=copied.step_fn.field)
        return copied
