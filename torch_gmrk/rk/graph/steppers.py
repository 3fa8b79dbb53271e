"""Steppers that take a run of many steps in one call of a graph."""

import abc
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array, download, upload
from ..explicit.step import RungeKutta
from ..grid.grid import Grid
from ..grid.namespaces import ARRAYS
from ..grid.outputs import running_finder
from ..grid.stage_times import StageTimes
from ..grid.stops import Stops
from ..inputs.problem import Problem
from ..inputs.state import map_leaves
from ..inputs.times import Times
from ..methods.step import OutputsInStep, Step
from ..methods.step_function import StepFunction
from ..stepping.attempt import Control
from ..stepping.controlled import rules_of, warn_of_unresolved_rest
from ..stepping.controller import Controller
from ..stepping.failure import give_up
from ..stepping.stepper import Resume
from .backend import CONTROLS
from .steps import Settings, StepLoops


class Run(NamedTuple):
    """Consecutive steps. A member that did not move in one has the same point at both ends."""

    first: int  # the number of the first
    points: Array  # (steps + 1, B), in forward time
    sizes: Tensor
    table: Tensor  # (steps, 2 + stages, *state): the start, the end, the stages


def steps_of(problem: Problem, run: Run) -> Iterator[Step]:
    """They do not say which outputs they hold."""
    layout, sign = problem.layout, problem.times.sign.item(0)
    rows, width = run.table.flatten(0, 1).unbind(), run.table.shape[1]
    points = run.points if layout.per_sample else run.points[:, 0].tolist()
    for i, (t0, t1) in enumerate(itertools.pairwise(points)):
        h, moved = sign * (t1 - t0), None
        if layout.per_sample:
            h = run.sizes.select(0, i)
            moved = None if (t1 > t0).all() else h != 0
        y0, y1, *stages = rows[i * width : (i + 1) * width]
        yield Step(run.first + i, t0, t1, h, y0, y1, stages, None, moved)


class GraphStepper(abc.ABC):
    """Shows each `Run` to its `run_listeners`. `advance` hands out the same steps one by one."""

    def __init__(
        self, problem: Problem, loops: StepLoops, stage_times: StageTimes, probes: Times | None
    ) -> None:
        self.problem, self._loops, self._stage_times = problem, loops, stage_times
        step_fn = RungeKutta(problem.field, problem.tableau, None)
        self.step_fn: StepFunction = step_fn
        self.failures: dict[int, str] = {}
        self.run_listeners: list[Callable[[Run], None]] = []
        self.t: Array = problem.times.values[0]
        self.done = False
        self._count, self._calls_per_step, self._probes = 0, step_fn.calls, probes
        self._steps: Iterator[Step] | None = None

    @abc.abstractmethod
    def _take_run(self) -> tuple[Array, Tensor, Tensor, Tensor] | None:
        """The points, times, sizes and table of the next steps, if there are any."""

    def runs(self) -> Iterator[Run]:
        run = None
        while (taken := self._take_run()) is not None:
            points, times, sizes, table = taken
            y = self.problem.y0 if run is None else run.table.select(0, -1).select(0, 1)
            run = Run(self._count, points, sizes, self._loops.linked(times, sizes, table, y))
            self._count += len(points) - 1
            for listener in self.run_listeners:
                listener(run)
            yield run
        self.done = True

    def advance(self) -> Step | None:
        self._steps = self._steps or self._all_steps()
        return next(self._steps, None)

    def _all_steps(self) -> Iterator[Step]:
        layout = self.problem.layout
        finders = [
            x and running_finder(x, None, None, layout) for x in (self.problem.times, self._probes)
        ]

        cursors = [finder and finder.start() for finder in finders]

        def held(which: int, step: Step) -> OutputsInStep | None:
            finder: Any = finders[which]
            if finder is None:
                return None
            found, cursors[which] = finder.find(cursors[which], step.t0, step.t1)
            if found is None or not layout.per_sample:
                return found
            return OutputsInStep(None, 0, upload(found.members, layout.device), found.slots)

        for run in self.runs():
            for step in steps_of(self.problem, run):
                yield step._replace(outputs=held(0, step), probes=held(1, step))

    def _first_stage(self, t: Tensor) -> Tensor:
        field, y0 = self.problem.field, self.problem.y0
        with field.without_graph(y0.requires_grad):
            return field(t, y0).contiguous()

    @abc.abstractmethod
    def grid(self) -> Grid: ...

    def rejected(self) -> Array:
        return np.zeros(self.problem.layout.batch, dtype=int)

    def shift_at(self, t: Array) -> None:
        return None

    def resume(self, given: Resume) -> None:
        raise AssertionError("a solve whose listeners replace the state is never in a graph")


