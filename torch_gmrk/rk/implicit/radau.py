"""Radau IIA of order 5, with its error estimates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.tensors import download, powers
from ..inputs.field import Field
from ..inputs.options import Options
from ..inputs.tolerance import Tolerance
from ..methods.step import Attempt
from ..methods.tableau import Tableau
from .equations import StageEquations
from .growth import growth_below_tolerance
from .newton import Accuracy, Iterated
from .source import Linearisation
from .step import ImplicitStep

NOT_CONVERGED = 2.0**100  # the error norm of an attempt whose iterations failed
_MOST_ITERATIONS = 7
# Where the polynomial is furthest from the solution: the extrema of its nodes' product.
_INSIDE = (0.41, 0.86)
_NEARBY = 0.3  # of the tolerance; see `Accuracy`


class Convergence(NamedTuple):
    """What an attempt's iterations tell the step size controller, for each member."""

    failed: Any
    fresh: Any  # whether the Jacobian is from this very state
    slow: Any  # whether a new Jacobian would pay
    trust: Any  # at most 1, and less the more iterations were needed


class _RadauStep(ImplicitStep):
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
        self._share = tolerance.scaled(tolerance.rtol.sqrt().clamp(1e-4, 0.03))  # Newton's
        self._share = self._share.at_least(10 * torch.finfo(field.precision).eps)
        self._weights: Sequence[Tensor] = ()

    def _allowances(self, equations: StageEquations) -> tuple[Tensor, Tensor]:
        """Newton's share of the tolerance at the step's start, and all of it; each (M, 1, n)."""
        size, split = equations.y0.abs(), self._space.blocks.split
        share, whole = self._share.allowance(size), self.tolerance.allowance(size)
        if equations.y0.is_complex():
            share, whole = torch.complex(share, share), torch.complex(whole, whole)
        return split(share), split(whole)

    def _polynomial(self, which: int, stages: Tensor) -> Tensor:
        """Its slope at the start (0), its slopes inside (1), or its increments over h (2)."""
        if not self._weights:
            tableau, inside = self.tableau, np.array(_INSIDE)
            weights = tableau.slope_weights(np.zeros(1)), tableau.slope_weights(inside)
            increments = powers(inside, len(tableau.c))[:, 1:] @ tableau.dense_matrix
            self._weights = list(map(self._space.for_each_block, (*weights, increments)))
        return self._space.product(self._weights[which], stages)

    def _from_defect(self, equations: StageEquations, defect: Tensor) -> Tensor:
        """The error that a defect of the polynomial means: (I - h gamma J)^-1 h gamma of it."""
        right = defect * (equations.h * self._gamma)
        return self._system.solve_real(right, lambda: 10 * self._allowances(equations)[0])

    def _norm(self, error: Tensor, scale: Tensor) -> Tensor:
        return self.tolerance.norm(self._space.blocks.join(error) / scale)

    def _error(
        self,
        equations: StageEquations,
        found: Iterated,
        slope: Tensor,
        scale: Tensor,
        cautious: Any,
    ) -> Tensor:
        """The norm of the error at the step's end, from the defect at its start.

        On a very stiff problem that does not shrink with h. The `cautious` members get a second
        pass, which does.
        """
        space, expected = self._space, self._polynomial(0, found.stages)
        error = self._from_defect(equations, slope - expected)
        norm, again = self._norm(error, scale), cautious & found.converged
        if space.xp.any(again):
            again = again & self._exceeds(norm)
        if space.xp.any(again):
            slope = equations.slopes([equations.start], equations.origin + error)
            better = self._norm(self._from_defect(equations, slope - expected), scale)
            norm = space.choose(again, torch.where(better.isfinite(), better, norm), norm)
        return norm

    def _exceeds(self, norm: Tensor) -> Any:
        above = download(norm) > 1
        return above if self.field.layout.per_sample else bool(above)

    def _end_and_scale(self, equations: StageEquations, stages: Tensor) -> tuple[Tensor, Tensor]:
        y1 = self._space.blocks.join(equations.points(stages).select(1, -1))
        return y1, self.tolerance.allowance(torch.maximum(equations.y0.abs(), y1.abs()))


