"""Fixed steps when the host cannot see `t`: in a compiled graph, under export or under vmap."""

import math
from typing import Any

import torch
from torch import Tensor

from ...common.hints import Args, Func, State, TimeLike
from ...common.tensors import cast_and_move
from ..grid.grid import SLIVER
from ..implicit.step import ImplicitStep
from ..inputs.field import Field
from ..inputs.options import Options, SolverSettings
from ..inputs.problem import CALLBACKS
from ..inputs.refinement import subdivisions
from ..inputs.state import Layout
from ..methods.names import PARAMETERS, TABLEAUS, select
from ..methods.step import combine, rk_step
from ..methods.tableau import Tableau, weighted
from ..rerun.program_run import current_run, is_refined

_LONGEST = 1000  # steps; every one is unrolled into the graph


def traceable(func: Func, t: TimeLike, settings: SolverSettings) -> bool:
    """Whether the steps follow from shapes and Python numbers alone."""
    _, _, method, options = settings
    if (
        method is None
        or method not in TABLEAUS
        or TABLEAUS[method].adaptive
        or TABLEAUS[method].implicit
    ):
        return False
    for name in options:
        if name not in ("step_size", "compile", "unroll", *PARAMETERS.get(method, ())):
            return False
    size = options.get("step_size")
    if hasattr(func, CALLBACKS[0]):
        return False
    if isinstance(t, Tensor):
        return t.ndim == 1 and len(t) > 0 and t.is_floating_point() and size is None
    if not isinstance(t, (tuple, list)) or len(t) < 2:
        return False
    for i, time in enumerate(t):
        if not isinstance(time, (float, int)) or (i and not (time - t[i - 1]) * (t[-1] - t[0]) > 0):
            return False
    return size is None or (isinstance(size, (float, int)) and abs(t[-1] - t[0]) < _LONGEST * size)


def _on_device(value: float | Tensor, layout: Layout) -> Tensor:
    if isinstance(value, Tensor):
        return cast_and_move(value, layout.device, layout.real_dtype)
    return torch.full((), value, dtype=layout.real_dtype, device=layout.device)


def single_step(
    field: Field, tableau: Tableau, t0: float | Tensor, h: float | Tensor, y0: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """One step from a time and a size that are floats or 0-d tensors."""
    times = [_on_device(t0 + c * h, field.layout) for c in tableau.c]
    func = field.trace if torch.compiler.is_compiling() else field
    return rk_step(
        func, tableau, times, _on_device(h, field.layout) if isinstance(h, Tensor) else h, y0
    )


def single_implicit_step(
    step: ImplicitStep, t0: float | Tensor, h: float | Tensor, y0: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The same for an implicit method, whose iterations cannot be traced."""
    layout = step.field.layout
    times = [_on_device(t0 + c * h, layout) for c in step.nodes]
    y1, stages, _ = step(times, _on_device(h, layout) if isinstance(h, Tensor) else h, y0, None)
    return y1, list(stages)


def refined_end(
    field: Field, tableau: Tableau, t0: float | Tensor, h: float | Tensor, y: Tensor
) -> Tensor:
    """The end of a step that is cut into parts, for `estimate_error`."""
    parts = subdivisions(tableau.order)
    for part in range(parts):
        start = t0 + h * (part / parts)
        if tableau.implicit:
            y, _ = single_implicit_step(
                ImplicitStep(field, tableau, Options()), start, h / parts, y
            )
        else:
            y, _ = single_step(field, tableau, start, h / parts, y)
    return y


def solve_traced(func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args) -> State:
    layout, tableau = Layout(y0), select(settings.method, settings.options)
    field, y = Field(func, layout, args), layout.pack(y0)
    assert isinstance(t, (Tensor, tuple, list))
    times: Any = t.unbind() if isinstance(t, Tensor) else [float(time) for time in t]
    outputs, size = [y], settings.options.get("step_size")
    if size is None:
        refined = current_run() is not None and is_refined(layout.func_precision())
        for i in range(1, len(times)):
            step = field, tableau, times[i - 1], times[i] - times[i - 1], y
            y = refined_end(*step) if refined else single_step(*step)[0]
            outputs.append(y)
    else:
        span = times[-1] - times[0]
        count = max(1, math.ceil(abs(span) / size - SLIVER))
        points = [times[0] + math.copysign(size, span) * n for n in range(count)] + [times[-1]]
        for n in range(count):
            start, h = y, points[n + 1] - points[n]
            y, stages = single_step(field, tableau, points[n], h, start)
            for time in times[len(outputs) :]:
                theta = (time - points[n]) / h
                if theta > 1:
                    break
                b = [sum([w * theta ** (p + 1) for p, w in enumerate(r)]) for r in tableau.dense]
                outputs.append(y if theta == 1 else combine(weighted(b), stages, start, h))
    return layout.unpack_series(torch.stack(outputs).reshape(len(outputs), 1, layout.size))
