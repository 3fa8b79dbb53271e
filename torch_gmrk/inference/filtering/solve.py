"""From the arguments of `odeint_filter` to its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.compat import transforms_active
from ...common.hints import Args, Func, State, TimeLike
from ...common.tensors import cast, flags_if_readable, has_float64, in_forward_mode, upload
from ...errors import SolverError
from ...gp.kalman.adjoints import FullWithAdjoints
from ...gp.kalman.algebra import Covariance
from ...gp.kalman.diagonal import Diagonal
from ...gp.kalman.full import Full
from ...gp.kalman.result import FilterResult
from ...rk.grid.stage_times import StageTimes
from ...rk.inputs.combinations import FILTER, HANDED_OVER, TIME_GRADIENTS, refuse_pairs
from ...rk.inputs.options import SolverSettings
from ...rk.inputs.problem import Problem, define
from ...rk.inputs.refinement import refined_settings
from ...rk.inputs.state import leaves
from ...rk.loop.loop import run, stepper_for
from ...rk.methods.names import is_handed_over
from ...rk.stepping.stepper import Stepper
from ..infer import stats_of
from .data import Data, state_stddev
from .diagnosis import check_domain, check_prior, has_cancelled, how_far, unreported_failures
from .filter import Filter, Model
from .flow.jacobians import Differentiator, NeedsDifferences
from .flow.step import LinearisedFlow, LinearisedStep
from .history import History
from .members import StateMembers
from .observer import Observer
from .settings import FilterSettings, check_size
from .units import looks_narrow, sizes_of, tolerance_for
from .walk import StepTransitions

_LARGE = 2**14  # entries of the matrices, from which memory and products set the cost
_WIDE_PRIOR = "y0_std"


class _NeedsSquareRoot(Exception):
    """The prior is wider than it looked, so the solve must start again with its square root."""


def _define(func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args) -> Problem:
    if is_handed_over(settings.method):
        refuse_pairs([HANDED_OVER, FILTER])
    problem = define(func, y0, t, settings, args)
    if problem.subdivisions > 1 and problem.tableau.adaptive:  # its steps depend on the data
        finer = refined_settings(settings, problem.field.precision, problem.subdivisions)
        problem = replace(define(func, y0, t, finer, args), subdivisions=1)
    shifts = problem.times.shift, problem.jumps and problem.jumps.shift()
    problem.refuse_with(FILTER, *[TIME_GRADIENTS for shift in shifts if shift is not None])
    return replace(problem, stops_at_outputs=True)


def solve_filter(
    func: Func,
    y0: State,
    t: TimeLike,
    data: Any,
    model: FilterSettings,
    settings: SolverSettings,
    args: Args,
) -> FilterResult:
    learnt: set[str] = set()  # the functions that autograd cannot follow, and _WIDE_PRIOR

    def solve(problem: Problem) -> FilterResult:
        while True:
            try:
                return _FilterSolve(problem, data, model, learnt).result()
            except (NeedsDifferences, _NeedsSquareRoot) as needed:
                learnt.update(needed.args)

    return _define(func, y0, t, settings, args).solved_by(solve)


class _FilterSolve:
    """One run of the filter, with its set-up and its checks."""

    def __init__(
        self, problem: Problem, data: Any, settings: FilterSettings, learnt: set[str]
    ) -> None:
        layout, members, field = problem.layout, StateMembers(problem.layout), problem.field
        wide = (settings.full or settings.observe is not None) and has_float64(layout.device)
        like = problem.y0.new_zeros((), dtype=torch.float64 if wide else layout.work_dtype)
        if settings.full:
            check_size(problem, members, like)
        y0_std = state_stddev(settings.y0_std, "y0_std", members, like)
        rate = state_stddev(settings.process_std, "process_std", members, like).square()
        scale = settings.step_scale(members, like)
        self._members, self._extra = members, field.twin()
        self._clock = StageTimes(layout, problem.times, ())
        t0, y0 = self._clock.at(problem.times.values[0]), members.of(problem.y0)

        def differentiator(name: str, known: list[Any], precision: torch.dtype) -> Differentiator:
            return Differentiator(name, known, precision, name in learnt)

        coarsest, update = layout.func_precision(), problem.jumps and problem.jumps.given.update
        of_jumps = differentiator("update", [update, *field.args], coarsest)
        self._probed: list[tuple[Differentiator, Callable[[Tensor, Tensor], Tensor]]] = []
        observer = rows = design = None
        if data is not None:
            if settings.observe is not None:
                of_observe = differentiator("observe", [settings.observe], coarsest)
                observer = Observer(settings.observe, members, of_observe, t0, y0)
                self._probed.append((of_observe, observer))
            shapes = (observer.outputs, "observe's result") if observer else (members, "y0")
            rows = Data(data, settings.noise_std, *shapes, problem, like)
        if observer is not None:
            typical = sizes_of(problem, y0, y0_std, rate, None, None).typical
            observer.differentiator.typical = cast(typical, y0.dtype)
            design = observer.differentiator.probe(partial(observer, t0), y0, is_first=True)
        if settings.full:
            of_func = differentiator("func", [field.func, *field.args], field.precision)
            self._probed.append((of_func, self._slope))
        self._differentiators = [of_jumps, *(each for each, _ in self._probed)]
        sizes = sizes_of(
            problem, y0, y0_std, rate, None if observer and design is None else rows, design
        )
        typical = cast(sizes.typical, y0.dtype)
        field.typical = members.for_solver(typical)
        for each in self._differentiators:
            each.typical = typical
        level = None
        if problem.tolerance is not None:
            level = problem.tolerance.level()
            problem = replace(problem, tolerance=tolerance_for(problem.tolerance, sizes, members))

        large = settings.full and members.count * members.size**2 >= _LARGE
        large = large and torch.is_grad_enabled() and not problem.options.checkpoint
        large = large and not (transforms_active() or in_forward_mode())
        form = FullWithAdjoints if large else Full
        algebra = form(members.size, like) if settings.full else Diagonal()
        covariance = Covariance(algebra.diagonal(y0_std.square()))
        is_exact = all(isinstance(x, (int, float)) and x == 0 for x in leaves(settings.y0_std))
        self._is_prior_plain = False
        if settings.full and data is not None and not is_exact:
            self._is_prior_plain = _WIDE_PRIOR not in learnt and looks_narrow(y0_std, sizes)
            if not self._is_prior_plain:
                covariance = Covariance(0 * covariance.plain.detach(), algebra.diagonal(y0_std))
        steps = StepTransitions(problem, members, algebra, rate, scale)
        model = Model(members, algebra, steps, rows, observer, of_jumps)
        self._listener = Filter(problem, model, covariance)

        start = self._listener.start(problem.y0)
        # The filter applies the jumps, between its rows. The stepper only has to stop at them.
        knots = (*problem.knots, *([] if problem.jumps is None else [problem.jumps.listed]))
        problem = replace(
            problem, y0=problem.y0 if start.y is None else start.y, jumps=None, knots=knots
        )
        if isinstance(algebra, Full):
            of_func.probe(partial(self._slope, t0), members.of(problem.y0), is_first=True)
            flow = LinearisedFlow(problem, members, algebra, rate, of_func, self._extra, level)
            problem = replace(problem, wraps_step=partial(LinearisedStep, flow, start.context))
        self._problem = problem

    def _slope(self, t: Tensor, y: Tensor) -> Tensor:
        return self._members.of(self._extra(t, self._members.for_solver(y)))

    def result(self) -> FilterResult:
        problem, listener, members = self._problem, self._listener, self._members
        stepper = stepper_for(problem, keep_grid=True)
        try:
            run(problem, stepper, [listener])
        except SolverError as error:
            history = listener.history()
            self._confirm(history)
            if error.cause == "non-finite" and (reached := how_far(history)) is not None:
                check_domain(problem, history, reached, self._slope, 0.0)
            error.outputs = history.restore(Tensor.detach, history.means())
            raise
        history = listener.history()
        self._confirm(history)
        failures = self._failures(history, stepper)
        check_prior(listener.shrinkage, problem.layout.dtype)
        failed = None
        if failures:
            count = problem.layout.batch if problem.layout.per_sample else members.count
            given_up = np.isin(np.arange(count), list(failures)).repeat(members.count // count)
            failed = upload(given_up, problem.layout.device)
        stats = stats_of(problem, stepper, stepper.grid(), problem.field.calls, self._extra.calls)
        return FilterResult(
            history.log_likelihood(failed), replace(stats, failures=failures), history
        )

    def _confirm(self, history: History) -> None:
        """Check what was assumed at the start. Jacobians are probed at the middle and last rows."""
        if self._is_prior_plain and has_cancelled(history):
            raise _NeedsSquareRoot(_WIDE_PRIOR)
        for differentiator in self._differentiators:
            differentiator.confirm()
        if not self._probed:
            return
        times, means = self._problem.times.values, history.means().detach()
        first = self._members.of(self._problem.y0).detach()
        for row in sorted({len(times) // 2, len(times) - 1}):
            y = means[row].where(means[row].isfinite().all(-1, keepdim=True), first)
            for differentiator, function in self._probed:
                differentiator.probe(partial(function, self._clock.at(times[row])), y)

    def _failures(self, history: History, stepper: Stepper) -> dict[int, str]:
        """Return the cause for each member that has failed. Raises if the model is at fault."""
        problem, failures = self._problem, dict(stepper.failures)
        raises = problem.options.on_failure == "raise"
        if history.data is not None and history.data.stddev is None:
            noise, predicted = history.noise(history.data), history.finite_rows().unsqueeze(-1)
            bad = flags_if_readable((predicted & ~((noise > 0) & noise.isfinite())).any(-1).any(0))
            if bad is not None and bad.any() and raises:
                raise ValueError(
                    "The function noise_std must return positive and finite values wherever there "
                    f"is data, but did not for member {bad.argmax()}. Give it a floor, as in "
                    "(0.01**2 + (0.1 * mean) ** 2).sqrt()."
                )
            each = self._members.count // problem.layout.batch
            failures |= dict.fromkeys(
                (np.flatnonzero([] if bad is None else bad) // each).tolist(), "non-finite"
            )
        reached = how_far(history)
        if reached is None:
            return failures
        if raises and not problem.tableau.adaptive:
            longest = float(np.diff(stepper.grid().points, axis=0).max(initial=0))
            check_domain(problem, history, reached, self._slope, longest)
        return failures | unreported_failures(problem, history, reached, failures)
