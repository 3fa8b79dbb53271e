"""The Cholesky and QR factorisations of an update. Both have derivatives of any order."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...common.linalg import cholesky_ex, qr

Product = Callable[[Tensor, Tensor], Tensor]


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def whitener(covariance: Tensor) -> Tensor:
    """Return the lower triangular W for which W covariance W^T is the identity."""
    identity = _identity(covariance.shape[-1], covariance)
    return solve_triangular(cholesky_ex(covariance)[0], identity, upper=False)


def log_determinant(triangular: Tensor) -> Tensor:
    """Return log |det| of each triangular matrix."""
    diagonal = triangular.diagonal(dim1=-2, dim2=-1)
    # Multiply by the sign, since not every device has the second derivative of abs.
    return (diagonal * diagonal.detach().sign()).log().sum(-1)


class Conditioned(NamedTuple):
    """The posterior of z given `target = design z + e`, where z and e are standard normal.

    Attributes:
        mean: Shape (N, d, 1).
        root: Shape (N, d, d): a square root of the posterior covariance.
        deviance: Shape (N,): -2 log p(target), without the constant m log(2 pi).
    """

    mean: Tensor
    root: Tensor
    deviance: Tensor


def condition_white_noise(design: Tensor, target: Tensor, product: Product) -> Conditioned:
    """Return the posterior of z for `design` (N, m, d) and `target` (N, m, 1).

    This is ridge regression by QR, which avoids forming `design^T design`. The prior adds the rows
    of the identity, which give the matrix full rank, so the factorisation's gradient is finite.
    """
    count, rows, size = design.shape
    identity = _identity(size, design)
    basis, upper = qr(torch.cat([design, identity.expand(count, -1, -1)], 1))
    root = solve_triangular(upper, identity, upper=True)
    mean = product(root, product(basis.narrow(1, 0, rows).mT, target))
    misfit = torch.cat([target - product(design, mean), mean], 1)
    return Conditioned(mean, root, misfit.square().sum((1, 2)) + 2 * log_determinant(upper))
