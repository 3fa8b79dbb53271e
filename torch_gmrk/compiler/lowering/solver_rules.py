"""Lowering rules for a program's own code, as opposed to the user's functions that it calls.

That code may use factorisations, which here neither raise nor symmetrise their gradients as
PyTorch's do. A product with a factor that is the constant zero is zero, even if the other factor is
not finite.
"""

from collections.abc import Callable

import numpy as np

from ..scalar import matrices
from ..scalar.expressions import Expr, detached
from ..scalar.matrices import Matrix
from ..tracing.record import Node, View
from . import lower
from .elements import Index, Lowering, Rule, broadcast, kind_of


def _matrix(low: Lowering, view: View, batch: Index) -> Matrix:
    """Return the matrix of expressions at this index of the batch axes."""
    lead = broadcast(batch, view.shape[:-2])
    entries = [low.element(view, (*lead, *index)) for index in np.ndindex(view.shape[-2:])]
    return matrices.as_matrix(entries, view.shape[-2])


def _of_matrices(compute: Callable[..., Matrix], *names: str) -> Rule:
    """Return the rule for an operation on the matrices that are its arguments of these names."""

    def rule(low: Lowering, node: Node, index: Index) -> Expr:
        key = node, index[:-2]
        if key not in low.notes:
            given = [_matrix(low, node.args[name], index[:-2]) for name in names]
            low.notes[key] = compute(node, *given)
        return low.notes[key][int(index[-2].real), int(index[-1].real)]

    return rule


def _product(node: Node, a: Matrix, b: Matrix) -> Matrix:
    return matrices.product(a, b)


def _added_product(low: Lowering, node: Node, index: Index) -> Expr:
    assert node.args["alpha"] == node.args["beta"] == 1
    added, value = node.args["self"], _of_matrices(_product, "batch1", "batch2")(low, node, index)
    return matrices.dot([value], [value.like(1)], low.element(added, broadcast(index, added.shape)))


def _operand(low: Lowering, node: Node, name: str, index: Index) -> Expr:
    given, kind = node.args[name], kind_of(node.dtype)
    if isinstance(given, View):
        return low.element(given, broadcast(index, given.shape)).to(kind)
    return low.number(given, kind)


def _skipping_zeros(plus: str | None, *factors: str) -> Rule:
    """Return the rule for `plus + product(factors)` that drops constant zeros.

    `plus` and `factors` are names of the operation's arguments.
    """

    def rule(low: Lowering, node: Node, index: Index) -> Expr:
        if node.dtype.is_floating_point:
            first, *others = (_operand(low, node, name, index) for name in factors)
            added = first.like(0) if plus is None else _operand(low, node, plus, index)
            if any(x.constant == 0 for x in (first, *others)):
                return added
            if added.constant == 0:
                return first * (others[0] if len(others) == 1 else others[0] * others[1])
        return lower.RULES[node.name](low, node, index)

    return rule


RULES: dict[str, Rule] = {
    **lower.RULES,
    "mul": _skipping_zeros(None, "self", "other"),
    "add": _skipping_zeros("self", "other", "alpha"),
    "addcmul": _skipping_zeros("self", "tensor1", "tensor2", "value"),
    "detach": lambda low, node, index: detached(low.element(node.args["self"], index)),
    **dict.fromkeys(["mm", "bmm"], _of_matrices(_product, "self", "mat2")),
    "baddbmm": _added_product,
    "linalg_cholesky_ex": _of_matrices(lambda node, a: matrices.cholesky(a), "self"),
    "linalg_qr": _of_matrices(lambda node, a: matrices.qr(a)[node.position], "A"),
    "_linalg_solve_ex": _of_matrices(lambda node, a, b: matrices.solve(a, b), "A", "B"),
    "linalg_solve_triangular": _of_matrices(
        lambda node, a, b: matrices.solve_triangular(a, b, node.args["upper"]), "self", "B"
    ),
}
