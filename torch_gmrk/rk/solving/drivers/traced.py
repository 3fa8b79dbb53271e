"""Solves whose times the host cannot see: in a graph of any kind, or under vmap."""

from typing import Any

import torch
from torch import Tensor

from ....common.compat import HAS_COMPILED_LOOPS, graph_must_be_whole
from ....common.hints import Args, Func, State, TimeLike
from ....common.user_code import warn
from ....rerun.program_run import current_run, is_refined
from ...inputs.combinations import is_on
from ...inputs.field import Field
from ...inputs.knots import IN_GRAPH, NewKnots, with_log
from ...inputs.options import SolverSettings
from ...inputs.problem import CALLBACKS
from ...inputs.state import Layout, leaves
from ...methods.interpolant import dense_weights, interpolate
from ...methods.names import DEFAULT_METHOD, PARAMETERS, TABLEAUS, select
from ...stepping.grid.clock import needs_float64
from ...stepping.grid.fixed_grid import SLIVER, count_steps
from .single_step import SingleSteps, on_device, traced_time_dtype
from .traced_adaptive import NUMBERS, STOPS, solve_adaptive_traced

_MAX_STEPS = 1000  # each step is unrolled into the graph


def _switched_on(settings: SolverSettings) -> dict[str, Any]:
    return {name: value for name, value in settings.options.items() if is_on(name, value)}


def _needs_grad(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()


def traceable(func: Func, t: TimeLike, settings: SolverSettings) -> bool:
    """Return whether the solve can be traced into a graph.

    Fixed steps can if they follow from shapes and Python numbers alone. Adaptive steps can if the
    graph must be whole and the options are ones that a loop in the graph supports.
    """
    method, options = settings.method or DEFAULT_METHOD, _switched_on(settings)
    if method not in TABLEAUS or TABLEAUS[method].implicit:
        return False
    adaptive = TABLEAUS[method].adaptive
    numbers = NUMBERS if adaptive else ("step_size",)
    others = ("per_sample", "on_failure") if adaptive else PARAMETERS.get(method, ())
    for name, value in options.items():
        if adaptive and name in STOPS and isinstance(value, (Tensor, tuple, list)):
            if any([_needs_grad(x) for x in leaves(value)]):  # noqa: C419
                return False
        elif not (
            isinstance(value, (float, int)) if name in numbers else name in ("compile", *others)
        ):
            return False
    if any([hasattr(func, name) for name in CALLBACKS[: 3 if adaptive else 1]]):  # noqa: C419
        return False
    if adaptive:
        in_one_graph = torch.compiler.is_compiling() and graph_must_be_whole()
        return HAS_COMPILED_LOOPS and in_one_graph and not _needs_grad(t)
    size = options.get("step_size")
    if isinstance(t, Tensor):
        return t.ndim == 1 and len(t) > 0 and t.is_floating_point() and size is None
    if not isinstance(t, (tuple, list)) or len(t) < 2:
        return False
    for i, time in enumerate(t):
        if not isinstance(time, (float, int)) or (i and not (time - t[i - 1]) * (t[-1] - t[0]) > 0):
            return False
    return size is None or abs(t[-1] - t[0]) < _MAX_STEPS * size


def is_better_outside_graph(y0: State, t: Any) -> bool:
    """Return whether `func` may need float64 times, which only an eager solve can adapt to."""
    if graph_must_be_whole() or all([x.dtype is torch.float64 for x in leaves(y0)]):  # noqa: C419
        return False
    if isinstance(t, Tensor):
        return t.dtype is torch.float64
    return needs_float64(t[0], abs(t[-1] - t[0]))


def warn_of_fixed_trace() -> None:
    warn(
        "torch.jit.trace records the steps of this solve as constants, so the trace is right only "
        "for these times, and with an adaptive method only for this y0. Use a fixed-step method "
        "with t as its grid, or torch.export.",
        torch.jit.TracerWarning,
    )


def solve_traced(func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args) -> State:
    """Return the solution, or None if `func` calls a signal at whose knots steps must stop."""
    try:
        return with_log(IN_GRAPH, _solve, func, y0, t, settings, args)
    except NewKnots:
        return None


def _solve(func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args) -> State:
    settings = SolverSettings(settings.rtol, settings.atol, settings.method, _switched_on(settings))
    tableau, size = select(settings.method, settings.options), settings.options.get("step_size")
    if tableau.adaptive:
        return solve_adaptive_traced(func, y0, t, settings, args)
    assert isinstance(t, (Tensor, tuple, list))
    layout = Layout(y0)
    times: Any = t.unbind() if isinstance(t, Tensor) else [float(time) for time in t]
    dtype = traced_time_dtype(layout, times[0], abs(times[-1] - times[0]))
    steps, outputs = SingleSteps(Field(func, layout, args), tableau, dtype), [layout.pack(y0)]
    if size is None:
        refined = current_run() is not None and is_refined(layout.func_precision())
        for i in range(1, len(times)):
            step = times[i - 1], times[i], times[i] - times[i - 1], outputs[-1]
            outputs.append(steps.refined_end(*step) if refined else steps.take(*step)[0])
    else:
        outputs += _along_uniform_grid(steps, times, size, outputs[0])
    return layout.unpack_series(torch.stack(outputs).reshape(len(outputs), 1, layout.size))


def _along_uniform_grid(
    steps: SingleSteps, times: list[float], size: float, y: Tensor
) -> list[Tensor]:
    """Take steps of `size`, and return the solution at each of `times` after the first."""
    layout, tableau, sign = steps.field.layout, steps.tableau, 1 if times[-1] > times[0] else -1
    count = count_steps(sign * times[0], sign * times[-1], size, 2.0**-52, SLIVER)[0]
    points = [times[0] + sign * size * n for n in range(count)] + [times[-1]]
    outputs: list[Tensor] = []
    for n in range(count):
        start, h = y, points[n + 1] - points[n]
        y, stages = steps.take(points[n], points[n + 1], h, start)
        for time in times[1 + len(outputs) :]:
            theta = (time - points[n]) / h
            if theta > 1:
                break
            if theta == 1:
                outputs.append(y)
                continue
            rows = torch.stack([stages[i].flatten() for i in tableau.dense_stages]).unsqueeze(0)
            weights = dense_weights(tableau, on_device(theta, layout, layout.real_dtype), h)
            outputs.append(interpolate(start.flatten(), rows, weights).reshape(y.shape))
    return outputs