class RepeatedRadauStep(_RadauStep):
    """A step on the refined grid of an adaptive solve. A small share of its tolerance is enough.

    Its solution may reach a fast transition a little earlier or later than the first one did, on
    steps that were chosen for a slow phase. The error estimate shows that, and the step is split.
    """

    def _accuracy(self, equations: StageEquations) -> Accuracy:
        exact, (share, whole) = super()._accuracy(equations), self._allowances(equations)
        return exact._replace(
            scale=lambda *at: torch.maximum(exact.scale(*at), 1e-3 * share),
            noise=30.0,
            nearby=lambda scale: torch.maximum(30 * scale, 0.03 * whole),
        )

    def _is_inaccurate(self, equations: StageEquations, found: Iterated) -> Any:
        slope = equations.slopes([equations.start], equations.origin)
        scale = self._end_and_scale(equations, found.stages)[1]
        return self._exceeds(self._error(equations, found, slope, scale, found.converged))


class AdaptiveRadauStep(_RadauStep):
    """An attempt that may be rejected. It has no derivatives until it is `accepted`."""

    def __init__(
        self, field: Field, tableau: Tableau, options: Options, tolerance: Tolerance
    ) -> None:
        super().__init__(field, tableau, options, tolerance)
        self.nodes = (0.0, *tableau.c, *_INSIDE, 1.0)
        self._read_inside: Any = False  # the members whose polynomial will be read
        self._fresh = self._everyone & False  # whether the Jacobian is from this very state
        self._ahead = self._fresh  # whether it is to be taken just ahead of the state
        self._guesses = self._everyone  # whether the last step's polynomial is a good start
        self._cautious = self._everyone  # in the first step, and after a rejection
        self._growth = 0.0 * self._everyone
        self._slope: Tensor | None = None  # at the start, if it is known
        self._attempt: Any = None

    def _new_jacobian(self, equations: StageEquations, t: Tensor, y: Tensor) -> Linearisation:
        space, members = self._space, self._wants_jacobian
        if space.xp.any(self._ahead):
            t, y = self._just_ahead(equations)
        found = super()._new_jacobian(equations, t, y)
        growth = growth_below_tolerance(equations, found, self.tolerance, members)
        self._growth = space.xp.where(members, growth, self._growth)
        self._fresh = self._fresh | members
        self._slope = self._slope if space.xp.any(self._ahead) else found.slopes
        return found

    def _just_ahead(self, equations: StageEquations) -> tuple[Tensor, Tensor]:
        """A few tolerances along the flow, for a start that lies on the wrong side of a kink."""
        self._slope = equations.slopes([equations.start], equations.origin)
        change, allowance = self._slope * equations.h, self._allowances(equations)[1]
        share = 3 / (change / allowance).abs().amax((1, 2), keepdim=True).nan_to_num(
            torch.inf
        ).clamp_min(3)
        if not self.field.layout.per_sample:
            share = share.amin(0, keepdim=True)
        share, (start, end) = (
            self._space.choose(self._ahead, share, 0.0),
            equations.given[0][:: len(self.nodes) - 1],
        )
        t = torch.lerp(start.detach(), end.detach(), share.reshape(start.shape).to(start.dtype))
        return t, equations.origin + (share * change).nan_to_num(0.0, 0.0, 0.0)

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None, depth: int = 0) -> Attempt:
        equations, sizes = self._equations(times, h, y)
        space, xp, (share, whole) = self._space, self._space.xp, self._allowances(equations)
        accuracy = Accuracy(
            lambda *_: share, 1.0, lambda _: torch.maximum(_NEARBY * whole, 3 * share)
        )
        self._slope, guess = None, space.choose(self._guesses, self._guess(equations, sizes), 0.0)
        found = self._simplified(
            equations, sizes, guess, self._everyone, accuracy, _MOST_ITERATIONS
        )
        found = found._replace(stages=space.choose(found.converged, found.stages, 0.0))
        slope = self._slope
        if slope is None:
            slope = equations.slopes([equations.start], equations.origin)
        self._attempt, self._slope = (equations, sizes, found), None

        y1, scale = self._end_and_scale(equations, found.stages)
        norm = self._error(equations, found, slope, scale, self._cautious)
        if xp.any(members := self._read_inside & found.converged):
            norm = space.choose(members, self._with_inside(equations, found, norm, scale), norm)
        if xp.any(self._growth > 0):
            resolution = (self._growth * abs(sizes)) ** 4 * found.converged
            norm = torch.maximum(norm, space.on_device(resolution))
        if xp.any(xp.logical_not(found.converged)):
            # Only a slope that is not finite at the start is beyond the help of smaller steps.
            finite = slope.isfinite().reshape(*self.field.layout.lead, -1).all(-1)
            verdict = torch.full_like(norm, NOT_CONVERGED).masked_fill(~finite, torch.nan)
            norm = space.choose(found.converged, norm, verdict)
        return y1, (), norm

    def _with_inside(
        self, equations: StageEquations, found: Iterated, norm: Tensor, scale: Tensor
    ) -> Tensor:
        """`norm`, or that of the polynomial's error inside the step where that is large.

        A stiff element is exact at the nodes however long the step, so its end says nothing of it.
        """
        times, slopes = equations.given[0][-3:-1], self._polynomial(1, found.stages)
        points = equations.origin + equations.h * self._polynomial(2, found.stages)
        errors = self._from_defect(equations, equations.slopes(times, points) - slopes)
        # func sees its time rounded, which moves a stiff element along its slope.
        now = times[1].detach().abs().to(slopes.dtype).reshape(-1, 1, 1)
        errors = (errors.abs() - slopes.abs() * now * (2 * torch.finfo(times[1].dtype).eps)).relu()
        inside = self._norm(errors.amax(1), scale).nan_to_num(NOT_CONVERGED / 2)
        return torch.where(inside > 0.05, torch.maximum(inside, norm), norm)

    def fork(self, read_inside: Any = False) -> Self:
        forked = super().fork()
        forked._read_inside = read_inside
        return forked

    def restarted(self, members: Any) -> Self:
        forked = super().restarted(members)
        forked._cautious = self._cautious | members
        return forked

    def is_differentiated(self, y1: Tensor) -> bool:
        return self._attempt[0].needs_grad

    def convergence(self) -> Convergence:
        (_, sizes, found), xp, limit = self._attempt, self._space.xp, _MOST_ITERATIONS
        slow = (found.iterations > 2) & (found.rate > self._slow_rate())
        slow = slow | (self._growth * abs(sizes) > 0.3)
        trust = (2 * limit + 1) / (2 * limit + xp.maximum(found.iterations, 1))
        return Convergence(xp.logical_not(found.converged), self._fresh, slow, trust)

    def accepted(self, y1: Tensor, stages: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        equations, _, found = self._attempt
        return self._finish(equations, found.stages)

    def judged(self, accepted: Any) -> None:
        slow = self.convergence().slow
        (_, sizes, found), self._attempt = self._attempt, None
        space, xp = self._space, self._space.xp
        self._cautious = xp.logical_not(accepted) & (sizes != 0)
        failed = self._cautious & xp.logical_not(found.converged)
        self._guesses = xp.logical_not(failed & (found.doubts > 0))
        self._ahead = failed & self._fresh & xp.logical_not(self._ahead)
        again = self._cautious & (failed | xp.logical_not(self._fresh))
        self._wants_jacobian = xp.where(accepted, slow, again)
        self._fresh = self._fresh & xp.logical_not(accepted)
        if not xp.any(accepted):
            return
        self._previous_h = xp.where(accepted, sizes, self._previous_h)
        before = found.stages if self._previous is None else self._previous
        self._previous = space.choose(accepted, found.stages, before)
