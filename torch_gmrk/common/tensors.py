"""Traffic between the host and the state's device, and arithmetic that is safe to differentiate.

Times and everything derived from them alone live on the host in float64: as NumPy arrays, or as
CPU tensors when `t` is being differentiated. Control flow looks at arrays only.
"""

import contextlib
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from .compat import is_fake, is_transformed, to_list

Array: TypeAlias = NDArray[Any]
Host: TypeAlias = Any  # an Array, or a float64 CPU tensor that carries a derivative


def host_tensor(values: Host) -> Tensor:
    """Host data as a CPU tensor, whatever the default device is."""
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))


def with_shift(values: Array, shift: Tensor | None) -> Host:
    """`values`, with the derivative of `shift`, whose own value is zero."""
    return values if shift is None else host_tensor(values) + shift


def same_kind(constant: Array, other: Host) -> Host:
    """`constant`, as a tensor if `other` is one, so that the two can be combined."""
    return host_tensor(constant) if isinstance(other, Tensor) else constant


def powers(x: Host, highest: int) -> Host:
    """x^0 .. x^highest along a new last axis."""
    if not isinstance(x, Tensor):
        table = np.ones((highest + 1, *x.shape))
        for power in range(highest):
            np.multiply(table[power], x, out=table[power + 1])
        return table.transpose(*range(1, table.ndim), 0)
    terms = [torch.ones_like(x)]
    for _ in range(highest):  # pow's second derivative is NaN at x = 0
        terms.append(terms[-1] * x)
    return torch.stack(terms, -1)


def upload(values: Host, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy to `device`. A cast is made apart from the copy, on the side that has float64."""
    tensor = host_tensor(values)
    if dtype is None:
        return tensor.to(device)
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def download(values: Tensor) -> Array:
    """Read a tensor into a float64 array, in one transfer."""
    try:
        return values.numpy(force=True).astype(np.float64)
    except RuntimeError:  # torch.func's wrappers have no storage to share
        try:
            return np.array(to_list(values), dtype=np.float64)
        except RuntimeError as error:
            raise RuntimeError(
                "Adaptive steps and events depend on values, which cannot be read under vmap or "
                "on a meta or fake device. Use a fixed-step method there; to batch adaptive "
                "solves, use options={'per_sample': True}."
            ) from error


def is_plain_cpu(tensor: Tensor) -> bool:
    """Whether this is an ordinary CPU tensor, whose values cost nothing to look at."""
    if torch.compiler.is_compiling() or not tensor.is_cpu:
        return False
    tensor = tensor.detach()  # under a transform or a fake mode, this makes a wrapper or a fake
    return type(tensor) is Tensor and not is_transformed(tensor)


def cpu_values(values: Tensor) -> Array | None:
    """The values of an ordinary CPU tensor; None for any other."""
    if not is_plain_cpu(values):
        return None
    return values.detach().to(torch.promote_types(values.dtype, torch.float32)).numpy(force=True)


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors."""
    return not (tensor.is_meta or is_fake(tensor))


def search_columns(columns: Array, queries: Array) -> Array:
    """`searchsorted` of each column of `queries` (M, B) in that of `columns` (N, B)."""
    length, batch = columns.shape
    if batch == 1:
        return np.searchsorted(columns[:, 0], queries)
    found = np.searchsorted(column_keys(columns).T.ravel(), column_keys(queries))
    return found - length * np.arange(batch)


def column_keys(values: Array) -> Array:
    """Keys that sort by column, then by value: NumPy orders complex numbers that way."""
    keys = np.empty(values.shape, dtype=np.complex128)
    keys.real, keys.imag = np.arange(values.shape[-1]), values
    return keys


def take(values: Host, index: Array) -> Host:
    """`values[index[m, b], b]` for host data of shape (N, B)."""
    return values[same_kind(index, values), same_kind(np.arange(index.shape[-1]), values)]


def take_rows(table: Tensor, index: Array) -> Tensor:
    """`table[index[m, b], b]` for a table of shape (N, B, ...) on any device."""
    batch = table.shape[1]
    flat = (index * batch + np.arange(batch)).ravel()
    if len(index) == len(table) and (flat == np.arange(len(flat))).all():
        return table
    rows = table.flatten(0, 1).index_select(0, upload(flat, table.device))
    return rows.view(*index.shape, *table.shape[2:])


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, in a form that torch.compile traces."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def is_differentiated(value: Tensor) -> bool:
    """Whether autograd, forward mode or a torch.func transform may be following `value`."""
    return (
        (value.requires_grad and torch.is_grad_enabled())
        or is_transformed(value)
        or forward_ad.unpack_dual(value).tangent is not None
    )


def autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which autocast leaves the solver's own matrix products alone."""
    if autocasting(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def safe_sqrt(square: Tensor, floor: float = 0.0) -> Tensor:
    """The square root; it and its gradient are zero at or below `floor`."""
    vanishes = square <= floor
    return square.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def safe_divide(above: Tensor, below: Tensor) -> Tensor:
    """`above / below`, for an `above` that vanishes wherever `below` does."""
    return above / below.masked_fill(below == 0, 1)


def nonzero_floor(size: Tensor) -> Tensor:
    """Raise zeros to the smallest normal number, where `hypot` has a finite gradient."""
    return size.clamp_min(torch.finfo(size.dtype).tiny)


def remove_floor(size: Tensor) -> Tensor:
    """Turn what `nonzero_floor` left of exact zeros back into zeros."""
    return torch.threshold(size, 2 * torch.finfo(size.dtype).tiny, 0.0)
