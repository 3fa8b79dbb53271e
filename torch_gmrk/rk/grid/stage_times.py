"""The time tensors that `func` receives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, host_tensor, upload
from ..inputs.state import Layout
from ..inputs.times import Times

# float32 times are kept while their spacing is finer than this share of the solved interval.
_RESOLUTION = 2.0**-16


def time_dtype(layout: Layout, times: Times) -> torch.dtype:
    """The state's real dtype as in torchdiffeq, but at least float32, and float64 far from zero."""
    if times.dtype is not torch.float64 or layout.real_dtype is torch.float64:
        return layout.real_dtype
    start, end = times.values[0], times.values[-1]
    coarse = (end > start) & (2.0**-23 * abs(start) > _RESOLUTION * (end - start))
    return torch.float64 if coarse.any() and layout.device.type != "mps" else layout.real_dtype


class StageTimes:
    """Rounds stage times to the dtype that `func` sees, never to outside the solved interval."""

    def __init__(self, layout: Layout, times: Times, nodes: Sequence[float]) -> None:
        self.layout, self.sign, self.nodes = layout, times.sign, tuple(nodes)
        self.dtype = time_dtype(layout, times)
        self._kind: Any = np.float64 if self.dtype is torch.float64 else np.float32
        start, end = times.values[0], times.values[-1]
        low, high = start.astype(self._kind), end.astype(self._kind)
        self.low = np.where(low < start, self.beside(low, np.inf), low)
        self.high = np.where(high > end, self.beside(high, -np.inf), high)
        self._column = np.array(self.nodes)[:, None]
        self._at_end = [i for i, c in enumerate(self.nodes) if c == 1]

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
    ) -> Tensor:
        """The times of steps of shape (..., B), as (..., stages) or per sample (..., stages, B).

        Where `after` or `before` is set, the times stay strictly inside that end of the step, on
        one side of a discontinuity.
        """
        low, high = self.low, self.high
        if after is not None:
            low = np.maximum(low, self._where_beside(after, t0, np.inf))
        if before is not None:
            high = np.minimum(high, self._where_beside(before, t1, -np.inf))
        c = self._column
        exact = c * (t1 - t0)[..., None, :]
        exact += t0[..., None, :]
        exact[..., self._at_end, :] = t1[..., None, :]
        rounded = exact.astype(self._kind, copy=False)
        np.maximum(rounded, low[..., None, :], out=rounded)
        np.minimum(rounded, high[..., None, :], out=rounded)
        rounded *= self.sign.astype(self._kind)
        times = torch.from_numpy(rounded)
        if shifts is not None:
            moved = torch.lerp(shifts[0].unsqueeze(-2), shifts[1].unsqueeze(-2), host_tensor(c))
            times = times + moved * host_tensor(self.sign)
        times = times if self.layout.per_sample else times.squeeze(-1)
        return upload(times, self.layout.device, self.dtype)

    def of_shared_step(self, t0: float, t1: float, before: bool) -> Tensor:
        """`of_steps` for one shared step, in floats, which is several times faster."""
        sign, low, high = self.sign.item(), self.low.item(), self.high.item()
        if before:
            high = min(high, float(self.beside(t1, -math.inf)))
        values = [sign * min(max(t0 + c * (t1 - t0), low), high) for c in self.nodes]
        return torch.tensor(values, dtype=self.dtype, device=self.layout.device)

    def at(self, t: Array) -> Tensor:
        """One time per member, in the shape that `func` takes."""
        real = t.clip(self.low, self.high) * self.sign
        return upload(real.reshape(self.layout.lead), self.layout.device, self.dtype)

    def step_size(self, h: Any) -> Tensor:
        """Signed sizes of shape (..., B), ready to multiply the state."""
        shaped = h.reshape((*h.shape[:-1], *self.layout.member_shape))
        return upload(shaped, self.layout.device, self.layout.real_dtype)
