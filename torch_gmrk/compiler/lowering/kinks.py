"""Derivatives at ties and at NaN. They differ between PyTorch's releases, so they are measured."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from ..scalar.expressions import Expr, where, with_pullback
from ..tracing.record import Node, View

Point = tuple[float, ...]
Kinds = tuple[str, ...]  # for each argument of a function: "tensor", "number" or "absent"


@functools.cache
def eagerly(
    function: Callable[..., Tensor], point: Point, kinds: Kinds = ()
) -> tuple[float, list[float]]:
    """Return PyTorch's value and gradient at a point. By default the arguments are tensors."""

    def evaluate() -> tuple[float, list[float]]:
        x = torch.tensor(point, dtype=torch.float64, device="cpu", requires_grad=True)
        given: list[Tensor | float | None] = list(x.unbind())
        for i, kind in enumerate(kinds):
            if kind == "absent":
                given.insert(i, None)
            elif kind == "number":
                given[i] = point[i - kinds[:i].count("absent")]
        value = function(*given)
        return value.item(), torch.autograd.grad(value, x)[0].tolist()

    # A new thread has none of the caller's modes and hooks, but anomaly detection is global.
    with torch.autograd.set_detect_anomaly(False), ThreadPoolExecutor(1) as thread:
        return thread.submit(evaluate).result()


def chosen_by_order(node: Node, value: Expr, operands: Sequence[Expr]) -> Expr:
    """Return `value` with PyTorch's derivative of an operation that selects one of its operands.

    That derivative depends only on the order of the operands, and on which of them are NaN. So it
    is tabulated at one point for each such case.
    """
    op, count = node.op, len(operands)
    kinds = tuple(
        "tensor" if isinstance(x, View) else "absent" if x is None else "number"
        for x in node.args.values()
    )

    def pullback(g: Expr) -> list[Expr]:
        points = itertools.product([*map(float, range(count)), math.nan], repeat=count)
        found = {point: eagerly(op, point, kinds)[1] for point in points}
        return [_looked_up(g, {p: x[i] for p, x in found.items()}, operands) for i in range(count)]

    return with_pullback(value, operands, pullback)


def _looked_up(g: Expr, table: dict[Point, float], operands: Sequence[Expr]) -> Expr:
    """Return g times the slope of the point in `table` that is ordered like the operands.

    The result is a decision tree on comparisons `a <= b`. Comparing an operand with itself tests
    for NaN.
    """
    slope, *others = set(table.values())
    if not others:
        return g * slope if slope else g.like(0)
    splits = {
        (i, j): [
            {p: x for p, x in table.items() if (p[i] <= p[j]) is side} for side in (True, False)
        ]
        for i, j in itertools.product(range(len(operands)), repeat=2)
    }
    i, j = min(
        (pair for pair in splits if all(splits[pair])), key=lambda x: sum(map(_impurity, splits[x]))
    )
    return where(operands[i] <= operands[j], *(_looked_up(g, x, operands) for x in splits[i, j]))


def _impurity(table: dict[Point, float]) -> float:
    """Return the Gini impurity of the table's slopes, times the number of points."""
    return len(table) - sum(n * n for n in Counter(table.values()).values()) / len(table)
