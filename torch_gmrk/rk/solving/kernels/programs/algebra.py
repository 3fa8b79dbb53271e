"""The Jacobians and the linear systems of an implicit step in a program.

Each member has its own matrices, in workspaces that the loops of `native/c/matrices.h` read.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .....autograd.differences import DifferenceJacobian
from .....common.hints import Tree
from .....compiler.program import Results
from .....compiler.scalar.statements import Workspace
from ....inputs.tolerance import Tolerance
from ....methods.collocation import Collocation
from ....stepping.grid.namespaces import TENSORS
from ....stepping.implicit.blocks import Blocks
from ....stepping.implicit.equations import StageEquations, StageSpace
from ....stepping.implicit.growth import longest_step, unseen_elements
from ....stepping.implicit.newton import Solve
from .flow import Variables, control_flow
from .solver import Solver


class _Field:
    """The part of `Field`'s interface that an implicit step uses, inside a program."""

    typical = None

    def __init__(self, solver: Solver) -> None:
        self._solver, self.layout = solver, solver.layout
        self.precision = solver.functions.precision

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        slope = self._solver.func(t, y)
        self._solver.program.evaluate(slope)
        return slope


class ProgramSpace(StageSpace):
    """The `StageSpace` of a program, in which each member is one block of the Jacobian.

    Variables from `memory` are updated only for the members in the mask `everyone`.
    """

    def __init__(self, solver: Solver, tableau: Collocation) -> None:
        field: Any = _Field(solver)
        like = torch.zeros(solver.layout.shape, dtype=solver.layout.dtype)
        super().__init__(field, tableau, Blocks(solver.layout, batched=True), like)
        self.solver, self.xp = solver, control_flow(solver)
        self.everyone, self.zero = solver.zero == 0, solver.zero

    def memory(self, **first: Tree) -> Variables:
        return Variables(self.solver.program, first, lambda: self.everyone)

    def read(self, values: Tensor) -> Tensor:
        return values.double().reshape(1)

    def norms(self, scaled: Tensor) -> Tensor:
        return self.read(self.solver.layout.pooled(scaled.square().mean(), "mean").sqrt())

    def largest(self, values: Tensor) -> Tensor:
        return self.read(self.solver.layout.pooled(values.abs().amax(), "max"))

    def choose(self, members: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
        return torch.where(members.reshape([1] * chosen.ndim), chosen, other)


class _Jacobians:
    """A stack of `count` exact Jacobians. Finite differences replace any non-finite entries."""

    def __init__(self, space: ProgramSpace, count: int) -> None:
        self._space, self._solver, self._program = space, space.solver, space.solver.program
        self.sizes = count, space.blocks.size
        self.stack = self._program.workspace(
            count * space.blocks.size**2, space.solver.layout.dtype
        )

    def fill(self, times: Sequence[Tensor], points: Tensor, members: Tensor) -> None:
        """Compute the members' Jacobians at `times` and `points`, which has shape (1, count, n)."""
        count, rows = self.sizes[0], points.unbind(1)
        if count == 1:
            self._fill_one(times[0], rows[0], members, members)
            return
        for stage in self._space.xp.each(range(count), lambda: members):
            t, y = times[0], rows[0]
            for i in range(1, count):
                t, y = torch.where(stage == i, times[i], t), torch.where(stage == i, rows[i], y)
            self._fill_one(t, y, members, members & (torch.arange(count) == stage))

    def _fill_one(self, t: Tensor, y: Tensor, members: Tensor, chosen: Tensor) -> None:
        """Compute the Jacobian at (t, y), and store it where the mask `chosen` (count,) is set."""
        space, solver, routine, size = (
            self._space,
            self._solver,
            self._program.routine,
            self.sizes[1],
        )
        results = Results(solver.functions.with_jacobian, (members, t, y))
        solver.calls.value += members
        routine("fill", [self.stack, results, chosen], (*self.sizes, size))
        broken = routine("not_finite", [self.stack, chosen], self.sizes, y[:, 0]) > 0
        for _ in space.xp.branch(broken):
            value = space.field(t, y)
            differences = DifferenceJacobian(
                lambda x: solver.func(t, x), y, value, space.eps, None, False
            )
            for column in space.xp.each(range(size), lambda: broken):
                axis = (torch.arange(size) == column).to(y.dtype)
                routine("repair", [self.stack, chosen, axis, differences.column(axis)], self.sizes)


class _Factors:
    """The LU factors of a Newton matrix with `blocks` by `blocks` blocks.

    The matrix maps the vectors x_r to x_r - J_r sum_c w_rc x_c, for Jacobians J and weights w.
    """

    def __init__(self, solver: Solver, blocks: int) -> None:
        self._program, self._blocks, self._size = (
            solver.program,
            blocks,
            blocks * solver.layout.size,
        )
        self._factors = solver.program.workspace(self._size * (self._size + 1), solver.layout.dtype)

    def factorise(self, jacobians: _Jacobians, weights: Tensor, transposed: bool = False) -> None:
        arrays: list[Workspace | Tensor] = [self._factors, jacobians.stack, weights]
        sizes = *jacobians.sizes, self._blocks, int(transposed)
        self._program.routine("factorise_blocks", arrays, sizes)

    def solve(self, right: Tensor) -> Tensor:
        return self._program.routine(
            "solve_factorised", [self._factors, right], (self._size,), right
        )


def _real_form(tableau: Collocation) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return the real block-diagonal form of the method's matrix A, and the change of basis.

    A real eigenvalue gives a block of size 1, and a complex pair one of size 2. The two matrices
    map the stages to that basis and back.
    """
    blocks, there, back = [], [], []
    given = tableau.eigenvalues, tableau.to_eigenbasis, tableau.from_eigenbasis.T
    for value, row, column in zip(*given, strict=True):
        size = 1 + bool(value.imag)
        blocks.append(np.array([[value.real, -value.imag], [value.imag, value.real]])[:size, :size])
        there += [row.real, row.imag][:size]
        back += [column.real, -column.imag][:size]
    return blocks, np.array(there), np.array(back).T


class ProgramAlgebra:
    """A `NewtonAlgebra` for one member.

    Attributes:
        counts: Variables with its `jacobians` and `iterations` so far.
    """

    slow_rate = 0.03

    def __init__(self, space: ProgramSpace) -> None:
        self._space, self._solver, zero = space, space.solver, space.zero
        self._jacobian = _Jacobians(space, 1)
        self._blocks, self._there, self._back = _real_form(space.tableau)
        self._factors = [_Factors(space.solver, len(x)) for x in self._blocks]
        self._state = space.xp.variables(size=zero, is_stale=zero == 0)  # of the factors
        self.counts = space.xp.variables(jacobians=zero, iterations=zero)
        self._coupled: dict[bool, _Factors] = {}

    @cached_property
    def _at_stages(self) -> _Jacobians:
        return _Jacobians(self._space, len(self._space.tableau.c))

    def renew(self, equations: StageEquations, t: Tensor, y: Tensor, members: Tensor) -> None:
        self._jacobian.fill([t], y, members)
        self._state.is_stale |= members
        self.counts.jacobians += members

    def growth(
        self, equations: StageEquations, slopes: Tensor, tolerance: Tolerance, members: Tensor
    ) -> Tensor:
        space, program, size = self._space, self._solver.program, self._solver.layout.size
        h: Any = equations.h
        signs = unseen_elements(equations, slopes, tolerance) * h.sign() * members
        scratch = program.workspace(size**2 * 8 // signs.element_size(), signs.dtype)
        eps = torch.full((1,), space.eps, dtype=signs.dtype)
        rate = program.routine("growth", [scratch, self._jacobian.stack, signs, eps], (size,), eps)
        longest = longest_step(TENSORS, tolerance.rtol.amin().double())
        return space.largest(torch.where(rate > 0, rate / longest, 0.0))

    def simplified(self, equations: StageEquations, sizes: Tensor) -> Solve:
        space, state, before = self._space, self._state, self._state.size
        changed = space.everyone & (state.is_stale | ((sizes - before).abs() > 1e-6 * before.abs()))
        for _ in space.xp.branch(changed):
            state.size = size = torch.where(changed, sizes, before)
            state.is_stale &= ~changed
            for factors, block in zip(self._factors, self._blocks, strict=True):
                factors.factorise(self._jacobian, torch.from_numpy(block.copy()) * size)
        return self._solve_simplified

    def _solve_simplified(self, residuals: Tensor, scale: Tensor) -> tuple[Tensor, bool]:
        space, sizes = self._space, list(map(len, self._blocks))
        parts = space.product(space.for_each_block(self._there), residuals).split(sizes, 1)
        solved = [factors.solve(x) for factors, x in zip(self._factors, parts, strict=True)]
        return space.product(space.for_each_block(self._back), torch.cat(solved, 1)), True

    def solve_real(self, right: Tensor, scale: Callable[[], Tensor]) -> Tensor:
        return torch.cat([self._factors[0].solve(row) for row in right.split(1, 1)], 1)

    def full(self, equations: StageEquations, points: Tensor) -> Solve:
        """Return the linear solver of full Newton, with the Jacobian at each stage's own point.

        This overwrites the factors of the previous call. Coupled and decoupled equations have
        separate factors.
        """
        solver, members = self._solver, self._space.everyone
        if equations.is_decoupled not in self._coupled:
            self._coupled[equations.is_decoupled] = _Factors(solver, len(equations.times))
        factors = self._coupled[equations.is_decoupled]
        self.counts.jacobians += solver.active
        self._at_stages.fill(equations.times, points, members)
        factors.factorise(self._at_stages, equations.weights)
        return lambda residuals, _: (factors.solve(residuals), True)

    def count(self, iterations: Tensor) -> None:
        self.counts.iterations += iterations


def pull_back_stages(
    solver: Solver,
    times: Sequence[Tensor],
    h: float | Tensor,
    y0: Tensor,
    stages: Tensor,
    cotangents: Tensor,
) -> Tensor:
    """Backpropagate through the stage equations of an implicit step from `y0`.

    Given the `cotangents` of the stages, of shape (1, s, n), return the cotangent of `y0`, and add
    to the gradients of the kernel's arguments for the active members. By the implicit function
    theorem, the cotangents of `func`'s values solve the transposed Newton system.
    """
    assert isinstance(solver.tableau, Collocation)
    space, program, members = ProgramSpace(solver, solver.tableau), solver.program, solver.active
    equations, count = StageEquations(space, times, h, y0), len(solver.tableau.c)
    jacobians, factors, points = (
        _Jacobians(space, count),
        _Factors(solver, count),
        equations.points(stages),
    )
    jacobians.fill(equations.times, points, members)
    factors.factorise(jacobians, equations.weights, transposed=True)
    of_slopes = factors.solve(cotangents)
    slopes = list(map(solver.func, equations.times, points.unbind(1)))
    program.pull_back(slopes, of_slopes.unbind(1), [], members)
    return program.routine("pull", [jacobians.stack, of_slopes], jacobians.sizes, y0)
