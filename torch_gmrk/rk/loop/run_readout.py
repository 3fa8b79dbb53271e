"""The solution at the output times, read from whole runs of steps at once."""

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, search_columns, upload
from ..graph.steppers import Run
from ..inputs.problem import Problem
from ..methods.step import dense_weights
from .readout import fill_missed, in_output_order


class RunReadout:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._blocks: list[Tensor] = []
        self._slots: list[Array] = []

    def __call__(self, run: Run) -> None:
        layout, times, tableau = self.problem.layout, self.problem.times, self.problem.tableau
        if not layout.per_sample and np.array_equal(times.values, run.points):
            self._blocks.append(run.table.select(1, 1).reshape(-1, layout.size))
            return
        held = (times.values > run.points[0]) & (times.values <= run.points[-1])
        rows, members = np.nonzero(held)
        if not len(rows):
            return
        step, now = search_columns(run.points, times.values)[held] - 1, times.values[held]
        t0, t1 = run.points[step, members], run.points[step + 1, members]
        at_end, first = now == t1, step * run.table.shape[1]
        table = run.table.reshape(-1, layout.size)
        base = (first + at_end) * layout.batch + members
        if at_end.all():
            block = table.index_select(0, upload(base, layout.device))
        else:
            stages = (first[:, None] + 2 + tableau.dense_stages) * layout.batch + members[:, None]
            h = (t1 - t0) * times.sign[members] * ~at_end
            weights = dense_weights(tableau, (now - t0) / (t1 - t0), h)
            block = torch.nn.functional.embedding_bag(  # a weighted sum of chosen rows
                upload(np.column_stack([stages, base]), layout.device),
                table,
                mode="sum",
                per_sample_weights=upload(
                    np.column_stack([weights, np.ones(len(base))]), layout.device, table.dtype
                ),
            )
        self._blocks.append(block)
        self._slots.append(rows * layout.batch + members)

    def result(self, reached: Array) -> Tensor:
        """The outputs up to `reached`, as those of `Readout` and `PerSampleReadout`."""
        layout, values = self.problem.layout, self.problem.times.values
        y0 = self.problem.y0.reshape(layout.batch, layout.size)
        if layout.per_sample:
            series = in_output_order(self._blocks, self._slots, y0, len(values))
            return fill_missed(series, values > reached)
        ties = int((values == values[0]).sum())
        return torch.cat([y0] * ties + self._blocks).unsqueeze(1)