class FixedGraphStepper(GraphStepper):
    """Takes the steps of `FixedStepper`."""

    def start(self, grid: Grid) -> Self:
        self._grid, self._times = grid, self._stage_times.of_grid(grid)
        self._sizes, k = self._stage_times.step_size(grid.sizes()), None
        self._reuses_stage = self.problem.tableau.fsal and grid.after is None
        self._calls_per_step += self.problem.tableau.fsal and not self._reuses_stage
        if self._reuses_stage:
            k = self._first_stage(self._times.select(0, 0).select(0, 0))
        # Now, while another stepper can still take over.
        self._next = self._compute(self.problem.y0, k)
        return self

    def _compute(self, y: Tensor, k: Tensor | None) -> tuple[Array, Tensor, Tensor, Tensor]:
        first = self._count
        count = min(self._loops.capacity, len(self._grid.points) - 1 - first)
        times, sizes = self._times.narrow(0, first, count), self._sizes.narrow(0, first, count)
        table = self._loops.along(times, sizes, y, k)
        return self._grid.points[first : first + count + 1], times, sizes, table

    def _take_run(self) -> tuple[Array, Tensor, Tensor, Tensor] | None:
        if self._count == len(self._grid.points) - 1:
            return None
        if self._count:
            last = self._next[3].select(0, -1)
            k = last.select(0, -1) if self._reuses_stage else None
            self._next = self._compute(last.select(0, 1), k)
        self.t = self._next[0][-1]
        self.problem.field.count(self._calls_per_step * (len(self._next[0]) - 1))
        return self._next

    def grid(self) -> Grid:
        return self._grid


class AdaptiveGraphStepper(GraphStepper):
    """Takes the steps of `ControlledStepper`. The host keeps the budget."""

    def start(self, keep_grid: bool) -> Self:
        problem, layout = self.problem, self.problem.layout
        options, times, self._stops = problem.options, problem.times, Stops(problem)
        self._controller = Controller(options, problem.tableau.order, ARRAYS)
        self._points = [self.t[None]] if keep_grid else None
        self._attempts = np.zeros(layout.batch)  # since the last output
        self._may_warn = True

        span = self._on_device(np.stack([self.t, times.values[-1], times.sign]))
        controls = upload(np.array([getattr(options, name) for name in CONTROLS]), layout.device)
        tables = [x for x in (self._stops.table, self._stops.breaks) if x is not None]
        rules = rules_of(problem)._replace(follows_flow=self._loops.differentiated)
        self._settings = Settings(
            span, controls, [upload(x.values, layout.device) for x in tables], rules
        )
        self._carry = self._loops.start(self._settings, options.first_step)
        self._calls_per_step += self._carry.k is None
        self._read_control()
        problem.field.count(1 + (options.first_step is None))
        # Now, while another stepper can still take over.
        self._next = self._compute() if self._control.active.any() else None
        return self

    def _on_device(self, values: Array) -> Tensor:
        layout = self.problem.layout
        return upload(values.reshape((*values.shape[:-1], *layout.lead)), layout.device)

    def _read_control(self) -> None:
        """Copy the carry's control to the host. Its count of attempts is the host's own."""
        control = map_leaves(self._carry.control, lambda x: download(x).reshape(-1))
        self._control: Control = control._replace(
            attempts=self._attempts, active=control.active > 0, failed=control.failed > 0
        )

    def _compute(self) -> Any:
        spare = self._controller.budget - self._attempts[self._control.active].max()
        limit = int(min(self._loops.capacity, np.ceil(spare)))
        return self._loops.controlled(limit, self._carry, self._settings)

    def _give_up_stuck_members(self) -> None:
        """Those that have failed in the loop, and those that have spent their budget."""
        spent = self._control.active & (self._attempts >= self._controller.budget)
        if spent.any():
            attempts = self._on_device(np.where(spent, np.inf, 0.0))
            carry = self._carry._replace(control=self._carry.control._replace(attempts=attempts))
            self._carry = self._loops.attempts(self._settings).attempter.checked(carry)
            self._read_control()
        stuck = self._control.failed.copy()
        stuck[list(self.failures)] = False
        if stuck.any():
            carry = self._carry._replace(control=self._control)
            self.failures |= give_up(self.problem, self._controller, carry, stuck)
            assert carry.idle is not None
            self._loops.idle_at(carry.idle)

    def _take_run(self) -> tuple[Array, Tensor, Tensor, Tensor] | None:
        while True:
            self._give_up_stuck_members()
            if not self._control.active.any():
                return None
            (self._carry, (ends, *tables)), self._next = self._next or self._compute(), None
            rest = self._carry.rest
            if rest is not None and self._may_warn and rest.given_up.any():
                self._may_warn = False
                warn_of_unresolved_rest()
            points = np.concatenate([self.t[None], download(ends).reshape(len(ends), -1)])
            kept = self._count_attempts(points)
            if not kept.all():
                rows = upload(np.flatnonzero(kept), ends.device)
                tables = [table.index_select(0, rows) for table in tables]
                points = points[np.append(True, kept)]
            if self._points is not None:
                self._points.append(points[1:])
            if kept.any():
                return points, tables[0], tables[1], tables[2]

    def _count_attempts(self, points: Array) -> Array:
        """Returns those in which any member moved."""
        outputs, moved = self.problem.times.values, points[1:] > points[:-1]
        self.problem.field.count(self._calls_per_step * len(moved))
        self.t = points[-1]
        renewals = [outputs]
        if self._settings.rules.many_stops and self._stops.table is not None:
            renewals.append(self._stops.table.values)
        latest = np.max([np.where(x <= self.t, x, -np.inf).max(0) for x in renewals], 0)
        since = (points[:-1] >= latest).sum(0)
        self._attempts = np.where(latest > points[0], 0, self._attempts) + since
        self._read_control()
        return np.asarray(moved.any(1))

    def grid(self) -> Grid:
        assert self._points is not None
        return self._stops.grid(np.concatenate(self._points))

    def rejected(self) -> Array:
        return self._control.rejected.astype(int)
