"""Pure functions on one row of data, for the eager filter and for its kernel."""

import math

from torch import Tensor

from ...gp.kalman.algebra import Measurement, Update
from .units import WIDEST_PLAIN


def is_usable(stddev: Tensor) -> Tensor:
    """Return where a noise stddev is positive and finite."""
    return (stddev > 0) & (stddev < math.inf)


def measurement_of(
    values: Tensor, prediction: Tensor, jacobian: Tensor | None, stddev: Tensor, seen: Tensor | None
) -> Measurement:
    """Return the `Measurement` for a row of data. The prediction need not be finite in the gaps."""
    innovation = values - prediction
    return Measurement(
        innovation if seen is None else innovation.where(seen > 0, 0.0), stddev, seen, jacobian
    )


def deviance_of(
    innovation: Tensor,
    innovation_variance: Tensor,
    joint: Tensor | None,
    stddev: Tensor,
    seen: Tensor | None,
) -> Tensor:
    """Return -2 times the log-likelihood of each member's row, of shape (..., N).

    All constants are included. `joint` is `Update.deviance`, or None if the innovations are
    independent. The other arguments have shape (..., N, m), and `stddev` is that of the noise.
    """
    if joint is None:
        terms = (
            innovation.square() / innovation_variance + (2 * math.pi * innovation_variance).log()
        )
    else:
        terms = 2 * stddev.log() + math.log(2 * math.pi)
    total = (terms if seen is None else terms * seen).sum(-1)
    return total if joint is None else joint + total


def loses_digits(innovation_variance: Tensor, stddev: Tensor) -> Tensor:
    """Return where the innovation variance exceeds the noise's so far that an update loses digits.

    The prior must then be kept as a square root, in `Covariance.factor`.
    """
    return innovation_variance > (3 * WIDEST_PLAIN * stddev).square()


def shrinkage_of(update: Update) -> Tensor | None:
    """Return the smallest factor by which the update multiplies a stddev that stems from `y0_std`.

    It is None unless the prior is kept as a square root.
    """
    if update.link is None or update.link.z_matrix is None:
        return None
    return update.link.z_matrix.detach().diagonal(dim1=1, dim2=2).abs().nan_to_num(1.0).amin()
