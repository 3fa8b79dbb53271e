"""The driver of `odeint_filter`: it checks the arguments, and runs a kernel or the eager filter."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...common.compat import transforms_active
from ...common.hints import Args, Func, State, TimeLike, Tree
from ...common.tensors import cast, in_forward_mode
from ...errors import SolverError
from ...gp.kalman.adjoints import FullWithAdjoints
from ...gp.kalman.algebra import Algebra, Covariance
from ...gp.kalman.diagonal import Diagonal
from ...gp.kalman.full import Full
from ...gp.kalman.result import FilterResult
from ...rk.inputs.combinations import FILTER, HANDED_OVER, refuse_pairs, refuse_time_gradients
from ...rk.inputs.options import SolverSettings
from ...rk.inputs.problem import Problem, define
from ...rk.inputs.refinement import refined_settings
from ...rk.inputs.state import leaves
from ...rk.inputs.times import tangent_of
from ...rk.methods.names import is_handed_over
from ...rk.solving.kernels.choice import (
    grid_for_kernel,
    prepare_kernel,
    run_kernel,
    wants_kernel,
    without_kernel,
)
from ...rk.solving.loop.loop import run, stepper_for
from ...rk.stepping.control.stepper import Resume
from ..infer import stats_of
from .diagnosis import check_prior, explain_failure, failed_members, failures_of, has_cancelled
from .filter import Filter, Model
from .flow.jacobians import Differentiator, NeedsDifferences
from .flow.step import LinearisedFlow, LinearisedStep
from .flow.walk import StepTransitions
from .history import History
from .kernel.job import FilterJob
from .settings import FilterSettings
from .setup import WIDE_PRIOR, NeedsSquareRoot, Setup
from .units import Sizes

_LARGE = 2**14  # covariance entries, from which on memory and matrix products dominate the cost


def _define(func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args) -> Problem:
    """Return the filter's problem, whose steps end on every output time.

    Raise for the features that the filter does not support.
    """
    if is_handed_over(settings.method):
        refuse_pairs([HANDED_OVER, FILTER])
    problem = define(func, y0, t, settings, args)
    if problem.subdivisions > 1 and problem.tableau.adaptive:
        # Adaptive steps depend on the data, so tighten the tolerances instead of cutting steps.
        finer = refined_settings(settings, problem.field.precision, problem.subdivisions)
        problem = replace(define(func, y0, t, finer, args), subdivisions=1)
    problem.refuse_with(FILTER)
    refuse_time_gradients(
        problem.times.tangent,  # which is also set if `jump_t` is being differentiated
        None if problem.jumps is None else problem.jumps.tangent(),
        tangent_of(problem.options.step_size),
    )
    return replace(problem, stops_at_outputs=True)


def solve_filter(
    func: Func,
    y0: State,
    t: TimeLike,
    data: Tree,
    model: FilterSettings,
    settings: SolverSettings,
    args: Args,
) -> FilterResult:
    """Run the filter for `odeint_filter`. `model` sets up the filter, `settings` the solver."""
    return _define(func, y0, t, settings, args).solved_by(partial(_solve, data, model, set()))


def _solve(data: Tree, model: FilterSettings, learnt: set[str], problem: Problem) -> FilterResult:
    """Run the filter as a kernel if that is wanted and possible, and otherwise eagerly.

    A try may find that a function needs finite differences, or that the prior needs a square root.
    That finding is added to `learnt` (see `Setup`), and the filter starts again.
    """
    while True:
        try:
            if wants_kernel(problem):
                setup, grid = Setup(problem, data, model, learnt), grid_for_kernel(problem)
                job = prepare_kernel(problem, grid, partial(FilterJob, setup))
                result = run_kernel(
                    job, FilterJob.run, partial(_values_to_compare, data, model, learnt)
                )
                if result is not None:
                    return result
                problem = without_kernel(problem)
            return _EagerFilter(Setup(problem, data, model, learnt)).result()
        except (NeedsDifferences, NeedsSquareRoot) as needed:
            learnt.update(needed.args)


def _values_to_compare(
    data: Tree, model: FilterSettings, learnt: set[str], problem: Problem
) -> list[Tensor]:
    """Return the results on which a GPU kernel must agree with the eager filter."""
    result = _solve(data, model, learnt, problem)
    values = [result.log_likelihood, *leaves(result.filtered.mean)]
    return [torch.cat([x.flatten() for x in values]), *leaves(result.filtered.stddev)]


def _algebra_for(setup: Setup) -> Algebra:
    """Return the covariance algebra: diagonal, full, or full with hand-written adjoints.

    The adjoints save memory on large problems. They serve plain backpropagation only, and so are
    not used with checkpoints, torch.func or forward mode.
    """
    if not setup.full:
        return Diagonal()
    large = setup.members.count * setup.members.size**2 >= _LARGE
    large = large and torch.is_grad_enabled() and not setup.problem.options.checkpoint
    large = large and not (transforms_active() or in_forward_mode())
    return (FullWithAdjoints if large else Full)(setup.members.size, setup.like)


def _prior(setup: Setup, algebra: Algebra, sizes: Sizes) -> Covariance:
    """Return the initial covariance, as a square root if it is too wide for a plain matrix."""
    plain = algebra.diagonal(setup.y0_std.square())
    if setup.has_prior and setup.needs_square_root(sizes.resolution):
        return Covariance(0 * plain.detach(), algebra.diagonal(setup.y0_std))
    return Covariance(plain)


def _for_stepper(problem: Problem, start: Resume) -> Problem:
    """Return the problem that the stepper solves, from the state after the first update.

    The filter applies the jumps itself, so the stepper only has to stop at their times.
    """
    knots = (*problem.knots, *([] if problem.jumps is None else [problem.jumps.listed]))
    return replace(problem, y0=problem.y0 if start.y is None else start.y, jumps=None, knots=knots)


class _EagerFilter:
    """One eager pass of the filter, as a listener to the loop, with checks of its Jacobians."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        members, field, jumps = setup.members, setup.problem.field, setup.problem.jumps
        known = [jumps and jumps.given.update, *field.args]
        of_jumps = setup.differentiator("update", known, members.layout.func_precision())
        self._probed: list[tuple[Differentiator, Callable[[Tensor, Tensor], Tensor]]] = []
        if setup.observer is not None:
            self._probed.append((setup.observer.differentiator, setup.observer))
        if setup.full:
            of_func = setup.differentiator("func", [field.func, *field.args], field.precision)
            of_func.holder = setup.extra, ("func", "args")
            self._probed.append((of_func, setup.slope))
        self._differentiators = [of_jumps, *(each for each, _ in self._probed)]

        sizes, algebra = self._sizes(), _algebra_for(setup)
        problem, prior = setup.with_tolerance_for(sizes), _prior(setup, algebra, sizes)
        self._is_prior_plain = setup.has_prior and prior.factor is None
        steps = StepTransitions(
            problem.tableau, problem.tolerance, members, algebra, setup.rate, setup.scale
        )
        model = Model(members, algebra, steps, setup.data, setup.observer, of_jumps)
        self._listener = Filter(problem, model, prior)
        start = self._listener.start(problem.y0)
        self._problem = _for_stepper(problem, start)
        if isinstance(algebra, Full):
            self._linearise_steps(algebra, of_func, start)

    def _linearise_steps(self, algebra: Full, of_func: Differentiator, start: Resume) -> None:
        """Check `func`'s Jacobian at the start, and make each step compute its transition."""
        setup, problem, members = self._setup, self._problem, self._setup.members
        of_func.probe(partial(setup.slope, setup.t0), members.of(problem.y0), is_first=True)
        level = None if setup.problem.tolerance is None else setup.problem.tolerance.level()
        flow = LinearisedFlow(problem, members, algebra, setup.rate, of_func, setup.extra, level)
        self._problem = replace(problem, wraps_step=partial(LinearisedStep, flow, start.context))

    def _sizes(self) -> Sizes:
        """Return the problem's `Sizes`, and pass the typical ones to all users of differences."""
        setup, observer, design = self._setup, self._setup.observer, None
        if observer is not None:
            observer.differentiator.typical = cast(setup.sizes(None).typical, setup.y0.dtype)
            design = observer.differentiator.probe(partial(observer, setup.t0), setup.y0, True)
        sizes = setup.sizes(design)
        typical = cast(sizes.typical, setup.y0.dtype)
        setup.problem.field.typical = setup.members.for_solver(typical)
        for each in self._differentiators:
            each.typical = typical
        return sizes

    def result(self) -> FilterResult:
        """Run the solve, check its assumptions, and return the filter's result."""
        problem, listener, setup = self._problem, self._listener, self._setup
        stepper = stepper_for(problem, keep_grid=True)
        try:
            run(problem, stepper, [listener])
        except SolverError as error:
            history = listener.history()
            self._check_assumptions(history)
            explain_failure(error, problem, history, setup.slope)
            raise
        history, grid = listener.history(), stepper.grid()
        self._check_assumptions(history)
        points = None if problem.tableau.adaptive else grid.points
        failures = failures_of(problem, history, stepper.failures, points, setup.slope)
        check_prior(listener.shrinkage, problem.layout.dtype)
        failed = failed_members(problem, setup.members.count, failures)
        stats = stats_of(problem, stepper, grid, problem.field.calls, setup.extra.calls)
        return FilterResult(
            history.log_likelihood(failed), replace(stats, failures=failures), history
        )

    def _check_assumptions(self, history: History) -> None:
        """Check the assumptions made at the start, and raise to restart if one was wrong.

        They are that the prior needs no square root, and that autograd gives the right Jacobians.
        The Jacobians are probed again at the middle and the last output time.
        """
        if self._is_prior_plain and has_cancelled(history):
            raise NeedsSquareRoot(WIDE_PRIOR)
        for differentiator in self._differentiators:
            differentiator.confirm()
        if not self._probed:
            return
        times, means = self._problem.times.values, history.means().detach()
        first = self._setup.members.of(self._problem.y0).detach()
        for row in sorted({len(times) // 2, len(times) - 1}):
            y = means[row].where(means[row].isfinite().all(-1, keepdim=True), first)
            for differentiator, function in self._probed:
                differentiator.probe(partial(function, self._setup.clock.at(times[row])), y)
