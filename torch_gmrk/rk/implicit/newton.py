"""Newton's method on the stage equations. Each member converges, or fails, by itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, download, upload
from .equations import StageEquations, with_autograd
from .linear import SimplifiedSystem, solve_coupled, solve_coupled_by_products

_MOST_FULL_ITERATIONS = 60


class Accuracy(NamedTuple):
    """When to stop.

    Attributes:
        scale: Given the stages' points, the error that each element may have, of shape (M, n).
        noise: Up to this multiple of it, a correction that no longer shrinks is rounding.
    """

    scale: Callable[[Tensor], Tensor]
    noise: float


class Iterated(NamedTuple):
    """The arrays have an entry for each member."""

    stages: Tensor
    converged: Array
    iterations: Array
    rate: Array  # at which the corrections shrank last


# Given the residuals, the points and the scale: a correction, and whether it is to be trusted.
Correct = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Array | bool]]


def _iterate(
    equations: StageEquations,
    stages: Tensor,
    going: Array,
    accuracy: Accuracy,
    correct: Correct,
    limit: int,
    patient: bool,
) -> Iterated:
    """Unless `patient`, a member gives up once it cannot converge within `limit` iterations."""
    count = len(going)
    converged, iterations = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    previous, rates = np.full(count, np.nan), np.zeros(count)
    points = equations.points(stages)
    for iteration in range(limit):
        scale = accuracy.scale(points)
        correction, trusted = correct(
            equations.slopes(equations.times, points) - stages, points, scale
        )
        change = equations.h * equations.mixed(correction)
        norm = _norms(change / scale, count)
        iterations += going
        with np.errstate(all="ignore"):
            rate = norm / previous
            # Were the corrections to go on shrinking at this rate, their sum would be the error.
            remaining = np.where(rate < 1, rate / (1 - rate) * norm, np.inf)
            done = (remaining < 1) | (norm < 0.03) | ((rate > 0.5) & (norm < accuracy.noise))
            done &= trusted
            too_slow = (iteration > 0) & ~(
                remaining * rate ** (limit - iteration - 1) < accuracy.noise
            )
        failed = ~np.isfinite(norm) | (too_slow & ~done & (not patient))
        rates, previous = np.where(going & (norm > 1) & (iteration > 0), rate, rates), norm

        moving = going & ~failed
        if not moving.all():
            mask = upload(moving[:, None], stages.device)
            correction, change = torch.where(mask, correction, 0), torch.where(mask, change, 0)
        stages, points = stages + correction, points + change
        converged |= moving & done
        going = moving & ~done
        if not going.any():
            break
    return Iterated(stages, converged, iterations, rates)


def _norms(scaled: Tensor, members: int) -> Array:
    """The RMS over each member's part of (s, M, n). With shared steps all blocks are one member."""
    norms = torch.linalg.vector_norm(scaled, dim=(0, 2) if members > 1 else None)
    return download(norms).reshape(members) / max(scaled.numel() / members, 1) ** 0.5


def simplified_newton(
    equations: StageEquations,
    system: SimplifiedSystem,
    stages: Tensor,
    going: Array,
    accuracy: Accuracy,
    limit: int,
) -> Iterated:
    def correct(residuals: Tensor, points: Tensor, scale: Tensor) -> tuple[Tensor, Array | bool]:
        if not equations.source.free:
            return system.solve(residuals, scale), True
        h: Any = abs(equations.h)
        correction = system.solve(residuals, scale / (h + (h == 0)))
        return correction, system.solved if len(going) > 1 else bool(system.solved.all())

    return _iterate(equations, stages, going, accuracy, correct, limit, patient=False)


def full_newton(
    equations: StageEquations, stages: Tensor, going: Array, accuracy: Accuracy
) -> Iterated:
    """With each stage's own Jacobian, anew in each iteration: for a step that cannot shrink."""

    def correct(residuals: Tensor, points: Tensor, scale: Tensor) -> tuple[Tensor, Array | bool]:
        if not equations.source.free:
            matrices = equations.matrices(equations.times, points)
            return solve_coupled(matrices, equations.matrix, equations.h, residuals, False), True
        jacobian = equations.jacobian(equations.times, points)

        def operator(x: Tensor) -> Tensor:
            return x - jacobian.product(equations.h * equations.mixed(x))

        with with_autograd(), torch.no_grad():
            return solve_coupled_by_products(operator, residuals.clone(), 1e-4)

    return _iterate(
        equations, stages, going, accuracy, correct, _MOST_FULL_ITERATIONS, patient=True
    )
