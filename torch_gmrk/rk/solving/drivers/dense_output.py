"""`odeint_dense`: a solution as a function of time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ....common.hints import Args, Func, State, TimeLike
from ....common.tensors import host_tensor
from ...inputs.combinations import DENSE
from ...inputs.options import SolverSettings
from ...inputs.problem import Problem, define
from ...inputs.state import leaves, rebuild
from ...inputs.times import as_time_tensor, read_times
from ...methods.names import is_handed_over
from ...stepping.grid.jumping import at_first_step
from ..loop.dense import Recorder, read_inside
from ..loop.loop import integrate, stepper_for
from ..loop.readout import fill_missed
from .handover import solve_with_torchdiffeq


def solve_dense(
    func: Func,
    y0: State,
    t0: TimeLike,
    t1: TimeLike,
    settings: SolverSettings,
    args: Args,
) -> Callable[[TimeLike], State]:
    """Solve from `t0` to `t1`, and return a function that gives the solution at times between."""
    ends = [as_time_tensor(t0, "t0").cpu().squeeze(), as_time_tensor(t1, "t1").cpu().squeeze()]
    t = torch.stack(torch.broadcast_tensors(*ends))
    if is_handed_over(settings.method):
        series = _solve_per_query(func, y0, t, settings, args)
    else:
        series = define(func, y0, t, settings, args).solved_by(_interpolate_steps)

    def solution(t: TimeLike) -> State:
        states = series(t)
        if as_time_tensor(t).ndim:
            return states
        return rebuild(states, (part.squeeze(0) for part in leaves(states)))

    return solution


def _interpolate_steps(problem: Problem) -> Callable[[TimeLike], State]:
    """Solve once, and return a function that interpolates the recorded steps."""
    problem.refuse_with(DENSE)
    problem = replace(at_first_step(problem), read_anywhere=True, moving=None)
    layout, span = problem.layout, problem.times
    stepper, recorder = stepper_for(problem, keep_grid=True), Recorder(problem)
    integrate(problem, stepper, [recorder])
    dense_output = recorder.dense_output(problem.tableau, stepper.grid())

    def series(t: TimeLike) -> State:
        times = read_inside(t, span, layout.per_sample)
        states = dense_output.at(dense_output.grid.locate(times))
        return layout.unpack_series(
            fill_missed(states, times.values > dense_output.grid.points[-1])
        )

    return series


def _solve_per_query(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args
) -> Callable[[TimeLike], State]:
    """Return a function that solves anew for each query, since torchdiffeq keeps no steps."""
    span = read_times(t, None)
    solve_with_torchdiffeq(func, y0, t, settings, None, args)  # errors come now, not later

    def series(query: TimeLike) -> State:
        times = read_inside(query, span, False)
        values = np.concatenate([span.values, times.values])[:, 0]
        order = np.argsort(values, kind="stable")
        through = host_tensor(values * span.sign)
        for tangent, first in ((span.tangent, 0), (times.tangent, 2)):
            if tangent is not None:
                padding = (first, len(values) - first - len(tangent))
                through = through + torch.nn.functional.pad(tangent[:, 0], padding) * span.sign[0]
        states = solve_with_torchdiffeq(func, y0, through[order], settings, None, args)
        rows = np.argsort(order)[2:].tolist()
        return rebuild(states, (part[rows] for part in leaves(states)))

    return series
