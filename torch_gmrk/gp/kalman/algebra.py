"""What the filter asks of a form of covariance.

Vectors have shape (N, d) for N members. Matrices have shape (N, d, d), or (N, d) if diagonal.
`predict` and `update` are pure functions of tensors: they read no value and keep nothing.
"""

from typing import NamedTuple, Protocol

from torch import Tensor


class Transition(NamedTuple):
    """The map x -> matrix x + e, where e has the covariance `noise`."""

    matrix: Tensor
    noise: Tensor


class Covariance(NamedTuple):
    """That of u + factor z, for independent u and z, where z is white noise.

    The initial uncertainty may be far wider than the measurements' noise. As a square root,
    `factor`, it loses only half as many digits when they shrink it.

    Attributes:
        plain: The covariance of u.
    """

    plain: Tensor
    factor: Tensor | None = None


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

    def weights(self) -> Tensor:
        """Return the factors that make the noise white, and a gap a row of zeros."""
        return self.stddev.reciprocal() if self.seen is None else self.seen / self.stddev


class Link(NamedTuple):
    """What the smoother needs of a measurement, for a full `Covariance`.

    In units of the noise, H is the measurement's Jacobian, and S its predicted covariance given z.

    Attributes:
        pull: H^T S^-1 times the innovation, for the z that the measurement suggests.
        kept: The identity less the gain times H.
        information: H^T S^-1 H.
        precision: H^T H.
        z_shift: The z before the measurement is `z_shift + z_matrix z'`, for the z' after it.
        z_pull: The matrix by which z' lessens `pull`.
    """

    pull: Tensor
    kept: Tensor
    information: Tensor
    precision: Tensor
    z_shift: Tensor | None = None
    z_matrix: Tensor | None = None
    z_pull: Tensor | None = None


class Update(NamedTuple):
    """What a measurement does to a Gaussian.

    Attributes:
        shift: The change of the mean.
        spread: The predicted variance of each innovation.
        deviance: Shape (N,): -2 log p in units of the noise, short of its constant. None if the
            innovations are independent, so that it follows from their spreads.
    """

    shift: Tensor
    covariance: Covariance
    spread: Tensor
    deviance: Tensor | None
    link: Link | None = None


class Algebra(Protocol):
    def diagonal(self, entries: Tensor) -> Tensor:
        """Return the matrices with these diagonals."""

    def variance(self, covariance: Covariance) -> Tensor:
        """Return the diagonals."""

    def compose(self, first: Transition, second: Transition) -> Transition: ...

    def predict(self, covariance: Covariance, transition: Transition) -> Covariance: ...

    def update(self, covariance: Covariance, measurement: Measurement) -> Update: ...

    def of_map(self, jacobian: Tensor, variance: Tensor) -> Transition:
        """Return the transition of a map with this Jacobian (N, d, d), from such a variance."""

    def idle_link(self, zeros: Tensor) -> Link | None:
        """Return that of a row without data, given zeros of shape (N, d)."""
