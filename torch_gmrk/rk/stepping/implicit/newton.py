"""Newton's method on the stage equations. Each member converges, or fails, by itself.

Small corrections alone prove nothing: a Jacobian from before a switch opened, or from the stiff
side of a kink, makes every correction small. So a root must also have a small residual, or attract
the iteration from nearby points on all sides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Mask, Namespace, Numbers
from .equations import StageEquations

# Maps the residuals and the error scale to a correction, and whether the linear solve succeeded.
Solve = Callable[[Tensor, Tensor], tuple[Tensor, Mask]]

# Maps equations and points to the linear solver that uses each point's own Jacobian.
Linearise = Callable[[StageEquations, Tensor], Solve]

# Bounds on the fraction of a probe's offset that is left after one iteration.
_NEGLIGIBLE, _CONTRACTING = 0.01, 0.4
_RETURNED = 2.0  # an iterate has returned to the root if it is this close, in units of `nearby`
_MOST_RESTART_ITERATIONS = 5


class Accuracy(NamedTuple):
    """The stopping criteria of Newton's method. The tensors have shape (M, 1, n).

    Attributes:
        scale: Maps the points and the stages to the error that each element may have.
        noise: A correction that no longer shrinks counts as rounding, up to this multiple of the
            scale.
        nearby: Maps the scale to the distance within which a root must be shown to lie.
        residual_share: A residual is small if h times it is at most this fraction of that distance.
    """

    scale: Callable[[Tensor, Tensor], Tensor]
    noise: float
    nearby: Callable[[Tensor], Tensor]
    residual_share: Numbers = 1.0


class Iterated(NamedTuple):
    """The result of `newton`. All fields but `stages` have one entry for each member."""

    stages: Tensor
    converged: Mask
    iterations: Numbers
    rate: Numbers  # the latest ratio of one correction to the one before
    doubts: Numbers  # how often the corrections were small but the root could not be confirmed


def newton(
    equations: StageEquations,
    solve: Solve,
    stages: Tensor,
    going: Mask,
    accuracy: Accuracy,
    limit: int,
    linearise: Linearise,
    patient: bool = False,
) -> Iterated:
    """Iterate from `stages` for the members that are `going`, and return the result.

    A member gives up as soon as its rate shows that it cannot converge within `limit` iterations.
    If the method is `patient`, it goes on up to the limit instead, and `linearise` renews the
    Jacobians whenever the corrections shrink too slowly.

    A member whose correction has become small waits, without applying it, until no member is still
    iterating. The roots of all waiting members are then confirmed together.
    """
    space, xp = equations.space, equations.space.xp
    nobody, zero, points = going & False, space.zero, equations.points(stages)
    now = xp.variables(
        **{"stages": stages, "points": points, "scale": accuracy.scale(points, stages)},
        **{"going": going, "waiting": nobody, "doubted": nobody, "converged": nobody},
        **dict.fromkeys(["iterations", "doubts", "extra", "rate", "latest_rate"], zero),
        previous=zero + math.inf,
    )
    for _ in xp.loop(lambda: now.going):
        stages, points, going = now.stages, now.points, now.going
        residual = equations.slopes(equations.times, points) - stages
        correction, trusted = solve(residual, now.scale)
        if patient:
            latest = xp.variables(correction=correction, trusted=trusted | nobody)
            for _ in xp.branch(going & (now.iterations > 0)):
                # At a kink, new Jacobians could be those of the wrong side. So the old ones stay
                # while their corrections shrink fast, or are within the error that is allowed.
                norm = space.norms(equations.increments(correction) / now.scale)
                suffice = (norm < 1e-3 * now.previous) | (norm < 1)
                for _ in xp.branch(going & (now.doubted | xp.logical_not(suffice))):
                    solve = linearise(equations, points)
                    latest.correction, trusted = solve(residual, now.scale)
                    latest.trusted = trusted | nobody
            correction, trusted = latest.correction, latest.trusted
        change = equations.increments(correction)
        moved, corrected = points + change, stages + correction
        now.scale = scale = accuracy.scale(moved, corrected)
        _assess(xp, now, space.norms(change / scale), trusted, accuracy.noise, limit, patient)
        now.stages = space.choose(now.going, corrected, stages)
        now.points = space.choose(now.going, moved, points)

        for _ in xp.branch(now.waiting, unless=now.going):
            root = _Root(equations, corrected, moved, scale, accuracy.nearby(scale))
            _confirm(now, root, residual, accuracy, (solve, linearise), patient)
            now.going = now.going & (now.iterations < limit)
    return Iterated(now.stages, now.converged, now.iterations, now.rate, now.doubts)


def _assess(
    xp: Namespace,
    now: Namespace,
    norm: Numbers,
    trusted: Mask,
    noise: float,
    limit: int,
    patient: bool,
) -> None:
    """Update `now` from the latest corrections' norms: each member waits, goes on or fails."""
    going = now.going
    now.iterations = iterations = now.iterations + going
    with np.errstate(all="ignore"):
        rate = xp.where(iterations > 1, xp.minimum(norm / (now.previous + 1e-300), 1.0), 1.0)
        # Were the corrections to go on shrinking at this rate, their sum would be the error.
        remaining = rate * norm / (1 - rate + 1e-100)
        stalled = (iterations > 1) & (rate > 0.5) & (norm < noise)
        small = (remaining < 1) | (norm < 0.03) | stalled
        may_converge = patient or (iterations == 1) | (
            remaining * rate ** (limit - iterations) < noise
        )
    now.rate = xp.where(going & (norm > 1) & (iterations > 1), rate, now.rate)
    now.previous = xp.where(going, norm, now.previous)
    now.latest_rate = xp.where(going, rate, now.latest_rate)
    now.waiting = waiting = now.waiting | (going & small & trusted)
    going = going & xp.logical_not(waiting) & xp.isfinite(norm) & may_converge
    now.going, now.doubted = going & (iterations < limit), going & False


