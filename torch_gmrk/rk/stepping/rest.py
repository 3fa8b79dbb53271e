"""Step control for the derivatives of a state that is at or near rest.

Such a state tells the controller nothing, so the steps grow until the linearised flow, which is
what a gradient follows, is unstable. Whole rows or columns of the state count as resting, since a
single element of a large one is often still by chance.
"""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import upload
from ..implicit.radau import AdaptiveRadauStep
from ..inputs.problem import Problem
from ..inputs.state import Layout
from ..inputs.tolerance import Tolerance
from ..methods.step import Derivative
from .step_function import step_function_for

# A state that has moved by this share of its size has shown the controller its linearised flow.
_MOVED = 1e-2
_NO_SIGNAL = 1e-3  # in tolerances


def _level(tolerance: Tolerance) -> Tensor:
    """The relative accuracy that is asked for. The allowance over it is an element's scale."""
    level = torch.maximum(tolerance.rtol, tolerance.atol.clamp_max(1e-3)).max()
    return level.clamp_min(torch.finfo(level.dtype).eps / 2)


def _by_rows_and_columns(sizes: Tensor, layout: Layout) -> Tensor:
    """The largest in each slice along the first and the last axis of each tensor: (B, groups)."""
    groups, parts = [], sizes.split(layout.sizes, -1) if layout.structured else [sizes]
    for part, shape, size in zip(parts, layout.shapes, layout.sizes, strict=True):
        own = shape[1:] if layout.per_sample else shape
        if len(own) < 2 or size == 0:
            groups.append(part.reshape(layout.batch, size))
        else:
            groups.append(part.reshape(layout.batch, own[0], -1).amax(2))
            groups.append(part.reshape(layout.batch, -1, own[-1]).amax(1))
    return torch.cat(groups, 1) if len(groups) > 1 else groups[0]


def _elements_in(groups: Tensor, layout: Layout) -> Tensor:
    """The elements of the state that lie in any of these slices of `_by_rows_and_columns`."""
    parts, start = [], 0
    for shape, size in zip(layout.shapes, layout.sizes, strict=True):
        own = shape[1:] if layout.per_sample else shape
        if len(own) < 2 or size == 0:
            parts.append(groups.narrow(1, start, size))
            start += size
        else:
            rows, columns = groups.narrow(1, start, own[0] + own[-1]).split([own[0], own[-1]], 1)
            both = rows[:, :, None, None] | columns[:, None, None, :]
            parts.append(both.expand(-1, -1, math.prod(own[1:-1]), -1).flatten(1))
            start += own[0] + own[-1]
    return torch.cat(parts, 1).reshape(layout.shape)


def _pattern(y: Tensor) -> Tensor:
    """Irregular numbers between 0.5 and 1 that point away from zero, where domains end."""
    count = torch.ones_like(y.real).flatten().cumsum(0)
    sizes = 0.75 + (count * count.sqrt()).cos().reshape(y.shape) / 4
    return torch.where(y.real < 0, -sizes, sizes)  # ONNX has no copysign


def step_limit_at_rest(
    func: Derivative, t: Tensor, y: Tensor, k: Tensor, tolerance: Tolerance, order: int
) -> Tensor:
    """For a loop in a graph: a `max_step` that resolves the flow at a resting start, else inf."""
    level, layout, y, k = _level(tolerance), tolerance.layout, y.detach(), k.detach()
    scale, direction = tolerance.allowance(y.abs()) / level, _pattern(y)
    nudge, rate = scale.max() * 1e-3, torch.zeros_like(level)
    for _ in range(2):  # rounds of power iteration
        direction = (func(t, y + nudge * direction, True).detach() - k).nan_to_num(0.0, 0.0, 0.0)
        size = direction.abs().max()
        rate, direction = torch.maximum(rate, size / nudge), direction / size.clamp_min(1e-30)
    resting = (_by_rows_and_columns(k.abs() / scale, layout) < _MOVED * rate).any()
    longest = (10 * math.factorial(order + 1) * level) ** (1 / order)
    return torch.where(resting, longest.clamp_max(1.5) / rate, torch.inf).double()


