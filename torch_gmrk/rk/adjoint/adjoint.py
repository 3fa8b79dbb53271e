"""Gradients by the continuous adjoint: a second ODE, solved backwards in constant memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...common.arithmetic import nonzero_floor
from ...common.compat import view_base
from ...common.hints import Args, Func, State, TimeLike
from ...common.tensors import cast, upload
from ..autograd.first_order import refuse_second_derivative
from ..autograd.graph import needs_grad
from ..drivers.solve import solve
from ..events.search import EventResult
from ..grid.stage_times import time_dtype
from ..inputs.options import SolverSettings
from ..inputs.problem import warn_of_tied_jumps
from ..inputs.state import Layout, leaves, map_leaves, rebuild
from ..inputs.times import as_time_tensor, listed_times, shared_times
from ..rerun.meter import current_meter, metering
from ..rerun.modes import SavedModes
from ..rerun.program_run import current_run, solving
from .backward import solve_backwards
from .parameters import CheckedFunc, check_supported
from .settings import for_adjoint_system
from .system import AdjointSystem, cast_like

_NO_SECOND = (
    "odeint_adjoint gives first derivatives only. For second derivatives use odeint, with "
    "options={'checkpoint': True} if memory is short."
)

# Solves for a `func` and a `y0` under `global_tolerance`, and refines the backward settings alike.
WithinTolerance = Callable[[Func, State, SolverSettings], tuple[State, SolverSettings]]


@dataclass
class _Task:
    func: Func
    layout: Layout
    t: TimeLike  # as the user gave it
    args: Args
    event_fn: Func | None
    forward: SolverSettings
    backward: SolverSettings
    parameters: list[Tensor]
    differentiating: bool
    within_tolerance: WithinTolerance | None
    event: EventResult | None = None  # without its tensors


class _Adjoint(torch.autograd.Function):
    """Its inputs are t, `jump_t`, the leaves of y0, the parameters, and the tensors in args."""

    @staticmethod
    def forward(ctx: Any, task: _Task, t: Tensor, jumps: Tensor | None, *inputs: Tensor) -> Any:
        count = len(task.layout.shapes)
        y0 = rebuild(task.layout.template, iter(inputs))
        known = [*inputs[count:], *([] if jumps is None else [jumps])]
        func = task.func
        if task.differentiating and task.forward.options.get("compile"):  # a graph takes no watcher
            start = upload(t.detach().select(0, 0), task.layout.device, task.layout.real_dtype)
            CheckedFunc(func, known).confirm(start, y0, task.args)
        elif task.differentiating:
            func = CheckedFunc(func, known)
        if task.within_tolerance is None:
            series = solve(func, y0, task.t, task.forward, task.event_fn, task.args)
        else:
            series, task.backward = task.within_tolerance(func, y0, task.backward)
        time = []
        if task.event_fn is not None:
            task.event = series._replace(time=None, solution=None)
            time, series = [series.time], series.solution
        outputs = [part if view_base(part) is part else part.clone() for part in leaves(series)]
        ctx.task, ctx.modes, ctx.run = task, SavedModes(task.layout.device), current_run()
        ctx.meter = current_meter()
        ctx.mark_non_differentiable(*time)
        ctx.save_for_backward(t, jumps, *inputs, *outputs, *time)
        return (*outputs, *time)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> Any:
        task: _Task = ctx.task
        layout, count, in_time = task.layout, len(task.layout.shapes), ctx.needs_input_grad[1]
        given_t, jumps, *saved = ctx.saved_tensors
        t = listed_times(given_t)
        if task.event_fn is not None:
            t[1] = saved.pop().item()
        inputs, outputs = saved[:-count], saved[-count:]

        with torch.no_grad(), solving(ctx.run), metering(ctx.meter):
            dtype = layout.real_dtype
            if given_t.dtype is not dtype:
                dtype = time_dtype(layout, shared_times(t, given_t.dtype))
            system = AdjointSystem(
                task.func, task.args, task.parameters, layout, dtype, ctx.modes, in_time
            )
            settings = for_adjoint_system(layout, task.forward, task.backward, len(system.sources))
            ys, grads = layout.pack_series(outputs), layout.pack_series(grad_outputs[:count])
            jump_times = [] if jumps is None else jumps.flatten().tolist()
            unit = _unit_of(grads, ys) if task.backward.options.get("rescale") else None
            grads = grads if unit is None else grads / unit
            found = solve_backwards(system, settings, t, given_t.dtype, ys, grads, jump_times)
            found = found if unit is None else map_leaves(found, unit.mul)

            if in_time and task.event_fn is not None:  # t[1] only gave the direction
                found.of_times[1] = torch.zeros_like(found.of_times[0])
            results = [_stacked(found.of_times, given_t) if in_time else None]
            results.append(_stacked(found.of_jumps, jumps) if jump_times else None)
            pairs = zip(
                [*leaves(layout.split(found.of_y0)), *found.of_sources], inputs, strict=True
            )
            results += [cast_like(grad, x) for grad, x in pairs]
        sources = [given_t, *inputs, *grad_outputs]
        return None, *(
            None if x is None else refuse_second_derivative(x, sources, _NO_SECOND) for x in results
        )


def _unit_of(grads: Tensor, ys: Tensor) -> Tensor:
    """What the loss's gradient is divided by to be as large as the solution, which `atol` fits."""
    ratio = grads.abs().amax() / nonzero_floor(ys.abs().amax())
    return ratio.where((ratio > 0) & (ratio < 1 / torch.finfo(ratio.dtype).eps ** 2), 1.0)


def _stacked(gradients: list[Tensor], like: Tensor) -> Tensor:
    parts = [x.real if x.is_complex() else x for x in gradients]
    stacked = cast_like(torch.stack([cast(x, parts[-1].dtype) for x in parts]), like)
    return stacked if like.ndim == 1 else stacked.view(like.shape)


def solve_adjoint(
    func: Func,
    y0: State,
    t: TimeLike,
    event_fn: Func | None,
    args: Args,
    forward: SolverSettings,
    backward: SolverSettings,
    parameters: list[Tensor],
    within_tolerance: WithinTolerance | None = None,
) -> State:
    """The solution; with `event_fn`, an `EventResult`."""
    layout, differentiating = Layout(y0), torch.is_grad_enabled()
    task = _Task(
        func,
        layout,
        t,
        args,
        event_fn,
        forward,
        backward,
        parameters,
        differentiating,
        within_tolerance,
    )
    sources = [*parameters, *filter(needs_grad, leaves(args))]
    if differentiating:
        check_supported(sources)
    jumps = forward.options.get("jump_t")
    jumps = None if jumps is None else as_time_tensor(jumps, "jump_t")
    jumps = jumps if needs_grad(jumps) else None
    if jumps is not None and differentiating:
        warn_of_tied_jumps(jumps.tolist())
    outputs = _Adjoint.apply(task, as_time_tensor(t), jumps, *leaves(y0), *sources)
    series = rebuild(layout.template, iter(outputs))
    return series if task.event is None else task.event._replace(time=outputs[-1], solution=series)
