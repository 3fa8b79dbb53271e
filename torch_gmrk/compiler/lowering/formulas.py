"""The formulas of elementwise operations. Values and derivatives are PyTorch's, NaN included."""

import math
from collections.abc import Callable

import torch
from torch.nn import functional

from ..scalar.derivatives import sign
from ..scalar.expressions import Expr, detached, fma, where, with_pullback
from .kinks import eagerly

PRIMITIVES = (
    *("neg", "abs", "sqrt", "floor", "ceil", "trunc", "exp", "exp2", "expm1", "log", "log2"),
    *("log10", "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "hypot", "fmod", "copysign"),
)
_SIXTH = 0.1666666716337204  # in float32, as PyTorch has it for every dtype


def _with_slope(value: Expr, x: Expr, slope: Expr) -> Expr:
    """Return `value`, with `slope` as its derivative with respect to `x`."""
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
    """Return x^p, by products for small whole exponents and by a square root for +-0.5."""
    if abs(p) != 0.5 and (p % 1 or abs(p) > 16):
        return x.apply("pow", p)
    if p <= 0:
        return 1 / _raised(x, -p) if p else x.like(1)
    return x.apply("sqrt") if p == 0.5 else _raised(x * x, p // 2) * (x if p % 2 else 1)


def power(x: Expr, p: Expr | float) -> Expr:
    if isinstance(p, Expr):
        return x.apply("pow", p)
    return _with_slope(_raised(x, p), x, p * _raised(x, p - 1)) if p else x.like(1)


def rsqrt(x: Expr) -> Expr:
    z = _raised(x, -0.5)
    return _with_slope(z, x, -0.5 * (z * z * z))


def sigmoid(x: Expr) -> Expr:
    """Return the sigmoid z. Its slope is (1 - z) z, so a second derivative cannot overflow."""
    z: Expr = with_pullback(1 / (1 + (-x).apply("exp")), [x], lambda g: [g * ((1 - z) * z)])
    return z


def _silu(x: Expr) -> Expr:
    s = sigmoid(x)
    return _with_slope(x * s, x, s * (1 + x * (1 - s)))


def _softplus(x: Expr, beta: float, threshold: float) -> Expr:
    linear = x * beta > threshold
    z = where(linear, 0, x * beta).apply("exp")
    return _with_slope(where(linear, x, z.apply("log1p") / beta), x, where(linear, 1, z / (z + 1)))


def _mish(x: Expr) -> Expr:
    z = x.apply("exp").apply("log1p").apply("tanh")
    return _with_slope(x * z, x, z + x * sigmoid(x) * (1 - z * z))


def _elu(x: Expr, alpha: float, scale: float = 1, input_scale: float = 1) -> Expr:
    inner, outer = x * input_scale, alpha * scale
    value = where(x > 0, x * scale, inner.apply("expm1") * outer)
    return _with_slope(value, x, where(x > 0, scale, inner.apply("exp") * (outer * input_scale)))


def _gelu(x: Expr, approximate: str) -> Expr:
    if approximate == "none":
        below = 0.5 * (1 + (x * math.sqrt(0.5)).apply("erf"))
        return _with_slope(
            x * below, x, below + x * (x * x * -0.5).apply("exp") / math.sqrt(math.tau)
        )
    scale, cubic = math.sqrt(2 / math.pi), 0.044715
    z = (scale * (x + cubic * x * x * x)).apply("tanh")
    slope = 0.5 * (1 + z) + 0.5 * x * (1 - z * z) * (scale * (1 + 3 * cubic * x * x))
    return _with_slope(0.5 * x * (1 + z), x, slope)


def _log_sigmoid(x: Expr) -> Expr:
    z = (-abs(x)).apply("exp")
    value = smaller(x, x.like(0)) - z.apply("log1p")
    return _with_slope(value, x, where(x < 0, 1, z) / (1 + z))


def _hardswish(x: Expr) -> Expr:
    slope = where(x < -3, 0, where(x < 3, x / 3 + 0.5, 1))
    for kink in (-3.0, 3.0):
        slope = where(x.eq(kink), eagerly(functional.hardswish, (kink,))[1][0], slope)
    return _with_slope(x * _clipped(x + 3, 0, 6) / 6, x, slope)


def _softshrink(x: Expr, width: float) -> Expr:
    value = where(abs(x) <= width, 0, x - sign(x) * width)
    at_nan = eagerly(functional.softshrink, (math.nan,))[0]
    return with_pullback(
        where(x.ne(x), at_nan, value), [x], lambda g: [where(abs(x) <= width, 0, g)]
    )


def _atan2(a: Expr, b: Expr) -> Expr:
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
    """Return a // b as Python does: a = b (a // b) + a % b, even if a / b rounds to an integer."""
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


def _converted(x: Expr, *ignored: object) -> Expr:
    """Return `x`, which the caller has already converted to the result's dtype."""
    return x


def _primitive(name: str) -> Callable[..., Expr]:
    return lambda x, *others: x.apply(name, *others)


# Each formula takes the operation's arguments in their order. The operations in `CHOOSING` return
# one of their operands, and get their derivatives from `kinks.py`.
CHOOSING: dict[str, Callable[..., Expr]] = {
    "maximum": larger,
    "minimum": smaller,
    "fmax": lambda a, b: where((a >= b) | b.ne(b), a, b),
    "fmin": lambda a, b: where((a <= b) | b.ne(b), a, b),
    "clamp": _clamp,
    "clamp_min": larger,
    "clamp_max": smaller,
}
FORMULAS: dict[str, Callable[..., Expr]] = {
    **{name: _primitive(name) for name in PRIMITIVES},
    "add": lambda a, b, alpha=1: a | b if a.is_mask else fma(b, alpha, a),
    "sub": lambda a, b, alpha=1: a - b if alpha == 1 else fma(b, -alpha, a),
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a & b if a.is_mask else a * b,
    "div": _divide,
    "atan2": _atan2,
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
    **CHOOSING,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "sigmoid": sigmoid,
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope: where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "hardtanh": lambda x, low, high: where(x <= low, low, where(x >= high, high, x)),
    "hardsigmoid": lambda x: _with_slope(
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
FORMULAS |= {f"{x}_{name}": f for name, f in _ON_MASKS.items() for x in ("logical", "bitwise")}
