"""Newton's method on the stage equations. Each member converges, or fails, by itself.

Small corrections alone prove nothing: a Jacobian from before a switch opened, or from the stiff
side of a kink, makes every correction small. So each equation must also have a small residual, or
be seen to change its sign just beyond the correction.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .equations import StageEquations

# Given residuals and the scale: a correction, and whether it is to be trusted.
Solve = Callable[[Tensor, Tensor], tuple[Tensor, Any]]

_MOST_PROBES = 3


class Accuracy(NamedTuple):
    """When to stop. Its tensors have shape (M, 1, n).

    Attributes:
        scale: Given the points and the stages, the error that each element may have.
        noise: Up to this multiple of it, a correction that no longer shrinks is rounding.
        nearby: Given that scale, the distance within which a root must be shown to lie.
        residual_share: A residual that moves the state by this share of that distance is small.
    """

    scale: Callable[[Tensor, Tensor], Tensor]
    noise: float
    nearby: Callable[[Tensor], Tensor]
    residual_share: float = 1.0


class Iterated(NamedTuple):
    """All but the stages have an entry for each member."""

    stages: Tensor
    converged: Any
    iterations: Any
    rate: Any  # at which the corrections shrank last
    doubts: Any  # how often small corrections were not confirmed


def newton(
    equations: StageEquations,
    solve: Solve,
    stages: Tensor,
    going: Any,
    accuracy: Accuracy,
    limit: int,
    renew: Callable[[Tensor], Solve] | None = None,
) -> Iterated:
    """A member gives up once it cannot converge within `limit` iterations, unless there is a way to
    `renew` the Jacobians at the present points. That is done whenever the old ones do not serve.

    A member whose corrections have become small waits, without the last one, until all have. Their
    roots are then confirmed together.
    """
    space, xp = equations.space, equations.space.xp
    patient, converged = renew is not None, going & False
    waiting = doubted = converged
    iterations, doubts, rates, previous = 0 * going, 0 * going, 0.0 * going, math.inf
    points = equations.points(stages)
    scale = accuracy.scale(points, stages)
    while xp.any(going):
        residual = equations.slopes(equations.times, points) - stages
        correction, trusted = solve(residual, scale)
        change = equations.increments(correction)
        if renew is not None and xp.any(going & (iterations > 0)):
            # At a kink, new Jacobians could be those of the wrong side.
            shrinks = space.norms(change / scale) < 1e-3 * previous
            if xp.any(going & (doubted | xp.logical_not(shrinks))):
                solve = renew(points)
                correction, trusted = solve(residual, scale)
                change = equations.increments(correction)
        moved, corrected = points + change, stages + correction
        scale = accuracy.scale(moved, corrected)
        norm, iterations = space.norms(change / scale), iterations + going
        with np.errstate(all="ignore"):
            rate = xp.where(iterations > 1, xp.minimum(norm / (previous + 1e-300), 1.0), 1.0)
            # Were the corrections to go on shrinking at this rate, their sum would be the error.
            remaining = rate * norm / (1 - rate + 1e-100)
            stalled = (iterations > 1) & (rate > 0.5) & (norm < accuracy.noise)
            small = (remaining < 1) | (norm < 0.03) | stalled
            hopeful = (iterations == 1) | (
                remaining * rate ** (limit - iterations) < accuracy.noise
            )
        rates = xp.where(going & (norm > 1) & (iterations > 1), rate, rates)
        previous = xp.where(going, norm, previous)
        waiting = waiting | (going & small & trusted)
        going = going & xp.logical_not(waiting) & xp.isfinite(norm) & (hopeful | patient)
        going = going & (iterations < limit)

        moving, doubted = going, going & False
        if xp.any(waiting) and not xp.any(going):
            nearby = accuracy.nearby(scale)
            state = stages, points, residual, correction, change
            doubted = _doubted(equations, solve, state, scale, nearby, accuracy, waiting)
            converged, doubts = converged | (waiting & xp.logical_not(doubted)), doubts + doubted
            going = doubted & ((doubts < 2) | patient) & (iterations < limit)
            moving, waiting, rates = waiting, waiting & False, xp.where(doubted, 1.0, rates)
        stages, points = (
            space.choose(moving, corrected, stages),
            space.choose(moving, moved, points),
        )
    return Iterated(stages, converged, iterations, rates, doubts)


def _doubted(
    equations: StageEquations,
    solve: Solve,
    state: tuple[Tensor, ...],
    scale: Tensor,
    nearby: Tensor,
    accuracy: Accuracy,
    members: Any,
) -> Any:
    """Those of the `members` whose residuals are not small, and have no root in sight.

    The correction is enlarged until it reaches `nearby`, which takes it well past the root that the
    Jacobian predicts. Equations that keep their sign are tried again by themselves, since the
    others' larger corrections may have hidden theirs.
    """
    space, xp = equations.space, equations.space.xp
    stages, points, residual, correction, change = state
    open_residual, unit = residual, equations.h / nearby
    for probe in range(_MOST_PROBES + 1):
        members = members & xp.logical_not(
            space.norms(open_residual * unit) <= accuracy.residual_share
        )
        if probe == _MOST_PROBES or not xp.any(members):
            break
        if probe:
            correction = solve(open_residual, scale)[0]
            change = equations.increments(correction)
        factor = (change / nearby).abs().amax((1, 2), keepdim=True).clamp(1e-30, 1 / 3).reciprocal()
        factor = space.choose(members, factor, 0.0)
        beyond = equations.slopes(equations.times, torch.addcmul(points, factor, change))
        beyond = beyond - torch.addcmul(stages, factor, correction)
        open_residual = open_residual.masked_fill(beyond * residual.sign() <= 0, 0)
    return members
