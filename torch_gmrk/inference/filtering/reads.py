"""Checks of values, which are left out where those cannot be read."""

from torch import Tensor

from ...common.tensors import Array, download, has_values


def flags_if_readable(flags: Tensor) -> Array | None:
    """None on a meta or fake device, in a CUDA graph, and under `vmap`."""
    try:
        return download(flags.float()) > 0 if has_values(flags) else None
    except RuntimeError:
        return None


def known_any(flags: Tensor) -> bool:
    return bool(flags_if_readable(flags.any()))
