"""Operations that combine the elements along some axes: sums, extremes, norms and softmax."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from ..scalar.derivatives import sign
from ..scalar.expressions import Expr, any_of, detached, total, where, with_pullback
from ..tracing.record import Node, View
from .elements import Index, Lowering, Rule, broadcast, kind_of
from .formulas import larger, power, rsqrt, sigmoid, smaller
from .pointwise import converted


def _axes(view: View, dims: int | Sequence[int] | None) -> list[int]:
    """Return the sorted axes that an argument `dim` names. None and an empty list name all."""
    rank = len(view.shape)
    dims = [dims] if isinstance(dims, int) else dims or range(rank)
    return sorted(dim % rank for dim in dims) if rank else []


def along(low: Lowering, view: View, index: Sequence[complex], axes: Sequence[int]) -> list[Expr]:
    """Return all elements of `view` along `axes`, at `index` on the other axes."""
    found, own = [], list(index)
    for inner in itertools.product(*[range(view.shape[axis]) for axis in axes]):
        for axis, i in zip(axes, inner, strict=True):
            own[axis] = i
        found.append(low.element(view, tuple(own)))
    return found


def _reduction(combine: Callable[[list[Expr], Node], Expr]) -> Rule:
    """Return the rule for a reduction, given the function that combines its terms."""

    def rule(low: Lowering, node: Node, index: Index) -> Expr:
        source, full = node.args["self"], list(index)
        axes = _axes(source, node.args.get("dim"))
        if not node.args.get("keepdim"):
            for axis in axes:
                full.insert(axis, 0)
        terms = along(low, source, full, axes)
        if not terms:  # PyTorch has refused whatever has no neutral element
            empty = {"prod": 1, "all": 1, "mean": math.nan, "logsumexp": -math.inf}
            return low.graph.constant(empty.get(node.name, 0), kind_of(node.dtype))
        if node.name not in ("argmax", "argmin", "max", "min"):
            terms = [converted(x, source.node.dtype, node.dtype) for x in terms]
        return combine(terms, node)

    return rule


def _mean(terms: Sequence[Expr]) -> Expr:
    return total(terms) / len(terms)


def _shared_extreme(terms: list[Expr], largest: bool) -> Expr:
    """Return the maximum or the minimum. Tied terms share its cotangent equally."""
    value = functools.reduce(larger if largest else smaller, terms)
    if value.is_mask or len(terms) == 1:
        return value

    def pullback(g: Expr) -> list[Expr]:
        hits = [x.eq(value).to(g.kind) for x in terms]
        share = g / total(hits)
        return [share * hit for hit in hits]

    return with_pullback(value, terms, pullback)


def _extreme(terms: list[Expr], node: Node) -> Expr:
    """Return the maximum, the minimum or the position of either.

    Where PyTorch picks one position, as `max(dim)` does, the first NaN or else the first extreme
    gets the whole gradient.
    """
    largest, wants_position = "max" in node.name, node.position or node.name.startswith("arg")
    if node.name in ("amax", "amin") or (node.args.get("dim") is None and not wants_position):
        return _shared_extreme(terms, largest)
    terms = [x.to("d") if x.is_mask else x for x in terms]
    best, position = terms[0], terms[0].graph.constant(0, "d")
    for i, x in enumerate(terms[1:], 1):
        better = ~(x <= best if largest else x >= best) & best.eq(best)
        best, position = where(better, x, best), where(better, i, position)
    return position if wants_position else best


def _pull_back_infinity_norm(g: Expr, value: Expr, terms: list[Expr]) -> list[Expr]:
    hits = [(abs(x).eq(value) | x.ne(x)).to(g.kind) for x in terms]
    return [g / total(hits) * hit * sign(x) for x, hit in zip(terms, hits, strict=True)]


def _norm(terms: list[Expr], node: Node) -> Expr:
    order = node.args.get("ord", node.args.get("p"))
    order, sizes = 2 if order is None else order, [abs(x) for x in terms]
    if order == 0:
        return total(x.ne(0).to(x.kind) for x in terms)
    if math.isinf(order):
        value = _shared_extreme(sizes, order > 0)
        return with_pullback(value, terms, lambda g: _pull_back_infinity_norm(g, value, terms))
    if order == 1:
        return total(sizes)
    if order == 2:
        value = total(x * x for x in terms).apply("sqrt")
    else:
        value = power(total(power(x, order) for x in sizes), 1 / order)

    def slope(x: Expr) -> Expr:
        if order == 2:
            return where(value.eq(0), 0, x / value)
        return where(x.eq(0), 0, power(abs(x) / value, order - 1).apply("copysign", x))

    return with_pullback(value, terms, lambda g: [g * slope(x) for x in terms])


def _variance(terms: Sequence[Expr], correction: float | None) -> Expr:
    mean = _mean(terms)
    count = max(len(terms) - (1 if correction is None else correction), 0)
    return total((x - mean) * (x - mean) for x in terms) / count


def _stddev(terms: list[Expr], node: Node) -> Expr:
    square = _variance(terms, node.args.get("correction"))
    value = square.apply("sqrt")
    return with_pullback(value, [square], lambda g: [where(value.eq(0), 0, g / (value * 2))])


def _logsumexp(terms: list[Expr], node: Node) -> Expr:
    peak = functools.reduce(larger, terms)
    peak = where(abs(peak).eq(math.inf), 0, peak)
    value = total((x - peak).apply("exp") for x in terms).apply("log") + peak
    return with_pullback(value, terms, lambda g: [g * (x - value).apply("exp") for x in terms])


def _row_rule(transform: Callable[[list[Expr], Node], list[Expr]]) -> Rule:
    """Return the rule for an operation that maps each row along `dim` to one of the same length."""

    def rule(low: Lowering, node: Node, index: Index) -> Expr:
        source = node.args["self"]
        axes = _axes(source, node.args["dim"])
        key = node, tuple(i for axis, i in enumerate(index) if axis not in axes)
        if key not in low.notes:
            terms = along(low, source, index, axes)
            terms = [converted(x, source.node.dtype, node.dtype) for x in terms]
            low.notes[key] = transform(terms, node)
        return low.notes[key][int(index[axes[0]].real) if axes else 0]

    return rule


def _softmax(terms: list[Expr], node: Node) -> list[Expr]:
    peak = detached(functools.reduce(larger, terms))
    weights = [(x - peak).apply("exp") for x in terms]
    if node.name == "_log_softmax":
        return [x - peak - total(weights).apply("log") for x in terms]
    return [x / total(weights) for x in weights]


def _affine(low: Lowering, value: Expr, node: Node, index: Index) -> Expr:
    """Apply a normalisation layer's weight and bias, if it has them."""
    for name, combine in (("weight", Expr.__mul__), ("bias", Expr.__add__)):
        if (view := node.args[name]) is not None:
            value = combine(value, low.element(view, broadcast(index, view.shape)))
    return value


