"""The transition matrix and the process noise of one step, from the Jacobians of `func`.

These are pure functions of tensors. `scaled` is h times the Jacobians at S points of the step, of
shape (S, N, d, d). `rate` is the variance (N, d) that the process noise adds over the whole step.

A fixed step uses the Jacobian of the Runge-Kutta step itself as its transition matrix. An adaptive
step may be far too long for that to be accurate. It is then cut into pieces, and uses the product
of their matrix exponentials, which is exact for a linear `func` with constant coefficients. A fine
and a coarse mesh of pieces give two results, whose difference estimates the error.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....common.arithmetic import batched_product_for
from ....common.hints import Mask, Numbers
from ....common.linalg import solve_ex
from ....common.tensors import Array, cast, download, upload
from ....gp.kalman.algebra import Transition
from ....gp.kalman.exponential import exact_transition, fastest_rates
from ....gp.kalman.full import Full
from ....rk.methods.collocation import Collocation
from ....rk.methods.tableau import Tableau, weighted
from ....rk.step import combine
from ....rk.stepping.implicit.linear import coupled_matrix

_GRADING = 4.0  # the factor by which a mesh's points approach the step's end
_MOST_LEVELS = 24


def piece_count(levels: Numbers) -> Numbers:
    """Return the total number of pieces in the fine and the coarse mesh of this level."""
    return 6 * (levels + 1)


MOST_PIECES = piece_count(_MOST_LEVELS)


def is_coarse(piece: Numbers) -> Mask:
    """Return whether the piece with this number belongs to the coarse mesh."""
    return piece % 3 == 2


def jacobian_nodes(tableau: Tableau) -> tuple[float, ...]:
    """Return the position in a step, from 0 to 1, at which each Jacobian is taken.

    It is NaN for a stage whose Jacobian is not used for interpolation.
    """
    if tableau.implicit:
        return (0.0, *tableau.c) if tableau.adaptive else tableau.c
    # A stage that is not a node of the method's quadrature has too inaccurate a state.
    count = len(tableau.b) + (tableau.adaptive and 1.0 not in tableau.nodes)
    rough = set(range(len(tableau.b))) - set(tableau.observed)
    return tuple(math.nan if i in rough else c for i, c in enumerate(tableau.c[:count]))


def jacobian_points(
    tableau: Tableau,
    times: Sequence[Tensor],
    h: float | Tensor,
    y: Tensor,
    stages: Sequence[Tensor],
) -> list[tuple[Tensor, Tensor]]:
    """Return the time and the state of each Jacobian, given the times of the step function."""
    sums, first = tableau.stage_sums, [y]
    if isinstance(tableau, Collocation):
        sums, first = list(map(weighted, tableau.matrix.tolist())), [y] * tableau.adaptive
    states = [*first, *(combine(terms, stages, y, h) for terms in sums)]
    return list(zip(times[not first :], states[: len(jacobian_nodes(tableau))], strict=False))


def finite_rows(jacobians: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Jacobians (..., m, d) with zeros in the rows that are not finite, and a flag.

    The flag says whether any such row is marked in `used`, which broadcasts to (..., m).
    """
    is_finite = jacobians.detach().sum(-1, keepdim=True).isfinite()
    return jacobians.where(is_finite, 0.0), (used & ~is_finite.squeeze(-1)).any()


def scaled_jacobians(values: Tensor, jacobians: Tensor, h: float | Tensor) -> tuple[Tensor, Tensor]:
    """Return h times the Jacobians, with the zeros and the flag of `finite_rows`.

    `values` are the slopes (S, N, d), and `h` is a number or has shape (N, 1). A Jacobian sets the
    flag only where its slope is finite and h is not zero.
    """
    jacobians, flag = finite_rows(jacobians, values.isfinite().all(-1, keepdim=True) & (h != 0))
    sizes = cast(h, jacobians.dtype).unsqueeze(-1) if isinstance(h, Tensor) else h
    return jacobians * sizes, flag


