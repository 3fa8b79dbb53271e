"""Shrinking a bracket around a sign change, for every member at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....common.tensors import Array


class Bracket(NamedTuple):
    """An interval for each member, with a function's values at its ends.

    The function is positive at `low`, and zero or negative at `high`.
    """

    low: Array
    high: Array
    at_low: Array
    at_high: Array


def shrink(
    function: Callable[[Array], Array],
    bracket: Bracket,
    resolution: Array | float,
    max_iterations: int,
) -> Bracket:
    """Return `bracket`, shrunk until it is within `resolution` or its ends are adjacent floats.

    This is the Anderson-Bjorck variant of regula falsi, with a bisection in every fourth iteration.
    After it hits an exact zero it steps back by growing distances, to find where the zeros begin.
    """
    low, high, at_low, at_high = bracket
    weight_low, weight_high = at_low, at_high  # reduced while the other end moves
    last_moved, min_move = np.zeros_like(low), np.zeros_like(low)
    for iteration in range(max_iterations):
        min_move = np.maximum(
            min_move, np.maximum(resolution, np.spacing(np.minimum(abs(low), abs(high))))
        )
        width = high - low
        unsettled = (width > resolution) & (np.nextafter(low, np.inf) < high)
        if not unsettled.any():
            break
        with np.errstate(all="ignore"):
            share = weight_low / (weight_low - weight_high)
        share = np.where(np.isfinite(share) & ((iteration % 4 != 3) | (at_high == 0)), share, 0.5)
        margin = np.minimum(min_move, width / 2)
        guess = np.minimum(np.maximum(low + share * width, low + margin), high - margin)
        # Floats are densest around zero, so a bracket that contains zero is split there.
        guess = np.where((low < 0) & (high > 0) & (iteration > 0), 0.0, guess)

        value = function(np.where(unsettled, guess, low))
        early = unsettled & (value > 0)
        late = unsettled & ~early
        min_move = np.where(
            late & (at_high == 0), 8 * min_move, np.where(at_high == 0, min_move, 0.0)
        )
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
