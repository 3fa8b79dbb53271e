"""Explicit Butcher tableaus, with their continuous extensions."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.polynomials import lagrange_integrals
from ...common.tensors import Array


class Sum(NamedTuple):
    """A weighted sum of stages, as `weight * (k[lead] + sum of ratio * k[index])`.

    Factoring out the largest weight leaves one multiplication by the step size, and adds the
    whole increment to the state with a single rounding.
    """

    lead: int
    weight: float
    rest: tuple[tuple[int, float], ...]


def weighted(weights: Sequence[float]) -> Sum:
    """Return these weights of the stages as a `Sum`, led by the one of largest magnitude."""
    lead = 0
    for index, weight in enumerate(weights):
        if abs(weight) > abs(weights[lead]):
            lead = index
    rest = [(i, w / weights[lead]) for i, w in enumerate(weights) if i != lead and w != 0]
    return Sum(lead, weights[lead], tuple(rest))


class Tableau:
    """An explicit Runge-Kutta method.

    Args:
        c: The node of each stage.
        a: The rows of the Butcher matrix, from the second stage on.
        b: The weights. If they are also the last row of `a`, the last stage of a step is the
            first of the next ("first same as last").
        observed: The stages on which the GMRK posterior is conditioned: the integral of the
            polynomial through them has the weights `b`. Their number is the order. The default is
            the first `len(b)` stages.
        dense: For each stage, the coefficients of theta^1, theta^2, ... in its weight inside the
            step. The default is the integral of that polynomial, which is the posterior mean.
        error: The weights of the embedded error estimate of an adaptive method.
    """

    implicit = False

    def __init__(
        self,
        c: Sequence[float],
        a: Sequence[Sequence[float]],
        b: Sequence[float],
        *,
        observed: Sequence[int] | None = None,
        dense: Sequence[Sequence[float]] | None = None,
        error: Sequence[float] | None = None,
    ) -> None:
        self.c, self.a, self.b, self.error = tuple(c), a, tuple(b), error
        self.observed = tuple(range(len(b)) if observed is None else observed)
        self.nodes = tuple([self.c[i] for i in self.observed])
        self.order = len(self.nodes)
        self.error_order = self.order  # the error estimate of one step is O(h^error_order)
        self.adaptive = error is not None
        self.fsal = len(c) > len(b)

        self.polynomial = [[0.0] * self.order for _ in c]
        for stage, weights in zip(self.observed, lagrange_integrals(self.nodes), strict=True):
            self.polynomial[stage] = weights
        self.dense = self.polynomial if dense is None else dense
        self.dense_stages = [i for i, weights in enumerate(self.dense) if any(weights)]
        self.dense_rows = list(zip(*[self.dense[i] for i in self.dense_stages], strict=True))

        self.stage_sums = [weighted(row) for row in a]
        self.step_sum = weighted(b)
        self.error_sum = None if error is None else weighted(error)
        # h^(q-1) times the q-th derivative of the integrated interpolant.
        self.top_derivative = weighted(
            [math.factorial(self.order) * w[-1] for w in self.polynomial]
        )

    @functools.cached_property
    def dense_matrix(self) -> Array:
        """`dense_rows` as an array, with a row per power of theta and a column per dense stage."""
        return np.array(self.dense_rows, dtype=np.float64)


def second_order(alpha: float) -> Tableau:
    """Return the two-stage method of order 2 with the nodes 0 and `alpha`."""
    return Tableau([0.0, alpha], [[alpha]], [1 - 1 / (2 * alpha), 1 / (2 * alpha)])


def third_order(u: float, v: float) -> Tableau:
    """Return the three-stage method of order 3 with the nodes 0, `u` and `v`."""
    a32 = v * (v - u) / (u * (2 - 3 * u))
    b2, b3 = (2 - 3 * v) / (6 * u * (u - v)), (2 - 3 * u) / (6 * v * (v - u))
    return Tableau([0.0, u, v], [[u], [v - a32, a32]], [1 - b2 - b3, b2, b3])


def hermite(b: Sequence[float]) -> list[list[float]]:
    """Return the `dense` weights of the cubic Hermite interpolant through both ends of a step.

    The result has one row more than `b`, for a last stage that is the slope at the step's end.
    """
    dense = [[0.0, 3 * weight, -2 * weight] for weight in b]
    dense[0] = [1.0, dense[0][1] - 2, dense[0][2] + 1]
    return [*dense, [0.0, -1.0, 1.0]]


def bosh3() -> Tableau:
    """Return the Bogacki-Shampine 3(2) pair."""
    b = [2 / 9, 1 / 3, 4 / 9]
    error = [-5 / 72, 1 / 12, 1 / 9, -1 / 8]
    return Tableau([0.0, 1 / 2, 3 / 4, 1.0], [[1 / 2], [0, 3 / 4], b], b, error=error)


def three_eighths() -> Tableau:
    """Return Kutta's 3/8 rule, which is torchdiffeq's "rk4", with a cubic interpolant."""
    return Tableau(
        [0.0, 1 / 3, 2 / 3, 1.0],
        [[1 / 3], [-1 / 3, 1.0], [1.0, -1.0, 1.0]],
        [1 / 8, 3 / 8, 3 / 8, 1 / 8],
        dense=[[1, -15 / 8, 1], [0, 15 / 8, -3 / 2], [0, 3 / 8, 0], [0, -3 / 8, 1 / 2]],
    )


def dopri5() -> Tableau:
    """Return the Dormand-Prince 5(4) pair, with Shampine's quartic interpolant."""
    b = [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]
    a = [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        b,
    ]
    # Shampine's quartic is the Hermite cubic plus these weights times theta^2 (1 - theta)^2.
    bump = [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
    dense = [[p, q + d, r - 2 * d, d] for (p, q, r), d in zip(hermite(b), bump, strict=True)]
    # torchdiffeq uses 2/3 of the textbook weights; so do we, so that a tolerance means the same.
    textbook = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
    c = [0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0]
    error = [2 / 3 * weight for weight in textbook]
    return Tableau(c, a, b, observed=[0, 2, 3, 4, 5], dense=dense, error=error)