class PerturbedCopy:
    """While some of the state rests, each step is also taken from a state 1% away, and must do.

    Its tensors are replaced, never modified, since snapshots share them.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.tolerance is not None
        self._problem, self._tolerance = problem, problem.tolerance
        self._level: Tensor | None = None
        self._travelled: Any = 0.0  # by each group, in tolerances
        self._resting: Any = None  # the groups that rested in the last attempt
        self._pattern: Tensor | None = None
        self._step: Any = None
        self._offset: Tensor | None = None
        self._attempt: Any = None
        self._given_up = self._is_replay = False

    def flagged(self, norm: Tensor, y0: Tensor, y1: Tensor) -> Tensor:
        """`norm`, or `-1 - norm` for a member with a resting part, so that one read tells both."""
        layout, y0, y1 = self._problem.layout, y0.detach(), y1.detach()
        if self._level is None:
            self._level = _level(self._tolerance)
        moved = _by_rows_and_columns((y1 - y0).abs() / self._tolerance.allowance(y0.abs()), layout)
        error = norm.detach().reshape(-1, 1)
        travelled = self._travelled + moved
        self._travelled = torch.where(error <= 1, travelled, self._travelled)
        # The error over the motion is the relative error that the linearised flow would have.
        unseen = moved < (error / (10 * self._level)).clamp_min(_NO_SIGNAL)
        settled = torch.maximum(moved, error) < _NO_SIGNAL
        self._resting = (unseen & (travelled * self._level < _MOVED)) | settled
        return torch.where(self._resting.any(1).reshape(norm.shape), -1 - norm, norm)

    def error(
        self, times: Any, h: Any, y0: Tensor, y1: Tensor, stages: Sequence[Tensor]
    ) -> Tensor | None:
        """The norm of the copy's error; None while the resting part does not respond to a nudge."""
        assert self._level is not None
        if self._given_up:
            return None
        if self._step is None:
            rounding = torch.finfo(self._level.dtype).eps / 10
            tolerance = self._tolerance.scaled(torch.full_like(self._level, 0.1)).at_least(rounding)
            self._step = step_function_for(self._problem, tolerance, eager=True)
        needs_grad, y0, y1 = y0.requires_grad, y0.detach(), y1.detach()
        h = h.detach() if isinstance(h, Tensor) else h
        with self._step.field.without_graph(needs_grad):
            allowance = self._tolerance.allowance(y0.abs())
            if self._pattern is None:
                self._pattern = _pattern(y0) * (_MOVED / self._level)
            full = torch.copysign(self._pattern * allowance, y0.real)
            least = _NO_SIGNAL * allowance + 4 * torch.finfo(allowance.dtype).eps * y0.abs()
            moved, displaced = (y1 - y0).abs(), (y1 - self._problem.y0.detach()).abs()
            still = (moved < least) | (torch.maximum(moved, displaced) < full.abs())
            still &= _elements_in(self._resting, self._problem.layout)
            if not self._responds(times[-1], h, y1, stages, full * still):
                return None
            self._offset = full.to(y0.dtype) if self._offset is None else self._offset
            # It must neither leave the linear regime, nor vanish and hide an unstable step.
            size = self._offset.abs()
            offset = self._offset * (3 * full.abs() / size).clamp_max(1)
            offset = torch.where(size > least, offset, full.sign() * least)
            if isinstance(self._step, AdaptiveRadauStep):
                self._step.read_inside = self._problem.read_anywhere
            end, _, norm = self._step([t.detach() for t in times], h, y0 + offset, None)
            self._attempt = offset, (end - y1).detach()
            return norm.detach()

    def _responds(
        self, t: Tensor, h: Any, y1: Tensor, stages: Sequence[Tensor], offset: Tensor
    ) -> bool:
        """A constant that is carried in the state rests too, but has no flow to resolve."""
        field, t = self._step.field, t.detach()
        k = stages[-1] if stages else field(t, y1)
        change = (field(t, y1 + offset) - k.detach()) * h
        return bool(((offset != 0) & ~(change.abs() <= 1e-2 * offset.abs())).any())

    def conclude(self, accepted: Any) -> None:
        """After each attempt. The copy is dropped with the first that did not need it."""
        attempt, self._attempt = self._attempt, None
        if attempt is None:
            self._offset = None
            return
        if isinstance(self._step, AdaptiveRadauStep):
            self._step.judged(accepted, self._step.convergence().slow)
        before, after = attempt
        if not self._problem.layout.per_sample:
            self._offset = after if accepted else before
        else:
            mask = upload(accepted.reshape(self._problem.layout.member_shape), after.device)
            self._offset = torch.where(mask, after, before)

    def give_up(self) -> None:
        """For a copy that has left `func`'s domain."""
        if not self._is_replay:
            warnings.warn(
                "Some of the state is at rest, and func is not finite close by, so the steps "
                "cannot resolve the gradient. Set options['max_step'] to the fastest time scale.",
                stacklevel=2,
            )
        self._given_up, self._attempt = True, None

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied._step, copied._is_replay = self._step and self._step.snapshot(), True
        copied._problem = copy.copy(self._problem)
        copied._problem.field = copy.copy(self._problem.field)
        return copied
