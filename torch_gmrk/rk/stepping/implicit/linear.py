"""The linear systems of Newton's method, for right-hand sides of shape (M, s, n).

The simplified method has one Jacobian J for all stages, and (I - h A x J) x = r decouples into
(I - h lambda J) w = r' for the eigenvalues of A. The full method, and the derivatives, have a
Jacobian for each stage and solve for all stages at once.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Mask, Numbers
from ....common.linalg import inv_ex, lu_factor_ex, lu_solve, solve_ex
from ....common.tensors import download, upload
from .equations import StageEquations, StageSpace
from .krylov import gmres
from .source import Linearisation

_MOST_PRODUCTS = 600  # in one simplified solve; beyond that, a smaller step is cheaper
_MOST_COUPLED_PRODUCTS = 20_000
# Up to this size a block is inverted: a product costs a fraction of a call of `lu_solve`.
_LARGEST_INVERTED = 24


class SimplifiedSystem:
    """The Jacobian at the start of some step, and its factors for some step size.

    Attributes:
        solved: Whether the last solve reached its accuracy for each member. With factors it
            always does.
    """

    def __init__(self, space: StageSpace) -> None:
        tableau, layout = space.tableau, space.field.layout
        self._real_eigenvalues = int((tableau.eigenvalues.imag == 0).sum())
        real = self._real_eigenvalues == len(tableau.eigenvalues)
        self._dtype = layout.real_dtype if real else layout.real_dtype.to_complex()
        to, back = tableau.to_eigenbasis, tableau.from_eigenbasis
        self._eigenvalues, self._to, self._from, self._assembly = (
            upload(x.real if real else x, layout.device, self._dtype).expand(
                space.blocks.count, -1, -1
            )
            for x in (
                tableau.eigenvalues[:, None],
                to,
                back,
                (to.T[:, None] * back).reshape(-1, len(to)),
            )
        )
        self._product, self._xp = space.product, space.xp
        self.matrices: Tensor | None = None  # (M, 1, n, n)
        self.times_jacobian: Callable[[Tensor], Tensor]
        self._factors: tuple[Tensor, Tensor] | None = None
        self._axes: Tensor | None = None
        self._inverted = space.blocks.size <= _LARGEST_INVERTED
        self._factored_for: tuple[Numbers, float | Tensor] | None = None
        self.solved: Mask = True

    def update_jacobian(self, space: StageSpace, found: Linearisation, members: Mask) -> None:
        """Store the Jacobian `found` for the `members`.

        The others keep their old matrices, so that no member depends on the rest of its batch.
        """
        if found.matrices is None:
            self.times_jacobian = found.products.product
            return
        before = found.matrices if self.matrices is None else self.matrices
        self.matrices = space.choose(members, found.matrices, before)
        self._factors = self._factored_for = None

    def set_step_size(self, h: float | Tensor, on_host: Numbers) -> None:
        """Factorise for the step size `h`, unless the factors are for almost the same size.

        `on_host` is `h` as a float or an array.
        """
        if self._factored_for is not None:
            before = self._factored_for[0]
            if self._xp.any(abs(on_host - before) > 1e-6 * abs(before)):
                self._factors = None
            else:
                on_host, h = self._factored_for
        self._factored_for = on_host, h
        if self._factors is not None:
            return
        self._shifts = self._eigenvalues * h
        if self.matrices is not None:
            self._factors = self._factorise(self.matrices)

    def _factorise(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the LU factors and pivots of I - h lambda J, for each eigenvalue lambda.

        For small blocks, return two transposed inverses instead: that of the system for all stages,
        and that for the first eigenvalue.
        """
        count, size, stages = matrices.shape[0], matrices.shape[-1], self._to.shape[-1]
        if self._axes is None:
            self._axes = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
        shifted = self._axes - self._shifts.unsqueeze(-1) * matrices
        if not self._inverted:
            return lu_factor_ex(shifted)[:2]
        inverses = inv_ex(shifted.mT)[0]
        whole = self._product(self._assembly, inverses.flatten(2)).real
        whole = whole.reshape(count, stages, stages, size, size).transpose(2, 3)
        return whole.reshape(count, stages * size, stages * size), inverses.select(1, 0).real

    def solve(self, residuals: Tensor, scale: Callable[[], Tensor]) -> Tensor:
        """Solve (I - h A x J) x = `residuals`, for all stages.

        GMRES, if it is used, stops once its residual is small compared with `scale()`.
        """
        if self._factors is not None and self._inverted:
            flat = residuals.flatten(1).unsqueeze(1)
            return self._product(flat, self._factors[0]).view_as(residuals)
        decoupled = self._product(self._to, residuals.to(self._dtype))
        return self._product(self._from, self._solve_decoupled(decoupled, scale)).real

    def solve_real(self, right: Tensor, scale: Callable[[], Tensor]) -> Tensor:
        """Solve (I - h lambda J) x = r for each of the S rows r of `right` (M, S, n).

        lambda is the first eigenvalue of A, which must be real.
        """
        if self._factors is not None and self._inverted:
            return self._product(right, self._factors[1])
        rows = right.to(self._dtype).split(1, 1)
        return torch.cat([self._solve_decoupled(row, scale) for row in rows], 1).real

    def _solve_decoupled(self, right: Tensor, scale_of: Callable[[], Tensor]) -> Tensor:
        """Solve row i of `right` with I - h lambda_i J, by the LU factors or else by GMRES."""
        blocks, count, size = right.shape
        if self._factors is not None:
            factors, pivots = (x.narrow(1, 0, count) for x in self._factors)
            return lu_solve(factors, pivots, right.unsqueeze(-1)).squeeze(-1)
        shifts, eps = self._shifts.narrow(1, 0, count), torch.finfo(right.dtype).eps
        scale = torch.maximum(scale_of(), eps * right.abs().amax(1, keepdim=True))

        def operator(scaled: Tensor) -> Tensor:
            vectors = scaled.view(right.shape) * scale
            products = [self._times_complex(x, i) for i, x in enumerate(vectors.split(1, 1))]
            return ((vectors - shifts * torch.cat(products, 1)) / scale).flatten(0, 1)

        target = np.full(blocks * count, 0.05 * size**0.5)
        with torch.no_grad():
            solution, reached = gmres(
                operator, (right / scale).flatten(0, 1), target, _MOST_PRODUCTS
            )
        self.solved = reached.reshape(blocks, count).all(1) if blocks > 1 else bool(reached.all())
        return solution.view(right.shape) * scale

    def _times_complex(self, vector: Tensor, eigenvalue: int) -> Tensor:
        """Return J times a complex vector. For a real eigenvalue the imaginary part is skipped."""
        product = self.times_jacobian(vector.real)
        if eigenvalue < self._real_eigenvalues:
            return product.to(self._dtype)
        return torch.complex(product, self.times_jacobian(vector.imag))

    def drop_factors(self) -> None:
        self._factors = None


