"""Checks on the data that a likelihood is given."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..common.tensors import cpu_values, upload, with_nan_for_masked


def observation(
    mean: Tensor, value: Tensor | ArrayLike, noise_std: Tensor | float | None, name: str
) -> tuple[Tensor, Tensor]:
    """Check observed values and `noise_std` against a posterior's mean, and return both as tensors.

    `name` is what error messages call `value`.
    """
    if not isinstance(value, Tensor):
        if isinstance(value, (tuple, list)) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        value = torch.as_tensor(with_nan_for_masked(value), dtype=mean.dtype, device=mean.device)
    if value.shape[max(value.ndim - mean.ndim, 0) :] != mean.shape:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must end in the posterior's shape "
            f"{tuple(mean.shape)}, with time first. Mark what was not observed with NaN."
        )
    if value.is_complex() and not mean.is_complex():
        raise TypeError(f"{name} is complex, but the posterior is real.")
    value = value.to(
        torch.promote_types(torch.promote_types(value.dtype, mean.dtype), torch.float32)
    )
    dtype = torch.promote_types(mean.dtype, torch.float32).to_real()
    if not isinstance(noise_std, Tensor):
        if noise_std is not None and not 0 <= noise_std < math.inf:
            raise ValueError(f"noise_std must be finite and not negative, got {noise_std!r}.")
        return value, torch.full((), noise_std or 0.0, dtype=dtype, device=mean.device)
    try:
        noise_std.expand(mean.shape)
    except RuntimeError:
        raise ValueError(
            f"noise_std has shape {tuple(noise_std.shape)}, which does not broadcast to the "
            f"posterior's shape {tuple(mean.shape)}."
        ) from None
    if (seen := cpu_values(noise_std)) is not None and (seen < 0).any():
        raise ValueError("noise_std must not be negative; to train it, learn its logarithm.")
    return value, upload(noise_std, mean.device, dtype)
