"""Fisher scoring in a trust region with bounds, for all starts at once.

For Gaussian noise this is the Levenberg-Marquardt method. SciPy's optimisers take one start at a
time, and so would pay for a whole batch in each of their evaluations.
"""

from typing import NamedTuple

import numpy as np

from ..common.tensors import Array
from .derivatives import Expansion, Objective

_PATIENCE = 8  # iterations over which a start's progress is judged
_DAMPINGS = np.geomspace(1, 1e-14, 80)


class Maxima(NamedTuple):
    """Where each of K starts has ended.

    Attributes:
        value: -inf for a start that has failed.
        gain: By how much the quadratic model promises that the value could still rise.
    """

    z: Array
    value: Array
    gain: Array


def _rise(gradient: Array, curvature: Array, step: Array) -> Array:
    """Return the increase that the quadratic models predict for these steps."""
    return ((gradient - (curvature @ step[..., None])[..., 0] / 2) * step).sum(1)


def _best_steps(gradient: Array, curvature: Array, free: Array, radii: list[Array]) -> list[Array]:
    """Return the maxima of the quadratic models in the free coordinates, within each radius."""
    values, vectors = np.linalg.eigh(curvature * (free[:, :, None] & free[:, None, :]))
    slopes = np.einsum("kij,ki->kj", vectors, gradient * free)
    steps = []
    for radius in radii:
        largest = np.linalg.norm(slopes, axis=1) / radius + 1e-100
        dampings = largest[:, None, None] * _DAMPINGS[:, None]
        tried = slopes[:, None] / (values.clip(min=0)[:, None] + dampings)
        fitting = (np.linalg.norm(tried, axis=2) <= radius[:, None]).sum(1)
        chosen = tried[np.arange(len(tried)), np.maximum(fitting - 1, 0)]
        steps.append(np.einsum("kij,kj->ki", vectors, chosen) * free)
    return steps


