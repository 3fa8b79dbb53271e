"""Operations that only move elements, such as `cat`, `flip` and `scatter`.

Each is run once on tensors that hold the elements' serial numbers, to see where they go.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array
from ...errors import NotCompiled
from ..scalar.expressions import Expr, total, where
from ..tracing.record import Node, View, map_views
from ..tracing.replay import run
from .elements import Coupled, Index, Lowering, Rule, as_affine, broadcast, kind_of
from .pointwise import converted

_MOVING = (
    *("cat", "stack", "roll", "flip", "repeat", "tril", "triu", "diag_embed", "block_diag"),
    *("constant_pad_nd", "reflection_pad1d", "replication_pad1d", "index_copy", "index_fill"),
    *("scatter", "slice_scatter", "select_scatter", "slice_backward", "select_backward"),
)


def _known_index(low: Lowering, node: Node, view: View) -> Tensor:
    """Return the values of an index tensor, which must not depend on an input."""
    if view.node.varies:
        raise NotCompiled(
            f"func calls {node.name} with an index that depends on t or y. Use torch.where"
        )
    return low.assume(view)


def _numbered(low: Lowering, node: Node) -> tuple[Array, list[tuple[int, View]]]:
    """Run the operation on serial numbers that start at 1.

    Return the result, and each source tensor with its first number. In the result, zero marks an
    element that the operation fills in itself, as padding does.
    """
    sources: list[tuple[int, View]] = []

    def numbers(view: View) -> Tensor:
        first = 1 + sum(x.numel for _, x in sources)
        sources.append((first, view))
        return torch.arange(first, first + view.numel, dtype=torch.float64).view(view.shape)

    args: dict[str, Any] = {}
    for name, value in node.args.items():
        if name in ("index", "indices"):
            args[name] = map_views(value, lambda x: _known_index(low, node, x))
        else:
            is_fill = name == "value" and not isinstance(value, View)
            args[name] = 0 if is_fill else map_views(value, numbers)
    return run(node, args).numpy(), sources


def _from_table(
    low: Lowering, table: Array, sources: list[tuple[int, View]], index: Index
) -> tuple[View, Index] | None:
    """Return the tensor and the index that an element comes from, or None if it is filled in."""
    number = as_affine(low.of_members(table, index))
    if number is None:
        raise Coupled
    if number == 0:
        return None
    last = number.real + number.imag * (low.members - 1)
    for first, view in sources:
        if first <= min(number.real, last) and max(number.real, last) < first + view.numel:
            strides = [math.prod(view.shape[axis + 1 :]) for axis in range(len(view.shape))]
            return view, low.unravel(number - first, view.shape, strides)
    raise Coupled


def _moved(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower one of the operations that only move elements."""
    if node.args.get("accumulate") or node.args.get("reduce"):
        raise NotCompiled(f"func accumulates with {node.name}, which kernels lack. Use index_add")
    if node not in low.notes:
        low.notes[node] = _numbered(low, node)
    table, sources = low.notes[node]
    found = _from_table(low, table, sources, index)
    if found is None:
        return low.number(node.args.get("value", 0), kind_of(node.dtype))
    return converted(low.element(*found), found[0].node.dtype, node.dtype)


def _written(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower a write into a part of a tensor."""
    target, value = node.args["target"], node.args["value"]
    if node not in low.notes:
        table = torch.zeros(math.prod(node.shape), dtype=torch.int64)
        numbers = torch.arange(1, 1 + value.numel).view(value.shape)
        table.as_strided(target.shape, target.strides, target.offset).copy_(numbers)
        low.notes[node] = table.as_strided(node.shape, node.strides).numpy()
    found = _from_table(low, low.notes[node], [(1, value)], index)
    return low.element(*(found or (node.args["base"], index)))


def _index_put(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower `x[indices] = values`. A boolean mask with a single value becomes a `where`."""
    mask, *others = node.args["indices"]
    values = node.args["values"]
    if others or mask is None or mask.node.dtype is not torch.bool or values.numel != 1:
        return _moved(low, node, index)
    old, new = low.element(node.args["self"], index), low.element(values, (0,) * len(values.shape))
    new = old + new if node.args["accumulate"] else new
    return where(low.element(mask, index[: len(mask.shape)]), new, old)


def _added_at(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower `index_add` and `scatter_add`, whose positions must be the same for all members."""
    axis = node.args["dim"] % len(index)
    source = node.args["source" if node.name == "index_add" else "src"]
    positions = _known_index(low, node, node.args["index"]).numpy()
    if node.name == "index_add":
        positions = positions.reshape(-1, *[1] * (len(index) - 1 - axis))
        positions = np.broadcast_to(positions, source.shape)
    if index[axis].imag:
        raise Coupled
    terms = [low.element(node.args["self"], index)]
    for i in range(positions.shape[axis]):
        own = (*index[:axis], i, *index[axis + 1 :])
        ends = [x.real + max(x.imag * (low.members - 1), 0) for x in own]
        if any(end >= size for end, size in zip(ends, positions.shape, strict=True)):
            raise NotCompiled(f"func calls {node.name} with an index smaller than its target")
        hits = low.of_members(positions, own) == index[axis].real
        if hits.any():
            if not hits.all():
                raise NotCompiled(f"func calls {node.name} with each member's own positions")
            terms.append(
                low.element(source, broadcast(own, source.shape)) * node.args.get("alpha", 1)
            )
    return total(terms)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVING, _moved),
    **dict.fromkeys(["index_put", "_index_put_impl"], _index_put),
    **dict.fromkeys(["index_add", "scatter_add"], _added_at),
    "write": _written,
}
