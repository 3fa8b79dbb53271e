"""The same few functions for floats, arrays and tensors, so that a rule is written once.

Shared steps are controlled in Python floats, which is several times faster than NumPy on one
number. Per-sample steps are controlled in arrays, and steps inside a graph in float64 tensors. Code
that serves all three takes one of these namespaces as `xp`.

Code that a kernel traces cannot use `if` and `while` on such values. It writes `for _ in
xp.branch(members)` and `for _ in xp.loop(condition)` instead, and keeps what their bodies assign in
`xp.variables`. On the host these are plain Python. The versions for a kernel are in
`rk/solving/kernels/programs/flow.py`.

`xp.maybe(members)` is False only if it is known that no member is marked. A traced tensor cannot be
read, so for one it is always True.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Mask, Namespace, Numbers


def _to_24_bits(x: float) -> float:
    """Round `x` to float32's 24 bits by Veltkamp's splitting.

    A compiler can fold this arithmetic, unlike a call of NumPy.
    """
    scaled = x * (2.0**29 + 1)
    return scaled - (scaled - x)


def _where(condition: Mask, chosen: Numbers, other: Numbers) -> Numbers:
    return chosen if condition else other


def _where_in_tensors(condition: Mask, chosen: Numbers, other: Numbers) -> Tensor:
    if isinstance(condition, bool):
        return _where(condition, chosen, other)
    if not isinstance(chosen, Tensor):
        chosen = torch.full_like(condition, chosen, dtype=torch.float64)
    return torch.where(condition, chosen, other)


def _control_flow(is_any: Callable[[Mask], object]) -> dict[str, object]:
    """Return `branch`, `loop`, `each` and `variables` for host values, whose `any` is `is_any`."""

    def branch(members: Mask, unless: Mask = None) -> tuple[None, ...]:
        """Run the body once if any of `members` is marked, and none of `unless`."""
        return (None,) if is_any(members) and (unless is None or not is_any(unless)) else ()

    def loop(condition: Callable[[], Mask]) -> Iterator[None]:
        """Run the body while the condition holds for any member."""
        while is_any(condition()):
            yield

    def each(values: Iterable[float], condition: Callable[[], Mask]) -> Iterator[float]:
        """Like `loop`, but at most once for each of the values."""
        return (value for value, _ in zip(values, loop(condition), strict=False))

    return {"branch": branch, "loop": loop, "each": each, "variables": SimpleNamespace}


FLOATS = SimpleNamespace(
    **_control_flow(bool),
    minimum=min,
    maximum=max,
    where=_where,
    isfinite=math.isfinite,
    logical_not=operator.not_,
    to_float32=_to_24_bits,
    ceil=math.ceil,
    max=float,
    any=bool,
    maybe=bool,
    zeros_like=lambda x: 0.0,
)
ARRAYS = SimpleNamespace(
    **_control_flow(np.ndarray.any),
    minimum=np.minimum,
    maximum=np.maximum,
    where=np.where,
    isfinite=np.isfinite,
    logical_not=np.logical_not,
    to_float32=lambda x: x.astype(np.float32).astype(np.float64),
    ceil=np.ceil,
    max=np.max,
    any=np.ndarray.any,
    maybe=lambda members: members is not False and members.any(),
    zeros_like=np.zeros_like,
)
TENSORS = SimpleNamespace(
    minimum=lambda a, b: torch.where(a > b, b, a),  # at a tie, all of the derivative goes to `a`
    maximum=lambda a, b: torch.where(a < b, b, a),
    where=_where_in_tensors,
    isfinite=torch.isfinite,
    logical_not=torch.logical_not,
    to_float32=lambda x: x.float().to(x.dtype),
    maybe=lambda members: members is not False,
    zeros_like=torch.zeros_like,
)


def namespace_of(x: object) -> Namespace:
    """Return `FLOATS`, `TENSORS` or `ARRAYS`, according to the type of `x`."""
    return FLOATS if isinstance(x, float) else TENSORS if isinstance(x, Tensor) else ARRAYS
