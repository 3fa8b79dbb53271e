"""The filter's data and its `noise_std`, `process_std` and `y0_std`, checked and flattened."""

import math
import numbers
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ...autograd.rows import RowReader
from ...common.compat import as_method
from ...common.hints import Tree
from ...common.tensors import (
    Array,
    cast,
    flags_if_readable,
    host_tensor,
    known_any,
    upload,
    with_nan_for_masked,
)
from ...rk.inputs.problem import Problem
from ...rk.inputs.state import align, leaves, rebuild
from .members import Members


def _as_tensor(value: Tree, name: str, like: Tensor) -> Tensor:
    """Convert an argument to the dtype and device of `like`. Masked entries become NaN."""
    plain = all(isinstance(x, (numbers.Real, np.ndarray)) for x in leaves(value))
    if plain and not isinstance(value, (bool, Mapping)):
        filled = rebuild(value, map(with_nan_for_masked, leaves(value)))
        value = host_tensor(np.array(filled, dtype=np.float64))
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


def _scales(value: Tree, name: str, members: Members, like: Tensor) -> list[Tensor]:
    """Return a standard deviation as one tensor for each part of the members' structure."""
    return [_as_tensor(x, name, like) for x in align(members.template, value, name, True)]


def state_stddev(scale: Tree, name: str, members: Members, like: Tensor) -> Tensor:
    """Return `process_std`, `y0_std` or a calibration, checked and of shape (N, d)."""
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
        [_broadcast(x, tuple(shape), name, "the state's shape") for x, shape in pairs]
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
    """Gives access by row to a tensor (T, N, m), or (1, N, m) if it is the same at all times."""

    def __init__(self, values: Tensor, problem: Problem) -> None:
        layout, self._shape = problem.layout, values.shape[1:]
        # Indexing a tensor row by row would make its backward pass quadratic in T.
        self._rows = values.unbind() if len(values) == 1 or not layout.per_sample else None
        if self._rows is None:
            flat = values.reshape(len(values) * layout.batch, -1)
            # A checkpoint could not replay both this reader and the Jacobians.
            self._reader = RowReader(flat, not problem.options.checkpoint)

    def row(self, index: int | Tensor) -> Tensor:
        if self._rows is not None:
            return self._rows[index if len(self._rows) > 1 else 0]
        return self._reader.select(torch.as_tensor(index)).reshape(self._shape)


def positive_in_gaps(prediction: Tensor, seen: Tensor) -> Tensor:
    """Return the prediction with finite, positive constants where the data are missing.

    This is what a callable `noise_std` receives. A NaN in a gap would reach its gradient.
    """
    tiny = torch.finfo(prediction.dtype).tiny ** (1 / 3)
    return prediction.where(seen, prediction.detach().abs().nan_to_num(1.0, 1.0) + tiny)


