"""Gradients by the continuous adjoint: a second ODE, solved backwards in constant memory.

With a = dL/dy, it is a' = -a df/dy, alongside y itself and the integrals of -a df/dt and
-a df/dp. Its state is torchdiffeq's, `(adj_t, y, adj_y, *adj_params)`, which norms and callbacks
see.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...common.compat import view_base
from ...common.graph import needs_grad
from ...common.hints import Func, State, TimeLike
from ...common.program_run import current_run, solving
from ...common.saved_context import SavedModes
from ...common.tensors import upload
from ..drivers.first_order import refuse_second_derivative
from ..drivers.solve import solve
from ..grid.stage_times import time_dtype
from ..inputs.field import Field
from ..inputs.options import SolverSettings
from ..inputs.problem import CALLBACKS, define
from ..inputs.state import Layout, leaves, rebuild
from ..inputs.times import as_time_tensor, read_times
from ..loop.loop import integrate, solve_problem, stepper_for
from ..methods.tableau import TORCHDIFFEQ_METHODS
from ..stepping.adaptive import AdaptiveStepper
from .parameters import CheckedFunc, unlisted_leaves, warn_of_unlisted
from .settings import for_adjoint_system


@dataclass
class _Task:
    func: Func
    layout: Layout
    t: TimeLike  # as the user gave it
    args: tuple[Any, ...]
    event_fn: Func | None
    forward: SolverSettings
    backward: SolverSettings
    parameters: list[Tensor]
    differentiating: bool


def _cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    return (value.real if value.is_complex() and not dtype.is_complex else value).to(dtype)


class _System:
    """The adjoint system. Its state is one flat tensor, which `layout` splits into the tuple."""

    def __init__(self, task: _Task, t: Tensor, y: Tensor, modes: SavedModes, in_time: bool) -> None:
        # Fresh leaves stop each vector-Jacobian product at args, short of what made them.
        args = [x.detach().requires_grad_() if needs_grad(x) else x for x in leaves(task.args)]
        self.sources = [*task.parameters, *filter(needs_grad, args)]
        self.field = Field(task.func, task.layout, rebuild(task.args, iter(args)))
        self.time_dtype = time_dtype(task.layout, read_times(t.detach(), None))
        self.modes, self.in_time, self._checked = modes, in_time, False
        zero = torch.zeros((), dtype=task.layout.real_dtype, device=y.device)
        self.zeros = (zero, *(torch.zeros_like(x) for x in (y, y, *self.sources)))
        self.layout = Layout(self.zeros)
        for name in CALLBACKS:
            if hasattr(task.func, f"{name}_adjoint"):
                setattr(self, name, getattr(task.func, f"{name}_adjoint"))

    def slope(self, t: Tensor, y: Tensor) -> Tensor:
        with self.modes.restored():
            return self.field(t, y)

    def flat(self, t: Tensor, state: Tensor) -> Tensor:
        inner, zeros = self.field.layout, self.zeros
        t = t.detach().to(self.time_dtype).requires_grad_(self.in_time)
        both = _cast(state.narrow(0, 1, 2 * inner.size), inner.work_dtype)
        y, adjoint = both.view(2, *inner.shape).unbind()
        inputs = [t] * self.in_time + [y.detach().requires_grad_(), *self.sources]
        products: Any = [None] * len(inputs)
        with torch.enable_grad():
            k = self.slope(t, inputs[self.in_time])
            found = [] if self._checked else unlisted_leaves([k], [t, *inputs])
        if k.requires_grad:
            # The graph is kept because func may close over one that outlives this call.
            products = torch.autograd.grad(
                k, inputs, -adjoint, retain_graph=True, allow_unused=True
            )
        k, self._checked = k.detach(), True
        warn_of_unlisted(found)
        parts = [products[0] if self.in_time else None, k, *products[self.in_time :]]
        flat = [(zero if x is None else x).flatten() for x, zero in zip(parts, zeros, strict=True)]
        return torch.cat(flat).to(state.dtype)

    def __call__(self, t: Tensor, state: State) -> State:
        return self.layout.split(self.flat(t, self.layout.pack(state)))


class _Intervals:
    """Solves the adjoint system across one interval after another."""

    def __init__(self, system: _System, settings: SolverSettings, t: Tensor) -> None:
        self.system, self._problem = system, None
        self._settings = settings
        if settings.method not in TORCHDIFFEQ_METHODS:
            self._problem = define(system, system.zeros, t, self._settings, ())
            self._problem.field = Field(system.flat, Layout(self._problem.y0))

    def __call__(self, state: Tensor, t: Tensor) -> Tensor:
        layout, problem = self.system.layout, self._problem
        if problem is None:
            series = solve(self.system, layout.split(state), t, self._settings, None, ())
            return layout.pack([part.select(0, 1) for part in series])
        problem.y0, problem.t, problem.times = state, t, read_times(t, None)
        if problem.subdivisions > 1:
            return solve_problem(problem).select(0, 1).squeeze(0)
        stepper = stepper_for(problem)
        state = integrate(problem, stepper).select(0, 1).squeeze(0)
        if isinstance(stepper, AdaptiveStepper):  # no need to search for a step size again
            problem.options.first_step = stepper.h
        return state


def _solve_backwards(
    task: _Task, system: _System, t: Tensor, ys: Sequence[Tensor], grads: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor], Sequence[Tensor]]:
    """The gradients of the initial state, of the times and of the parameters."""
    settings = for_adjoint_system(task.layout, task.forward, task.backward, len(system.sources))
    backwards, size = t.detach().cpu().flip(0), task.layout.size
    across, times = _Intervals(system, settings, backwards), backwards.tolist()
    state, in_times = system.layout.pack(system.zeros), []
    for i, (y, grad) in enumerate(zip(ys[::-1], grads[::-1], strict=True)):
        if i and times[i] != times[i - 1]:
            state = across(state, backwards[i - 1 : i + 1])
        # The forward solution replaces the reconstructed one, which drifts.
        state.narrow(0, 1, size).copy_(y.flatten())
        state.narrow(0, 1 + size, size).add_(grad.flatten())
        if system.in_time and i + 1 < len(times):
            now = upload(backwards[i], y.device, system.time_dtype)
            in_times.append((system.slope(now, y).conj() * grad).real.sum())
            state.narrow(0, 0, 1).sub_(in_times[-1])
    of_start, _, of_y0, *of_rest = system.layout.split(state)
    return of_y0, [of_start, *reversed(in_times)], of_rest


_NO_SECOND = (
    "odeint_adjoint gives first derivatives only. For second derivatives use odeint, with "
    "options={'checkpoint': True} if memory is short."
)


class _Adjoint(torch.autograd.Function):
    """Its inputs are t, the leaves of y0, the parameters, and the tensors in args."""

    @staticmethod
    def forward(ctx: Any, task: _Task, t: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        count = len(task.layout.shapes)
        y0 = rebuild(task.layout.template, iter(inputs))
        func = CheckedFunc(task.func, inputs[count:]) if task.differentiating else task.func
        result = solve(func, y0, task.t, task.forward, task.event_fn, task.args)
        time, series = ((), result) if task.event_fn is None else ((result[0],), result[1])
        outputs = [part if view_base(part) is part else part.clone() for part in leaves(series)]
        ctx.task, ctx.modes = task, SavedModes(task.layout.device)
        ctx.run = current_run()
        ctx.mark_non_differentiable(*time)
        ctx.save_for_backward(t, *inputs, *outputs, *time)
        return (*outputs, *time)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> Any:
        task, layout, count = ctx.task, ctx.task.layout, len(ctx.task.layout.shapes)
        given, *saved = ctx.saved_tensors
        t = given if task.event_fn is None else torch.stack([given[0], saved.pop()])
        inputs, outputs = saved[:-count], saved[-count:]

        def packed(series: Sequence[Tensor]) -> Sequence[Tensor]:
            rows = [x.reshape(len(t), n) for x, n in zip(series, layout.sizes, strict=False)]
            flat = torch.cat(rows, 1) if layout.structured else rows[0]
            return flat.to(layout.work_dtype).reshape(len(t), *layout.shape).unbind()

        with torch.no_grad(), solving(ctx.run):
            ys = packed(outputs)
            system = _System(task, t, ys[0], ctx.modes, ctx.needs_input_grad[1])
            of_y0, of_times, of_rest = _solve_backwards(task, system, t, ys, packed(grad_outputs))
            of_t = None
            if system.in_time:
                if task.event_fn is not None:  # t[1] only gave the direction
                    of_times[1] = torch.zeros_like(of_times[0])
                of_t = torch.stack([_cast(x, layout.real_dtype) for x in of_times]).to(given)
            parts = zip([*leaves(layout.split(of_y0)), *of_rest], inputs, strict=True)
            grads = [of_t, *(_cast(grad, x.dtype) for grad, x in parts)]
        sources = [given, *inputs, *grad_outputs]
        return None, *(
            None if x is None else refuse_second_derivative(x, sources, _NO_SECOND) for x in grads
        )


def solve_adjoint(
    func: Func,
    y0: State,
    t: TimeLike,
    event_fn: Func | None,
    args: tuple[Any, ...],
    forward: SolverSettings,
    backward: SolverSettings,
    parameters: list[Tensor],
) -> Any:
    layout = Layout(y0)
    task = _Task(
        func, layout, t, args, event_fn, forward, backward, parameters, torch.is_grad_enabled()
    )
    inputs = [*leaves(y0), *parameters, *filter(needs_grad, leaves(args))]
    outputs = _Adjoint.apply(task, as_time_tensor(t), *inputs)
    series = rebuild(layout.template, iter(outputs))
    return series if event_fn is None else (outputs[-1], series)
