"""Operations that act on each element alone. Values and derivatives are PyTorch's, NaN included."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional

from ...errors import NotCompiled
from ..scalar.derivatives import sign
from ..scalar.expressions import Expr, detached, fma, where, with_pullback
from ..tracing.record import Node, View
from .elements import Index, Lowering, Rule, broadcast, kind_of
from .kinks import chosen_by_order, eagerly

PRIMITIVES = (
    *("neg", "abs", "sqrt", "floor", "ceil", "trunc", "exp", "exp2", "expm1", "log", "log2"),
    *("log10", "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "hypot", "fmod", "copysign"),
)
# The arguments that may be a tensor or a number. Other numbers select a formula, or are part of it.
_OPERANDS = ("self", "other", "min", "max", "value", "weight", "fill_value", "s")
_SIXTH = 0.1666666716337204  # in float32, as PyTorch has it for every dtype
_EXACT_INTEGERS = {torch.int64: 2.0**53, torch.int32: 2.0**31}


def _sloped(value: Expr, x: Expr, slope: Expr) -> Expr:
    return with_pullback(value, [x], lambda g: [g * slope])


def larger(a: Expr, b: Expr) -> Expr:
    """Return the larger, or NaN if either is."""
    return a | b if a.is_mask else where((a < b) | b.ne(b), b, a)


def smaller(a: Expr, b: Expr) -> Expr:
    return a & b if a.is_mask else where((b < a) | b.ne(b), b, a)


def _clamp(x: Expr, low: Expr | None = None, high: Expr | None = None) -> Expr:
    x = x if low is None else larger(x, low)
    return x if high is None else smaller(x, high)


def _clipped(x: Expr, low: float, high: float) -> Expr:
    return smaller(larger(x, x.like(low)), x.like(high))


def _raised(x: Expr, p: float) -> Expr:
    """Return x^p, by products or a root where those do."""
    if abs(p) != 0.5 and (p % 1 or abs(p) > 16):
        return x.apply("pow", p)
    if p <= 0:
        return 1 / _raised(x, -p) if p else x.like(1)
    return x.apply("sqrt") if p == 0.5 else _raised(x * x, p // 2) * (x if p % 2 else 1)


def power(x: Expr, p: Expr | float) -> Expr:
    if isinstance(p, Expr):
        return x.apply("pow", p)
    return _sloped(_raised(x, p), x, p * _raised(x, p - 1)) if p else x.like(1)


def rsqrt(x: Expr) -> Expr:
    z = _raised(x, -0.5)
    return _sloped(z, x, -0.5 * (z * z * z))


def sigmoid(x: Expr) -> Expr:
    z = 1 / (1 + (-x).apply("exp"))
    return _sloped(z, x, (1 - z) * z)


def _silu(x: Expr) -> Expr:
    s = sigmoid(x)
    return _sloped(x * s, x, s * (1 + x * (1 - s)))


def _softplus(x: Expr, beta: float, threshold: float) -> Expr:
    z, linear = (x * beta).apply("exp"), x * beta > threshold
    return _sloped(where(linear, x, z.apply("log1p") / beta), x, where(linear, 1, z / (z + 1)))


def _mish(x: Expr) -> Expr:
    z = x.apply("exp").apply("log1p").apply("tanh")
    return _sloped(x * z, x, z + x * sigmoid(x) * (1 - z * z))


def _elu(x: Expr, alpha: float, scale: float = 1, input_scale: float = 1) -> Expr:
    inner, outer = x * input_scale, alpha * scale
    value = where(x > 0, x * scale, inner.apply("expm1") * outer)
    return _sloped(value, x, where(x > 0, scale, inner.apply("exp") * (outer * input_scale)))


def _gelu(x: Expr, approximate: str) -> Expr:
    if approximate == "none":
        below = 0.5 * (1 + (x * math.sqrt(0.5)).apply("erf"))
        return _sloped(x * below, x, below + x * (x * x * -0.5).apply("exp") / math.sqrt(math.tau))
    scale, cubic = math.sqrt(2 / math.pi), 0.044715
    z = (scale * (x + cubic * x * x * x)).apply("tanh")
    slope = 0.5 * (1 + z) + 0.5 * x * (1 - z * z) * (scale * (1 + 3 * cubic * x * x))
    return _sloped(0.5 * x * (1 + z), x, slope)


def _log_sigmoid(x: Expr) -> Expr:
    z = (-abs(x)).apply("exp")
    value = smaller(x, x.like(0)) - z.apply("log1p")
    return _sloped(value, x, where(x < 0, 1, z) / (1 + z))


def _hardswish(x: Expr) -> Expr:
    slope = where(x < -3, 0, where(x < 3, x / 3 + 0.5, 1))
    for kink in (-3.0, 3.0):
        slope = where(x.eq(kink), eagerly(functional.hardswish, (kink,))[1][0], slope)
    return _sloped(x * _clipped(x + 3, 0, 6) / 6, x, slope)


def _softshrink(x: Expr, width: float) -> Expr:
    value = where(abs(x) <= width, 0, x - sign(x) * width)
    at_nan = eagerly(functional.softshrink, (math.nan,))[0]
    return with_pullback(
        where(x.ne(x), at_nan, value), [x], lambda g: [where(abs(x) <= width, 0, g)]
    )


def _angle(a: Expr, b: Expr) -> Expr:
    square = a * a + b * b
    scale = where(square.eq(0), eagerly(torch.atan2, (0.0, 0.0))[1][0], 1 / square)
    return with_pullback(a.apply("atan2", b), [a, b], lambda g: [g * b * scale, -g * a * scale])


def _logaddexp(a: Expr, b: Expr) -> Expr:
    value = larger(a, b) + (-abs(a - b)).apply("exp").apply("log1p")
    value = where(a.eq(b) & abs(a).eq(math.inf), a, value)
    return with_pullback(
        value, [a, b], lambda g: [g / (1 + x.apply("exp")) for x in (b - a, a - b)]
    )


def _remainder(a: Expr, b: Expr) -> Expr:
    rest = a.apply("fmod", b)
    value = where(_signs_differ(rest, b), rest + b, rest)
    return with_pullback(value, [a, b], lambda g: [g, -g * _floor_divide(a, b)])


def _signs_differ(rest: Expr, b: Expr) -> Expr:
    return ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))


def _floor_divide(a: Expr, b: Expr) -> Expr:
    """Python's rule, by which a = b (a // b) + a % b even where a / b rounds to a whole number."""
    rest = a.apply("fmod", b)
    whole = ((a - rest) / b).apply("round") - _signs_differ(rest, b).to(a.kind)
    return detached(where(b.eq(0), a / b, whole))


