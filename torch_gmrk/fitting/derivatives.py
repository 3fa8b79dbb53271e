"""The log-likelihood's gradient and Fisher information, by finite differences within one batch.

Differences need nothing from the user's functions but values, and a kernel solves a batch for
little more than one member. The series are independent, so one variant moves a per-series
parameter in all of them at once, and the cost is linear in their number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.tensors import Array
from .inputs.parameters import Parameters
from .likelihood import Likelihood
from .noise import Terms
from .solver import Solver

_SHRINK = 1e-3  # the difference step for a likelihood's `terms`, divided by that for its `solve`
_MOST_ELEMENTS = 2**20  # the limit on the outputs of all points that are evaluated together


class Expansion(NamedTuple):
    """A quadratic model of the log-likelihood at each of K points, in the n coordinates.

    Attributes:
        value: Shape (K,); -inf where the point or one of its variants fails.
        steps: The best steps for differences near these points.
        size: Shape (K, n): the norm of the predictions that each coordinate acts on through the
            solve, in stddevs. The solver's error in its differences is proportional to this.
    """

    value: Array
    gradient: Array
    information: Array
    steps: Array
    size: Array


def variants(local: Array, offsets: Array) -> Array:
    """Return points (K, B, G) moved along each local coordinate in turn, as (K, G, B, G)."""
    return local[:, None] + offsets[:, None] * np.eye(local.shape[-1])[:, None]


def differentiate(
    function: Callable[[Array], Array],
    parameters: Parameters,
    z: Array,
    steps: Array,
    central: bool,
) -> tuple[Array, Array, Array]:
    """Differentiate a function of tables in the local coordinates, without leaving the bounds.

    Returns:
        Its values (K, 1, B, T, m), its derivatives (K, G, B, T, m), and the signed steps (K, B, G).
    """
    index, count = parameters.index, parameters.index.shape[1]
    first = np.where(z + 2 * steps <= parameters.upper, steps, -steps)
    has_room = (parameters.lower <= z - first) & (z - first <= parameters.upper)
    offsets = [x[:, index] for x in (first, np.where(has_room, -first, 2 * first))][: 1 + central]
    local = z[:, index]
    points = np.concatenate([local[:, None], *(variants(local, x) for x in offsets)], 1)
    values = function(parameters.table(points))
    base, (a, *others) = values[:, :1], [x.swapaxes(1, 2)[..., None, None] for x in offsets]
    slopes = (values[:, 1 : 1 + count] - base) / a
    for b in others:  # the slope of the parabola through all three points
        slopes = (b * slopes - a * (values[:, 1 + count :] - base) / b) / (b - a)
    return base, slopes, offsets[0]


def gather(parameters: Parameters, local: Array) -> Array:
    """Sum each series' vectors (K, B, G) or matrices (K, B, G, G) into (K, n) or (K, n, n)."""
    index, size = parameters.index, parameters.size
    if local.ndim == 4:
        index = index[:, :, None] * size + index[:, None, :]
    shape = (size,) * (local.ndim - 2)
    sums = [np.bincount(index.ravel(), x.ravel(), size ** len(shape)) for x in local]
    return np.reshape(sums, (len(local), *shape))


def _information(terms: Terms, offsets: Array) -> tuple[Array, Array]:
    """Return each series' Fisher information (K, B, G, G), and its predictions' squared norm."""
    mean, stddev = terms.mean, terms.stddev
    counts = (terms.weight > 0) & (stddev[:, :1] > 0) & np.isfinite(stddev[:, :1])
    scale = np.where(counts, np.sqrt(terms.weight) / stddev[:, :1], 0.0)
    mean = mean if counts.all() else np.where(counts, mean, 0.0)
    changes = [(mean[:, 1:] - mean[:, :1]) * scale]
    if stddev.shape[1] > 1:
        logs = np.where(counts, np.log(stddev[:, 1:] / stddev[:, :1]), 0.0)
        changes.append(logs * np.sqrt(np.where(counts, terms.scale_weight, 0.0)))
    rows = [x.reshape(*x.shape[:3], -1).swapaxes(1, 2) for x in changes]
    information = sum(x @ x.swapaxes(2, 3) for x in rows)
    squares = ((mean[:, :1] * scale) ** 2 + counts).sum((1, 3, 4))
    return information / (offsets[..., None] * offsets[..., None, :]), squares


