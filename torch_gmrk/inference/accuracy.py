"""`global_tolerance`: solve, calibrate and refine until the answer itself meets the tolerances.

A solve's scaled error is the largest, over the output times, of the solver's norm of
error / (atol + rtol |y|). The global calibration's `stddev` stands in for the error.
"""

import math
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..common.hints import State
from ..common.tensors import Array, download, upload
from ..common.tolerance_search import ToleranceSearch
from ..errors import SolverError
from ..rk.inputs.options import ADAPTIVE_BUDGET, SolverSettings, number
from ..rk.inputs.problem import Problem
from ..rk.inputs.refinement import scale_tolerance, subdivided
from ..rk.inputs.tolerance import Tolerance
from ..rk.methods.names import is_handed_over, select
from ..stats import Stats
from .infer import FlatPosterior, infer
from .richardson import rounding_share
from .settings import PosteriorSettings, posterior_settings

# The scaled error at which a round is accepted, and the one that the next round aims for.
_ACCEPTED, _AIM = 0.8, 0.4
# The largest factor by which one round multiplies the number of fixed steps. An error that calls
# for more says little about how fast it will fall.
_MOST_PARTS = 16

_ADVICE = {
    "precision": (
        "Rounding in {dtype} keeps it from falling. Raise rtol and atol, or use a wider dtype."
    ),
    "budget": (
        "It would take more than {budget:,.0f} steps. Raise rtol and atol, use a method of higher "
        "order, or raise options['max_num_steps']."
    ),
    "sensitivity": (
        "Smaller steps do not bring the error down, as with a chaotic, discontinuous or random "
        "func. Shorten the interval, list jumps in options['jump_t'], or raise rtol and atol."
    ),
}


class _Round(NamedTuple):
    """The outputs and errors of a round that missed the tolerance, for the error message."""

    outputs: Tensor
    errors: Array  # (T, B), scaled


def infer_within_tolerance(
    problem: Problem, solver: SolverSettings, settings: PosteriorSettings
) -> FlatPosterior:
    """Return `infer`'s posterior, with steps so small that each scaled error is at most 1."""
    return _refined_and_inferred(problem, solver, settings)[1]


def _refined_and_inferred(
    problem: Problem, solver: SolverSettings, settings: PosteriorSettings
) -> tuple[Problem, FlatPosterior]:
    """Return the refinement of `problem` that meets the tolerance, and its posterior."""
    tolerance = problem.tolerance or Tolerance(
        problem.layout, solver.rtol, solver.atol, problem.options.norm
    )
    if settings.rule == "global" and problem.subdivisions == 1:
        return _search(problem, tolerance, settings)

    # The rounds cannot give the posterior that is wanted, so one more solve follows them.
    mode = "continue" if settings.mode == "continue" else "chain"
    measuring = PosteriorSettings(mode, "global", None, detach=True, dense=False)
    refined, measured = _search(replace(problem, subdivisions=1), tolerance, measuring)
    stats = measured.stats
    del measured
    refined.field.calls = 0
    found = infer(
        replace(refined, subdivisions=refined.subdivisions * problem.subdivisions), settings
    )
    return refined, found._replace(stats=found.stats.after(stats))


def solve_within_tolerance(problem: Problem, solver: SolverSettings) -> tuple[State, Problem]:
    """Return a solution that meets the tolerance, and the refinement of `problem` that gave it."""
    measuring = posterior_settings(problem, "chain", "global", detach=True, dense=False)
    refined, found = problem.solved_by(lambda x: _refined_and_inferred(x, solver, measuring))
    return problem.layout.unpack_series(found.marginals.mean), refined


def refined_alike(other: SolverSettings, problem: Problem, refined: Problem) -> SolverSettings:
    """Return the settings `other`, refined by the factor by which `refined` refines `problem`."""
    if problem.tolerance is not None and refined.tolerance is not None:
        sizes = (x.rtol.sum() + x.atol.sum() for x in (refined.tolerance, problem.tolerance))
        factor = float(next(sizes) / next(sizes))
        parts = factor ** (-1 / problem.tableau.order)
    else:
        parts = refined.subdivisions / problem.subdivisions
        if problem.options.step_size is not None and refined.options.step_size is not None:
            parts *= number("step_size", problem.options.step_size / refined.options.step_size)
        factor = parts**-problem.tableau.order
    options = dict(other.options)
    if options.get("step_size") is not None:
        options["step_size"] = options["step_size"] / parts
    elif parts > 1 and not (is_handed_over(other.method) or select(other.method, {}).adaptive):
        options["grid_constructor"] = subdivided(options.get("grid_constructor"), math.ceil(parts))
    tolerances = (scale_tolerance(x, factor) for x in (other.rtol, other.atol))
    return SolverSettings(next(tolerances), next(tolerances), other.method, options)


def _search(
    problem: Problem, tolerance: Tolerance, settings: PosteriorSettings
) -> tuple[Problem, FlatPosterior]:
    """Return the first refinement of `problem` that is accurate enough, and its posterior.

    If no round reaches the safety margin, the last one that met the tolerance itself is returned.
    """
    met: list[tuple[Problem, FlatPosterior]] = []
    try:
        return _refine(problem, tolerance, settings, met)
    except SolverError as error:
        if error.scaled_error is None or not met:
            raise
    return met[-1]


