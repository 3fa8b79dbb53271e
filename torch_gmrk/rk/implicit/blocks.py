"""The state as Newton's method sees it: real vectors that do not influence each other."""

import torch
from torch import Tensor

from ..inputs.state import Layout


class Blocks:
    """Maps the solver's state to shape (count, size), and back.

    A complex element becomes two real ones, since `func` need not be holomorphic.
    """

    def __init__(self, layout: Layout, batched: bool) -> None:
        self.layout, self.count = layout, 1
        if batched:
            lengths = {shape[0] if shape else None for shape in layout.shapes}
            if len(lengths) != 1 or None in lengths:
                raise ValueError(
                    "A batched Jacobian needs axis 0 of every tensor in y0 to be the batch, got "
                    f"shapes {[tuple(shape) for shape in layout.shapes]}. Use jacobian='dense'."
                )
            self.count = max(layout.shapes[0][0], 1)
        self._complex = layout.work_dtype.is_complex
        self.elements = layout.batch * layout.size // self.count
        self.size = self.elements * (1 + self._complex)
        # With shared steps a structure lies tensor by tensor, not member by member.
        self._regroups = batched and layout.structured and not layout.per_sample

    def split(self, y: Tensor) -> Tensor:
        if self._regroups:
            y = torch.cat([x.reshape(self.count, -1) for x in y.split(self.layout.sizes)], 1)
        if self._complex:
            y = torch.view_as_real(y.resolve_conj())
        return y.reshape(self.count, self.size)

    def join(self, blocks: Tensor, like: Tensor) -> Tensor:
        """A state in the memory format of `like`."""
        if self._complex:
            blocks = torch.complex(*blocks.reshape(self.count, self.elements, 2).unbind(2))
        if self._regroups:
            parts = blocks.split([size // self.count for size in self.layout.sizes], 1)
            blocks = torch.cat([part.flatten() for part in parts])
        y = blocks.reshape(like.shape)
        return y if like.is_contiguous() else torch.empty_like(like).copy_(y)
