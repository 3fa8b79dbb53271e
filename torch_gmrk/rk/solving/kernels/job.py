"""The base class of solves in kernels: compiling, buffers, launching and the link to autograd."""

import abc
import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array
from ....compiler.build import check_platform, compile_programs
from ....compiler.native.launch import Kernel, Table, Tape
from ....compiler.program import Program
from ....errors import NotCompiled, SolverError
from ....stats import Stats
from ...inputs.problem import Problem
from ...stepping.control.controlled import rules_of
from ...stepping.grid.grid import Grid
from ...stepping.grid.progress import Progress
from ...stepping.grid.stage_times import StageTimes
from ...stepping.grid.stops import Stops
from ...stepping.implicit.step import not_converged
from . import buffers, trouble
from .functions import Further, functions_of
from .gradient import Reversal, Solved
from .members import Axes
from .programs.control import TROUBLE
from .programs.forward import COUNTS
from .programs.solver import Form, Solver
from .programs.steps import NEWTON

_LARGEST_IMPLICIT = 32  # elements in a member
_IMPLICIT = f"an implicit method's kernel takes members of up to {_LARGEST_IMPLICIT} elements"
_SHARED_STEPS = "on a GPU, adaptive steps in a kernel need options['per_sample']=True"
_SPLIT = "a step of the finer solve had to be split, which a kernel cannot differentiate"


class Outcome(NamedTuple):
    """The counts and failures of a kernel's solve.

    The arrays have one entry for each member with per-sample steps, and otherwise one in all.

    Attributes:
        reached: The forward time at which the steps ended.
        newton: The counts of Jacobians and of Newton iterations.
    """

    accepted: Array
    rejected: Array
    reached: Array
    failures: dict[int, str]
    newton: tuple[int, int]

    def stats(self, per_sample: bool, calls: int, extra: int) -> Stats:
        """Return the public `Stats`. `extra` is the number of calibration calls."""
        accepted, rejected = (
            torch.from_numpy(x.copy()) if per_sample else int(x[0]) for x in self[:2]
        )
        return Stats(calls, extra, accepted, rejected, dict(self.failures), *self.newton)


