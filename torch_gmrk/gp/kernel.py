"""The variance of one step's error R(theta) = W(theta) - sum_i b_i(theta) W'(c_i).

W is the q-times integrated Wiener process. The terms of Var R cancel to five digits at q = 5, so it
is derived once per set of nodes in exact fractions, as a polynomial between each pair of nodes.
"""

import functools
from fractions import Fraction
from math import comb, factorial
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyadd, polymul, polypow, polyval
from torch import Tensor

from ..common.arithmetic import safe_sqrt
from ..common.polynomials import lagrange_integrals
from ..common.tensors import Array, Host, host_tensor, same_kind

Nodes = tuple[float, ...]


def _poly(*coefficients: Fraction | int) -> Any:
    """Return the polynomial with these coefficients as exact fractions, lowest degree first."""
    return np.array([Fraction(each) for each in coefficients], dtype=object)


def _total(terms: Any) -> Any:
    return functools.reduce(polyadd, terms, _poly(0))


def _wiener(early: Any, m: int, gap: Any, n: int) -> Any:
    """Return the integral from 0 to a of (a - s)^m (a + gap - s)^n / (m! n!), with a = `early`.

    This is the covariance of the m- and n-times integrated Wiener processes at a and a + gap.
    """
    return _total(
        polymul(polypow(early, m + j + 1), polypow(gap, n - j))
        * Fraction(comb(n, j), (m + j + 1) * factorial(m) * factorial(n))
        for j in range(n + 1)
    )


def _piece(nodes: list[Fraction], left: Fraction | None) -> Any:
    """Return Var R(left + x) as a polynomial in x, which holds up to the next node.

    If `left` is None, return Var R(-x), for times before the step's start.
    """
    q = len(nodes)
    theta = _poly(0, -1) if left is None else _poly(left, 1)
    weights = [
        _total(polypow(theta, power + 1) * value for power, value in enumerate(integral))
        for integral in lagrange_integrals(nodes)
    ]
    terms = [_wiener(-theta if left is None else theta, q, _poly(0), q)]
    for c, weight in zip(nodes, weights, strict=True):
        against = _total(
            other * _wiener(_poly(min(c, d)), q - 1, _poly(abs(c - d)), q - 1)[0]
            for d, other in zip(nodes, weights, strict=True)
        )
        if left is not None:  # before 0, W is independent of the stages
            gap = polyadd(theta, _poly(-c))
            cross = (
                _wiener(_poly(c), q - 1, gap, q) if c <= left else _wiener(theta, q, -gap, q - 1)
            )
            against = polyadd(against, -2 * cross)
        terms.append(polymul(weight, against))
    return _total(terms)


@functools.lru_cache(maxsize=64)
def _pieces(nodes: Nodes) -> tuple[Array, Array, float]:
    """Return the sorted nodes, a table of the coefficients of Var R, and Var R(1).

    The table's first row holds before theta = 0, and each further row after one of the nodes.
    """
    exact = [Fraction(node).limit_denominator(10**12) for node in nodes]
    lefts = sorted({Fraction(0), *exact})
    pieces = [_piece(exact, left) for left in (None, *lefts)]
    table = np.zeros((len(pieces), max(map(len, pieces))))
    for row, piece in zip(table, pieces, strict=True):
        row[: len(piece)] = piece
    at_end: Any = polyval(np.array(1 - lefts[-1], dtype=object), pieces[-1])
    return np.array(lefts, dtype=np.float64), table, float(at_end)


def end_stddev(nodes: Nodes) -> float:
    """Return the standard deviation of R(1)."""
    return _pieces(nodes)[2] ** 0.5


def step_stddev(nodes: Nodes, position: Array, theta: Host) -> Tensor:
    """Return the stddev of R(theta) as a host tensor. `position` is `theta` in NumPy."""
    lefts, table, _ = _pieces(nodes)
    piece = np.searchsorted(lefts, position, "right")
    origin, direction = np.append(0.0, lefts)[piece], np.where(piece == 0, -1.0, 1.0)
    x = (theta - same_kind(origin, theta)) * same_kind(direction, theta)
    square = same_kind(table[piece, -1], theta)
    for power in reversed(range(table.shape[1] - 1)):
        square = square * x + same_kind(table[piece, power], theta)
    return safe_sqrt(host_tensor(square))
