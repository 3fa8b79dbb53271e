"""Pure functions on one row of data, for the eager filter and for its kernel."""

import math

from torch import Tensor

from ...gp.kalman.algebra import Measurement, Update
from .units import WIDEST_PLAIN


def is_usable(stddev: Tensor) -> Tensor:
    return (stddev > 0) & (stddev < math.inf)


def measurement_of(
    values: Tensor, prediction: Tensor, jacobian: Tensor | None, stddev: Tensor, seen: Tensor | None
) -> Measurement:
    """The prediction need not be finite in the gaps."""
    innovation = values - prediction
    return Measurement(
        innovation if seen is None else innovation.where(seen > 0, 0.0), stddev, seen, jacobian
    )


def deviance_of(
    innovation: Tensor, spread: Tensor, joint: Tensor | None, stddev: Tensor, seen: Tensor | None
) -> Tensor:
    """Return -2 log p of each member's row (..., N), with all constants.

    `joint` is the `deviance` of an `Update`, and the others have shape (..., N, m).
    """
    if joint is None:
        terms = innovation.square() / spread + (2 * math.pi * spread).log()
    else:
        terms = 2 * stddev.log() + math.log(2 * math.pi)
    total = (terms if seen is None else terms * seen).sum(-1)
    return total if joint is None else joint + total


def loses_digits(spread: Tensor, stddev: Tensor) -> Tensor:
    """Return where a prediction is too much wider than its noise for a prior without a root."""
    return spread > (3 * WIDEST_PLAIN * stddev).square()


def shrinkage_of(update: Update) -> Tensor | None:
    """Return the least share of a stddev from `y0_std` that the update leaves, if it has a root."""
    if update.link is None or update.link.z_matrix is None:
        return None
    return update.link.z_matrix.detach().diagonal(dim1=1, dim2=2).abs().nan_to_num(1.0).amin()
