"""The `Clock`'s times as the tensors that `func` receives, when the host knows them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Mask
from ....common.tensors import Array, Host, has_float64, host_tensor, upload
from ...inputs.state import Layout
from ...inputs.times import Times
from .clock import Clock, needs_float64
from .grid import Grid

_SEARCH_LENGTH = 256.0  # the interval's assumed length when an event ends the solve


def time_dtype(layout: Layout, times: Times) -> torch.dtype:
    """Return the dtype of the times that `func` receives.

    As in torchdiffeq it is the state's real dtype, but at least float32. Times given in float64
    stay in float64 if they are too far from zero for float32, and the device supports it.
    """
    if times.dtype is not torch.float64 or layout.real_dtype is torch.float64:
        return layout.real_dtype
    start, end = times.values[0], times.values[-1]
    length = np.where(np.isinf(end), _SEARCH_LENGTH, end - start)
    wide = needs_float64(start, length).any() and has_float64(layout.device)
    return torch.float64 if wide else layout.real_dtype


class StageTimes:
    """Makes the tensors for the times of a step's `nodes` and for its size."""

    def __init__(self, layout: Layout, times: Times, nodes: Sequence[float]) -> None:
        self.layout, self.nodes, self.dtype = layout, tuple(nodes), time_dtype(layout, times)
        values, self.sign = times.values, times.sign
        if layout.per_sample:
            self.clock = Clock(values[0], values[-1], self.sign, self.dtype)
        else:
            self.clock = Clock(values.item(0), values.item(-1), self.sign.item(), self.dtype)

    def spacing(self, t: Array) -> Array:
        """Return the gap between neighbouring times near `t`, in the dtype that `func` sees."""
        return self.clock.beside(abs(t), 1) - self.clock.rounded(abs(t))

    def of_steps(
        self,
        t0: Array,
        t1: Array,
        after: Mask = False,
        before: Mask = False,
        tangents: tuple[Tensor, Tensor] | None = None,
    ) -> Host:
        """Return the stage times of the steps from `t0` to `t1`, which have shape (..., B).

        The result is on the host, with shape (..., stages), or (..., stages, B) for per-sample
        steps. `after` and `before` are as in `Clock.of_step`. `tangents` are the time tangents of
        `t0` and `t1`.
        """
        c = np.array(self.nodes)[:, None]
        ends = [x[..., None, :] if np.ndim(x) else x for x in (t0, t1, after, before)]
        times: Host = self.clock.of_step([c], *ends)[0]
        if tangents is not None:
            moved = torch.lerp(tangents[0].unsqueeze(-2), tangents[1].unsqueeze(-2), host_tensor(c))
            times = torch.from_numpy(times) + moved * host_tensor(self.sign)
        return times if self.layout.per_sample else times[..., 0]

    def of_grid(self, grid: Grid, start: Array) -> Tensor:
        """Return the stage times of every step of `grid`, on the device.

        A member that has finished gets its start time for the remaining steps.
        """
        t0, t1 = grid.points[:-1], grid.points[1:]
        moving = t1 > t0
        if self.layout.per_sample:
            t0, t1 = np.where(moving, t0, start), np.where(moving, t1, start)
        after = grid.after is not None and grid.after[:-1] & moving
        before = grid.before is not None and grid.before[1:] & moving
        tangents = None if grid.tangent is None else (grid.tangent[:-1], grid.tangent[1:])
        return self.on_device(self.of_steps(t0, t1, after, before, tangents))

    def on_device(self, times: Host) -> Tensor:
        return upload(times, self.layout.device, self.dtype)

    def of_shared_step(
        self, t0: float, t1: float, after: bool = False, before: bool = False
    ) -> Sequence[Tensor]:
        """Return the stage times of one shared step on the device, without an upload."""
        values = self.clock.of_step(self.nodes, t0, t1, after, before)
        if len(values) > 4 and self.layout.device.type == "cpu":
            return torch.tensor(values, dtype=self.dtype, device="cpu").unbind()
        return list(map(self._filled, values))

    def _filled(self, value: float) -> Tensor:
        return torch.scalar_tensor(value, dtype=self.dtype, device=self.layout.device)

    def at(self, t: Array | float) -> Tensor:
        """Return one forward time per member as the tensor that `func` takes."""
        if self.layout.per_sample:
            return self.on_device(self.clock.seen(t))
        return self._filled(self.clock.seen(t if isinstance(t, float) else t.item()))

    def step_size(self, h: Host) -> Tensor:
        """Return signed step sizes (..., B) on the device, shaped to multiply the state."""
        if isinstance(h, np.ndarray) and h.shape == (1,) and not self.layout.per_sample:
            return torch.full((), h.item(), dtype=self.layout.real_dtype, device=self.layout.device)
        shaped = h.reshape((*h.shape[:-1], *self.layout.member_shape))
        return upload(shaped, self.layout.device, self.layout.real_dtype)
