"""Solutions that keep every step, to be read at any time."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...common.hints import TimeLike
from ...common.tensors import Array, Host, same_kind, take_rows, upload
from ..grid.grid import Grid, Location, distinct_rows
from ..inputs.state import Layout
from ..inputs.times import Times, read_queries
from ..methods.interpolant import dense_weights, interpolate
from ..methods.step import Step
from ..methods.tableau import Tableau


def read_table(base: Tensor, table: Tensor, step: Array, weights: Host) -> Tensor:
    """`interpolate` in each `step` of a table (N, B, stages, size), with weights from the host."""
    weights = upload(weights, table.device, table.dtype.to_real())
    return interpolate(base, take_rows(table, step), weights)


@dataclass
class DenseOutput:
    """A Runge-Kutta solution with its continuous extension.

    Attributes:
        states: Shape (N + 1, B, size).
        stages: Shape (N, B, stages, size); N is at least 1.
    """

    tableau: Tableau
    grid: Grid = field(metadata={"host": True})
    states: Tensor
    stages: Tensor

    def at(self, where: Location) -> Tensor:
        """The solution at `where`, of shape (T, B, size)."""
        tableau = self.tableau
        # Starting from the nearer stored state makes grid points exact.
        ends = where.position == 1
        weights = dense_weights(tableau, where.theta, where.h)
        weights = weights - dense_weights(tableau, same_kind(ends * 1.0, where.theta), where.h)
        table = self.stages
        if len(tableau.dense_stages) < table.shape[2]:
            table = table.index_select(2, upload(tableau.dense_stages, table.device))
        return read_table(take_rows(self.states, where.step + ends), table, where.step, weights)


class Recorder:
    """A listener that keeps every step."""

    tensor_attributes = ("_steps",)

    def __init__(self, layout: Layout, y0: Tensor) -> None:
        self.layout, self.y0 = layout, y0
        self._steps: list[Step] = []

    def __call__(self, step: Step) -> None:
        self._steps.append(step._replace(stages=tuple(step.stages), outputs=None))

    def snapshot(self) -> "Recorder":
        return Recorder(self.layout, self.y0)

    def dense_output(self, tableau: Tableau, grid: Grid) -> DenseOutput:
        batch, size, steps = self.layout.batch, self.layout.size, self._steps
        zeros = torch.zeros_like(self.y0)
        width = len(steps[0].stages) if steps else len(tableau.c)
        # Row 0 of the stages stands for the steps that a member did not take.
        states = torch.stack([self.y0, *(step.y1 for step in steps)])
        stages = torch.stack([zeros] * width + [k for step in steps for k in step.stages])
        states = states.reshape(len(steps) + 1, batch, size)
        stages = stages.reshape(len(steps) + 1, width, batch, size).transpose(1, 2)
        if steps and not self.layout.per_sample:
            return DenseOutput(tableau, grid, states, stages.narrow(0, 1, len(steps)))
        times = grid.points
        if steps and steps[0].t1 is not None:  # members moved in different attempts
            times = np.array([grid.points[0], *(step.t1 for step in steps)])
        rows = distinct_rows(times)
        taken = np.where(rows[1:] > rows[:-1], rows[1:], 0) if steps else rows
        return DenseOutput(tableau, grid, take_rows(states, rows), take_rows(stages, taken))


def read_inside(t: TimeLike, span: Times, per_sample: bool) -> Times:
    """Query times, checked to lie between the first and last times of `span` but for rounding."""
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
