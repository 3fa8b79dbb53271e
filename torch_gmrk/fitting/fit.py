"""The entry point. docs/fitting.md shows how to use it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..common.hints import Func, OptionsLike, TimeLike
from ..common.tensors import Array
from ..common.user_code import warn
from ..errors import missing_extra
from ..rk.inputs.options import SolverSettings, as_mapping
from .derivatives import Objective
from .inputs.arrays import Values
from .inputs.starts import check_starts, starting_points
from .likelihood import FilterLikelihood, PlainLikelihood
from .noise import GaussianNoise
from .results.result import FitResult
from .search import peaks, polish, raise_for, reaching_best, search, with_scales_for_zeros
from .setup import check_all_used, define
from .solver import SEARCH_RTOL

_DEFAULT_RTOL, _DEFAULT_ATOL = 1e-7, 1e-9


def fit(
    func: Func,
    y0: Values | Func,
    t: TimeLike,
    data: Values,
    params: Mapping[str, Any],
    *,
    observe: Func | None = None,
    noise: Values | Func = None,
    censor_below: Values = None,
    process_std: Values | Func = 0.0,
    t0: Values = None,
    starts: int | Sequence[Mapping[str, Any]] = 16,
    seed: int | None = 0,
    rtol: Values = _DEFAULT_RTOL,
    atol: Values = _DEFAULT_ATOL,
    method: str | None = None,
    options: OptionsLike = None,
) -> FitResult:
    """Estimate a model's parameters from data by maximum likelihood, with their errors.

    It searches from many starts at once, in float64 and in a kernel. It warns of unknowns that the
    data cannot determine, of estimates on a bound, and of a solver error that matters.

    Args:
        func: `func(t, y, p)` returns dy/dt for one series, as a tensor or a list. `y` has shape
            (d,), and `p` is a dict of scalar tensors.
        y0: The state at `t0`: shape (d,), (B, d) for B series, or a function `y0(p)`.
        t: Shape (T,), or (T, B) with NaN as padding. Times may repeat, and be in any order.
        data: Shape (T,), (T, m) or (T, B, m), with NaN or a mask for what was not measured.
        params: A `Param` for each unknown, and the value of each known parameter. Either is one
            number, or one for each series.
        observe: `observe(t, y, p)` returns the m measurements. The default is the state itself.
        noise: None for Gaussian noise with an unknown stddev in each column; a known stddev that
            broadcasts to `data`; or `noise(mean, p)`, which returns a `torch.distributions` object
            for the m measurements at one time.
        censor_below: A limit of detection that broadcasts to `data`. Data at or below it count by
            the probability of being so.
        process_std: Noise in the state, per square root of time: a number, one for each element, or
            a function of `p`. Unless it is 0, the likelihood is that of `odeint_filter`.
        t0: One time, or one for each series. The default is each series' earliest time.
        starts: Their number: the given values, and others up to 4x off or spread between finite
            bounds. Or a list of dicts, each with the values that differ from the given ones.
        seed: For the starts. No global generator is used.
        rtol: As for `odeint`. The default is lowered if the solver's error hides the maximum.
        atol: As for `odeint`. The default is lowered for a state that is small beside it.
        method: By default dopri5, or radau5 if the problem turns out stiff.
        options: As for `odeint`. `Jumps` may differ by series, and their `update(t, y, value, p)`
            is written for one. "compile" and "progress" are on unless they are False.

    Returns:
        The estimates and their errors. It prints as a table.

    Raises:
        SolverError: If no start can be solved.

    Examples:
        >>> t, data = [0, 1, 2, 3, 4], [10.1, 6.0, 3.7, 2.2, 1.4]
        >>> params = {"rate": Param(1, lower=0), "amount": Param(5)}
        >>> result = fit(lambda t, y, p: -p["rate"] * y, lambda p: [p["amount"]], t, data, params)
        >>> low, high = result.interval("rate")
    """
    options = as_mapping(options)
    check_starts(starts, seed)
    with np.errstate(all="ignore"), torch.no_grad(), _progress(options.get("progress")) as tick:
        likelihood, parameters, solver = define(
            func,
            y0,
            t,
            data,
            params,
            observe=observe,
            noise=noise,
            censor_below=censor_below,
            process_std=process_std,
            t0=t0,
            settings=SolverSettings(rtol, atol, method, options),
        )
        objective = Objective(likelihood, parameters, solver, on_evaluation=tick)
        objective = _with_scales(objective, likelihood)
        points = starting_points(objective.parameters, starts, seed)
        if _is_default(atol, _DEFAULT_ATOL):
            objective = _with_fitting_atol(objective, points)
        result = _fitted(objective, likelihood, points, _is_default(rtol, _DEFAULT_RTOL))
    for message in result._report.warnings():
        warn(message)
    return result


def _is_default(tolerance: object, default: float) -> bool:
    return isinstance(tolerance, float) and tolerance == default


def _with_scales(objective: Objective, likelihood: PlainLikelihood | FilterLikelihood) -> Objective:
    """Find the scales of unknowns that start at 0. The filter needs a guess for the noise too."""
    if isinstance(likelihood, FilterLikelihood):
        objective = _with_noise(objective, likelihood, likelihood.data.stddevs() / 4)
    return replace(objective, parameters=with_scales_for_zeros(objective))


def _with_noise(
    objective: Objective, likelihood: PlainLikelihood | FilterLikelihood, stddev: Array
) -> Objective:
    """Add the noise's stddevs to the unknowns, if they are unknown."""
    noise, data = likelihood.noise, likelihood.data
    if not isinstance(noise, GaussianNoise) or noise.known is not None:
        return objective
    is_measured = (data.is_seen & ~data.is_censored).sum((0, 1)) > 0
    return replace(
        objective, parameters=objective.parameters.with_noise(stddev, noise.floor, is_measured)
    )


