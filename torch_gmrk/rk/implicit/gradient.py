"""The derivative of converged stages, by the implicit function theorem.

From K = F(y0 + h A K), a change dF at constant K gives dK = (I - J h A)^-1 dF. So `func` is called
once more at each stage under autograd, and the backward pass solves the transposed system, with
the exact Jacobians at the stages. Newton's iterations are no part of the graph.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...common.arithmetic import matmul
from ...errors import SolverError
from ..autograd.first_order import refuse_second_derivative
from .equations import StageEquations
from .jacobian import AutogradJacobian
from .linear import solve_coupled, solve_coupled_by_products

_NO_SECOND = (
    "An implicit method gives first derivatives only. For second derivatives use an explicit one."
)


def with_derivative(equations: StageEquations, stages: Tensor) -> Tensor:
    """`stages`, linked to y0, the times, and whatever `func` depends on."""
    source, times = equations.source, equations.times
    points = equations.blocks.split(equations.y0) + equations.tracked_h * equations.mixed(stages)
    matrices = None
    if source.by_autograd:
        points = points if points.requires_grad else points.requires_grad_()
        slopes = equations.tracked_slopes(times, points)
    elif source.free:
        raise ValueError(
            "Autograd cannot differentiate func, and jacobian='free' has no other way to a "
            "gradient. Use 'dense' or 'batched', or solve under torch.no_grad()."
        )
    else:
        matrices = equations.matrices(times, points.detach())
        linear = (matrices * (points - points.detach()).unsqueeze(-2)).sum(-1)
        slopes = equations.tracked_slopes(times, points.detach()) + linear
    solve = _TransposedSolve(equations.matrix, equations.h, matrices, source.free, equations.eps)
    return _Stages.apply(solve, stages, points, slopes)


class _TransposedSolve:
    def __init__(
        self, mixing: Tensor, h: float | Tensor, matrices: Tensor | None, free: bool, eps: float
    ) -> None:
        self._mixing, self._h, self._matrices, self._free = mixing, h, matrices, free
        self._share = max(eps**0.6, 1e-9)

    def __call__(self, points: Tensor, slopes: Tensor, grad: Tensor) -> Tensor:
        jacobian = AutogradJacobian(points, slopes)
        if not self._free:
            matrices = jacobian.matrices() if self._matrices is None else self._matrices
            return solve_coupled(matrices, self._mixing, self._h, grad, transposed=True)

        def operator(x: Tensor) -> Tensor:
            pulled = jacobian.transposed_product(x)
            return x - self._h * matmul(self._mixing.T, pulled.flatten(1)).view(pulled.shape)

        solution, reached = solve_coupled_by_products(operator, grad, self._share)
        if not reached:
            raise SolverError(
                "The Krylov solve for an implicit step's gradient did not converge. Take smaller "
                "steps, or use options['jacobian']='dense' or 'batched'.",
                cause="convergence",
            )
        return solution


class _Stages(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve: Callable[..., Tensor], stages: Tensor, points: Tensor, slopes: Tensor
    ) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(points, slopes)
        return stages.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        points, slopes = ctx.saved_tensors
        with torch.no_grad():
            solution = ctx.solve(points, slopes, grads[0].detach())
        return None, None, None, refuse_second_derivative(solution, [slopes, *grads], _NO_SECOND)
