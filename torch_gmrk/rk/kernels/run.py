"""A solve in a kernel, from the problem to its outputs."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array
from ...compiler.native.launch import Kernel, Tape
from ...compiler.program import Program, compile_programs
from ...errors import SolverError
from ..grid.grid import Grid
from ..grid.progress import Progress
from ..grid.stage_times import StageTimes
from ..grid.stops import Stops
from ..inputs.problem import Problem
from ..stepping.controlled import rules_of
from . import buffers, trouble
from .functions import Functions, functions_of
from .gradient import Reversal, Solved
from .members import Members
from .programs.backward import write_backward
from .programs.control import TROUBLE
from .programs.forward import COUNTS, write_forward
from .programs.solver import Form, Solver

_FIRST_TABLE_BYTES = 2**26  # if an adaptive solve's table needs more, the solve is run twice


class Extension(Protocol):
    """Further work for the forward kernel."""

    @property
    def listener(self) -> Callable[[Solver, Tensor], Any] | None:
        """Makes the program's `Listener`. Equal ones must write equal statements."""

    def buffers(self, members: Members) -> dict[str, Array]:
        """Return the buffers that the listener names."""


class KernelSolve(NamedTuple):
    """The results of a kernel.

    Attributes:
        series: The outputs, of shape (T, B, size), as if there were no jump at the first time.
        table: If it was asked for, the end and the stages of each step: (N, 1 + stages, B, size).
        grid: The steps; for adaptive ones, only together with the table.
        reached: The last forward time of each member's steps.
    """

    series: Tensor
    table: Tensor | None
    grid: Grid | None
    members: Members
    accepted: Array
    rejected: Array
    reached: Array
    failures: dict[int, str]


def with_first_outputs(problem: Problem, series: Tensor) -> Tensor:
    """Return the outputs with the right side of the jumps at the first time."""
    if problem.jumps is None or problem.first_output is None:
        return series
    t = problem.times.values[: len(series)]
    tied = torch.from_numpy(problem.jumps.table.holds(t) & (t == t[0]))
    return torch.where(tied[..., None], problem.first_output.reshape(series.shape[1:]), series)


def _kernels(problem: Problem, functions: Functions, form: Form) -> list[Kernel]:
    """Return the forward kernel and, if the solve is differentiated, the backward one."""
    if form not in functions.kernels:
        programs = []
        for write in (write_forward, write_backward)[: 1 + form.differentiated]:
            programs.append(Program(functions.arguments))
            with programs[-1].tracing():
                write(Solver(functions, problem.tableau, problem.layout.dtype, form, programs[-1]))
        functions.kernels[form] = compile_programs(programs, functions.members.count == 1)
    return functions.kernels[form]


