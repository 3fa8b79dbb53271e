"""Error estimates for the transition of an adaptive step. These are pure functions of tensors.

Each error has shape (N,), and is relative to the state's standard deviations that it would change.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....common.arithmetic import matmul
from ....common.hints import Numbers
from ....common.tensors import cast, upload
from ....gp.kalman.algebra import Algebra, Covariance, Transition
from ....gp.kalman.full import Full, diagonal_of
from ....rk.inputs.options import Options
from ....rk.methods.tableau import Tableau
from ....rk.stepping.implicit.radau import NOT_CONVERGED
from .transition import jacobian_nodes, quadrature_error

_DECAYED = 1e-3  # errors are measured against at least this share of the stddev at a step's start
_MOST_AHEAD = 1e4  # the most steps over which the growth of a variance is extrapolated


class Outlook(NamedTuple):
    """The scales against which the error of the next step's transition is measured.

    Attributes:
        variances: Shape (2, N, d), at the step's start and without a gradient. The first is the
            state's predicted variance. The second is the part of it that noise has added since the
            last row, which matters because precise data may remove all the rest.
        remaining: The time until the next row, as a number or with shape (N, 1).
    """

    variances: Tensor
    remaining: Numbers


def variances_of(algebra: Algebra, predicted: Covariance, since_row: Transition) -> Tensor:
    """Return `Outlook.variances`, given the prediction and the transition since the last row."""
    both = predicted, Covariance(since_row.noise)
    return torch.stack([algebra.variance(x) for x in both]).detach()


def allowed_error(level: Tensor) -> Tensor:
    """Return the error allowed in a transition, given the relative tolerance of the mean.

    It is looser than that tolerance, since the estimates measure a cruder transition than the one
    that is used, and since standard deviations need fewer digits than means.
    """
    return level.sqrt()


def largest_accepted(options: Options) -> float:
    """Return the mean's error norm above which a step is rejected, and so needs no transition.

    With `min_step`, a step of that size is accepted even if it misses the tolerance.
    """
    return NOT_CONVERGED / 2 if options.min_step else 1.0


def error_if_short(tableau: Tableau, scaled: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the error of using an explicit step's own Jacobian as its transition matrix.

    Returns the error (N,), and a mask (N,) of the members for which the step is short enough for
    the estimate to be valid. Their stddevs change so little over the step that its Jacobian is
    accurate to about 1e-6. `scaled` is h times the Jacobians of `func`, and `variances` has the
    form of `Outlook.variances`.
    """
    stddev, order = variances.sqrt(), tableau.order + 1
    total, added = cast(stddev.unsqueeze(-2) / stddev.unsqueeze(-1), scaled.dtype)
    # An element with zero variance gives 0 / 0 or x / 0, which must not become NaN or infinite.
    ratios = torch.maximum(total.nan_to_num(1.0, 1e15), added.nan_to_num(0.0, 1e15))
    weights = upload(quadrature_error(jacobian_nodes(tableau)), scaled.device, scaled.dtype)
    unresolved = matmul(weights, scaled.flatten(1)).view(1, *scaled.shape[1:])
    sizes = torch.linalg.vector_norm(torch.cat([unresolved, scaled]) * ratios, dim=-1).amax(-1)
    is_short = sizes[1:].amax(0) <= (1e-6 * math.factorial(order)) ** (1 / order)
    return cast(sizes[0], variances.dtype), is_short


def error_of_exponentials(
    algebra: Full, fine: Transition, coarse: Transition, outlook: Outlook, length: float | Tensor
) -> Tensor:
    """Return the largest relative difference between the fine and the coarse transition.

    `length` is the step's absolute size. A variance that grows from zero would have the same
    relative error however short the step is. So the error is measured against the variance
    extrapolated to the next row. That is taken from the smaller result, since one that is far too
    large would otherwise hide its own error.
    """
    apply, start = algebra.apply, outlook.variances
    end = torch.minimum(
        *(apply(x.matrix.square(), start) + diagonal_of(x.noise) for x in (fine, coarse))
    )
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
