"""A deterministic solve, by whichever route its method and inputs call for."""

from ....common.hints import Args, Func, State, TimeLike
from ...inputs.options import SolverSettings
from ...inputs.problem import Problem, define
from ...inputs.refinement import refined_settings
from ...inputs.times import UnreadableTimes
from ...methods.names import is_handed_over
from ...stepping.grid.jumping import at_first_step
from ..events.search import solve_to_event
from ..loop.loop import solve_problem
from .handover import solve_with_torchdiffeq
from .traced import solve_traced, traceable


def solve(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, event_fn: Func | None, args: Args
) -> State:
    """Return the solution at the times `t` or, with `event_fn`, an `EventResult`."""
    if is_handed_over(settings.method):
        return solve_with_torchdiffeq(func, y0, t, settings, event_fn, args)
    try:
        problem = define(func, y0, t, settings, args)
    except UnreadableTimes:
        if event_fn is None and traceable(func, t, settings):
            solution = solve_traced(func, y0, t, settings, args)
            if solution is not None:
                return solution
        raise
    if event_fn is not None:
        if problem.subdivisions > 1:  # steps towards an event are not known in advance
            problem = define(
                func,
                y0,
                t,
                refined_settings(settings, problem.field.precision, problem.subdivisions),
                args,
            )
        return problem.solved_by(lambda each: solve_to_event(each, event_fn))
    return problem.solved_by(_outputs)


def _outputs(problem: Problem) -> State:
    return problem.layout.unpack_series(solve_problem(at_first_step(problem)))
