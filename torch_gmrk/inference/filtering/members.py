"""The filter's view of a state or of data: N independent members of d coupled elements."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.tensors import cast
from ...rk.inputs.state import Layout, in_shape, leaves, rebuild


class Members:
    """The map between a structure of tensors (*batch, d_i) and one tensor (N, d)."""

    def __init__(self, template: Any, shapes: Sequence[torch.Size], name: str) -> None:
        self.template, self.shapes, self.batch = template, list(shapes), shapes[0][:-1]
        if any(shape[:-1] != self.batch for shape in shapes):
            raise ValueError(
                f"The tensors of {name} may differ in their last axis only, since the others count "
                f"independent members; got shapes {[tuple(shape) for shape in shapes]}."
            )
        self.widths = [shape[-1] if shape else 1 for shape in shapes]
        self.count, self.size = math.prod(self.batch), sum(self.widths)

    def join(self, parts: Sequence[Tensor], lead: Sequence[int] = ()) -> Tensor:
        """From tensors of shape (*lead, *batch, d_i) to (*lead, N, d)."""
        pairs = zip(parts, self.widths, strict=True)
        flat = [in_shape(part, (*lead, self.count, width)) for part, width in pairs]
        return torch.cat(flat, -1) if len(flat) > 1 else flat[0]

    def split(self, values: Tensor) -> list[Tensor]:
        parts = values.split(self.widths, -1) if len(self.widths) > 1 else [values]
        pairs = zip(parts, self.shapes, strict=True)
        return [in_shape(part, (*values.shape[:-2], *own)) for part, own in pairs]

    def restore(self, function: Callable[..., Any], *series: Tensor) -> Any:
        """`function` of each part of tensors (..., N, d), in the user's structure."""
        return rebuild(self.template, map(function, *map(self.split, series)))


class StateMembers(Members):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.template, layout.shapes, "y0")
        self.layout = layout
        if layout.dtype.is_complex:
            raise TypeError("odeint_filter needs a real state; use torch.view_as_real on y0.")
        if layout.per_sample and not self.batch:
            raise ValueError(
                "With per-sample steps, y0 needs the shape (B, d): its last axis is coupled. "
                f"Got {tuple(layout.shapes[0])}; for one element each, use y0[:, None]."
            )
        if not self.count * self.size:
            raise ValueError("odeint_filter needs a state with elements, but y0 is empty.")

    def of(self, y: Tensor) -> Tensor:
        """From the solver's form."""
        return self.join(leaves(self.layout.split(y)) if self.layout.structured else [y])

    def for_solver(self, values: Tensor) -> Tensor:
        return self.layout.join(self.split(cast(values, self.layout.work_dtype)))

    def spread(self, values: Tensor) -> Tensor:
        """From one value for each member that has its own steps, to one for each of the N."""
        each = self.count // self.layout.batch
        return values.reshape(-1, 1).expand(-1, each).reshape(-1)

    def step_sizes(self, h: float | Tensor, dtype: torch.dtype) -> Any:
        """Return the signed sizes of a step, as a number or of shape (N, 1)."""
        if not isinstance(h, Tensor):
            return h
        return cast(self.spread(h.reshape(self.layout.batch, -1)[:, 0]), dtype).unsqueeze(-1)
