"""Step control for the derivatives of a state that is at or near rest.

Such a state tells the controller nothing, so the steps grow until the linearised flow, which is
what a gradient follows, is unstable. Whole rows or columns of the state count as resting, since a
single element of a large one is often still by chance.

A mode can also rest inside a state that moves, as the spring between two falling masses does. The
sign of it is an error estimate at rounding level, which is no evidence that a step is short enough.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....autograd.response import Response
from ....common.hints import Mask, Namespace, Numbers
from ....common.tensors import cast, upload
from ...inputs.state import Layout
from ...inputs.tolerance import Tolerance
from ...methods.step_function import StepFunction
from ...methods.tableau import Tableau
from ...step import Derivative, Step
from .backends import Backend

# A state that has moved by this fraction of its size has shown the controller its linearised flow.
_MOVED = 1e-2
_NEAR = 1e-3  # a step that changes an element by a smaller fraction keeps its offset
_NO_SIGNAL = 1e-3  # in tolerances; a smaller motion or error tells the controller nothing
# Values of `Rest.trusted`: before the first step, and while a perturbed state is being followed.
_FIRST, _CHECK_ALWAYS = -1.0, 0.0
_RESPONDS = 1e-2  # the size of h J below which any method resolves the flow
# The accuracy to which the flow is checked when the error estimate is small, but not zero.
_COARSE_LEVEL = 1e-5


def _by_rows_and_columns(sizes: Tensor, layout: Layout) -> Tensor:
    """Return the largest of `sizes` in each group of elements, with shape (B, groups).

    A group is a slice along the first or the last axis of one of the state's tensors: a row or a
    column. In a tensor with fewer than two axes, each element is a group.
    """
    groups, parts = [], sizes.split(layout.sizes, -1) if layout.structured else [sizes]
    for part, own, size in zip(parts, layout.controlled_shapes(), layout.sizes, strict=True):
        if len(own) < 2 or size == 0:
            groups.append(part.reshape(layout.batch, size))
        else:
            groups.append(part.reshape(layout.batch, own[0], -1).amax(2))
            groups.append(layout.pooled(part.reshape(layout.batch, -1, own[-1]).amax(1), "max"))
    return torch.cat(groups, 1) if len(groups) > 1 else groups[0]


def _elements_in(groups: Tensor, layout: Layout) -> Tensor:
    """Return a mask of the elements that lie in any marked group of `_by_rows_and_columns`."""
    parts, start = [], 0
    for own, size in zip(layout.controlled_shapes(), layout.sizes, strict=True):
        if len(own) < 2 or size == 0:
            parts.append(groups.narrow(1, start, size))
            start += size
        else:
            rows, columns = groups.narrow(1, start, own[0] + own[-1]).split([own[0], own[-1]], 1)
            both = rows[:, :, None, None] | columns[:, None, None, :]
            parts.append(both.expand(-1, -1, math.prod(own[1:-1]), -1).flatten(1))
            start += own[0] + own[-1]
    return torch.cat(parts, 1).reshape(layout.shape)


def offset_pattern(y: Tensor) -> Tensor:
    """Return irregular numbers between 0.5 and 1, in the shape of `y`.

    Unlike `autograd.jacobian.irregular`, which draws in NumPy, this uses only tensor operations,
    since it is also traced into compiled and exported graphs.
    """
    count = torch.ones_like(y.real).flatten().cumsum(0)
    return 0.75 + (count * count.sqrt()).cos().reshape(y.shape) / 4


class Trial(NamedTuple):
    """A step that has been computed, but not judged yet."""

    times: Sequence[Tensor]
    h: float | Tensor
    y0: Tensor
    y1: Tensor
    stages: Sequence[Tensor]


class Perturbed(NamedTuple):
    """The result of repeating a step from a perturbed state.

    Attributes:
        norm: The error norm of that step, for each member.
        responds: One for the members whose resting part responds to a perturbation, else zero.
        reach: How many times longer the step could be before it has to be checked.
        before: The offset of the perturbed state at the step's start, in units of a fresh offset.
            It is NaN for members that do not respond.
        after: The offset at the step's end, in the same form.
        step_fn: The step function that took the step, in an eager solve.
    """

    norm: Tensor
    responds: Tensor
    reach: Tensor
    before: Mask = None
    after: Mask = None
    step_fn: StepFunction | None = None


class Rest(NamedTuple):
    """What the `RestCheck` carries from one attempt to the next.

    Attributes:
        level: The relative accuracy that is asked for. An element's allowed error, divided by this,
            is its typical size.
        travelled: How far each group of elements has moved so far, in tolerances.
        given_up: The members whose perturbed state has left `func`'s domain.
        trusted: The step size up to which a negligible error estimate needs no check.
        pattern: The sizes of a fresh offset, in tolerances. None until it is needed.
        offset: The offset of the perturbed state, if the last attempt had one.
        step_fn: The step function of the perturbed state. None until it is needed.
    """

    level: Tensor
    travelled: Tensor | float = 0.0
    given_up: Mask = False
    trusted: Numbers = _FIRST
    pattern: Tensor | None = None
    offset: Tensor | None = None
    step_fn: StepFunction | None = None


class RestCheck(NamedTuple):
    """Repeats each step from a state perturbed by 1%, while some of the state rests.

    Both the step and its repetition must meet the tolerance.

    Attributes:
        y0: The initial value.
        step_function: Returns a step function of the solve's method, for a given tolerance.
        read_anywhere: Whether the solution may be read inside any step.
        pattern: The `offset_pattern` of the state, if it is known already.
    """

    func: Derivative
    tolerance: Tolerance
    tableau: Tableau
    y0: Tensor
    step_function: Callable[[Tolerance], StepFunction]
    read_anywhere: bool = False
    pattern: Tensor | None = None

    def start(self) -> Rest:
        return Rest(self.tolerance.level())

    def start_in_graph(self) -> Rest:
        """Return `start()` with a tensor in each field that will hold one, for a traced loop."""
        rest, y0, layout = self.start(), self.y0.detach(), self.tolerance.layout
        travelled = _by_rows_and_columns(torch.zeros_like(y0.abs()), layout)
        given_up = travelled.new_zeros(layout.lead, dtype=torch.bool)
        trusted = torch.full_like(given_up, _FIRST, dtype=torch.float64)
        return self.prepared(Rest(rest.level, travelled, given_up, trusted, None, y0 + torch.nan))

    def prepared(self, rest: Rest) -> Rest:
        """Return `rest` with its `pattern`, which `perturbed_step` needs."""
        if rest.pattern is not None:
            return rest
        pattern = offset_pattern(self.y0.detach()) if self.pattern is None else self.pattern
        return rest._replace(pattern=pattern * (_MOVED / rest.level))

    def own_step_function(self, rest: Rest) -> StepFunction:
        """Return a new step function for the perturbed state, with a tighter tolerance."""
        tighter = self.tolerance.scaled(torch.full_like(rest.level, 0.1))
        return self.step_function(tighter.at_least(torch.finfo(rest.level.dtype).eps / 10))

    def after(
        self, rest: Rest, perturbed: Perturbed | None, accepted: Mask, step: Step | None
    ) -> Rest:
        """Return `rest` after an attempt, with the offset from which the next check would start.

        Without a check, the offset is dropped. But an implicit method keeps that of the elements
        that barely move. A fresh one starts a stiff transient, which takes many short steps. If the
        check paused once they had grown, and then began afresh, the solve would hardly advance.
        """
        kept = rest.offset if self.tableau.implicit else None
        if kept is not None and step is not None:
            y0, y1 = step.y0.detach(), step.y1.detach()
            is_near = (y1 - y0).abs() <= self.tolerance.allowance(y0.abs()) * (_NEAR / rest.level)
            kept = torch.where(is_near, kept, torch.nan)
        if perturbed is None or perturbed.before is None:
            return rest if kept is rest.offset else rest._replace(offset=kept)
        if perturbed.step_fn is not None:
            perturbed.step_fn.judged(accepted)
        offset = perturbed.before
        offset = offset if step is None else step.select(perturbed.after, offset)
        offset = offset if kept is None else torch.where(offset.isnan(), kept, offset)
        return rest._replace(offset=offset, step_fn=perturbed.step_fn)

    def resting_groups(self, rest: Rest, trial: Trial, norm: Tensor) -> tuple[Tensor, Tensor, Rest]:
        """Return a mask (B, groups) of the groups that rest, the motion, and the new `rest`.

        The motion is the mean change of each member's elements over the step, in tolerances.
        """
        y0, y1, error = trial.y0.detach(), trial.y1.detach(), norm.detach().reshape(-1, 1)
        scaled = (y1 - y0).abs() / self.tolerance.allowance(y0.abs())
        moved = _by_rows_and_columns(scaled, self.tolerance.layout)
        travelled = rest.travelled + moved
        # The error over the motion is the relative error that the linearised flow would have.
        unseen = moved < (error / (10 * rest.level)).clamp_min(_NO_SIGNAL)
        settled = torch.maximum(moved, error) < _NO_SIGNAL
        groups = (unseen & (travelled * rest.level < _MOVED)) | settled
        travelled = torch.where(error <= 1, travelled, rest.travelled)
        layout = self.tolerance.layout
        motion = layout.pooled(scaled.reshape(len(error), layout.size).mean(1), "mean")
        return groups, motion, Rest(rest.level, travelled, *rest[2:])

    def doubt(
        self, xp: Namespace, rest: Rest, size: Numbers, error: Numbers, motion: Numbers
    ) -> tuple[Numbers, Rest]:
        """Return the norm of h J above which each member's step is checked, and the new `rest`.

        The limit is infinite if the error estimate can be trusted. An estimate above rounding level
        lets steps up to ten times as long go unchecked, and that bound shrinks with each negligible
        estimate. The first step is meant to be too short, so its estimate counts too, unless it is
        practically zero.
        """
        eps, trusted = torch.finfo(self.tolerance.layout.real_dtype).eps, rest.trusted
        is_zero, is_small = error <= 1e-14 * motion, error < _NO_SIGNAL
        quiet = is_zero | ((is_small | (error < eps / 4 * motion)) & (trusted != _FIRST))
        limit = xp.where(is_zero, _RESPONDS, _longest_step(self.tableau.order, _COARSE_LEVEL))
        limit = xp.where(trusted == _CHECK_ALWAYS, 0.0, limit)
        limit = xp.where(quiet & (size > trusted), limit, math.inf)
        renewed = xp.where(size == 0, trusted, xp.where(quiet, 0.9 * trusted, 10.1 * size))
        return limit, Rest(*rest[:3], renewed, *rest[4:])

    def trusting(
        self, xp: Namespace, rest: Rest, limit: Numbers, responds: Mask, size: Numbers
    ) -> Rest:
        """Return `rest` with a new `trusted` size for the members that had a finite `limit`.

        A member that `responds` to the perturbation is checked again at the next step. The others
        are trusted up to `size`.
        """
        trusted = xp.where(responds, _CHECK_ALWAYS, size)
        return rest._replace(trusted=xp.where(limit < math.inf, trusted, rest.trusted))

    def perturbed_step(
        self,
        backend: Backend,
        rest: Rest,
        groups: Tensor,
        wanted: Mask,
        limit: Numbers,
        trial: Trial,
    ) -> Perturbed | None:
        """Return the step from a perturbed state. It is taken only if a member responds."""
        if isinstance(limit, np.ndarray):
            limit = upload(limit, trial.y0.device, rest.level.dtype)

        def compute() -> Perturbed:
            with backend.without_graph(trial.y0):
                return self._compute(backend, rest, groups, limit, _detached(trial))

        zeros = rest.level.new_zeros(self.tolerance.layout.lead)
        return backend.when(wanted, compute, lambda: _not_taken(backend, trial, zeros, zeros))

    def _compute(
        self, backend: Backend, rest: Rest, groups: Tensor, limit: Numbers, trial: Trial
    ) -> Perturbed:
        """Probe how `func` responds to an offset, and take the perturbed step if a member does."""
        tolerance, layout, (times, h, y0, y1, stages) = self.tolerance, self.tolerance.layout, trial
        allowance = tolerance.allowance(torch.maximum(y0.abs(), y1.abs()))
        assert rest.pattern is not None
        size, eps = rest.pattern * allowance, torch.finfo(allowance.dtype).eps
        # The offset points away from zero, where domains end. ONNX has no copysign.
        full = size.copysign(y0.real) if backend.eager else torch.where(y0.real < 0, -size, size)
        least = _NO_SIGNAL * allowance + 4 * eps * y0.abs()
        moved, displaced = (y1 - y0).abs(), (y1 - self.y0.detach()).abs()
        still = (moved < least) | (torch.maximum(moved, displaced) < size)
        resting = still & _elements_in(groups, layout)
        limit = cast(limit + rest.level.new_zeros(layout.lead), rest.level.dtype)
        suspect = (limit < math.inf).reshape(layout.member_shape)
        k = stages[-1] if stages else self.func(times[-1], y1, False)
        response = Response(self.func, layout, (times[-1], h, y1, k), full, resting | suspect)

        # A constant that is carried in the state rests too, but has no flow to resolve.
        slope = response.first()
        responds = resting & ~(slope.abs() <= _RESPONDS)
        responds = responds.reshape(layout.batch, layout.size).any(1).reshape(layout.lead)
        # One direction may show only a part of J. Once begun, the checks go on. With an implicit
        # method they do so however short the step, since only short ones get through a transient.
        onset = torch.maximum(limit, _longest_step(self.tableau.order, rest.level) / 3)
        onset = torch.where(limit > 0, onset, 0.0 if self.tableau.implicit else _RESPONDS)
        first = onset / response.size(slope)
        short = (limit > 0) & (first < 1)

        def longer() -> Tensor:
            return torch.where(
                short, first.maximum(onset / response.size_of_square().sqrt()), first
            )

        reach = backend.when(short, longer, lambda: first)
        responds = layout.pooled(responds, "max") | ((limit < math.inf) & ~(reach >= 1))
        flags, reach = cast(responds, reach.dtype), reach.nan_to_num(0.0).clamp_max(1e3)

        def taken() -> Perturbed:
            found = self._step(backend, rest, trial, response, full, responds)
            return Perturbed(found[0], flags, reach, *found[1:])

        return backend.when(responds, taken, lambda: _not_taken(backend, trial, flags, reach))

    def _step(
        self,
        backend: Backend,
        rest: Rest,
        trial: Trial,
        response: Response,
        full: Tensor,
        responds: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, StepFunction | None]:
        """Return the perturbed step's norm, its offsets before and after, and its step function."""
        layout, (times, h, y0, y1, _) = self.tolerance.layout, trial
        assert rest.pattern is not None
        eps = torch.finfo(rest.pattern.dtype).eps
        # The offset must neither leave the linear regime, nor vanish and hide an unstable step.
        amplitude = response.linear_amplitude(backend.when)
        unit = next_unit = full * amplitude.reshape(layout.member_shape)
        if self.tableau.implicit:
            # The next step must begin with this one's last offset, or a stiff transient restarts.
            sizes = [self.tolerance.allowance(y.abs()) for y in (y0, y1)]
            unit, next_unit = (unit * size / torch.maximum(*sizes) for size in sizes)
        offset = torch.ones_like(y0)
        if rest.offset is not None:
            floor = _NO_SIGNAL / rest.pattern + 4 * eps * y0.abs() / unit.abs()
            reached = rest.offset.abs()
            factor = (3 / reached).clamp_max(1)
            if self.tableau.implicit:
                # Scaling it as a whole, and seldom, keeps the perturbed state on a slow manifold.
                largest = reached.nan_to_num(0.0, 0.0).reshape(*layout.lead, -1).amax(-1)
                largest = layout.pooled(largest, "max").reshape(layout.member_shape)
                factor = torch.where(largest > 3, 1 / largest, 1.0)
            kept = rest.offset * factor
            kept = torch.where(kept.abs() > floor, kept, floor)
            offset = torch.where(reached < math.inf, kept, offset)
        step_fn = (rest.step_fn or self.own_step_function(rest)).fork(self.read_anywhere)
        end, _, norm = step_fn(times, h, y0 + offset * unit, None)
        assert norm is not None
        finest = (eps * (100 if self.tableau.implicit else 1) / rest.level).clamp_max(1)
        norm = norm.detach() / torch.maximum(amplitude, finest)
        wanted, after = responds.reshape(layout.member_shape), (end - y1) / next_unit
        before, after = (torch.where(wanted, x.detach(), torch.nan) for x in (offset, after))
        return norm, before, after, step_fn if backend.eager else None


def _not_taken(backend: Backend, trial: Trial, flags: Tensor, reach: Tensor) -> Perturbed:
    """Return the result for a perturbed step that was skipped.

    In a graph it has NaN offsets, since both sides of a branch must return the same tensors.
    """
    offset = None if backend.eager else trial.y0.detach() + torch.nan
    return Perturbed(flags, flags, reach, offset, offset)


def _longest_step(order: int, level: Numbers) -> Numbers:
    """Return the norm of h J at which a step's linearised flow has an error of 10 * `level`."""
    return (10 * math.factorial(order + 1) * level) ** (1 / order)


def _detached(trial: Trial) -> Trial:
    times, h, y0, y1, stages = trial
    h = h.detach() if isinstance(h, Tensor) else h
    last = [stages[-1].detach()] if stages else []
    return Trial([t.detach() for t in times], h, y0.detach(), y1.detach(), last)
