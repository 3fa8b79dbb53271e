"""The state as Newton's method sees it: real vectors that do not influence each other."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...inputs.state import Layout


class Blocks:
    """Maps S states of the solver to shape (M, S, n), for M blocks of size n, and back.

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
        # With shared steps a structured state is stored tensor by tensor, not member by member.
        self._regroups = self.count > 1 and layout.structured and not layout.per_sample

    def split(self, y: Tensor) -> Tensor:
        """Return one state as blocks of shape (M, 1, n)."""
        if self._regroups:
            y = torch.cat([x.reshape(self.count, -1) for x in y.split(self.layout.sizes)], 1)
        if self._complex:
            y = torch.view_as_real(y.resolve_conj())
        return y.reshape(self.count, 1, self.size)

    def stack(self, states: Sequence[Tensor]) -> Tensor:
        """Return S states as blocks of shape (M, S, n)."""
        if self._regroups or self._complex or len(states) == 1:
            parts = list(map(self.split, states))
            return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return torch.stack(tuple(states), int(self.count > 1)).reshape(
            self.count, len(states), self.size
        )

    def join(self, blocks: Tensor) -> Tensor:
        """Return the state that `split` maps to these blocks."""
        if self._complex:
            blocks = torch.complex(*blocks.reshape(self.count, self.elements, 2).unbind(2))
        if self._regroups:
            parts = blocks.flatten(1).split([size // self.count for size in self.layout.sizes], 1)
            blocks = torch.cat([part.flatten() for part in parts])
        return blocks.reshape(self.layout.shape)

    def states(self, blocks: Tensor, like: Tensor) -> Sequence[Tensor]:
        """Return the states that `stack` maps to these blocks, in the memory format of `like`."""
        shape, count = self.layout.shape, blocks.shape[1]
        states: Sequence[Tensor]
        if self._regroups or self._complex or count == 1:
            states = list(map(self.join, blocks.unbind(1) if count > 1 else [blocks]))
        elif self.count == 1:
            states = blocks.reshape(count, *shape).unbind()
        else:
            states = blocks.reshape(self.count, count, *shape[1:]).unbind(1)
        return states if like.is_contiguous() else [torch.empty_like(like).copy_(x) for x in states]
