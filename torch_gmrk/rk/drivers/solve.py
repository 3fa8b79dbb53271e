"""A deterministic solve, by whichever route its method and inputs call for."""

from ...common.hints import Args, Func, State, TimeLike
from ..events.search import solve_to_event
from ..grid.moving_times import hold_times
from ..inputs.options import SolverSettings
from ..inputs.problem import define
from ..inputs.refinement import refined_settings
from ..inputs.times import UnreadableTimes
from ..loop.loop import solve_problem
from ..methods.names import is_handed_over
from .handover import solve_with_torchdiffeq
from .traced import solve_traced, traceable


def solve(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, event_fn: Func | None, args: Args
) -> State:
    """The solution; with `event_fn`, an `EventResult`."""
    if is_handed_over(settings.method):
        return solve_with_torchdiffeq(func, y0, t, settings, event_fn, args)
    try:
        problem = define(func, y0, t, settings, args)
    except UnreadableTimes:
        if event_fn is None and traceable(func, t, settings):
            return solve_traced(func, y0, t, settings, args)
        raise
    if event_fn is not None:
        if problem.subdivisions > 1:  # steps towards an event are not known in advance
            problem = define(
                func, y0, t, refined_settings(settings, problem.layout, problem.subdivisions), args
            )
        return solve_to_event(problem, event_fn)
    return problem.layout.unpack_series(solve_problem(hold_times(problem)))
