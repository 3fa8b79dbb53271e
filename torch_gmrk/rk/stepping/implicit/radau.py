"""Radau IIA of order 5, with its error estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Mask, Tree
from ....common.tensors import powers
from ...inputs.field import Field
from ...inputs.options import Options
from ...inputs.tolerance import Tolerance
from ...methods.step_function import Convergence
from ...methods.tableau import Tableau
from ...step import Attempt
from .equations import StageEquations
from .newton import Accuracy, Iterated
from .step import ImplicitStep

NOT_CONVERGED = 2.0**100  # the error norm of an attempt whose iterations failed
_MOST_ITERATIONS = 7
# Where in a step the polynomial is furthest from the solution: the extrema of its node polynomial.
_INSIDE = (0.41, 0.86)
_NEARBY = 0.3  # `Accuracy.nearby`, as a fraction of the tolerance


class _RadauStep(ImplicitStep):
    """The tolerances and the error estimate that radau5's two kinds of step share."""

    def __init__(
        self,
        field: Field,
        tableau: Tableau,
        options: Options,
        tolerance: Tolerance,
        may_split: bool = False,
    ) -> None:
        super().__init__(field, tableau, options, may_split)
        # The estimates carry the rounding of the state, which would hold the steps down for ever.
        rounding = 10 * torch.finfo(field.layout.real_dtype).eps
        self.tolerance = tolerance.at_least(rounding)
        self._gamma = float(self.tableau.eigenvalues[0].real)
        # The tolerance of Newton's method is a fraction of the step's.
        self._share = tolerance.scaled(tolerance.rtol.sqrt().clamp(1e-4, 0.03))
        self._share = self._share.at_least(10 * torch.finfo(field.precision).eps)
        self._weights: Sequence[Tensor] = ()

    def _allowances(self, equations: StageEquations) -> tuple[Tensor, Tensor]:
        """Return the errors (M, 1, n) allowed to Newton's method and to the step, at its start."""
        size, split = equations.y0.abs(), self._space.blocks.split
        share, whole = self._share.allowance(size), self.tolerance.allowance(size)
        if equations.y0.is_complex():
            share, whole = torch.complex(share, share), torch.complex(whole, whole)
        return split(share), split(whole)

    def _polynomial(self, which: int, stages: Tensor) -> Tensor:
        """Evaluate the collocation polynomial of these stages.

        `which` selects its slope at the start (0), its slopes at the `_INSIDE` positions (1), or
        its increments to those positions divided by h (2).
        """
        if not self._weights:
            tableau, inside = self.tableau, np.array(_INSIDE)
            weights = tableau.slope_weights(np.zeros(1)), tableau.slope_weights(inside)
            increments = powers(inside, len(tableau.c))[:, 1:] @ tableau.dense_matrix
            self._weights = list(map(self._space.for_each_block, (*weights, increments)))
        return self._space.product(self._weights[which], stages)

    def _from_defect(self, equations: StageEquations, defect: Tensor) -> Tensor:
        """Return the error that a defect causes: (I - h gamma J)^-1 h gamma defect."""
        right = defect * (equations.h * self._gamma)
        return self._algebra.solve_real(right, lambda: 10 * self._allowances(equations)[0])

    def _norm(self, error: Tensor, scale: Tensor) -> Tensor:
        return self.tolerance.norm(self._space.blocks.join(error) / scale)

    def _error(
        self,
        equations: StageEquations,
        stages: Tensor,
        slope: Tensor,
        scale: Tensor,
        cautious: Mask,
    ) -> Tensor:
        """Return the norm of the error at the step's end, estimated from the defect at its start.

        On a very stiff problem this estimate does not shrink with h. If it fails the tolerance, the
        `cautious` members get a second estimate, which does shrink.
        """
        space, expected = self._space, self._polynomial(0, stages)
        error = self._from_defect(equations, slope - expected)
        now = space.xp.variables(norm=self._norm(error, scale))
        again = cautious & (space.read(now.norm) > 1) if space.xp.maybe(cautious) else cautious
        for _ in space.xp.branch(again):
            slope, norm = equations.slopes([equations.start], equations.origin + error), now.norm
            better = self._norm(self._from_defect(equations, slope - expected), scale)
            now.norm = space.choose(again, torch.where(better.isfinite(), better, norm), norm)
        return now.norm

    def _end_and_scale(self, equations: StageEquations, stages: Tensor) -> tuple[Tensor, Tensor]:
        """Return the state at the step's end, and the error that each element may have."""
        y1 = self._space.blocks.join(equations.points(stages).select(1, -1))
        return y1, self.tolerance.allowance(torch.maximum(equations.y0.abs(), y1.abs()))


