"""Reverse-mode derivatives of expressions.

The formulas are PyTorch's own, so that kinks and infinite slopes give what they give eagerly. A
cotangent that is known to be zero is left out, and so never meets an infinite slope.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .expressions import Expr, any_of, in_order, total, value_arguments, where
from .functions import Function, items, multiply
from .matrices import pull_back_routine

_READS = ("shared", "own", "lookup")  # the operations that read a kernel's arguments


def sign(x: Expr) -> Expr:
    return (x > 0).to(x.kind) - (x < 0).to(x.kind)


def _power(g: Expr, z: Expr, x: Expr, p: Expr) -> tuple[Expr, Expr]:
    of_base = where(p.eq(0), 0, g * (p * x.apply("pow", p - 1)))
    return of_base, g * where(x.eq(0) & (p >= 0), 0, z * x.apply("log"))


def _erf_slope(x: Expr) -> Expr:
    return 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp")


# Each rule takes the result's cotangent g, the result z and the arguments. It returns the
# arguments' cotangents.
_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda g, z, a, b: (g, g),
    "sub": lambda g, z, a, b: (g, -g),
    "mul": lambda g, z, a, b: (g * b, g * a),
    "div": lambda g, z, a, b: (g / b, -g * (z / b)),
    "fma": lambda g, z, a, b, c: (g * b, g * a, g),
    "where": lambda g, z, c, a, b: (None, where(c, g, 0), where(c, 0, g)),
    "pow": _power,
    "hypot": lambda g, z, a, b: (g * (a / z), g * (b / z)),
    "fmod": lambda g, z, a, b: (g, -g * (a / b).apply("trunc")),
    "copysign": lambda g, z, a, b: (g * where(a.eq(0), 0, z / a), None),
    "convert": lambda g, z, x: g.to(x.kind),
    "neg": lambda g, z, x: -g,
    "abs": lambda g, z, x: g * sign(x),
    "sqrt": lambda g, z, x: g / (2 * z),
    "exp": lambda g, z, x: g * z,
    "exp2": lambda g, z, x: g * z * math.log(2),
    "expm1": lambda g, z, x: g * (z + 1),
    "log": lambda g, z, x: g / x,
    "log2": lambda g, z, x: g / (x * math.log(2)),
    "log10": lambda g, z, x: g / (x * math.log(10)),
    "log1p": lambda g, z, x: g / (x + 1),
    "sin": lambda g, z, x: g * x.apply("cos"),
    "cos": lambda g, z, x: g * -x.apply("sin"),
    "tan": lambda g, z, x: g * (1 + z * z),
    "asin": lambda g, z, x: g / (1 - x * x).apply("sqrt"),
    "acos": lambda g, z, x: -g / (1 - x * x).apply("sqrt"),
    "atan": lambda g, z, x: g / (1 + x * x),
    "sinh": lambda g, z, x: g * x.apply("cosh"),
    "cosh": lambda g, z, x: g * x.apply("sinh"),
    "tanh": lambda g, z, x: g * (1 - z * z),
    "asinh": lambda g, z, x: g / (x * x + 1).apply("sqrt"),
    "acosh": lambda g, z, x: g / (x * x - 1).apply("sqrt"),
    "atanh": lambda g, z, x: g / (1 - x * x),
    "erf": lambda g, z, x: _erf_slope(x) * g,
    "erfc": lambda g, z, x: -_erf_slope(x) * g,
}
_ZERO_DERIVATIVE = ("detached", "floor", "ceil", "trunc", "round", "checked", "search")
_LINEAR = ("add", "sub", "where", "convert", "neg")
_CHEAP = (*_LINEAR, "mul", "fma", "copysign", "abs")
_EXPENSIVE = {*_RULES, "item", "lookup", "search"}.difference(_CHEAP)


def _differentiable_arguments(node: Expr) -> Sequence[Expr]:
    """Return the arguments through which a derivative may flow."""
    if node.op in _ZERO_DERIVATIVE or node.op in _READS:
        return ()
    if node.op == "call":
        return [node.args[i] for i in node.data.differentiable]
    return [x for x in node.args if not x.is_mask]


def _is_trained(node: Expr) -> bool:
    """Return whether `node` may itself pass a gradient to one of the kernel's arguments."""
    return node.op in (*_READS, "call") or (node.op == "product" and node.data.trained)


def depends_on(values: Iterable[Expr], inputs: Iterable[Expr]) -> bool:
    """Return whether a derivative can flow from any of `values` to any of `inputs`."""
    return not set(inputs).isdisjoint(in_order(values, (), _differentiable_arguments))


def _guarded(g: Expr, term: Expr | None) -> Expr | None:
    """Return `term`, a slope times `g`, with 0 in place of the NaN from 0 times inf or NaN."""
    if term is None or term is g or g.constant:
        return term
    return where(g.eq(0).to("m" + term.kind) & term.ne(term), 0, term)