@dataclass(frozen=True)
class Objective:
    """A likelihood as a function of the coordinates, with one solver.

    Attributes:
        central: Whether differences are central, which takes twice the solves.
        on_evaluation: A function that is called before each batch of solves.
    """

    likelihood: Likelihood
    parameters: Parameters
    solver: Solver
    central: bool = False
    on_evaluation: Callable[[], object] | None = None

    def tables(self, z: Array) -> Array:
        """Return all parameters (..., B, P) for coordinates of shape (..., n)."""
        return self.parameters.table(z[..., self.parameters.index])

    def solve(self, tables: Array) -> Array:
        if self.on_evaluation is not None:
            self.on_evaluation()
        return self.likelihood.solve(tables, self.solver)

    def terms(self, solved: Array, tables: Array) -> Terms:
        return self.likelihood.terms(solved, tables, self.solver)

    def groups(self, count: int, variants: int) -> list[slice]:
        """Return slices of `count` points that each fit in memory with their variants."""
        data, model = self.likelihood.data, self.likelihood.model
        each = variants * data.values[..., 0].size * max(model.size, model.columns)
        length = max(1, _MOST_ELEMENTS // each)
        return [slice(i, i + length) for i in range(0, count, length)]

    def values(self, z: Array) -> Array:
        """Return the log-likelihood at points (K, n), which is -inf where the solve fails."""
        tables = (self.tables(z[group])[:, None] for group in self.groups(len(z), 1))
        return np.concatenate([self.terms(self.solve(x), x).total()[:, 0] for x in tables])

    def recover(self, z: Array, at_any_cost: bool) -> bool:
        """Change the solver if it fails at this point only for its method or budget."""
        tables = self.tables(z)[None, None]
        return self.solver.recover(
            lambda: self.likelihood.solve(tables, self.solver, strict=True), at_any_cost
        )

    @property
    def change(self) -> float:
        """The relative change in the predictions that best balances truncation and solver error."""
        return min(self.solver.roughness ** (1 / 3 if self.central else 1 / 2), 1e-2)

    def expand(self, z: Array, steps: Array | None = None) -> Expansion:
        """Return the quadratic model at points (K, n), from differences with these `steps`.

        Without `steps`, it repeats the differences until their steps are nearly the best.
        """
        if steps is not None:
            groups = self.groups(len(z), 1 + (1 + self.central) * self.parameters.index.shape[1])
            parts = [self._expand(z[group], steps[group]) for group in groups]
            return Expansion(*map(np.concatenate, zip(*parts, strict=True)))
        steps = self.limit(np.full(z.shape, self.change / 3))
        found = self.expand(z, steps)
        for _ in range(3):
            again = (found.steps < steps / 10).any(1) & np.isfinite(found.value)
            if not again.any():
                break
            steps = np.where(again[:, None], found.steps, steps)
            for whole, part in zip(found, self.expand(z[again], steps[again]), strict=True):
                whole[again] = part
        return found

    def limit(self, steps: Array) -> Array:
        """Return steps that are neither lost in the solver's error nor too long for the bounds."""
        least = min(3 * self.solver.roughness, 1e-6)
        room = (self.parameters.upper - self.parameters.lower) / 4
        return np.minimum(steps.clip(least, 3 * self.change), room)

    def _expand(self, z: Array, steps: Array) -> Expansion:
        """Return `expand` for a group of points that fits in memory."""
        parameters, local = self.parameters, z[:, self.parameters.index]
        base, slopes, offsets = differentiate(self.solve, parameters, z, steps, self.central)
        offsets = _SHRINK * offsets
        moved = base + slopes * offsets.swapaxes(1, 2)[..., None, None]
        tables = parameters.table(np.concatenate([local[:, None], variants(local, offsets)], 1))
        terms = self.terms(np.concatenate([base, moved], 1), tables)

        information, squares = _information(terms, offsets)
        rises = (terms.log_prob[:, 1:] - terms.log_prob[:, :1]).sum((3, 4)).swapaxes(1, 2)
        gradient = rises / offsets + offsets * np.einsum("kbii->kbi", information) / 2
        gradient, information = gather(parameters, gradient), gather(parameters, information)
        size = np.sqrt(gather(parameters, np.broadcast_to(squares[..., None], offsets.shape)))
        is_finite = np.isfinite(gradient).all(1) & np.isfinite(information).all((1, 2))
        value = np.where(is_finite, terms.log_prob[:, 0].sum((1, 2, 3)), -np.inf)
        gradient[~is_finite], information[~is_finite] = 0.0, 0.0
        best = self.change * size / np.sqrt(np.einsum("kii->ki", information))
        size *= gather(parameters, (slopes != 0).any((3, 4)).swapaxes(1, 2) * 1.0) > 0
        return Expansion(value, gradient, information, self.limit(np.nan_to_num(best, nan=1)), size)
