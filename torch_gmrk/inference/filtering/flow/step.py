"""A step that also gives its Gaussian transition, and is accepted only if that is accurate too."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ....common.arithmetic import matmul
from ....common.objects import shallow_copy
from ....common.tensors import cast, upload
from ....gp.kalman.algebra import Transition
from ....gp.kalman.full import Full, diagonal_of
from ....rk.explicit.step import RungeKutta
from ....rk.implicit.radau import NOT_CONVERGED
from ....rk.inputs.field import Field
from ....rk.inputs.problem import Problem
from ....rk.inputs.tolerance import rms
from ....rk.methods.collocation import Collocation
from ....rk.methods.step import Attempt, combine
from ....rk.methods.step_function import StepFunction
from ....rk.methods.tableau import weighted
from ....rk.stepping.stepper import snapshot
from ..members import StateMembers
from .jacobians import Differentiator, Linearised
from .transition import by_exponentials, of_explicit_step, of_implicit_step, quadrature_error

_DECAYED = 1e-3  # of a stddev at a step's start: errors are never measured against less
_MOST_AHEAD = 1e4  # steps, over which the growth of a variance is extrapolated


class Outlook(NamedTuple):
    """What the error of the next step's transition is measured against.

    Attributes:
        variances: Shape (2, N, d), at the step's start and without a gradient: the state's, and
            the part that noise has added since the last row. Precise data remove all the rest.
        remaining: The time until the next row: a number, or of shape (N, 1).
    """

    variances: Tensor
    remaining: Any


class StagesWithTransition(list[Tensor]):
    """A step's stages. The transition leaves out the step's own variance."""

    def __init__(self, stages: Sequence[Tensor], transition: Transition) -> None:
        super().__init__(stages)
        self.transition = transition


class LinearisedFlow:
    """What the steps of one solve with `covariance="full"` share.

    Args:
        rate: The variance of the process noise per unit of time, of shape (N, d).
        level: The relative accuracy that is asked of the mean, if the steps are adaptive.
        extra: Makes the calls of `func` that the mean does not need, and counts them.

    Attributes:
        nodes: The position in the step of each Jacobian; NaN for one that is not interpolated.
        largest_accepted: The error norm of the mean beyond which a step needs no transition.
    """

    def __init__(
        self,
        problem: Problem,
        members: StateMembers,
        algebra: Full,
        rate: Tensor,
        differentiator: Differentiator,
        extra: Field,
        level: Tensor | None,
    ) -> None:
        self.members, self.algebra, self.rate = members, algebra, rate
        self.field, self._extra, self._differentiator = problem.field, extra, differentiator
        # The estimates are those of a cruder transition, and bands need fewer digits than means.
        self._allowed: Any = None if level is None else cast(level, rate.dtype).sqrt()
        self.largest_accepted = NOT_CONVERGED / 2 if problem.options.min_step else 1.0
        self.tableau = tableau = problem.tableau
        if tableau.implicit:
            self.nodes = (0.0, *tableau.c) if tableau.adaptive else tableau.c
        else:  # a stage that is no node of the method's quadrature has too rough a state
            count = len(tableau.b) + (tableau.adaptive and 1.0 not in tableau.nodes)
            rough = set(range(len(tableau.b))) - set(tableau.observed)
            self.nodes = tuple(
                math.nan if i in rough else c for i, c in enumerate(tableau.c[:count])
            )
        # Up to this size of h J, an explicit step's own Jacobian is right to about 1e-6.
        self._short = (1e-6 * math.factorial(tableau.order + 1)) ** (1 / (tableau.order + 1))

    def slope(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        return self.members.of(field(t, self.members.for_solver(y)))

    def linearised(self, t: Tensor, y: Tensor, is_stage: bool) -> Linearised:
        """Call `func` at the solver's state `y`, as a stage of the mean or for a Jacobian alone."""
        own, extra = (partial(self.slope, field, t) for field in (self.field, self._extra))
        return self._differentiator.at(own if is_stage else extra, self.members.of(y), extra)

    def transition(
        self, calls: Sequence[Linearised], h: Any, outlook: Outlook | None
    ) -> tuple[Transition, Tensor | None]:
        """Return that of a step of the sizes `h`, and with an `outlook` each member's error."""
        values = torch.stack([call.value.detach() for call in calls])
        jacobians = torch.stack([call.jacobian() for call in calls])
        used = values.isfinite().all(-1, keepdim=True) & (h != 0)
        jacobians = self._differentiator.finite(jacobians, used)
        sizes = cast(h, jacobians.dtype).unsqueeze(-1) if isinstance(h, Tensor) else h
        scaled = jacobians * sizes
        algebra, tableau, rate = self.algebra, self.tableau, self.rate * abs(h)
        if isinstance(tableau, Collocation) and outlook is None:
            return of_implicit_step(algebra, tableau, scaled, rate), None
        error = None
        if outlook is not None and not tableau.implicit:
            error = self._error_if_short(scaled.detach(), outlook.variances + rate.detach())
        if outlook is None or error is not None:
            parts = algebra.computed(partial(of_explicit_step, algebra, tableau), scaled, rate)
            return Transition(*parts), error
        parts = algebra.computed(partial(by_exponentials, algebra, self.nodes), scaled, rate)
        fine, coarse = Transition(*parts[:2]), Transition(*parts[2:])
        with torch.no_grad():
            return fine, self._error(fine, coarse, outlook, abs(h))

    def stage_states(self, h: Any, y: Tensor, stages: Sequence[Tensor]) -> list[Tensor]:
        """Return the states at which the Jacobians are taken."""
        tableau = self.tableau
        if isinstance(tableau, Collocation):
            sums, first = list(map(weighted, tableau.matrix.tolist())), [y] * tableau.adaptive
        else:
            sums, first = tableau.stage_sums, [y]
        return [*first, *(combine(terms, stages, y, h) for terms in sums)][: len(self.nodes)]

    def _error_if_short(self, scaled: Tensor, variances: Tensor) -> Tensor | None:
        """Return the error of the step's own Jacobian if no stddev changes by much; else None."""
        stddev = variances.sqrt()
        total, added = cast(stddev.unsqueeze(-2) / stddev.unsqueeze(-1), scaled.dtype)
        # An element that is known exactly may stay so.
        ratios = torch.maximum(total.nan_to_num(1.0, 1e15), added.nan_to_num(0.0, 1e15))
        weights = upload(quadrature_error(self.nodes), scaled.device, scaled.dtype)
        unresolved = matmul(weights, scaled.flatten(1)).view(1, *scaled.shape[1:])
        sizes = torch.linalg.vector_norm(torch.cat([unresolved, scaled]) * ratios, dim=-1).amax(-1)
        return sizes[0] / self._allowed if bool(sizes[1:].amax() <= self._short) else None

    def _error(self, fine: Transition, coarse: Transition, outlook: Outlook, length: Any) -> Tensor:
        """Return the largest difference of the two, in units of the stddevs and the tolerance.

        A variance that grows from zero would keep a relative error however short the step. So an
        error is measured against the variance that is expected at the next row.
        """
        apply, start = self.algebra.apply, outlook.variances
        end = apply(fine.matrix.square(), start) + diagonal_of(fine.noise)
        ahead = outlook.remaining / (length + 1e-30) - 1
        if isinstance(ahead, Tensor):
            ahead = ahead.clamp(0, _MOST_AHEAD)
        else:
            ahead = min(max(ahead, 0), _MOST_AHEAD)
        expected = end + (end - start).relu() * ahead + _DECAYED**2 * start
        stddev = expected.sqrt().clamp_min(torch.finfo(start.dtype).tiny ** 0.5)
        of_matrix = (apply((fine.matrix - coarse.matrix).square(), start).sqrt() / stddev).amax(0)
        added = stddev[1].unsqueeze(1)
        of_noise = (fine.noise - coarse.noise).abs() / added / added.mT
        return torch.maximum(of_matrix, of_noise.amax(-1)).amax(-1) / self._allowed


