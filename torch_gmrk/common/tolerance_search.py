"""The search for the factor on `rtol` and `atol` with which a solve meets a requested accuracy.

`global_tolerance`, `tune` and the launcher's `--accuracy` all use it. It rests on two rules of
thumb: the global error is proportional to the factor, and the number of calls of `func` is
proportional to factor^(-1/order).
"""

import math
from collections.abc import Iterator

import numpy as np

from .tensors import Array

_MOST_ROUNDS = 6
# The most by which one round changes the tolerances. An error that far from its aim says little
# about how fast it will change.
_TIGHTEST_STEP, _LOOSEST_STEP = 1e-3, 30.0


class ToleranceSearch:
    """Iterate over it for the factors to try, starting at 1, and `report` each one's error.

    Errors and factors may be arrays, for members that have their own tolerances. A round without a
    report is repeated.

    Args:
        accepted: The largest error that meets the request.
        aim: The error that a new factor is chosen for.
        floor: The factor below which rounding dominates the error. Guesses are clamped to it.
        loosest: The largest factor.
        order: The method's order. If it is given, the search goes on to looser tolerances once a
            factor has met the request. Otherwise a member keeps the first factor that does.

    Attributes:
        is_stuck: Whether a member has failed at the floor.
    """

    def __init__(
        self,
        accepted: float,
        aim: float,
        floor: Array | float = 0.0,
        loosest: float = 1.0,
        order: int | None = None,
    ) -> None:
        self._accepted, self._aim, self._loosest, self._order = accepted, aim, loosest, order
        self.floor, self.is_stuck, self._is_done = floor, False, False
        self._factor, self._meets, self._fails = np.ones(()), np.zeros(()), np.full((), math.inf)

    def __iter__(self) -> Iterator[Array]:
        for _ in range(_MOST_ROUNDS):
            yield self._factor
            if self._is_done:
                return

    @np.errstate(all="ignore")
    def report(self, error: Array | float) -> None:
        """Record the error of the current factor, and choose the next factor.

        The next one is `factor * aim / error`, within the limits. If that is not strictly between
        the last factor that met the request and the last that failed, it is their geometric mean.
        """
        factor, is_met = self._factor, np.asarray(error) <= self._accepted
        self._meets = meets = np.where(is_met, factor, self._meets)
        self._fails = fails = np.where(is_met, self._fails, factor)
        change = np.nan_to_num(self._aim / np.asarray(error), posinf=math.inf)
        guess = factor * change.clip(_TIGHTEST_STEP, _LOOSEST_STEP)
        guess = np.minimum(np.maximum(guess, self.floor), self._loosest)
        guess = np.where((meets < guess) & (guess < fails), guess, np.sqrt(meets * fails))
        is_settled = is_met
        if self._order is not None:  # a factor that saves under 5% of the calls is not worth a try
            is_settled = ~np.isfinite(guess) | ((guess / meets) ** (1 / self._order) < 1.05)
        self.is_stuck = bool((~is_met & (factor <= 1.5 * self.floor)).any())
        self._is_done = self.is_stuck or bool(is_settled.all())
        # Two digits, so that the last digits of an error cannot change the result.
        unit = 10.0 ** (np.floor(np.log10(guess)) - 1)
        self._factor = np.where(is_settled, factor, np.round(guess / unit) * unit)
