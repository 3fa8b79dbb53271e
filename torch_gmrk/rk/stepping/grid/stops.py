"""The times on which a step must end."""

import numpy as np
from torch import Tensor

from ....common.hints import Numbers
from ....common.tensors import Array, host_tensor, take
from ...inputs.problem import Problem
from ...inputs.time_table import TimeTable
from .grid import Grid, distinct_rows


class Stops:
    """The times on which a controlled step must end, in forward time.

    Attributes:
        table: The stops other than the last time, or None if there are none. They are `step_t`, the
            breaks, and the times of a filter's measurements.
        breaks: The times at which `func` or the state may be discontinuous, or None.
    """

    def __init__(self, problem: Problem) -> None:
        options, self.times = problem.options, problem.times
        self.start, self.end, sign = self.times.values[0], self.times.values[-1], self.times.sign
        breaks = problem.breaks()
        others = [] if options.step_t is None else [options.step_t]
        if problem.stops_at_outputs:
            others.append(self.times.values * sign)
        self.breaks = TimeTable(breaks, sign) if breaks else None
        self.table = TimeTable(breaks + others, sign) if others else self.breaks
        self._adaptive, self._jump_tangent = problem.tableau.adaptive, problem.jump_tangent
        if self._jump_tangent is not None:
            assert options.jump_t is not None
            self._moving = TimeTable([options.jump_t], sign)

    def next_after(self, t: Numbers) -> Array:
        """Return the first stop after `t`, of shape (B,)."""
        return self.end if self.table is None else np.minimum(self.table.next_after(t), self.end)

    def tangent_at(self, t: Array) -> Tensor | None:
        """Return the time tangent of the grid points `t`, treating step sizes as constants.

        The points of fixed steps move with t[0], up to the first stop. Those of adaptive steps do
        not move, except that a point on one of `jump_t` moves with it.
        """
        tangent = self.times.tangent
        if tangent is None or (self._adaptive and self._jump_tangent is None):
            return None
        tangent = tangent[0] * host_tensor((t < self.next_after(self.start)) * (not self._adaptive))
        if self._jump_tangent is None or not len(self._jump_tangent):
            return tangent
        moves = self._moving.holds(t) & (t > self.start) & (t < self.end)
        rows = self._moving.given_rows(self._moving.search(t, "left")) * moves
        of_jumps = take(self._jump_tangent.expand(-1, len(self.start)), rows)
        return tangent + of_jumps * host_tensor(moves * self.times.sign)

    def grid(self, points: Array) -> Grid:
        """Return the grid, given each member's time after each attempt, of shape (N + 1, B).

        A member repeats its time where its attempt was rejected, and these repeats are removed.
        """
        points = take(points, distinct_rows(points))
        landed = points == self.end
        if self.table is not None:
            landed |= self.table.holds(points)
        broken = None if self.breaks is None else self.breaks.holds(points)
        return Grid(points, self.times.sign, self.tangent_at(points), landed, broken)
