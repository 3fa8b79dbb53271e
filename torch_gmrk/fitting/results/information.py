"""The covariance of the estimates, and which of them the data do not determine."""

import itertools
from typing import NamedTuple

import numpy as np

from ...common.tensors import Array
from ..derivatives import Expansion, Objective, differentiate, gather

_STEP = 0.02  # for second differences of the likelihood's cheap part, in standard errors


class Uncertainty(NamedTuple):
    """Arrays over the n coordinates.

    Attributes:
        covariance: It is finite; where the data say nothing, it is huge.
        is_vague: The standard error is several times the unknown's own size.
        is_undetermined: It is so vague that a standard error has no meaning.
        is_confounded: It is vague, but would not be if the other unknowns were known.
        is_maximum: False if the log-likelihood curves upwards in some direction.
    """

    covariance: Array
    is_vague: Array
    is_undetermined: Array
    is_confounded: Array
    is_on_bound: Array
    is_maximum: bool


def _invert(information: Array, here: Expansion, error: float) -> tuple[Array, Array]:
    """Return the inverse, and the unknowns whose variance is mostly from directions without any.

    Each coordinate's difference is measured in units of its own error. Directions in which the
    predictions change by less than that are given a curvature of one such unit.
    """
    change = here.steps[0] * np.sqrt(information.diagonal())
    units = here.steps[0] / np.maximum(30 * error * here.size[0], 1e-5 * change).clip(min=1e-12)
    curvatures, axes = np.linalg.eigh(information * np.outer(units, units))
    shares = axes**2 / np.maximum(curvatures, 1)
    is_null = shares[:, curvatures <= 1].sum(1) > shares.sum(1) / 2
    return (axes / np.maximum(curvatures, 1)) @ axes.T * np.outer(units, units), is_null


class _Linearised(NamedTuple):
    """A solve near the estimate, as `base + slopes (local coordinates - local)`.

    Attributes:
        shift: Shape (B, G): from `local` to the maximum of the linearised likelihood.
    """

    local: Array
    base: Array
    slopes: Array
    shift: Array


def _curvatures(
    objective: Objective, line: _Linearised, directions: Array, longest: Array
) -> Array:
    """Return each series' negative second derivative along directions (D, B, G), as (2, D, B).

    The solution's own second derivative comes from steps of `longest`, and enters linearly. The
    rest is a second difference with the linearised solution, at two step sizes. Both are taken
    where the gradient is zero, since on a curved ridge even a small one would change the result.
    """
    table, signs = objective.parameters.table, np.array([1.0, -1.0])[:, None, None]
    ends = objective.solve(table(line.local + signs * (longest[..., None] * directions)[:, None]))
    short = np.minimum(_STEP, longest / 2)
    multiples = np.array([0.0, 0, 0, 1, -1, 2, -2])[:, None, None]
    moves = line.shift + multiples * (short[..., None] * directions)[:, None]
    solved = line.base + np.einsum("dvbg,gbtm->dvbtm", moves, line.slopes[0])
    solved[:, 1:3] += signs[..., None] * (ends.sum(1, keepdims=True) - 2 * line.base)
    log_prob = objective.terms(solved, table(line.local + moves)).log_prob
    rises = (log_prob[:, 1:] - log_prob[:, :1]).sum((3, 4)).swapaxes(0, 1)
    from_solution = (rises[0] - rises[1]) / (2 * longest**2)
    from_noise = [(rises[2] + rises[3]) / short**2, (rises[4] + rises[5]) / (2 * short) ** 2]
    return -(from_solution + np.array(from_noise))


