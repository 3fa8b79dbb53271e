"""Listeners that keep only what the output times need, so memory does not grow with the steps."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array, is_differentiated, upload
from ...inputs.problem import Problem
from ...inputs.state import Layout, leaves
from ...methods.interpolant import interpolate
from ...step import OutputsInStep, Step


def in_output_order(
    blocks: Sequence[Tensor], slots: Sequence[Array], default: Tensor, length: int
) -> Tensor:
    """Rows that arrived in the order of the steps, as (T, B, ...); `default` fills the gaps."""
    batch = len(default)
    index = np.tile(np.arange(batch), length)
    if slots:
        index[np.concatenate(slots)] = batch + np.arange(sum(map(len, slots)))
    rows = torch.cat([default, *blocks]).index_select(0, upload(index, default.device))
    return rows.view(length, *default.shape)


class Readout:
    """The solution at the output times, when steps are shared.

    Outputs are gathered at the end, since under autograd writing them into a preallocated tensor
    would make the backward pass quadratic in their number. Without autograd, interpolated outputs
    are written in place, which saves a pass over the largest tensor of the solve.
    """

    tensor_attributes = ("_parts",)

    def __init__(self, problem: Problem) -> None:
        self.layout, self.times = problem.layout, problem.times
        self._stages = problem.tableau.dense_stages
        # States on grid points, and 1-tuples of the blocks (rows, size) that lie between them.
        self._parts: list[Any] = [problem.y0]
        self._in_place = not torch.is_grad_enabled() and problem.times.tangent is None
        self._count = 1
        self._buffer: Tensor | None = None

    def __call__(self, step: Step) -> None:
        outputs = step.outputs
        if outputs is not None:
            if outputs.weights is not None:
                self._interpolate(step, outputs.weights)
            self._parts += [step.y1] * outputs.at_end
            self._count += outputs.at_end

    def _interpolate(self, step: Step, weights: Tensor) -> None:
        stages, size = torch.stack([step.stages[i] for i in self._stages]), self.layout.size
        self._in_place, room = self._in_place and not is_differentiated(step.y1), None
        if self._in_place:
            if self._buffer is None:
                self._buffer = stages.new_empty(len(self.times.values), size)
            room = self._buffer.narrow(0, self._count, weights.shape[0])
        stages = stages.reshape(len(self._stages), size)
        self._parts.append((interpolate(step.y0.reshape(size), stages, weights, room),))
        self._count += weights.shape[0]

    def result(self, reached: Array | float) -> Tensor:
        """The outputs up to the forward time `reached`, time first. Call it once."""
        parts, self._parts, layout = self._parts, [], self.layout
        if len(parts) == 1:  # no step was taken
            parts *= int((self.times.values <= reached).sum())
        if tuple not in map(type, parts):  # no output lies between steps
            return torch.stack(parts)
        buffer = (
            self._buffer if self._in_place and not is_differentiated(leaves(parts[-1])[0]) else None
        )
        blocks, count = [], 0
        for interpolated, group in itertools.groupby(parts, lambda part: type(part) is tuple):
            run = [part[0] if interpolated else part for part in group]
            if not interpolated:
                room = (
                    None
                    if buffer is None
                    else buffer.narrow(0, count, len(run)).view(len(run), *layout.shape)
                )
                run = [torch.stack(run, out=room).reshape(len(run), layout.size)]
            blocks += run
            count += sum(block.shape[0] for block in run)
        if buffer is not None:
            return buffer.narrow(0, 0, count).unsqueeze(1)
        return (torch.cat(blocks) if len(blocks) > 1 else blocks[0]).unsqueeze(1)


class PerSampleReadout:
    """The solution at the output times, when each member has its own steps."""

    tensor_attributes = ("_blocks", "_slots")

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._blocks: list[Tensor] = []
        self._slots: list[Array] = []

    def __call__(self, step: Step) -> None:
        if step.outputs is None:
            return
        weights, _, members, slots = step.outputs
        assert weights is not None and members is not None and slots is not None
        rows = torch.stack(
            [step.y0, *(step.stages[i] for i in self.problem.tableau.dense_stages)], 1
        )
        rows = rows.index_select(0, members)
        rows = rows.reshape(*rows.shape[:2], self.problem.layout.size)
        y0, stages = rows.split([1, rows.shape[1] - 1], 1)
        self._blocks.append(interpolate(y0.squeeze(1), stages, weights))
        self._slots.append(slots)

    def result(self, reached: Array) -> Tensor:
        """The outputs, of shape (T, B, size); NaN past the time that a member `reached`."""
        problem, missed = self.problem, self.problem.times.values > reached
        y0 = problem.y0.reshape(problem.layout.batch, problem.layout.size)
        return fill_missed(in_output_order(self._blocks, self._slots, y0, len(missed)), missed)


def fill_missed(series: Tensor, missed: Array, value: float = float("nan")) -> Tensor:
    """`series` of shape (T, B, size), with `value` at the times that were `missed`."""
    if not missed.any():
        return series
    return series.masked_fill(upload(missed[..., None], series.device), value)


class OutputRows:
    """Keeps state-shaped tensors from the steps that hold outputs.

    Its tables have shape (R, B, size). With shared steps there is a row for each such step, after
    one for the first time; with per-sample steps there is a row for each output time.
    """

    tensor_attributes = ("_rows", "_slots")

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout, self._width = layout, width
        self._rows: list[tuple[Tensor, ...]] = []
        self._slots: list[Array] = []

    def keep(self, outputs: OutputsInStep, *tensors: Tensor) -> None:
        if outputs.members is not None:
            tensors = tuple(tensor.index_select(0, outputs.members) for tensor in tensors)
        self._rows.append(tensors)
        if outputs.slots is not None:
            self._slots.append(outputs.slots)

    def tables(self, length: int, default: Tensor) -> list[Tensor]:
        """One table for each kept tensor, given the number of output times. Call it once.

        `default` stands for the times that no step holds.
        """
        layout = self.layout
        columns, tables = [[row[i] for row in self._rows] for i in range(self._width)], []
        self._rows = []
        while columns:
            column = columns.pop(0)
            if layout.per_sample:
                table = in_output_order(column, self._slots, default, length)
            else:
                table = torch.stack([default, *(column or [default] * (length > 1))])
            tables.append(table.reshape(len(table), layout.batch, layout.size))
        return tables


def output_row_index(step: Array) -> Array:
    """With shared steps, each output's row in the tables of `OutputRows`, given its step (T, 1)."""
    return np.append(0, np.unique(step[1:, 0], return_inverse=True)[1] + 1)[:, None]
