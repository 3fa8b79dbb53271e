"""The error norm: how large a change of the state is, in units of the tolerance."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...common.hints import Func, ToleranceLike, Tree
from ...common.tensors import cpu_values
from ..methods.tableau import Sum
from ..step import combine
from .state import Layout, leaves


def as_tolerance(name: str, value: Tree, layout: Layout, floor: float = 0.0) -> Tensor:
    """Check `rtol` or `atol`, and return it as a tensor that broadcasts to the solver's state."""
    if isinstance(value, (float, int)) and value >= 0:
        # An axis keeps Dynamo from taking it for a Python float.
        shape = (1,) if layout.shape else ()
        return torch.full(shape, max(value, floor), dtype=layout.real_dtype, device=layout.device)
    if isinstance(layout.template, tuple) and getattr(value, "shape", ()) == (
        len(layout.template),
    ):
        value = tuple(value)  # as in torchdiffeq, one entry for each part of the tuple
    for part in leaves(value):
        if getattr(part, "requires_grad", False):
            raise ValueError(f"{name} cannot require a gradient; pass {name}.detach().")
        if part is None or isinstance(part, str):
            raise TypeError(f"{name} must be a number, a tensor or a tuple of them, got {part!r}.")
        seen = cpu_values(part) if isinstance(part, Tensor) else np.asarray(part)
        if seen is not None and not (seen >= 0).all():
            raise ValueError(f"{name} must not be negative or NaN, got {part!r}.")
    return layout.broadcast(value, name).clamp_min(floor)


def rms(part: Tensor, dim: int | None = None) -> Tensor:
    """Return the root mean square over `dim`, or over all elements. It is 0 if there are none."""
    count = part.numel() if dim is None else part.shape[dim]
    return torch.linalg.vector_norm(part, dim=dim) / max(count, 1) ** 0.5


class Tolerance:
    """torchdiffeq's norm: the RMS of a tensor, or the largest RMS among a structure's tensors.

    With per-sample steps there is one norm per member. Call the methods without autograd.
    """

    def __init__(
        self,
        layout: Layout,
        rtol: ToleranceLike,
        atol: ToleranceLike,
        norm: Func | None,
    ) -> None:
        self.layout, self.custom = layout, norm
        self.rtol = as_tolerance("rtol", rtol, layout)
        # An element that is zero and stays zero must not give 0 / 0 when atol is zero.
        self.atol = as_tolerance("atol", atol, layout, torch.finfo(layout.real_dtype).tiny)
        if all(isinstance(each, (float, int)) and each == 0 for each in (rtol, atol)):
            raise ValueError("rtol and atol are both zero, which no step can meet; raise one.")
        numbers = [each for each in (rtol, atol) if isinstance(each, (float, int))]
        # The larger tolerance, if both are Python numbers and so can be read without a transfer.
        self.loosest = max(numbers) if len(numbers) == 2 else None
        self._plain = norm is None and not (layout.structured or layout.per_sample)
        self._per_element = 1 / max(layout.size, 1) ** 0.5  # the size may be symbolic

    def for_layout(self, layout: Layout) -> "Tolerance":
        """Return the same tolerances for a layout that differs only in having symbolic sizes."""
        twin = Tolerance(layout, 1.0, 1.0, self.custom)
        twin.rtol, twin.atol = self.rtol, self.atol
        return twin

    def scaled(self, factor: Tensor) -> "Tolerance":
        """Return a copy with `rtol` and `atol` times `factor`, which broadcasts to the state."""
        copied = copy.copy(self)
        copied.rtol = self.rtol * factor
        copied.atol = (self.atol * factor).clamp_min(torch.finfo(self.atol.dtype).tiny)
        return copied

    def level(self) -> Tensor:
        """Return the relative accuracy that was asked for, as one number.

        It is the largest `rtol` or `atol`, where `atol` counts up to 1e-3 only, and is at least the
        unit roundoff. `allowance` divided by it is a typical size of the state.
        """
        level = torch.maximum(self.rtol, self.atol.clamp_max(1e-3)).max()
        return level.clamp_min(torch.finfo(level.dtype).eps / 2)

    def with_atol_below(self, limit: Tensor) -> "Tolerance":
        """Return a copy whose `atol` is at most `limit`."""
        copied = copy.copy(self)
        copied.atol = self.atol.minimum(limit)
        return copied

    def at_least(self, rtol: float) -> "Tolerance":
        """Return a copy whose `rtol` is at least this one."""
        copied = copy.copy(self)
        copied.rtol = self.rtol.clamp_min(rtol)
        return copied

    def scaled_errors(self, errors: Tensor, values: Tensor) -> Tensor:
        """Return the norm (T, B) of `errors` at each time, in units of the tolerance at `values`.

        Both arguments have shape (T, B, size).
        """
        layout, shape = self.layout, (len(values), *self.layout.shape)
        scaled = errors.reshape(shape) / self.allowance(values.reshape(shape).abs())
        if self.custom is not None:
            return torch.stack([self.norm(row) for row in scaled.unbind()]).view(-1, layout.batch)
        parts = scaled.reshape(values.shape).split(layout.sizes, -1)
        return torch.stack([rms(part, -1) for part in parts]).amax(0)

    def allowance(self, magnitude: Tensor) -> Tensor:
        """Return the error allowed in each element: atol + rtol * magnitude."""
        return torch.addcmul(self.atol, self.rtol, magnitude)

    def norm(self, scaled: Tensor) -> Tensor:
        """Return the norm of errors already divided by their `allowance`, shaped `layout.lead`."""
        layout = self.layout
        if self.custom is not None:
            return self._custom_norm(self.custom, scaled)
        if layout.structured:
            return torch.stack([rms(part, -1) for part in scaled.split(layout.sizes, -1)]).amax(0)
        if layout.per_sample:
            return rms(scaled.reshape(layout.batch, layout.size), 1)
        return rms(scaled)

    def _custom_norm(self, norm: Func, scaled: Tensor) -> Tensor:
        layout = self.layout
        value = torch.as_tensor(norm(layout.split(scaled)), device=layout.device)
        if value.numel() != layout.batch:
            wanted = f"one value per member, shape {layout.lead}" if layout.lead else "one number"
            raise ValueError(f"norm must return {wanted}, got shape {tuple(value.shape)}.")
        return value.abs().to(layout.real_dtype).reshape(layout.lead)

    def error(
        self, terms: Sum, h: float | Tensor, y0: Tensor, y1: Tensor, stages: Sequence[Tensor]
    ) -> Tensor:
        """Return the norm of a step's embedded error estimate. At most 1 meets the tolerance."""
        allowance = self.allowance(torch.maximum(y0.abs(), y1.abs()))
        weight = terms.weight * self._per_element if self._plain else terms.weight
        error = combine(terms, stages).mul_(h * weight).div_(allowance)
        return torch.linalg.vector_norm(error) if self._plain else self.norm(error)
