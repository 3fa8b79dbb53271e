"""The second derivatives of a cubic spline at its knots, as a few banded products.

The spline has not-a-knot ends, as SciPy's has by default. Its tridiagonal system is solved by
cyclic reduction, whose weights depend on the knots alone. What is left for the values is a few
plain tensor operations, which have derivatives and run on any device.
"""

from typing import NamedTuple

import numpy as np

from .tensors import Array


class Band(NamedTuple):
    """The map x[i] -> sum over j of weights[j, i] * x[i + offsets[j]], along the knots."""

    offsets: tuple[int, ...]
    weights: Array


def _at(values: Array, offset: int) -> Array:
    """Return the array whose row i is `values[i + offset]`, wrapping around at the ends."""
    return np.roll(values, -offset, 0)


def second_derivative_bands(widths: Array, counts: Array) -> list[Band]:
    """Return the maps that take a spline's values (K, B) to its second derivatives, in order.

    Args:
        widths: Shape (K, B): the distance from each knot to the next. Padding must be positive.
        counts: The number of knots of each column. Three give a parabola, and two a line.
    """
    row, left, right = np.arange(len(widths))[:, None], _at(widths, -1), widths
    inner = (row > 0) & (row < counts - 1)
    first, last = inner & (row == 1), inner & (row == counts - 2)
    bands = [Band((-1, 0, 1), 6 * inner * np.stack([1 / left, -1 / left - 1 / right, 1 / right]))]

    # An end's second derivative continues the line through those of its two neighbours.
    past_first, past_last = left / right * (counts > 3), right / left * (counts > 3)
    below = left * ~first - last * right * past_last
    above = right * ~last - first * left * past_first
    diagonal = 2 * (left + right) + first * left * (1 + past_first) + last * right * (1 + past_last)
    below, above, diagonal = below * inner, above * inner, np.where(inner, diagonal, 1.0)

    reach = 1
    while ((abs(below) + abs(above)) > 1e-17 * diagonal).any():
        down, up = -below / _at(diagonal, -reach), -above / _at(diagonal, reach)
        bands.append(Band((-reach, 0, reach), np.stack([down, np.ones_like(up), up])))
        diagonal = diagonal + down * _at(above, -reach) + up * _at(below, reach)
        below, above, reach = down * _at(below, -reach), up * _at(above, reach), 2 * reach
    bands.append(Band((0,), (inner / diagonal)[None]))

    starts, ends = _at(first, 1), _at(last, -1)
    ahead, behind = starts * _at(past_first, 1), ends * _at(past_last, -1)
    weights = np.stack([-behind, ends + behind, inner, starts + ahead, -ahead])
    return [*bands, Band((-2, -1, 0, 1, 2), weights)]
