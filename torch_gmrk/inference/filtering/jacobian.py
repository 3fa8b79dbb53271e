"""Each member's Jacobian of a user's function, by central differences.

Differences need nothing of the function but values, and their own derivatives are those of its
calls. All calls for one Jacobian see the same random numbers.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...rk.rerun.program_state import ProgramState
from .reads import known_any

MemberFunction = Callable[[Tensor, Tensor], Tensor]  # from a time and (N, d) to (N, m)


class Differences:
    """One call under `vmap` if the function allows it, and else calls that leave no trace.

    Args:
        known: The user's function and its arguments.
        precision: The dtype whose rounding the function's values carry.

    Attributes:
        calls: One under `vmap` counts once.
    """

    def __init__(
        self, function: MemberFunction, name: str, known: Sequence[object], precision: torch.dtype
    ) -> None:
        self._function, self._name, self._known = function, name, known
        self._eps, self.calls = torch.finfo(precision).eps, 0
        self._vectorises, self._keeps_sign = True, False
        self._batched = torch.func.vmap(function, randomness="same")
        self._directions: Tensor | None = None

    @cached_property
    def _program(self) -> ProgramState:
        return ProgramState(self._known)

    def _one_by_one(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        values = []
        for t, point in zip(times, points.unbind(), strict=True):
            with self._program.restored():
                values.append(self._function(t, point))
        self.calls += len(values)
        return torch.stack(values)

    def _evaluate(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        """For points of shape (S, K, N, d), of which each K share one of the times."""
        repeats, flat = points.shape[1], points.flatten(0, 1)
        if self._vectorises:
            try:
                values = self._batched(torch.stack(list(times)).repeat_interleave(repeats, 0), flat)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # a true fault of the function shows again in a plain call
                self._vectorises = False
            else:
                self.calls += 1
                return values.unflatten(0, points.shape[:2])
        each = [t for t in times for _ in range(repeats)]
        return self._one_by_one(each, flat).unflatten(0, points.shape[:2])

    def _sizes(self, y: Tensor, spread: Tensor) -> Tensor:
        """That of each element, or near zero how far it may be from there."""
        size, least = y.detach().abs(), torch.finfo(y.dtype).tiny ** 0.5
        largest = size.amax(-1, keepdim=True)
        largest = torch.threshold(largest, least, 1.0)
        size = torch.maximum(size, spread.minimum(largest))
        return size.where(size > least, largest)

    def _increments(self, y: Tensor, spread: Tensor) -> Tensor:
        """The usual share of the size, but less for a large element that is known well."""
        sizes = self._sizes(y, spread)
        return spread.clamp(sizes * self._eps ** (1 / 2), sizes * self._eps ** (1 / 3))

    def jacobians(self, times: Sequence[Tensor], y: Tensor, spread: Tensor) -> Tensor:
        """Shape (S, N, m, d), at states (S, N, d) whose uncertainty is about `spread`."""
        if self._directions is None:
            axes = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
            self._directions = torch.cat([axes, -axes]).unsqueeze(1)
        increments, fixed = self._increments(y, spread), y.detach()
        offsets = increments.unsqueeze(1) * self._directions
        span = (fixed + increments) - (fixed - increments)
        if self._keeps_sign:
            away = torch.copysign((2 * increments - fixed.abs()).clamp_min(0), fixed)
            offsets = offsets + away.unsqueeze(1) * self._directions.abs()
        above, below = self._evaluate(times, y.unsqueeze(1) + offsets).chunk(2, 1)
        return (above - below).permute(0, 2, 3, 1) / span.unsqueeze(-2)

    def prepare(self, t: Tensor, y: Tensor, spread: Tensor) -> None:
        """Learn whether `vmap` runs the function, and whether its domain ends at the start."""
        with ProgramState(self._known, all_generators=False).restored():
            jacobian = self.jacobians([t], y.unsqueeze(0), spread).detach()
        self._keeps_sign = known_any(~jacobian.isfinite())
        self.check_independent(t, y, spread)

    def check_independent(self, t: Tensor, y: Tensor, spread: Tensor) -> None:
        """Raise if moving some members changes the values of the others."""
        if len(y) == 1:
            return
        index = torch.arange(len(y), device=y.device)
        codes = index if len(y) <= 8 else index * 40503 // 4096
        masks = [codes // 2**bit % 2 == 1 for bit in range(min(3, (len(y) - 1).bit_length()))]
        moved = torch.stack([*masks, *(~mask for mask in masks)]).unsqueeze(-1)
        # An irregular nudge, since a sum over members or elements may hide an even one.
        nudge = torch.ones_like(y).flatten().cumsum(0).square().cos().view(y.shape) + 2
        nudge = torch.copysign(nudge * self._sizes(y, spread) / 100, y)
        points = torch.cat([y.unsqueeze(0), y + nudge.detach() * moved])
        with ProgramState(self._known, all_generators=False).restored():
            values = self._evaluate([t], points.unsqueeze(0))[0].detach().nan_to_num(0.0, 0.0, 0.0)
        change = (values[1:] - values[0]).abs()
        rounding = 100 * self._eps * values.abs().amax((0, 2), keepdim=True)
        if known_any((change > rounding) & ~moved):
            raise ValueError(
                f"{self._name} couples members of the batch, but covariance='full' takes only the "
                "last axis of y0 as coupled. Flatten the coupled axes into the last one, put "
                "layers such as BatchNorm in eval mode, or use covariance='diagonal'."
            )
