"""A step function that also computes the step's transition, and includes it in error control."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Mask, Numbers
from ....common.objects import shallow_copy
from ....common.tensors import cast, download
from ....gp.kalman.algebra import Transition
from ....gp.kalman.full import Full
from ....rk.inputs.field import Field
from ....rk.inputs.problem import Problem
from ....rk.inputs.tolerance import rms
from ....rk.methods.collocation import Collocation
from ....rk.methods.step_function import Convergence, StepFunction
from ....rk.step import Attempt
from ....rk.stepping.control.stepper import snapshot
from ....rk.stepping.explicit.step import RungeKutta
from ..members import StateMembers
from .accuracy import (
    Outlook,
    allowed_error,
    error_if_short,
    error_of_exponentials,
    largest_accepted,
)
from .jacobians import Differentiator, Linearised
from .transition import (
    by_exponentials,
    jacobian_nodes,
    jacobian_points,
    of_explicit_step,
    of_implicit_step,
    scaled_jacobians,
)


class StagesWithTransition(list[Tensor]):
    """A step's stages, with its transition attached. The noise excludes the solver's own error."""

    def __init__(self, stages: Sequence[Tensor], transition: Transition) -> None:
        super().__init__(stages)
        self.transition = transition


class LinearisedFlow:
    """Computes Jacobians and transitions for all steps of one solve with `covariance="full"`.

    Args:
        rate: The variance of the process noise per unit of time, of shape (N, d).
        extra: Makes the calls of `func` that the mean does not need, and counts them.
        level: The relative tolerance of the mean; None for fixed steps.

    Attributes:
        nodes: The position in the step of each Jacobian; see `jacobian_nodes`.
        largest_accepted: The mean's error norm above which a step is certain to be rejected.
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
        self._allowed: Any = None if level is None else allowed_error(cast(level, rate.dtype))
        self.largest_accepted = largest_accepted(problem.options)
        self.tableau, self.nodes = problem.tableau, jacobian_nodes(problem.tableau)

    def slope(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        return self.members.of(field(t, self.members.for_solver(y)))

    def linearised(self, t: Tensor, y: Tensor, is_stage: bool) -> Linearised:
        """Call `func` at the solver's state `y`, and return its value and its Jacobian.

        Unless the call `is_stage` of the mean, it is counted as an extra call.
        """
        own, extra = (partial(self.slope, field, t) for field in (self.field, self._extra))
        return self._differentiator.at(own if is_stage else extra, self.members.of(y), extra)

    def transition(
        self, calls: Sequence[Linearised], h: Numbers, outlook: Outlook | None
    ) -> tuple[Transition, Tensor | None]:
        """Return the transition of a step of size `h`, and each member's error in it.

        `calls` has the slope and the Jacobian at each of `nodes`. The error (N,) is relative to the
        allowed one. Fixed steps have no `outlook`, and their error is None.
        """
        values = torch.stack([call.value.detach() for call in calls])
        jacobians = torch.stack([call.jacobian() for call in calls])
        scaled, is_singular = scaled_jacobians(values, jacobians, h)
        self._differentiator.note(is_singular)
        algebra, tableau, rate = self.algebra, self.tableau, self.rate * abs(h)

        def own(scaled: Tensor) -> Transition:
            return Transition(
                *algebra.computed(partial(of_explicit_step, algebra, tableau), scaled, rate)
            )

        if outlook is None:
            if isinstance(tableau, Collocation):
                return of_implicit_step(algebra, tableau, scaled, rate), None
            return own(scaled), None
        short_count = 0
        if not tableau.implicit:
            if_short, is_short = error_if_short(
                tableau, scaled.detach(), outlook.variances + rate.detach()
            )
            if (short_count := download(is_short.sum()).item()) == len(rate):
                return own(scaled), if_short / self._allowed
        parts = algebra.computed(partial(by_exponentials, algebra, self.nodes), scaled, rate)
        fine, coarse = Transition(*parts[:2]), Transition(*parts[2:])
        with torch.no_grad():
            errors = error_of_exponentials(algebra, fine, coarse, outlook, abs(h))
        if short_count:  # give each member the transition that it would get if solved alone
            mask, errors = is_short.view(-1, 1, 1), torch.where(is_short, if_short, errors)
            fine = Transition(
                *(x.where(mask, y) for x, y in zip(own(scaled.where(mask, 0.0)), fine, strict=True))
            )
        return fine, errors / self._allowed


class LinearisedStep(StepFunction):
    """Wraps the method's step function, and returns its stages as `StagesWithTransition`.

    The error norm is the larger of the mean's and the transition's. Each attempt computes its own
    first stage, since the Jacobian needs the autograd graph of that call.
    """

    def __init__(self, flow: LinearisedFlow, outlook: Outlook | None, inner: StepFunction) -> None:
        self._flow, self._outlook, self._inner, self.nodes = flow, outlook, inner, inner.nodes
        self._is_differentiated = False

    def __call__(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        """Attempt a step. Its transition is skipped if the mean is rejected for all members."""
        flow, inner, members = self._flow, self._inner, self._flow.members
        calls: list[Linearised] = []

        def stage(t: Tensor, y: Tensor, disposable: bool) -> Tensor:
            calls.append(flow.linearised(t, y, is_stage=True))
            return members.for_solver(calls[-1].value)

        if type(inner) is RungeKutta:
            y1, stages, norm = RungeKutta(stage, inner.tableau, inner.tolerance)(times, h, y, None)
        else:  # an implicit or compiled step, whose Jacobians need separate calls of `func`
            y1, stages, norm = inner(times, h, y, flow.field(times[0], y) if inner.fsal else None)
        self._is_differentiated = inner.is_differentiated(y1)
        sizes = members.step_sizes(h, flow.rate.dtype)
        if norm is not None:
            passed = norm <= flow.largest_accepted
            if not passed.any():
                return y1, stages, norm
            y1, stages = inner.accepted(y1, stages)
            sizes = sizes * members.broadcast(passed).unsqueeze(-1) if norm.ndim else sizes
        if not calls:
            pairs = jacobian_points(flow.tableau, times, h, y, stages)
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

    def fork(self, read_inside: Mask = False) -> Self:
        return self._with(self._inner.fork(read_inside))

    def snapshot(self) -> Self:
        return self._with(snapshot(self._inner))

    def informed(self, context: Outlook | None) -> Self:
        copied = shallow_copy(self)
        copied._outlook = context
        return copied

    def is_differentiated(self, y1: Tensor) -> bool:
        return self._is_differentiated

    def convergence(self) -> Convergence | None:
        return self._inner.convergence()

    def judged(self, accepted: Mask) -> None:
        self._inner.judged(accepted)

    def newton_counts(self) -> tuple[int, int]:
        return self._inner.newton_counts()
