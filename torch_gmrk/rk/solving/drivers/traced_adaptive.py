"""A whole adaptive solve inside the caller's graph, for `torch.export` and `fullgraph=True`.

No `SolverError` can be raised there. The outputs that a failed solve did not reach are NaN, and so
are all but the first if `t` is not sorted.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ....common.compat import check_in_graph, is_exporting_to_onnx
from ....common.hints import Args, Func, State, TimeLike
from ...inputs.field import Field
from ...inputs.options import Options, SolverSettings
from ...inputs.state import Layout
from ...inputs.tolerance import Tolerance
from ...methods.interpolant import interpolate, polynomial_weights
from ...methods.names import select
from ...methods.tableau import Tableau
from ...step import Derivative, Step
from ...stepping.control.attempt import Rules
from ...stepping.control.controller import Controller
from ...stepping.graph.backend import CONTROLS, TracedAttempts, TracedBackend, tensors_of
from ...stepping.grid.clock import Clock
from ...stepping.grid.namespaces import TENSORS
from .single_step import traced_time_dtype

NUMBERS = (*CONTROLS, "first_step", "max_num_steps")  # the options that are taken as numbers
STOPS = ("step_t", "jump_t")
_RANDOM = (
    "func is random, and an adaptive solve inside a graph cannot repeat its draws. Draw before the "
    "solve, call eval() for dropout, use a fixed-step method, or leave fullgraph out."
)


def _deterministic(func: Derivative) -> Derivative:
    """Return a wrapper that calls `func` twice, and checks that both agree up to rounding."""

    def checked(t: Tensor, y: Tensor, disposable: bool) -> Tensor:
        k = func(t, y, False)
        size, change = k.detach().abs(), (func(t, y, False) - k).detach().abs()
        differs = change.sum() > 64 * torch.finfo(size.dtype).eps * size.sum()
        check_in_graph(differs.logical_not(), _RANDOM)
        return k

    return checked


def _read(tableau: Tableau, layout: Layout, weights: Tensor, times: Tensor, step: Step) -> Tensor:
    """Return the step's interpolant at every output time, of shape (T, B, size).

    The caller keeps only the times that the step holds. `weights` are the tableau's `dense_rows`.
    """
    flat, zero = (layout.batch, layout.size), torch.zeros_like(step.y0)
    size = torch.where(step.t1 > step.t0, step.t1 - step.t0, 1.0)
    theta = ((times - step.t0) / size).clamp(0, 1).to(layout.real_dtype)
    stages = [step.select(step.stages[i], zero).reshape(flat) for i in tableau.dense_stages]
    assert isinstance(step.h, Tensor)
    weights = polynomial_weights(weights, theta, step.h.reshape(-1))
    inside = interpolate(step.y0.reshape(flat), torch.stack(stages, 1), weights)
    return torch.where((times == step.t1).unsqueeze(2), step.y1.reshape(flat), inside)


def _columns(t: TimeLike, layout: Layout) -> Tensor:
    """Return times of shape (K,) or (K, B) as (K, B) in float64, on the state's device."""
    given = t.detach() if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64)
    given = given.double().to(layout.device)
    return (given if given.ndim == 2 else given.reshape(-1, 1)).expand(-1, layout.batch)


def _stops_and_breaks(
    options: Mapping[str, Any], layout: Layout, sign: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """Return the forward times at which steps must end, and those of them where `func` jumps."""
    given = {name: _columns(options[name], layout) * sign for name in STOPS if name in options}
    given = {name: times for name, times in given.items() if len(times)}
    return torch.cat(list(given.values())) if given else None, given.get("jump_t")


def solve_adaptive_traced(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args
) -> State:
    """Return the solution at `t`, from a `torch.while_loop` over attempts at a step."""
    given = t.detach() if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64)
    options = settings.options
    own_times = [getattr(x, "ndim", 1) == 2 for x in (given, *[options.get(x) for x in STOPS])]
    per_sample = bool(options.get("per_sample")) or any(own_times)
    layout = Layout(y0, per_sample)
    dtype = traced_time_dtype(layout, given[0], (given[-1] - given[0]).abs())
    given = _columns(given, layout)
    sign = torch.where(given[-1] < given[0], -1.0, 1.0).double()
    tables = (*_stops_and_breaks(options, layout, sign), given * sign)
    times = tables[2]
    start, end, sign = [x.reshape(layout.lead).clone() for x in (times[0], times[-1], sign)]
    clock = Clock(start, end, sign, dtype)
    is_sorted = (times[1:] >= times[:-1]).all(0).reshape(layout.lead).clone()

    tableau, y = select(settings.method, {}), layout.pack(y0).contiguous()
    numbers: Any = {x: float(settings.options[x]) for x in NUMBERS if x in settings.options}
    controller = Controller(Options(**numbers), tableau.order, TENSORS)
    tolerance = Tolerance(layout, settings.rtol, settings.atol, None)
    # Export to ONNX fails on a tensor that is made from numbers inside the loop.
    coefficients = torch.tensor(tableau.dense_rows, dtype=layout.real_dtype, device=layout.device)

    def attempts(follows_flow: bool) -> TracedAttempts:
        """Return the attempter and its backend, built anew in each function of the loop.

        The loop cannot close over the shapes of a dynamic batch.
        """
        own = Layout(y0, per_sample)
        backend = TracedBackend(own, clock, tableau.c, tables)
        rules = Rules(goes_on=options.get("on_failure") == "nan", follows_flow=follows_flow)
        field = Field(func, own, args).trace
        return TracedAttempts(
            field, y, tableau, tolerance.for_layout(own), controller, backend, rules
        )

    checked = _deterministic(Field(func, layout, args).trace)
    k, h = attempts(False).first_stage_and_size(checked)
    differentiated = k.requires_grad and not is_exporting_to_onnx()
    # The loop's backward pass drops whatever is carried without needing a gradient at the start.
    first = attempts(differentiated).start(
        y + torch.where(k.isfinite(), k, 0.0) * 0, k, h, is_sorted
    )

    def going(outputs: Tensor, *carried: Tensor) -> Tensor:
        return attempts(differentiated).restore(first, carried).control.active.any()

    def attempt(outputs: Tensor, *carried: Tensor) -> "tuple[Tensor, ...]":
        traced = attempts(differentiated)
        carry = traced.attempter.attempt(traced.restore(first, carried))
        step = carry.step
        assert step is not None
        held = ((times > step.t0) & (times <= step.t1)).unsqueeze(2)
        read = _read(tableau, traced.backend.layout, coefficients, times, step)
        return torch.where(held, read, outputs).contiguous(), *tensors_of(carry)

    initial = first.y.reshape(layout.batch, layout.size)
    outputs = torch.where((times == start).unsqueeze(2), initial, torch.nan).contiguous()
    return layout.unpack_series(torch.while_loop(going, attempt, (outputs, *tensors_of(first)))[0])