class KernelJob(abc.ABC):
    """A solve in a kernel, along `grid` or, if that is None, with adaptive steps.

    The constructor traces and lowers the user's functions, and raises `NotCompiled` if no kernel is
    possible. A subclass writes the programs and runs them.

    Args:
        inputs: The tensors that reach the kernel through buffers, and may need a gradient.
        member_axes: The axes to try for the members; by default, each in turn.

    Attributes:
        captured: The tensors that the user's functions read.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid | None,
        inputs: Sequence[Tensor],
        further: Sequence[Further] = (),
        member_axes: tuple[Axes, ...] | None = None,
    ) -> None:
        self.problem, self.grid = problem, grid
        on_gpu = check_platform(problem.layout.device)
        stage_times = StageTimes(problem.layout, problem.times, ())
        t = stage_times.at(problem.times.values[0])
        self.functions, self._arguments, self.captured = functions_of(
            problem, t, further, member_axes
        )
        self.members, wanted = self.functions.members, self.functions.trained
        self._trained = [i in wanted and x.requires_grad for i, x in enumerate(self._arguments)]
        self.differentiated = torch.is_grad_enabled() and (
            any(x.requires_grad for x in inputs) or any(self._trained)
        )
        self._stops = Stops(problem) if grid is None else None
        self.form = self._form_for(stage_times.dtype)
        if problem.tableau.implicit and self.members.size > _LARGEST_IMPLICIT:
            raise NotCompiled(_IMPLICIT)
        if on_gpu and self.form.shares_steps:
            raise NotCompiled(_SHARED_STEPS)

    def _form_for(self, time_dtype: torch.dtype) -> Form:
        problem, grid, stops, options = self.problem, self.grid, self._stops, self.problem.options
        tableau, rules = problem.tableau, None
        if stops is not None:
            rules = rules_of(problem)._replace(
                goes_on=False,
                read_anywhere=problem.read_anywhere and tableau.implicit,
                follows_flow=self.differentiated,
            )
        return Form(
            method=(tableau.c, tableau.b, tableau.implicit, tableau.adaptive, options.interp),
            time_dtype=time_dtype,
            rules=rules,
            shares_steps=grid is None and not problem.layout.per_sample and self.members.count > 1,
            has_tolerance=grid is None or (tableau.implicit and tableau.adaptive),
            has_stops=stops is not None and stops.table is not None,
            has_sides=grid is None or grid.after is not None or grid.before is not None,
            has_first_step=grid is None and options.first_step is not None,
            outputs_after=problem.jumps is not None and problem.jumps.after,
            detects_divergence=grid is not None
            and options.on_failure == "nan"
            and not problem.repeats_a_solve,
            splits=tableau.implicit and problem.repeats_a_solve,
            differentiated=self.differentiated,
        )

    @property
    @abc.abstractmethod
    def variant(self) -> Hashable:
        """The subclass's part of the key for cached kernels, besides the functions and form."""

    @abc.abstractmethod
    def write(self, programs: Sequence[Program]) -> None:
        """Write the forward program and, if the solve is differentiated, the backward one."""

    def solver(self, program: Program) -> Solver:
        """Return the problem as a `Solver` inside `program`, which must be tracing."""
        problem = self.problem
        return Solver(self.functions, problem.tableau, problem.layout.dtype, self.form, program)

    def is_large(self) -> bool:
        """Return whether the programs take so long to compile that their size matters."""
        return self.problem.tableau.implicit

    def kernels(self) -> list[Kernel]:
        """Return the forward kernel and any backward one. They are compiled on first use."""
        known, key, layout = self.functions.kernels, (self.form, self.variant), self.problem.layout
        if key not in known:
            programs = [Program(self.functions.arguments) for _ in range(1 + self.differentiated)]
            self.write(programs)
            dtype = layout.dtype if self.is_large() else None
            known[key] = compile_programs(programs, self.members.count == 1, layout.device, dtype)
        if isinstance(known[key], str):
            raise NotCompiled(known[key])
        return known[key]

    def withdraw(self, cause: str) -> None:
        """Make this and all later solves with these kernels run eagerly."""
        self.functions.kernels[self.form, self.variant] = cause

    def states(
        self, rows: int, width: int | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return an uninitialised buffer of shape (rows, members, width) on the state's device.

        By default `width` is a member's size, and `dtype` is the state's.
        """
        layout, shape = self.problem.layout, (rows, self.members.count, width or self.members.size)
        return torch.empty(shape, dtype=dtype or layout.dtype, device=layout.device)

    def step_buffers(self) -> dict[str, Table]:
        """Return the buffers from which a program chooses its steps, and those for its reports."""
        problem, members, batch = self.problem, self.members, self.problem.layout.batch
        found: dict[str, Table] = {**buffers.time_buffers(problem), **buffers.jump_buffers(problem)}
        if self.grid is not None:
            found |= buffers.grid_buffers(self.grid)
        elif self._stops is not None:
            found |= buffers.control_buffers(problem, self.form, members, self._stops)
            found["last"] = self.states(1)
        if self.form.has_tolerance:
            found |= buffers.tolerance_buffers(problem, members)
        if problem.tableau.implicit:
            found["newton"] = np.empty((1, members.count, len(NEWTON)))
        found["counts"] = np.empty((1, batch, len(COUNTS)))
        found["trouble"] = np.empty((1, batch, 2 if self._stops is None else len(TROUBLE)))
        return found

    def launch(self, tables: dict[str, Table]) -> Tape | None:
        """Run the forward kernel on these buffers. Return its tape if it is differentiated."""
        kernel, problem, count = self.kernels()[0], self.problem, self.members.count
        tape = kernel.new_tape(count) if self.differentiated else None
        given = count, self.functions.arguments.fixed()[1], self._arguments, tables, tape
        if not problem.options.progress:
            kernel.run(*given)
            return tape
        with contextlib.closing(Progress(problem.times)) as progress:
            kernel.run(*given, report=progress.show_share)
            progress.show_share(1.0)
        return tape

    def linked(
        self,
        tape: Tape | None,
        results: dict[str, Tensor],
        inputs: dict[str, Tensor],
        optional: bool = False,
    ) -> Sequence[Tensor]:
        """Return the results, connected by autograd to the inputs and the trained arguments.

        The keys of `results` and `inputs` are the names of the backward program's buffers. With
        `optional`, a result without a cotangent gets a buffer with no rows instead of zeros.
        """
        if tape is None:
            return list(results.values())
        pairs = list(zip(self._arguments, self._trained, strict=True))
        # Copied, because the caller may overwrite a constant before backward, as in an eager solve.
        constants = [None if trained else x.detach().clone() for x, trained in pairs]
        slots, times = self.functions.arguments.fixed()[1], buffers.time_buffers(self.problem)
        names = tuple(results), tuple(inputs)
        reversal = Reversal(self.kernels()[1], tape, slots, times, constants, *names, optional)
        return Solved.apply(
            reversal, list(results.values()), *inputs.values(), *(x for x, own in pairs if own)
        )

    def outcome(self, tables: dict[str, Table], outputs: Callable[[Array], object]) -> Outcome:
        """Read the kernel's reports, count the calls, and warn or raise as an eager solve would.

        `outputs` takes the forward times that were reached, and returns `SolverError.outputs`.
        """
        problem, grid = self.problem, self.grid
        counts, notes = np.asarray(tables["counts"])[0], np.asarray(tables["trouble"])[0]
        most = (counts[0] if len(counts) == 1 else counts.max(0)).tolist()
        reached = problem.times.values[-1] if grid is None else grid.points[-1]
        failures, newton = {} if problem.diverged is None else problem.diverged.causes, (0, 0)
        if problem.tableau.implicit:
            newton = self._newton_counts(np.asarray(tables["newton"])[0], reached, outputs)
        problem.field.count(int(most[2]))
        if most[3] and grid is not None:
            trouble.handle_fixed_steps(problem, grid, counts[:, 3] > 0, notes)
        elif most[3]:
            reached = trouble.times_reached(problem, counts[:, 3] > 0, notes)
            try:
                last = self.members.join(torch.as_tensor(tables["last"]))
                failures = trouble.handle_adaptive_steps(problem, counts, notes, last)
            except SolverError as error:
                error.outputs = outputs(reached)
                raise
        return Outcome(
            counts[:, 0].astype(int), counts[:, 1].astype(int), reached, failures, newton
        )

    def _newton_counts(
        self, notes: Array, ends: Array, outputs: Callable[[Array], object]
    ) -> tuple[int, int]:
        """Return the counts of Jacobians and iterations, or raise if Newton's method failed.

        `notes` is the buffer "newton", and `ends` has the forward times at which the members end.
        """
        problem, (jacobians, iterations, failed_at, has_split) = self.problem, notes.T
        if self.differentiated and has_split.any():
            raise NotCompiled(_SPLIT)
        if problem.options.on_failure == "raise" and not np.isnan(failed_at).all():
            sign, per_sample = problem.times.sign, problem.layout.per_sample
            reached = np.fmin(failed_at * sign, ends)
            reached = reached if per_sample else reached.min(keepdims=True)
            error = not_converged(
                reached * sign, ~np.isnan(failed_at) if per_sample else True, per_sample
            )
            error.outputs = outputs(reached)
            raise error
        return int(jacobians.max()), int(iterations.max())
