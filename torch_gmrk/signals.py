"""`Signal`: a sampled function of time, whose knots are the stops of any solve that calls it."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .autograd.rows import RowReader
from .common.compat import transforms_active
from .common.graph import needs_grad
from .common.hints import TimeLike, Tree
from .common.splines import second_derivative_bands
from .common.tensors import Array, cast, has_float64, host_tensor, take, upload
from .errors import unknown
from .rk.inputs.knots import current_log
from .rk.inputs.time_table import as_columns
from .rk.inputs.times import as_time_tensor, read_padded

_KINDS = ("hold", "linear", "cubic")
_NAME = "The t of a Signal"


class _Pieces(NamedTuple):
    """The K + 1 pieces into which K knots divide time, for each of B columns of knots.

    The first and the last piece lie outside the knots, and the signal is constant on them.

    Attributes:
        edges: Shape (B, K): the times that separate them.
        samples: Shape (B (K + 1), 2): the rows of their two ends in the flattened values.
        spans: Shape (B (K + 1), 3): the start, 1 / width, and width / mean width.
    """

    edges: Tensor
    samples: Tensor
    spans: Tensor


def _counts(times: Array, kind: str) -> Array:
    """Check the knots (K, B), and return how many each column has."""
    known, steps = ~np.isnan(times), np.diff(times, axis=0)
    if not len(times) or not known[0].all() or (known[1:] & ~known[:-1]).any():
        raise ValueError(f"{_NAME} needs at least one time, and NaN only as padding at its end.")
    if (steps < 0).any():
        row, member = np.argwhere(steps < 0)[0]
        whose = f" of member {member}" if times.shape[1] > 1 else ""
        raise ValueError(
            f"{_NAME} must be sorted and increasing, but t[{row}]{whose} is "
            f"{times[row, member]:g} and t[{row + 1}] is {times[row + 1, member]:g}. Sort the "
            "times and their values."
        )
    if kind != "cubic":
        return known.sum(0)
    counts = 1 + (times < np.nanmax(times, 0)).sum(0)  # a repeated last time pads too
    if ((steps == 0) & (np.arange(1, len(times))[:, None] < counts)).any():
        raise ValueError(f"{_NAME} must not repeat a time if kind is 'cubic'; use 'linear'.")
    return counts


def _pieces(times: Array, counts: Array, kind: str, dtype: torch.dtype) -> _Pieces:
    """Return the lookup tables for the knots (K, B), where column b has `counts[b]` of them."""
    batch, piece = times.shape[1], np.arange(len(times) + 1)[:, None]
    ends = np.stack([(piece - 1).clip(0, counts - 1), piece.clip(0, counts - 1)])
    start, end = take(times, ends[0]), take(times, ends[1])
    width = end - start
    inverse = np.divide(1, width, out=np.zeros_like(width), where=width > 0)
    spans = np.stack([start, inverse, width / _mean_width(times, counts)])

    edges = np.nan_to_num(times, nan=np.inf).astype("f8" if dtype is torch.float64 else "f4")
    if kind != "hold":  # so that the last knot has the slope of the last piece
        edges = np.where(times == end[-1], np.nextafter(edges, edges + 1 + abs(edges)), edges)
    samples = (ends * batch + np.arange(batch)).T.reshape(-1, 2)
    return _Pieces(
        host_tensor(edges.T), host_tensor(samples), host_tensor(spans.T.reshape(-1, 3)).to(dtype)
    )


def _mean_width(times: Array, counts: Array) -> Array:
    """Return the mean distance between the knots of each column, or 1 if they span no time."""
    length = np.nanmax(times, 0) - times[0]
    return np.where(length > 0, length / np.maximum(counts - 1, 1), 1.0)


class Signal(nn.Module):
    """A function of time that is given by samples, such as a control or a covariate.

    Outside its times it keeps its end values. It is differentiable in `values` and in the time at
    which it is called. When `func` calls it with its own `t`, the solver's steps end on the knots
    of "hold" and "linear", and each step sees one piece only.

    Args:
        t: Increasing times of shape (K,), or (K, B) for each member's own, padded at the end with
            NaN. They stay on the CPU in float64, whatever `.to()` does to the values.
        values: Shape (K, ...) or (K, B, ...). An `nn.Parameter` is trained with the module.
        kind: "hold" keeps each value until the next time, "linear" joins them by lines, and
            "cubic" by a spline with two continuous derivatives and not-a-knot ends.

    Examples:
        >>> u = Signal([0, 1, 3], [0.0, 2.0, 1.0], "hold")
        >>> y = odeint(lambda t, y: u(t) - y, torch.zeros(()), [0, 5])
    """

    values: Tensor

    def __init__(self, t: TimeLike, values: Tree, kind: str = "linear") -> None:
        super().__init__()
        if kind not in _KINDS:
            raise ValueError(unknown("kind", kind, _KINDS))
        if needs_grad(as_time_tensor(t, _NAME)):
            raise ValueError(
                f"{_NAME} cannot require a gradient; pass t.detach(). To learn the time of a "
                "switch, use options['jump_t'] or Jumps."
            )
        self.kind, self.has_stops = kind, kind != "cubic"
        values = _as_values(values)
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values)
        self._set_times(t)

    @torch.inference_mode(False)
    def _set_times(self, t: TimeLike) -> None:
        """Check the knots, and compute the tables that depend only on them."""
        knots = read_padded(t, _NAME)
        if self.values.shape[: knots.ndim] != knots.shape:
            raise ValueError(
                f"The values of a Signal have shape {tuple(self.values.shape)}, which must begin "
                f"with the shape of its t, {knots.shape}: time comes first."
            )
        times, kind = as_columns(knots), self.kind
        counts = _counts(times, kind)
        self.knots, self.t = knots, host_tensor(knots)
        self.content: tuple[object, ...]
        self.content = self.has_stops, knots.shape, hashlib.blake2b(knots.tobytes()).digest()
        self._wide = _pieces(times, counts, kind, torch.float64)
        self._narrow = _pieces(times, counts, kind, torch.float32)
        if kind == "cubic":
            widths = np.diff(times, axis=0, append=np.nan) / _mean_width(times, counts)
            bands = second_derivative_bands(np.where(widths > 0, widths, 1.0), counts)
            self._bands = [(offsets, host_tensor(weights)) for offsets, weights in bands]
            self._padding = host_tensor(np.arange(len(times))[:, None] >= counts)

    def get_extra_state(self) -> Tensor:
        return self.t

    def set_extra_state(self, state: Tensor) -> None:
        self._set_times(state)

    def forward(self, t: TimeLike) -> Tensor:
        """Return the value at `t`, of shape (*t.shape, ...).

        With each member's own times, `t` is one time or has B of them on its last axis, and the
        result always has an axis for the members.
        """
        ends, theta, _, width = self._locate(t)
        if self.kind == "hold":
            return ends[0]
        line = torch.lerp(ends[0], ends[1], theta)
        if self.kind == "linear":
            return line
        bend = (2 - theta) * ends[2] + (1 + theta) * ends[3]
        return line + width.square() / 6 * theta * (theta - 1) * bend

    def derivative(self, t: TimeLike) -> Tensor:
        """Return the derivative in time at `t`. At a knot it is that of the following piece."""
        ends, theta, inverse, width = self._locate(t)
        if self.kind == "hold":
            return torch.zeros_like(ends[0])
        rise = ends[1] - ends[0]
        if self.kind == "cubic":
            bend = (1 - 3 * (1 - theta).square()) * ends[2] + (3 * theta.square() - 1) * ends[3]
            rise = rise + width.square() / 6 * bend
        return rise * inverse

    def _locate(self, t: TimeLike) -> tuple[list[Tensor], Any, Any, Any]:
        """Find the piece that contains each time, and return four things about it.

        They are shaped to broadcast with a value: a list of the values at the piece's two ends,
        followed for a spline by the second derivatives there; the position in the piece, from 0 to
        1; one over its width; and its width over the mean width. For "hold", the list has only the
        first value, and the other three are None.
        """
        device, log = self.values.device, current_log()
        now = as_time_tensor(t)
        wide = now.dtype is torch.float64 and (now.device == device or has_float64(device))
        dtype = torch.float64 if wide else torch.float32
        now = cast(now, dtype) if now.device == device else upload(now, device, dtype)
        # Tensors that are made in a graph or under a transform must not outlive it.
        is_traced = torch.compiler.is_compiling() or transforms_active()
        if log is not None:
            log.note(self, None if is_traced or not isinstance(t, Tensor) else now)
        if log is None or is_traced:
            pieces, reader = self._prepare(wide, self.values, False)
        else:
            stand_ins = log.stand_ins
            values = (stand_ins or {}).get(id(self.values), self.values)
            key = wide, id(values), torch.is_grad_enabled(), torch.is_inference_mode_enabled()
            pieces, reader = log.remembered(
                self, key, lambda: self._prepare(wide, values, stand_ins is None)
            )

        now, piece = self._search(pieces.edges, now)
        rows, lead = pieces.samples.index_select(0, piece), now.shape
        own = self.values.shape[self.t.ndim :]
        if self.kind == "hold":
            return [reader.select(rows.select(1, 0)).reshape(lead + own)], None, None, None
        both = reader.select(rows.flatten())
        both = both.reshape((len(piece), 2, 1 + (self.kind == "cubic"), *own))
        ends = both.transpose(1, 2).reshape((*lead, 2 * both.shape[2], *own)).unbind(len(lead))
        spans = pieces.spans.index_select(0, piece).reshape((*lead, *[1] * len(own), 3))
        start, inverse, width = spans.unbind(-1)
        theta = (now.reshape(start.shape) - start) * inverse
        theta, inverse, width = [cast(x, both.dtype) for x in (theta, inverse, width)]
        return list(ends), theta, inverse, width

    def _search(self, edges: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        """Return the times and the flat indices of their pieces.

        If each member has its own knots, the times are broadcast over the members.
        """
        batch, count = edges.shape
        if self.t.ndim == 1:
            queries = now.detach().reshape(1, -1).contiguous()
            return now, torch.searchsorted(edges, queries, right=True).squeeze(0)
        if now.ndim and now.shape[-1] not in (1, batch):
            raise ValueError(
                f"This Signal has times for {batch} members, so it takes one time or one for each, "
                f"but got shape {tuple(now.shape)}."
            )
        now = now.expand((*now.shape[:-1], batch))
        queries = now.detach().reshape(-1, batch).t().contiguous()
        firsts = torch.arange(batch, device=now.device) * (count + 1)
        return now, (torch.searchsorted(edges, queries, right=True).t() + firsts).flatten()

    def _prepare(self, wide: bool, values: Tensor, one_backward: bool) -> tuple[_Pieces, RowReader]:
        """Return the pieces on the device, and a reader of the flattened samples."""
        device = values.device
        pieces = self._wide if wide else self._narrow
        if device.type != "cpu":
            pieces = _Pieces(*[upload(x, device) for x in pieces])
        table = values if self.t.ndim == 2 else values.unsqueeze(1)
        if self.kind == "cubic":
            table = torch.stack([table, self._second_derivatives(table)], 2)
        return pieces, RowReader(table.flatten(0, 1), one_backward)

    def _second_derivatives(self, values: Tensor) -> Tensor:
        """Return the spline's second derivatives at its knots, of shape (K, B, ...).

        Time is measured in units of the mean distance between knots.
        """
        device, axes = values.device, [1] * (values.ndim - 2)
        padding = upload(self._padding, device).reshape((*self._padding.shape, *axes))
        values = values.masked_fill(padding, 0)
        for offsets, weights in self._bands:
            rows = upload(weights, device, values.real.dtype).reshape((*weights.shape, *axes))
            pairs = zip(offsets, rows.unbind(), strict=True)
            terms = [row * values.roll(-offset, 0) for offset, row in pairs]
            values = sum(terms[1:], terms[0])
        return values

    def extra_repr(self) -> str:
        return f"values of shape {tuple(self.values.shape)}, kind={self.kind!r}"


def _as_values(values: Tree) -> Tensor:
    """Convert a signal's values to a floating-point or complex tensor."""
    try:
        if isinstance(values, (tuple, list)) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values))
        elif not isinstance(values, Tensor):
            values = torch.tensor(values if isinstance(values, (tuple, list)) else np.array(values))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"The values of a Signal must be a tensor, an array or a list, got {values!r}."
        ) from None
    inexact = values.is_floating_point() or values.is_complex()
    return values if inexact else values.to(torch.get_default_dtype())
