"""What the filter and the smoother ask of a form of covariance.

Vectors have shape (N, d) for N members. Matrices have shape (N, d, d), or (N, d) if diagonal.
"""

from typing import NamedTuple, Protocol

from torch import Tensor


class Transition(NamedTuple):
    """The map x -> matrix x + e, where e has the covariance `noise`."""

    matrix: Tensor
    noise: Tensor


class Measurement(NamedTuple):
    """One row of data against its prediction, of shape (N, m).

    Attributes:
        innovation: The data less the prediction; zero where nothing was seen.
        stddev: That of the noise.
        seen: One where there is data and else zero; None if there is no gap.
        jacobian: That of the prediction, of shape (N, m, d); None for the state itself.
    """

    innovation: Tensor
    stddev: Tensor
    seen: Tensor | None
    jacobian: Tensor | None


class Update(NamedTuple):
    """What a measurement does to a Gaussian.

    Attributes:
        shift: The change of the mean.
        spread: The predicted variance of each innovation.
        deviance: Shape (N,): -2 log p, short of its constant. None if the innovations are
            independent, so that it follows from their spreads.
    """

    shift: Tensor
    covariance: Tensor
    spread: Tensor
    deviance: Tensor | None


class Algebra(Protocol):
    def diagonal(self, entries: Tensor) -> Tensor:
        """The matrices with these diagonals."""

    def variance(self, covariance: Tensor) -> Tensor:
        """The diagonals."""

    def apply(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        """The product with vectors of shape (..., N, d)."""

    def compose(self, first: Transition, second: Transition) -> Transition: ...

    def predict(self, covariance: Tensor, transition: Transition) -> Tensor: ...

    def congruence(self, matrix: Tensor, covariance: Tensor, plus: Tensor) -> Tensor:
        """`plus + matrix covariance matrix^T`."""

    def update(self, covariance: Tensor, measurement: Measurement) -> Update: ...

    def reverse(self, covariance: Tensor, transition: Transition) -> Transition:
        """The start of a transition given its end, both as deviations from their means."""

    def root(self, covariance: Tensor) -> Tensor:
        """A matrix that turns white noise into this covariance."""
