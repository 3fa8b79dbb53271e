"""The error of an adaptive step's transition. These are pure functions of tensors.

An error has shape (N,), and is in units of the standard deviations that it would change.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....common.arithmetic import matmul
from ....common.tensors import cast, upload
from ....gp.kalman.algebra import Algebra, Covariance, Transition
from ....gp.kalman.full import Full, diagonal_of
from ....rk.inputs.options import Options
from ....rk.methods.tableau import Tableau
from ....rk.stepping.implicit.radau import NOT_CONVERGED
from .transition import jacobian_nodes, quadrature_error

_DECAYED = 1e-3  # of a stddev at a step's start: errors are never measured against less
_MOST_AHEAD = 1e4  # steps, over which the growth of a variance is extrapolated


class Outlook(NamedTuple):
    """What the error of the next step's transition is measured against.

    Attributes:
        variances: Shape (2, N, d), at the step's start and without a gradient: the state's, and
            the part that noise has added since the last row. Precise data remove all the rest.
        remaining: The time until the next row: a number, or of shape (N, 1).
    """

    variances: Tensor
    remaining: Any


def variances_of(algebra: Algebra, predicted: Covariance, since_row: Transition) -> Tensor:
    """Return those of an `Outlook`."""
    both = predicted, Covariance(since_row.noise)
    return torch.stack([algebra.variance(x) for x in both]).detach()


def allowed_error(level: Tensor) -> Tensor:
    """Return that of a transition, given the relative accuracy that is asked of the mean.

    The estimates are those of a cruder transition, and bands need fewer digits than means.
    """
    return level.sqrt()


def largest_accepted(options: Options) -> float:
    """Return the error norm of the mean beyond which a step needs no transition."""
    return NOT_CONVERGED / 2 if options.min_step else 1.0


def error_if_short(tableau: Tableau, scaled: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the error of an explicit step's own Jacobian, and the members for which it holds.

    Those are the ones whose stddevs change so little that the Jacobian is right to about 1e-6.
    """
    stddev, order = variances.sqrt(), tableau.order + 1
    total, added = cast(stddev.unsqueeze(-2) / stddev.unsqueeze(-1), scaled.dtype)
    # An element that is known exactly may stay so.
    ratios = torch.maximum(total.nan_to_num(1.0, 1e15), added.nan_to_num(0.0, 1e15))
    weights = upload(quadrature_error(jacobian_nodes(tableau)), scaled.device, scaled.dtype)
    unresolved = matmul(weights, scaled.flatten(1)).view(1, *scaled.shape[1:])
    sizes = torch.linalg.vector_norm(torch.cat([unresolved, scaled]) * ratios, dim=-1).amax(-1)
    is_short = sizes[1:].amax(0) <= (1e-6 * math.factorial(order)) ** (1 / order)
    return cast(sizes[0], variances.dtype), is_short


def error_of_exponentials(
    algebra: Full, fine: Transition, coarse: Transition, outlook: Outlook, length: Any
) -> Tensor:
    """Return the largest difference of the two transitions of a step of this length.

    A variance that grows from zero would keep a relative error however short the step. So an
    error is measured against the variance that is expected at the next row.
    """
    apply, start = algebra.apply, outlook.variances
    end = apply(fine.matrix.square(), start) + diagonal_of(fine.noise)
    ahead = outlook.remaining / (length + 1e-30) - 1
    if isinstance(ahead, Tensor):
        ahead = ahead.clamp(0, _MOST_AHEAD)
    else:
        ahead = min(max(ahead, 0), _MOST_AHEAD)
    expected = end + (end - start).relu() * ahead + _DECAYED**2 * start
    stddev = expected.sqrt().clamp_min(torch.finfo(start.dtype).tiny ** 0.5)
    of_matrix = (apply((fine.matrix - coarse.matrix).square(), start).sqrt() / stddev).amax(0)
    added = stddev[1].unsqueeze(1)
    of_noise = (fine.noise - coarse.noise).abs() / added / added.mT
    return torch.maximum(of_matrix, of_noise.amax(-1)).amax(-1)