class RepeatedRadauStep(_RadauStep):
    """A step on the refined grid of an adaptive solve, as in the half-step solve.

    Newton's method stops at a small fraction of the solve's tolerance, and need not reach rounding.

    The solution may reach a fast transition a little earlier or later than the first one did, on
    steps that were chosen for a slow phase. The error estimate shows that, and the step is split.
    """

    def _accuracy(self, equations: StageEquations) -> Accuracy:
        exact, (share, whole) = super()._accuracy(equations), self._allowances(equations)
        return exact._replace(
            scale=lambda *at: torch.maximum(exact.scale(*at), 1e-3 * share),
            noise=30.0,
            nearby=lambda scale: torch.maximum(30 * scale, 0.03 * whole),
        )

    def _is_inaccurate(self, equations: StageEquations, stages: Tensor, converged: Mask) -> Mask:
        slope = equations.slopes([equations.start], equations.origin)
        scale = self._end_and_scale(equations, stages)[1]
        return converged & (
            self._space.read(self._error(equations, stages, slope, scale, converged)) > 1
        )


class AdaptiveRadauStep(_RadauStep):
    """An attempt that may be rejected. It has no derivatives until it is `accepted`."""

    def __init__(
        self, field: Field, tableau: Tableau, options: Options, tolerance: Tolerance
    ) -> None:
        super().__init__(field, tableau, options, tolerance)
        self.nodes = (0.0, *tableau.c, *_INSIDE, 1.0)
        self._read_inside: Mask = False  # the members whose polynomial will be read
        self._attempt: Any = None  # the last attempt's equations, and the slope at its start

    def _first_memory(self) -> dict[str, Tree]:
        first, everyone, zero = super()._first_memory(), self._space.everyone, self._space.zero
        return first | {
            "fresh": everyone & False,  # whether the Jacobian is from this very state
            "ahead": everyone & False,  # whether it is to be taken just ahead of the state
            "guesses": everyone,  # whether the last step's polynomial is a good start
            "cautious": everyone,  # in the first step, and after a rejection
            "growth": zero,
            "sizes": zero,  # of the last attempt
            "found": Iterated(first["previous"], everyone, zero, zero, zero),
        }

    def _new_jacobian(self, equations: StageEquations, members: Mask) -> None:
        xp, memory, slope = self._space.xp, self._memory, self._attempt[1]
        point = xp.variables(t=equations.start, y=equations.origin)
        for _ in xp.branch(memory.ahead & members):
            point.t, point.y = self._just_ahead(equations, slope)
        self._algebra.renew(equations, point.t, point.y, members)
        growth = self._algebra.growth(equations, slope, self.tolerance, members)
        memory.growth, memory.fresh = (
            xp.where(members, growth, memory.growth),
            memory.fresh | members,
        )

    def _just_ahead(self, equations: StageEquations, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Return a time and a state a few tolerances along the flow from the step's start.

        The Jacobian is taken there if the start may lie on the wrong side of a kink.
        """
        change, allowance, layout = (
            slope * equations.h,
            self._allowances(equations)[1],
            self.field.layout,
        )
        size = (change / allowance).abs().amax((1, 2), keepdim=True).nan_to_num(torch.inf)
        size = layout.pooled(size if layout.per_sample else size.amax(0, keepdim=True), "max")
        share = self._space.choose(self._memory.ahead, 3 / size.clamp_min(3), 0.0)
        start, end = equations.given[0][:: len(self.nodes) - 1]
        t = torch.lerp(start.detach(), end.detach(), share.reshape(start.shape).to(start.dtype))
        return t, equations.origin + (share * change).nan_to_num(0.0, 0.0, 0.0)

    def __call__(
        self,
        times: Sequence[Tensor],
        h: float | Tensor,
        y: Tensor,
        k0: Tensor | None,
        depth: int = 0,
    ) -> Attempt:
        """Attempt a step, and return its end, no stages yet, and its error norm.

        The norm is `NOT_CONVERGED` where Newton's method has failed, and NaN where the slope at the
        start is not finite.
        """
        equations, sizes = self._equations(times, h, y)
        space, xp, (share, whole) = self._space, self._space.xp, self._allowances(equations)
        accuracy = Accuracy(
            lambda *_: share, 1.0, lambda _: torch.maximum(_NEARBY * whole, 3 * share)
        )
        memory, slope = self._memory, equations.slopes([equations.start], equations.origin)
        self._attempt = equations, slope
        guess = space.choose(memory.guesses, self._guess(equations, sizes), 0.0)
        found = self._simplified(
            equations, sizes, guess, space.everyone, accuracy, _MOST_ITERATIONS
        )
        stages, converged = space.choose(found.converged, found.stages, 0.0), found.converged
        memory.sizes, memory.found = sizes, found._replace(stages=stages)

        y1, scale = self._end_and_scale(equations, stages)
        now = xp.variables(
            norm=self._error(equations, stages, slope, scale, memory.cautious & converged)
        )
        for _ in xp.branch(members := self._read_inside & converged):
            now.norm = space.choose(
                members, self._with_inside(equations, stages, now.norm, scale), now.norm
            )
        norm, layout = now.norm, self.field.layout
        if xp.maybe(memory.growth > 0):
            resolution = (memory.growth * abs(sizes)) ** 4 * converged
            norm = torch.maximum(norm, space.on_device(resolution))
        if xp.maybe(xp.logical_not(converged)):
            # A smaller step can help, unless the slope at the start is not finite.
            broken = layout.pooled(~slope.isfinite().reshape(*layout.lead, -1).all(-1), "max")
            verdict = torch.full_like(norm, NOT_CONVERGED).masked_fill(broken, torch.nan)
            norm = space.choose(converged, norm, verdict)
        return y1, (), norm

    def _with_inside(
        self, equations: StageEquations, stages: Tensor, norm: Tensor, scale: Tensor
    ) -> Tensor:
        """Return `norm`, raised to the polynomial's error inside the step if that is large.

        A stiff element is exact at the nodes however long the step is, so the error at the end says
        nothing about the error inside.
        """
        times, slopes = equations.given[0][-3:-1], self._polynomial(1, stages)
        points = equations.origin + equations.h * self._polynomial(2, stages)
        errors = self._from_defect(equations, equations.slopes(times, points) - slopes)
        # func sees its time rounded, which moves a stiff element along its slope.
        now = times[1].detach().abs().to(slopes.dtype).reshape(-1, 1, 1)
        errors = (errors.abs() - slopes.abs() * now * (2 * torch.finfo(times[1].dtype).eps)).relu()
        inside = self._norm(errors.amax(1), scale).nan_to_num(NOT_CONVERGED / 2)
        return torch.where(inside > 0.05, torch.maximum(inside, norm), norm)

    def fork(self, read_inside: Mask = False) -> Self:
        forked = super().fork()
        forked._read_inside = read_inside
        return forked

    def _forget(self, members: Mask) -> None:
        super()._forget(members)
        self._memory.cautious = self._memory.cautious | members

    def is_differentiated(self, y1: Tensor) -> bool:
        return self._attempt[0].needs_grad

    def convergence(self) -> Convergence:
        memory, xp, limit = self._memory, self._space.xp, _MOST_ITERATIONS
        found = memory.found
        slow = (found.iterations > 2) & (found.rate > self._algebra.slow_rate)
        slow = slow | (memory.growth * abs(memory.sizes) > 0.3)
        trust = (2 * limit + 1) / (2 * limit + xp.maximum(found.iterations, 1))
        return Convergence(xp.logical_not(found.converged), memory.fresh, slow, trust)

    def accepted(self, y1: Tensor, stages: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        return self.finish(self._attempt[0], self._memory.found.stages)

    def judged(self, accepted: Mask) -> None:
        space, xp, memory, slow = self._space, self._space.xp, self._memory, self.convergence().slow
        found, sizes, fresh, self._attempt = memory.found, memory.sizes, memory.fresh, None
        memory.cautious = rejected = xp.logical_not(accepted) & (sizes != 0)
        failed = rejected & xp.logical_not(found.converged)
        memory.guesses = xp.logical_not(failed & (found.doubts > 0))
        memory.ahead = failed & fresh & xp.logical_not(memory.ahead)
        memory.wants_jacobian = xp.where(
            accepted, slow, rejected & (failed | xp.logical_not(fresh))
        )
        memory.fresh = fresh & xp.logical_not(accepted)
        memory.previous_h = xp.where(accepted, sizes, memory.previous_h)
        memory.previous = space.choose(accepted, found.stages, memory.previous)


def implicit_step(
    field: Field,
    tableau: Tableau,
    options: Options,
    tolerance: Tolerance | None,
    controlled: bool,
    may_split: bool,
) -> ImplicitStep:
    """Return the step of a collocation method. A `controlled` one comes with an error norm."""
    if tolerance is None:
        return ImplicitStep(field, tableau, options, may_split)
    if controlled:
        return AdaptiveRadauStep(field, tableau, options, tolerance)
    return RepeatedRadauStep(field, tableau, options, tolerance, may_split)
