"""The backend of an attempt that is traced into a graph. All its values are tensors.

Times are float64 and have the shape `layout.lead`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ...inputs.state import Layout, leaves, map_leaves
from ...inputs.tolerance import Tolerance
from ...methods.step_function import StepFunction
from ...methods.tableau import Tableau
from ...step import Derivative, Step
from ..control.attempt import Attempter, Carry, Rules
from ..control.backends import Backend, Choice, Plan
from ..control.controller import Controller
from ..control.first_step import first_size
from ..control.rest import RestCheck
from ..explicit.step import RungeKutta
from ..grid.clock import Clock
from ..grid.namespaces import TENSORS
from ..grid.outputs import Cursor

CONTROLS = ("min_step", "max_step", "safety", "ifactor", "dfactor")  # the controller's options


def _next_after(table: Tensor, t: Tensor) -> Tensor:
    """Return the first time after `t` in a table (S, 1) or (S, B), or infinity."""
    return torch.where(table > t, table, math.inf).amin(0).reshape(t.shape)


class _OutputTimes:
    """Tracks the time of the next output, like the finders of `grid/outputs.py`.

    It computes no weights. Without `times`, no output is ever due.
    """

    def __init__(self, times: Tensor | None, start: Tensor) -> None:
        self._times, self._start = times, start

    def start(self) -> Cursor:
        return self.find(Cursor(None, math.inf), self._start, self._start)[1]

    def find(self, cursor: Cursor, t0: Tensor, t1: Tensor) -> tuple[None, Cursor]:
        return None, cursor if self._times is None else Cursor(None, _next_after(self._times, t1))


class TracedBackend(Backend):
    """A `Backend` that never reads a value on the host, so that it can be traced.

    Args:
        tables: Three tables of forward times, each (S, 1) or (S, B) in any order, or None. They
            hold the stops other than the last time, the stops at which `func` may be
            discontinuous, and the output times.
    """

    xp, eager = TENSORS, False

    def __init__(
        self,
        layout: Layout,
        clock: Clock,
        nodes: Sequence[float],
        tables: tuple[Tensor | None, Tensor | None, Tensor | None],
    ) -> None:
        self.layout, self.clock, self._nodes = layout, clock, nodes
        self.start, self.end = clock.start, clock.end
        self._stops, self._breaks, outputs = tables
        self.has_stops, self.outputs = self._stops is not None, _OutputTimes(outputs, clock.start)

    def seen(self, t: Tensor) -> Tensor:
        """Return the forward time `t` as the tensor that `func` receives."""
        return self.clock.seen(t).to(self.clock.dtype)

    def signed(self, size: Tensor) -> Tensor:
        """Return a step size with the solve's sign, shaped and cast to multiply the state."""
        return (size * self.clock.sign).to(self.layout.real_dtype).reshape(self.layout.member_shape)

    def plan(self, choice: Choice) -> Plan:
        times = self.clock.of_step(self._nodes, choice.t0, choice.t1, choice.after, choice.before)
        times, h = [t.to(self.clock.dtype) for t in times], self.signed(choice.t1 - choice.t0)
        return Plan(choice, times, h, None, choice.active.reshape(h.shape))

    def next_stop(self, t: Tensor) -> tuple[Tensor, Tensor | bool]:
        assert self._stops is not None
        stop = TENSORS.minimum(_next_after(self._stops, t), self.end)
        return stop, self._breaks is not None and (self._breaks == t).any(0).reshape(t.shape)

    def read(
        self, norm: Tensor | None, further: Sequence[Tensor], events: Tensor | None
    ) -> tuple[Tensor, list[Tensor], None]:
        assert norm is not None
        return norm.detach().double(), [x.reshape(norm.shape).double() for x in further], None

    def complete(
        self, step: Step, accepted: Tensor, choose: Callable[[], Choice]
    ) -> tuple[Step, None]:
        return step._replace(moved=accepted.reshape(self.layout.member_shape)), None

    def without_graph(self, y: Tensor) -> AbstractContextManager[None]:
        return torch.no_grad()

    def replace_rows(self, y: Tensor, members: Tensor, scores: Tensor) -> Tensor:
        best = y.index_select(0, scores.argmax().reshape(1))
        return torch.where(members.reshape(self.layout.member_shape), best, y)


class TracedAttempts:
    """Sets up a solve's `Attempter` for a loop in a graph, which can carry only tensors.

    `tensors_of` flattens a `Carry` to those tensors, and `restore` rebuilds it.

    Args:
        pattern: Passed on to `RestCheck`.
        step_function: Makes the method's step function for a given tolerance. The default makes an
            explicit `RungeKutta`.
        step_fn: The step function of the solve itself, if it is not `step_function(tolerance)`.
    """

    def __init__(
        self,
        func: Derivative,
        y0: Tensor,
        tableau: Tableau,
        tolerance: Tolerance,
        controller: Controller,
        backend: TracedBackend,
        rules: Rules,
        pattern: Tensor | None = None,
        step_function: Callable[[Tolerance], StepFunction] | None = None,
        step_fn: StepFunction | None = None,
    ) -> None:
        self.func, self._tableau, self._tolerance, self._y0 = func, tableau, tolerance, y0
        if step_function is None:
            step_function = functools.partial(RungeKutta, func, tableau)
        self.backend = backend
        self._step_fn = step_function(tolerance) if step_fn is None else step_fn
        check = RestCheck(func, tolerance, tableau, y0, step_function, False, pattern)
        self.attempter = Attempter(backend, controller, check, rules)

    def first_stage_and_size(self, func: Derivative) -> tuple[Tensor, Tensor]:
        """Return the first stage and the first step's size, calling `func` and not `self.func`."""
        backend, controller, t = self.backend, self.attempter.controller, self.backend.start
        after = backend.next_stop(t)[1] if backend.has_stops else False
        now = backend.clock.of_step([0.0], t, t, after, False)[0].to(backend.clock.dtype)
        k0 = func(now, self._y0, False).contiguous()
        y, k = self._y0.detach(), k0.detach()
        if controller.options.first_step is not None:
            return k0, torch.zeros_like(t) + controller.options.first_step

        def slope_after(size: Tensor) -> Tensor:
            return func(backend.seen(t + size), y + backend.signed(size) * k, True).detach()

        length, order = backend.end - t, self._tableau.error_order
        h = first_size(self._tolerance, order, length, y, k, slope_after, lambda x: x.double())
        return k0, controller.resolvable(h, t)

    def start(self, y0: Tensor, k0: Tensor, h: Tensor, active: Tensor) -> Carry:
        """Return the first carry. It has a tensor wherever a later one will."""
        attempter = self.attempter
        carry = attempter.start(y0, k0, h, active, self._step_fn)
        if carry.control.on_break is not False:  # any step may then need a new first stage
            carry = carry._replace(k=None)
        if attempter.rest_check is None or not attempter.rules.follows_flow:
            return carry
        return carry._replace(rest=attempter.rest_check.start_in_graph())

    def restore(self, like: Carry, tensors: Sequence[Tensor]) -> Carry:
        """Return a carry like `like`, filled with `tensors`. It is the inverse of `tensors_of`."""
        remaining = iter(tensors)
        return map_leaves(like, lambda _: next(remaining))._replace(step_fn=self._step_fn)


def tensors_of(carry: Carry) -> list[Tensor]:
    """Return the tensors that the next attempt needs, as contiguous copies."""
    parts = leaves(carry._replace(step=None))
    return [x.clone(memory_format=torch.contiguous_format) for x in parts if isinstance(x, Tensor)]