def _divide(a: Expr, b: Expr, rounding_mode: str | None = None) -> Expr:
    if rounding_mode is None:
        return a / b
    return _floor_divide(a, b) if rounding_mode == "floor" else (a / b).apply("trunc")


def _lerp(a: Expr, b: Expr, w: Expr) -> Expr:
    near = abs(w) < 0.5
    value = fma(where(near, w, w - 1), b - a, where(near, a, b))
    return with_pullback(value, [a, b, w], lambda g: [g * (1 - w), g * w, g * (b - a)])


def _nan_to_num(x: Expr, nan: float | None, above: float | None, below: float | None) -> Expr:
    most = torch.finfo(torch.float32 if x.kind == "f" else torch.float64).max
    value = where(x.eq(math.inf), most if above is None else above, x)
    value = where(x.eq(-math.inf), -most if below is None else below, value)
    return where(x.ne(x), nan or 0.0, value)


def _sinc(x: Expr) -> Expr:
    safe = where(x.eq(0), 1, x) * math.pi
    return where(x.eq(0), 1, safe.apply("sin") / safe)


def _differ(a: Expr, b: Expr) -> Expr:
    return (a & ~b) | (~a & b) if a.is_mask else a.ne(b)


def _rounded(x: Expr, decimals: int = 0) -> Expr:
    return (x * 10.0**decimals).apply("round") / 10.0**decimals


def _converted(x: Expr, *ignored: Any) -> Expr:
    return x


def _primitive(name: str) -> Callable[..., Expr]:
    return lambda x, *others: x.apply(name, *others)


