"""Data on the host, and its transfer to and from the state's device.

Times and everything derived from them alone live on the host in float64: as NumPy arrays, or as CPU
tensors when `t` is being differentiated. Control flow looks at arrays only.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from .compat import is_fake, is_transformed, to_list
from .hints import Tree

Array: TypeAlias = NDArray[Any]
Host: TypeAlias = Any  # an Array, or a float64 CPU tensor that carries a derivative
# The metadata of a dataclass field that stays on the host when a posterior moves to a device.
HOST = {"host": True}


def host_tensor(values: Host) -> Tensor:
    """Return an array as a CPU tensor, whatever the default device is. A tensor passes through."""
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))


def with_tangent(values: Array, tangent: Tensor | None) -> Host:
    """Return `values` with a time tangent added: zeros that carry the derivative of the times."""
    return values if tangent is None else host_tensor(values) + tangent


def same_kind(constant: Array, other: Host) -> Host:
    """Return `constant` as a tensor if `other` is one, so that the two can be combined."""
    return host_tensor(constant) if isinstance(other, Tensor) else constant


def powers(x: Host, highest: int) -> Host:
    """Return x^0 .. x^highest along a new last axis."""
    if not isinstance(x, Tensor):
        table = np.ones((highest + 1, *x.shape))
        for power in range(highest):
            np.multiply(table[power], x, out=table[power + 1])
        return table.transpose(*range(1, table.ndim), 0)
    terms = [torch.ones_like(x)]
    for _ in range(highest):  # pow's second derivative is NaN at x = 0
        terms.append(terms[-1] * x)
    return torch.stack(terms, -1)


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Return `tensor.to(dtype)`, but faster if the dtype is already right."""
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


