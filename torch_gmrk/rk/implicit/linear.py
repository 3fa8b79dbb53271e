"""The linear systems of Newton's method.

The simplified method has one Jacobian J for all stages, and (I - h A x J) x = r falls apart into
(I - h lambda J) w = r' for the eigenvalues of A. The full method, and the gradient, have a Jacobian
for each stage and solve for all stages at once.
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.arithmetic import matmul
from ...common.tensors import Array, download, upload
from ..methods.collocation import Collocation
from .equations import StageEquations, with_autograd
from .krylov import gmres

_MOST_PRODUCTS = 600  # in one simplified solve; beyond that, a smaller step is cheaper
_MOST_COUPLED_PRODUCTS = 20_000


class SimplifiedSystem:
    """The Jacobian at the start of some step, and its factors for some step size.

    Attributes:
        solved: Whether the last solve reached its accuracy in each block; always so with factors.
    """

    def __init__(self, tableau: Collocation, like: Tensor) -> None:
        self._real_eigenvalues = int((tableau.eigenvalues.imag == 0).sum())
        real = self._real_eigenvalues == len(tableau.eigenvalues)
        self._dtype = like.dtype if real else like.dtype.to_complex()
        self._eigenvalues, self._to, self._from = (
            upload(x.real if real else x, like.device, self._dtype)
            for x in (
                tableau.eigenvalues[:, None, None],
                tableau.to_eigenbasis,
                tableau.from_eigenbasis,
            )
        )
        self._matrices: Tensor | None = None
        self._product: Callable[[Tensor], Tensor] | None = None
        self._factors: tuple[Tensor, Tensor] | None = None
        self._factored_for: tuple[Array, float | Tensor] | None = None
        self.solved: Array = np.array(True)

    def update_jacobian(self, equations: StageEquations, members: Array) -> None:
        """Members keep their own Jacobians, so that none depends on the rest of its batch."""
        at = [equations.start], equations.origin.unsqueeze(0)
        if equations.source.free:
            self._product = equations.jacobian(*at).product
            return
        fresh = equations.matrices(*at).squeeze(0)
        if self._matrices is not None and not members.all():
            fresh = torch.where(upload(members[:, None, None], fresh.device), fresh, self._matrices)
        self._matrices, self._factors, self._factored_for = fresh, None, None

    def set_step_size(self, h: float | Tensor, on_host: Array) -> None:
        if self._factored_for is not None:
            before = self._factored_for[0]
            if (abs(on_host - before) <= 1e-6 * abs(before)).all():
                h, on_host = self._factored_for[1], before
            else:
                self._factors = None
        self._factored_for, self._shifts = (on_host, h), self._eigenvalues * h
        if self._matrices is not None and self._factors is None:
            shifted = -self._shifts.unsqueeze(-1) * self._matrices
            shifted.diagonal(dim1=-2, dim2=-1).add_(1)
            self._factors = torch.linalg.lu_factor_ex(shifted)[:2]

    def solve(self, residuals: Tensor, scale: Tensor) -> Tensor:
        """For all stages. An error that is small beside `scale` is good enough."""
        decoupled = matmul(self._to, residuals.flatten(1).to(self._dtype))
        solved = self._solve_decoupled(decoupled.view(-1, *residuals.shape[1:]), scale)
        return matmul(self._from, solved.flatten(1)).real.reshape(residuals.shape)

    def solve_real(self, right: Tensor, scale: Tensor) -> Tensor:
        """For the first eigenvalue alone, which is real, and `right` of shape (M, n)."""
        return self._solve_decoupled(right.unsqueeze(0).to(self._dtype), scale).squeeze(0).real

    def _solve_decoupled(self, right: Tensor, scale: Tensor) -> Tensor:
        count = len(right)
        if self._factors is not None:
            factors, pivots = (x.narrow(0, 0, count) for x in self._factors)
            return torch.linalg.lu_solve(factors, pivots, right.unsqueeze(-1)).squeeze(-1)
        shifts = self._shifts.narrow(0, 0, count)

        def operator(scaled: Tensor) -> Tensor:
            vectors = scaled.view(right.shape) * scale
            products = torch.stack(
                [self._times_jacobian(x, i) for i, x in enumerate(vectors.unbind())]
            )
            return ((vectors - shifts * products) / scale).flatten(0, 1)

        target = np.full(count * right.shape[1], 0.05 * right.shape[2] ** 0.5)
        with with_autograd(), torch.no_grad():
            solution, reached = gmres(
                operator, (right / scale).flatten(0, 1), target, _MOST_PRODUCTS
            )
        self.solved = np.asarray(reached.reshape(count, -1).all(0))
        return solution.view(right.shape) * scale

    def _times_jacobian(self, vector: Tensor, eigenvalue: int) -> Tensor:
        assert self._product is not None
        product = self._product(vector.real.unsqueeze(0)).squeeze(0)
        if eigenvalue < self._real_eigenvalues:
            return product.to(self._dtype)
        return torch.complex(product, self._product(vector.imag.unsqueeze(0)).squeeze(0))

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied._factors = None  # they are large, and come out the same again
        return copied


def solve_coupled(
    matrices: Tensor, mixing: Tensor, h: float | Tensor, right: Tensor, transposed: bool
) -> Tensor:
    """x_i - h J_i sum_j a_ij x_j = r_i, or its transpose, for Jacobians (s, M, n, n)."""
    stages, count, size = right.shape
    terms = matrices.transpose(0, 1).unsqueeze(3) * mixing.view(stages, 1, stages, 1)
    system = terms.reshape(count, stages * size, stages * size) * -(
        h.unsqueeze(-1) if isinstance(h, Tensor) else h
    )
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    flat = right.transpose(0, 1).reshape(count, stages * size, 1)
    solution = torch.linalg.solve_ex(system.mT if transposed else system, flat)[0]
    return solution.reshape(count, stages, size).transpose(0, 1)


def solve_coupled_by_products(
    operator: Callable[[Tensor], Tensor], right: Tensor, share: float
) -> tuple[Tensor, bool]:
    """The same for an operator on (s, M, n), until the residual is `share` of `right`."""
    stages, count, size = right.shape

    def rows(x: Tensor) -> Tensor:
        return x.transpose(0, 1).reshape(count, stages * size)

    def unrows(x: Tensor) -> Tensor:
        return x.reshape(count, stages, size).transpose(0, 1)

    norms = download(torch.linalg.vector_norm(rows(right), dim=1))
    solution, reached = gmres(
        lambda x: rows(operator(unrows(x))), rows(right), share * norms, _MOST_COUPLED_PRODUCTS
    )
    return unrows(solution), bool((reached | ~np.isfinite(norms)).all())