def _refine(
    problem: Problem,
    tolerance: Tolerance,
    settings: PosteriorSettings,
    met: list[tuple[Problem, FlatPosterior]],
) -> tuple[Problem, FlatPosterior]:
    """Solve in ever finer rounds, and return the first whose scaled errors are within `_ACCEPTED`.

    If there is none, raise `SolverError`. The list `met` is set to the last round that met the
    tolerance without that margin, for the caller to fall back on.
    """
    refined, search, layout = problem, ToleranceSearch(_ACCEPTED, _AIM), problem.layout
    stats: Stats | None = None
    best: _Round | None = None
    for factors in search:
        if best is not None and problem.tableau.adaptive:
            scale = upload(factors.reshape(layout.member_shape), layout.device, layout.real_dtype)
            refined = replace(problem, tolerance=tolerance.scaled(scale))
        refined.field.calls = 0
        try:
            found = infer(refined, settings)
        except SolverError as error:
            if best is None or error.cause not in ("budget", "precision", "underflow", "stiffness"):
                raise
            _refuse(
                problem, best, "budget" if error.cause in ("budget", "stiffness") else "precision"
            )
        steps = np.atleast_1d(np.asarray(found.stats.accepted))
        stats = found.stats if stats is None else found.stats.after(stats)
        errors, rounding = _scaled_errors(problem, tolerance, found, steps)
        worst = errors.max(0)
        if (worst <= _ACCEPTED).all():
            return refined, found._replace(stats=stats)
        if (worst <= 1).all():
            met[:] = [(refined, found._replace(stats=stats))]
        if best is None or worst.max() <= best.errors.max():
            best = _Round(found.marginals.mean.detach(), errors)
        del found  # and with it the round's graph

        if ((worst > _ACCEPTED) & (rounding > _ACCEPTED)).any():
            needed = steps.max() * worst.max() ** (1 / problem.tableau.order)
            if needed > (problem.options.max_num_steps or ADAPTIVE_BUDGET):
                _refuse(problem, best, "budget", rounding.max())
            _refuse(problem, best, "precision", rounding.max())
        if problem.tableau.adaptive:
            search.floor = _rounding_floor(problem, tolerance, best)
            search.report(worst)
        else:
            # Rounded, so that the bars' last digits, which depend on `dense`, cannot change it.
            wanted = 2 ** (np.round(4 * np.log2(max(_AIM / worst.max(), 1e-300))) / 4)
            refined = _with_smaller_steps(refined, best, wanted, steps.max())
    assert best is not None
    _refuse(problem, best, "sensitivity")


def _scaled_errors(
    problem: Problem, tolerance: Tolerance, found: FlatPosterior, steps: Array
) -> tuple[Array, Array]:
    """Return the scaled errors (T, B), and the scaled error (B,) that rounding alone causes."""
    layout, mean, stddev = problem.layout, found.marginals.mean, found.marginals.stddev
    with torch.no_grad():
        both = [tolerance.scaled_errors(x, mean) for x in (stddev, mean.abs())]
    errors, sizes = download(torch.stack(both))
    errors[:, list(found.stats.failures)] = 0  # their outputs are NaN, and claim nothing
    share = rounding_share(layout.work_dtype, layout.dtype, steps)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf), share * np.nan_to_num(sizes).max(0)


def _rounding_floor(problem: Problem, tolerance: Tolerance, best: _Round) -> Array:
    """Return each member's factor on the tolerances at which they allow an error of one ulp."""
    with torch.no_grad():
        sizes = download(tolerance.scaled_errors(best.outputs.abs(), best.outputs))
    return torch.finfo(problem.layout.work_dtype).eps * np.nan_to_num(sizes).max(0)


def _with_smaller_steps(problem: Problem, best: _Round, wanted: float, steps: int) -> Problem:
    """Return `problem` with fixed steps that should multiply the error by `wanted`.

    A step is cut into at most about `_MOST_PARTS`. Raise if the steps would exceed the budget.
    """
    options = problem.options
    needed = wanted ** (-1 / problem.tableau.order)
    parts = min(needed, _MOST_PARTS)
    # After many steps the error is as the order predicts, unless the solution is lost.
    expected = steps * (needed if steps >= 1000 and math.isfinite(best.errors.max()) else parts)
    if min(expected, steps * _MOST_PARTS**2) > (options.max_num_steps or ADAPTIVE_BUDGET):
        _refuse(problem, best, "budget")
    if options.step_size is None:
        return replace(problem, subdivisions=problem.subdivisions * math.ceil(parts))
    span = float((problem.times.values[-1] - problem.times.values[0]).max())
    size = min(number("step_size", options.step_size), span)
    return replace(
        problem, options=replace(options, step_size=span / math.ceil(span / size * parts))
    )


def _refuse(problem: Problem, best: _Round, cause: str, rounding: float = 0.0) -> NoReturn:
    """Raise the `SolverError` for a tolerance that cannot be met, with the best round's outputs."""
    layout, times, short = problem.layout, problem.times, best.errors > _ACCEPTED
    members = np.flatnonzero(short.any(0))
    first = members[0]
    time = float(times.values[short[:, first].argmax(), first] * times.sign[first])
    advice = _ADVICE[cause].format(
        dtype=layout.dtype, budget=problem.options.max_num_steps or ADAPTIVE_BUDGET
    )
    if cause == "budget" and rounding > _ACCEPTED:
        advice += (
            f" Rounding in {layout.dtype} would also be too large, so widen the dtype as well."
        )
    if math.isfinite(best.errors.max()):
        advice += f" Tolerances {2 * best.errors.max():.2g} times as large can be met."
    subject = f" for batch member {first} (see .members)" if layout.per_sample else ""
    error = SolverError(
        f"global_tolerance cannot be met{subject} from t={time:.7g} on. The best solve's error is "
        f"{best.errors.max():.3g} times the tolerance; it is in .outputs. {advice}",
        time=time,
        cause=cause,
        members=tuple(members.tolist()) if layout.per_sample else (),
    )
    error.scaled_error, error.outputs = float(best.errors.max()), layout.unpack_series(best.outputs)
    raise error from None
