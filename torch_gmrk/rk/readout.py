"""Listeners that keep only what the output times need, so memory does not grow with the steps."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..tensors import Array, full_precision, is_differentiated, upload
from .problem import Problem
from .state import Layout
from .step import Hits, Step


def _in_output_order(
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

    def __init__(self, problem: Problem) -> None:
        self.layout, self.times = problem.layout, problem.times
        self._stages, self._precisely = (
            problem.tableau.dense_stages,
            full_precision(problem.y0.device),
        )
        self._blocks: list[Tensor] = []  # of shape (rows, size)
        self._states = [problem.y0]  # the outputs on grid points since the last block
        self._in_place = not torch.is_grad_enabled() and problem.times.shift is None
        self._filled = 0
        self._buffer: Tensor | None = None

    def __call__(self, step: Step) -> None:
        hits = step.hits
        if hits is not None:
            if hits.weights is not None:
                self._interpolate(step, hits.weights)
            self._states += [step.y1] * hits.at_end

    def _interpolate(self, step: Step, weights: Tensor) -> None:
        stages, size = torch.stack([step.stages[i] for i in self._stages]), self.layout.size
        terms = step.y0.reshape(size), weights, stages.view(len(self._stages), size)
        self._in_place = self._in_place and not is_differentiated(step.y1)
        if self._in_place and self._buffer is None:
            self._buffer = stages.new_empty(len(self.times.values), size)
        self._close_states()
        with self._precisely:
            self._blocks.append(torch.addmm(*terms, out=self._room(weights.shape[0])))

    def _room(self, rows: int) -> Tensor | None:
        if self._buffer is None or not self._in_place:
            return None
        self._filled += rows
        return self._buffer.narrow(0, self._filled - rows, rows)

    def _close_states(self) -> None:
        states, self._states = self._states, []
        if states:
            self._in_place = self._in_place and not is_differentiated(states[-1])
            room = self._room(len(states))
            room = None if room is None else room.view(len(states), *states[0].shape)
            self._blocks.append(torch.stack(states, out=room).view(len(states), self.layout.size))

    def result(self, reached: Array | float) -> Tensor:
        """The outputs up to the forward time `reached`, of shape (T, 1, size). Call it once."""
        if not self._blocks and len(self._states) == 1:  # no step was taken
            self._states *= int((self.times.values <= reached).sum())
        self._close_states()
        blocks, self._blocks = self._blocks, []
        if self._buffer is not None and self._in_place:
            return self._buffer.narrow(0, 0, self._filled).unsqueeze(1)
        return (torch.cat(blocks) if len(blocks) > 1 else blocks[0]).unsqueeze(1)

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin._blocks, twin._states = [], []
        return twin


class MemberReadout:
    """The solution at the output times, when each member has its own steps."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._blocks: list[Tensor] = []
        self._slots: list[Array] = []

    def __call__(self, step: Step) -> None:
        if step.hits is None:
            return
        weights, _, members, slots = step.hits
        assert weights is not None and members is not None and slots is not None
        stages = torch.stack([step.stages[i] for i in self.problem.tableau.dense_stages])
        stages = stages.index_select(1, members)
        weights = weights.t().view(*stages.shape[:2], *[1] * (stages.ndim - 2))
        self._blocks.append(step.y0.index_select(0, members) + (weights * stages).sum(0))
        self._slots.append(slots)

    def result(self, reached: Array) -> Tensor:
        """The outputs, of shape (T, B, size); NaN past the time that a member `reached`."""
        problem, missed = self.problem, self.problem.times.values > reached
        series = _in_output_order(self._blocks, self._slots, problem.y0, len(missed))
        return blank(series.view(*missed.shape, problem.layout.size), missed)

    def fork(self) -> "MemberReadout":
        return MemberReadout(self.problem)


def blank(series: Tensor, missed: Array, value: float = float("nan")) -> Tensor:
    """`series` of shape (T, B, size), with `value` at the times that were `missed`."""
    if not missed.any():
        return series
    return series.masked_fill(upload(missed[..., None], series.device), value)


class Tap:
    """Keeps state-shaped tensors from the steps that hold outputs.

    Its tables have shape (R, B, size). With shared steps there is a row for each such step, after
    a row of zeros; with per-sample steps there is a row for each output time, of zeros where no
    step holds it.
    """

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout = layout
        self._columns: list[list[Tensor]] = [[] for _ in range(width)]
        self._slots: list[Array] = []

    def keep(self, hits: Hits, *tensors: Tensor) -> None:
        for column, tensor in zip(self._columns, tensors, strict=True):
            column.append(tensor if hits.members is None else tensor.index_select(0, hits.members))
        if hits.slots is not None:
            self._slots.append(hits.slots)

    def tables(self, length: int, dtype: torch.dtype) -> list[Tensor]:
        """One table for each kept tensor, given the number of output times. Call it once."""
        layout = self.layout
        zeros = torch.zeros(layout.shape, dtype=dtype, device=layout.device)
        tables = []
        while self._columns:
            column = self._columns.pop(0)
            if layout.per_sample:
                table = _in_output_order(column, self._slots, zeros, length)
            else:
                table = torch.stack([zeros, *(column or [zeros] * (length > 1))])
            tables.append(table.view(len(table), layout.batch, layout.size))
        return tables

    def fork(self) -> "Tap":
        return Tap(self.layout, len(self._columns))


def table_rows(per_sample: bool, step: Array) -> tuple[Array, Array | None]:
    """How a `Tap`'s tables line up with the outputs, given the step (T, B) of each output.

    Returns the step of each row, and the row of each output, or None if row j is output j.
    """
    if per_sample:
        return step, None
    steps, rows = np.unique(step[1:, 0], return_inverse=True)
    return np.append(0, steps)[:, None], np.append(0, rows + 1)[:, None]