def _confirm(
    now: Namespace,
    root: "_Root",
    residual: Tensor,
    accuracy: Accuracy,
    solvers: tuple[Solve, Linearise],
    patient: bool,
) -> None:
    """Apply the last correction of the waiting members, and check that they are at a root.

    Each of them is then marked in `now` as converged, as going on, or as neither if it has failed.
    """
    equations, waiting, share = root.equations, now.waiting, accuracy.residual_share
    space, xp = equations.space, equations.space.xp
    now.stages = space.choose(waiting, root.stages, now.stages)
    now.points = space.choose(waiting, root.points, now.points)
    distance = space.norms(residual * (equations.h / root.nearby))
    unproven = waiting & xp.logical_not(distance <= share)
    # One more iteration is cheaper than the probes, if it should make the residual small.
    nearly = unproven & (distance * now.latest_rate < share) & (now.extra < 2)
    now.doubted, now.extra = unproven & xp.logical_not(nearly), now.extra + nearly
    for _ in xp.branch(now.doubted):
        now.doubted, away = root.refuted(now.doubted, *solvers)
        if patient and xp.maybe(now.doubted):  # go on from the side where the true root lies
            displaced = root.stages + equations.slopes_for(away)
            now.stages = space.choose(now.doubted, displaced, now.stages)
            now.points = space.choose(now.doubted, equations.points(displaced), now.points)
    doubted = now.doubted
    now.converged = now.converged | (waiting & xp.logical_not(doubted | nearly))
    now.doubts, now.rate = now.doubts + doubted, xp.where(doubted, 1.0, now.rate)
    now.iterations = xp.where(nearly, now.iterations - 1, now.iterations)
    now.going, now.waiting = nearly | (doubted & ((now.doubts < 2) | patient)), waiting & False


