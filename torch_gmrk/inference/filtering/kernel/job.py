"""Runs the filter as a kernel: it prepares the buffers, launches it, and builds the result."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array, cast, upload
from ....compiler.native.launch import Table
from ....compiler.program import Program
from ....errors import NotCompiled, SolverError
from ....gp.kalman.result import FilterResult
from ....rk.inputs.problem import Problem
from ....rk.solving.kernels.functions import Further
from ....rk.solving.kernels.job import KernelJob
from ....rk.stepping.grid.grid import Grid
from ..diagnosis import check_prior, explain_failure, failed_members, failures_of
from ..filter import bound_for
from ..flow.accuracy import allowed_error, largest_accepted
from ..flow.transition import jacobian_nodes, meshes
from ..history import History
from ..setup import WIDE_PRIOR, NeedsSquareRoot, Setup
from .model import NOTES, FilterForm
from .program import write_filter

_LARGEST_FULL = 12  # the most coupled elements; the generated code grows with their square
_MOST_PRODUCTS = 2000  # multiplications in the matrix products of one kind, per kernel member
_TOO_LARGE = (
    f"the filter's matrices are too large for a kernel to be faster. With covariance='full' a "
    f"kernel takes up to {_LARGEST_FULL} coupled elements. If y0 has several batch axes, flatten "
    "them into one"
)
_SINGULAR = (
    "a Jacobian is not finite somewhere, as that of a root is at zero, and needs finite differences"
)


class _KernelRows:
    """Reads named fields from the kernel's buffer "rows", as the tables that `History` needs."""

    def __init__(self, table: Tensor, count: int, fields: dict[str, tuple[int, ...]]) -> None:
        self._table, self._count, self._fields = table, count, fields

    def has(self, name: str) -> bool:
        return name in self._fields

    def table(self, name: str, default: Tensor) -> Tensor:
        sizes, number = list(map(math.prod, self._fields.values())), list(self._fields).index(name)
        rows = self._table.view(len(self._table), self._count, sum(sizes))
        own = rows.narrow(2, sum(sizes[:number]), sizes[number])
        return cast(own.reshape(len(rows), *default.shape), default.dtype)


def _further(setup: Setup) -> list[Further]:
    """Return the user's functions to compile besides `func`: `observe` and `noise_std`."""
    data, observer, found = setup.data, setup.observer, []
    if data is not None and (observer is not None or data.stddev is None):
        like = setup.y0.new_zeros(data.members.count, data.members.size)
        if observer is not None:
            found.append(Further("observe", observer.of_solver_state, observer.observe, None, like))
        if data.stddev is None:
            found.append(Further("noise_std", data.noise_for, data.noise_std, like, data.zeros()))
    return found


def _sized(setup: Setup, problem: Problem) -> tuple[Problem, bool]:
    """Return the problem with the filter's tolerance, and whether the prior needs a square root."""
    observer, design = setup.observer, None
    if problem.tolerance is None and not setup.has_prior:
        return problem, False
    if problem.tolerance is None and observer is None and setup.data is not None:
        return problem, setup.needs_square_root(setup.data.least_noise())
    if observer is not None:
        design = observer.design(setup.t0, setup.y0, setup.sizes(None).typical)
    sizes = setup.sizes(design)
    has_root = setup.has_prior and setup.needs_square_root(sizes.resolution)
    return setup.with_tolerance_for(sizes), has_root


