"""Scalar expressions. Each stands for one number of every member of a batch.

An expression's kind is "f" for float32, "d" for float64, or "mf" or "md" for a mask that is as wide
as those. Integers are held in float64.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

Operand: TypeAlias = "Expr | float"
Pullback = Callable[["Expr"], Sequence["Expr | None"]]

_COMPARISONS = ("lt", "le", "eq", "ne")


class Expr:
    """An operation on other expressions. Equal expressions of one graph are one object.

    Attributes:
        data: What the operation needs besides its arguments, such as a constant's value.
    """

    __slots__ = ("args", "data", "graph", "kind", "op")

    def __init__(
        self, graph: "Graph", op: str, kind: str, args: tuple["Expr", ...], data: Any
    ) -> None:
        self.graph, self.op, self.kind, self.args, self.data = graph, op, kind, args, data

    @property
    def is_mask(self) -> bool:
        return self.kind[0] == "m"

    @property
    def constant(self) -> float | None:
        """The value of a constant, and None for any other expression."""
        return float(self.data) if self.op == "constant" else None

    def like(self, other: Operand) -> "Expr":
        """Return a number or an expression converted to this expression's kind."""
        if isinstance(other, Expr):
            return other.to(self.kind)
        return self.graph.constant(other, self.kind)

    def to(self, kind: str) -> "Expr":
        """Convert to another kind as PyTorch does: a number is true unless it is zero."""
        if kind == self.kind:
            return self
        if self.constant is not None:
            return self.graph.constant(self.constant, kind)
        if self.is_mask == (kind[0] == "m"):
            undone = self.op == "convert" and self.args[0].kind == kind != "d"
            return self.args[0] if undone else self.graph.node("convert", kind, (self,))
        return where(self, self.graph.constant(1, kind), 0) if self.is_mask else self.ne(0).to(kind)

    def apply(self, op: str, *others: Operand) -> "Expr":
        """Apply the primitive operation `op` to `self` and `others`, converted to its kind."""
        args = self, *map(self.like, others)
        if op not in _COMPARISONS:
            return self.graph.node(op, self.kind, args)
        if all(x.constant is not None for x in args):
            holds = getattr(operator, op)(*(x.constant for x in args))
            return self.graph.constant(holds, "m" + self.kind)
        return self.graph.node(op, "m" + self.kind, args)

    def __add__(self, other: Operand) -> "Expr":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Expr":
        other = self.like(other)
        return self if other.constant == 0 else self.apply("sub", other)

    def __mul__(self, other: Operand) -> "Expr":
        other = self.like(other)
        if other.constant == 1 or self.constant == 1:
            return self if other.constant == 1 else other
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Expr":
        other = self.like(other)
        return self if other.constant == 1 else self.apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Expr":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Expr":
        return self.like(other) / self

    def __neg__(self) -> "Expr":
        return self.apply("neg")

    def __abs__(self) -> "Expr":
        return self.apply("abs")

    def __lt__(self, other: Operand) -> "Expr":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Expr":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Expr":
        return self.like(other) < self

    def __ge__(self, other: Operand) -> "Expr":
        return self.like(other) <= self

    def eq(self, other: Operand) -> "Expr":
        return self.apply("eq", other)

    def ne(self, other: Operand) -> "Expr":
        return self.apply("ne", other)

    def __and__(self, other: "Expr") -> "Expr":
        return self._logical("and", other, neutral=1)

    def __or__(self, other: "Expr") -> "Expr":
        return self._logical("or", other, neutral=0)

    def __invert__(self) -> "Expr":
        return self.apply("not") if self.constant is None else self.like(1 - self.constant)

    def _logical(self, op: str, other: "Expr", neutral: int) -> "Expr":
        for known, unknown in ((self, other), (other, self)):
            if known.constant is not None:
                return unknown if known.constant == neutral else known
        return self.apply(op, other)


