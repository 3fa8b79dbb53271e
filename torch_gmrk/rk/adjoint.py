"""Gradients by the continuous adjoint: a second ODE, solved backwards in constant memory.

With a = dL/dy, it is a' = -a df/dy, alongside y itself and the integrals of -a df/dt and
-a df/dp. Its state is torchdiffeq's, `(adj_t, y, adj_y, *adj_params)`, which norms and callbacks
see.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .adaptive import AdaptiveStepper
from .adjoint_settings import Settings, for_adjoint_system
from .checkpoint import Autocast
from .clock import time_dtype
from .derivatives import final
from .field import Field, Func
from .loop import integrate, stepper_for
from .parameters import Audited, is_input, strays, warn_of
from .problem import CALLBACKS, define
from .solve import solve
from .state import Layout, State, leaves, rebuild
from .tableau import FOREIGN_METHODS
from .times import as_time_tensor, read_times


@dataclass
class _Task:
    func: Func
    layout: Layout
    args: tuple[Any, ...]
    event_fn: Func | None
    forward: Settings
    backward: Settings
    parameters: list[Tensor]
    differentiating: bool


def _cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    return (value.real if value.is_complex() and not dtype.is_complex else value).to(dtype)


class _Dynamics:
    """The right-hand side of the adjoint system."""

    def __init__(self, task: _Task, t: Tensor, autocast: Autocast, in_time: bool) -> None:
        # Fresh leaves stop each vector-Jacobian product at args, short of what made them.
        args = [x.detach().requires_grad_() if is_input(x) else x for x in leaves(task.args)]
        self.sources = [*task.parameters, *filter(is_input, args)]
        self.field = Field(task.func, task.layout, rebuild(task.args, iter(args)))
        self.time_dtype = time_dtype(task.layout, read_times(t.detach(), None))
        self.autocast, self.in_time, self.audited = autocast, in_time, False
        self.zeros = [torch.zeros_like(source) for source in self.sources]
        for name in CALLBACKS:
            if hasattr(task.func, f"{name}_adjoint"):
                setattr(self, name, getattr(task.func, f"{name}_adjoint"))

    def slope(self, t: Tensor, y: Tensor) -> Tensor:
        with self.autocast.restored():
            return self.field(t, y)

    def __call__(self, t: Tensor, state: Sequence[Tensor]) -> tuple[Tensor, ...]:
        dtype = self.field.layout.work_dtype
        t = t.detach().to(self.time_dtype).requires_grad_(self.in_time)
        y = _cast(state[1], dtype).detach().requires_grad_()
        inputs, found = [y, *self.sources, *[t] * self.in_time], []
        products: Any = [None] * len(inputs)
        with torch.enable_grad():
            k = self.slope(t, y)
            if not self.audited:
                found, self.audited = strays([k], [t, *inputs]), True
        if k.requires_grad:
            adjoint = -_cast(state[2], dtype)
            # The graph is kept because func may close over one that outlives this call.
            products = torch.autograd.grad(k, inputs, adjoint, retain_graph=True, allow_unused=True)
        k = k.detach()
        warn_of(found)
        in_time = products[-1] if self.in_time else None
        in_time = torch.zeros_like(state[0]) if in_time is None else in_time
        in_state = torch.zeros_like(y) if products[0] is None else products[0]
        rest = [zero if p is None else p for zero, p in zip(self.zeros, products[1:], strict=False)]
        return in_time, k, in_state, *rest


def _interval(
    dynamics: _Dynamics, state: Sequence[Tensor], t: Tensor, settings: Settings
) -> tuple[list[Tensor], Settings]:
    """Solve back across one interval. The next starts with the step size that this one found."""
    rtol, atol, method, options = settings.rtol, settings.atol, settings.method, settings.options
    if method in FOREIGN_METHODS:
        series = solve(dynamics, tuple(state), t, rtol, atol, method, options, None, ())
    else:
        problem = define(dynamics, tuple(state), t, rtol, atol, method, options, ())
        stepper = stepper_for(problem)
        series = problem.layout.unpack_series(integrate(problem, stepper))
        if isinstance(stepper, AdaptiveStepper):
            settings = replace(settings, options={**options, "first_step": stepper.h})
    return [part.select(0, 1) for part in series], settings


def _solve_backwards(
    task: _Task, dynamics: _Dynamics, t: Tensor, ys: Sequence[Tensor], grads: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """The gradients of the initial state, of the times and of the parameters."""
    layout = task.layout
    settings = for_adjoint_system(layout, task.forward, task.backward, len(dynamics.sources))
    zero = torch.zeros((), dtype=layout.real_dtype, device=layout.device)
    state, in_times, times = [zero, ys[-1], grads[-1], *dynamics.zeros], [], t.tolist()
    host_times = t.detach().cpu()
    for i in range(len(times) - 1, 0, -1):
        if dynamics.in_time:
            now = t[i].detach().to(dynamics.time_dtype).to(layout.device)
            in_times.append((dynamics.slope(now, ys[i]).conj() * grads[i]).real.sum())
            state[0] = state[0] - in_times[-1]
        if times[i] != times[i - 1]:
            state, settings = _interval(dynamics, state, host_times[[i, i - 1]], settings)
        state[1], state[2] = ys[i - 1], state[2] + grads[i - 1]
    return state[2], [state[0], *reversed(in_times)], state[3:]


_NO_SECOND = (
    "odeint_adjoint gives first derivatives only. For second derivatives use odeint, with "
    "options={'checkpoint': True} if memory is short."
)


class _Adjoint(torch.autograd.Function):
    """Its inputs are t, the leaves of y0, the parameters, and the tensors in args."""

    @staticmethod
    def forward(ctx: Any, task: _Task, t: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        count, settings = len(task.layout.shapes), task.forward
        y0 = rebuild(task.layout.template, iter(inputs))
        func = Audited(task.func, inputs[count:]) if task.differentiating else task.func
        rtol, atol, method, options = (
            settings.rtol,
            settings.atol,
            settings.method,
            settings.options,
        )
        result = solve(func, y0, t.detach(), rtol, atol, method, options, task.event_fn, task.args)
        time, series = ((), result) if task.event_fn is None else ((result[0],), result[1])
        outputs = [part.clone() if part._base is not None else part for part in leaves(series)]
        ctx.task, ctx.autocast = task, Autocast(task.layout.device)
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

        with torch.no_grad():
            dynamics = _Dynamics(task, t, ctx.autocast, ctx.needs_input_grad[1])
            of_y0, of_times, of_rest = _solve_backwards(
                task, dynamics, t, packed(outputs), packed(grad_outputs)
            )
            of_t = None
            if dynamics.in_time:
                if task.event_fn is not None:  # t[1] only gave the direction
                    of_times[1] = torch.zeros_like(of_times[0])
                of_t = torch.stack([_cast(x, layout.real_dtype) for x in of_times]).to(given)
            parts = zip([*leaves(layout.split(of_y0)), *of_rest], inputs, strict=True)
            grads = [of_t, *(_cast(grad, x.dtype) for grad, x in parts)]
        sources = [given, *inputs, *grad_outputs]
        return None, *(None if x is None else final(x, sources, _NO_SECOND) for x in grads)


def solve_adjoint(
    func: Func,
    y0: State,
    t: Any,
    event_fn: Func | None,
    args: tuple[Any, ...],
    forward: Settings,
    backward: Settings,
    parameters: list[Tensor],
) -> Any:
    layout = Layout(y0)
    task = _Task(
        func, layout, args, event_fn, forward, backward, parameters, torch.is_grad_enabled()
    )
    inputs = [*leaves(y0), *parameters, *filter(is_input, leaves(args))]
    outputs = _Adjoint.apply(task, as_time_tensor(t), *inputs)
    series = rebuild(layout.template, iter(outputs))
    return series if event_fn is None else (outputs[-1], series)