class _Root(NamedTuple):
    """Stages whose last correction was small, though their residual may not be.

    Offsets from it have shape (M, s, n), in units of `nearby`.
    """

    equations: StageEquations
    stages: Tensor
    points: Tensor
    scale: Tensor
    nearby: Tensor

    def refuted(self, members: Mask, solve: Solve, linearise: Linearise) -> tuple[Mask, Tensor]:
        """Return which of the `members` are not at a root, and a displacement of their points.

        The displacement takes each stage to the side of the kink on which the true root lies.
        """
        space, xp = self.equations.space, self.equations.space.xp
        offset = space.choose(members, space.probe.copysign(self.points), 0.0)
        suspect = self._not_attracting(members, offset, solve)
        now = xp.variables(suspect=suspect, refuted=members & False, away=offset)
        for side in xp.each((1.0, -1.0), lambda: now.suspect):
            start = offset * side
            closest = self._closest_return(now.suspect, start, linearise)
            escaping = now.suspect & (space.largest(closest) > _RETURNED)
            away = torch.where(closest.amax(-1, keepdim=True) > _RETURNED, start, -start)
            now.away = space.choose(escaping, away, now.away)
            now.suspect, now.refuted = (
                now.suspect & xp.logical_not(escaping),
                now.refuted | escaping,
            )
        return now.refuted, now.away * self.nearby

    def _not_attracting(self, members: Mask, offset: Tensor, solve: Solve) -> Mask:
        """Return the members whose Jacobian does not hold nearby.

        Their root is next to a kink, or is no root. One iteration should undo most of an offset.
        What it leaves points to where the Jacobian is worst, so a last probe goes that way.
        """
        space, xp = self.equations.space, self.equations.space.xp
        ahead, behind = (
            self._offset_after_iteration(offset, solve),
            self._offset_after_iteration(-offset, solve),
        )
        kinked = members & (space.largest(ahead + behind) > _CONTRACTING)
        worst = ahead.add(behind, alpha=0.5)  # with equal weights, a smooth part would cancel
        unsure = members & xp.logical_not(kinked) & (space.largest(worst) > _NEGLIGIBLE)
        now = xp.variables(kinked=kinked)
        for _ in xp.branch(unsure):
            size = worst.abs().amax(-1, keepdim=True).clamp_min(_NEGLIGIBLE)
            left = self._offset_after_iteration(space.choose(unsure, worst / size, 0.0), solve)
            now.kinked = kinked | (unsure & (space.largest(left) > _CONTRACTING))
        return now.kinked

    def _offset_after_iteration(self, offset: Tensor, solve: Solve) -> Tensor:
        """Return what one iteration leaves of `offset`, or zero outside `func`'s domain."""
        equations, displacement = self.equations, offset * self.nearby
        change = equations.slopes_for(displacement)
        residual = equations.slopes(equations.times, self.points + displacement) - (
            self.stages + change
        )
        left = equations.increments(change + solve(residual, self.scale)[0]) / self.nearby
        return torch.where(left.abs() < math.inf, left, 0.0)

    def _closest_return(self, members: Mask, offset: Tensor, linearise: Linearise) -> Tensor:
        """Run full Newton from `offset`, and return each element's least distance to the root.

        Each stage is solved by itself. Otherwise a stage that is still on the stiff side of the
        kink would pull the others back.
        """
        alone = self.equations.decoupled(self.points, self.stages)
        space, displacement = alone.space, offset * self.nearby
        now = space.xp.variables(
            stages=self.stages + alone.slopes_for(displacement),
            points=self.points + displacement,
            closest=torch.full_like(displacement, torch.inf),
            members=members,
        )
        for _ in space.xp.each(range(_MOST_RESTART_ITERATIONS), lambda: now.members):
            stages, points, members = now.stages, now.points, now.members
            residual = alone.slopes(alone.times, points) - stages
            correction = space.choose(members, linearise(alone, points)(residual, self.scale)[0], 0)
            points = points + alone.increments(correction)
            closest = now.closest.fmin(((points - self.points) / self.nearby).abs())
            now.stages, now.points, now.closest = stages + correction, points, closest
            now.members = members & (space.largest(closest) > _RETURNED)
        return now.closest