def cast_and_move(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return `tensor.to(device, dtype)`, in two steps.

    A CPU tensor is cast before it moves, and any other after it, since MPS has no float64.
    """
    if not tensor.is_cpu:
        return cast(tensor.to(device), dtype)
    return cast(tensor, dtype) if device.type == "cpu" else cast(tensor, dtype).to(device)


def upload(values: Host, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return host data on `device`, without a transfer if equal data was uploaded recently."""
    tensor = host_tensor(values)
    dtype = dtype or tensor.dtype
    if device.type in ("cpu", "meta") or not is_plain_cpu(tensor) or is_differentiated(tensor):
        return cast_and_move(tensor, device, dtype)
    return _UPLOADS.copy_of(tensor.to(dtype), device)


class _Uploads:
    """A cache of recent uploads, keyed by their content.

    An upload blocks a GPU, and a CUDA graph cannot capture one.
    """

    MOST_BYTES, MOST_ENTRIES = 2**26, 1024

    def __init__(self) -> None:
        self._recent: OrderedDict[object, Tensor] = OrderedDict()
        self._captured: dict[object, Tensor] = {}  # a graph reads these for as long as it lives
        self._bytes, self._lock = 0, threading.Lock()

    def copy_of(self, tensor: Tensor, device: torch.device) -> Tensor:
        content = tensor.detach().resolve_conj().resolve_neg().reshape(-1).clone().view(torch.uint8)
        key = device, tensor.dtype, tensor.shape, hashlib.blake2b(content.numpy().data).digest()
        with self._lock:
            kept = self._recent.get(key, self._captured.get(key))
            if is_capturing(device):
                if kept is None:
                    raise RuntimeError(
                        "This solve needs an upload, which a CUDA graph cannot capture. Run it "
                        "once before the capture, with the same times and settings."
                    )
                return self._captured.setdefault(key, kept).clone()
            if kept is None:
                kept = self._remember(key, tensor.contiguous().to(device))
            elif key in self._recent:
                self._recent.move_to_end(key)
            if kept.is_cuda:  # or its memory could be given out while this stream still reads it
                kept.record_stream(torch.cuda.current_stream(device))
            return kept.clone()

    def _remember(self, key: object, tensor: Tensor) -> Tensor:
        self._recent[key] = tensor
        self._bytes += tensor.nbytes
        while self._bytes > self.MOST_BYTES or len(self._recent) > self.MOST_ENTRIES:
            self._bytes -= self._recent.popitem(last=False)[1].nbytes
        return tensor


_UPLOADS = _Uploads()


def upload_together(
    parts: Sequence[tuple[Host | None, torch.dtype]], device: torch.device
) -> list[Any]:
    """Upload pairs of values and a dtype, with all arrays in one transfer. None stays None."""
    arrays = {i: x for i, (x, _) in enumerate(parts) if isinstance(x, np.ndarray)}
    wide = any(parts[i][1] is torch.float64 for i in arrays)
    exact = wide or all(x.max(initial=0) <= 2**24 for x in arrays.values() if x.dtype.kind == "i")
    pieces: dict[int, Tensor] = {}
    if device.type != "cpu" and arrays and exact:
        flat = np.concatenate([x.ravel() for x in arrays.values()], dtype="f8" if wide else "f4")
        joined = torch.from_numpy(flat).to(device).split([x.size for x in arrays.values()])
        pieces = {
            i: piece.view(x.shape) for (i, x), piece in zip(arrays.items(), joined, strict=True)
        }
    return [
        None if x is None else upload(pieces.get(i, x), device, dtype)
        for i, (x, dtype) in enumerate(parts)
    ]


def is_capturing(device: torch.device) -> bool:
    """Return whether a CUDA graph is being captured, so that nothing may wait for the device."""
    cuda = device.type == "cuda" and torch.cuda.is_initialized()
    return cuda and torch.cuda.is_current_stream_capturing()


def has_float64(device: torch.device) -> bool:
    """Return whether the device supports float64. Apple's MPS does not."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def download(values: Tensor) -> Array:
    """Read a tensor into a float64 array, in one transfer."""
    try:
        values = values.float() if values.dtype is torch.bfloat16 else values  # which NumPy lacks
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
    """Return whether this is an ordinary CPU tensor, whose values cost nothing to read."""
    if torch.compiler.is_compiling() or not tensor.is_cpu:
        return False
    tensor = tensor.detach()  # under a transform or a fake mode, this makes a wrapper or a fake
    return type(tensor) is Tensor and not is_transformed(tensor)


def cpu_values(values: Tensor) -> Array | None:
    """Return an ordinary CPU tensor as an array of at least float32, and None for any other."""
    if not is_plain_cpu(values):
        return None
    return values.detach().to(torch.promote_types(values.dtype, torch.float32)).numpy(force=True)


def has_values(tensor: Tensor) -> bool:
    """Return whether `tensor` is neither meta nor fake, and no CUDA graph is being captured."""
    return not (tensor.is_meta or is_fake(tensor) or is_capturing(tensor.device))


def search_columns(columns: Array, queries: Array) -> Array:
    """Return `searchsorted` of each column of `queries` (M, B) in that of `columns` (N, B)."""
    length, batch = columns.shape
    if batch == 1:
        return np.searchsorted(columns[:, 0], queries)
    width = max(2**16 // max(length, 1), 1)
    if batch > width:  # the keys take four times the memory of the columns, so make few at a time
        blocks = (slice(i, i + width) for i in range(0, batch, width))
        return np.concatenate([search_columns(columns[:, x], queries[..., x]) for x in blocks], -1)
    found = np.searchsorted(column_keys(columns).T.ravel(), column_keys(queries))
    return found - length * np.arange(batch)


def column_keys(values: Array) -> Array:
    """Return complex keys that sort by column and then by value, as NumPy orders them."""
    keys = np.empty(values.shape, dtype=np.complex128)
    keys.real, keys.imag = np.arange(values.shape[-1]), values
    return keys


def take(values: Host, index: Array) -> Host:
    """Return `values[index[m, b], b]`, of shape (M, B), for host data of shape (N, B)."""
    return values[same_kind(index, values), same_kind(np.arange(index.shape[-1]), values)]


def take_rows(table: Tensor, index: Array) -> Tensor:
    """Return `table[index[m, b], b]` for a table of shape (N, B, ...) on any device."""
    batch = table.shape[1]
    flat = (index * batch + np.arange(batch)).ravel()
    if len(index) == len(table) and (flat == np.arange(len(flat))).all():
        return table
    rows = table.flatten(0, 1).index_select(0, upload(flat, table.device))
    return rows.view(*index.shape, *table.shape[2:])


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return `dtype.to_real()`, in a way that torch.compile can trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def has_tangent(value: Tensor) -> bool:
    """Return whether `value` is a dual tensor of forward-mode differentiation."""
    return forward_ad.unpack_dual(value).tangent is not None


def in_forward_mode() -> bool:
    """Return whether a dual level of forward-mode differentiation is open.

    Outside one, `unpack_dual` returns the tensor itself instead of a view.
    """
    probe = torch.empty(0, device="cpu")
    return forward_ad.unpack_dual(probe).primal is not probe


def is_differentiated(value: Tensor) -> bool:
    """Return whether autograd, forward mode or a torch.func transform may be tracking `value`."""
    return (
        (value.requires_grad and torch.is_grad_enabled())
        or is_transformed(value)
        or has_tangent(value)
    )


def flags_if_readable(flags: Tensor) -> Array | None:
    """Return booleans as an array; None on a meta or fake device, in a CUDA graph or under vmap."""
    try:
        return download(flags.float()) > 0 if has_values(flags) else None
    except RuntimeError:
        return None


def known_any(flags: Tensor) -> bool:
    """Return whether any flag is set, or False if the flags cannot be read."""
    return bool(flags_if_readable(flags.any()))


def with_nan_for_masked(value: Tree) -> Tree:
    """Return a NumPy masked array as a plain one with NaN in its gaps, and all else as it is."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
