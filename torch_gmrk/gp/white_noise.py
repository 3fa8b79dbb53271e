"""A step's random variables as rows of weights on the white noise that drives the prior.

Each is an integral of a piecewise polynomial against that noise. Sampled at Gauss points and scaled
by the root of the Gauss weights, it is a row vector, and covariances are exact inner products of
rows. Conditioning and whitening then need orthogonal transformations only.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import safe_sqrt
from ..common.polynomials import lagrange_integrals
from ..common.tensors import Array, host_tensor, powers
from .kernel import Nodes

# Independent noise added to each row before whitening, relative to the prior's size. It lies far
# above rounding, which would otherwise pose as information where a derivative is observed, and its
# square is far below what float64 resolves.
_JITTER = 1e-11


class Quadrature(NamedTuple):
    """P quadrature rules of M points each. Every field has shape (P, M)."""

    places: Array  # the points' values, for control flow
    points: Tensor
    roots: Tensor  # the square roots of the weights


@functools.cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Return the points and weights of the Gauss-Legendre rule on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def quadrature(nodes: Nodes, positions: Array, thetas: Tensor | None = None) -> Quadrature:
    """Return P piecewise Gauss rules that integrate products of rows exactly.

    Rule p is split at the nodes and at `positions[p]`; `positions` has shape (P, E). A split has
    the derivative of its entry in `thetas`, except where it lies on a node: there a piece has
    length zero, and the square root of its weight has no derivative. Covariances keep their exact
    derivative even so, since the span of a state's rows is constant to first order.
    """
    fixed = np.tile(sorted({0.0, *nodes, 1.0}), (len(positions), 1))
    unsorted = np.hstack([fixed, positions])
    order = np.argsort(unsorted, axis=1, kind="stable")
    values = np.take_along_axis(unsorted, order, 1)
    breaks = host_tensor(values)
    if thetas is not None:
        tangents = (thetas - thetas.detach()) * host_tensor(~np.isin(positions, fixed[:1]))
        tangents = torch.nn.functional.pad(tangents, (fixed.shape[1], 0))
        breaks = breaks + tangents.gather(1, host_tensor(order))
    points, weights = _gauss(len(nodes) + 1)
    lengths = breaks.diff()[..., None]
    return Quadrature(
        (values[:, :-1, None] + np.diff(values)[..., None] * points).reshape(len(values), -1),
        (breaks[:, :-1, None] + lengths * host_tensor(points)).flatten(1),
        safe_sqrt(lengths * host_tensor(weights)).flatten(1),
    )


def embedding(nodes: Nodes, fine: Quadrature) -> Tensor:
    """Return the matrices (P, K, M) that convert rows from the coarse rule to the rules `fine`.

    The coarse rule has K points, and is split only at the nodes.
    """
    breaks = np.array(sorted({*nodes, 1.0}))[:, None, None]
    points, weights = _gauss(len(nodes) + 1)
    lefts, lengths, places = breaks[:-1], np.diff(breaks, axis=0), fine.places[:, None, None]
    inside = (places >= lefts) & (places < breaks[1:])
    rows = host_tensor(inside / np.sqrt(lengths * weights[:, None]))
    local = (fine.points[:, None, None] - host_tensor(lefts)) / host_tensor(lengths)
    for point in points:  # the Lagrange polynomials on each piece's own points
        gaps = (points - point)[:, None]
        own = gaps == 0
        rows = rows * ((local - point) * host_tensor(~own / (gaps + own)) + host_tensor(own))
    return rows.flatten(1, 2) * fine.roots[:, None]


def taylor(q: int, theta: Tensor) -> Tensor:
    """Return the map (..., q + 1, q + 1) from a polynomial's derivatives at 0 to those at theta."""
    degrees = np.arange(q + 1) - np.arange(q + 1)[:, None]
    factors = (degrees >= 0) / _factorials(q)[degrees.clip(0)]
    return powers(theta, q)[..., host_tensor(degrees.clip(0))] * host_tensor(factors)


def _factorials(q: int) -> Array:
    return np.array([math.factorial(k) for k in range(q + 1)], dtype=np.float64)


def stage_derivatives(nodes: Nodes) -> Array:
    """Return the derivatives 0 .. q of each weight b_i(theta) at 0, of shape (q + 1, q)."""
    coefficients = np.array([[0.0, *integral] for integral in lagrange_integrals(nodes)])
    return (coefficients * _factorials(len(nodes))).T


def prior_rows(q: int, position: Array, theta: Tensor, rule: Quadrature) -> Tensor:
    """Return the rows of the prior W(theta) and of its q derivatives, of shape (P, q + 1, M)."""
    s, here = rule.places, position[:, None]
    oriented = ((s > 0) & (s < here)) * 1.0 - ((s < 0) & (s > here))
    lag, rows = theta[:, None] - rule.points, [host_tensor(oriented) * rule.roots]
    for power in range(1, q + 1):
        rows.append(rows[-1] * lag / power)
    return torch.stack(rows[::-1], 1)


def error_rows(nodes: Nodes, position: Array, theta: Tensor, rule: Quadrature) -> Tensor:
    """Return the rows of the error R(theta) and of its q derivatives, of shape (P, q + 1, M)."""
    q, c, s = len(nodes), np.array(nodes)[:, None], rule.places[:, None]
    scale = host_tensor(((s > 0) & (s < c)) / math.factorial(q - 1)) * rule.roots[:, None]
    slopes = scale * (host_tensor(c) - rule.points[:, None]) ** (q - 1)
    fitted = taylor(q, theta) @ host_tensor(stage_derivatives(nodes)) @ slopes
    return prior_rows(q, position, theta, rule) - fitted


def whiten(rows: Tensor, size: Tensor | None = None) -> Tensor:
    """Orthonormalise the rows (P, q + 1, M) of a value and its derivatives.

    The result's first row is the value, scaled to unit variance. `size` (P, q + 1) is the size of
    any terms other than W that went into each row. It raises the jitter to cover their rounding.
    """
    q = rows.shape[1] - 1
    degrees = np.arange(q, -1, -1)
    prior = host_tensor(1 / (_factorials(q)[degrees] * np.sqrt(2 * degrees + 1)))
    jitter = _JITTER * (prior.expand(len(rows), -1) if size is None else prior + size.detach())
    # The slope comes last: it vanishes at the nodes, and must not steer the rows after it.
    order = [0, *range(q, 0, -1)]
    basis, factor = torch.linalg.qr(torch.cat([rows, torch.diag_embed(jitter)], 2)[:, order].mT)
    return (basis * factor.diagonal(dim1=1, dim2=2).sign()[:, None]).mT[..., : rows.shape[2]]


def batches(count: int, size: int = 4096) -> list[slice]:
    """Return slices that split `count` times into batches, to bound the memory for their rows."""
    return [slice(start, start + size) for start in range(0, count, size)]
