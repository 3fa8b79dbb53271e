"""The time tensors that `func` receives."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, Host, has_float64, host_tensor, upload
from ..inputs.state import Layout
from ..inputs.times import Times
from .grid import Grid

# float32 times are kept while their spacing is finer than this share of the solved interval.
_RESOLUTION = 2.0**-16


def time_dtype(layout: Layout, times: Times) -> torch.dtype:
    """The state's real dtype as in torchdiffeq, but at least float32, and float64 far from zero."""
    if times.dtype is not torch.float64 or layout.real_dtype is torch.float64:
        return layout.real_dtype
    start, end = times.values[0], times.values[-1]
    coarse = (end > start) & (2.0**-23 * abs(start) > _RESOLUTION * (end - start))
    return torch.float64 if coarse.any() and has_float64(layout.device) else layout.real_dtype


class StageTimes:
    """Rounds stage times to the dtype that `func` sees, never to outside the solved interval."""

    def __init__(self, layout: Layout, times: Times, nodes: Sequence[float]) -> None:
        self.layout, self.sign, self.nodes = layout, times.sign, tuple(nodes)
        self.dtype = time_dtype(layout, times)
        self._kind: Any = np.float64 if self.dtype is torch.float64 else np.float32
        self._values = times.values
        self._shared = None if layout.per_sample else (self.sign.item(), *self._shared_bounds())

    @functools.cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Each member's first and last time among those that `func` can see."""
        if self._shared is not None:
            _, low, high = self._shared
            return np.array([low], self._kind), np.array([high], self._kind)
        start, end = self._values[0], self._values[-1]
        low, high = start.astype(self._kind), end.astype(self._kind)
        return (
            np.where(low < start, self.beside(low, np.inf), low),
            np.where(high > end, self.beside(high, -np.inf), high),
        )

    def _shared_bounds(self) -> tuple[float, float]:
        start, end = self._values.item(0), self._values.item(-1)
        low, high = float(self._kind(start)), float(self._kind(end))
        return (
            float(self.beside(low, math.inf)) if low < start else low,
            float(self.beside(high, -math.inf)) if high > end else high,
        )

    def beside(self, t: Any, towards: float) -> Any:
        """The neighbour of `t` among the times that `func` can see."""
        return np.nextafter(np.asarray(t, self._kind), self._kind(towards))

    def rounded(self, t: Array) -> Array:
        """`t` as `func` sees it."""
        return t.astype(self._kind).astype(np.float64)

    def spacing(self, t: Array) -> Array:
        """The distance between the times near `t` that `func` can see."""
        return np.spacing(abs(t).astype(self._kind)).astype(np.float64)

    def _where_beside(self, flags: Array, t: Array, towards: float) -> Array:
        bounds = np.full(t.shape, -towards, dtype=self._kind)
        bounds[flags] = self.beside(t[flags], towards)
        return bounds

    def of_steps(
        self,
        t0: Array,
        t1: Array,
        after: Array | None = None,
        before: Array | None = None,
        shifts: tuple[Tensor, Tensor] | None = None,
    ) -> Host:
        """The times of steps of shape (..., B), as (..., stages) or per sample (..., stages, B).

        They are still on the host. Where `after` or `before` is set, the times stay strictly inside
        that end of the step, on one side of a discontinuity.
        """
        low, high = self.bounds
        if after is not None:
            low = np.maximum(low, self._where_beside(after, t0, np.inf))
        if before is not None:
            high = np.minimum(high, self._where_beside(before, t1, -np.inf))
        c = np.array(self.nodes)[:, None]
        exact = c * (t1 - t0)[..., None, :]
        exact += t0[..., None, :]
        exact[..., [i for i, node in enumerate(self.nodes) if node == 1], :] = t1[..., None, :]
        rounded = exact.astype(self._kind, copy=False)
        np.maximum(rounded, low[..., None, :], out=rounded)
        np.minimum(rounded, high[..., None, :], out=rounded)
        rounded *= self.sign.astype(self._kind)
        times: Host = rounded
        if shifts is not None:
            moved = torch.lerp(shifts[0].unsqueeze(-2), shifts[1].unsqueeze(-2), host_tensor(c))
            times = torch.from_numpy(rounded) + moved * host_tensor(self.sign)
        return times if self.layout.per_sample else times[..., 0]

    def of_grid(self, grid: Grid) -> Tensor:
        """The times of every step, on the device. A member that has finished gets its first."""
        t0, t1 = grid.points[:-1], grid.points[1:]
        moving = t1 > t0
        if self.layout.per_sample:
            t0, t1 = np.where(moving, t0, grid.points[0]), np.where(moving, t1, grid.points[0])
        after = None if grid.after is None else grid.after[:-1] & moving
        before = None if grid.before is None else grid.before[1:] & moving
        shifts = None if grid.shift is None else (grid.shift[:-1], grid.shift[1:])
        return self.on_device(self.of_steps(t0, t1, after, before, shifts))

    def on_device(self, times: Host) -> Tensor:
        return upload(times, self.layout.device, self.dtype)

    def shared_values(self, t0: float, t1: float, after: bool, before: bool) -> list[float]:
        """`of_steps` for one shared step: in floats, which is faster."""
        assert self._shared is not None
        sign, low, high = self._shared
        if after:
            low = max(low, float(self.beside(t0, math.inf)))
        if before:
            high = min(high, float(self.beside(t1, -math.inf)))
        times = [t1 if c == 1 else t0 + c * (t1 - t0) for c in self.nodes]
        return [sign * min(max(t, low), high) for t in times]

    def of_shared_step(self, t0: float, t1: float, after: bool, before: bool) -> Sequence[Tensor]:
        """`shared_values` on the device, without an upload."""
        values = self.shared_values(t0, t1, after, before)
        if len(values) > 4 and self.layout.device.type == "cpu":
            return torch.tensor(values, dtype=self.dtype, device="cpu").unbind()
        return list(map(self._filled, values))

    def _filled(self, value: float) -> Tensor:
        return torch.scalar_tensor(value, dtype=self.dtype, device=self.layout.device)

    def seen(self, t: Array) -> Array:
        """A forward time per member, as the user's time inside the interval."""
        low, high = self.bounds
        return np.minimum(np.maximum(t, low), high) * self.sign

    def at(self, t: Array) -> Tensor:
        """One time per member, in the shape that `func` takes."""
        if self._shared is None:
            return self.on_device(self.seen(t))
        sign, low, high = self._shared
        return self._filled(sign * min(max(t.item(), low), high))

    def step_size(self, h: Any) -> Tensor:
        """Signed sizes of shape (..., B), ready to multiply the state."""
        if isinstance(h, np.ndarray) and h.shape == (1,) and not self.layout.per_sample:
            return torch.full((), h.item(), dtype=self.layout.real_dtype, device=self.layout.device)
        shaped = h.reshape((*h.shape[:-1], *self.layout.member_shape))
        return upload(shaped, self.layout.device, self.layout.real_dtype)
