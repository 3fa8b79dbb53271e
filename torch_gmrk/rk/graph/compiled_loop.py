"""A body of tensor operations, repeated inside one compiled graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.compat import cpu_compile_options, trace_operations
from ..stepping.compiled import compile_apart

Tensors = Sequence[Tensor]
# From the count so far, the carried tensors and the constants: whether to go on, the next carried
# tensors, and a row for each table.
Body = Callable[[Tensor, Tensors, Tensors], tuple[Tensor, Tensors, Tensors]]


_NARROW, _FEW_PRODUCTS = 4, 2**14


def _narrow_layer(bias: Tensor, x: Tensor, weights: Tensor, **factors: float) -> Any:
    """A small layer with a few outputs as dot products, which cost less than a library call."""
    small = weights.shape[1] <= _NARROW and x.numel() * weights.shape[1] <= _FEW_PRODUCTS
    along_rows = x.stride(1) == weights.stride(0) == 1 and x.shape[1] >= 16
    if factors or not (small and along_rows and x.is_cpu and x.element_size() >= 4):
        return NotImplemented
    return (x.unsqueeze(1) * weights.t()).sum(2) + bias


def _repeat(
    body: Body, limit: Tensor, carried: Tensors, constants: Tensors, tables: Tensors
) -> Any:
    def turn(count: Tensor, going: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
        going, following, rows = body(count, list(carried), constants)
        for table, row in zip(tables, rows, strict=True):
            table.index_copy_(0, count.reshape(1), row.unsqueeze(0))
        return count + 1, going.clone(), *[x.clone() for x in following]

    start = torch.zeros_like(limit), torch.ones_like(limit, dtype=torch.bool), *carried
    return torch.while_loop(lambda count, going, *_: going & (count < limit), turn, start)


def compile_repeat(device: torch.device) -> Callable[..., Any]:
    options = cpu_compile_options("body") if device.type == "cpu" else None
    return compile_apart(_repeat, fullgraph=True, dynamic=False, options=options)


class CompiledLoop:
    """Repeats `body` up to `capacity` times. Every later call must have the examples' shapes."""

    def __init__(self, body: Body, carried: Tensors, constants: Tensors, capacity: int) -> None:
        self._device = carried[0].device
        inputs = [self._count(0), list(carried), list(constants)]

        def noting_rows(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            results = body(count, carried, constants)
            self._tables = [((capacity, *row.shape), row.dtype) for row in results[2]]
            return results

        self._body = trace_operations(
            noting_rows, inputs, {torch.ops.aten.addmm.default: _narrow_layer}
        )
        self._compiled = compile_repeat(self._device)
        self(0, carried, constants)

    def _count(self, value: int) -> Tensor:
        return torch.scalar_tensor(value, dtype=torch.int64, device=self._device)

    @torch.no_grad()
    def __call__(self, limit: int, carried: Tensors, constants: Tensors) -> tuple[Tensors, Tensors]:
        """The carried tensors after at most `limit` turns, and the tables with a row for each."""
        tables = [torch.empty(x, dtype=dtype, device=self._device) for x, dtype in self._tables]
        count, _, *carried = self._compiled(
            self._body, self._count(limit), list(carried), list(constants), tables
        )
        count = int(count)
        return carried, [table.narrow(0, 0, count) for table in tables]


def padded(rows: Tensor, capacity: int) -> Tensor:
    """A table of the one length that a loop was compiled for. Its further rows are never read."""
    table = rows.new_empty(capacity, *rows.shape[1:])
    table.narrow(0, 0, rows.shape[0]).copy_(rows)
    return table


def row_of(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(1)).squeeze(0)
