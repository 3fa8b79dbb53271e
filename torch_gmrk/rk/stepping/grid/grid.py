"""The points between which steps are taken, and where other times fall among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ....common.tensors import (
    Array,
    Host,
    host_tensor,
    same_kind,
    search_columns,
    take,
    with_tangent,
)
from ...inputs.times import Times


class Location(NamedTuple):
    """Where times of shape (T, B) fall in a grid. A grid point belongs to the step that it ends.

    Attributes:
        step: The index of the step that contains each time.
        position: The time's position theta in that step, as an array for control flow.
        theta: The same position, with its derivative if the times are being differentiated.
        h: The signed size of that step.
    """

    step: Array
    position: Array
    theta: Host
    h: Host


@dataclass
class Grid:
    """Step boundaries in forward time, of shape (N + 1, B).

    A member with fewer than N steps repeats its last point.

    Attributes:
        tangent: The time tangent of `points` (see `Times`), or None if no derivative is wanted.
        before: A mask of the points just before which a step's last stage is evaluated.
        after: A mask of the points just after which a step's first stage is evaluated, since `func`
            may jump there.
        anchors: For each point, the index of the output time whose derivative it shares. It is set
            only if `tangent` comes from the output times alone, and each of them is a grid point.
    """

    points: Array
    sign: Array
    tangent: Tensor | None = None
    before: Array | None = None
    after: Array | None = None
    anchors: Sequence[int] | None = None

    @property
    def counts(self) -> Array:
        """The number of steps of each member."""
        return (self.points[1:] > self.points[:-1]).sum(0)

    def sizes(self) -> Host:
        """Return the signed size of every step, of shape (N, B)."""
        points = with_tangent(self.points, self.tangent)
        return (points[1:] - points[:-1]) * same_kind(self.sign, points)

    def first_steps(self, counts: Array) -> "Grid":
        """Return the grid cut off after `counts[b]` steps for each member b."""
        rows = np.minimum(np.arange(counts.max() + 1)[:, None], counts)
        parts = self.tangent, self.before, self.after
        tangent, before, after = (None if x is None else take(x, rows) for x in parts)
        return Grid(take(self.points, rows), self.sign, tangent, before, after)

    def window(self, first: int, last: int) -> "Grid":
        """Return the grid between the points with these indices, without its time tangent."""
        rows = slice(first, last + 1)
        before, after = (None if x is None else x[rows] for x in (self.before, self.after))
        return Grid(self.points[rows], self.sign, None, before, after)

    def times_at(self, index: Array) -> Times:
        """Return the grid points with these indices as `Times`. Indices are clipped to the grid."""
        index = index.clip(0, len(self.points) - 1)
        tangent = None if self.tangent is None else take(self.tangent, index)
        return Times(take(self.points, index), self.sign, tangent)

    def contains(self, times: Times) -> Array:
        """Return a mask of the output times that lie in a step.

        It excludes the first output, and those after the point at which a member failed.
        """
        inside = (times.values <= self.points[-1]) & (self.counts > 0)
        inside[0] = False
        return inside

    def locate(self, times: Times) -> Location:
        """Return where `times` fall. Times outside the grid belong to its first or last step."""
        last = np.maximum(self.counts - 1, 0)
        step = (search_columns(self.points, times.values) - 1).clip(0, last)
        return locate_between(self.times_at(step), self.times_at(step + 1), times, step)


def locate_between(start: Times, end: Times, times: Times, step: Array) -> Location:
    """Return the location of `times` in the steps that run from `start` to `end`."""
    elapsed, size = times.values - start.values, end.values - start.values
    empty = (size == 0).astype(np.float64)
    position = elapsed / (size + empty)
    if times.tangent is None and start.tangent is None:
        return Location(step, position, position, size * times.sign)
    now, t0, t1 = (
        host_tensor(with_tangent(each.values, each.tangent)) for each in (times, start, end)
    )
    theta = (now - t0) / (t1 - t0 + host_tensor(empty))
    return Location(step, position, theta, (t1 - t0) * host_tensor(times.sign))


def distinct_rows(values: Array) -> Array:
    """Return the row of the first occurrence of each distinct value, for each sorted column.

    A column with fewer distinct values than the others repeats its last index.
    """
    fresh = np.ones(values.shape, dtype=bool)
    fresh[1:] = values[1:] > values[:-1]
    counts = fresh.sum(0)
    rows = np.argsort(~fresh, axis=0, kind="stable")
    return take(rows, np.minimum(np.arange(counts.max())[:, None], counts - 1))


def subdivide(grid: Grid, parts: Array | int) -> Grid:
    """Return the grid with step n cut into `parts[n]` equal steps, or each into `parts`."""
    if isinstance(parts, int):
        if parts == 1:
            return grid
        parts = np.full(len(grid.points) - 1, parts)
    ends = np.concatenate([[0], np.cumsum(parts)])
    step = np.append(np.repeat(np.arange(len(parts)), parts), len(parts))
    fraction = ((np.arange(ends[-1] + 1) - ends[step]) / np.append(parts, 1)[step])[:, None]
    following = np.minimum(step + 1, len(parts))

    def between(values: Host) -> Host:
        left, right = values[same_kind(step, values)], values[same_kind(following, values)]
        right -= left  # in place, since the grid of a large batch takes much memory
        right *= same_kind(fraction, values)
        right += left
        return right

    def kept(flags: Array | None) -> Array | None:
        return None if flags is None else flags[step] & (fraction == 0)

    tangent = None if grid.tangent is None else between(grid.tangent)
    return Grid(between(grid.points), grid.sign, tangent, kept(grid.before), kept(grid.after))
