"""The data and the three scales of a filter, checked once and cut into rows."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, cast, host_tensor, upload
from ...rk.inputs.state import align, leaves, rebuild
from .members import Members
from .reads import flags_if_readable, known_any


def _as_tensor(value: Any, name: str, like: Tensor) -> Tensor:
    plain = all(isinstance(x, (numbers.Real, np.ndarray)) for x in leaves(value))
    if plain and not isinstance(value, (bool, Mapping)):
        value = host_tensor(np.array(value, dtype=np.float64))
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"{name} must be a real tensor, got {type(value).__name__}.")
    return upload(value, like.device, like.dtype)


def _broadcast(part: Tensor, shape: tuple[int, ...], name: str, target: str) -> Tensor:
    try:
        return part.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(part.shape)}, which does not broadcast to {target} {shape}."
        ) from None


def _scales(value: Any, name: str, members: Members, like: Tensor) -> list[Tensor]:
    return [_as_tensor(x, name, like) for x in align(members.template, value, name, True)]


def state_variance(scale: Any, name: str, members: Members, like: Tensor) -> Tensor:
    """The square of `process_std`, of `y0_std` or of a calibration, of shape (N, d)."""
    parts = _scales(scale, name, members, like)
    for given, part in zip(align(members.template, scale, name, True), parts, strict=True):
        if isinstance(given, numbers.Real):
            wrong = not 0 <= float(given) < math.inf
        else:
            wrong = known_any(~((part >= 0) & part.isfinite()))
        if wrong:
            raise ValueError(
                f"{name} must be finite and not negative. To learn it, train its logarithm."
            )
    pairs = zip(parts, members.shapes, strict=True)
    return members.join(
        [_broadcast(x.square(), tuple(shape), name, "the state's shape") for x, shape in pairs]
    )


def _check_shape(part: Tensor, length: int, shape: torch.Size, source: str) -> None:
    wanted = (length, *shape)
    if part.shape == wanted:
        return
    advice = ""
    if len(shape) > 1 and part.shape == (*shape[:-1], length, shape[-1]):
        advice = " It looks batch-first; pass data.movedim(-2, 0)."
    elif part.shape[:-1] == wanted[:-1] and source == "y0":
        advice = " For hidden components, fill them with NaN or pass observe."
    raise ValueError(
        f"data must have shape {wanted}, which is len(t) and then the shape of {source}; "
        f"got {tuple(part.shape)}.{advice}"
    )


class _Table:
    """A tensor of shape (T, N, m), or (1, N, m) if it is the same at all times."""

    def __init__(self, values: Tensor, batch: int, per_sample: bool) -> None:
        self._shape, self._batch = values.shape[1:], batch
        # Indexing a tensor row by row would make its backward pass quadratic in T.
        self._rows = values.unbind() if len(values) == 1 or not per_sample else None
        self._values = values

    def row(self, index: int | Tensor) -> Tensor:
        if self._rows is not None:
            return self._rows[index if len(self._rows) > 1 else 0]
        flat = self._values.reshape(len(self._values) * self._batch, -1)
        return flat.index_select(0, torch.as_tensor(index)).reshape(self._shape)


class Data:
    """The measurements, with zeros in their gaps.

    Args:
        members: The shapes of one row, which are those of `source`.
        batch: The number of members with steps of their own, or None for shared steps.

    Attributes:
        seen: Ones and zeros of shape (T, N, m); None if there is no gap.
        measured: Shape (T, B), on the host: whether anything was seen.
    """

    def __init__(
        self,
        data: Any,
        noise_std: Any,
        members: Members,
        source: str,
        length: int,
        batch: int | None,
        like: Tensor,
    ) -> None:
        if noise_std is None:
            raise ValueError("data needs noise_std, the standard deviation of its noise.")
        if len(members.shapes) > 1 and isinstance(data, Tensor):  # the parts side by side
            members = Members(None, [torch.Size((*members.batch, members.size))], source)
        self.members = members
        parts = [_as_tensor(x, "data", like) for x in align(members.template, data, "data")]
        for part, shape in zip(parts, members.shapes, strict=True):
            _check_shape(part, length, shape, source)
        values = members.join(parts, [length])
        stddev = self._noise(noise_std, length, like)

        seen, usable = ~values.isnan(), (stddev > 0) & stddev.isfinite()
        self.measured, has_gaps = self._inspect(values, seen, usable, stddev, batch or 1)
        self.seen = cast(seen, like.dtype) if has_gaps else None
        self.stddev = stddev.where(usable, 1.0)
        tables = values.where(seen, 0.0), self.stddev, self.seen
        self._tables = [x is not None and _Table(x, batch or 1, batch is not None) for x in tables]

    def _noise(self, noise_std: Any, length: int, like: Tensor) -> Tensor:
        members = self.members
        parts = _scales(noise_std, "noise_std", members, like)
        pairs = [(x, tuple(shape)) for x, shape in zip(parts, members.shapes, strict=True)]
        for part, shape in pairs:
            _broadcast(part, (length, *shape), "noise_std", "the shape of data,")
        varies = any(x.ndim > len(shape) and len(x) > 1 for x, shape in pairs)
        rows = length if varies else 1
        return members.join([x.expand(rows, *shape) for x, shape in pairs], [rows])

    @staticmethod
    def _inspect(
        values: Tensor, seen: Tensor, usable: Tensor, stddev: Tensor, batch: int
    ) -> tuple[Array, bool]:
        """Check the values in one read. Returns the rows with data, and whether there are gaps."""
        bad_noise = (seen & ~usable).any() | (stddev < 0).any()
        flags = torch.stack([values.isinf().any(), bad_noise, ~seen.all()])
        rows = seen.reshape(len(values) * batch, -1).any(1)
        if (read := flags_if_readable(torch.cat([flags, rows]))) is None:
            return np.ones((len(values), batch), dtype=bool), True
        if read[0]:
            raise ValueError("data holds an infinite value. Mark what was not observed with NaN.")
        if read[1]:
            raise ValueError(
                "noise_std must be positive and finite wherever there is data, and never negative. "
                "For exact data, use about 1e-6 of its size. To learn it, train its logarithm."
            )
        return read[3:].reshape(-1, batch), bool(read[2])

    def row(self, index: int | Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The values, their noise and `seen` at a time, or at each member's slot in (T, B)."""
        values, stddev, seen = (table.row(index) if table else None for table in self._tables)
        assert values is not None and stddev is not None
        return values, stddev, seen


def shapes_of(prediction: Any, state: Members) -> Members:
    """The form of `observe`'s result."""
    parts = leaves(prediction)
    if not parts or not all(isinstance(x, Tensor) and not x.is_complex() for x in parts):
        raise TypeError(f"observe must return a real tensor, got {type(prediction).__name__}.")
    shapes = [part.shape for part in parts]
    if any(shape[:-1] != state.batch or (state.batch and not shape) for shape in shapes):
        raise ValueError(
            f"observe must return the shape (*batch, m) for the batch {tuple(state.batch)} of y0, "
            f"got {tuple(shapes[0])}. To select one element, keep its axis: y[..., :1]."
        )
    return Members(rebuild(prediction, iter([None] * len(parts))), shapes, "observe's result")