# Each takes the operation's arguments in their order.
_CHOOSING: dict[str, Callable[..., Expr]] = {
    "maximum": larger,
    "minimum": smaller,
    "fmax": lambda a, b: where((a >= b) | b.ne(b), a, b),
    "fmin": lambda a, b: where((a <= b) | b.ne(b), a, b),
    "clamp": _clamp,
    "clamp_min": larger,
    "clamp_max": smaller,
}
_FORMULAS: dict[str, Callable[..., Expr]] = {
    **{name: _primitive(name) for name in PRIMITIVES},
    "add": lambda a, b, alpha=1: a | b if a.is_mask else fma(b, alpha, a),
    "sub": lambda a, b, alpha=1: a - b if alpha == 1 else fma(b, -alpha, a),
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a & b if a.is_mask else a * b,
    "div": _divide,
    "atan2": _angle,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "addcmul": lambda x, a, b, value: fma(a, b * value, x),
    "addcdiv": lambda x, a, b, value: x + value * a / b,
    "lerp": _lerp,
    "pow": power,
    "reciprocal": lambda x: power(x, -1),
    "rsqrt": rsqrt,
    "round": _rounded,
    "frac": lambda x: x - x.apply("trunc"),
    "sign": sign,
    "sgn": sign,
    "heaviside": lambda x, at_zero: where(x.eq(0), at_zero, (x > 0).to(x.kind)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "sinc": _sinc,
    "logaddexp": _logaddexp,
    "nan_to_num": _nan_to_num,
    **_CHOOSING,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "sigmoid": sigmoid,
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope: where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "hardtanh": lambda x, low, high: where(x <= low, low, where(x >= high, high, x)),
    "hardsigmoid": lambda x: _sloped(
        _clipped(x + 3, 0, 6) / 6, x, (abs(x) < 3).to(x.kind) * _SIXTH
    ),
    "hardswish": _hardswish,
    "hardshrink": lambda x, width: where(abs(x) <= width, 0, x),
    "softshrink": _softshrink,
    "elu": _elu,
    "celu": lambda x, alpha: _elu(x, alpha, 1, 1 / alpha),
    "silu": _silu,
    "gelu": _gelu,
    "mish": _mish,
    "softplus": _softplus,
    "log_sigmoid_forward": _log_sigmoid,
    "clone": _converted,
    "_to_copy": _converted,
    "copy": lambda target, source, non_blocking: source,
    "fill": lambda target, value: value,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: ~_differ(a, b) if a.is_mask else a.eq(b),
    "ne": _differ,
    "isnan": lambda x: x.ne(x),
    "isinf": lambda x: abs(x).eq(math.inf),
    "isposinf": lambda x: x.eq(math.inf),
    "isneginf": lambda x: x.eq(-math.inf),
}
_ON_MASKS: dict[str, Callable[..., Expr]] = {
    "and": Expr.__and__,
    "or": Expr.__or__,
    "not": Expr.__invert__,
    "xor": _differ,
}
_FORMULAS |= {f"{x}_{name}": f for name, f in _ON_MASKS.items() for x in ("logical", "bitwise")}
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
    """Return `value` in another dtype. What fits no integer becomes the least, as on x86."""
    if target is torch.bool:
        return value if value.is_mask else value.ne(0)
    if source.is_floating_point and not target.is_floating_point:
        least, value = float(torch.iinfo(target).min), detached(value).to("d")
        return where(abs(value) < -least, value.apply("trunc"), least)
    return value.to(kind_of(target))


def _pointwise(low: Lowering, node: Node, index: Index) -> Expr:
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
    value = _FORMULAS[node.name](*given)
    if node.name in _CHOOSING and dtype.is_floating_point:
        return chosen_by_order(node, value, [x for x in given if x is not None])
    if dtype in _EXACT_INTEGERS and node.name in ("mul", "pow") and low.source is not None:
        return checked(value, -_EXACT_INTEGERS[dtype], _EXACT_INTEGERS[dtype])
    return value


def checked(value: Expr, low: Expr | float, high: Expr | float) -> Expr:
    """Return a whole number that should lie in [low, high). If it does not, the launch fails."""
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
    **dict.fromkeys(_FORMULAS, _pointwise),
    **dict.fromkeys([*_forms("zeros"), *_forms("empty"), "zero", "empty_strided"], _filled(0)),
    **dict.fromkeys(_forms("ones"), _filled(1)),
    **dict.fromkeys([*_forms("full"), "scalar_tensor"], _full),
    "constant": _constant,
}