class LinearisedStep(StepFunction):
    """Wraps the method's step function. Its stages are `StagesWithTransition`.

    Each attempt computes its own first stage, since it needs the graph of that call.
    """

    def __init__(self, flow: LinearisedFlow, outlook: Outlook | None, inner: StepFunction) -> None:
        self._flow, self._outlook, self._inner, self.nodes = flow, outlook, inner, inner.nodes
        self._is_differentiated = False

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None) -> Attempt:
        flow, inner, members = self._flow, self._inner, self._flow.members
        calls: list[Linearised] = []

        def stage(t: Tensor, y: Tensor, disposable: bool) -> Tensor:
            calls.append(flow.linearised(t, y, is_stage=True))
            return members.for_solver(calls[-1].value)

        if type(inner) is RungeKutta:
            y1, stages, norm = RungeKutta(stage, inner.tableau, inner.tolerance)(times, h, y, None)
        else:  # an implicit or a compiled step, whose stages have no graphs of their own
            y1, stages, norm = inner(times, h, y, flow.field(times[0], y) if inner.fsal else None)
        self._is_differentiated = inner.is_differentiated(y1)
        sizes = members.step_sizes(h, flow.rate.dtype)
        if norm is not None:
            passed = norm <= flow.largest_accepted
            if not passed.any():
                return y1, stages, norm
            y1, stages = inner.accepted(y1, stages)
            sizes = sizes * members.spread(passed).unsqueeze(-1) if norm.ndim else sizes
        if not calls:
            first = int(flow.tableau.implicit and not flow.tableau.adaptive)
            pairs = zip(times[first:], flow.stage_states(h, y, stages), strict=False)
            calls = [flow.linearised(t, state, is_stage=False) for t, state in pairs]
        transition, errors = flow.transition(calls[: len(flow.nodes)], sizes, self._outlook)
        self._is_differentiated |= transition.noise.requires_grad
        if norm is not None and errors is not None:
            error = rms(errors.detach().view(members.layout.batch, -1), 1).view(norm.shape)
            norm = torch.maximum(norm, cast(error, norm.dtype))
        return y1, StagesWithTransition(stages, transition), norm

    def _with(self, inner: StepFunction) -> Self:
        copied = shallow_copy(self)
        copied._inner = inner
        return copied

    def fork(self, read_inside: Any = False) -> Self:
        return self._with(self._inner.fork(read_inside))

    def snapshot(self) -> Self:
        return self._with(snapshot(self._inner))

    def informed(self, context: Any) -> Self:
        copied = shallow_copy(self)
        copied._outlook = context
        return copied

    def is_differentiated(self, y1: Tensor) -> bool:
        return self._is_differentiated

    def convergence(self) -> Any:
        return self._inner.convergence()

    def judged(self, accepted: Any) -> None:
        self._inner.judged(accepted)

    def newton_counts(self) -> tuple[int, int]:
        return self._inner.newton_counts()
