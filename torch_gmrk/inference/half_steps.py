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
from ..rk.solving.loop.rows import Rows
from ..rk.step import Step
from ..rk.stepping.control.fixed import usable_start
from ..rk.stepping.control.stepper import Stepper
from ..rk.stepping.grid.grid import Grid
from ..rk.stepping.grid.outputs import PlannedFinder
from .richardson import (
    PROBES,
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
    """A listener that keeps the states of the first solve that the global calibration compares.

    These are the states at both ends of each step that holds an output, at the start of the step
    before it, and at the end of each step that holds a probe (see `PROBES`).

    With shared steps, neighbouring outputs need the same states. They are then kept once each, by
    grid point, instead of in `Rows`, which would store them once for each step with an output.
    """

    tensor_attributes = ("_previous", "_states", "_at_outputs", "_at_probes")

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._previous = problem.y0  # the start of the step before
        # With shared steps: pairs of a grid point and its state, and the latest of those points.
        self._states: list[tuple[float, Tensor]] = [(0, problem.y0)]
        self._latest_points: set[float] = {-1, 0}
        # The grid points of `_previous`, and of the start of the next step.
        self._starts: tuple[float, float] = (-1, 0)
        # With per-sample steps:
        self._at_outputs = Rows(len(problem.times.values), problem.layout.batch)
        self._at_probes = Rows(len(PROBES), problem.layout.batch)

    def __call__(self, step: Step) -> None:
        probes = step.probes
        if self.problem.layout.per_sample:
            if (outputs := step.outputs) is not None:
                after = None if self.problem.jumps is None else step.next_start
                states = {"before": self._previous, "start": step.y0, "end": step.y1}
                self._at_outputs.keep(outputs.slots, outputs.members, **states, after=after)
            if probes is not None:
                self._at_probes.keep(probes.slots, probes.members, end=step.y1)
        elif step.outputs is not None or probes is not None:
            self._keep_shared(step)
        self._previous = step.select(step.y0, self._previous)
        self._starts = self._starts[1], step.number + (1 if step.jumped is None else 1.5)

    def _keep_shared(self, step: Step) -> None:
        """Keep those states around a shared step that the previous steps have not kept."""
        (before, start), end = self._starts, step.number + 1
        wanted: list[tuple[float, Tensor]] = [(end, step.y1)]
        if step.outputs is not None:
            wanted = [(before, self._previous), (start, step.y0), *wanted]
            wanted += [] if step.jumped is None else [(end + 0.5, step.jumped)]
        self._states += [pair for pair in wanted if pair[0] not in self._latest_points]
        self._latest_points = {point for point, _ in wanted} | (self._latest_points & {start})

    def states(self, grid: Grid) -> GridStates:
        """Return the kept states with their grid points, and release them. Call it only once."""
        layout, times = self.problem.layout, self.problem.times
        states, self._states = dict(self._states), []
        order = sorted(states)
        table = torch.stack([states[n] for n in order]).reshape(
            len(order), layout.batch, layout.size
        )
        if not layout.per_sample:
            return GridStates(np.array(order)[:, None], table)
        points, tables = [np.zeros((1, layout.batch), dtype=int)], [table]
        jumps, zeros = jumps_of(self.problem, grid), torch.zeros_like(self.problem.y0)
        for rows, sought in ((self._at_outputs, times), (self._at_probes, probe_times(times))):
            step, found = grid.locate(sought).step, grid.contains(sought)
            kept = {"end": step + 1}
            if rows is self._at_outputs:
                before, start = leaving(jumps, (step - 1).clip(min=0)), leaving(jumps, step)
                kept = {"before": before, "start": start, **kept}
                if jumps is not None:
                    kept["after"] = leaving(jumps, step + 1)
            points += [np.where(found, each, -1) for each in kept.values()]
            tables += [rows.pop_states(name, zeros, layout) for name in kept]
        return GridStates(np.vstack(points), torch.cat(tables))


class _StatesAtPoints:
    """A listener that keeps the states of the half-step solve at given grid points (R, B).

    Unlike `StatesNearOutputs`, it knows its points in advance, so it keeps only the ends of steps
    and need not carry an earlier state along.

    The first row of `points` is point 0. With shared steps and without jumps, the points increase.
    `after` marks the entries for which the state after the jump is wanted.
    """

    tensor_attributes = ("_rows",)

    def __init__(self, problem: Problem, grid: Grid, points: Array, after: Array) -> None:
        self._y0, self._points, self._after = problem.y0, points, after
        self._layout, self._has_jumps = problem.layout, problem.jumps is not None
        times = Times(np.where(points > 0, take(grid.points, points), np.inf), grid.sign)
        self._finder = PlannedFinder(grid, times, None, problem.layout)
        self._rows = Rows(len(points), problem.layout.batch)

    def __call__(self, step: Step) -> None:
        found = self._finder.find(step.number)
        if found is not None:
            after = step.next_start if self._has_jumps else None
            self._rows.keep(found.slots, found.members, end=step.y1, after=after)

    def values(self) -> Tensor:
        """Return the states, of shape (R, B, size), and release them. Call it only once."""
        ends = self._rows.pop_states("end", self._y0, self._layout)
        if not self._has_jumps:
            return ends
        jumped = self._rows.pop_states("after", self._y0, self._layout)
        if not self._layout.per_sample:  # the tables have one row for each distinct point
            rows = np.unique(self._points[:, 0], return_inverse=True)[1][:, None]
            ends, jumped = take_rows(ends, rows), take_rows(jumped, rows)
        return torch.where(upload(self._after[..., None], self._y0.device), jumped, ends)


def all_states(problem: Problem, dense_output: DenseOutput) -> GridStates:
    """Return the states at every grid point, and after every jump, of a solve that kept them."""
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
    """Repeat the solve that the stepper `first` made with halved steps, and compare the two."""
    tableau = reference_for(problem.tableau)
    if first.failures and not dense:
        grid = _up_to_last_output(grid, problem.times)
    if tableau is not problem.tableau:  # its last node must stay short of a jump on the grid
        grid = replace(grid, before=np.ones(grid.points.shape, dtype=bool))
    order = tableau.order
    fine_grid, fine_points = refinement(grid, order)
    y0 = usable_start(problem, fine_grid, first.failures)
    halved = replace(problem, y0=y0, tableau=tableau, callbacks={}, repeats_a_solve=True)

    wanted = fine_points[np.minimum(states.points.clip(min=0).astype(int), grid.counts)]
    at_points = _StatesAtPoints(halved, fine_grid, wanted, states.points % 1 > 0)
    recorder = Recorder(halved)
    stepper = stepper_on(fine_grid, halved)
    outputs = integrate(halved, stepper, [at_points, recorder] if dense else [at_points])

    finer: FinerMean | FinerOutputs = FinerOutputs(outputs)
    if dense:
        finer = FinerMean(fine_grid, recorder.dense_output(tableau, fine_grid))
    return GlobalScale.compare(problem, grid, order, states, at_points.values(), finer, process)


def _up_to_last_output(grid: Grid, times: Times) -> Grid:
    """Return `grid` without the steps after the last output that each member reached."""
    counts = np.where(grid.contains(times), grid.locate(times).step, -1).max(0) + 1
    return grid.first_steps(counts)
