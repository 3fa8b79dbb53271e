"""A whole adaptive solve inside the caller's graph, for `torch.export` and `fullgraph=True`.

No `SolverError` can be raised there. The outputs that a failed solve did not reach are NaN, and so
are all but the first if `t` is not sorted.
"""

from typing import Any

import torch
from torch import Tensor

from ...common.compat import check_in_graph
from ...common.hints import Args, Func, State, TimeLike
from ..graph.attempt import CONTROLS, Attempted, Attempter, Position
from ..grid.clock import Clock
from ..grid.namespaces import TENSORS
from ..inputs.field import Field
from ..inputs.options import Options, SolverSettings
from ..inputs.state import Layout
from ..inputs.tolerance import Tolerance
from ..methods.interpolant import interpolate, polynomial_weights
from ..methods.names import select
from ..methods.step import Derivative
from ..stepping.controller import Controller
from .single_step import traced_time_dtype

NUMBERS = (*CONTROLS, "first_step", "max_num_steps")  # the options that are taken as numbers
_RANDOM = (
    "func is random, and an adaptive solve inside a graph cannot repeat its draws. Draw before the "
    "solve, call eval() for dropout, use a fixed-step method, or leave fullgraph out."
)


def _deterministic(func: Derivative) -> Derivative:
    """`func`, called twice and checked to give the same but for rounding."""

    def checked(t: Tensor, y: Tensor, disposable: bool) -> Tensor:
        k = func(t, y, False)
        size, change = k.detach().abs(), (func(t, y, False) - k).detach().abs()
        differs = change.sum() > 64 * torch.finfo(size.dtype).eps * size.sum()
        check_in_graph(differs.logical_not(), _RANDOM)
        return k

    return checked


def _read(
    attempter: Attempter, coefficients: Tensor, times: Tensor, before: Position, step: Attempted
) -> Tensor:
    """The step's interpolant at every output time. It is used at those that the step holds."""
    after, layout, tableau = step.position, attempter.layout, attempter.tableau
    flat = layout.batch, layout.size
    size = torch.where(after.t > before.t, after.t - before.t, 1.0)
    theta = ((times - before.t) / size).clamp(0, 1).to(layout.real_dtype)
    stages = torch.stack([step.stages[i].reshape(flat) for i in tableau.dense_stages], 1)
    weights = polynomial_weights(coefficients, theta, step.size.reshape(-1))
    inside = interpolate(before.y.reshape(flat), stages, weights)
    return torch.where((times == after.t).unsqueeze(2), after.y.reshape(flat), inside)


def solve_adaptive_traced(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args
) -> State:
    given = t.detach() if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64)
    per_sample = bool(settings.options.get("per_sample")) or given.ndim == 2
    layout = Layout(y0, per_sample)
    dtype = traced_time_dtype(layout, given[0], (given[-1] - given[0]).abs())
    given = given.double().to(layout.device).reshape(len(given), -1).expand(-1, layout.batch)
    sign = torch.where(given[-1] < given[0], -1.0, 1.0).double()
    times = given * sign
    start, end, sign = [x.reshape(layout.lead).clone() for x in (times[0], times[-1], sign)]
    clock = Clock(start, end, sign, dtype)
    is_sorted = (times[1:] >= times[:-1]).all(0).reshape(layout.lead).clone()

    tableau, y = select(settings.method, {}), layout.pack(y0).contiguous()
    numbers: Any = {x: float(settings.options[x]) for x in NUMBERS if x in settings.options}
    controller = Controller(Options(**numbers), tableau.order, TENSORS)
    tolerance = Tolerance(layout, settings.rtol, settings.atol, None)
    # Export to ONNX fails on a tensor that is made from numbers inside the loop.
    coefficients = torch.tensor(tableau.dense_rows, dtype=layout.real_dtype, device=layout.device)

    def parts() -> "tuple[Attempter, Derivative]":
        """Made anew inside the loop, which cannot close over the shapes of a dynamic batch."""
        own = Layout(y0, per_sample)
        return Attempter(tableau, tolerance.for_layout(own), controller, clock), Field(
            func, own, args
        ).trace

    def active(attempts: Tensor, now: Position) -> Tensor:
        return is_sorted & (now.t < clock.end) & attempter.can_attempt(now, attempts)

    def going(attempts: Tensor, outputs: Tensor, *position: Tensor) -> Tensor:
        return active(attempts, Position(*position)).any()

    def attempt(attempts: Tensor, outputs: Tensor, *position: Tensor) -> "tuple[Tensor, ...]":
        (attempter, derivative), now = parts(), Position(*position)
        trying = active(attempts, now)
        step = attempter(derivative, now, y, trying)
        held = (times > now.t) & (times <= step.position.t)
        read = _read(attempter, coefficients, times, now, step)
        outputs = torch.where(held.unsqueeze(2), read, outputs)
        attempts = torch.where(held.any(0).reshape(trying.shape), 0, attempts + trying.long())
        return attempts, outputs.contiguous(), *step.position

    attempter, derivative = parts()
    first = attempter.start(_deterministic(derivative), y.clone())
    if first.k.requires_grad:
        numbers["max_step"] = attempter.longest_step(derivative, first)
        controller.options = Options(**numbers)
    # The loop's backward pass drops whatever is carried without needing a gradient at the start.
    first = first._replace(y=y + torch.where(first.k.isfinite(), first.k, 0.0) * 0)
    initial = first.y.reshape(layout.batch, layout.size)
    outputs = torch.where((times == start).unsqueeze(2), initial, torch.nan).contiguous()
    carried = torch.zeros_like(clock.start, dtype=torch.int64), outputs
    return layout.unpack_series(torch.while_loop(going, attempt, (*carried, *first))[1])
