"""Listeners that keep only what the output times need, so memory does not grow with the steps."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..tensors import Array, full_precision, upload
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
    """The solution at the output times.

    Outputs are gathered by one `cat`: writing into a preallocated tensor would make the backward
    pass quadratic in their number.
    """

    def __init__(self, problem: Problem) -> None:
        self.layout, self.times, self.y0 = problem.layout, problem.times, problem.y0
        self._stages = problem.tableau.dense_stages
        self._blocks: list[Tensor] = []
        self._slots: list[Array] = []

    def __call__(self, step: Step) -> None:
        hits = step.hits
        if hits is None:
            return
        weights, at_end, members, slots = hits
        if weights is not None:
            size = self.layout.size
            stages = torch.stack([step.stages[i] for i in self._stages])
            if members is None or slots is None:
                with full_precision(stages.device):
                    block = torch.addmm(
                        step.y0.reshape(size), weights, stages.view(len(stages), size)
                    )
                self._blocks.append(block.view(len(block), *step.y0.shape))
            else:
                stages = stages.index_select(1, members)
                weights = weights.t().view(*stages.shape[:2], *[1] * (stages.ndim - 2))
                self._blocks.append(step.y0.index_select(0, members) + (weights * stages).sum(0))
                self._slots.append(slots)
        if at_end:
            self._blocks += [step.y1.unsqueeze(0)] * at_end

    def result(self, reached: Array | float) -> Tensor:
        """The outputs, of shape (T, B, size), given the forward time that each member reached.

        Later ones are left out with shared steps, and are NaN with per-sample steps.
        """
        layout, missed = self.layout, self.times.values > reached
        if not layout.per_sample:
            start = [self.y0.unsqueeze(0)] * (1 if self._blocks else int((~missed).sum()))
            series = torch.cat(start + self._blocks)
        else:
            series = _in_output_order(self._blocks, self._slots, self.y0, len(missed))
        self._blocks = []
        series = series.view(len(series), layout.batch, layout.size)
        return blank(series, missed) if layout.per_sample else series

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin._blocks, twin._slots = [], []
        return twin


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
