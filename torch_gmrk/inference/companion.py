"""The second solve of the global calibration, for Runge-Kutta means."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..gp.markov import Correlation
from ..rk.grid.grid import Grid, Location
from ..rk.grid.outputs import OutputFinder, PlannedFinder
from ..rk.inputs.problem import Problem
from ..rk.inputs.times import Times
from ..rk.loop.dense import DenseOutput, Recorder
from ..rk.loop.loop import integrate, run
from ..rk.loop.readout import OutputRows, fill_missed
from ..rk.methods.step import OutputsInStep, Step
from ..rk.stepping.compiled import step_function_for
from ..rk.stepping.fixed import FixedStepper
from ..rk.stepping.stepper import Stepper
from ..tensors import Array, take, upload
from .richardson import Comparison, Estimator, Samples, probe_points, probe_times, refinement
from .solution import UnitProcess


def estimator_for(problem: Problem, grid: Grid, order: int) -> Estimator:
    eps, output_eps = (
        torch.finfo(x).eps for x in (problem.layout.work_dtype, problem.layout.dtype)
    )
    return Estimator(order, eps, output_eps, probe_points(grid, problem.times))


def _finer_stepper(problem: Problem, first: Stepper, fine: Grid) -> FixedStepper:
    y0, layout = problem.y0, problem.layout
    failed_at_start = (fine.counts == 0) & np.isin(np.arange(layout.batch), list(first.failures))
    if failed_at_start.any():  # their initial values may be what failed
        donor = y0.detach().narrow(0, int(np.argmax(fine.counts)), 1)
        y0 = torch.where(upload(failed_at_start.reshape(layout.member_shape), y0.device), donor, y0)
    quiet = replace(problem, y0=y0, callbacks={})
    return FixedStepper(quiet, fine, step_function_for(quiet))


class _Witness:
    """Keeps a solve's states around the steps that hold outputs, and at the probes."""

    tensor_attributes: tuple[str, ...] = ("_before", "_states", "_around", "_probed")

    def __init__(self, problem: Problem, probes: OutputFinder) -> None:
        self.problem, self._probes, self._before = problem, probes, problem.y0
        # When steps are shared: states by grid point, and the latest of those points.
        self._states, self._kept = [(0, problem.y0)], {-1, 0}
        self._around, self._probed = OutputRows(problem.layout, 3), OutputRows(problem.layout, 1)

    def _see(self, step: Step, outputs: OutputsInStep | None) -> None:
        n, probed = step.number, self._probes.find(step.number, step.t0, step.t1)
        if self.problem.layout.per_sample:
            if outputs is not None:
                self._around.keep(outputs, self._before, step.y0, step.y1)
            if probed is not None:
                self._probed.keep(probed, step.y1)
        elif outputs is not None or probed is not None:
            around = [(n - 1, self._before), (n, step.y0)] if outputs is not None else []
            self._states += [row for row in (*around, (n + 1, step.y1)) if row[0] not in self._kept]
            self._kept = {*(point for point, _ in around), n + 1} | (self._kept & {n})
        moved = step.moved
        self._before = step.y0 if moved is None else torch.where(moved, step.y0, self._before)

    def table(self, grid: Grid) -> tuple[Array, Tensor]:
        """The points and values of `Samples`. Call it once."""
        layout, times, states = self.problem.layout, self.problem.times, dict(self._states)
        self._states = []
        table = torch.stack(list(states.values())).view(len(states), layout.batch, layout.size)
        if not layout.per_sample:
            return np.array(list(states))[:, None], table
        points, tables = [np.zeros((1, layout.batch), dtype=int)], [table]
        taps = (self._around, times, (-1, 0, 1)), (self._probed, probe_times(times), (1,))
        for tap, sought, offsets in taps:
            step, found = grid.locate(sought).step, grid.contains(sought)
            points += [np.where(found, (step + offset).clip(min=0), -1) for offset in offsets]
            tables += tap.tables(len(step), layout.work_dtype)
        return np.vstack(points), torch.cat(tables)

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied._probes, copied._states = self._probes.snapshot(), []
        copied._around, copied._probed = self._around.snapshot(), self._probed.snapshot()
        return copied


