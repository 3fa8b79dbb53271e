"""The exact transition of dx = A x ds + dW over one unit of time, by scaling and squaring.

A Taylor series gives the transition matrix and the noise covariance over a short interval, and that
interval is then doubled repeatedly. This works for any A, however stiff, and in any units of the
state. Van Loan's block exponential would overflow for a stiff A, and an interval chosen from a norm
of A would depend on the units.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.arithmetic import matmul
from ...common.tensors import Array, download, powers, upload
from .algebra import Transition
from .full import Full

_DEGREE = 6  # of the Taylor polynomial
_SHORT = 0.1  # the size of A up to which that polynomial is accurate to 2e-10
_MOST_DOUBLINGS = 80
# Until the last few doublings we carry exp(A s) - I, since adding I would round slow changes away.
_LAST_DOUBLINGS = 6


@functools.cache
def _coefficients(terms: int) -> Array:
    """Return the weights of A^0 .. A^6 in several series, of shape (1 + terms, 7).

    The first row gives exp(A) - I. The others give the coefficients of exp(A s) in the orthonormal
    Legendre polynomials on 0 <= s <= 1, from which the noise covariance follows as a sum of
    squares.
    """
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


class TaylorTerms(NamedTuple):
    """The powers of N matrices A that the Taylor series needs.

    Attributes:
        powers: Shape (7, N, d, d): the powers 0 to 6 of A / unit.
        unit: Shape (N,): a scale of A that keeps those powers from overflowing.
        doublings: Shape (N,): how often the interval must be halved for the series to be accurate.
    """

    powers: Tensor
    unit: Tensor
    doublings: Tensor


class Piece(NamedTuple):
    """The transition over a part of the interval. `change` is `matrix` minus the identity."""

    change: Tensor
    matrix: Tensor
    noise: Tensor


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def fastest_rates(matrices: Tensor) -> Tensor:
    """Estimate each matrix's spectral radius as sqrt(sum |a_ij a_ji|).

    Unlike a norm, this does not depend on the units of the state's elements.
    """
    matrices = matrices.detach()
    return _finite((matrices * matrices.mT).abs().sum((-2, -1))).sqrt()


def _legendre_terms(size: int) -> int:
    """Return how many Legendre terms represent the noise of a state with `size` elements.

    Noise that passes along a chain of d integrators is a polynomial of degree d - 1 in time.
    """
    return min(max(size, 3), 5)


def taylor_terms(algebra: Full, generator: Tensor) -> TaylorTerms:
    """Return the powers of the matrices A (N, d, d), and how many doublings each needs."""
    size, unit = generator.shape[-1], fastest_rates(generator).clamp_min(_SHORT)
    listed = [algebra.identity.expand_as(generator), generator / unit.view(-1, 1, 1)]
    for j in range(2, _DEGREE + 1):
        listed.append(algebra.product(listed[j // 2], listed[j - j // 2]))
    table = torch.stack(listed)

    # Al-Mohy and Higham (2009): roots of the highest powers bound the truncation error.
    norms = _finite(table[-2:].detach().abs().sum(-1)).amax(-1)
    reach = unit * torch.maximum(norms[0] ** (1 / (_DEGREE - 1)), norms[1] ** (1 / _DEGREE))
    pieces = (reach / _SHORT).clamp(max(size / _legendre_terms(size), 1), 2.0**_MOST_DOUBLINGS)
    return TaylorTerms(table, unit, pieces.log2().ceil())


def first_piece(algebra: Full, terms: TaylorTerms, doublings: Tensor, rate: Tensor) -> Piece:
    """Return the transition over an interval of length 2^-doublings, from the Taylor series.

    `doublings` has shape (N,) or (). `rate` (N, d) is the noise's variance per unit of time.
    """
    table, (count, size) = terms.powers, rate.shape
    share, rows = (-doublings).exp2(), _legendre_terms(size)
    table = table * powers(terms.unit * share, _DEGREE).T.view(-1, count, 1, 1)
    sums = matmul(upload(_coefficients(rows), table.device, table.dtype), table.flatten(1))
    change, series = sums.view(-1, count, size, size).split([1, rows])
    change, series = change.squeeze(0), series.permute(1, 2, 0, 3).flatten(2)
    rate = (rate * share.unsqueeze(-1)).repeat(1, rows).unsqueeze(1)
    return Piece(change, algebra.identity + change, algebra.product(series * rate, series.mT))


def doubled(algebra: Full, piece: Piece, left: int | Tensor) -> Piece:
    """Return the transition over twice the piece's interval.

    `left` is the number of doublings that remain, including this one.
    """
    (change, matrix, noise), product, apart = piece, algebra.product, left > _LAST_DOUBLINGS
    noise = algebra.add_product(noise, product(matrix, noise), matrix.mT)
    if apart is False:
        return Piece(change, product(matrix, matrix), noise)
    base = change if apart is True else torch.where(apart, change, matrix)
    square = product(base, base)
    change = square.add(change, alpha=2)
    matrix = algebra.identity + change
    return Piece(change, matrix if apart is True else torch.where(apart, matrix, square), noise)


def finished(algebra: Full, piece: Piece) -> Transition:
    """Return the piece as a `Transition`, with a bound on rounding errors added to its noise."""
    noise = piece.noise
    return Transition(piece.matrix, noise + noise.detach() * (algebra.identity * algebra.rounding))


def exact_transition(algebra: Full, generator: Tensor, rate: Tensor) -> Transition:
    """Return the transition for A (N, d, d), and noise of variance `rate` (N, d) per unit time."""
    terms = taylor_terms(algebra, generator)
    most = terms.doublings.amax()
    piece = first_piece(algebra, terms, most, rate)
    for left in range(int(download(most).item()), 0, -1):
        piece = doubled(algebra, piece, left)
    return finished(algebra, piece)
