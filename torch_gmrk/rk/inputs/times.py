"""Output times, read from the user's `t` once and kept on the host."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ...common.compat import to_list, write_count
from ...common.hints import TimeLike, Tree
from ...common.tensors import Array, host_tensor, is_capturing, is_differentiated

_LAST_READ = WeakTensorKeyDictionary()
_FORWARDS, _BACKWARDS = np.broadcast_to(1.0, 1), np.broadcast_to(-1.0, 1)  # read-only


class UnreadableTimes(ValueError):
    """Raised when the host cannot read the values of `t`, as under export or vmap."""


@dataclass
class Times:
    """Times in forward time, `sign * t`, which never decreases during a solve.

    The values are a NumPy array, which autograd cannot follow. Their derivative travels separately,
    in a "time tangent": the tensor `t - t.detach()`, whose value is zero and whose derivative is
    that of `t`. Adding it to the values gives differentiable times.

    Attributes:
        values: Shape (T, B), where B is 1 unless members have their own steps.
        sign: Shape (B,): 1 for a solve towards later times, and -1 for one towards earlier times.
        tangent: The time tangent of `values`, of shape (T, B), or None if no derivative is wanted.
        dtype: The precision in which the user gave the times.
    """

    values: Array
    sign: Array
    tangent: Tensor | None = None
    dtype: torch.dtype = torch.float64


def as_time_tensor(t: TimeLike, name: str = "t") -> Tensor:
    """Return `t` as a floating-point tensor. Python numbers and integers become float64."""
    if isinstance(t, Tensor) and t.is_floating_point():
        return t
    if isinstance(t, (tuple, list)) and any(isinstance(each, Tensor) for each in t):
        t = torch.stack([as_time_tensor(each, name).cpu().double() for each in t])
    if not isinstance(t, Tensor):
        try:
            t = host_tensor(t)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must be a tensor, array or list of times, got {t!r}."
            ) from None
    if t.is_complex() or t.dtype is torch.bool:
        raise TypeError(f"{name} must hold real numbers, got {t.dtype}.")
    return t if t.is_floating_point() else t.cpu().double()


def tangent_of(value: object) -> Tensor | None:
    """Return the time tangent of `value` (see `Times`), or None if it is not differentiated."""
    if not (isinstance(value, Tensor) and is_differentiated(value)):
        return None
    value = value.cpu().double()
    return value - value.detach()


def read_values(t: TimeLike, name: str) -> tuple[Array, Tensor | None, torch.dtype]:
    """Return the values of `t` in float64, their time tangent, and their original dtype."""
    tensor = as_time_tensor(t, name)
    return _finite(_read(t, name), tensor, name), tangent_of(tensor), tensor.dtype


def read_padded(t: TimeLike, name: str) -> Array:
    """Return times of shape (K,), or (K, B) with a column for each member, padded with NaN."""
    shape = as_time_tensor(t, name).shape
    values = np.array(_read(t, name), dtype=np.float64).reshape(shape or (1,))
    if values.ndim > 2:
        raise ValueError(f"{name} must have shape (K,) or (K, B), got shape {values.shape}.")
    if np.isinf(values).any():
        raise ValueError(f"{name} must be finite, but it holds infinity. Pad with NaN instead.")
    return values


def check_members(times: Array, batch: int, name: str) -> None:
    """Check that times of shape (K, B) have one column for each member of the batch."""
    if times.ndim == 2 and times.shape[1] != batch:
        raise ValueError(
            f"{name} has shape {times.shape}, but must have shape (K,) or (K, {batch}), the batch "
            "being axis 0 of y0."
        )


def _read(t: TimeLike, name: str) -> Tree:
    """Return `listed_times(t)`, or raise `UnreadableTimes` with advice."""
    try:
        return listed_times(t)
    except RuntimeError as error:
        raise UnreadableTimes(
            f"The values of {name} are needed to place the steps, but cannot be read under export "
            f"or vmap, in a CUDA graph, or on a meta or fake device. Pass {name} as a list of "
            "numbers; for times that differ within a batch, give it the shape (T, B)."
        ) from error


def _finite(listed: ArrayLike, like: Tensor, name: str) -> Array:
    """Return the listed times as a float64 array shaped as `like`. Raise unless all are finite."""
    values = np.array(listed, dtype=np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    return values.reshape(like.shape)


def listed_times(t: TimeLike) -> Tree:
    """Return `t` with every tensor in it converted to Python numbers or lists of them."""
    if isinstance(t, (tuple, list)):
        return [listed_times(each) for each in t]
    if not isinstance(t, Tensor):
        return t
    if not t.is_cuda:
        return to_list(t)
    # A CUDA graph cannot read its times, but it may use those that its warm-up read.
    if not is_capturing(t.device):
        _LAST_READ[t] = write_count(t), to_list(t)
    elif t not in _LAST_READ or _LAST_READ[t][0] != write_count(t):
        raise RuntimeError("These times have not been read before the capture.")
    return _LAST_READ[t][1]


def in_forward_time(
    values: Array, tangent: Tensor | None, sign: Array, dtype: torch.dtype
) -> Times:
    """Return times of shape (T,) or (T, B) as `Times`, with a column for each entry of `sign`."""
    values = values.reshape(len(values), -1) * sign
    if tangent is not None:
        tangent = tangent.reshape(len(values), -1) * host_tensor(sign)
    return Times(values, sign, tangent, dtype)


def _check_shape(shape: tuple[int, ...], batch: int | None) -> None:
    if len(shape) != 1 and shape[1:] != (batch,):
        wanted = "(T,)" if batch is None else f"(T,) or (T, {batch}), the batch being axis 0 of y0"
        raise ValueError(f"t must have shape {wanted}; got shape {shape}.")
    if shape[0] == 0:
        raise ValueError("t is empty; it needs at least one time.")


def shared_times(values: list[float], dtype: torch.dtype, tangent: Tensor | None = None) -> Times:
    """Return `Times` for shared steps, from values that are known to be finite and sorted."""
    column, tangent = np.array(values)[:, None], None if tangent is None else tangent.unsqueeze(1)
    if values[-1] < values[0]:
        return Times(-column, _BACKWARDS, None if tangent is None else -tangent, dtype)
    return Times(column, _FORWARDS, tangent, dtype)


def read_times(t: TimeLike, batch: int | None) -> Times:
    """Check the output times, and return them as `Times`. `batch` is None for shared steps."""
    tensor, listed = as_time_tensor(t), _read(t, "t")
    tangent, dtype = tangent_of(tensor), tensor.dtype
    if batch is None and tensor is t and t.ndim == 1 and listed:
        # On the usual few times, Python's checks are several times as fast as NumPy's.
        in_order = sorted(listed, reverse=listed[-1] < listed[0])
        if listed == in_order and math.isfinite(sum(listed)):
            return shared_times(listed, dtype, tangent)
    values = _finite(listed, tensor, "t")
    _check_shape(values.shape, batch)
    sign = np.atleast_1d(1.0 - 2.0 * (values[-1] < values[0]))
    times = in_forward_time(values, tangent, sign, dtype)
    backwards = times.values[1:] < times.values[:-1]
    if backwards.any():
        row, member = np.argwhere(backwards)[0]
        pair = times.values[row : row + 2, member] * sign[member]
        column = f" of member {member}" if values.ndim == 2 else ""
        raise ValueError(
            f"t must be sorted, increasing or decreasing, but t[{row}]{column} is {pair[0]:g} and "
            f"t[{row + 1}] is {pair[1]:g}. Sort it; pad a short series with its last time."
        )
    if values.ndim == 2 or batch is None:
        return times
    shape = len(values), batch  # the members share one column's memory
    tangent = None if times.tangent is None else times.tangent.expand(shape)
    return Times(np.broadcast_to(times.values, shape), np.broadcast_to(sign, batch), tangent, dtype)


def read_queries(t: TimeLike, sign: Array, batch: int | None) -> Times:
    """Check the times at which to evaluate a finished solve, and return them as `Times`.

    They may be in any order. A single time counts as T = 1.
    """
    values, tangent, dtype = read_values(t, "t")
    values = np.atleast_1d(values)
    _check_shape(values.shape, batch)
    return in_forward_time(values, tangent, sign, dtype)