def _with_fitting_atol(objective: Objective, points: Array) -> Objective:
    """Lower `atol` until it is small beside each element of the state, apart from rounding."""
    solver, sizes = objective.solver, peaks(objective, points)
    least = sizes[sizes > 1e-12 * sizes.max()].min(initial=np.inf)
    atol = np.minimum(solver.atol, max(solver.rtol.max(), SEARCH_RTOL) * least)
    return replace(objective, solver=replace(solver, atol=np.array(atol)))


def _fitted(
    objective: Objective,
    likelihood: PlainLikelihood | FilterLikelihood,
    points: Array,
    may_tighten: bool,
) -> FitResult:
    """Search from the starting `points`, converge on the best maximum, and return the result.

    With `may_tighten`, the tolerances are lowered if the solver's error hides the maximum.
    """
    solver = objective.solver
    found = search(replace(objective, solver=solver.at_rtol(SEARCH_RTOL)), points)
    check_all_used(likelihood.model, objective.parameters)
    # Of maxima that are equally good, such as mirror images, the guess chooses.
    is_tied = reaching_best(found) & (found.value >= found.value.max() - 0.01)
    distances = np.linalg.norm(found.z - objective.parameters.start, axis=1)
    chosen = found.z[np.where(is_tied, distances, np.inf).argmin()]

    objective = replace(objective, solver=solver.patient(), central=True)
    values = found.value
    if solver.at_rtol(SEARCH_RTOL) is not solver:
        values = np.where(np.isfinite(values), objective.values(found.z), -np.inf)
    best = polish(objective, chosen)
    if not np.isfinite(best.value):
        raise_for(objective, chosen)
    if may_tighten and solver.is_adaptive and not best.is_sharp:
        # The solver's error makes the likelihood rough, above all where func has a switch.
        finer = replace(objective, solver=objective.solver.at_rtol(1e-10))
        if (better := polish(finer, best.z)).converged:
            objective, best = finer, better
    if isinstance(likelihood, PlainLikelihood) and isinstance(likelihood.noise, GaussianNoise):
        stddev = likelihood.noise.best_stddev(objective.solve(objective.tables(best.z)))
        objective = _with_noise(objective, likelihood, stddev)
        best = best._replace(z=np.concatenate([best.z, objective.parameters.start[len(best.z) :]]))
    return FitResult(objective, likelihood, best, found, values)


@contextlib.contextmanager
def _progress(wanted: object) -> Iterator[Callable[[], object]]:
    """Yield a function that counts an evaluation. By default the count shows after two seconds."""
    bar = None
    try:
        if wanted is None or wanted:
            from tqdm import tqdm

            layout = "fit: {n} evaluations [{elapsed}]"
            bar = tqdm(bar_format=layout, delay=0 if wanted else 2, leave=False)
    except ImportError as error:
        if wanted:
            raise missing_extra("options['progress']", "tqdm", "progress") from error
    try:
        yield lambda: None if bar is None or bar.disable else bar.update()
    finally:
        if bar is not None:
            bar.close()
