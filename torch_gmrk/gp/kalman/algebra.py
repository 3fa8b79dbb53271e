"""The types of the Kalman filter, and the operations that each form of covariance provides.

There are N independent members, each with a state of d elements and m measurements at a time.
Vectors have shape (N, d). Matrices have shape (N, d, d), or (N, d) if they are diagonal. H is the
measurement matrix, K the gain, and the innovation is the data minus their prediction.

`predict` and `update` are pure functions that never branch on a tensor's values, so they can be
traced.
"""

from typing import NamedTuple, Protocol

from torch import Tensor


class Transition(NamedTuple):
    """The linear model x -> matrix x + e from one time to another.

    Attributes:
        matrix: The transition matrix.
        noise: The covariance of the process noise e.
    """

    matrix: Tensor
    noise: Tensor


class Covariance(NamedTuple):
    """The state's covariance `plain + factor factor^T`, kept in two parts.

    The state's error is u + factor z, where z is standard normal and independent of u. The second
    part holds the initial uncertainty, which may be far wider than the measurement noise. As a
    square root, it loses only half as many digits when an update shrinks it.

    Attributes:
        plain: The covariance of u, as an ordinary matrix.
        factor: The square root of the part that stems from the initial uncertainty. It is None if
            `plain` holds the whole covariance.
    """

    plain: Tensor
    factor: Tensor | None = None


class Measurement(NamedTuple):
    """The input of one measurement update. All fields but `jacobian` have shape (N, m).

    Attributes:
        innovation: The data minus their prediction; zero where the data are missing.
        stddev: The standard deviation of the measurement noise.
        seen: One where there is data, and zero where it is missing. None means that none is
            missing.
        jacobian: The measurement matrix H, of shape (N, m, d). None means the identity.
    """

    innovation: Tensor
    stddev: Tensor
    seen: Tensor | None
    jacobian: Tensor | None

    def weights(self) -> Tensor:
        """Return 1 / stddev, which whitens the noise, with zeros for missing data."""
        return self.stddev.reciprocal() if self.seen is None else self.seen / self.stddev


class Link(NamedTuple):
    """The by-products of one update that the smoother needs, for a full `Covariance`.

    The measurements are scaled so that their noise has unit variance. With P the predicted
    `Covariance.plain`, S = H P H^T + I is the innovation covariance given z, and K = P H^T S^-1 is
    the gain. The last three fields are None unless the covariance has a `factor`.

    Attributes:
        pull: H^T S^-1 times the innovation, with z at its updated mean. This is the gradient of the
            measurement's log-likelihood with respect to the predicted mean.
        kept: I - K H, which maps the state's error before the update to that after it.
        information: H^T S^-1 H.
        precision: H^T H.
        z_shift: The updated mean of z.
        z_matrix: A square root of the updated covariance of z. So z = z_shift + z_matrix z', where
            the standard normal z' takes the place of z after the update.
        z_pull: H^T S^-1 H factor z_matrix. Given z', the gradient is `pull - z_pull z'`.
    """

    pull: Tensor
    kept: Tensor
    information: Tensor
    precision: Tensor
    z_shift: Tensor | None = None
    z_matrix: Tensor | None = None
    z_pull: Tensor | None = None


class Update(NamedTuple):
    """The result of a measurement update.

    Attributes:
        shift: The correction to add to the predicted mean: the gain times the innovation.
        covariance: The updated covariance.
        innovation_variance: Shape (N, m): the diagonal of the innovation covariance.
        deviance: Shape (N,): -2 log p of the innovations, once they are divided by the noise's
            stddev, without the constant m log(2 pi). It is None if the innovations are independent,
            since it then follows from their variances.
        link: What the smoother needs of this update; None for diagonal covariances.
    """

    shift: Tensor
    covariance: Covariance
    innovation_variance: Tensor
    deviance: Tensor | None
    link: Link | None = None


class Algebra(Protocol):
    """The filter's operations on one form of covariance: `Full` or `Diagonal`."""

    def diagonal(self, entries: Tensor) -> Tensor:
        """Return the diagonal matrices with these entries (N, d), in this algebra's form."""

    def variance(self, covariance: Covariance) -> Tensor:
        """Return the variance of each element, of shape (N, d)."""

    def compose(self, first: Transition, second: Transition) -> Transition:
        """Return the transition that applies `first` and then `second`."""

    def predict(self, covariance: Covariance, transition: Transition) -> Covariance:
        """Return the predicted covariance A P A^T + Q, for the transition (A, Q)."""

    def update(self, covariance: Covariance, measurement: Measurement) -> Update:
        """Condition a state with this predicted covariance on a measurement."""

    def of_map(self, jacobian: Tensor, variance: Tensor) -> Transition:
        """Return the transition of a deterministic map with this Jacobian (N, d, d).

        `variance` (N, d) is the state's variance before the map. Only `Diagonal` needs it.
        """

    def idle_link(self, zeros: Tensor) -> Link | None:
        """Return the `Link` of a time without data, given zeros of shape (N, d)."""
