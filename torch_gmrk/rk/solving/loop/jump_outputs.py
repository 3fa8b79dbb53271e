"""The outputs at the times of jumps.

A grid point belongs to the step that ends there, so the readouts give the state before a jump. No
step ends at the first time, so there they give the state after it. `JumpOutputs` corrects both to
the side that `Jumps(outputs=...)` asks for.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array, host_tensor, take_rows, upload
from ...inputs.problem import Problem
from ...step import Step
from ...stepping.grid.moving_times import move_in_time
from .rows import Rows


class JumpOutputs:
    """A listener that keeps the state after each jump whose step holds an output.

    It is separate from the readouts so that one correction serves both of them, after their outputs
    have been given their time derivatives, and so that a solve without jumps pays nothing.
    """

    tensor_attributes = ("_rows", "_times")

    def __init__(self, problem: Problem) -> None:
        assert problem.jumps is not None
        self._problem, self._jumps = problem, problem.jumps
        self._rows = Rows(len(problem.times.values), problem.layout.batch)
        self._times: list[float] = []  # of the rows, with shared steps

    def __call__(self, step: Step) -> None:
        if self._jumps.after and step.jumped is not None and step.outputs is not None:
            self._rows.keep(step.outputs.slots, step.outputs.members, jumped=step.jumped)
            if not self._problem.layout.per_sample:
                self._times.append(np.asarray(step.t1).item())

    def corrected(
        self, series: Tensor, reached: Array, tangent_at: Callable[[Array], Tensor | None] | None
    ) -> Tensor:
        """Return `series` with the requested side of each jump. Call it only once.

        `series` has the outputs from the first time on, and may end early after a failure.
        `tangent_at` returns the time tangent of grid points; without it, times get no derivatives.
        """
        problem, layout, jumps = self._problem, self._problem.layout, self._jumps
        t = problem.times.values[: len(series)]
        series = series.reshape(len(t), layout.batch, layout.size)
        tangent = problem.times.tangent if problem.moving is None else problem.moving[1]
        later = jumps.at(t) & (t <= reached) & jumps.after
        if later.any():
            states = self._rows.pop_states("jumped", problem.y0, layout)
            rows = np.arange(len(t))[:, None] + np.zeros(layout.batch, dtype=int)
            if not layout.per_sample:
                rows = (1 + np.searchsorted(self._times, t)) * later
            tangents = (None, None) if tangent_at is None else (tangent_at(t), tangent)
            series = self._replaced(series, later, take_rows(states, rows), tangents, True)
        if problem.first_output is not None:
            first = problem.first_output.reshape(series.shape[1:]).expand_as(series)
            tangents = (
                (None, None) if tangent is None or tangent_at is None else (tangent[:1], tangent)
            )
            tied = jumps.table.holds(t) & (t == t[0])
            series = self._replaced(series, tied, first, tangents, False)
        return series

    def _replaced(
        self,
        series: Tensor,
        wanted: Array,
        states: Tensor,
        tangents: tuple[Tensor | None, Tensor | None],
        after: bool,
    ) -> Tensor:
        """Return `series` with `states` wherever `wanted` (T, B) is true.

        `tangents` holds the time tangent of `states` and that of the outputs. The states are moved
        along the flow from one to the other, which changes only their derivatives.
        """
        problem, shape = self._problem, self._problem.layout.shape
        if any(x is not None for x in tangents):
            zeros, rows = host_tensor(np.zeros(wanted.shape)), list(states.unbind())
            source, target = ((zeros if x is None else zeros + x).unbind() for x in tangents)
            for i in 1 + np.flatnonzero(wanted[1:].any(1)):
                t, pair = problem.times.values[i], (source[i], target[i])
                moved = move_in_time(problem, rows[i].reshape(shape), t, wanted[i], pair, after)
                rows[i] = moved.reshape(rows[i].shape)
            states = torch.stack(rows)
        return torch.where(upload(wanted[..., None], series.device), states, series)
