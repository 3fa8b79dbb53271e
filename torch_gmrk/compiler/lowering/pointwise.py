"""Elementwise operations, with their type promotion, and operations that fill a tensor."""

import torch

from ...errors import NotCompiled
from ..scalar.expressions import Expr, detached, where
from ..tracing.record import Node, View
from .elements import Index, Lowering, Rule, broadcast, kind_of
from .formulas import CHOOSING, FORMULAS
from .kinks import chosen_by_order

# The arguments that may be a tensor or a number. Other numbers select a formula, or are part of it.
_OPERANDS = ("self", "other", "min", "max", "value", "weight", "fill_value", "s")
_EXACT_INTEGERS = {torch.int64: 2.0**53, torch.int32: 2.0**31}
_COMPARING = ("lt", "le", "gt", "ge", "eq", "ne", "isnan", "isinf", "isposinf", "isneginf")


def _working_dtype(node: Node) -> torch.dtype:
    """Return the dtype to which the operation converts its operands."""
    if node.name.startswith("bitwise") and node.dtype is not torch.bool:
        raise NotCompiled("func works on the bits of integers, which kernels lack")
    if node.name not in _COMPARING:
        return node.dtype
    sides = [node.args["self"], node.args.get("other", node.args["self"])]
    examples = [
        torch.empty((1,) * len(x.shape), dtype=x.node.dtype) if isinstance(x, View) else x
        for x in sides
    ]
    dtype = torch.result_type(*examples)
    return torch.int64 if dtype is torch.bool and node.name not in ("eq", "ne") else dtype


def converted(value: Expr, source: torch.dtype, target: torch.dtype) -> Expr:
    """Convert `value` from the dtype `source` to `target`.

    A float that does not fit an integer dtype becomes that dtype's minimum, as on x86.
    """
    if target is torch.bool:
        return value if value.is_mask else value.ne(0)
    if source.is_floating_point and not target.is_floating_point:
        least, value = float(torch.iinfo(target).min), detached(value).to("d")
        return where(abs(value) < -least, value.apply("trunc"), least)
    return value.to(kind_of(target))


def _pointwise(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower an elementwise operation by its formula, after converting its operands."""
    dtype, given = _working_dtype(node), []
    for name, x in node.args.items():
        if name == "self" and node.name in ("copy", "fill"):
            x = None  # it is overwritten
        elif isinstance(x, View):
            own = torch.bool if name in ("condition", "mask") else dtype
            x = converted(low.element(x, broadcast(index, x.shape)), x.node.dtype, own)
        elif name in _OPERANDS and x is not None:
            x = low.number(x, kind_of(dtype))
        given.append(x)
    value = FORMULAS[node.name](*given)
    if node.name in CHOOSING and dtype.is_floating_point:
        return chosen_by_order(node, value, [x for x in given if x is not None])
    if dtype in _EXACT_INTEGERS and node.name in ("mul", "pow") and low.source is not None:
        return checked(value, -_EXACT_INTEGERS[dtype], _EXACT_INTEGERS[dtype])
    return value


def checked(value: Expr, low: Expr | float, high: Expr | float) -> Expr:
    """Return the whole number `value`, and make the launch fail unless it lies in [low, high)."""
    return value.apply("checked", low, high)


def _filled(value: float) -> Rule:
    return lambda low, node, index: low.graph.constant(value, kind_of(node.dtype))


def _full(low: Lowering, node: Node, index: Index) -> Expr:
    value = node.args["fill_value" if "fill_value" in node.args else "s"]
    return low.number(value if node.dtype.is_floating_point else int(value), kind_of(node.dtype))


def _constant(low: Lowering, node: Node, index: Index) -> Expr:
    value = node.like[tuple(int(i.real) for i in index)].item()
    return low.graph.constant(value, kind_of(node.dtype))


def _forms(name: str) -> tuple[str, ...]:
    return name, f"{name}_like", f"new_{name}"


RULES: dict[str, Rule] = {
    **dict.fromkeys(FORMULAS, _pointwise),
    **dict.fromkeys([*_forms("zeros"), *_forms("empty"), "zero", "empty_strided"], _filled(0)),
    **dict.fromkeys(_forms("ones"), _filled(1)),
    **dict.fromkeys([*_forms("full"), "scalar_tensor"], _full),
    "constant": _constant,
}
