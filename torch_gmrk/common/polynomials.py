"""Lagrange quadrature weights, which are both Runge-Kutta weights and posterior mean weights."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TypeVar

Number = TypeVar("Number", float, Fraction)


def lagrange_integrals(nodes: Sequence[Number]) -> list[list[Number]]:
    """Return, for each node i, the coefficients of theta^1 .. theta^q in b_i(theta).

    b_i is the integral from 0 to theta of the i-th Lagrange polynomial on the q nodes. The result
    is exact if the nodes are fractions.
    """
    integrals = []
    for i, node in enumerate(nodes):
        zero = node - node
        basis: list[Number] = [zero + 1]
        for j, other in enumerate(nodes):
            if j != i:
                basis.append(zero)  # which also serves as basis[-1]
                basis = [(basis[k - 1] - other * b) / (node - other) for k, b in enumerate(basis)]
        integrals.append([value / (power + 1) for power, value in enumerate(basis)])
    return integrals