def _observed(objective: Objective, z: Array, here: Expansion, is_free: Array) -> Array | None:
    """Return the observed information of the free coordinates, or None if it does not exist.

    The second differences run along directions of one standard error, in which the information is
    near the identity. So their errors cannot swamp a direction that the data barely determine.
    """
    parameters, block = objective.parameters, np.ix_(is_free, is_free)
    index, room = parameters.index, np.minimum(z - parameters.lower, parameters.upper - z)
    covariance, count = np.eye(len(z)), index.shape[1]
    covariance[block] = _inverse(here.information[0][block])
    roots = np.linalg.cholesky(covariance[index[:, :, None], index[:, None, :]])
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    weights = np.eye(count)[np.array(pairs)].sum(1)
    directions = np.einsum("bij,dj->dbi", roots * is_free[index][..., None], weights)
    steps = np.minimum(here.steps[0] * objective.solver.roughness ** (-1 / 12), room / 2)
    longest = 1 / np.where(directions == 0, 1e-9, abs(directions) / steps[index]).max(2)

    base, slopes, _ = differentiate(objective.solve, parameters, z[None], here.steps, True)
    shift = covariance @ (here.gradient[0] * is_free)
    line = _Linearised(z[index], base, slopes, shift[index] * (abs(shift) <= room / 2).all())
    groups = objective.groups(len(pairs), 7)
    along, coarser = np.concatenate(
        [_curvatures(objective, line, directions[x], longest[x]) for x in groups], 1
    )
    if not (abs(along - coarser) < 0.1).all():  # as at a kink
        return None
    whitened = np.empty((len(index), count, count))
    single = {i: along[k] / 4 for k, (i, j) in enumerate(pairs) if i == j}
    for k, (i, j) in enumerate(pairs):
        whitened[:, i, j] = whitened[:, j, i] = (along[k] - single[i] - single[j]) / 2
    inverse = np.linalg.inv(roots)
    return gather(parameters, (inverse.swapaxes(1, 2) @ whitened @ inverse)[None])[0][block]


def _inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix with a positive diagonal, whatever the scales of its rows."""
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale


def _is_positive(matrix: Array) -> bool:
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return bool(np.isfinite(scale).all() and np.linalg.eigvalsh(matrix * scale).min() > 0)


def uncertainty(objective: Objective, z: Array, here: Expansion) -> Uncertainty:
    """Return the inverse of the observed information at a maximum.

    The Fisher information stands in for unknowns that are on a bound or vague, where the
    log-likelihood is not near a parabola, and for all if the observed one is unusable.
    """
    parameters, fisher, error = (
        objective.parameters,
        here.information[0],
        objective.solver.roughness,
    )
    if not np.isfinite(here.value[0]):  # z is at the edge of where the model is defined
        nowhere = np.zeros(len(z), bool)
        return Uncertainty(np.full_like(fisher, np.nan), nowhere, nowhere, nowhere, nowhere, False)
    low, high = parameters.bounds()
    size = np.minimum(np.maximum(abs(parameters.values(z)), parameters.typical), (high - low) / 2)
    limit = 2 * size / parameters.slopes(z)
    alone = 1 / np.sqrt(fisher.diagonal())
    room = np.minimum(z - parameters.lower, parameters.upper - z)
    is_on_bound = room <= np.minimum(1e-2 * alone, 1e-3)

    covariance, is_null = _invert(fisher, here, error)
    is_free = ~(is_null | is_on_bound | (np.sqrt(covariance.diagonal()) > limit))
    observed = _observed(objective, z, here, is_free) if is_free.any() else None
    is_maximum = observed is None or _is_positive(observed)
    if observed is not None:
        # The other unknowns take as much from the information of the free ones as before.
        block = np.ix_(is_free, is_free)
        before = _inverse(covariance[block])
        if _is_positive(after := before + observed - fisher[block]):
            regression = before @ covariance[is_free]
            covariance += regression.T @ (_inverse(after) - covariance[block]) @ regression
    excess = np.sqrt(covariance.diagonal()) / limit
    is_vague = is_null | (excess > 1)
    is_undetermined = is_null | (excess > np.where(parameters.has_one_sign, 1, 50))
    is_confounded = is_vague & (alone < limit / 4)
    return Uncertainty(
        covariance, is_vague, is_undetermined, is_confounded, is_on_bound, is_maximum
    )
