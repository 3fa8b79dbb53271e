"""A body of tensor operations, repeated inside one compiled graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ...common.compat import cpu_compile_options, trace_operations
from ..explicit.compiled import compile_apart
from .products import NARROW_PRODUCTS

Tensors = Sequence[Tensor]
# From the count so far, the carried tensors and the constants: whether to go on, the next carried
# tensors, and for each table the entries of one row.
Body = Callable[[Tensor, Tensors, Tensors], tuple[Tensor, Tensors, Sequence[Tensors]]]


def _repeat(
    body: Body, limit: Tensor, carried: Tensors, constants: Tensors, tables: Tensors
) -> Any:
    def turn(count: Tensor, going: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
        going, following, rows = body(count, list(carried), constants)
        for table, row in zip(tables, rows, strict=True):
            for i, entry in enumerate(row):  # a stack would be one more copy
                table.index_copy_(0, (count * len(row) + i).reshape(1), entry.unsqueeze(0))
        return count + 1, going.clone(), *[x.clone() for x in following]

    start = torch.zeros_like(limit), torch.ones_like(limit, dtype=torch.bool), *carried
    return torch.while_loop(lambda count, going, *_: going & (count < limit), turn, start)


def compile_repeat(body: Body) -> Callable[..., Tensors]:
    compiled: dict[torch.device, Callable[..., Tensors]] = {}

    def repeat(limit: Tensor, carried: Tensors, constants: Tensors, tables: Tensors) -> Tensors:
        if has_torch_function([limit]):  # a mode sees the loop as one operation, and is not traced
            return handle_torch_function(repeat, [limit], limit, carried, constants, tables)
        with torch.no_grad():
            if limit.device not in compiled:
                options = cpu_compile_options("body") if limit.is_cpu else None
                function = compile_apart(_repeat, fullgraph=True, dynamic=False, options=options)
                # A loop of no turns reads no value, and tracing refuses tensors that share memory.
                examples = [list(map(_empty_like, each)) for each in (carried, constants, tables)]
                function(body, torch.zeros_like(limit), *examples)
                compiled[limit.device] = function
            carried = [x.detach() for x in carried]  # no two may be one object
            return compiled[limit.device](body, limit, carried, list(constants), tables)

    return repeat


def _empty_like(x: Tensor) -> Tensor:
    return x.new_empty_strided(x.shape, x.stride())


def repeat_eagerly(body: Body, limit: int, carried: Tensors, constants: Tensors) -> Tensors:
    """The carried tensors after `limit` turns of a body that fills no table."""
    for count in torch.arange(limit, device=constants[0].device).unbind():
        carried = body(count, carried, constants)[1]
    return carried


class CompiledLoop:
    """Repeats `body` up to `capacity` times. Every later call must have the examples' shapes."""

    def __init__(self, body: Body, carried: Tensors, constants: Tensors, capacity: int) -> None:
        self._device, self._capacity = carried[0].device, capacity
        inputs = [self._count(0), list(carried), list(constants)]

        def noting_rows(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            results = body(count, carried, constants)
            self._tables = [(len(row), tuple(row[0].shape), row[0].dtype) for row in results[2]]
            return results

        self._body = trace_operations(noting_rows, inputs, NARROW_PRODUCTS)
        self._compiled = compile_repeat(self._body.forward)
        self(0, carried, constants)

    def _count(self, value: int) -> Tensor:
        return torch.scalar_tensor(value, dtype=torch.int64, device=self._device)

    def __call__(self, limit: int, carried: Tensors, constants: Tensors) -> tuple[Tensors, Tensors]:
        """The carried tensors after at most `limit` turns, and the tables with a row for each.

        No tensor may need a gradient.
        """
        tables = [
            torch.empty(self._capacity * width, *shape, dtype=dtype, device=self._device)
            for width, shape, dtype in self._tables
        ]
        count, _, *carried = self._compiled(self._count(limit), carried, constants, tables)
        turns = int(count)
        return carried, [
            table.narrow(0, 0, turns * width).view(turns, width, *shape)
            for table, (width, shape, _) in zip(tables, self._tables, strict=True)
        ]


def padded(rows: Tensor, capacity: int) -> Tensor:
    """A table of the one length that a loop was compiled for. Its further rows are never read."""
    table = rows.new_empty(capacity, *rows.shape[1:])
    table.narrow(0, 0, rows.shape[0]).copy_(rows)
    return table


def row_of(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(1)).squeeze(0)
