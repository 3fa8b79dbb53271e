"""Listeners that keep only what the output times need, so memory does not grow with the steps."""

import itertools
from typing import Any

import torch
from torch import Tensor

from ....common.tensors import Array, is_differentiated, upload
from ...inputs.problem import Problem
from ...inputs.state import leaves
from ...methods.interpolant import interpolate
from ...step import Step
from .rows import Rows


class Readout:
    """A listener that keeps the solution at the output times, when steps are shared.

    Outputs are gathered at the end, since under autograd writing them into a preallocated tensor
    would make the backward pass quadratic in their number. Without autograd, interpolated outputs
    are written in place, which saves a pass over the largest tensor of the solve.

    It does not use `Rows` as the other listeners do, because `Rows` cannot write in place, and
    shared outputs arrive in order and need no slots.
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
        self._in_place, out = self._in_place and not is_differentiated(step.y1), None
        if self._in_place:
            if self._buffer is None:
                self._buffer = stages.new_empty(len(self.times.values), size)
            out = self._buffer.narrow(0, self._count, weights.shape[0])
        stages = stages.reshape(len(self._stages), size)
        self._parts.append((interpolate(step.y0.reshape(size), stages, weights, out),))
        self._count += weights.shape[0]

    def result(self, reached: Array | float) -> Tensor:
        """Return the outputs up to the forward time `reached`, time first. Call it only once."""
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
            pieces = [part[0] if interpolated else part for part in group]
            if not interpolated:
                out = (
                    None
                    if buffer is None
                    else buffer.narrow(0, count, len(pieces)).view(len(pieces), *layout.shape)
                )
                pieces = [torch.stack(pieces, out=out).reshape(len(pieces), layout.size)]
            blocks += pieces
            count += sum(block.shape[0] for block in pieces)
        if buffer is not None:
            return buffer.narrow(0, 0, count).unsqueeze(1)
        return (torch.cat(blocks) if len(blocks) > 1 else blocks[0]).unsqueeze(1)


class PerSampleReadout:
    """A listener that keeps the solution at the output times, with per-sample steps."""

    tensor_attributes = ("_rows",)

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._rows = Rows(len(problem.times.values), problem.layout.batch)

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
        self._rows.keep(slots, None, y=interpolate(y0.squeeze(1), stages, weights))

    def result(self, reached: Array) -> Tensor:
        """Return the outputs (T, B, size), with NaN past the time that each member `reached`."""
        problem, missed = self.problem, self.problem.times.values > reached
        y0 = problem.y0.reshape(problem.layout.batch, problem.layout.size)
        return fill_missed(self._rows.table("y", y0), missed)


def fill_missed(series: Tensor, missed: Array, value: float = float("nan")) -> Tensor:
    """Return `series` (T, B, size) with `value` wherever `missed` (T, B) is true."""
    if not missed.any():
        return series
    return series.masked_fill(upload(missed[..., None], series.device), value)
