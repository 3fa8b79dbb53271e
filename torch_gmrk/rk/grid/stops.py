"""The times on which an adaptive step must end."""

from typing import Any

import numpy as np
from torch import Tensor

from ...common.tensors import Array, host_tensor, take
from ..inputs.problem import Problem
from .grid import Grid, distinct_rows


class Stops:
    """The times on which a step must end: `step_t`, `jump_t`, the last time or all outputs.

    Attributes:
        values: Shape (S, B) in forward time, sorted, each column padded with its last time.
    """

    def __init__(self, problem: Problem) -> None:
        options, self.times = problem.options, problem.times
        start, self.end = self.times.values[0], self.times.values[-1]
        self.jumps, self._jump_shift = options.jump_t, problem.jump_shift
        self.values, self._adaptive = self.end[None], problem.tableau.adaptive
        given = [each for each in (options.step_t, options.jump_t) if each is not None]
        if given:
            stops = np.unique(np.concatenate(given))[:, None] * self.times.sign
            stops = np.where((stops > start) & (stops < self.end), stops, self.end)
            self.values = np.vstack([np.sort(stops, axis=0), self.end])
        if problem.stops_at_outputs:
            values = np.sort(np.vstack([self.times.values, self.values]), axis=0)
            self.values = np.vstack([take(values, distinct_rows(values))[1:], self.end])

    def jumps_at(self, t: Array | float) -> Any:
        """For each time, whether `func` jumps there; or False for all."""
        return self.jumps is not None and np.isin(t * self.times.sign, self.jumps)

    def shift_at(self, t: Array) -> Tensor | None:
        """The derivative of grid points, step sizes being constants.

        Fixed steps move with t[0]. Adaptive ones stay, but a point on a jump moves with it.
        """
        shift = self.times.shift
        if shift is None or (self._adaptive and self._jump_shift is None):
            return None
        shift = shift[0] * host_tensor((t < self.end) * (not self._adaptive))
        if self.jumps is None or self._jump_shift is None or not len(self.jumps):
            return shift
        sign = self.times.sign
        matches = (t * sign)[..., None] == self.jumps
        inside = matches.any(-1) & (t > self.times.values[0]) & (t < self.end)
        return shift + self._jump_shift[host_tensor(matches.argmax(-1))] * host_tensor(
            inside * sign
        )

    def grid(self, points: Array) -> Grid:
        """From the times of shape (N + 1, B) after attempts, in which not all members moved."""
        points = take(points, distinct_rows(points))
        landed = points == self.end
        for stop in self.values[:-1]:
            landed |= points == stop
        jumps = None if self.jumps is None else self.jumps_at(points)
        return Grid(points, self.times.sign, self.shift_at(points), landed, jumps)