class FilterJob(KernelJob):
    """The kernel job of `odeint_filter`.

    `run` raises `NeedsSquareRoot` if the prior turns out too wide for a plain covariance.
    """

    def __init__(self, setup: Setup, problem: Problem, grid: Grid | None) -> None:
        (problem, has_root), members, data = _sized(setup, problem), setup.members, setup.data
        scale = setup.scale if isinstance(setup.scale, Tensor) else setup.rate.detach()
        inputs = [problem.y0, setup.rate, scale, setup.y0_std]
        inputs += [] if data is None else [x for x in (data.values, data.stddev) if x is not None]
        leading = [1] if problem.layout.per_sample else range(len(members.batch), -1, -1)
        super().__init__(
            problem, grid, inputs, _further(setup), tuple(tuple(range(n)) for n in leading)
        )
        self._setup, self._scales, each = setup, inputs[1:4], members.count // self.members.count
        self._filter = FilterForm(
            each=each,
            widths=tuple(members.widths),
            columns=0 if data is None else data.members.size,
            dtype=setup.like.dtype,
            full=setup.full,
            has_root=has_root,
            scale="constant" if isinstance(setup.scale, Tensor) else setup.scale,
            bound=bound_for(problem, setup.like.dtype),
            updates=problem.jumps is not None and problem.jumps.given.update is not None,
        )
        size, columns = members.size, self._filter.columns * (setup.observer is not None)
        products = size**3 * setup.full + size * columns * min(size, columns)
        if each * products > 2 * _MOST_PRODUCTS or (
            setup.full and each * size**3 > _LARGEST_FULL**3
        ):
            raise NotCompiled(_TOO_LARGE)

    @property
    def variant(self) -> Hashable:
        return self._filter

    def is_large(self) -> bool:
        return True

    def write(self, programs: Sequence[Program]) -> None:
        with programs[0].tracing():
            reversible = write_filter(self.solver(programs[0]), self._filter)
        for program in programs[1:]:
            with program.tracing():
                reversible.write_backward(program)

    def _by_member(self, table: Tensor) -> Tensor:
        """Reshape a table (T, N, m) or (1, N, m) to one row per time and kernel member."""
        table = table.contiguous().view(len(table), self.members.count, -1)
        return table.expand(len(self.problem.times.values), -1, -1)

    def _inputs(self) -> dict[str, Tensor]:
        """Return the buffers that have a gradient."""
        count, data = self.members.count, self._setup.data
        scales = torch.cat([x.reshape(count, -1) for x in self._scales], 1)
        found = {"y0": self.members.split(self.problem.y0).contiguous(), "scales": scales}
        if data is not None:
            found["data"] = self._by_member(data.values)
            if data.stddev is not None:
                found["noise"] = self._by_member(data.stddev)
        return found

    def _constants(self) -> dict[str, Table]:
        """Return the buffers without a gradient that the filter adds to those of a plain solve."""
        setup, tableau, data = self._setup, self.problem.tableau, self._setup.data
        found: dict[str, Table] = {"notes": np.empty((1, self.members.count, len(NOTES)))}
        if data is not None:
            ones = (
                data.values.new_ones(1, *data.values.shape[1:]) if data.seen is None else data.seen
            )
            found["seen"] = self._by_member(ones)
        if setup.full and setup.problem.tolerance is not None:
            allowed = allowed_error(setup.problem.tolerance.level().double()).item()
            found["limits"] = np.array([[allowed], [largest_accepted(self.problem.options)]])
            table = meshes(jacobian_nodes(tableau))
            found["meshes"] = table.reshape(-1, 1, table.shape[-1])
        return found

    def run(self) -> FilterResult:
        """Launch the kernel, check the flags that it reports, and return the result."""
        setup, problem, form, inputs = self._setup, self.problem, self._filter, self._inputs()
        fields = form.fields("noise_std" in self.functions.further)
        width = form.each * sum(map(math.prod, fields.values()))
        results = {
            "likelihood": self.states(1, form.each, form.dtype),
            "rows": self.states(len(problem.times.values), width, form.dtype),
        }
        tables = self.step_buffers() | self._constants() | results
        tables |= {
            name: x if x.ndim == 3 else x.detach().unsqueeze(0) for name, x in inputs.items()
        }
        total, table = self.linked(self.launch(tables), results, inputs, optional=True)
        is_broken, needs_differences, loses_digits, shrinkage = np.asarray(tables["notes"])[0].T
        if setup.has_prior and not form.has_root and loses_digits.any():
            raise NeedsSquareRoot(WIDE_PRIOR)
        if (needs_differences > is_broken).any():
            raise NotCompiled(_SINGULAR)

        rows, zeros = _KernelRows(table, setup.members.count, fields), torch.zeros_like(setup.rate)
        history = History(
            form.algebra(setup.like), problem.t, setup.members, setup.data, rows, rows, zeros
        )
        try:
            outcome = self.outcome(tables, lambda _: None)
        except SolverError as error:
            explain_failure(error, problem, history, setup.slope)
            raise
        if is_broken.any():
            points: Array | None = None if self.grid is None else self.grid.points
            outcome = outcome._replace(
                failures=failures_of(problem, history, outcome.failures, points, setup.slope)
            )
        if form.has_root:
            check_prior(
                upload(shrinkage.min(keepdims=True), zeros.device, form.dtype), problem.layout.dtype
            )
        if (failed := failed_members(problem, setup.members.count, outcome.failures)) is not None:
            total = total.masked_fill(failed.view(total.shape), math.nan)
        total = cast(total.view(setup.members.batch), problem.layout.work_dtype)
        stats = outcome.stats(problem.layout.per_sample, problem.field.calls, setup.extra.calls)
        return FilterResult(total, stats, history)
