"""Lists of times that a solve looks up as it goes, such as its stops and its jumps."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...common.hints import Mask, Numbers
from ...common.tensors import Array, column_keys


def as_columns(times: Array) -> Array:
    """Return times of shape (K,) as one column, and those of shape (K, B) as they are."""
    return times[:, None] if times.ndim == 1 else times


class TimeTable:
    """Sorted times in forward time, with one column for all members or one for each.

    A query is a float, or an array whose last axis is over the members. It takes logarithmic time.

    Args:
        lists: The user's times, each of shape (K,) or (K, B). NaN pads.
        sign: The direction of each member's solve.

    Attributes:
        values: Shape (S, 1) or (S, B), padded with at least one row of infinity.
        order: For each entry of `values`, its row in the lists. Equal times keep their order.
    """

    def __init__(self, lists: Sequence[Array], sign: Array) -> None:
        sign = sign[:1] if (sign == sign[0]).all() else sign
        blocks = [as_columns(times) * sign for times in lists]
        width = max(block.shape[1] for block in blocks)
        blocks = [np.broadcast_to(x, (len(x), width)) for x in (*blocks, np.full((1, 1), np.inf))]
        values = np.concatenate(blocks)
        values[np.isnan(values)] = np.inf
        self.order = np.argsort(values, axis=0, kind="stable")
        self.values = np.take_along_axis(values, self.order, 0)
        self._columns: Array | int = np.arange(width) if width > 1 else 0
        self._keys = column_keys(self.values).T.ravel() if width > 1 else self.values[:, 0]

    def search(self, t: Numbers, side: Literal["left", "right"]) -> Numbers:
        """Return the row of the first time >= `t` for "left", or of the first > `t` for "right"."""
        count, width = self.values.shape
        found = self._keys.searchsorted(t if width == 1 else column_keys(t), side)
        return np.minimum(found - count * self._columns, count - 1)

    def given_rows(self, rows: Array) -> Array:
        """Map rows of `values` to the rows that those times have in the user's lists."""
        return self.order[rows, self._columns]

    def next_after(self, t: Numbers) -> Numbers:
        """Return the first time after `t`, or infinity."""
        return self.values[self.search(t, "right"), self._columns]

    def holds(self, t: Numbers) -> Mask:
        """Return whether `t` is one of the times."""
        return (self.values[self.search(t, "left"), self._columns] == t) & (t < np.inf)
