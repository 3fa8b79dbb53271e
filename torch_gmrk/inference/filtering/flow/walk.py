"""The transition of an accepted step, with the variance of the solver's own error added."""

import torch
from torch import Tensor

from ....common.tensors import cast
from ....gp.kalman.algebra import Algebra, Transition
from ....gp.kernel import end_stddev
from ....rk.inputs.tolerance import Tolerance
from ....rk.methods.tableau import Tableau
from ....rk.step import Step
from ...local import step_error
from ..members import StateMembers
from .step import StagesWithTransition


class StepTransitions:
    """Gives the transition matrix and the noise covariance of each accepted step.

    With `covariance="diagonal"` the matrix is the identity, as for a random walk. With "full" the
    transition comes with the step's stages. The variance of the solver's error is added to either.

    Args:
        rate: The variance of the process noise per unit of time, of shape (N, d).
        scale: The scale of the solver's error: the square (N, d) of a constant calibration, "local"
            to estimate it from each step's stages, or None to leave that error out.
    """

    def __init__(
        self,
        tableau: Tableau,
        tolerance: Tolerance | None,
        members: StateMembers,
        algebra: Algebra,
        rate: Tensor,
        scale: Tensor | str | None,
    ) -> None:
        self._tableau, self._tolerance = tableau, tolerance
        self._members, self._algebra, self._rate, self._scale = members, algebra, rate, scale
        self._unit, zeros = end_stddev(tableau.nodes), torch.zeros_like(rate)
        self.identity = Transition(algebra.diagonal(zeros + 1), algebra.diagonal(zeros))

    def of(self, step: Step) -> Transition:
        """Return the step's transition. Members that did not advance get the identity."""
        length = abs(self._members.step_sizes(step.h, self._rate.dtype))
        if isinstance(step.stages, StagesWithTransition):
            matrix, noise = step.stages.transition
        else:
            matrix, noise = self.identity.matrix, self._rate * length
        if (own := self._own_variance(step, length)) is not None:
            noise = noise + self._algebra.diagonal(own)
        if step.moved is None:
            return Transition(matrix, noise)
        moved = self._members.broadcast(step.moved).view(-1, *[1] * (noise.ndim - 1))
        return Transition(matrix.where(moved, self.identity.matrix), noise.where(moved, 0.0))

    def _own_variance(self, step: Step, length: float | Tensor) -> Tensor | None:
        """Return the variance (N, d) of the solver's error in this step, or None to omit it."""
        if isinstance(self._scale, Tensor):
            return self._scale * (self._unit**2 * length ** (2 * len(self._tableau.nodes) + 1))
        if self._scale is None:
            return None
        members, dtype = self._members, self._rate.dtype
        error = step_error(self._tableau, [k.detach() for k in step.stages], 1.0, self._unit)
        stddev = cast(members.of(error), dtype).abs() * length**1.5
        if self._tolerance is not None:
            # The local calibration depends on the unit of time, so cap it at the tolerance, which
            # step control has enforced.
            allowed = self._tolerance.allowance(
                torch.maximum(step.y0.abs(), step.y1.abs()).detach()
            )
            stddev = stddev.minimum(cast(members.of(allowed), dtype))
        return stddev.square()