def coupled_matrix(matrices: Tensor, weights: Tensor) -> Tensor:
    """Return the matrix (M, s n, s n) of the map x_i -> x_i - J_i sum_j w_ij x_j.

    `matrices` (M, s, n, n) are the Jacobians J_i, and `weights` is w = h A.
    """
    count, stages, size, _ = matrices.shape
    terms = matrices.unsqueeze(3) * weights.reshape(count, stages, 1, stages, 1)
    axes = torch.eye(stages * size, dtype=terms.dtype, device=terms.device)
    return axes - terms.reshape(count, stages * size, stages * size)


def solve_coupled(
    equations: StageEquations, found: Linearisation, right: Tensor, share: float, transposed: bool
) -> tuple[Tensor, bool]:
    """Solve the system of `coupled_matrix`, or its transpose, directly or by GMRES.

    Return the solution, and whether the residual has fallen to the fraction `share` of `right`.
    """
    weights, product = equations.weights, equations.space.product
    if found.matrices is not None:
        system, flat = coupled_matrix(found.matrices, weights), right.reshape(len(right), -1, 1)
        solution = solve_ex(system.mT if transposed else system, flat)[0]
        return solution.reshape(right.shape), True

    def operator(rows: Tensor) -> Tensor:
        x = rows.view(right.shape)
        if transposed:
            return (x - product(weights.mT, found.products.transposed_product(x))).flatten(1)
        return (x - found.products.product(product(weights, x))).flatten(1)

    norms = download(torch.linalg.vector_norm(right, dim=(1, 2)))
    with torch.no_grad():
        solution, reached = gmres(operator, right.flatten(1), share * norms, _MOST_COUPLED_PRODUCTS)
    return solution.view(right.shape), bool((reached | ~np.isfinite(norms)).all())
