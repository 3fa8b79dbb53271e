"""The one Runge-Kutta step that serves every tableau, and what it reports to listeners."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors import Array, Host, alike, powers
from .tableau import Sum, Tableau

Derivative = Callable[[Tensor, Tensor], Tensor]


class Hits(NamedTuple):
    """The output times that fall in one step.

    With shared steps, `weights` has a row for each time inside the step and `at_end` counts those
    at its end. With per-sample steps there is a row for each pair of a time and a member.
    """

    weights: Tensor | None
    at_end: int = 0
    members: Tensor | None = None
    slots: Array | None = None  # each pair's position in the flattened (T, B) outputs


class Step(NamedTuple):
    """An accepted step. With per-sample steps, it counts only for the members that `moved`."""

    number: int
    t0: Any  # forward time: a float, or (B,)
    t1: Any
    h: float | Tensor  # signed
    y0: Tensor
    y1: Tensor
    stages: Sequence[Tensor]
    hits: Hits | None
    moved: Tensor | None = None


def gather(terms: Sum, stages: Sequence[Tensor]) -> Tensor:
    """The sum of stages without its leading weight. It may be a stage itself: do not modify it."""
    lead, _, rest = terms
    total = stages[lead]
    fresh = False
    for index, weight in rest:
        if fresh:
            total.add_(stages[index], alpha=weight)
        else:
            total, fresh = torch.add(total, stages[index], alpha=weight), True
    return total


def advance(y: Tensor, h: float | Tensor, terms: Sum, stages: Sequence[Tensor]) -> Tensor:
    """y + h * sum_i w_i k_i, in as many operations as there are non-zero weights."""
    if isinstance(h, float):
        return torch.add(y, gather(terms, stages), alpha=h * terms.weight)
    return torch.addcmul(y, gather(terms, stages), h, value=terms.weight)


def rk_step(
    func: Derivative,
    tableau: Tableau,
    times: Sequence[Tensor],
    h: float | Tensor,
    y0: Tensor,
    k0: Tensor | None = None,
) -> tuple[Tensor, list[Tensor]]:
    """The end of one step and its stages. `k0` is the first stage, if that is known."""
    stages = [func(times[0], y0) if k0 is None else k0]
    y = y0
    for terms in tableau.stage_sums:
        y = advance(y0, h, terms, stages)
        stages.append(func(times[len(stages)], y))
    return (y if tableau.fsal else advance(y0, h, tableau.step_sum, stages)), stages


def polynomial_weights(coefficients: Sequence[Sequence[float]], theta: Host, h: Host) -> Host:
    """h * b_i(theta), with a last axis over the rows of `coefficients`."""
    matrix = np.array(coefficients, dtype=np.float64).T
    return (powers(theta, len(matrix) - 1) * (theta * h)[..., None]) @ alike(matrix, theta)


def dense_weights(tableau: Tableau, theta: Host, h: Host) -> Host:
    """The weights at `theta` of the stages in `tableau.dense_stages`."""
    return polynomial_weights([tableau.dense[i] for i in tableau.dense_stages], theta, h)
