"""One adaptive attempt with its controller on the device, as the body of a loop in a graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inputs.state import Layout
from ..inputs.tolerance import Tolerance
from ..methods.step import Derivative, rk_step
from ..methods.tableau import Tableau
from ..stepping.controller import Controller
from ..stepping.first_step import first_size, trial_size

CONTROLS = ("min_step", "max_step", "safety", "ifactor", "dfactor")  # the controller's options


class TENSORS:
    """NumPy's functions of these names, for float64 tensors and Python numbers."""

    @staticmethod
    def minimum(a: Tensor, b: Any) -> Tensor:
        return torch.where(a > b, b, a)

    @staticmethod
    def maximum(a: Tensor, b: Any) -> Tensor:
        return torch.where(a < b, b, a)

    @staticmethod
    def isfinite(a: Tensor) -> Tensor:
        return a.isfinite()

    @staticmethod
    def where(condition: Tensor, chosen: Any, other: Any) -> Tensor:
        if not isinstance(chosen, Tensor):
            chosen = torch.full_like(condition, chosen, dtype=torch.float64)
        return torch.where(condition, chosen, other)


class Span(NamedTuple):
    """The solved interval, in forward time and float64, with one value for each member."""

    start: Tensor
    end: Tensor
    sign: Tensor
    low: Tensor  # the first time that `func` may see
    high: Tensor  # the last one
    before_end: Tensor  # the last one in the step that ends the solve


class Position(NamedTuple):
    """What one attempt hands to the next."""

    t: Tensor
    h: Tensor  # the size proposed
    shrunk: Tensor  # by how much, over attempts in a row that were not finite
    y: Tensor
    k: Tensor


class Attempted(NamedTuple):
    """A member that did not move has a size of zero, and the first time for all its stages."""

    position: Position
    times: Sequence[Tensor]
    size: Tensor  # signed
    stages: Sequence[Tensor]


def is_stuck(controller: Controller[Any], span: Span, now: Position, attempts: Any = 0) -> Tensor:
    return (now.t < span.end) & controller.is_stuck(now.t, now.h, attempts, now.shrunk)


class Attempter:
    """Makes the decisions of `AdaptiveStepper` and `PerSampleStepper` in tensor operations."""

    def __init__(
        self,
        tableau: Tableau,
        tolerance: Tolerance,
        controller: Controller[Any],
        span: Span,
        time_dtype: torch.dtype,
    ) -> None:
        self.tableau, self.tolerance, self.controller = tableau, tolerance, controller
        self.span, self.time_dtype = span, time_dtype
        self.layout: Layout = tolerance.layout

    def seen(self, t: Tensor, high: Tensor) -> Tensor:
        """A forward time as `func` gets it."""
        inside = torch.minimum(torch.maximum(t, self.span.low), high)
        return (inside * self.span.sign).to(self.time_dtype)

    def start(self, func: Derivative, y0: Tensor) -> Position:
        span, first_step = self.span, self.controller.options.first_step
        k0 = func(self.seen(span.start, span.high), y0, False).contiguous()
        if first_step is None:
            h = self._first_step(func, y0.detach(), k0.detach())
        else:
            h = torch.full_like(span.start, first_step)
        return Position(span.start.clone(), h, torch.ones_like(h), y0, k0)

    def _first_step(self, func: Derivative, y: Tensor, k: Tensor) -> Tensor:
        span, tolerance, layout = self.span, self.tolerance, self.layout
        scale = tolerance.allowance(y.abs())
        size, slope = tolerance.norm(y / scale).double(), tolerance.norm(k / scale).double()
        trial = trial_size(size, slope, TENSORS)
        inside = torch.minimum(trial, span.end - span.start)
        step = (inside * span.sign).to(layout.real_dtype).reshape(layout.member_shape)
        k1 = func(self.seen(span.start + inside, span.high), y + step * k, True).detach()
        curvature = tolerance.norm((k1 - k) / scale).double() / inside
        h = first_size(trial, slope, curvature, self.tableau.error_order, TENSORS)
        return self.controller.resolvable(h, span.start)

    def __call__(self, func: Derivative, now: Position, y0: Tensor, active: Tensor) -> Attempted:
        """The members that are not `active` take a step of size zero from `y0`."""
        layout, span, controller, tableau = self.layout, self.span, self.controller, self.tableau
        proposal = controller.clip(now.h)
        t1, on_stop = controller.step_end(now.t, proposal, span.end)
        t0, t1 = torch.where(active, now.t, span.start), torch.where(active, t1, span.start)
        size, high = t1 - t0, torch.where(on_stop & active, span.before_end, span.high)
        times = [self.seen(t1 if c == 1 else t0 + c * size, high) for c in tableau.c]
        h = (size * span.sign).to(layout.real_dtype).reshape(layout.member_shape)
        y = torch.where(active.reshape(h.shape), now.y, y0) if layout.per_sample else now.y
        y1, stages = rk_step(func, tableau, times, h, y, now.k)

        assert tableau.error_sum is not None
        constants = [k.detach() for k in stages]
        error = self.tolerance.error(tableau.error_sum, h, y.detach(), y1.detach(), constants)
        error, minimal = error.double(), controller.is_minimal(proposal, size)
        accepted = active & controller.accepts(error, minimal)
        shrunk = torch.where(error.isfinite(), 1.0, now.shrunk * controller.options.dfactor)
        moved = accepted.reshape(h.shape)
        position = Position(
            torch.where(accepted, t1, now.t),
            torch.where(active, controller.next_size(size, error), now.h),
            torch.where(active, torch.where(minimal & ~accepted, 0.0, shrunk), now.shrunk),
            torch.where(moved, y1, now.y).contiguous(),
            torch.where(moved, stages[-1], now.k).contiguous(),
        )
        first_time = self.seen(span.start, span.high)
        return Attempted(
            position,
            [torch.where(accepted, t, first_time) for t in times],
            torch.where(moved, h, 0.0),
            [torch.where(moved, k, 0.0) for k in stages],
        )
