"""Shrinking a bracket around a sign change, for every member at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....common.tensors import Array


class Bracket(NamedTuple):
    """A function is positive at `low`, and zero or negative at `high`."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array


def shrink(
    function: Callable[[Array], Array], bracket: Bracket, resolution: Array | float, turns: int
) -> Bracket:
    """Anderson and Bjorck's method with some bisection, down to `resolution` or to the floats.

    From an exact zero it steps back ever further, to find where the zeros begin.
    """
    low, high, at_low, at_high = bracket
    weight_low, weight_high = at_low, at_high  # reduced while the other end moves
    last_moved, least = np.zeros_like(low), np.zeros_like(low)
    for turn in range(turns):
        least = np.maximum(
            least, np.maximum(resolution, np.spacing(np.minimum(abs(low), abs(high))))
        )
        width = high - low
        unsettled = (width > resolution) & (np.nextafter(low, np.inf) < high)
        if not unsettled.any():
            break
        with np.errstate(all="ignore"):
            share = weight_low / (weight_low - weight_high)
        share = np.where(np.isfinite(share) & ((turn % 4 != 3) | (at_high == 0)), share, 0.5)
        margin = np.minimum(least, width / 2)
        guess = np.minimum(np.maximum(low + share * width, low + margin), high - margin)
        guess = np.where(
            (low < 0) & (high > 0) & (turn > 0), 0.0, guess
        )  # floats are densest there

        value = function(np.where(unsettled, guess, low))
        early = unsettled & (value > 0)
        late = unsettled & ~early
        least = np.where(late & (at_high == 0), 8 * least, np.where(at_high == 0, least, 0.0))
        with np.errstate(all="ignore"):
            factor = 1 - value / np.where(early, at_low, at_high)
        factor = np.where(
            np.where(early, 1, -1) == last_moved, np.where(factor > 0, factor, 0.5), 1
        )
        weight_low = np.where(early, value, weight_low * factor)
        weight_high = np.where(late, value, weight_high * factor)
        low, at_low = np.where(early, guess, low), np.where(early, value, at_low)
        high, at_high = np.where(late, guess, high), np.where(late, value, at_high)
        last_moved = np.where(early, 1.0, -1.0)
    return Bracket(low, high, at_low, at_high)
