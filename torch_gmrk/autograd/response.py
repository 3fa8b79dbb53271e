"""How `func` responds to an offset of the state: h J v, by differences at several amplitudes."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..common.tensors import cast

# Fractions of the full offset, for a func that is nonlinear within it. The smallest is still well
# above rounding.
_AMPLITUDES = {torch.float64: (1.0, 1e-2, 1e-4, 1e-6), torch.float32: (1.0, 3e-2, 1e-3)}


class Members(Protocol):
    """The part of the solver's `Layout` that says which elements form a batch member."""

    @property
    def lead(self) -> tuple[int, ...]: ...

    def pooled(self, values: Tensor, op: str) -> Tensor: ...


class Response:
    """Finite differences of h times `func`, for an offset of the state at a step's end.

    Each result is h J v divided elementwise by `full`. An amplitude is a fraction of the full
    offset.

    Args:
        end: The time at the step's end, the step size, and the state and the slope at that time.
        full: The full offset of each element. None of them is zero.
        chosen: A mask of the elements to offset.
    """

    def __init__(
        self,
        func: Callable[[Tensor, Tensor, bool], Tensor],
        layout: Members,
        end: tuple[Tensor, float | Tensor, Tensor, Tensor],
        full: Tensor,
        chosen: Tensor,
    ) -> None:
        self._func, self._end = func, end
        self._members, self._pooled = layout.lead, layout.pooled
        self._full, self._offset = full, full * chosen
        self._amplitudes = _AMPLITUDES[full.dtype]
        # Only float64 is sure to resolve a small offset; float32 may hide coarser products.
        self._first = self._amplitudes[-1 if full.dtype is torch.float64 else 0]
        self._found: dict[float, Tensor] = {}
        rows = full.abs().reshape(*self._members, -1)
        self._weights = rows.minimum(self._mean(rows).unsqueeze(-1))
        self._mean_weight = self._mean(self._weights)

    def _over(self, offset: Tensor, amplitude: float) -> Tensor:
        t, h, y, k = self._end
        return (self._func(t, y + amplitude * offset, True) - k) * (h / amplitude) / self._full

    def _at(self, amplitude: float) -> Tensor:
        if amplitude not in self._found:
            self._found[amplitude] = self._over(self._offset, amplitude)
        return self._found[amplitude]

    def _mean(self, values: Tensor) -> Tensor:
        return self._pooled(values.abs().reshape(*self._members, -1).mean(-1), "mean")

    def size(self, values: Tensor) -> Tensor:
        """Return an estimate of the norm of h J for each member, from the response `values`.

        It is a weighted mean. Elements with a small offset count less, since they would overstate
        it.
        """
        return self._mean(values.reshape(self._weights.shape) * self._weights) / self._mean_weight

    def first(self) -> Tensor:
        """Return the response at the default amplitude: the smallest in float64, else the full."""
        return self._at(self._first)

    def size_of_square(self) -> Tensor:
        """Return an estimate of the norm of (h J)^2, for one more call of `func`.

        In a free fall this is zero, although h J is not.
        """
        values, size = self.first(), self.size(self.first())
        rows = values.reshape(*self._members, -1) / size.unsqueeze(-1)
        direction = torch.where(rows.abs() < torch.inf, rows, 0.0).reshape(values.shape)
        return size * self.size(self._over(direction * self._full, self._first))

    def linear_amplitude(self, when: Callable[..., Tensor]) -> Tensor:
        """Return each member's largest amplitude at which the response is still linear.

        That means within 20% of the response at the smallest amplitude. If there is none, as at an
        infinite slope, return 1. `when` is `Backend.when`, which skips calls that no member needs.
        """
        smallest = self._at(self._amplitudes[-1])
        allowed = self._mean(smallest) / 5

        def tried(chosen: Tensor, amplitude: float) -> Tensor:
            def at_least_this() -> Tensor:
                agrees = self._mean(self._at(amplitude) - smallest) <= allowed
                return torch.maximum(chosen, cast(agrees, chosen.dtype) * amplitude)

            return when(chosen == 0, at_least_this, lambda: chosen)

        chosen = torch.zeros_like(allowed)
        for amplitude in self._amplitudes[:-1]:
            chosen = tried(chosen, amplitude)
        return torch.where(chosen > 0, chosen, 1.0)
