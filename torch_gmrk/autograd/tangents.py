"""A way round a slow path of PyTorch's forward mode.

If only one operand of `+`, `-`, `*` or `/` has a tangent, PyTorch gives the other a symbolic zero,
and then infers the shape of the result in Python. On small tensors that costs about ten times as
much as the same operation with two real tangents.
"""

import torch
from torch import Tensor

from ..common.tensors import has_tangent

_MOST_ELEMENTS = 4096  # on larger tensors, the arithmetic on zeros could cost more than it saves


def tangent_template(value: Tensor) -> Tensor | None:
    """Return a scalar for `with_zero_tangent`, or None if `value` has no tangent or is large."""
    if not (0 < value.numel() <= _MOST_ELEMENTS and has_tangent(value)):
        return None
    with torch.no_grad():  # unlike detach, this keeps the tangent
        return value.sum()


def with_zero_tangent(x: Tensor, template: Tensor | None) -> Tensor:
    """Return `x` with a real tangent of zeros if it has none. Without a `template`, return `x`."""
    if template is None:
        return x
    return torch.where(torch.ones_like(template, dtype=torch.bool), x, template)
