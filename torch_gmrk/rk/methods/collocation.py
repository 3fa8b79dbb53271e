"""Collocation methods: GMRK methods that evaluate every stage at the mean given all the stages."""

from collections.abc import Sequence

import numpy as np

from ...common.polynomials import lagrange_integrals
from ...common.tensors import Array, Host, powers, same_kind
from .tableau import Tableau

# The nodes of the Radau IIA and Gauss-Legendre methods, by their number of stages.
RADAU = {
    1: (1.0,),
    2: (1 / 3, 1.0),
    3: ((4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0),
    4: (0.08858795951270395, 0.4094668644407347, 0.7876594617608471, 1.0),
}
GAUSS = {
    1: (0.5,),
    2: (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6),
    3: (0.5 - 15**0.5 / 10, 0.5, 0.5 + 15**0.5 / 10),
}


class Collocation(Tableau):
    """The implicit method k_i = f(t0 + c_i h, y0 + h sum_j a_ij k_j), with a_ij = b_j(c_i).

    Diagonalising the Butcher matrix splits Newton's system for all stages into one system for each
    eigenvalue. Only one eigenvalue of each conjugate pair is needed, which leaves E of them.

    Attributes:
        matrix: The Butcher matrix a_ij.
        eigenvalues: Shape (E,), with the real ones first.
        to_eigenbasis: Shape (E, stages). It maps the stages to the eigenbasis.
        from_eigenbasis: Shape (stages, E). Multiply by it and take the real part to map back.
    """

    implicit = True

    def __init__(self, nodes: Sequence[float], order: int, adaptive: bool = False) -> None:
        self._integrals = np.array(lagrange_integrals(nodes))
        super().__init__(nodes, [], self._integrals.sum(1).tolist())
        self.order, self.adaptive, self.error_order = order, adaptive, len(nodes) + 1
        self.matrix = powers(np.array(nodes), len(nodes))[:, 1:] @ self._integrals.T

        values, vectors = np.linalg.eig(self.matrix)
        kept = sorted(np.flatnonzero(values.imag >= 0), key=lambda i: values[i].imag)
        self.eigenvalues = values[kept]
        self.to_eigenbasis = np.linalg.inv(vectors)[kept]
        self.from_eigenbasis = vectors[:, kept] * (1 + (self.eigenvalues.imag > 0))

        # `slope_weights` at the next step's nodes is a polynomial in the ratio of the two sizes.
        ratios = np.arange(float(len(nodes)))
        values = self.slope_weights(1 + np.outer(ratios, nodes)).reshape(len(nodes), -1)
        self._extrapolation = np.linalg.solve(powers(ratios, len(nodes) - 1), values)

    def extrapolation(self, ratios: Host) -> Host:
        """Return weights (B, stages, stages) that extrapolate the stages to the next step's nodes.

        `ratios` is the size of the next step divided by the size of this one.
        """
        count = len(self.nodes)
        table = powers(np.array([ratios]) if isinstance(ratios, float) else ratios, count - 1)
        return (table @ same_kind(self._extrapolation, table)).reshape(-1, count, count)

    def slope_weights(self, theta: Array) -> Array:
        """Return each stage's weight in the polynomial's slope at `theta`, on a new last axis."""
        count = len(self.nodes)
        return powers(theta, count - 1) @ (self._integrals * np.arange(1, count + 1)).T
