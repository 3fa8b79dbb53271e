"""Reading rows of a table again and again, with a backward pass that is linear in the reads.

The gradient of `index_select` is as large as the whole table, so K reads of a table of K rows would
cost K^2. Here each read only records its gradient, and one node adds them all up at the end.
"""

from typing import Any

import torch
from torch import Tensor

from ..common.compat import transforms_active
from ..common.tensors import in_forward_mode

_SMALL = 4096  # up to this many elements, a gradient of the whole table is cheaper

Noted = dict[object, tuple[Tensor, Tensor]]  # for each read, its index and its gradient


class _Collect(torch.autograd.Function):
    """Returns a number on which all reads depend, so that its backward runs after theirs."""

    @staticmethod
    def forward(ctx: Any, noted: Noted, table: Tensor) -> Tensor:
        ctx.noted, ctx.shape = noted, table.shape
        ctx.set_materialize_grads(False)
        return table.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.noted:
            return None, None
        index, rows = map(torch.cat, zip(*ctx.noted.values(), strict=True))
        ctx.noted.clear()
        return None, rows.new_zeros(ctx.shape).index_add(0, index, rows)


class _Read(torch.autograd.Function):
    """Selects rows. Its backward only records their gradient, for `_Collect` to add up."""

    @staticmethod
    def forward(ctx: Any, noted: Noted, table: Tensor, index: Tensor, link: Tensor) -> Tensor:
        ctx.noted, ctx.index, ctx.key = noted, index, object()
        return table.index_select(0, index)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        ctx.noted[ctx.key] = ctx.index, grads[0]
        return None, None, None, None


class RowReader:
    """Reads rows of a table that is read many times.

    Args:
        many_per_backward: False if each read gets a backward pass of its own.
    """

    def __init__(self, table: Tensor, many_per_backward: bool = True) -> None:
        self._table, self._link = table, None
        large = many_per_backward and table.requires_grad and table.numel() > _SMALL
        if large and torch.is_grad_enabled() and not (transforms_active() or in_forward_mode()):
            self._noted: Noted = {}
            self._link, self._values = _Collect.apply(self._noted, table), table.detach()

    def select(self, index: Tensor) -> Tensor:
        """Return `table.index_select(0, index)`."""
        if self._link is None or transforms_active():
            return self._table.index_select(0, index)
        # With a copy, the result of `_Read` itself is freed. From that, checkpointing can tell
        # where it came from.
        return _Read.apply(self._noted, self._values, index, self._link).clone()
