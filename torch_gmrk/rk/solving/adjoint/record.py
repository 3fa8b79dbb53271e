"""What the adjoint's backward solve needs to know of the forward solve."""

from typing import NamedTuple

import torch
from torch import Tensor


class StateJump(NamedTuple):
    """All jumps of the state at one time, combined. `after` has a graph with `before` as a leaf."""

    time: float
    outputs_before: int  # how many outputs come before it
    before: Tensor
    after: Tensor


class ForwardRecord(NamedTuple):
    """The times, outputs and jumps of the forward solve, which the backward solve revisits.

    Attributes:
        ys: The outputs, of shape (T, size).
        grads: The loss's gradient with respect to the outputs, of the same shape.
        jump_t: The times at which `func` jumps, if they need a gradient; otherwise empty.
    """

    t: list[float]
    t_dtype: torch.dtype
    ys: Tensor
    grads: Tensor
    jump_t: list[float]
    jumps: list[StateJump]
