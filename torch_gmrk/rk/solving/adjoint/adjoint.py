"""Gradients by the continuous adjoint: a second ODE, solved backwards in constant memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....autograd.first_order import refuse_second_derivative
from ....common.arithmetic import nonzero_floor
from ....common.compat import view_base
from ....common.graph import needs_grad
from ....common.hints import Args, Func, State, TimeLike
from ....common.tensors import Array, cast, upload
from ....rerun.meter import current_meter, metering
from ....rerun.modes import SavedModes
from ....rerun.program_run import current_run, solving
from ...inputs.combinations import HANDED_OVER, KNOTS, refuse_pairs
from ...inputs.jumps import Jumps, TapedJumps
from ...inputs.knots import SignalLog, with_log
from ...inputs.options import SolverSettings
from ...inputs.problem import warn_of_tied_jumps
from ...inputs.state import Layout, leaves, map_leaves, rebuild
from ...inputs.times import as_time_tensor, listed_times, shared_times
from ...methods.names import is_handed_over
from ...stepping.grid.stage_times import time_dtype
from ..drivers.solve import solve
from ..events.search import EventResult
from .backward import solve_backwards
from .parameters import CheckedFunc, check_supported
from .record import ForwardRecord, StateJump
from .settings import for_adjoint_system
from .system import AdjointSystem, cast_like

_NO_SECOND = (
    "odeint_adjoint gives first derivatives only. For second derivatives use odeint, with "
    "options={'checkpoint': True} if memory is short."
)

# Given `func`, `y0` and the forward and backward settings, it solves under `global_tolerance`, and
# refines the backward settings alike.
WithinTolerance = Callable[
    [Func, State, SolverSettings, SolverSettings], tuple[State, SolverSettings]
]


class _Task(NamedTuple):
    """What the backward pass needs to know of a solve, besides its tensors.

    Attributes:
        signal_values: The values of the signals that `func` called, if they need a gradient.
        jumps: The jumps of the state, in the order in which the solve met them.
        breaks: The times of those jumps, and the knots of the signals.
    """

    func: Func
    layout: Layout
    args: Args
    to_event: bool
    forward: SolverSettings
    backward: SolverSettings
    parameters: list[Tensor]
    signal_values: list[Tensor]
    jumps: list[StateJump]
    breaks: tuple[Array, ...]


class _Adjoint(torch.autograd.Function):
    """Gives the results of a finished solve their derivatives.

    Its inputs are t, `jump_t`, the leaves of y0, the parameters, the signals' values, the tensors
    in args, and the states after the jumps.
    """

    @staticmethod
    def forward(
        ctx: Any,
        task: _Task,
        results: list[Tensor],
        t: Tensor,
        jumps: Tensor | None,
        *inputs: Tensor,
    ) -> tuple[Tensor, ...]:
        outputs = [part if view_base(part) is part else part.clone() for part in results]
        ctx.task, ctx.modes, ctx.run = task, SavedModes(task.layout.device), current_run()
        ctx.meter = current_meter()
        ctx.mark_non_differentiable(*outputs[len(task.layout.shapes) :])
        ctx.save_for_backward(t, jumps, *inputs, *outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        """Run the backward solve, and return the gradients in the order of the inputs."""
        task: _Task = ctx.task
        layout, count, in_time = task.layout, len(task.layout.shapes), ctx.needs_input_grad[2]
        given_t, jumps, *saved = ctx.saved_tensors
        t = listed_times(given_t)
        if task.to_event:
            t[1] = saved.pop().item()
        inputs, outputs = saved[:-count], saved[-count:]

        with torch.no_grad(), solving(ctx.run), metering(ctx.meter):
            dtype = layout.real_dtype
            if given_t.dtype is not dtype:
                dtype = time_dtype(layout, shared_times(t, given_t.dtype))
            # Fresh leaves stop each vector-Jacobian product at the signals, as it does at args.
            stand_ins = {id(x): x.detach().requires_grad_() for x in task.signal_values}
            sources = [*task.parameters, *stand_ins.values()]
            system = AdjointSystem(task.func, task.args, sources, layout, dtype, ctx.modes, in_time)
            settings = for_adjoint_system(layout, task.forward, task.backward, len(system.sources))
            ys, grads = layout.pack_series(outputs), layout.pack_series(grad_outputs[:count])
            jump_times = [] if jumps is None else jumps.flatten().tolist()
            unit = _gradient_scale(grads, ys) if task.backward.options.get("rescale") else None
            grads = grads if unit is None else grads / unit
            record = ForwardRecord(t, given_t.dtype, ys, grads, jump_times, task.jumps)
            found = solve_backwards(system, settings, record, SignalLog(task.breaks, stand_ins))
            found = found if unit is None else map_leaves(found, unit.mul)

            if in_time and task.to_event:  # t[1] only gave the direction
                found.of_times[1] = torch.zeros_like(found.of_times[0])
            results: list[Tensor | None] = [_stacked(found.of_times, given_t) if in_time else None]
            results.append(_stacked(found.of_jumps, jumps) if jump_times else None)
            pairs = zip(
                [*leaves(layout.split(found.of_y0)), *found.of_sources, *found.of_states],
                inputs,
                strict=True,
            )
            results += [None if grad is None else cast_like(grad, x) for grad, x in pairs]
        sources = [given_t, *inputs, *grad_outputs]
        return (
            None,
            None,
            *(
                None if x is None else refuse_second_derivative(x, sources, _NO_SECOND)
                for x in results
            ),
        )


def _gradient_scale(grads: Tensor, ys: Tensor) -> Tensor:
    """Return the divisor that scales the loss's gradient to the size of the solution.

    `atol` was chosen for that size. The divisor is 1 if the ratio is zero, huge or not finite.
    """
    ratio = grads.abs().amax() / nonzero_floor(ys.abs().amax())
    return ratio.where((ratio > 0) & (ratio < 1 / torch.finfo(ratio.dtype).eps ** 2), 1.0)


def _stacked(gradients: list[Tensor], like: Tensor) -> Tensor:
    """Stack scalar gradients of times into a tensor with the shape, dtype and device of `like`."""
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
    """Solve without a graph, and attach the adjoint method as the result's backward pass.

    Return the solution or, with `event_fn`, an `EventResult`.
    """
    layout, differentiating, times = Layout(y0), torch.is_grad_enabled(), as_time_tensor(t)
    of_args = list(filter(needs_grad, leaves(args)))
    jump_t = forward.options.get("jump_t")
    jump_t = None if jump_t is None else as_time_tensor(jump_t, "jump_t")
    jump_t = jump_t if needs_grad(jump_t) else None
    known = [*parameters, *of_args, *([] if jump_t is None else [jump_t])]
    taped, settings = None, forward
    if differentiating:
        check_supported([*parameters, *of_args])
        if jump_t is not None:
            warn_of_tied_jumps(jump_t.tolist())
        if isinstance(forward.options.get("jumps"), Jumps):
            taped = TapedJumps(forward.options["jumps"], {})
            settings = forward._replace(options={**forward.options, "jumps": taped})

    def solve_forwards() -> tuple[State, SolverSettings]:
        checked = func
        if differentiating and forward.options.get("compile"):  # the check cannot be traced
            start = upload(times.detach().select(0, 0), layout.device, layout.real_dtype)
            CheckedFunc(func, known).confirm(start, y0, args)
        elif differentiating:
            checked = CheckedFunc(func, known)
        if within_tolerance is None:
            return solve(checked, y0, t, settings, event_fn, args), backward
        return within_tolerance(checked, y0, settings, backward)

    log = SignalLog()
    with torch.no_grad():
        found, backward = with_log(log, solve_forwards)
    signals = log.seen()
    if is_handed_over(backward.method) and any(signal.has_stops for signal in signals):
        refuse_pairs([HANDED_OVER, KNOTS])
    values = {id(x.values): x.values for x in signals if x.values.requires_grad}
    of_signals = [x for key, x in values.items() if key not in set(map(id, known))]
    event: EventResult | None = None if event_fn is None else found
    results = leaves(found) if event is None else [*leaves(event.solution), event.time]
    jumps = [] if taped is None else _jumps_met(taped, listed_times(t), event)

    breaks = tuple(signal.knots for signal in signals if signal.has_stops)
    breaks += (np.array([jump.time for jump in jumps]),) if jumps else ()
    to_event = event is not None
    task = _Task(
        func, layout, args, to_event, forward, backward, parameters, of_signals, jumps, breaks
    )
    inputs = *leaves(y0), *parameters, *of_signals, *of_args, *(jump.after for jump in jumps)
    outputs = _Adjoint.apply(task, results, times, jump_t, *inputs)
    series = rebuild(layout.template, iter(outputs))
    return series if event is None else event._replace(time=outputs[-1], solution=series)


def _jumps_met(taped: TapedJumps, t: list[float], event: EventResult | None) -> list[StateJump]:
    """Return the jumps that come before the last output, in the order of the solve."""
    sign, after = -1.0 if t[-1] < t[0] else 1.0, taped.jumps.outputs == "after"
    forward = sign * np.array(t if event is None else [t[0], sign * np.inf])
    jumps = [
        StateJump(time, int(forward.searchsorted(sign * time, "left" if after else "right")), *pair)
        for time, pair in sorted(taped.tape.items(), key=lambda item: sign * item[0])
    ]
    if event is not None and event.at_jumps is not None and not after:
        return jumps[:-1]
    return [jump for jump in jumps if jump.outputs_before < len(t)]
