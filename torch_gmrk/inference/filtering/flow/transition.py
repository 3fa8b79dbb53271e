"""The transition of one step, from h times the Jacobians at its stages: (S, N, d, d).

These are pure functions of tensors. `rate` is the variance (N, d) that the process noise adds over
the step. A fixed step takes the Jacobian of the step itself. An adaptive step may be far too long
for that, and then takes exponentials, which are exact for a linear field.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....common.arithmetic import batched_product_for, matmul
from ....common.tensors import Array, cast, upload
from ....gp.kalman.algebra import Transition
from ....gp.kalman.exponential import exact_transition, fastest_rate
from ....gp.kalman.full import Full
from ....rk.methods.collocation import Collocation
from ....rk.methods.step import combine
from ....rk.methods.tableau import Tableau

_GRADING, _MOST_LEVELS = 4.0, 24


def of_explicit_step(algebra: Full, tableau: Tableau, scaled: Tensor, rate: Tensor) -> Transition:
    """Return the step's own Jacobian, and its noise by Simpson's rule.

    Changes of the identity need no more precision than the Jacobians have.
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


def of_implicit_step(
    algebra: Full, tableau: Collocation, scaled: Tensor, rate: Tensor
) -> Transition:
    """Return the step's own Jacobian, and the exact noise for the mean of the Jacobians."""
    (count, members, size, _), scaled = scaled.shape, cast(scaled, rate.dtype)
    rows, butcher = scaled.movedim(0, 1), upload(tableau.matrix, rate.device, rate.dtype)
    coupling = (butcher[:, None, :, None] * rows.unsqueeze(-2)).reshape(members, count * size, -1)
    system = torch.eye(count * size, dtype=rows.dtype, device=rows.device) - coupling
    stages = torch.linalg.solve_ex(system, rows.flatten(1, 2))[0].split(size, 1)
    whole = combine(tableau.step_sum, stages, algebra.identity.expand(members, -1, -1), 1.0)
    average = combine(tableau.step_sum, scaled.unbind()) * tableau.step_sum.weight
    return Transition(whole, exact_transition(algebra, average, rate).noise)


def _interpolation(nodes: Sequence[float], used: Sequence[int], theta: Array) -> Array:
    """Return the weights (len(theta), len(nodes)) of the polynomial through the `used` nodes."""
    weights = np.zeros((len(theta), len(nodes)))
    for i in used:
        factors = [(theta - nodes[j]) / (nodes[i] - nodes[j]) for j in used if j != i]
        weights[:, i] = np.prod(factors, 0)
    return weights


def _distinct(nodes: Sequence[float]) -> tuple[list[int], list[int]]:
    """Return the stages to interpolate, and the same without the last that is inside the step."""
    used = [i for i, c in enumerate(nodes) if c == c and c not in nodes[:i]]
    return used, [i for i in used if i != max(j for j in used if 0 < nodes[j] < 1)]


def _halves(nodes: Sequence[float], used: Sequence[int], ahead: Array) -> tuple[Array, Array]:
    """Return the weights of the Jacobians in each half piece's generator, and those widths.

    `ahead` holds the distances of the pieces' edges from the step's end. A constant Jacobian on
    each half, that at 1/6 and at 5/6 of the piece, is Blanes and Moan's method of order 4 (2006).
    """
    widths, centres = -np.diff(ahead), 1 - (ahead[:-1] + ahead[1:]) / 2
    early, late = (_interpolation(nodes, used, centres + x * widths / 12**0.5) for x in (-1, 1))
    weights = np.stack([(early + late) / 2 + x * (late - early) / 3**0.5 for x in (-1, 1)], 1)
    widths = np.repeat(widths / 2, 2)
    return weights.reshape(-1, len(nodes)) * widths[:, None], widths


@functools.cache
def _meshes(nodes: tuple[float, ...], levels: int) -> tuple[Array, Array]:
    """Return `_halves` for a fine mesh, and then for one with half as many pieces.

    The pieces shrink towards the end, where a stiff element takes its last value.
    """
    coarse = np.append(_GRADING ** -np.arange(levels + 1.0), 0.0)
    fine = np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)
    parts = (
        _halves(nodes, used, mesh)
        for used, mesh in zip(_distinct(nodes), (fine, coarse), strict=True)
    )
    weights, widths = map(np.concatenate, zip(*parts, strict=True))
    return weights, widths


def by_exponentials(
    algebra: Full, nodes: tuple[float, ...], scaled: Tensor, rate: Tensor
) -> tuple[Tensor, ...]:
    """Return the fields of the transition, and those of a less accurate one to compare it with.

    `nodes` are the positions of the Jacobians in the step; NaN marks one to leave out.
    """
    scaled, count = cast(scaled, rate.dtype), len(rate)
    levels = math.ceil(math.log(max(fastest_rate(scaled) / 2, 1), _GRADING))
    weights, widths = (
        upload(x, rate.device, rate.dtype) for x in _meshes(nodes, min(levels, _MOST_LEVELS))
    )
    generators = matmul(weights, scaled.flatten(1)).view(-1, *scaled.shape[2:])
    found = exact_transition(algebra, generators, (widths.view(-1, 1, 1) * rate).flatten(0, 1))
    pieces = list(map(Transition, *(x.split(count) for x in found)))
    fine = functools.reduce(algebra.compose, pieces[: 2 * len(pieces) // 3])
    with torch.no_grad():
        return *fine, *functools.reduce(algebra.compose, pieces[2 * len(pieces) // 3 :])


@functools.cache
def quadrature_error(nodes: tuple[float, ...]) -> Array:
    """Return the weights (1, S) of the difference between two rules for the mean Jacobian."""
    theta, weights = np.polynomial.legendre.leggauss(len(nodes))
    fine, coarse = (_interpolation(nodes, used, (theta + 1) / 2) for used in _distinct(nodes))
    return weights[None] / 2 @ (fine - coarse)
