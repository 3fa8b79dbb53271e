"""A whole adaptive solve inside the caller's graph, for `torch.export` and `fullgraph=True`.

Nothing can raise there. The outputs that a failed solve did not reach are NaN, and so are all but
the first if `t` is not sorted.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...common.hints import Args, Func, State, TimeLike
from ..inputs.field import Field
from ..inputs.options import Options, SolverSettings
from ..inputs.problem import CALLBACKS
from ..inputs.state import Layout
from ..inputs.tolerance import Tolerance
from ..methods.names import DEFAULT_METHOD, TABLEAUS
from ..methods.step import Derivative
from ..stepping.controller import Controller
from .attempt import CONTROLS, TENSORS, Attempted, Attempter, Position, Span, is_stuck

_NUMBERS = (*CONTROLS, "first_step", "max_num_steps")


def is_traceable_adaptive(func: Func, t: TimeLike, settings: SolverSettings) -> bool:
    tableau = TABLEAUS.get(settings.method or DEFAULT_METHOD)
    if tableau is None or not tableau.adaptive or tableau.implicit:
        return False
    for name, value in settings.options.items():
        if name in _NUMBERS and isinstance(value, (float, int)):
            continue
        if value is not None and name not in ("per_sample", "compile", "on_failure"):
            return False
    if isinstance(t, Tensor) and t.requires_grad and torch.is_grad_enabled():
        return False
    return not any(hasattr(func, name) for name in CALLBACKS)


def _options(given: Mapping[str, Any]) -> Options:
    numbers: Any = {name: float(given[name]) for name in _NUMBERS if given.get(name) is not None}
    return Options(**numbers)


def _span(t: Tensor, dtype: torch.dtype) -> tuple[Span, Tensor]:
    """The interval, and the times in forward time."""
    sign = torch.where(t[-1] < t[0], -1.0, 1.0).double()
    times = t * sign
    start, end = times[0].clone(), times[-1].clone()
    before_end = end - end.abs() * torch.finfo(dtype).eps
    return Span(start, end, sign, start, end, before_end), times


def _like(values: Tensor, series: Tensor) -> Tensor:
    """Values of shape (T,) or (T, B), ready to broadcast against a series of states."""
    return values.reshape(*values.shape, *[1] * (series.ndim - values.ndim))


def _read(attempter: Attempter, times: Tensor, before: Position, step: Attempted) -> Tensor:
    """The step's interpolant at every output time. It is used at those that the step holds."""
    after, layout, tableau = step.position, attempter.layout, attempter.tableau
    size = torch.where(after.t > before.t, after.t - before.t, 1.0)
    start = before.y.unsqueeze(0)
    theta = _like(((times - before.t) / size).clamp(0, 1).to(layout.real_dtype), start)
    change = torch.zeros_like(theta)
    for power in reversed(range(len(tableau.dense[0]))):
        terms = [tableau.dense[i][power] * step.stages[i] for i in tableau.dense_stages]
        change = (change + sum(terms[1:], terms[0])) * theta
    return torch.where(_like(times == after.t, start), after.y, start + step.size * change)


def solve_adaptive_traced(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args
) -> State:
    given = t.detach() if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64)
    per_sample = bool(settings.options.get("per_sample")) or given.ndim == 2
    layout = Layout(y0, per_sample)
    given = given.double().to(layout.device)
    if per_sample and given.ndim == 1:
        given = given.unsqueeze(1).expand(-1, layout.batch)
    span, times = _span(given, layout.real_dtype)
    is_sorted = (times[1:] >= times[:-1]).all(0)
    tableau, y = TABLEAUS[settings.method or DEFAULT_METHOD], layout.pack(y0).contiguous()
    controller: Controller[Any] = Controller(_options(settings.options), tableau.order, TENSORS)
    tolerance = Tolerance(layout, settings.rtol, settings.atol, None)

    def parts() -> "tuple[Attempter, Derivative]":
        """Made anew inside the loop, which cannot close over the shapes of a dynamic batch."""
        own = Layout(y0, per_sample)
        attempter = Attempter(tableau, tolerance.for_layout(own), controller, span, own.real_dtype)
        return attempter, Field(func, own, args).trace

    def active(attempts: Tensor, now: Position) -> Tensor:
        return is_sorted & (now.t < span.end) & ~is_stuck(controller, span, now, attempts)

    def going(attempts: Tensor, outputs: Tensor, *position: Tensor) -> Tensor:
        return active(attempts, Position(*position)).any()

    def attempt(attempts: Tensor, outputs: Tensor, *position: Tensor) -> "tuple[Tensor, ...]":
        (attempter, derivative), now = parts(), Position(*position)
        trying = active(attempts, now)
        step = attempter(derivative, now, y, trying)
        held = (times > now.t) & (times <= step.position.t)
        outputs = torch.where(_like(held, outputs), _read(attempter, times, now, step), outputs)
        attempts = torch.where(held.any(0), 0, attempts + trying.long())
        return attempts, outputs.contiguous(), *step.position

    attempter, derivative = parts()
    start = attempter.start(derivative, y.clone())
    # The loop's backward pass drops whatever is carried without needing a gradient at the start.
    start = start._replace(y=y + torch.where(start.k.isfinite(), start.k, 0.0) * 0)
    first = start.y.unsqueeze(0)
    outputs = torch.where(_like(times == span.start, first), first, torch.nan).contiguous()
    carried = torch.zeros_like(span.start, dtype=torch.int64), outputs
    return layout.unpack_series(torch.while_loop(going, attempt, (*carried, *start))[1])
