"""The solution inside a step: y0 + h sum_i b_i(theta) k_i."""

from typing import Any

import torch
from torch import Tensor

from ...common.arithmetic import matmul
from ...common.tensors import Host
from .tableau import Tableau


def _with_last_axis(x: Host) -> Host:
    return x.unsqueeze(-1) if isinstance(x, Tensor) else x[..., None]


def polynomial_weights(coefficients: Any, theta: Host, h: Host) -> Host:
    """Return h b_i(theta) along a new last axis, for arrays or for tensors on any device.

    `coefficients` has a row for each of theta^1, theta^2, ..., and a column for each stage.
    """
    if isinstance(theta, Tensor):
        coefficients = torch.as_tensor(
            coefficients, dtype=theta.dtype, device=theta.device
        ).unbind()
    elapsed, theta, weights = _with_last_axis(theta * h), _with_last_axis(theta), coefficients[-1]
    for row in coefficients[-2::-1]:
        weights = weights * theta + row
    return weights * elapsed


def dense_weights(tableau: Tableau, theta: Host, h: Host) -> Host:
    """Return the interpolation weights h b_i(theta) of the stages in `tableau.dense_stages`."""
    # A compiled graph takes Python numbers as constants, but an array as an input.
    rows = tableau.dense_rows if isinstance(theta, Tensor) else tableau.dense_matrix
    return polynomial_weights(rows, theta, h)


def interpolate(y0: Tensor, stages: Tensor, weights: Tensor, out: Tensor | None = None) -> Tensor:
    """Return y0 + sum_i weights_i stages_i.

    `stages` has shape (..., stages, size) and `weights` has shape (..., stages). If `stages` has
    only two axes, all rows of `weights` share one step. The result is then one matrix product,
    which may be written to `out`.
    """
    if stages.ndim == 2:
        return matmul(weights, stages, plus=y0, out=out)
    return y0 + (weights.unsqueeze(-1) * stages).sum(-2)
