"""Collocation methods: GMRK methods whose nodes all lie at the mean given all the stages."""

from collections.abc import Sequence

import numpy as np

from ...common.polynomials import lagrange_integrals
from ...common.tensors import Array, Host, powers, same_kind
from .tableau import Tableau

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

    Diagonalising the matrix a splits Newton's system for all stages into one for each eigenvalue.
    Of a conjugate pair only one is needed.

    Attributes:
        eigenvalues: The real ones first.
        to_eigenbasis: Shape (E, stages).
        from_eigenbasis: Shape (stages, E); the real part of its product is the inverse map.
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
        """The weights (B, stages, stages) that carry the slopes on to the next step's nodes."""
        count = len(self.nodes)
        table = powers(np.array([ratios]) if isinstance(ratios, float) else ratios, count - 1)
        return (table @ same_kind(self._extrapolation, table)).reshape(-1, count, count)

    def slope_weights(self, theta: Array) -> Array:
        """The weights of the stages in the polynomial's slope at `theta`, along a new last axis."""
        count = len(self.nodes)
        return powers(theta, count - 1) @ (self._integrals * np.arange(1, count + 1)).T
