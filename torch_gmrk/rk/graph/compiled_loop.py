"""A body of tensor operations, repeated inside one compiled graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule

from ...common.compat import generate_code, trace_operations
from ..stepping.compiled import compile_apart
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


class _GeneratedRepeat:
    """`_repeat` for one body and one form of its tensors, as a direct call of the generated code.

    Entering a function under `torch.compile` takes as long as ten steps of a small field. So only
    the first call does, and shows which tensors the code takes and returns.
    """

    def __init__(self, body: Body, groups: Sequence[Tensors]) -> None:
        # A loop of no turns reads no value, and refuses tensors that share memory.
        groups = [[x.new_empty_strided(x.shape, x.stride()) for x in group] for group in groups]
        [limit], *others = groups
        calls = []

        def backend(graph: GraphModule, examples: list[Any]) -> Callable[..., Any]:
            code = self._code = generate_code(graph, examples)

            def recorded(*inputs: Tensor) -> Any:
                calls.append((inputs, code(*inputs)))
                return calls[-1][1]

            return recorded

        compiled = compile_apart(_repeat, backend=backend, fullgraph=True, dynamic=False)
        with torch.no_grad():
            results = compiled(body, limit.zero_(), *others)
        inputs, outputs = calls.pop()
        given = [id(x) for group in groups for x in group]
        self._literals = [x for x in inputs if id(x) not in given]  # the body's own tensors
        self._inputs = [[*given, *map(id, self._literals)].index(id(x)) for x in inputs]
        self._outputs = [list(map(id, outputs)).index(id(x)) for x in results]

    def __call__(self, tensors: Tensors) -> Tensors:
        tensors = [*tensors, *self._literals]
        outputs = self._code(*[tensors[i] for i in self._inputs])
        return [outputs[i] for i in self._outputs]


def compile_repeat(body: Body) -> Callable[..., Tensors]:
    generated: dict[object, _GeneratedRepeat] = {}

    def repeat(limit: Tensor, carried: Tensors, constants: Tensors, tables: Tensors) -> Tensors:
        form = tuple((x.shape, x.stride(), x.dtype) for x in (*carried, *constants))
        if form not in generated:
            generated[form] = _GeneratedRepeat(body, [[limit], carried, constants, tables])
        return generated[form]([limit, *carried, *constants, *tables])

    return repeat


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
        self._compiled = compile_repeat(self._body)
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