def of_explicit_step(algebra: Full, tableau: Tableau, scaled: Tensor, rate: Tensor) -> Transition:
    """Return the transition of an explicit step: its own Jacobian, and noise by Simpson's rule.

    The matrix's difference from the identity is computed in the dtype of the Jacobians, which is
    precise enough. Only adding the identity needs the dtype of the covariances.
    """
    product, jacobians, wide = batched_product_for(scaled), scaled.unbind(), rate.dtype
    stages = [jacobians[0]]
    for jacobian, terms in zip(jacobians[1 : len(tableau.b)], tableau.stage_sums, strict=False):
        stages.append(jacobian.add(product(jacobian, combine(terms, stages)), alpha=terms.weight))
    change = combine(tableau.step_sum, stages) * tableau.step_sum.weight
    # The flow from the middle of the step to its end, by Hermite's interpolation.
    bend = jacobians[-1] - jacobians[0] - product(change, jacobians[0])
    whole, half = (
        cast(x, wide) + algebra.identity for x in (change, change.add(bend, alpha=0.25) / 2)
    )
    noise = algebra.congruence(whole, rate / 6, algebra.diagonal(rate / 6))
    return Transition(whole, algebra.congruence(half, rate * (2 / 3), noise))


def implicit_jacobian(algebra: Full, tableau: Collocation, scaled: Tensor) -> Tensor:
    """Return the Jacobian of an implicit step's end with respect to its start."""
    count, members, size, _ = scaled.shape
    rows, butcher = scaled.movedim(0, 1), upload(tableau.matrix, scaled.device, scaled.dtype)
    system = coupled_matrix(rows, butcher.expand(members, count, count))
    stages = solve_ex(system, rows.flatten(1, 2))[0].split(size, 1)
    return combine(tableau.step_sum, stages, algebra.identity.expand(members, -1, -1), 1.0)


def of_implicit_step(
    algebra: Full, tableau: Collocation, scaled: Tensor, rate: Tensor
) -> Transition:
    """Return the transition of an implicit step of fixed size.

    The matrix is the step's own Jacobian. The noise is exact for a linear system whose matrix is
    the weighted mean of the stages' Jacobians.
    """
    scaled = cast(scaled, rate.dtype)
    average = combine(tableau.step_sum, scaled.unbind()) * tableau.step_sum.weight
    noise = exact_transition(algebra, average, rate).noise
    return Transition(implicit_jacobian(algebra, tableau, scaled), noise)


def _interpolation(nodes: Sequence[float], used: Sequence[int], theta: Array) -> Array:
    """Return the weights (len(theta), len(nodes)) of the polynomial through the `used` nodes."""
    weights = np.zeros((len(theta), len(nodes)))
    for i in used:
        factors = [(theta - nodes[j]) / (nodes[i] - nodes[j]) for j in used if j != i]
        weights[:, i] = np.prod(factors, 0)
    return weights


def _distinct(nodes: Sequence[float]) -> tuple[list[int], list[int]]:
    """Return the indices of the nodes to interpolate on the fine mesh, and on the coarse one.

    The first are the distinct nodes that are not NaN. The second omit the last interior one.
    """
    used = [i for i, c in enumerate(nodes) if c == c and c not in nodes[:i]]
    return used, [i for i in used if i != max(j for j in used if 0 < nodes[j] < 1)]


def _halves(nodes: Sequence[float], used: Sequence[int], ahead: Array) -> tuple[Array, Array]:
    """Split each interval of a mesh into two pieces, and return their weights and their widths.

    The weights (pieces, S) combine the Jacobians into the matrix whose exponential is the piece's
    transition matrix. `ahead` holds the distances from the mesh's points to the step's end.

    Each half gets a constant Jacobian, that at 1/6 or at 5/6 of the interval on the line through
    its two Gauss points. This is Blanes and Moan's method of order 4 (2006).
    """
    widths, centres = -np.diff(ahead), 1 - (ahead[:-1] + ahead[1:]) / 2
    early, late = (_interpolation(nodes, used, centres + x * widths / 12**0.5) for x in (-1, 1))
    weights = np.stack([(early + late) / 2 + x * (late - early) / 3**0.5 for x in (-1, 1)], 1)
    widths = np.repeat(widths / 2, 2)
    return weights.reshape(-1, len(nodes)) * widths[:, None], widths