class Graph:
    """Creates expressions, and merges equal ones (common subexpression elimination)."""

    def __init__(self) -> None:
        self._known: dict[object, Expr] = {}
        self._serial = itertools.count()

    def node(self, op: str, kind: str, args: Sequence[Expr] = (), data: Hashable = None) -> Expr:
        """Return the expression with these fields, creating it if it is new."""
        key = op, kind, tuple(args), data
        if key not in self._known:
            self._known[key] = Expr(self, *key)
        return self._known[key]

    def effect(self, op: str, kind: str, args: Sequence[Expr], data: Hashable) -> Expr:
        """Return an expression that may have a side effect, and so is merged with no other."""
        return Expr(self, op, kind, tuple(args), data)

    def constant(self, value: float, kind: str) -> Expr:
        """Return a constant, rounded to `kind`.

        The value is kept as text, which tells 0.0 from -0.0 and makes NaN equal itself.
        """
        if kind == "f":
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return self.node("constant", kind, (), repr(float(bool(value) if len(kind) > 1 else value)))

    def unknown(self, kind: str) -> Expr:
        """Return a new value that a statement or a function's caller will supply."""
        return self.node("unknown", kind, (), next(self._serial))


def where(condition: Expr, chosen: Operand, other: Operand) -> Expr:
    """Return `chosen` where `condition` holds, and else `other`. One must be an expression."""
    like = chosen if isinstance(chosen, Expr) else other
    assert isinstance(like, Expr)
    chosen, other = like.like(chosen), like.like(other)
    if condition.constant is not None or chosen is other:
        return chosen if condition.constant else other
    if like.is_mask:
        return (condition & chosen) | (~condition & other)
    return like.graph.node("where", like.kind, (condition.to("m" + like.kind), chosen, other))


def fma(a: Expr, b: Operand, c: Operand) -> Expr:
    """Return a b + c, with one rounding where the machine has that."""
    b = a.like(b)
    return a * b + c if 1 in (a.constant, b.constant) else a.apply("fma", b, c)


def total(terms: Iterable[Expr]) -> Expr:
    """Return the sum by pairwise addition, which is more accurate and faster than one by one."""
    terms = list(terms)
    while len(terms) > 1:
        pairs = [a + b for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[len(pairs) * 2 :]
    return terms[0]


def any_of(masks: Iterable[Expr]) -> Expr:
    return functools.reduce(Expr.__or__, masks)


def detached(value: Expr) -> Expr:
    """Return the same value without a derivative."""
    if value.is_mask or value.op in ("constant", "detached"):
        return value
    return value.graph.node("detached", value.kind, (value,))


def with_pullback(value: Expr, inputs: Sequence[Expr], pullback: Pullback) -> Expr:
    """Return `value` with a custom derivative: `pullback` maps its cotangent to the inputs'."""
    return value.graph.node("custom", value.kind, (detached(value), *inputs), pullback)


def in_order(
    roots: Iterable[Expr],
    known: Container[Expr] = (),
    children: Callable[[Expr], Sequence[Expr]] = lambda node: node.args,
) -> Iterator[Expr]:
    """Yield the roots and all that they depend on, each after its arguments (topological order).

    The walk neither yields nor enters an expression that is `known`.
    """
    seen: set[Expr] = set()
    pending: list[tuple[Expr | None, Iterator[Expr]]] = [(None, iter(roots))]
    while pending:
        node, remaining = pending[-1]
        for child in remaining:
            if child not in seen and child not in known:
                seen.add(child)
                pending.append((child, iter(children(child))))
                break
        else:
            pending.pop()
            if node is not None:
                yield node


def value_arguments(node: Expr) -> Sequence[Expr]:
    """Return the arguments that the value needs, without those that only its derivative needs."""
    return node.args[:1] if node.op == "custom" else node.args


def substituted(root: Expr, old: Expr, new: Expr) -> Expr:
    """Return `root` with `new` in the place of `old`."""
    copies = {old: new}
    for node in in_order([root], {old}):
        copies[node] = node.graph.node(
            node.op, node.kind, [copies[x] for x in node.args], node.data
        )
    return copies[root]
