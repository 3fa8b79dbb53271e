"""Confidence intervals by profile likelihood."""

import math
from statistics import NormalDist

import numpy as np

from ...common.tensors import Array
from ...common.user_code import warn
from ..derivatives import Objective
from ..optimiser import maximise
from ..search import Best

_FARTHEST = math.log(1e6)  # from the estimate, in coordinates; beyond it an end counts as open


class _Unsolved(Exception):
    """The model cannot be solved or fitted at a value that the profile needs."""


class Profile:
    """The largest log-likelihood with one coordinate held at a value."""

    def __init__(
        self, objective: Objective, best: Best, covariance: Array, position: int, label: str
    ) -> None:
        self._objective, self._best, self._i, self._label = objective, best, position, label
        covariance = np.eye(len(covariance)) / 1e4 if np.isnan(covariance).any() else covariance
        self._stddev = math.sqrt(covariance[position, position])
        self._tangent = covariance[position] / covariance[position, position]
        self._found = {best.z[position]: best}

    def _distance(self, held: float) -> float:
        """Return the root of twice the fall from the best fit, which is near linear in `held`."""
        if held not in self._found:
            parameters, i, centre = self._objective.parameters, self._i, self._best.z[self._i]
            lower, upper = parameters.lower.copy(), parameters.upper.copy()
            lower[i] = upper[i] = held
            # The ridge is followed outwards, along the line through its last two points.
            inner = [x for x in self._found if (x - centre) * (held - x) >= 0]
            last, *before = (self._found[x].z for x in sorted(inner, key=lambda x: abs(held - x)))
            slope = (last - before[0]) / (last - before[0])[i] if before else self._tangent
            starts = np.stack([last + (held - last[i]) * slope.clip(-10, 10), last, self._best.z])
            ends = maximise(self._objective, starts.clip(lower, upper), 1e-5, bounds=(lower, upper))
            k = ends.value.argmax()
            if np.isinf(ends.value[k]):
                raise _Unsolved
            self._found[held] = Best(ends.z[k], ends.value[k], True)
        return math.sqrt(2 * max(self._best.value - self._found[held].value, 0.0))

    def _crossing(self, inside: float, outside: float, critical: float) -> float:
        """Return where the distance is critical. It raises if the optimiser has lost the ridge."""
        from scipy.optimize import brentq  # only here, since it is slow to import

        def excess(held: float) -> float:
            distance = self._distance(held) - critical
            return distance if abs(distance) > 1e-3 else 0.0

        root = brentq(excess, inside, outside, xtol=1e-4 * abs(outside - inside))
        if abs(excess(root)) > 0.05:
            raise _Unsolved
        return root

    def _end(self, side: int, critical: float) -> float:
        """Return the coordinate at which the profile first falls enough, or else side * inf."""
        parameters, centre = self._objective.parameters, self._best.z[self._i]
        bound = (parameters.upper if side > 0 else parameters.lower)[self._i]
        # On the far side of zero, the coordinate must first pass it.
        farthest = min(abs(bound - centre), _FARTHEST + 2 * max(-side * centre, 0))
        inside, step, failures = 0.0, min(critical * self._stddev, 0.5), 0
        while inside < farthest:
            outside = min(inside + step, farthest)
            ends = centre + side * inside, centre + side * outside
            try:
                if (distance := self._distance(ends[1])) >= critical:
                    return self._crossing(*ends, critical)
            except _Unsolved:
                step, failures = step / 4, failures + 1
                if farthest - inside < 0.05:  # the model breaks down only at the bound itself
                    break
                if failures > 5:
                    raise
                self._found = {x: v for x, v in self._found.items() if side * (x - ends[0]) <= 0}
                continue
            missing = critical / max(distance, 1e-9) - 1
            inside, step = outside, min(outside * (0.02 + 1.5 * missing), 2 * step, 2.0)
        return side * math.inf

    def interval(self, level: float) -> tuple[float, float]:
        """Return the ends in the user's units."""
        parameters, critical = self._objective.parameters, NormalDist().inv_cdf((1 + level) / 2)
        ends = []
        for side, bound in zip((-1, 1), parameters.bounds(), strict=True):
            try:
                end = self._end(side, critical)
            except _Unsolved:
                end = side * math.inf
                warn(
                    f"The likelihood cannot be computed for {self._label} far enough "
                    f"{'above' if side > 0 else 'below'} its estimate, so that end of its interval "
                    "is left open."
                )
            index = np.array(self._i)
            ends.append(
                float(
                    bound[self._i] if math.isinf(end) else parameters.values(np.array(end), index)
                )
            )
        if (excess := max(x.value for x in self._found.values()) - self._best.value) > 0.05:
            warn(
                f"The profile of {self._label} has found a log-likelihood {excess:.3g} above the "
                "fit's, so the fit is not the best one and the interval is too wide. Fit again "
                "with more starts."
            )
        return ends[0], ends[1]
