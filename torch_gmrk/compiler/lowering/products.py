"""Matrix products. One with weights that all members share stays a loop; others are written out."""

import numpy as np

from ..scalar.expressions import Expr, fma
from ..scalar.functions import Product, multiply
from ..tracing.record import Node, View
from .elements import Index, Lowering, Rule, broadcast, kind_of, offset_of
from .reductions import along

_LEAST_LOOP = 24  # weights; fewer are faster when they are written out
_WEIGHTS_PER_OPERATION = 8  # so many weights in a loop count as one operation in the budget

# The names of the two factors.
_FACTORS = {
    "mm": ("self", "mat2"),
    "bmm": ("self", "mat2"),
    "addmm": ("mat1", "mat2"),
    "baddbmm": ("batch1", "batch2"),
    "mv": ("self", "vec"),
    "addmv": ("mat", "vec"),
    "dot": ("self", "tensor"),
}


def _transposed(view: View) -> View:
    shape, strides = ((*x[:-2], x[-1], x[-2]) for x in (view.shape, view.strides))
    return view._replace(shape=shape, strides=strides)


def _product(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower one element of a matrix product. Both factors are viewed with the inner axis last."""
    left, right = (node.args[name] for name in _FACTORS[node.name])
    if len(right.shape) == 1:
        sides = [(left, (*index, 0)), (right, (0,))]
    else:
        sides = [(left, (*index[:-1], 0)), (_transposed(right), (*index[:-2], index[-1], 0))]
    value = _by_loop(low, node, *sides[1], *sides[0]) or _by_loop(low, node, *sides[0], *sides[1])
    if value is None:
        a, b = (along(low, view, own, [len(own) - 1]) for view, own in sides)
        low.spend(len(a))
        value = a[0] * b[0] if a else low.graph.constant(0, kind_of(node.dtype))
        for x, y in zip(a[1:], b[1:], strict=True):
            value = fma(x, y, value)
    if "beta" not in node.args:
        return value
    value, added = value * node.args["alpha"], node.args["self"]
    if node.args["beta"] == 0:
        return value
    return fma(low.element(added, broadcast(index, added.shape)), node.args["beta"], value)


def _by_loop(
    low: Lowering, node: Node, weights: View, row: Index, vector: View, position: Index
) -> Expr | None:
    """Return an element of a product that a loop over `weights` computes.

    Return None unless `weights` is a matrix that all members share and that is worth a loop.
    """
    if len(row) < 2 or not (low.is_argument(weights.node) and node.dtype.is_floating_point):
        return None
    (rows, columns), kind = weights.shape[-2:], kind_of(node.dtype)
    first = offset_of(weights, (*row[:-2], 0, 0))
    if first.imag or row[-2].imag or rows * columns < _LEAST_LOOP:
        return None
    key = node, weights, first, position
    if key not in low.notes:
        assert low.source is not None
        terms = along(low, vector, position, [len(position) - 1])
        low.spend(rows * columns / _WEIGHTS_PER_OPERATION)
        offsets = np.add.outer(
            int(first.real) + np.arange(rows) * weights.strides[-2],
            np.arange(columns) * weights.strides[-1],
        )
        slot = low.source.arguments.matrix(low.position(weights.node), kind, offsets)
        low.notes[key] = multiply(Product(slot, rows, columns, False, weights.flows), terms)
    return low.notes[key][int(row[-2].real)]


RULES: dict[str, Rule] = dict.fromkeys(_FACTORS, _product)
