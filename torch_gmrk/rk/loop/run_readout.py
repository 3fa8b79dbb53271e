"""The solution at the output times, read from whole runs of steps at once."""

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, search_columns, upload
from ..graph.steppers import Run
from ..methods.interpolant import dense_weights, interpolate
from .readout import PerSampleReadout


class RunReadout(PerSampleReadout):
    def read(self, run: Run) -> None:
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

        def entries(columns: Array) -> Tensor:
            index = (first[:, None] + columns) * layout.batch + members[:, None]
            chosen = table.index_select(0, upload(index.ravel(), layout.device))
            return chosen.view(*index.shape, layout.size)

        block = entries(at_end[:, None]).squeeze(1)
        if not at_end.all():
            h = (t1 - t0) * times.sign[members] * ~at_end
            weights = dense_weights(tableau, (now - t0) / (t1 - t0), h)
            stages = entries(2 + np.array(tableau.dense_stages))
            block = interpolate(block, stages, upload(weights, layout.device, table.dtype))
        self._blocks.append(block)
        self._slots.append(rows * layout.batch + members)

    def result(self, reached: Array) -> Tensor:
        layout, values = self.problem.layout, self.problem.times.values
        if layout.per_sample:
            return super().result(reached)
        ties = [self.problem.y0.reshape(1, layout.size)] * int((values == values[0]).sum())
        return torch.cat(ties + self._blocks).unsqueeze(1)