def _layer_norm(low: Lowering, node: Node, index: Index) -> Expr:
    source = node.args["input"]
    first = len(source.shape) - len(node.args["normalized_shape"])
    key = node, index[:first]
    if key not in low.notes:
        terms = along(low, source, index, range(first, len(source.shape)))
        low.notes[key] = _mean(terms), rsqrt(_variance(terms, 0) + node.args["eps"])
    mean, scale = low.notes[key]
    if node.position:
        return low.notes[key][node.position - 1]
    return _affine(low, (low.element(source, index) - mean) * scale, node, index)


def _batch_norm(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower batch norm.

    In training mode it usually updates its statistics or couples the members, and is then refused
    elsewhere.
    """
    source, channel = node.args["input"], index[1:2]
    if node.args.get("training"):
        terms = along(low, source, index, [0, *range(2, len(index))])
        mean, variance = _mean(terms), _variance(terms, 0)
    else:
        mean, variance = (low.element(node.args[f"running_{x}"], channel) for x in ("mean", "var"))
    value = (low.element(source, index) - mean) * rsqrt(variance + node.args["eps"])
    return _affine(low, value, node, channel)


def _glu(low: Lowering, node: Node, index: Index) -> Expr:
    source, gate = node.args["self"], list(index)
    gate[node.args["dim"]] += node.shape[node.args["dim"]]
    return low.element(source, index) * sigmoid(low.element(source, tuple(gate)))


def _cross(low: Lowering, node: Node, index: Index) -> Expr:
    axis = node.args["dim"] % len(index)
    a, b = (
        along(low, x, broadcast(index, x.shape), [axis])
        for x in (node.args["self"], node.args["other"])
    )
    i, j = (int(index[axis].real + shift) % 3 for shift in (1, 2))
    return a[i] * b[j] - a[j] * b[i]


_COMBINED: dict[str, Callable[[list[Expr], Node], Expr]] = {
    "sum": lambda terms, node: total(terms),
    "mean": lambda terms, node: _mean(terms),
    "prod": lambda terms, node: functools.reduce(Expr.__mul__, terms),
    "any": lambda terms, node: any_of(terms),
    "all": lambda terms, node: functools.reduce(Expr.__and__, terms),
    **dict.fromkeys(["amax", "amin", "max", "min", "argmax", "argmin"], _extreme),
    **dict.fromkeys(["linalg_vector_norm", "norm"], _norm),
    "var": lambda terms, node: _variance(terms, node.args.get("correction")),
    "std": _stddev,
    "logsumexp": _logsumexp,
}
RULES: dict[str, Rule] = {
    **{name: _reduction(combine) for name, combine in _COMBINED.items()},
    **dict.fromkeys(["_softmax", "_log_softmax"], _row_rule(_softmax)),
    "cumsum": _row_rule(lambda terms, node: list(itertools.accumulate(terms))),
    "cumprod": _row_rule(lambda terms, node: list(itertools.accumulate(terms, Expr.__mul__))),
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "glu": _glu,
    "linalg_cross": _cross,
}
