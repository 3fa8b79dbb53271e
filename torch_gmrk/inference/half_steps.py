"""The two solves of the global calibration, for Runge-Kutta means.

The first solve keeps its states at a few grid points. The half-step solve then repeats it with
halved steps, and keeps its states at the same points. It comes afterwards so that a `func` with
state or randomness gives `odeint`'s mean.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import Array, take, take_rows, upload
from ..rk.inputs.problem import Problem
from ..rk.inputs.times import Times
from ..rk.methods.names import reference_for
from ..rk.solving.loop.dense import DenseOutput, Recorder
from ..rk.solving.loop.loop import integrate, stepper_on
from ..rk.solving.loop.readout import OutputRows
from ..rk.step import Step
from ..rk.stepping.control.stepper import Stepper
from ..rk.stepping.grid.grid import Grid
from ..rk.stepping.grid.outputs import PlannedFinder
from .richardson import (
    FinerMean,
    FinerOutputs,
    GlobalScale,
    GridStates,
    jumps_of,
    leaving,
    probe_times,
    refinement,
)
from .solution import UnitProcess


class StatesNearOutputs:
    """A listener that keeps the states at the probes, and at the ends of each step with an output
    and of the step before it."""

    tensor_attributes = ("_previous", "_states", "_at_outputs", "_at_probes")

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._previous = problem.y0  # the start of the step before
        # With shared steps: pairs of a grid point and its state, and the latest of those points.
        self._states: list[tuple[float, Tensor]] = [(0, problem.y0)]
        self._latest_points: set[float] = {-1, 0}
        # The points of `_previous`, and of the next start.
        self._starts: tuple[float, float] = (-1, 0)
        # With per-sample steps:
        self._at_outputs = OutputRows(problem.layout, 3 + (problem.jumps is not None))
        self._at_probes = OutputRows(problem.layout, 1)

    def __call__(self, step: Step) -> None:
        probes = step.probes
        if self.problem.layout.per_sample:
            if step.outputs is not None:
                after = [] if self.problem.jumps is None else [step.next_start]
                self._at_outputs.keep(step.outputs, self._previous, step.y0, step.y1, *after)
            if probes is not None:
                self._at_probes.keep(probes, step.y1)
        elif step.outputs is not None or probes is not None:
            self._keep_shared(step)
        self._previous = step.select(step.y0, self._previous)
        self._starts = self._starts[1], step.number + (1 if step.jumped is None else 1.5)

    def _keep_shared(self, step: Step) -> None:
        (before, start), end = self._starts, step.number + 1
        wanted: list[tuple[float, Tensor]] = [(end, step.y1)]
        if step.outputs is not None:
            wanted = [(before, self._previous), (start, step.y0), *wanted]
            wanted += [] if step.jumped is None else [(end + 0.5, step.jumped)]
        self._states += [pair for pair in wanted if pair[0] not in self._latest_points]
        self._latest_points = {point for point, _ in wanted} | (self._latest_points & {start})

    def states(self, grid: Grid) -> GridStates:
        """What was kept. Call it once."""
        layout, times = self.problem.layout, self.problem.times
        states, self._states = dict(self._states), []
        order = sorted(states)
        table = torch.stack([states[n] for n in order]).reshape(
            len(order), layout.batch, layout.size
        )
        if not layout.per_sample:
            return GridStates(np.array(order)[:, None], table)
        points, tables = [np.zeros((1, layout.batch), dtype=int)], [table]
        jumps = jumps_of(self.problem, grid)
        for rows, sought in ((self._at_outputs, times), (self._at_probes, probe_times(times))):
            step, found = grid.locate(sought).step, grid.contains(sought)
            kept = [step + 1]
            if rows is self._at_outputs:
                kept = [leaving(jumps, (step - 1).clip(min=0)), leaving(jumps, step), step + 1]
                kept += [] if jumps is None else [leaving(jumps, step + 1)]
            points += [np.where(found, each, -1) for each in kept]
            tables += rows.tables(len(step), torch.zeros_like(self.problem.y0))
        return GridStates(np.vstack(points), torch.cat(tables))


class _StatesAtPoints:
    """A listener that keeps the states at grid points (R, B) known in advance.

    The first row is point 0. With shared steps and without jumps, the points increase.
    `after` marks the entries that are wanted after their jump.
    """

    tensor_attributes = ("_rows",)

    def __init__(self, problem: Problem, grid: Grid, points: Array, after: Array) -> None:
        self._y0, self._points, self._after = problem.y0, points, after
        self._layout, self._width = problem.layout, 1 + (problem.jumps is not None)
        times = Times(np.where(points > 0, take(grid.points, points), np.inf), grid.sign)
        self._finder = PlannedFinder(grid, times, None, problem.layout)
        self._rows = OutputRows(problem.layout, self._width)

    def __call__(self, step: Step) -> None:
        found = self._finder.find(step.number)
        if found is not None:
            self._rows.keep(found, *(step.y1, step.next_start)[: self._width])

    def values(self) -> Tensor:
        tables = self._rows.tables(len(self._points), self._y0)
        if self._width == 1:
            return tables[0]
        if not self._layout.per_sample:  # the tables have one row for each distinct point
            rows = np.unique(self._points[:, 0], return_inverse=True)[1][:, None]
            tables = [take_rows(table, rows) for table in tables]
        return torch.where(upload(self._after[..., None], self._y0.device), tables[1], tables[0])


def all_states(problem: Problem, dense_output: DenseOutput) -> GridStates:
    grid, states, starts = dense_output.grid, dense_output.states, dense_output.starts
    points = np.minimum(np.arange(len(states))[:, None], grid.counts)
    if starts is None:
        return GridStates(points, states)
    after = leaving(jumps_of(problem, grid), points)
    return GridStates(np.vstack([points, after]), torch.cat([states, starts]))


def calibrate_globally(
    problem: Problem,
    first: Stepper,
    grid: Grid,
    states: GridStates,
    process: UnitProcess,
    dense: bool,
) -> GlobalScale:
    """Run the half-step solve of the solve that `first` made, and compare the two."""
    tableau = reference_for(problem.tableau)
    if first.failures and not dense:
        grid = _up_to_last_output(grid, problem.times)
    if tableau is not problem.tableau:  # its last node must stay short of a jump on the grid
        grid = replace(grid, before=np.ones(grid.points.shape, dtype=bool))
    order = tableau.order
    fine_grid, fine_points = refinement(grid, order)
    halved = _halved_problem(replace(problem, tableau=tableau), first, fine_grid)

    wanted = fine_points[np.minimum(states.points.clip(min=0).astype(int), grid.counts)]
    at_points = _StatesAtPoints(halved, fine_grid, wanted, states.points % 1 > 0)
    recorder = Recorder(halved)
    stepper = stepper_on(fine_grid, halved)
    outputs = integrate(halved, stepper, [at_points, recorder] if dense else [at_points])

    finer: FinerMean | FinerOutputs = FinerOutputs(outputs)
    if dense:
        finer = FinerMean(fine_grid, recorder.dense_output(tableau, fine_grid))
    return GlobalScale.compare(problem, grid, order, states, at_points.values(), finer, process)


def _halved_problem(problem: Problem, first: Stepper, grid: Grid) -> Problem:
    """It fires no callbacks. A member that failed at once starts from another's initial value."""
    y0, layout = problem.y0, problem.layout
    if first.failures:
        failed_at_start = (grid.counts == 0) & np.isin(np.arange(layout.batch), [*first.failures])
        substitute = y0.detach().narrow(0, int(np.argmax(grid.counts)), 1)
        mask = upload(failed_at_start.reshape(layout.member_shape), y0.device)
        y0 = torch.where(mask, substitute, y0)
    return replace(problem, y0=y0, callbacks={}, repeats_a_solve=True)


def _up_to_last_output(grid: Grid, times: Times) -> Grid:
    """The grid without the steps on which a member went on into its failure."""
    counts = np.where(grid.contains(times), grid.locate(times).step, -1).max(0) + 1
    return grid.first_steps(counts)
