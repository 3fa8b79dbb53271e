"""A deterministic solve, by whichever route its method and inputs call for."""

from typing import Any

from ..inputs.field import Func
from ..inputs.options import as_mapping
from ..inputs.problem import define
from ..inputs.state import State
from ..inputs.times import UnreadableTimes
from ..loop.loop import integrate, stepper_for
from ..methods.tableau import TORCHDIFFEQ_METHODS
from .events import solve_to_event
from .handover import solve_with_torchdiffeq
from .traced import solve_traced, traceable


def solve(
    func: Func,
    y0: State,
    t: Any,
    rtol: Any,
    atol: Any,
    method: str | None,
    options: Any,
    event_fn: Func | None,
    args: Any,
) -> Any:
    if method is not None and method in TORCHDIFFEQ_METHODS:
        return solve_with_torchdiffeq(func, y0, t, rtol, atol, method, options, event_fn, args)
    try:
        problem = define(func, y0, t, rtol, atol, method, options, args)
    except UnreadableTimes:
        if event_fn is None and traceable(func, t, method, as_mapping(options)):
            return solve_traced(func, y0, t, method, as_mapping(options), args)
        raise
    if event_fn is not None:
        return solve_to_event(problem, event_fn)
    return problem.layout.unpack_series(integrate(problem, stepper_for(problem)))