class KernelRun:
    """Prepares a solve along `grid`, or with adaptive steps. It raises `NotCompiled`."""

    def __init__(
        self, problem: Problem, grid: Grid | None, extension: Extension | None, tabulates: bool
    ) -> None:
        self._problem, self._grid, self._extension = problem, grid, extension
        stage_times = StageTimes(problem.layout, problem.times, ())
        self._functions, self._arguments = functions_of(
            problem, stage_times.at(problem.times.values[0])
        )
        self._members, wanted = self._functions.members, self._functions.trained
        self._trained = [i in wanted and x.requires_grad for i, x in enumerate(self._arguments)]
        self.differentiated = torch.is_grad_enabled() and (
            problem.y0.requires_grad or any(self._trained)
        )
        self._stops = Stops(problem) if grid is None else None
        self._form = self._form_for(stage_times.dtype, tabulates)

    def _form_for(self, time_dtype: torch.dtype, tabulates: bool) -> Form:
        problem, grid, stops, options = (
            self._problem,
            self._grid,
            self._stops,
            self._problem.options,
        )
        rules = None
        if stops is not None:
            rules = rules_of(problem)._replace(
                goes_on=False, read_anywhere=False, follows_flow=self.differentiated
            )
        return Form(
            method=(problem.tableau.c, problem.tableau.b, options.interp),
            time_dtype=time_dtype,
            rules=rules,
            pools=grid is None and not problem.layout.per_sample and self._members.count > 1,
            has_stops=stops is not None and stops.table is not None,
            has_sides=grid is None or grid.after is not None or grid.before is not None,
            has_first_step=grid is None and options.first_step is not None,
            outputs_after=problem.jumps is not None and problem.jumps.after,
            watches=grid is not None
            and options.on_failure == "nan"
            and not problem.repeats_a_solve,
            differentiated=self.differentiated,
            tabulates=tabulates,
            listener=None if self._extension is None else self._extension.listener,
        )

    def _buffers(self, y0: Tensor) -> dict[str, Array]:
        problem, members, first = self._problem, self._members, y0.detach().contiguous().numpy()
        found = buffers.of_times(problem) | buffers.of_jumps(problem)
        if self._grid is not None:
            found |= buffers.of_grid(self._grid)
        elif self._stops is not None:
            found |= buffers.of_control(problem, self._form, members, self._stops)
            found["last"] = np.empty((1, *first.shape), first.dtype)
        if self._extension is not None:
            found |= self._extension.buffers(members)
        batch = problem.layout.batch
        return found | {
            "y0": first[None],
            "series": np.empty((len(problem.times.values), *first.shape), first.dtype),
            "counts": np.empty((1, batch, len(COUNTS))),
            "trouble": np.empty((1, batch, 2 if self._stops is None else len(TROUBLE))),
        }

    def _launch(self, kernel: Kernel, arrays: dict[str, Array], rows: int) -> Tape | None:
        """Run the forward kernel, with a table of this many rows if it has one."""
        problem, count = self._problem, self._members.count
        if self._form.tabulates:
            width = (1 + len(problem.tableau.c)) * self._members.size
            arrays["table"] = np.zeros((rows, count, width), arrays["y0"].dtype)
            arrays["ends"] = np.zeros((rows, problem.layout.batch))
        tape = Tape(kernel, count) if self.differentiated else None
        given = count, self._functions.arguments.fixed()[1], self._arguments, arrays, tape
        if not problem.options.progress:
            kernel.run(*given)
            return tape
        with contextlib.closing(Progress(problem.times)) as progress:
            kernel.run(*given, report=progress.show_share)
            progress.show_share(1.0)
        return tape

    def run(self) -> KernelSolve:
        problem, members, grid = self._problem, self._members, self._grid
        forward, *backward = _kernels(problem, self._functions, self._form)
        y0 = members.split(problem.y0)
        arrays = self._buffers(y0)
        rows = _FIRST_TABLE_BYTES // (8 * arrays["y0"].nbytes)
        rows = min(rows, 1024) if grid is None else len(grid.points) - 1
        tape = self._launch(forward, arrays, rows)
        counts = arrays["counts"][0]
        most = (counts[0] if len(counts) == 1 else counts.max(0)).tolist()
        results = [arrays["series"]]
        if self._form.tabulates:
            needed = int(most[0]) if grid is None else rows
            tape = self._launch(forward, arrays, needed) if needed > rows else tape
            results.append(arrays["table"][:needed])
        problem.field.count(int(most[2]))

        if tape is None:
            series, *table = map(torch.from_numpy, results)
        else:
            pairs = list(zip(self._arguments, self._trained, strict=True))
            # As eagerly, the caller may refill a tensor that has no gradient before backward.
            constants = [None if trained else x.detach().clone() for x, trained in pairs]
            slots = self._functions.arguments.fixed()[1]
            reversal = Reversal(backward[0], tape, slots, buffers.of_times(problem), constants)
            series, *table = Solved.apply(reversal, results, y0, *(x for x, own in pairs if own))
        return self._concluded(members.join(series), table, arrays, bool(most[3]))

    def _concluded(
        self, series: Tensor, tables: list[Tensor], arrays: dict[str, Array], troubled: bool
    ) -> KernelSolve:
        problem, members, grid, counts = (
            self._problem,
            self._members,
            self._grid,
            arrays["counts"][0],
        )
        reached = problem.times.values[-1] if grid is None else grid.points[-1]
        failures = {} if problem.diverged is None else problem.diverged.causes
        if troubled and grid is not None:
            trouble.on_grid(problem, grid, counts[:, 3] > 0, arrays["trouble"][0])
        elif troubled:
            reached = trouble.reached_by(problem, counts[:, 3] > 0, arrays["trouble"][0])
            try:
                given = counts, arrays["trouble"][0], arrays["last"]
                failures = trouble.with_control(problem, members, *given)
            except SolverError as error:
                held = (
                    None if problem.layout.per_sample else (problem.times.values <= reached).sum()
                )
                outputs = with_first_outputs(problem, series[:held]).detach()
                error.outputs = problem.layout.unpack_series(outputs)
                raise
        accepted, rejected = counts[:, 0].astype(int), counts[:, 1].astype(int)
        table = self._by_stage(tables[0]) if tables else None
        if table is not None and self._stops is not None:
            taken = np.arange(len(table))[:, None] < accepted
            ends = np.where(taken, arrays["ends"][: len(table)], reached)
            grid = self._stops.grid(np.vstack([problem.times.values[0], ends]))
        return KernelSolve(series, table, grid, members, accepted, rejected, reached, failures)

    def _by_stage(self, table: Tensor) -> Tensor:
        members, width = self._members, 1 + len(self._problem.tableau.c)
        rows = table.unflatten(2, (width, members.size)).transpose(1, 2).flatten(0, 1)
        return members.join(rows).unflatten(0, (len(table), width))
