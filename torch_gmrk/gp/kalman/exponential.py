"""The exact transition of dx = A x ds + dW over one unit of time, by scaling and doubling.

It holds for any A, however stiff, and in any units. Van Loan's block exponential would overflow for
a stiff A, and a norm of A would depend on the units.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ...common.arithmetic import matmul
from ...common.tensors import Array, download, upload
from .algebra import Transition
from .full import Full

_DEGREE = 6  # of the Taylor polynomial
_SHORT = 0.1  # the size of A up to which that is right to 2e-10
_MOST_DOUBLINGS = 80
# Until the last few doublings the identity is kept apart, since it would swallow slow changes.
_LAST_DOUBLINGS = 6


@functools.cache
def _coefficients(terms: int) -> Array:
    """Return the weights of A^0 .. A^6 in exp(A) - I, and in the Legendre series of exp(A s)."""
    factorial, degrees = math.factorial, range(_DEGREE + 1)
    rows = [[0.0] + [1 / factorial(j) for j in degrees[1:]]]
    for k in range(terms):
        scale = math.sqrt(2 * k + 1)
        rows.append(
            [
                j >= k and scale * factorial(j) / factorial(j - k) / factorial(j + k + 1)
                for j in degrees
            ]
        )
    return np.array(rows, dtype=np.float64)


def _largest(values: Tensor) -> float:
    return download(values.detach().nan_to_num(0.0, 0.0, 0.0).amax()).item()


def fastest_rate(matrices: Tensor) -> float:
    """Return about the largest eigenvalue among these matrices, whatever the units of the state."""
    matrices = matrices.detach()
    return math.sqrt(_largest((matrices * matrices.mT).abs().sum((-2, -1))))


def exact_transition(algebra: Full, generator: Tensor, rate: Tensor) -> Transition:
    """Return the transition for A of shape (N, d, d), and noise of the variance `rate` (N, d)."""
    product, (count, size, _) = algebra.product, generator.shape
    unit = max(fastest_rate(generator), _SHORT)
    powers = [algebra.identity.expand_as(generator), generator / unit]
    for j in range(2, _DEGREE + 1):
        powers.append(product(powers[j // 2], powers[j - j // 2]))
    table = torch.stack(powers)

    # Al-Mohy and Higham (2009): roots of the highest powers bound what the polynomial leaves out.
    norms = table[-2:].detach().abs().sum(-1)
    reach = unit * _largest(
        torch.maximum(norms[0] ** (1 / (_DEGREE - 1)), norms[1] ** (1 / _DEGREE))
    )
    # The noise passes along a chain of d integrators as a polynomial of degree d - 1.
    terms = min(max(size, 3), 5)
    doublings = min(math.ceil(math.log2(max(reach / _SHORT, size / terms, 1))), _MOST_DOUBLINGS)
    weights = _coefficients(terms) * (unit / 2**doublings) ** np.arange(_DEGREE + 1)
    sums = matmul(upload(weights, table.device, table.dtype), table.flatten(1))
    change, series = sums.view(-1, count, size, size).split([1, terms])
    change, series = change.squeeze(0), series.permute(1, 2, 0, 3).flatten(2)
    noise = product(series * (rate / 2**doublings).repeat(1, terms).unsqueeze(1), series.mT)

    matrix = algebra.identity + change
    for left in range(doublings, 0, -1):
        noise = algebra.add_product(noise, product(matrix, noise), matrix.mT)
        if left > _LAST_DOUBLINGS:
            change = algebra.add_product(2 * change, change, change)
            matrix = algebra.identity + change
        else:
            matrix = product(matrix, matrix)
    return Transition(matrix, noise + noise.detach() * (algebra.identity * algebra.rounding))