def _propose(
    z: Array, gradient: Array, curvature: Array, radius: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the next points, and the gain that the model promises within a radius of 1."""
    lower, upper = bounds

    def is_blocked(direction: Array) -> Array:
        return ((z <= lower) & (direction <= 0)) | ((z >= upper) & (direction >= 0))

    free = ~is_blocked(gradient)
    step, whole = _best_steps(gradient, curvature, free, [radius, np.ones_like(radius)])
    if (free & is_blocked(step)).any():
        (step,) = _best_steps(gradient, curvature, free & ~is_blocked(step), [radius])
    return (z + step).clip(lower, upper), _rise(gradient, curvature, whole)


def _next_curvature(old: Array, new: Expansion, step: Array, change: Array, rise: Array) -> Array:
    """Return the Fisher information, or near a maximum the BFGS update of the last curvature.

    Scoring alone converges slowly where the residuals are large or the noise is not Gaussian. This
    is the hybrid method of Fletcher and Xu. `change` is the fall of the gradient along `step`.
    """
    pushed = (old @ step[..., None])[..., 0]
    expected, found = (pushed * step).sum(1), (change * step).sum(1)
    updated = old - pushed[:, :, None] * pushed[:, None] / expected[:, None, None]
    updated += change[:, :, None] * change[:, None] / found[:, None, None]
    is_near = (rise < 0.5) & (abs(step).max(1) < 0.1) & (expected > 0)
    is_sound = (found > 0.05 * expected) & (found < 20 * expected)
    return np.where((is_near & is_sound)[:, None, None], updated, new.information)


def _first_expansion(objective: Objective, starts: Array) -> Expansion:
    """Return the quadratic models at the starts.

    If the first start or most of them fail, another method or budget is tried.
    """
    here = objective.expand(starts)
    failed = ~np.isfinite(here.value)
    is_majority = bool(failed.mean() > 0.5)
    if (failed[0] or is_majority) and objective.recover(starts[failed.argmax()], is_majority):
        return objective.expand(starts)
    return here


class _Ascent:
    """The state of K starts. Arrays have the starts on axis 0.

    Attributes:
        active: The starts that are still being improved.
        follows: For a start that has met a better one, the index of that one; else its own.
    """

    def __init__(self, objective: Objective, starts: Array, bounds: tuple[Array, Array]) -> None:
        self.objective, self.bounds, count = objective, bounds, len(starts)
        self.z, self.here = starts.copy(), _first_expansion(objective, starts)
        self.curvature = self.here.information.copy()
        self.widest = max(1.0, np.sqrt(starts.shape[1]) / 2)
        self.radius, self.gain = np.full(count, self.widest / 2), np.full(count, np.inf)
        self.rejections, self.history = np.zeros(count), [self.here.value.copy()]
        self.active, self.follows = np.flatnonzero(np.isfinite(self.here.value)), np.arange(count)
        # A corrected step that is to be tried next, with the gain that the first one promised.
        self.retry, self.promised = np.full_like(starts, np.nan), np.zeros(count)

    def merge(self) -> None:
        """End the starts that are within a fraction of a standard error of a better one."""
        value, rows = self.here.value, self.active
        apart = self.z - self.z[rows, None]
        squares = ((apart @ self.here.information[rows]) * apart).sum(2)
        is_near = (squares < 0.1) & (abs(apart).max(2) < 0.1) & (abs(value - value[rows, None]) < 1)
        rank = np.argsort(np.argsort(value))
        is_near &= (rank > rank[rows, None]) & (self.follows == np.arange(len(value)))
        has_met = is_near.any(1)
        self.follows[rows[has_met]] = np.where(is_near, rank, -1).argmax(1)[has_met]
        self.active = rows[~has_met]

    def trials(self, tolerance: float) -> Array:
        """End the starts that are done, stuck or too slow, and return the others' next points."""
        rows, value = self.active, self.here.value
        gradient, curvature, rejections = (
            self.here.gradient[rows],
            self.curvature[rows],
            self.rejections[rows],
        )
        trial, gain = _propose(self.z[rows], gradient, curvature, self.radius[rows], self.bounds)
        self.gain[rows] = gain
        is_retry = ~np.isnan(self.retry[rows, 0])
        promised = _rise(gradient, curvature, trial - self.z[rows])
        self.promised[rows] = np.where(is_retry, self.promised[rows], promised)
        # Near the tolerance, the solver's error can hide the remaining gain.
        goes_on = (gain > tolerance) & (rejections < np.where(gain > 1e3 * tolerance, 12, 3))
        if len(self.history) > _PATIENCE:
            progress = (value - self.history[-1 - _PATIENCE])[rows]
            goes_on &= 10 * progress >= value.max() - value[rows] - 1
        self.active = rows[goes_on]
        return np.where(is_retry[:, None], self.retry[rows], trial)[goes_on]

    def evaluate(self, trial: Array) -> Expansion:
        """Return the quadratic models at the trial points of the active starts.

        If the best start's solve fails there, another method or budget is tried.
        """
        rows, value = self.active, self.here.value
        there, leader = self.objective.expand(trial, self.here.steps[rows]), value[rows].argmax()
        is_held_up = np.isinf(there.value[leader]) and value[rows[leader]] > value.max() - 10
        if is_held_up and self.objective.recover(trial[leader], False):
            return self.objective.expand(trial, self.here.steps[rows])
        return there

    def _plan_retries(self, trial: Array, there: Expansion, is_poor: Array, length: Array) -> Array:
        """Plan a corrected trial for each poor step that can have one, and return which can.

        A straight step leaves a curved ridge. The correction is a short step from the trial point
        that is predicted to lead back onto it.
        """
        rows = self.active
        may_retry = is_poor & np.isnan(self.retry[rows, 0]) & np.isfinite(there.value)
        self.retry[rows] = np.nan
        if may_retry.any():
            corrected, _ = _propose(
                trial, there.gradient, there.information, length / 8, self.bounds
            )
            expected = there.value + _rise(there.gradient, there.information, corrected - trial)
            may_retry &= expected > self.here.value[rows] + self.promised[rows] / 2
            self.retry[rows[may_retry]] = corrected[may_retry]
        return may_retry

    def update(self, trial: Array, there: Expansion) -> None:
        """Accept the better points, and adapt the trust regions."""
        rows, here = self.active, self.here
        radius, promised = self.radius[rows], self.promised[rows]
        step, rise = trial - self.z[rows], there.value - here.value[rows]
        ratio, length = np.where(promised > 0, rise / promised, 0), np.linalg.norm(step, axis=1)
        length = np.where(length > 0, length, radius)
        retries = self._plan_retries(trial, there, ratio < 0.2, length)
        grown = np.where(ratio > 0.7, np.maximum(radius, 2 * length), radius).clip(max=self.widest)
        self.radius[rows] = np.where((ratio < 0.2) & ~retries, length / 3, grown)

        is_better, change = (rise > 0) & ~retries, here.gradient[rows] - there.gradient
        updated = _next_curvature(self.curvature[rows], there, step, change, rise)
        self.curvature[rows] = np.where(is_better[:, None, None], updated, here.information[rows])
        self.rejections[rows] = np.where(is_better, 0, self.rejections[rows] + ~retries)
        for whole, part in zip((self.z, *here), (trial, *there), strict=True):
            whole[rows[is_better]] = part[is_better]
        self.history.append(here.value.copy())

    def maxima(self) -> Maxima:
        ends = self.follows
        while (ends != ends[ends]).any():
            ends = ends[ends]
        return Maxima(self.z[ends], self.here.value[ends], self.gain[ends])


def maximise(
    objective: Objective,
    starts: Array,
    tolerance: float,
    iterations: int = 300,
    bounds: tuple[Array, Array] | None = None,
) -> Maxima:
    """Maximise from each of the starts (K, n) until no more than `tolerance` is left to gain.

    A start also ends if its steps keep failing, or if it is too slow to catch up with the best.
    """
    _, firsts, inverse = np.unique(starts, True, True, axis=0)
    distinct = np.sort(firsts)
    bounds = bounds or (objective.parameters.lower, objective.parameters.upper)
    ascent = _Ascent(objective, starts[distinct], bounds)
    for iteration in range(iterations + 1):
        ascent.merge()
        trial = ascent.trials(tolerance) if len(ascent.active) else starts[:0]
        if not len(trial) or iteration == iterations:
            break
        ascent.update(trial, ascent.evaluate(trial))
    rows = distinct.searchsorted(firsts[inverse.ravel()])
    return Maxima(*(x[rows] for x in ascent.maxima()))
