"""The filter's view of a state or of data: N independent members of d coupled elements."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...common.hints import Numbers, State, Tree
from ...common.tensors import cast
from ...rk.inputs.state import Layout, in_shape, leaves, rebuild


class Members:
    """Converts between a structure of tensors (*batch, d_i) and one tensor (N, d).

    Attributes:
        count: N, the product of the batch's axes.
        widths: The d_i.
        size: d, the sum of the d_i.
    """

    def __init__(self, template: Tree, shapes: Sequence[torch.Size], name: str) -> None:
        self.template, self.shapes, self.batch = template, list(shapes), shapes[0][:-1]
        if any(shape[:-1] != self.batch for shape in shapes):
            raise ValueError(
                f"The tensors of {name} may differ in their last axis only, since the others count "
                f"independent members; got shapes {[tuple(shape) for shape in shapes]}."
            )
        self.widths = [shape[-1] if shape else 1 for shape in shapes]
        self.count, self.size = math.prod(self.batch), sum(self.widths)

    def join(self, parts: Sequence[Tensor], lead: Sequence[int] = ()) -> Tensor:
        """Concatenate tensors of shape (*lead, *batch, d_i) into one of shape (*lead, N, d)."""
        pairs = zip(parts, self.widths, strict=True)
        flat = [in_shape(part, (*lead, self.count, width)) for part, width in pairs]
        return torch.cat(flat, -1) if len(flat) > 1 else flat[0]

    def split(self, values: Tensor) -> list[Tensor]:
        """Split a tensor (..., N, d) into parts of shape (..., *batch, d_i)."""
        parts = values.split(self.widths, -1) if len(self.widths) > 1 else [values]
        pairs = zip(parts, self.shapes, strict=True)
        return [in_shape(part, (*values.shape[:-2], *own)) for part, own in pairs]

    def restore(self, function: Callable[..., object], *series: Tensor) -> State:
        """Split tensors (..., N, d) into the user's structure, and map `function` over it."""
        return rebuild(self.template, map(function, *map(self.split, series)))


class StateMembers(Members):
    """The `Members` of the state, which also converts to and from the solver's single tensor."""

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
        """Convert the solver's state to shape (N, d)."""
        return self.join(leaves(self.layout.split(y)) if self.layout.structured else [y])

    def for_solver(self, values: Tensor) -> Tensor:
        """Convert a tensor (N, d) to the shape and dtype of the solver's state."""
        return self.layout.join(self.split(cast(values, self.layout.work_dtype)))

    def broadcast(self, values: Tensor) -> Tensor:
        """Expand B values, one for each group with its own steps, to one for each of N members."""
        each = self.count // self.layout.batch
        return values.reshape(-1, 1).expand(-1, each).reshape(-1)

    def step_sizes(self, h: float | Tensor, dtype: torch.dtype) -> Numbers:
        """Return the signed step size as a number or, if `h` is a tensor, with shape (N, 1)."""
        if not isinstance(h, Tensor):
            return h
        return cast(self.broadcast(h.reshape(self.layout.batch, -1)[:, 0]), dtype).unsqueeze(-1)
