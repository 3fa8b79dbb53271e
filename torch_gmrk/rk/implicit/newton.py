"""Newton's method on the stage equations. Each member converges, or fails, by itself.

Small corrections alone prove nothing: a Jacobian from before a switch opened, or from the stiff
side of a kink, makes every correction small. So a root must also have a small residual, or attract
the iteration from nearby points on all sides.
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

# Given equations and points: their solver with each point's own Jacobian.
Linearise = Callable[[StageEquations, Tensor], Solve]

_NEGLIGIBLE, _CONTRACTING = 0.01, 0.4  # the share of a probe's distance that one iteration leaves
_RETURNED, _MOST_RESTART_ITERATIONS = 2.0, 5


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
    linearise: Linearise,
    patient: bool = False,
) -> Iterated:
    """A member gives up once it cannot converge within `limit` iterations, unless the method is
    `patient`. Then the Jacobians are renewed whenever the old ones do not serve.

    A member whose corrections have become small waits, without the last one, until all have. Their
    roots are then confirmed together.
    """
    space, xp = equations.space, equations.space.xp
    waiting = doubted = converged = going & False
    iterations, doubts, rates, previous = 0 * going, 0 * going, 0.0 * going, math.inf
    extra, latest = iterations, rates
    points = equations.points(stages)
    scale = accuracy.scale(points, stages)
    while xp.any(going):
        residual = equations.slopes(equations.times, points) - stages
        correction, trusted = solve(residual, scale)
        change = equations.increments(correction)
        if patient and xp.any(going & (iterations > 0)):
            # At a kink, new Jacobians could be those of the wrong side.
            shrinks = space.norms(change / scale) < 1e-3 * previous
            if xp.any(going & (doubted | xp.logical_not(shrinks))):
                solve = linearise(equations, points)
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
        previous, latest = xp.where(going, norm, previous), xp.where(going, rate, latest)
        waiting = waiting | (going & small & trusted)
        going = going & xp.logical_not(waiting) & xp.isfinite(norm) & (hopeful | patient)
        going = going & (iterations < limit)

        moving, doubted = going, going & False
        if xp.any(waiting) and not xp.any(going):
            nearby = accuracy.nearby(scale)
            distance = space.norms(residual * (equations.h / nearby))
            unproven = waiting & xp.logical_not(distance <= accuracy.residual_share)
            # One more iteration is cheaper than the probes, if it should make the residual small.
            nearly = unproven & (distance * latest < accuracy.residual_share) & (extra < 2)
            doubted, extra = unproven & xp.logical_not(nearly), extra + nearly
            if xp.any(doubted):
                root = _Root(equations, corrected, moved, scale, nearby)
                doubted, away = root.refuted(doubted, solve, linearise)
                if patient and xp.any(doubted):  # go on from the side where the true root lies
                    corrected = space.choose(
                        doubted, corrected + equations.slopes_for(away), corrected
                    )
                    moved = equations.points(corrected)
            converged, doubts = (
                converged | (waiting & xp.logical_not(doubted | nearly)),
                doubts + doubted,
            )
            iterations = iterations - nearly
            going = (nearly | doubted & ((doubts < 2) | patient)) & (iterations < limit)
            moving, waiting, rates = waiting, waiting & False, xp.where(doubted, 1.0, rates)
        stages, points = (
            space.choose(moving, corrected, stages),
            space.choose(moving, moved, points),
        )
    return Iterated(stages, converged, iterations, rates, doubts)


class _Root(NamedTuple):
    """Stages whose last correction was small, though their residual is not.

    Offsets from it have shape (M, s, n), in units of `nearby`.
    """

    equations: StageEquations
    stages: Tensor
    points: Tensor
    scale: Tensor
    nearby: Tensor

    def refuted(self, members: Any, solve: Solve, linearise: Linearise) -> tuple[Any, Tensor]:
        """Those of the `members` that are not at a root, and a shift of their points.

        It takes each stage to the side of the kink on which the true root lies.
        """
        space, xp = self.equations.space, self.equations.space.xp
        offset = space.choose(members, space.probe.copysign(self.points), 0.0)
        suspect, refuted = self._not_attracting(members, offset, solve), members & False
        away = offset
        for side in (1, -1):
            if xp.any(suspect):
                closest = self._closest_return(suspect, offset * side, linearise)
                escaping = suspect & (space.largest(closest) > _RETURNED)
                signs = torch.where(closest.amax(-1, keepdim=True) > _RETURNED, side, -side)
                away = space.choose(escaping, offset * signs, away)
                suspect, refuted = suspect & xp.logical_not(escaping), refuted | escaping
        return refuted, away * self.nearby

    def _not_attracting(self, members: Any, offset: Tensor, solve: Solve) -> Any:
        """Those for whom the Jacobian does not hold nearby: the root is beside a kink, or is none.

        One iteration should undo most of an offset. What it leaves lies where the Jacobian is
        worst, so a last probe goes that way.
        """
        space, xp = self.equations.space, self.equations.space.xp
        ahead, behind = self._left_of(offset, solve), self._left_of(-offset, solve)
        kinked = members & (space.largest(ahead + behind) > _CONTRACTING)
        worst = ahead.add(behind, alpha=0.5)  # with equal weights, a smooth part would cancel
        unsure = members & xp.logical_not(kinked) & (space.largest(worst) > _NEGLIGIBLE)
        if not xp.any(unsure):
            return kinked
        size = worst.abs().amax(-1, keepdim=True).clamp_min(_NEGLIGIBLE)
        left = self._left_of(space.choose(unsure, worst / size, 0.0), solve)
        return kinked | (unsure & (space.largest(left) > _CONTRACTING))

    def _left_of(self, offset: Tensor, solve: Solve) -> Tensor:
        """The offset after one iteration. Outside `func`'s domain nothing is learnt."""
        equations, shift = self.equations, offset * self.nearby
        change = equations.slopes_for(shift)
        residual = equations.slopes(equations.times, self.points + shift) - (self.stages + change)
        left = equations.increments(change + solve(residual, self.scale)[0]) / self.nearby
        return left.nan_to_num(0.0, 0.0, 0.0)

    def _closest_return(self, members: Any, offset: Tensor, linearise: Linearise) -> Tensor:
        """How near the root each element comes in Newton's method with new Jacobians.

        Each stage is solved by itself, or one that the kink still holds would pull back the rest.
        """
        alone = self.equations.decoupled(self.points, self.stages)
        space, shift = alone.space, offset * self.nearby
        stages, points = self.stages + alone.slopes_for(shift), self.points + shift
        closest = torch.full_like(shift, torch.inf)
        for _ in range(_MOST_RESTART_ITERATIONS):
            residual = alone.slopes(alone.times, points) - stages
            correction = space.choose(members, linearise(alone, points)(residual, self.scale)[0], 0)
            stages, points = stages + correction, points + alone.increments(correction)
            closest = closest.fmin(((points - self.points) / self.nearby).abs())
            members = members & (space.largest(closest) > _RETURNED)
            if not space.xp.any(members):
                break
        return closest
