"""The one Runge-Kutta step that serves every tableau, and what it reports to listeners."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.tensors import Array
from .methods.tableau import Sum, Tableau

Derivative = Callable[[Tensor, Tensor, bool], Tensor]  # of t, y, and whether y is disposable
Attempt = tuple[Tensor, Sequence[Tensor], Tensor | None]  # y1, the stages, the error norm


class OutputsInStep(NamedTuple):
    """The output times that fall in one step.

    With shared steps, `weights` has a row for each time inside the step and `at_end` counts those
    at its end. With per-sample steps there is a row for each pair of a time and a member.
    """

    weights: Tensor | None
    at_end: int = 0
    members: Any = None
    slots: Array | None = None  # each pair's position in the flattened (T, B) outputs


class Step(NamedTuple):
    """An accepted step. With per-sample steps, it counts only for the members that `moved`."""

    number: int
    t0: Any  # forward time: a float, or of shape (B,)
    t1: Any
    h: float | Tensor  # signed
    y0: Tensor
    y1: Tensor
    stages: Sequence[Tensor]
    outputs: OutputsInStep | None
    moved: Tensor | None = None
    probes: OutputsInStep | None = None  # the same for further times that a listener asked for
    times: Sequence[Tensor] = ()  # those of the step function's nodes; not from a loop in a graph
    jumped: Tensor | None = None  # the state after the jumps at `t1`, if any member has one

    @property
    def next_start(self) -> Tensor:
        return self.y1 if self.jumped is None else self.jumped

    def select(self, moved: Tensor, stayed: Tensor) -> Tensor:
        """Return the rows of `moved` for the members that moved, and else those of `stayed`."""
        return moved if self.moved is None else torch.where(self.moved, moved, stayed)


def combine(terms: Sum, stages: Sequence[Tensor], y: Tensor | None = None, h: Any = None) -> Tensor:
    """y + h * sum_i w_i k_i, in as many operations as there are non-zero weights.

    Without `y` it is the sum alone, short of its leading weight, and may be a stage itself.
    """
    lead, weight, rest = terms
    total = stages[lead]
    add: Any = Tensor.add  # the first sum is a fresh tensor, which later ones may overwrite
    for index, ratio in rest:
        total = add(total, stages[index]) if ratio == 1 else add(total, stages[index], alpha=ratio)
        add = Tensor.add_
    if y is None:
        return total
    if isinstance(h, float):
        return y.add(total, alpha=h * weight)
    return y.addcmul(total, h, value=weight)


def rk_step(
    func: Derivative,
    tableau: Tableau,
    times: Sequence[Tensor],
    h: float | Tensor,
    y0: Tensor,
    k0: Tensor | None = None,
) -> tuple[Tensor, list[Tensor]]:
    """The end of one step and its stages. `k0` is the first stage, if that is known."""
    stages = [func(times[0], y0, False) if k0 is None else k0]
    y = y0
    for i, terms in enumerate(tableau.stage_sums, 1):
        y = combine(terms, stages, y0, h)
        stages.append(func(times[i], y, i < len(tableau.b)))  # any further stage is at the end
    return (y if tableau.fsal else combine(tableau.step_sum, stages, y0, h)), stages
