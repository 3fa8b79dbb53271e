"""One explicit Runge-Kutta step, which is also the mean of the Gauss-Markov Runge-Kutta posterior.

A Gauss-Markov Runge-Kutta (GMRK) method treats a step as Gaussian process regression. The prior on
the solution is a q-times integrated Wiener process plus a polynomial of degree q with a flat prior.
Conditioned on y0 and on slopes k_i at the q times t0 + c_i h, its mean at t0 + theta h is

    mean(theta) = y0 + h sum_i b_i(theta) k_i,

where b_i(theta) is the integral from 0 to theta of the i-th Lagrange polynomial on the nodes c_i.
The b_i(1) are the Runge-Kutta weights, so the y1 of `rk_step` is mean(1), and no Gaussian algebra
is needed to compute it. Up to order 3, each stage is itself evaluated at the mean given the earlier
stages (the third with a correction, unless its node is 2/3). rk4 and dopri5 have the posterior's
weights b_i(1), but their own stages and their own interpolants inside the step.

The posterior covariance depends only on the nodes, h and a scale sigma, so it is computed apart
from the step, in `gp/` and `inference/`. docs/method.md has the formulas, and
`rk/stepping/implicit/` has the step of the implicit methods.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.hints import Numbers
from ..common.tensors import Array
from .methods.tableau import Sum, Tableau

# func(t, y, disposable) returns dy/dt. `disposable` says that the caller no longer needs `y`.
Derivative = Callable[[Tensor, Tensor, bool], Tensor]


def rk_step(
    func: Derivative,
    tableau: Tableau,
    times: Sequence[Tensor],
    h: float | Tensor,
    y0: Tensor,
    k0: Tensor | None = None,
) -> tuple[Tensor, list[Tensor]]:
    """Take one step from `y0`, and return its end y1 and its stages k_i.

        k_i = func(t0 + c_i h, y0 + h sum_j a_ij k_j),    y1 = y0 + h sum_i b_i k_i

    Args:
        times: The time t0 + c_i h of each stage.
        h: The signed step size: a float, or a tensor that broadcasts to the state.
        k0: The first stage, if it is already known.
    """
    stages = [func(times[0], y0, False) if k0 is None else k0]
    y = y0
    for i, terms in enumerate(tableau.stage_sums, 1):
        y = combine(terms, stages, y0, h)
        # A stage beyond the weights `b` is evaluated at y1, which is still needed.
        stages.append(func(times[i], y, i < len(tableau.b)))
    return (y if tableau.fsal else combine(tableau.step_sum, stages, y0, h)), stages


def combine(
    terms: Sum, stages: Sequence[Tensor], y: Tensor | None = None, h: float | Tensor = 1.0
) -> Tensor:
    """Return y + h sum_i w_i k_i, using one tensor operation for each non-zero weight w_i.

    Without `y`, return sum_i w_i k_i divided by `terms.weight`. That result may be one of the
    stages itself, and not a copy.
    """
    lead, weight, rest = terms
    total = stages[lead]
    # The first sum is a fresh tensor, which later ones may overwrite.
    add: Callable[..., Tensor] = Tensor.add
    for index, ratio in rest:
        total = add(total, stages[index]) if ratio == 1 else add(total, stages[index], alpha=ratio)
        add = Tensor.add_
    if y is None:
        return total
    if isinstance(h, float):
        return y.add(total, alpha=h * weight)
    return y.addcmul(total, h, value=weight)


# The result of trying a step: y1, the stages, and the error norm if there is a tolerance.
Attempt = tuple[Tensor, Sequence[Tensor], Tensor | None]


class OutputsInStep(NamedTuple):
    """The output times that fall in one step, and how to interpolate the solution at them.

    Attributes:
        weights: The interpolation weights h b_i(theta). With shared steps there is a row for each
            time inside the step, and with per-sample steps for each pair of a time and a member.
        at_end: With shared steps, the number of output times at the step's end, which need no row.
        members: With per-sample steps, the member of each pair.
        slots: With per-sample steps, each pair's position in the flattened (T, B) outputs.
    """

    weights: Tensor | None
    at_end: int = 0
    members: Any = None  # a tensor; an array until the backend has uploaded it
    slots: Array | None = None


class Step(NamedTuple):
    """An accepted step, as the loop reports it to its listeners.

    Attributes:
        t0, t1: Its ends in forward time (see `Times`): floats, or of shape (B,).
        h: Its signed size.
        outputs: The output times that fall in it, if any do.
        moved: With per-sample steps, a mask of the members for which the step counts. None if it
            counts for all.
        probes: Like `outputs`, for additional times that a listener asked for.
        jumped: The state after the jumps at `t1`, if any member has one.
    """

    number: int
    t0: Numbers
    t1: Numbers
    h: float | Tensor
    y0: Tensor
    y1: Tensor
    stages: Sequence[Tensor]
    outputs: OutputsInStep | None
    moved: Tensor | None = None
    probes: OutputsInStep | None = None
    jumped: Tensor | None = None

    @property
    def next_start(self) -> Tensor:
        """The state from which the next step starts: `y1`, after any jumps."""
        return self.y1 if self.jumped is None else self.jumped

    def select(self, moved: Tensor, stayed: Tensor) -> Tensor:
        """Return the rows of `moved` for members that moved, and of `stayed` for the others."""
        return moved if self.moved is None else torch.where(self.moved, moved, stayed)
