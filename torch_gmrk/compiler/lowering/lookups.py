"""Reading tensors at positions that other tensors give, and searching sorted tables."""

import itertools
from collections.abc import Sequence

import torch

from ...errors import NotCompiled
from ..scalar.expressions import Expr, detached, fma, where
from ..tracing.record import Node, View
from .arguments import stored_kind
from .elements import Index, Lowering, Rule, as_affine, broadcast, offset_of
from .pointwise import checked

Position = complex | Expr  # on one axis: known when lowering, or computed by the kernel


def _position(
    low: Lowering, source: View, axis: int, view: View, index: Index, wraps: bool = False
) -> Position:
    """Return the position on an axis of `source` that an element of `view` holds.

    With `wraps`, negative positions count from the end.
    """
    size = source.shape[axis]
    if source.node.varies and not view.node.varies:
        values = low.of_members(low.values(view).numpy(), index)
        if (known := as_affine(values % size)) is not None:
            low.assume(view)
            return known
    value, length = low.element(view, index).to("d"), low.number(size, "d")
    return checked(where(value < 0, value + length, value) if wraps else value, 0, length)


def _offset(low: Lowering, view: View, positions: Sequence[Position]) -> Expr:
    """Return an expression for the storage offset of the element at these positions."""
    known = offset_of(view, [0 if isinstance(x, Expr) else x for x in positions])
    offset = low.number(known.real, "d")
    if known.imag:
        offset = fma(low.graph.node("member", "d"), low.number(known.imag, "d"), offset)
    for position, stride in zip(positions, view.strides, strict=True):
        if isinstance(position, Expr):
            offset = fma(position, low.number(stride, "d"), offset)
    return offset


def _read(low: Lowering, source: View, positions: Sequence[Position]) -> Expr:
    """Return the element of `source` at these positions.

    A kernel argument is read from memory. For any other tensor, all candidate elements are computed
    and one is selected.
    """
    if low.is_argument(source.node):
        kind, offset = stored_kind(source.node.dtype), _offset(low, source, positions)
        value = low.graph.node("lookup", kind, [offset], low.position(source.node))
        return value if source.flows else detached(value)
    choices = [
        range(size) if isinstance(x, Expr) else [x]
        for x, size in zip(positions, source.shape, strict=True)
    ]
    found = None
    for index in itertools.product(*choices):
        candidate = low.element(source, index)
        low.spend(1)
        for position, i in zip(positions, index, strict=True):
            if isinstance(position, Expr) and found is not None:
                candidate = where(position.eq(i.real), candidate, found)
        found = candidate
    assert found is not None
    return found


def _along_axis(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower `index_select` and `gather`."""
    source, given = node.args["self"], node.args["index"]
    if not source.shape:
        return low.element(source, ())
    axis = node.args["dim"] % len(source.shape)
    positions: list[Position] = list(index or (0,))
    own = index if node.name == "gather" else index[axis : axis + len(given.shape)]
    positions[axis] = _position(low, source, axis, given, own)
    return _read(low, source, positions)


def _embedding(low: Lowering, node: Node, index: Index) -> Expr:
    weight = node.args["weight"]
    if node.args["scale_grad_by_freq"] or node.args["sparse"]:
        raise NotCompiled("func has an embedding with a sparse or scaled gradient")
    row = _position(low, weight, 0, node.args["indices"], index[:-1])
    value = _read(low, weight, [row, index[-1]])
    if isinstance(row, Expr):
        return where(row.eq(node.args["padding_idx"]), detached(value), value)
    return detached(value) if row == node.args["padding_idx"] else value


def _advanced_index(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower `x[indices]`, which is advanced indexing.

    In the result, the axes of the index tensors replace the indexed axes if those are adjacent, and
    else come first.
    """
    source, given = node.args["self"], node.args["indices"]
    given = [*given, *[None] * (len(source.shape) - len(given))]
    axes = [axis for axis, x in enumerate(given) if x is not None]
    if any(given[axis].node.dtype in (torch.bool, torch.uint8) for axis in axes):
        raise NotCompiled("func selects elements with a mask. Use torch.where")
    rank = len(index) - given.count(None)
    first = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    inner, others = index[first : first + rank], iter(index[:first] + index[first + rank :])
    positions = [
        next(others) if x is None else _position(low, source, i, x, broadcast(inner, x.shape), True)
        for i, x in enumerate(given)
    ]
    return _read(low, source, positions)


def _search(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower `searchsorted` and `bucketize`."""
    args = node.args
    table = args["boundaries" if node.name == "bucketize" else "sorted_sequence"]
    sought = args["self"]
    if not low.is_argument(table.node) or args.get("sorter") or not isinstance(sought, View):
        raise NotCompiled("func searches a table that depends on t or y, or one with a sorter")
    value = low.element(sought, index)
    if table.node.dtype is torch.float32 and not sought.shape:  # which does not promote the table
        value = value.to("f")
    start = _offset(low, table, (*index[: len(table.shape) - 1], 0))
    extent = [low.number(x[-1], "d") for x in (table.shape, table.strides)]
    right = bool(args["right"]) or args.get("side") == "right"
    data = low.position(table.node), stored_kind(table.node.dtype), right
    return low.graph.node("search", "d", [detached(value.to("d")), start, *extent], data)


RULES: dict[str, Rule] = {
    **dict.fromkeys(["index_select", "gather"], _along_axis),
    **dict.fromkeys(["searchsorted", "bucketize"], _search),
    "embedding": _embedding,
    "index": _advanced_index,
}