def pull_back(
    outputs: Sequence[Expr],
    cotangents: Sequence[Expr],
    inputs: Sequence[Expr],
    active: Expr,
    guarded: bool = False,
) -> tuple[list[Expr], list[Expr]]:
    """Return the cotangents of `inputs`, and the effects that add to the arguments' gradients.

    A kernel argument gets a gradient unless it is read through `detached`. Only the `active`
    members add to it. With `guarded`, a zero cotangent times a slope that is not finite gives zero.
    """
    following = set(inputs)
    order = []
    for node in in_order(outputs, set(inputs), _differentiable_arguments):
        if _is_trained(node) or not following.isdisjoint(_differentiable_arguments(node)):
            following.add(node)
            order.append(node)

    terms: dict[Expr, list[Expr]] = defaultdict(list)
    of_items: dict[Expr, dict[int, Expr]] = defaultdict(dict)
    effects: list[Expr] = []
    for output, cotangent in zip(outputs, cotangents, strict=True):
        terms[output].append(cotangent)
    for node in reversed(order):
        found: Any = ()
        if node.op == "routine" and node in of_items:
            given = [of_items[node].get(i, node.like(0)) for i in range(node.data.results)]
            found = pull_back_routine(node, given)
        elif node in of_items:
            reverse = _pull_back_call if node.op == "call" else _pull_back_product
            found = reverse(node, of_items[node], active, effects)
        elif node in terms:
            g = total(terms[node])
            if node.op == "item":
                of_items[node.args[0]][node.data] = g
            elif node.op in _READS:
                added = (where(active, g, 0), *node.args)
                effects.append(node.graph.effect(f"add_to_{node.op}", node.kind, added, node.data))
            elif node.op == "custom":
                found = None, *node.data(g)
            else:
                found = _RULES[node.op](g, node, *node.args)
            found = [found] if isinstance(found, Expr) else found
            if guarded and node.op not in _LINEAR:
                found = [_guarded(g, term) for term in found]
        for argument, term in zip(node.args, found):  # noqa: B905
            if term is not None and argument in following:
                terms[argument].append(term)
    return [total(terms[x]) if x in terms else x.like(0) for x in inputs], effects


def _pull_back_product(
    node: Expr, cotangents: dict[int, Expr], active: Expr, effects: list[Expr]
) -> list[Expr]:
    """Return the cotangents of a product's vector, and add the matrix's gradient to `effects`."""
    product = node.data
    g = [cotangents.get(i, node.like(0)) for i in range(product.results)]
    if product.trained:
        sides = [*node.args, *g] if product.transposed else [*g, *node.args]
        mask = active.to("m" + node.kind)
        effects.append(node.graph.effect("add_outer", node.kind, [mask, *sides], product))
    return multiply(product._replace(transposed=not product.transposed), g)


def _pull_back_call(
    node: Expr, cotangents: dict[int, Expr], active: Expr, effects: list[Expr]
) -> list[Expr | None]:
    """Return the cotangents of a call's arguments, and add the reverse call to `effects`.

    A member whose cotangents are all zero is skipped, just as autograd skips an unused result.
    """
    function = node.data
    g = [cotangents.get(i, x.like(0)) for i, x in enumerate(function.outputs)]
    wanted = active & any_of(x.ne(0) for x in g)
    call = reverse_of(function).call([wanted, *node.args[1:], *g], node)
    effects.append(call)
    found = dict(zip(function.differentiable, items(call), strict=True))
    return [found.get(i) for i in range(len(node.args))]


def reverse_of(function: Function) -> Function:
    """Return the vector-Jacobian product of `function`, and store it there.

    It maps the inputs and the outputs' cotangents to the inputs' cotangents. It reuses the
    expensive values of the forward call.
    """
    if function.reverse is None:
        function.reverse = reverse = pullback_of(function, len(function.outputs))
        reverse.primal = function
        function.residuals = _residuals(function, [*reverse.outputs, *reverse.effects])
    return function.reverse


def pullback_of(function: Function, count: int) -> Function:
    """Return the vector-Jacobian product for the first `count` outputs of `function`.

    Unlike the result of `reverse_of`, it recomputes all the values that it needs.
    """
    active, outputs = function.inputs[0], function.outputs[:count]
    cotangents = [active.graph.unknown(x.kind) for x in outputs]
    inputs = [function.inputs[i] for i in function.differentiable]
    found, effects = pull_back(outputs, cotangents, inputs, active, function.guarded)
    results = [where(active, x, 0) for x in found]
    return Function([*function.inputs, *cotangents], results, effects=effects)


def with_jacobian(function: Function) -> Function:
    """Return a function that gives the same outputs, followed by their Jacobian row by row.

    An entry is the constant zero if its output does not depend on its input. The branch that a
    `where` does not take contributes nothing, even if its slope is not finite.
    """
    active, inputs = function.inputs[0], [function.inputs[i] for i in function.differentiable]
    guarded = any(
        x.op == "where" for x in in_order(function.outputs, (), _differentiable_arguments)
    )
    rows = [pull_back([x], [x.like(1)], inputs, active, guarded)[0] for x in function.outputs]
    outputs = [*function.outputs, *itertools.chain.from_iterable(rows)]
    return Function(function.inputs, outputs, function.differentiable, guarded=function.guarded)


def _residuals(function: Function, roots: list[Expr]) -> list[Expr]:
    """Return the expensive values that the function computes and that the roots read."""
    computed = in_order(function.outputs, (), value_arguments)
    expensive = {x for x in computed if x.op in _EXPENSIVE}
    needed = in_order(roots, (), lambda x: () if x in expensive else value_arguments(x))
    return [x for x in needed if x in expensive]
