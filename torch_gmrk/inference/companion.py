"""The second solve of the global calibration, for Runge-Kutta means."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..gp.markov import Correlation
from ..rk.dense import Curve, Recorder
from ..rk.fixed import FixedStepper
from ..rk.grid import Grid, Location
from ..rk.hits import Finder, PlannedFinder
from ..rk.loop import integrate, run
from ..rk.problem import Problem
from ..rk.readout import Tap, blank, table_rows
from ..rk.rule import RungeKutta
from ..rk.step import Hits, Step
from ..rk.stepper import Stepper
from ..rk.times import Times
from ..tensors import Array, take, upload
from .richardson import Brackets, Comparison, Estimator, Marks, probe_times, refinement
from .solution import UnitProcess


def estimator_for(problem: Problem, order: int) -> Estimator:
    layout = problem.layout
    return Estimator(order, torch.finfo(layout.work_dtype).eps, torch.finfo(layout.dtype).eps)


def _finer_stepper(problem: Problem, first: Stepper, fine: Grid) -> FixedStepper:
    y0, layout = problem.y0, problem.layout
    stillborn = (fine.counts == 0) & np.isin(np.arange(layout.batch), list(first.failures))
    if stillborn.any():  # their initial values may be what failed
        donor = y0.detach().narrow(0, int(np.argmax(fine.counts)), 1)
        y0 = torch.where(upload(stillborn.reshape(layout.member_shape), y0.device), donor, y0)
    quiet = replace(problem, y0=y0, callbacks={})
    rule = RungeKutta(problem.field, problem.tableau, compile=problem.options.compile)
    return FixedStepper(quiet, fine, rule)


class _Witness:
    """Keeps a solve's states around the steps that hold outputs, and at the probes."""

    def __init__(self, problem: Problem, probes: Finder) -> None:
        self.problem, self._probes, self._before = problem, probes, problem.y0
        self._brackets, self._marks = Tap(problem.layout, 3), Tap(problem.layout, 1)

    def _see(self, step: Step, hits: Hits | None) -> None:
        if hits is not None:
            self._brackets.keep(hits, self._before, step.y0, step.y1)
        probed = self._probes.find(step.number, step.t0, step.t1)
        if probed is not None:
            self._marks.keep(probed, step.y1)
        moved = step.moved
        self._before = step.y0 if moved is None else torch.where(moved, step.y0, self._before)

    def tables(self) -> list[Tensor]:
        times, dtype = self.problem.times, self.problem.layout.work_dtype
        marks = self._marks.tables(len(probe_times(times).values), dtype)
        return [*self._brackets.tables(len(times.values), dtype), *marks]

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin._probes = self._probes.fork()
        twin._brackets, twin._marks = self._brackets.fork(), self._marks.fork()
        return twin


class _FineWitness(_Witness):
    """Sees the companion's steps as the coarse steps that they make up."""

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
    brackets: Brackets
    marks: Marks

    def at(self, times: Times, where: Location) -> tuple[Tensor, Correlation]:
        stddev = self.estimator.stddev(self.gap, where, self.brackets, self.marks)
        return stddev, self.process.correlation(where)


class Companion(_Witness):
    """Listens to the first solve, then repeats it with halved steps.

    The repeat comes afterwards so that a `func` with state or randomness gives `odeint`'s mean.
    """

    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        super().__init__(problem, stepper.finder(probe_times(problem.times)))

    def __call__(self, step: Step) -> None:
        self._see(step, step.hits)

    def compare(self, mean: Tensor, stepper: Stepper, grid: Grid, process: UnitProcess) -> _Gaps:
        problem, layout, order = self.problem, self.problem.layout, self.problem.tableau.order
        step, missed = grid.locate(problem.times).step, problem.times.values > grid.points[-1]
        if stepper.failures:
            grid = _up_to(grid, np.where(missed, -1, step)[1:].max(0) + 1)
        fine, ends = refinement(grid, order)
        finer, witness = _finer_stepper(problem, stepper, fine), _FineWitness(problem, grid, ends)
        gap = mean - integrate(finer.problem, finer, [witness])
        if stepper.failures:
            gap = blank(gap, missed | (grid.counts == 0), 0.0)

        *values, marked = self.tables()
        *gaps, mark_gaps = (x - y for x, y in zip([*values, marked], witness.tables(), strict=True))
        brackets = Brackets(*table_rows(layout.per_sample, step), values, gaps)
        probes = probe_times(problem.times)
        index = table_rows(layout.per_sample, grid.locate(probes).step)[0] + 1
        index[0] = 0
        if stepper.failures:
            mark_gaps = blank(mark_gaps, probes.values > grid.points[-1], 0.0)
        first = finer.problem.y0.reshape(1, layout.batch, layout.size)
        marked = torch.cat([first, marked.narrow(0, 1, len(marked) - 1)])
        marks = Marks(index, marked, mark_gaps)
        return _Gaps(estimator_for(problem, order), process, gap, brackets, marks)

    @staticmethod
    def compare_curves(
        problem: Problem, curve: Curve, stepper: Stepper, process: UnitProcess
    ) -> Comparison:
        """The same for a solve that keeps every step, which needs no listener."""
        tableau, fine = problem.tableau, refinement(curve.grid, problem.tableau.order)[0]
        finer = _finer_stepper(problem, stepper, fine)
        recorder = Recorder(problem.layout, finer.problem.y0)
        run(finer.problem, finer, [recorder])
        estimator, probes = estimator_for(problem, tableau.order), probe_times(problem.times)
        grids = curve.grid, fine
        return Comparison(estimator, process, probes, grids, curve, recorder.curve(tableau, fine))


def _up_to(grid: Grid, counts: Array) -> Grid:
    """The first `counts` steps of each member: a failed one is not followed into its failure."""
    rows = np.minimum(np.arange(counts.max() + 1)[:, None], counts)
    parts = (grid.shift, grid.before, grid.after)
    shift, before, after = (None if x is None else take(x, rows) for x in parts)
    return Grid(take(grid.points, rows), grid.sign, shift, before, after)
