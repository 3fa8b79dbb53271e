"""Stepping along a grid so short that planning it in arrays would cost more than its steps."""

import copy
from dataclasses import replace

import numpy as np
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array
from ..grid.grid import Grid
from ..grid.outputs import SharedFinder
from ..grid.stage_times import StageTimes
from ..inputs.problem import Problem
from ..inputs.times import Times
from ..methods.step import Step
from .step_function import StepFunction

# On an accelerator each stage time is a kernel, which soon costs more than one upload of all.
_MOST_STEPS_ON_CPU, _MOST_STEPS = 12, 4


def has_few_steps(problem: Problem, grid: Grid) -> bool:
    """Whether `FewStepsStepper` can take this grid, and is the faster for it."""
    return (
        len(grid.points) - 1 <= (_MOST_STEPS_ON_CPU if problem.y0.is_cpu else _MOST_STEPS)
        and grid.shift is None
        and problem.times.shift is None
        and grid.after is None
        and grid.before is None
        and not (problem.layout.per_sample or problem.options.compile)
    )


class FewStepsStepper:
    """Takes the steps of `FixedStepper`, and works out each one in floats when its turn comes."""

    tensor_attributes = ("_y", "_k", "step_fn")

    def __init__(
        self, problem: Problem, grid: Grid, step_fn: StepFunction, probes: Times | None
    ) -> None:
        self.problem, self.step_fn, self._grid = problem, step_fn, grid
        self._points: list[float] = grid.points[:, 0].tolist()
        self._sign = grid.sign.item()
        self._stage_times = StageTimes(problem.layout, problem.times, step_fn.nodes)
        self._finder = SharedFinder(problem.times, None, problem.tableau, problem.layout)
        self._probes = None if probes is None else SharedFinder(probes, None, None, problem.layout)
        self._index = 0
        self._y: Tensor = problem.y0
        self._k: Tensor | None = None  # the next step's first stage, if it is known
        self.t = self._points[0]
        self.done = len(self._points) == 1
        self.failures: dict[int, str] = {}

    def advance(self) -> Step:
        index, t0, y0 = self._index, self.t, self._y
        t1 = self._points[index + 1]
        if self.problem.callbacks:
            self.problem.notify("callback_step", t0, y0, t1 - t0)
        times, h = self._stage_times.of_shared_step(t0, t1, False, False), self._sign * (t1 - t0)
        y1, stages, _ = self.step_fn(times, h, y0, self._k)
        self.t, self._y, self._k = t1, y1, stages[-1] if self.step_fn.fsal else None
        self._index = index + 1
        self.done = index + 2 == len(self._points)
        probes = None if self._probes is None else self._probes.find(t0, t1)
        return Step(index, None, None, h, y0, y1, stages, self._finder.find(t0, t1), None, probes)

    def grid(self) -> Grid:
        return self._grid

    def rejected(self) -> Array:
        return np.zeros(1, dtype=int)

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied.step_fn, copied._finder = self.step_fn.snapshot(), self._finder.snapshot()
        copied._probes = self._probes and self._probes.snapshot()
        copied.problem = replace(self.problem, callbacks={}, field=copied.step_fn.field)
        return copied
