"""Radau IIA of order 5 with an error estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.polynomials import lagrange_integrals
from ...common.tensors import Array, download, upload
from ..inputs.field import Field
from ..inputs.options import Options
from ..inputs.tolerance import Tolerance
from ..methods.collocation import RADAU
from ..methods.step import Attempt, combine
from ..methods.tableau import Tableau, weighted
from .equations import StageEquations
from .newton import Accuracy, Iterated
from .step import ImplicitStep

NOT_CONVERGED = 2.0**100  # the error norm of an attempt whose iterations failed
_MOST_ITERATIONS = 7
_SLOPE_AT_START = weighted([b[0] for b in lagrange_integrals(RADAU[3])])


class Convergence(NamedTuple):
    """What an attempt's iterations tell the step size controller, for each member."""

    failed: Any
    fresh: Any  # whether the Jacobian is from this very state
    slow: Any  # whether a new Jacobian would pay
    trust: Any  # at most 1, and less the more iterations were needed


class _RadauStep(ImplicitStep):
    tolerance: Tolerance

    def _error(self, equations: StageEquations, found: Iterated, cautious: Array) -> Tensor:
        """The defect of the polynomial at the step's start, damped by (I - h gamma J)^-1.

        On a very stiff problem that does not shrink with h. The `cautious` members get a second
        pass, which does.
        """
        blocks, tolerance, y0 = equations.blocks, self.tolerance, equations.y0.detach()
        terms, gamma = _SLOPE_AT_START, float(self.tableau.eigenvalues[0].real)
        expected = combine(terms, found.stages.unbind()) * terms.weight
        y1 = blocks.join(equations.points(found.stages).select(0, -1), y0)
        scale = tolerance.allowance(torch.maximum(y0.abs(), y1.abs()))
        accuracy = 10 * self._allowance(equations) if equations.source.free else scale

        def estimate(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            assert self._system is not None
            slope = equations.slopes([equations.start], point.unsqueeze(0)).squeeze(0)
            error = self._system.solve_real(equations.h * gamma * (slope - expected), accuracy)
            return slope, error, tolerance.norm(blocks.join(error, y0) / scale)

        slope, error, norm = estimate(equations.origin)
        lead, again = self.field.layout.lead, cautious & found.converged
        if again.any():
            again &= download(norm).ravel() > 1
        if again.any():
            better = estimate(equations.origin + error)[2]
            norm = torch.where(
                upload(again.reshape(lead), norm.device) & better.isfinite(), better, norm
            )
        if not found.converged.all():
            # Only a slope that is not finite at the start is beyond the help of smaller steps.
            not_finite = slope.isfinite().reshape(*lead, -1).all(-1).logical_not()
            verdict = torch.full_like(norm, NOT_CONVERGED).masked_fill(not_finite, torch.nan)
            norm = torch.where(upload(found.converged.reshape(lead), norm.device), norm, verdict)
        return norm


class RepeatedRadauStep(_RadauStep):
    """A step on the refined grid of an adaptive solve.

    Its solution may reach a fast transition a little earlier or later than the first one did, on
    steps that were chosen for a slow phase. The error estimate shows that, and the step is split.
    """

    def _is_inaccurate(self, equations: StageEquations, found: Iterated) -> Array:
        return download(self._error(equations, found, found.converged)).ravel() > 1


class AdaptiveRadauStep(_RadauStep):
    """An attempt that may be rejected. `conclude` must follow each."""

    def __init__(
        self, field: Field, tableau: Tableau, options: Options, tolerance: Tolerance
    ) -> None:
        super().__init__(field, tableau, options, tolerance)
        batch = field.layout.batch
        self._fresh = np.zeros(batch, dtype=bool)  # whether the Jacobian is from this very state
        self._cautious = np.ones(batch, dtype=bool)  # in the first step, and after a rejection

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None, depth: int = 0) -> Attempt:
        equations, self._sizes = self._equations(times, h, y)
        allowance = self._allowance(equations)
        accuracy, everyone = (
            Accuracy(lambda _: allowance, 1.0),
            np.ones(len(self._sizes), dtype=bool),
        )
        self._fresh = self._fresh | self._wants_jacobian
        guess = self._guess(equations, self._sizes)
        found = self._simplified(
            equations, self._sizes, guess, everyone, accuracy, _MOST_ITERATIONS
        )
        failed = ~found.converged
        if failed.any():
            found = found._replace(stages=self._zeroed(found.stages, failed))
        self._found = found
        y1, stages = self._finish(equations, found.stages)
        return y1, stages, self._error(equations, found, self._cautious)

    def _is_slow(self) -> Array:
        return (self._found.iterations > 2) & (self._found.rate > self._slow_rate(1e-3))

    def convergence(self, convert: Callable[[Array], Any]) -> Convergence:
        found, limit = self._found, _MOST_ITERATIONS
        trust = (2 * limit + 1) / (2 * limit + np.maximum(found.iterations, 1))
        return Convergence(*map(convert, (~found.converged, self._fresh, self._is_slow(), trust)))

    def conclude(self, accepted: Array) -> None:
        found, attempted = self._found, self._sizes != 0
        self._wants_jacobian = np.where(accepted, self._is_slow(), ~self._fresh & attempted)
        self._fresh = self._fresh & ~accepted
        self._cautious = ~accepted & attempted
        self._previous_h = np.where(accepted, self._sizes, self._previous_h)
        if self._previous is None or accepted.all():
            self._previous = found.stages
        elif accepted.any():
            self._previous = torch.where(
                upload(accepted[:, None], found.stages.device), found.stages, self._previous
            )
