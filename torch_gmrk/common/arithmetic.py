"""Arithmetic that is accurate on every device and precision setting, and safe to differentiate."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .tensors import is_plain_cpu


def autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    if autocasting(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def products_are_exact(like: Tensor) -> bool:
    """Return whether matrix products of tensors like this use the dtype's full precision.

    In float32 a GPU may multiply matrices in TF32, and a CPU in bfloat16 if it is told to.
    """
    if like.dtype in (torch.float64, torch.complex128):
        return True
    try:
        return like.is_cpu and torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it has been set for single backends
        return False


def matmul(a: Tensor, b: Tensor, plus: Tensor | None = None, out: Tensor | None = None) -> Tensor:
    """Return `plus + a @ b` in the dtype's full precision. The inner axis should be short.

    With `plus`, `a` and `b` must be matrices. `out` is used only together with `plus`.
    """
    if products_are_exact(b):
        with without_autocast(b.device):
            return a @ b if plus is None else torch.addmm(plus, a, b, out=out)
    pairs = zip(a.unsqueeze(-1).unbind(-2), b.unsqueeze(-2).unbind(-3), strict=True)
    column, row = next(pairs)
    total = column * row
    for column, row in pairs:
        total = torch.addcmul(total, column, row)
    return total if plus is None else torch.add(total, plus, out=out)


def batched_product_for(like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Return a function that computes `torch.bmm` in the dtype's full precision.

    The precision settings are checked once, here, so that many products can follow.
    """
    if not products_are_exact(like):
        return lambda a, b: (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)
    if like.dtype is torch.float32 and autocasting(like.device):  # which leaves float64 alone
        return torch.autocast(like.device.type, enabled=False)(torch.bmm)
    return torch.bmm


def hypot(a: Tensor, b: Tensor) -> Tensor:
    """Return sqrt(a^2 + b^2) without overflow or underflow of the squares, on any device."""
    return hypot_for(a)(a, b)


def hypot_for(like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Return a `hypot` function that covers the dtype's whole range on the device of `like`.

    Some backends, such as MPS, take the root of a sum of squares. PyTorch's own is used only where
    that can be ruled out without reading a device.
    """
    if is_plain_cpu(like):
        small = torch.full((), 1e-30, dtype=torch.float32, device="cpu")
        if torch.hypot(small, small).item() > 0:
            return torch.hypot
    return _scaled_hypot


def _scaled_hypot(a: Tensor, b: Tensor) -> Tensor:
    larger = torch.maximum(a.detach().abs(), b.detach().abs())
    limits = torch.finfo(larger.dtype)
    scale = larger.clamp(limits.tiny, limits.max**0.75)
    return scale * torch.hypot(a / scale, b / scale)


def safe_sqrt(square: Tensor, floor: float = 0.0) -> Tensor:
    """Return the square root, with a value and a gradient of zero where `square <= floor`."""
    vanishes = square <= floor
    return square.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def safe_divide(above: Tensor, below: Tensor) -> Tensor:
    """Return `above / below` with 0 / 0 = 0. `above` must be zero wherever `below` is."""
    return above / below.masked_fill(below == 0, 1)


def nonzero_floor(size: Tensor) -> Tensor:
    """Raise zeros to the smallest normal number, where `hypot` has a finite gradient."""
    return size.clamp_min(torch.finfo(size.dtype).tiny)


def remove_floor(size: Tensor) -> Tensor:
    """Undo `nonzero_floor`: set values up to twice the smallest normal number to zero."""
    return torch.threshold(size, 2 * torch.finfo(size.dtype).tiny, 0.0)