class Data:
    """The measurements and their noise, with zeros in place of the missing values.

    Args:
        members: The structure and the shapes of one row of data.
        source: What error messages call the origin of those shapes: `y0` or `observe`'s result.
        like: A tensor with the dtype and the device of the covariances.

    Attributes:
        values: Shape (T, N, m).
        seen: Shape (T, N, m): one where there is data, and else zero. None if nothing is missing.
        stddev: The noise's stddev, of shape (T, N, m) or (1, N, m); None if `noise_std` is
            callable.
        measured: Shape (T, B), on the host: whether the row has any data.
        has_gaps: Shape (T,), on the host: whether the row has any missing value.
    """

    def __init__(
        self,
        data: Tree,
        noise_std: Tree,
        members: Members,
        source: str,
        problem: Problem,
        like: Tensor,
    ) -> None:
        if noise_std is None:
            raise ValueError("data needs noise_std, the standard deviation of its noise.")
        if len(members.shapes) > 1 and isinstance(data, (Tensor, np.ndarray)):
            # One tensor may hold all parts, concatenated along its last axis.
            members = Members(None, [torch.Size((*members.batch, members.size))], source)
        self.members, length, self._dtype = members, len(problem.times.values), problem.layout.dtype
        parts = [_as_tensor(x, "data", like) for x in align(members.template, data, "data")]
        for part, shape in zip(parts, members.shapes, strict=True):
            _check_shape(part, length, shape, source)
        values, self.noise_std, self._like = members.join(parts, [length]), noise_std, like
        stddev = self._noise(1.0 if callable(noise_std) else noise_std, length, like)

        seen, usable = ~values.isnan(), (stddev > 0) & stddev.isfinite()
        self.measured, self.has_gaps = self._inspect(
            values, seen, usable, stddev, problem.layout.batch
        )
        self.seen = cast(seen, like.dtype) if self.has_gaps.any() else None
        self.stddev = None if callable(noise_std) else stddev.where(usable, 1.0)
        self.values = values.where(seen, 0.0)

    def zeros(self) -> Tensor:
        return self.values.new_zeros(self.values.shape[1:])

    def largest(self) -> Tensor:
        """Return each measured quantity's largest magnitude over time, of shape (N, m)."""
        return self.values.detach().abs().amax(0)

    def least_noise(self) -> Tensor:
        """Return each measured quantity's smallest noise stddev over time, of shape (N, m).

        If `noise_std` is callable, the quantity's largest magnitude is returned in its place.
        """
        if self.stddev is None:
            largest = self.largest()
            return largest.where(largest > 0, math.inf)
        noise = self.stddev.detach()
        return (noise if self.seen is None else noise / self.seen).amin(0)

    def noise_for(self, t: Tensor, prediction: Tensor) -> Tensor:
        """Call the function `noise_std` on a prediction (N, m), and return its result as (N, m)."""
        members, name = self.members, "The result of noise_std"
        mean = members.restore(torch.clone, cast(prediction, self._dtype))
        parts = _scales(as_method(self.noise_std)(t.clone(), mean), name, members, self._like)
        pairs = zip(parts, members.shapes, strict=True)
        return members.join([_broadcast(x, tuple(to), name, "a row of data,") for x, to in pairs])

    def noise_at(self, t: Tensor, prediction: Tensor, seen: Tensor | None) -> Tensor:
        """Return the result of `noise_for`, with ones where the data are missing."""
        if seen is None:
            return self.noise_for(t, prediction)
        return self.noise_for(t, positive_in_gaps(prediction, seen)).where(seen, 1.0)

    def _noise(self, noise_std: Tree, length: int, like: Tensor) -> Tensor:
        """Return a fixed `noise_std` with shape (T, N, m), or (1, N, m) if it does not vary."""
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
    ) -> tuple[Array, Array]:
        """Check the data and the noise, and return the attributes `measured` and `has_gaps`.

        It takes one transfer from the device. If values cannot be read, both results are all true.
        """
        bad_noise = (seen & ~usable).any() | (stddev < 0).any()
        flags = torch.stack([values.isinf().any(), bad_noise])
        rows = seen.reshape(len(values) * batch, -1).any(1)
        if (read := flags_if_readable(torch.cat([flags, ~seen.flatten(1).all(1), rows]))) is None:
            return np.ones((len(values), batch), dtype=bool), np.ones(len(values), dtype=bool)
        if read[0]:
            raise ValueError("data holds an infinite value. Mark what was not observed with NaN.")
        if read[1]:
            raise ValueError(
                "noise_std must be positive and finite wherever there is data, and never negative. "
                "For exact data, use about 1e-6 of its size. To learn it, train its logarithm."
            )
        return read[2 + len(values) :].reshape(-1, batch), read[2 : 2 + len(values)]


class DataRows:
    """Reads the data row by row, for the eager filter."""

    def __init__(self, data: Data, problem: Problem) -> None:
        self._has_gaps = data.has_gaps
        self._tables = [
            x is not None and _Table(x, problem) for x in (data.values, data.stddev, data.seen)
        ]

    def row(self, index: int | Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return one row of `values`, `stddev` and `seen`, each of shape (N, m) or None.

        `index` is the row's number or, with per-sample steps, a tensor of slots.
        """
        values, stddev, seen = (table.row(index) if table else None for table in self._tables)
        assert values is not None
        is_complete = isinstance(index, int) and not self._has_gaps[index]
        return values, stddev, None if is_complete else seen


def shapes_of(prediction: Tree, state: Members) -> Members:
    """Check a result of `observe`, and return its structure and shapes."""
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
