"""The derivatives of converged stages, by the implicit function theorem.

At a root of r(K) = F(y0 + h A K) - K, one step of Newton's method with the exact Jacobian changes
no value, and gives K its first derivative. Each further step, with the same constant Jacobian,
makes one more order exact. So `func` is called twice more at each stage, and neither the iterations
nor their Jacobian, which may be rough, are any part of the graph.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ....autograd.first_order import first_order, second_order
from ....autograd.tangents import with_zero_tangent
from ....common.compat import has_no_storage, transform_depth
from ....common.linalg import lu_factor_ex, lu_solve
from ....common.objects import shallow_copy
from ....errors import SolverError
from .blocks import Blocks
from .equations import StageEquations, StageSpace
from .linear import coupled_matrix, solve_coupled
from .source import LARGEST_DENSE_BY_DEFAULT, JacobianSource, Linearisation, fits_in_memory

_NO_SECOND = (
    "Autograd does not see all of func's dependence on y, or is not finite there, so this implicit "
    "solve has first derivatives only. Write func in PyTorch, without detach or a root of zero."
)
_NO_THIRD = (
    "An implicit method gives first and second derivatives only. For higher ones use torch.func, "
    "or an explicit method."
)
_NEEDS_MATRICES = (
    "{} needs the Jacobian of this implicit solve as a matrix, and with jacobian='free' or coupled "
    "members {}. Use options['jacobian']='dense' or 'batched'{}."
)


class Derivatives:
    """Attaches derivatives to the converged stages of a solve, using Jacobians of its own."""

    def __init__(self, space: StageSpace, source: JacobianSource, y: Tensor) -> None:
        self.space, self._source = shallow_copy(space), shallow_copy(source)
        self._source.function, self._source.checked = None, True
        if source.free and space.transformed:
            self._use_whole_state(y)

    def _use_whole_state(self, y: Tensor) -> None:
        """Treat the whole state as one block, or each member with per-sample steps.

        This is needed if the blocks turn out to be coupled, and by torch.func, which needs
        matrices.
        """
        space, source = self.space, self._source
        if not space.field.layout.per_sample:
            source.blocks = Blocks(space.field.layout, batched=False)
            self.space = StageSpace(space.field, space.tableau, source.blocks, y)
        source.free = source.blocks.size > LARGEST_DENSE_BY_DEFAULT and not space.transformed
        if not (source.free or fits_in_memory(source.blocks)):
            raise ValueError(
                _NEEDS_MATRICES.format("torch.func", "it is too large", ", or autograd")
            )

    def linked(self, solved: StageEquations, states: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return the stages with derivatives in y0, the times and all that `func` reads."""
        space, source, y0 = self.space, self._source, solved.given[2]
        constant, stages = StageEquations(space, *solved.given), space.blocks.stack(states)
        found = source.linearise(constant, constant.times, constant.points(stages), exact=True)
        if self._is_coupled(found):
            self._use_whole_state(y0)
            return self.linked(solved, states)
        if found.repaired and source.free and bool(found.products.product(stages + 1).any()):
            raise ValueError(
                "Autograd cannot differentiate func, and jacobian='free' has no other way to a "
                "gradient. Use 'dense' or 'batched', or solve under torch.no_grad()."
            )
        by_differences = found.repaired and not source.free
        by_differences = by_differences and (not source.by_autograd or bool(found.matrices.any()))

        equations = StageEquations(space, *solved.given, tracked=True)
        solve, stages = self._solver(constant, found), with_zero_tangent(stages, space.template)
        for order in range(1 if by_differences else max(2, transform_depth())):
            if order and not space.transformed:
                stages = second_order(stages, _NO_THIRD)
            points = equations.points(stages)
            if by_differences:
                slopes = equations.tracked_slopes(equations.times, points.detach())
                offsets = (points - points.detach()).unsqueeze(-2)
                slopes = slopes + (found.matrices * offsets).sum(-1)
            else:
                slopes = equations.tracked_slopes(equations.times, points)
            residual = slopes - stages
            zeros = residual - with_zero_tangent(residual.detach(), space.template)
            stages = stages + solve(torch.where(residual.isfinite(), zeros, 0))
        return space.blocks.states(
            first_order(stages, _NO_SECOND) if by_differences else stages, y0
        )

    def _is_coupled(self, found: Linearisation) -> bool:
        """Return whether the blocks depend on each other, or autograd cannot rule that out."""
        space, layout = self.space, self.space.field.layout
        if space.blocks.count == 1 or layout.per_sample:
            return False
        return found.repaired or bool(found.products.coupling(found.matrices, 100 * space.eps))

    def _solver(
        self, equations: StageEquations, found: Linearisation
    ) -> Callable[[Tensor], Tensor]:
        """Return the solver of Newton's linear system, for a right-hand side whose value is zero.

        Only the derivatives of that right-hand side need a real solve.
        """
        if self.space.transformed:
            factors = lu_factor_ex(coupled_matrix(found.matrices, equations.weights))
            return lambda x: lu_solve(*factors[:2], x.flatten(1).unsqueeze(2)).view(x.shape)
        if found.matrices is not None or found.repaired:  # the graph is not needed
            found = found._replace(products=None)
        solve = functools.partial(_solve, equations, found)
        return lambda zeros: _Solve.apply(solve, False, True, zeros)

    def fork(self) -> "Derivatives":
        forked = shallow_copy(self)
        forked.space, forked._source = shallow_copy(self.space), shallow_copy(self._source)
        return forked


def _solve(
    equations: StageEquations, found: Linearisation, right: Tensor, transposed: bool
) -> Tensor:
    """Solve Newton's linear system for all stages, or its transpose. Raise if GMRES fails."""
    if found.matrices is None and found.products is None:  # func does not depend on y
        return right.clone()
    if found.matrices is None and has_no_storage(right):
        if not fits_in_memory(equations.space.blocks):
            raise ValueError(
                _NEEDS_MATRICES.format("vectorize=True", "it is too large", ", or a loop")
            )
        found = found._replace(matrices=found.products.matrices())
    share = max(equations.space.eps**0.3, 3e-5)  # the second pass squares it
    solution, reached = solve_coupled(equations, found, right, share, transposed)
    if not reached:
        raise SolverError(
            "The Krylov solve for an implicit step's gradient did not converge. Take smaller "
            "steps, or use options['jacobian']='dense' or 'batched'.",
            cause="convergence",
        )
    return solution


class _Solve(torch.autograd.Function):
    """Applies a constant linear solve. It factorises only when a derivative needs it."""

    @staticmethod
    def forward(
        ctx: Any,
        solve: Callable[[Tensor, bool], Tensor],
        transposed: bool,
        is_zero: bool,
        right: Tensor,
    ) -> Tensor:
        ctx.solve, ctx.transposed = solve, transposed
        return torch.zeros_like(right) if is_zero else solve(right, transposed)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, _Solve.apply(ctx.solve, not ctx.transposed, False, grads[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Solve.apply(ctx.solve, ctx.transposed, False, tangents[3])