@functools.cache
def meshes(nodes: tuple[float, ...]) -> Array:
    """Return a table (levels, pieces, S + 1) of each piece's Jacobian weights and its width.

    Each level holds the pieces of a fine mesh, interleaved with those of a coarse mesh with half as
    many; see `is_coarse` and `_halves`. The pieces shrink geometrically towards the step's end,
    since the final value of a stiff element depends only on that part. Unused rows are zero.
    """
    table = np.zeros((_MOST_LEVELS + 1, MOST_PIECES, len(nodes) + 1))
    for levels, rows in enumerate(table):
        coarse = np.append(_GRADING ** -np.arange(levels + 1.0), 0.0)
        fine = np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)
        numbers = np.arange(piece_count(levels))
        own = numbers[~is_coarse(numbers)], numbers[is_coarse(numbers)]
        for pieces, used, mesh in zip(own, _distinct(nodes), (fine, coarse), strict=True):
            rows[pieces] = np.column_stack(_halves(nodes, used, mesh))
    return table


def mesh_levels(scaled: Tensor) -> Tensor:
    """Return the level (N,) of each member's meshes, which grows with the step's stiffness."""
    levels = (fastest_rates(scaled).amax(0) / 2).clamp_min(1).log2() / math.log2(_GRADING)
    return levels.ceil().clamp_max(_MOST_LEVELS)


def generators(
    algebra: Full, scaled: Tensor, rate: Tensor, pieces: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the matrix to exponentiate (P N, d, d) and the noise variance (P N, d) of each piece.

    `pieces` holds P rows of `meshes` for each member, with shape (N, P, S + 1).
    """
    weights, widths = pieces.split([len(scaled), 1], 2)
    matrices = algebra.product(weights, scaled.flatten(2).transpose(0, 1)).transpose(0, 1)
    return matrices.reshape(-1, *scaled.shape[2:]), (widths.transpose(0, 1) * rate).flatten(0, 1)


def by_exponentials(
    algebra: Full, nodes: tuple[float, ...], scaled: Tensor, rate: Tensor
) -> tuple[Tensor, ...]:
    """Return the matrix and the noise of the fine transition, and then those of the coarse one.

    The coarse transition serves only to estimate the error, and has no gradient.
    """
    scaled = cast(scaled, rate.dtype)
    levels = mesh_levels(scaled)
    most = int(download(levels.amax()).item())
    table = upload(meshes(nodes)[: most + 1, : piece_count(most)], rate.device, rate.dtype)
    given = generators(algebra, scaled, rate, table.index_select(0, levels.long()))
    found = exact_transition(algebra, *given)
    pieces = list(enumerate(map(Transition, *(x.split(len(rate)) for x in found))))
    fine = functools.reduce(algebra.compose, (x for i, x in pieces if not is_coarse(i)))
    with torch.no_grad():
        return *fine, *functools.reduce(algebra.compose, (x for i, x in pieces if is_coarse(i)))


@functools.cache
def quadrature_error(nodes: tuple[float, ...]) -> Array:
    """Return the weights (1, S) that estimate the quadrature error of the step's mean Jacobian.

    They are the difference between the rules on the two sets of nodes from `_distinct`.
    """
    theta, weights = np.polynomial.legendre.leggauss(len(nodes))
    fine, coarse = (_interpolation(nodes, used, (theta + 1) / 2) for used in _distinct(nodes))
    return weights[None] / 2 @ (fine - coarse)