class _FineWitness(_Witness):
    """Sees the companion's steps as the coarse steps that they make up."""

    tensor_attributes = (*_Witness.tensor_attributes, "_start")

    def __init__(self, problem: Problem, grid: Grid, ends: Array) -> None:
        layout, times = problem.layout, problem.times
        super().__init__(problem, PlannedFinder(grid, probe_times(times), None, layout))
        self._outputs = PlannedFinder(grid, times, None, layout)
        self._ends, self._index, self._start = ends, 0, problem.y0

    def __call__(self, step: Step) -> None:
        index = self._index
        if step.number + 1 == self._ends[index + 1]:
            whole = step._replace(number=index, y0=self._start, moved=None)
            self._see(whole, self._outputs.find(index, None, None))
            self._index, self._start = index + 1, step.y1


@dataclass
class _Gaps:
    """The global calibration at the output times."""

    estimator: Estimator
    process: UnitProcess
    gap: Tensor
    samples: Samples

    def at(self, times: Times, where: Location) -> tuple[Tensor, Correlation]:
        stddev = self.estimator.stddev(self.gap, where, self.samples)
        return stddev, self.process.correlation(where)


class Companion(_Witness):
    """Listens to the first solve, then repeats it with halved steps.

    The repeat comes afterwards so that a `func` with state or randomness gives `odeint`'s mean.
    """

    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        super().__init__(problem, stepper.finder(probe_times(problem.times)))

    def __call__(self, step: Step) -> None:
        self._see(step, step.outputs)

    def compare(self, mean: Tensor, stepper: Stepper, grid: Grid, process: UnitProcess) -> _Gaps:
        problem, order = self.problem, self.problem.tableau.order
        missed = problem.times.values > grid.points[-1]
        if stepper.failures:
            step = grid.locate(problem.times).step
            grid = _up_to(grid, np.where(grid.contains(problem.times), step, -1).max(0) + 1)
        fine, ends = refinement(grid, order)
        finer = _finer_stepper(problem, stepper, fine)
        witness = _FineWitness(finer.problem, grid, ends)
        gap = mean - integrate(finer.problem, finer, [witness])
        if stepper.failures:
            gap = fill_missed(gap, missed | (grid.counts == 0), 0.0)
        points, values = self.table(grid)
        samples = Samples(points, values, values - witness.table(grid)[1])
        return _Gaps(estimator_for(problem, grid, order), process, gap, samples)

    @staticmethod
    def compare_curves(
        problem: Problem, dense_output: DenseOutput, stepper: Stepper, process: UnitProcess
    ) -> Comparison:
        """The same for a solve that keeps every step, which needs no listener."""
        tableau, fine = problem.tableau, refinement(dense_output.grid, problem.tableau.order)[0]
        finer = _finer_stepper(problem, stepper, fine)
        recorder = Recorder(problem.layout, finer.problem.y0)
        run(finer.problem, finer, [recorder])
        estimator, grids = (
            estimator_for(problem, dense_output.grid, tableau.order),
            (dense_output.grid, fine),
        )
        return Comparison(
            estimator, process, grids, dense_output, recorder.dense_output(tableau, fine)
        )


def _up_to(grid: Grid, counts: Array) -> Grid:
    """The first `counts` steps of each member: a failed one is not followed into its failure."""
    rows = np.minimum(np.arange(counts.max() + 1)[:, None], counts)
    parts = (grid.shift, grid.before, grid.after)
    shift, before, after = (None if x is None else take(x, rows) for x in parts)
    return Grid(take(grid.points, rows), grid.sign, shift, before, after)
