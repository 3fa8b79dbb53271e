"""A solve in a kernel, from the problem to its outputs."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array, upload
from ....compiler.native.launch import Table, Tape
from ....compiler.program import Program
from ...inputs.problem import Problem
from ...stepping.grid.grid import Grid
from .job import KernelJob, Outcome
from .programs.backward import write_backward
from .programs.forward import Listener, write_forward
from .programs.solver import Solver

_FIRST_TABLE_BYTES = 2**26  # if an adaptive solve's table needs more, the solve is run twice


class Extension(Protocol):
    """Extra work for the forward kernel, such as computing error bars."""

    @property
    def listener(self) -> Callable[[Solver, Tensor], Listener] | None:
        """A factory for the program's `Listener`, or None.

        It is part of the key under which kernels are cached, so factories that compare equal must
        write the same statements.
        """

    def buffers(self, job: KernelJob) -> dict[str, Table]:
        """Return the buffers that the listener reads and writes."""


class KernelSolve(NamedTuple):
    """The results of a kernel.

    Attributes:
        series: The outputs, of shape (T, B, size), before `with_first_outputs` is applied.
        table: If it was asked for, the end and the stages of each step: (N, 1 + stages, B, size).
        grid: The times of the steps. With adaptive steps it is None unless there is a table.
    """

    series: Tensor
    table: Tensor | None
    grid: Grid | None
    outcome: Outcome


def with_first_outputs(problem: Problem, series: Tensor) -> Tensor:
    """Return `series` with the outputs at the first time corrected for jumps at that time.

    Such jumps are applied before the kernel starts, so those outputs are `problem.first_output`.
    """
    if problem.jumps is None or problem.first_output is None:
        return series
    t = problem.times.values[: len(series)]
    tied = upload(problem.jumps.table.holds(t) & (t == t[0]), series.device)
    return torch.where(tied[..., None], problem.first_output.reshape(series.shape[1:]), series)


class KernelRun(KernelJob):
    """The kernel job behind `odeint` and `odeint_posterior`.

    Args:
        tabulates: Whether to also return a table with the end state and the stages of every step.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid | None,
        extension: Extension | None = None,
        tabulates: bool = False,
    ) -> None:
        super().__init__(problem, grid, [problem.y0])
        self._extension, self._tabulates = extension, tabulates
        self._listener = None if extension is None else extension.listener

    @property
    def variant(self) -> Hashable:
        return self._tabulates, self._listener

    def write(self, programs: Sequence[Program]) -> None:
        with programs[0].tracing():
            write_forward(self.solver(programs[0]), self._tabulates, self._listener)
        for program in programs[1:]:
            with program.tracing():
                write_backward(self.solver(program), self._tabulates)

    def _with_table(self, tables: dict[str, Table]) -> tuple[Tape | None, Tensor]:
        """Run the forward kernel, and return its tape and its table of steps.

        If the steps outnumber the rows of the table, run it again with a larger one.
        """
        grid, width = self.grid, (1 + len(self.problem.tableau.c)) * self.members.size
        rows = min(_FIRST_TABLE_BYTES // (8 * tables["y0"].nbytes), 1024)
        rows = rows if grid is None else len(grid.points) - 1
        while True:
            tables["table"] = table = self.states(rows, width).zero_()
            tables["ends"] = np.zeros((rows, self.problem.layout.batch))
            tape = self.launch(tables)
            needed = int(tables["counts"][0, :, 0].max()) if grid is None else rows
            if needed <= rows:
                return tape, table[:needed]
            rows = needed

    def run(self) -> KernelSolve:
        """Launch the kernel, link its results to autograd, and warn or raise for any failure."""
        problem, members, grid = self.problem, self.members, self.grid
        y0, results = members.split(problem.y0), {"series": self.states(len(problem.times.values))}
        tables = self.step_buffers() | results | {"y0": y0.detach().contiguous().unsqueeze(0)}
        if self._extension is not None:
            tables |= self._extension.buffers(self)
        if self._tabulates:
            tape, results["table"] = self._with_table(tables)
        else:
            tape = self.launch(tables)
        series, *others = self.linked(tape, results, {"y0": y0})
        series, table = members.join(series), self._by_stage(others[0]) if others else None

        def outputs(reached: Array) -> object:
            held = None if problem.layout.per_sample else (problem.times.values <= reached).sum()
            return problem.layout.unpack_series(with_first_outputs(problem, series[:held]).detach())

        outcome = self.outcome(tables, outputs)
        if table is not None and self._stops is not None:
            taken = np.arange(len(table))[:, None] < outcome.accepted
            ends = np.where(taken, tables["ends"][: len(table)], outcome.reached)
            grid = self._stops.grid(np.vstack([problem.times.values[0], ends]))
        return KernelSolve(series, table, grid, outcome)

    def _by_stage(self, table: Tensor) -> Tensor:
        """Rearrange a table from (N, count, (1 + stages) * size) to (N, 1 + stages, B, size)."""
        members, width = self.members, 1 + len(self.problem.tableau.c)
        rows = table.unflatten(2, (width, members.size)).transpose(1, 2).flatten(0, 1)
        return members.join(rows).unflatten(0, (len(table), width))
