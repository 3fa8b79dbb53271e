"""From the starts to the best fit: a plain search, guided ones if it is in doubt, a polish."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.tensors import Array
from ..errors import SolverError
from .derivatives import Objective
from .inputs.parameters import Parameters
from .likelihood import GuidedLikelihood, Likelihood, PlainLikelihood
from .noise import GaussianNoise
from .optimiser import Maxima, maximise

# Gains in log-likelihood. A point with a gain of g is sqrt(2 g) standard errors from the maximum.
SEARCHED, POLISHED, CONVERGED = 1e-3, 1e-9, 5e-3
_SAME = 0.05  # two maxima that differ by less count as equally good
_SHARES = np.geomspace(0.1, 1, 8)[:-1]


class Best(NamedTuple):
    """A maximum.

    Attributes:
        is_sharp: Whether the gradient vanishes there, far within the tolerance for `converged`.
    """

    z: Array
    value: float
    converged: bool
    is_sharp: bool = False


def with_scales_for_zeros(objective: Objective) -> Parameters:
    """Give each unbounded unknown that starts at 0 the magnitude at which it begins to matter."""
    parameters, unknowns = objective.parameters, list(objective.parameters.unknowns)
    magnitudes = np.geomspace(1e-12, 1e12, 25)
    for i, (unknown, place) in enumerate(zip(unknowns, parameters.index.T, strict=True)):
        lacks_scale = (unknown.start == 0) & np.isinf(unknown.upper - unknown.lower)
        if not lacks_scale.any():
            continue
        values = np.tile(parameters.values(parameters.start), (1 + len(magnitudes), 1))
        values[1:, place] += magnitudes[:, None] * np.where(unknown.upper > 0, 1, -1) * lacks_scale
        tables = objective.tables(parameters.coordinates(values))[None]
        terms = objective.terms(objective.solve(tables), tables)
        change = np.where(terms.weight > 0, (terms.mean - terms.mean[:, :1]) / terms.stddev, 0)
        matters = ~(abs(change).max((0, 2, 3, 4))[1:] < 0.3)
        if matters.any() and np.isfinite(terms.total()[0, 0]):
            typical = np.where(lacks_scale, magnitudes[matters.argmax()], unknown.typical)
            unknowns[i] = replace(unknown, typical=typical)
    return parameters.with_unknowns(unknowns)


def peaks(objective: Objective, starts: Array) -> Array:
    """Return the largest size of each element of the state, as the median over the starts."""
    model, times = objective.likelihood.model, objective.likelihood.data.timeline.times
    states = model.states(
        objective.tables(starts), np.concatenate([times[:1], times]), objective.solver
    )
    return np.median(np.nan_to_num(np.fmax.reduce(abs(states), (1, 2)), posinf=0.0), 0)


def reaching_best(found: Maxima) -> Array:
    """Return which starts have ended as well as the best one."""
    best = found.value.argmax()
    is_there = abs(found.z - found.z[best]).max(1) < 1e-4
    return np.isfinite(found.value) & ((found.value >= found.value[best] - _SAME) | is_there)


def _is_convincing(objective: Objective, found: Maxima) -> bool:
    """Return whether several starts agree on a fit that explains the data, with white errors."""
    likelihood, data = objective.likelihood, objective.likelihood.data
    if reaching_best(found).sum() < min(2, len(found.z)):
        return False
    tables = objective.tables(found.z[found.value.argmax()])[None, None]
    errors = np.nan_to_num(data.values - likelihood.solve(tables, objective.solver)[0, 0])
    errors = np.where(data.is_censored, 0.0, errors) / data.stddevs()
    unexplained = (errors**2).sum() / data.is_seen.sum()
    columns = [errors[..., j][data.is_seen[..., j]] for j in range(errors.shape[-1])]
    correlation = sum(x[1:] @ x[:-1] for x in columns) / (errors**2).sum()
    is_white = correlation < 0.1 + 3 / np.sqrt(data.is_seen.sum())
    return bool(unexplained < 1e-4 or (is_white and unexplained < 0.5))


def _variations(objective: Objective, starts: Array) -> tuple[Array, Array]:
    """Return how much each element of the state and of its measurement varies over time."""
    model, times = objective.likelihood.model, objective.likelihood.data.timeline.times
    tables = objective.tables(starts)
    states = model.states(tables, times, objective.solver)
    found = []
    for values in states, model.measure(states, tables, times, objective.solver):
        masked = np.ma.masked_invalid(values).reshape(len(starts), -1, values.shape[-1])
        stddev = np.ma.median(masked.std(1) + 1e-3 * abs(masked).mean(1), 0).filled(0.0)
        found.append(np.where(np.isfinite(stddev) & (stddev > 0), stddev, 1.0))
    return found[0], found[1]


def _proposals(objective: Objective, starts: Array) -> Iterator[tuple[Array, int]]:
    """Yield better starts: from a filter's guidance, and then from a growing share of the data.

    Each comes with the iterations that it is worth. Guided starts are near a maximum, or lost.
    """
    model, data = objective.likelihood.model, objective.likelihood.data
    coarse = replace(objective, solver=objective.solver.at_rtol(1e-6))

    def improve(likelihood: Likelihood, z: Array) -> Array:
        return maximise(replace(coarse, likelihood=likelihood), z, 0.1, 12).z

    z = starts
    with contextlib.suppress(ValueError, SolverError):  # the filter refuses some models
        z = improve(GuidedLikelihood(model, data, _variations(objective, starts)), z)
        yield z, 10
    # A chaotic or very long solution leaves the data even then, but not at first.
    for share in _SHARES:
        part = data.first(share)
        z = improve(
            PlainLikelihood(model, part, GaussianNoise(part, model, data.stddevs() / 20)), z
        )
    yield z, 25


def search(objective: Objective, starts: Array) -> Maxima:
    """Return the best point that each start leads to. It raises if all of them fail."""
    found = maximise(objective, starts, SEARCHED, 25)
    is_plain = isinstance(objective.likelihood, PlainLikelihood)
    proposals = _proposals(objective, starts)
    while is_plain and not _is_convincing(objective, found) and (next_try := next(proposals, None)):
        points, iterations = next_try
        new = maximise(replace(objective, central=True), points, SEARCHED, iterations)
        is_better = new.value > found.value
        for kept, other in zip(found, new, strict=True):
            kept[is_better] = other[is_better]
    if not np.isfinite(found.value).any():
        raise_for(objective, starts[0])
    is_contender = (found.gain > SEARCHED) & (found.value > found.value.max() - 10)
    if is_contender.any():
        rows = np.append(np.flatnonzero(is_contender), found.value.argmax())
        new = maximise(objective, found.z[rows], SEARCHED)
        for kept, other in zip(found, new, strict=True):
            kept[rows] = other
    return found


def raise_for(objective: Objective, z: Array) -> None:
    """Raise an error that says why the log-likelihood is not finite at the point `z`."""
    tables, data = objective.tables(z)[None, None], objective.likelihood.data
    try:
        solved = objective.likelihood.solve(tables, objective.solver.patient(), strict=True)
    except SolverError as error:
        reason = (
            str(error).removeprefix("Batch member ").partition(" With options['on_failure']")[0]
        )
        raise SolverError(
            "No start could be solved. Give a better guess or bounds for the unknowns. From the "
            f"given values, series {reason}",
            time=error.time,
            cause=error.cause,
        ) from None
    faults = np.argwhere(~np.isfinite(objective.terms(solved, tables).log_prob[0, 0]))
    where = "it is finite, but not at a small change of the unknowns"
    if len(faults):
        series, row, column = fault = tuple(faults[0])
        where = (
            f"it is not for the measurement {data.values[fault]:g} at "
            f"t={data.timeline.times[1 + row, series]:g} in column {column} of series {series}, "
            f"where the model gives {solved[0, 0][fault]:g}"
        )
    raise ValueError(
        f"The log-likelihood is not finite at any start. At the given values {where}. Check that "
        "observe is finite, that the noise's arguments are valid, and that the data are in its "
        "support."
    )


def polish(objective: Objective, z: Array) -> Best:
    """Converge from a point near a maximum, with central differences."""
    objective = replace(objective, central=True)
    (end,), (value,), (gain,) = maximise(objective, z[None], POLISHED)
    if not np.isfinite(value):
        return Best(z, float(objective.values(z[None])[0]), False)
    if gain <= CONVERGED:
        return Best(end, value, True, gain < 1e-6)
    return _without_derivatives(objective, end, value)


def _without_derivatives(objective: Objective, z: Array, value: float) -> Best:
    """Finish on a likelihood that has kinks, or that is rough with the solver's error."""
    from scipy.optimize import minimize  # only here, since it is slow to import

    parameters, here = objective.parameters, objective.expand(z[None])
    curvatures, axes = np.linalg.eigh(here.information[0])
    basis, failures = axes / np.sqrt(curvatures.clip(min=0) + 100), []
    newton = axes @ (here.gradient[0] @ axes / (curvatures.clip(min=0) + 100))
    if abs(newton).max() < min(10 * objective.solver.roughness, 1e-5):  # as for noise-free data
        return Best(z, value, True)
    if len(z) > 12:  # a simplex that has collapsed then proves nothing
        return Best(z, value, False)

    def point(u: Array) -> Array:
        return (z + basis @ u).clip(parameters.lower, parameters.upper)

    def loss(u: Array) -> float:
        found = objective.values(point(u)[None])[0]
        failures.append(np.isinf(found))
        return -found

    simplex = np.concatenate([np.zeros((1, len(z))), np.eye(len(z)) / 2])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-3, "maxfev": 100 * len(z)}
    end = minimize(loss, simplex[0], method="Nelder-Mead", options=options)
    has_converged = end.success and not any(failures) and -end.fun < value + 1
    return Best(point(end.x), -end.fun, bool(has_converged))
