"""From the arguments of `odeint_filter` to its result."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.hints import Args, Func, State, TimeLike
from ...common.tensors import has_float64, upload
from ...errors import SolverError
from ...gp.kalman.diagonal import Diagonal
from ...gp.kalman.full import Full
from ...gp.kalman.result import FilterResult
from ...rk.grid.stage_times import StageTimes
from ...rk.inputs.combinations import (
    FILTER,
    HANDED_OVER,
    TIME_GRADIENTS,
    refuse_pairs,
)
from ...rk.inputs.options import SolverSettings
from ...rk.inputs.problem import Problem, define
from ...rk.inputs.refinement import refined_settings
from ...rk.loop.loop import run, stepper_for
from ...rk.methods.names import is_handed_over
from ..infer import stats_of
from .data import Data, state_variance
from .filter import Filter
from .jacobian import Differences
from .members import StateMembers
from .observer import Observer
from .settings import FilterSettings, check_size
from .transition import LinearisedFlow, RandomWalk


def _define(func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args) -> Problem:
    if is_handed_over(settings.method):
        refuse_pairs([HANDED_OVER, FILTER])
    problem = define(func, y0, t, settings, args)
    if problem.subdivisions > 1 and problem.tableau.adaptive:  # its steps depend on the data
        finer = refined_settings(settings, problem.layout, problem.subdivisions)
        problem = define(func, y0, t, finer, args)
        problem.subdivisions = 1
    problem.refuse_with(FILTER, *[TIME_GRADIENTS] * (problem.times.shift is not None))
    problem.stops_at_outputs = True
    return problem


def _differences_of_func(problem: Problem, members: StateMembers) -> Differences:
    field = problem.field

    def slope(t: Tensor, y: Tensor) -> Tensor:
        return members.of(field.trace(t, members.for_solver(y)))

    return Differences(slope, "func", [field.func, *field.args], problem.layout.func_precision())


def solve_filter(
    func: Func,
    y0: State,
    t: TimeLike,
    data: Any,
    model: FilterSettings,
    settings: SolverSettings,
    args: Args,
) -> FilterResult:
    problem = _define(func, y0, t, settings, args)
    layout, members = problem.layout, StateMembers(problem.layout)
    wide = model.full and has_float64(layout.device)
    like = problem.y0.new_zeros((), dtype=torch.float64 if wide else layout.work_dtype)
    if model.full:
        check_size(problem, members, like)
    variance = state_variance(model.y0_std, "y0_std", members, like)
    rate = state_variance(model.process_std, "process_std", members, like)
    walk = problem.tableau, members, rate, model.step_scale(members, like)

    clock, start = StageTimes(layout, problem.times, ()), problem.times.values[0]
    observer, rows = None, None
    if data is not None:
        if model.observe is not None:
            observer = Observer(model.observe, problem, members, clock.at(start))
        form = (observer.outputs, "observe's result") if observer else (members, "y0")
        batch = layout.batch if layout.per_sample else None
        rows = Data(data, model.noise_std, *form, len(problem.times.values), batch, like)

    linearised = [observer.differences] if observer else []
    if model.full:
        problem.follows_flow, algebra = True, Full(members.size, like)
        linearised.append(of_func := _differences_of_func(problem, members))
        flow = LinearisedFlow(*walk, algebra=algebra, differences=of_func)
        listener = Filter(problem, algebra, flow, variance, rows, observer)
    else:
        listener = Filter(problem, Diagonal(), RandomWalk(*walk), variance, rows, None)

    if observer is not None:
        observer.differences.prepare(clock.at(start), members.of(problem.y0), listener.spread())
    problem.y0 = listener.start(problem.y0)
    stepper = stepper_for(problem, keep_grid=True)
    if model.full:
        of_func.prepare(clock.at(start), members.of(problem.y0), listener.spread())
    try:
        run(problem, stepper, [listener])
    except SolverError as error:
        history = listener.history()
        error.outputs = history.restore(Tensor.detach, history.means())
        raise

    history, failed = listener.history(), None
    if linearised and members.count > 1:  # they may be independent at the start only
        first, last = members.of(problem.y0), history.means()[-1]
        end = clock.at(stepper.t), last.where(last.isfinite(), first), listener.spread()
        for each in linearised:
            each.check_independent(*end)
    if stepper.failures:
        given_up = np.isin(np.arange(layout.batch), list(stepper.failures))
        failed = members.spread(upload(given_up, layout.device))
    extra = of_func.calls if model.full else 0
    stats = stats_of(problem, stepper, stepper.grid(), problem.field.calls, extra)
    return FilterResult(history.log_likelihood(failed), stats, history)
