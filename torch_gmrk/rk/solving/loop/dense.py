"""Solutions that keep every step, to be read at any time."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ....common.hints import TimeLike
from ....common.tensors import HOST, Array, Host, same_kind, take, take_rows, upload
from ...inputs.problem import Problem
from ...inputs.times import Times, read_queries
from ...methods.interpolant import dense_weights, interpolate
from ...methods.tableau import Tableau
from ...step import Step
from ...stepping.grid.grid import Grid, Location, distinct_rows


def read_table(base: Tensor, table: Tensor, step: Array, weights: Host) -> Tensor:
    """Return `base` plus the weighted stages of each `step` (T, B), of shape (T, B, size).

    `table` has shape (N, B, stages, size). `weights` are on the host.
    """
    weights = upload(weights, table.device, table.dtype.to_real())
    return interpolate(base, take_rows(table, step), weights)


@dataclass
class DenseOutput:
    """A Runge-Kutta solution with its continuous extension.

    Attributes:
        states: Shape (N + 1, B, size), at the ends of the steps.
        stages: Shape (N, B, stages, size); N is at least 1.
        starts: With jumps, the states after them, in the shape of `states`.
        read_after: Shape (N + 1, B): the points at which a query gets the state after the jump.
        first: Shape (B, size): the state before a jump at the first time, if queries are to get it.
    """

    tableau: Tableau
    grid: Grid = field(metadata=HOST)
    states: Tensor
    stages: Tensor
    starts: Tensor | None = None
    read_after: Array | None = None
    first: Tensor | None = None

    def at(self, where: Location) -> Tensor:
        """Return the solution at `where`, of shape (T, B, size)."""
        values = self._interpolated(self._past_jumps(where))
        if self.first is None:
            return values
        at_start = (where.position == 0) & (where.step == 0)
        return torch.where(upload(at_start[..., None], values.device), self.first, values)

    def _past_jumps(self, where: Location) -> Location:
        """Return `where`, with each time that is read after a jump put into the next step."""
        if self.read_after is None:
            return where
        point = (where.step + 1).clip(max=len(self.read_after) - 1)
        later = (where.position == 1) & take(self.read_after, point)
        if not later.any():
            return where
        sizes = np.diff(self.grid.points, axis=0, append=self.grid.points[-1:]) * self.grid.sign
        h = take(sizes, point)  # zero after the last point, where the solution stays as it is
        theta = (where.theta - 1) * where.h / same_kind(h + (h == 0), where.theta)
        moved, stayed = (same_kind(x * 1.0, theta) for x in (later, ~later))
        theta, h = (
            moved * theta + stayed * where.theta,
            moved * same_kind(h, theta) + stayed * where.h,
        )
        return Location(where.step + later, where.position * ~later, theta, h)

    def _interpolated(self, where: Location) -> Tensor:
        tableau = self.tableau
        # Starting from the nearer stored state makes grid points exact.
        ends = where.position == 1
        weights = dense_weights(tableau, where.theta, where.h)
        weights = weights - dense_weights(tableau, same_kind(ends * 1.0, where.theta), where.h)
        table = self.stages
        if len(tableau.dense_stages) < table.shape[2]:
            table = table.index_select(2, upload(tableau.dense_stages, table.device))
        base = take_rows(self.states, where.step + ends)
        if self.starts is not None:
            at_end = upload(ends[..., None], base.device)
            base = torch.where(at_end, base, take_rows(self.starts, where.step))
        return read_table(base, table, where.step.clip(max=len(table) - 1), weights)


class Recorder:
    """A listener that keeps every step."""

    tensor_attributes = ("_steps",)

    def __init__(self, problem: Problem) -> None:
        self._problem, self.layout, self.y0 = problem, problem.layout, problem.y0
        self._steps: list[Step] = []

    def __call__(self, step: Step) -> None:
        self._steps.append(step._replace(stages=tuple(step.stages), outputs=None))

    def dense_output(self, tableau: Tableau, grid: Grid) -> DenseOutput:
        """Return the recorded steps as tables, in which row n is each member's own n-th step."""
        batch, size, steps = self.layout.batch, self.layout.size, self._steps
        zeros = torch.zeros_like(self.y0)
        width = len(steps[0].stages) if steps else len(tableau.c)
        # Row 0 of the stages stands for the steps that a member did not take.
        stages = torch.stack([zeros] * width + [k for step in steps for k in step.stages])
        stages = stages.reshape(len(steps) + 1, width, batch, size).transpose(1, 2)
        rows = None
        if steps and not self.layout.per_sample:
            stages = stages.narrow(0, 1, len(steps))
        else:  # members may have moved in different attempts
            rows = distinct_rows(np.array([grid.points[0], *(step.t1 for step in steps)]))
            stages = take_rows(
                stages, np.where(rows[1:] > rows[:-1], rows[1:], 0) if steps else rows
            )

        def table(states: list[Tensor]) -> Tensor:
            stacked = torch.stack([self.y0, *states]).reshape(len(steps) + 1, batch, size)
            return stacked if rows is None else take_rows(stacked, rows)

        output = DenseOutput(tableau, grid, table([step.y1 for step in steps]), stages)
        jumps, first = self._problem.jumps, self._problem.first_output
        if jumps is not None:
            output.starts = table([step.next_start for step in steps])
            if jumps.after:
                output.read_after = jumps.at(grid.points)
            elif first is not None:
                output.first = first.reshape(batch, size)
        return output


def read_inside(t: TimeLike, span: Times, per_sample: bool) -> Times:
    """Return `t` as query times, after checking that they lie within `span` up to rounding."""
    times = read_queries(t, span.sign, len(span.sign) if per_sample else None)
    start, end = span.values[0], span.values[-1]
    eps = max(torch.finfo(times.dtype).eps, torch.finfo(span.dtype).eps)
    slack = np.minimum(eps * np.maximum(abs(start), abs(end)), 1e-2 * (end - start))
    outside = (times.values < start - slack) | (times.values > end + slack)
    if outside.any():
        row, member = np.argwhere(outside)[0]
        time, low, high = np.array([times.values[row], start, end])[:, member] * span.sign[member]
        raise ValueError(
            f"t={time:g} is outside the solved interval from {low:g} to {high:g}. "
            "Solve over an interval that contains it."
        )
    times.values = times.values.clip(start, end)
    return times
