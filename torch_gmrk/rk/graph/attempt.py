"""One adaptive attempt with its controller on the device, as the body of a loop in a graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..grid.clock import Clock
from ..grid.namespaces import TENSORS
from ..inputs.tolerance import Tolerance
from ..methods.step import Derivative, rk_step
from ..methods.tableau import Tableau
from ..stepping.controller import Controller, Proposal
from ..stepping.first_step import first_size
from ..stepping.rest import step_limit_at_rest

CONTROLS = ("min_step", "max_step", "safety", "ifactor", "dfactor")  # the controller's options


class Position(NamedTuple):
    """What one attempt hands to the next: the time, a `Proposal`, the state and its slope."""

    t: Tensor
    h: Tensor
    shrunk: Tensor
    y: Tensor
    k: Tensor


class Attempted(NamedTuple):
    """A member that did not move has a size of zero, and the first time for all its stages."""

    position: Position
    times: Sequence[Tensor]
    size: Tensor  # signed
    stages: Sequence[Tensor]


class Attempter:
    """Carries out the controller's decisions in tensor operations. Times are float64."""

    def __init__(
        self, tableau: Tableau, tolerance: Tolerance, controller: Controller, clock: Clock
    ) -> None:
        self.tableau, self.tolerance, self.controller = tableau, tolerance, controller
        self.clock, self.layout = clock, tolerance.layout

    def _seen(self, t: Tensor) -> Tensor:
        return self.clock.seen(t).to(self.clock.dtype)

    def _signed(self, size: Tensor) -> Tensor:
        return (size * self.clock.sign).to(self.layout.real_dtype).reshape(self.layout.member_shape)

    def start(self, func: Derivative, y0: Tensor) -> Position:
        clock, first_step = self.clock, self.controller.options.first_step
        k0 = func(self._seen(clock.start), y0, False).contiguous()
        y, k = y0.detach(), k0.detach()

        def slope_after(size: Tensor) -> Tensor:
            return func(self._seen(clock.start + size), y + self._signed(size) * k, True).detach()

        if first_step is None:
            length, order = clock.end - clock.start, self.tableau.error_order
            h = first_size(self.tolerance, order, length, y, k, slope_after, lambda x: x.double())
            h = self.controller.resolvable(h, clock.start)
        else:
            h = torch.full_like(clock.start, first_step)
        return Position(clock.start.clone(), h, torch.ones_like(h), y0, k0)

    def longest_step(self, func: Derivative, start: Position) -> Tensor:
        """`max_step` for a solve that is differentiated."""
        t, order = self._seen(self.clock.start), self.tableau.order
        limit = step_limit_at_rest(func, t, start.y, start.k, self.tolerance, order)
        return TENSORS.minimum(limit, self.controller.options.max_step)

    def can_attempt(self, now: Position, attempts: Any = 0) -> Tensor:
        return self.controller.can_attempt(now.t, Proposal(now.h, now.shrunk), attempts)

    def __call__(self, func: Derivative, now: Position, y0: Tensor, active: Tensor) -> Attempted:
        """The members that are not `active` take a step of size zero from `y0`."""
        clock, tableau, proposal = self.clock, self.tableau, Proposal(now.h, now.shrunk)
        t1, on_stop = self.controller.step_end(now.t, proposal, clock.end)
        t0, t1 = torch.where(active, now.t, clock.start), torch.where(active, t1, clock.start)
        times = clock.of_step(tableau.c, t0, t1, False, on_stop & active)
        times, h = [t.to(clock.dtype) for t in times], self._signed(t1 - t0)
        y = torch.where(active.reshape(h.shape), now.y, y0) if self.layout.per_sample else now.y
        y1, stages = rk_step(func, tableau, times, h, y, now.k)

        assert tableau.error_sum is not None
        constants = [k.detach() for k in stages]
        error = self.tolerance.error(tableau.error_sum, h, y.detach(), y1.detach(), constants)
        accepted, proposal = self.controller.judge(proposal, t1 - t0, error.double(), active)
        moved, first_time = accepted.reshape(h.shape), self._seen(clock.start)
        position = Position(
            torch.where(accepted, t1, now.t),
            *proposal,
            torch.where(moved, y1, now.y).contiguous(),
            torch.where(moved, stages[-1], now.k).contiguous(),
        )
        return Attempted(
            position,
            [torch.where(accepted, t, first_time) for t in times],
            torch.where(moved, h, 0.0),
            [torch.where(moved, k, 0.0) for k in stages],
        )
