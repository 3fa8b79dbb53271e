"""Restarted GMRES, for many systems at once, in memory linear in their size."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....common.arithmetic import products_are_exact
from ....common.tensors import Array, download, upload

_RESTART = 60
_CHECK_EVERY = 6  # iterations; a check reads the device


def gmres(
    operator: Callable[[Tensor], Tensor], right: Tensor, target: Array, most_products: int
) -> tuple[Tensor, Array]:
    """Solve `operator(x) = right` for each row of shape (K, n), real or complex.

    Returns the solutions, and whether each residual's norm has come down to `target` (K,).
    """
    solution, residual, spent = torch.zeros_like(right), right, 0
    norms = download(torch.linalg.vector_norm(right, dim=1))
    target = np.maximum(target, 10 * torch.finfo(right.dtype).eps * norms)
    while (norms > target).any() and spent < most_products:
        correction, used, predicted = _cycle(operator, residual, norms, target)
        solution, spent = solution + correction, spent + used + 1
        residual = right - operator(solution)
        before, norms = norms, download(torch.linalg.vector_norm(residual, dim=1))
        # If the residual was predicted to meet the target but has stopped falling, what is left is
        # the rounding error of the products.
        at_rounding = (predicted <= target) & (norms > before / 4)
        target = np.where(at_rounding, np.maximum(target, norms), target)
        if not ((norms > target) & (norms < 0.999 * before)).any():
            break
    return solution, norms <= target


def _cycle(
    operator: Callable[[Tensor], Tensor], residual: Tensor, norms: Array, target: Array
) -> tuple[Tensor, int, Array]:
    """Run one cycle of GMRES, by Arnoldi's process.

    Return the correction, the number of products used, and the predicted norms of the residuals.
    """
    count, size = residual.shape
    length, tiny = min(_RESTART, size), torch.finfo(residual.dtype).tiny
    basis = residual.new_empty(count, length + 1, size)
    hessenberg = residual.new_zeros(count, length + 1, length)
    vector = residual / torch.linalg.vector_norm(residual, dim=1, keepdim=True).clamp_min(tiny)
    for used in range(1, length + 1):
        basis.select(1, used - 1).copy_(vector)
        known, column = basis.narrow(1, 0, used), hessenberg.select(2, used - 1)
        vector = operator(vector)
        for _ in range(2):  # once is not enough to keep the basis orthogonal
            overlaps = _inner_products(known, vector)
            vector = vector - _combination(known, overlaps)
            column.narrow(1, 0, used).add_(overlaps)
        norm = torch.linalg.vector_norm(vector, dim=1, keepdim=True)
        column.narrow(1, used, 1).copy_(norm)
        vector = vector / norm.clamp_min(tiny)
        if used % _CHECK_EVERY == 0 or used == length:
            weights, predicted = _least_squares(
                hessenberg.narrow(1, 0, used + 1).narrow(2, 0, used), norms
            )
            if not (predicted > target).any():
                break
    return _combination(known, upload(weights, residual.device, residual.dtype)), used, predicted


def _inner_products(basis: Tensor, vector: Tensor) -> Tensor:
    if products_are_exact(basis):
        return (vector.conj().unsqueeze(1) @ basis.mT).squeeze(1).conj()
    return (basis.conj() * vector.unsqueeze(1)).sum(2)


def _combination(basis: Tensor, weights: Tensor) -> Tensor:
    if products_are_exact(basis):
        return (weights.unsqueeze(1) @ basis).squeeze(1)
    return (weights.unsqueeze(2) * basis).sum(1)


def _least_squares(hessenberg: Tensor, norms: Array) -> tuple[Array, Array]:
    """Minimise |H w - norm e_1| on the host. Return the weights w and the minima."""
    if hessenberg.is_complex():
        matrix = download(torch.view_as_real(hessenberg)) @ np.array([1, 1j])
    else:
        matrix = download(hessenberg)
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    # Scale the columns, or one that a small eigenvalue makes small would look like a breakdown.
    scales = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    weights = np.linalg.pinv(matrix / scales[:, None], 1e-14)[..., 0] / scales * norms[:, None]
    residual = (matrix @ weights[..., None])[..., 0]
    residual[:, 0] -= norms
    return weights, np.linalg.norm(residual, axis=1)
