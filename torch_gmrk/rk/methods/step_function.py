"""The interface between a stepper, which chooses a step, and the method that computes it."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from typing_extensions import Self

from ...common.hints import Mask, Numbers
from ...common.tensors import is_differentiated
from ..step import Attempt


class Convergence(NamedTuple):
    """What an attempt's iterations tell the step size controller, for each member."""

    failed: Mask
    fresh: Mask  # whether the Jacobian is from this very state
    slow: Mask  # whether a new Jacobian would be worth its cost
    trust: Numbers  # a safety factor of at most 1, which falls with the number of iterations


class StepFunction(abc.ABC):
    """Computes one step of a given size.

    Implicit methods and the filter's step keep state from one step to the next. The methods after
    `__call__` manage that state, and their defaults suit a stateless step function.

    Attributes:
        nodes: The positions in a step, from 0 to 1, whose times it needs.
        fsal: Whether a step's last stage is the first of the next ("first same as last").
    """

    nodes: tuple[float, ...]
    fsal = False

    @abc.abstractmethod
    def __call__(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        """Attempt a step of signed size `h` from `y`, and return y1, the stages and the error norm.

        `times` has the time of each of `nodes`. `k0` is the first stage, if it is already known.
        """

    def fork(self, read_inside: Mask = False) -> Self:
        """Return a step function for one attempt, whose use leaves this one unchanged.

        `read_inside` marks the members whose solution will be interpolated inside the step.
        """
        return self

    def restarted(self, members: Mask) -> Self:
        """Return the step function to use after the state of these members has jumped."""
        return self

    def informed(self, context: Any) -> Self:
        """Return the step function to use next, given a `context` from a listener (the filter)."""
        return self

    def newton_counts(self) -> tuple[int, int]:
        """Return how many Jacobians and iterations of Newton's method the steps have taken."""
        return 0, 0

    def is_differentiated(self, y1: Tensor) -> bool:
        """Return whether a derivative is being taken of the step that ended at `y1`."""
        return is_differentiated(y1)

    def convergence(self) -> Convergence | None:
        """Return how the last attempt's Newton iterations converged, or None if it had none.

        The controller uses this to size the next step.
        """
        return None

    def accepted(self, y1: Tensor, stages: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """Return y1 and the stages of an accepted attempt, with their derivatives attached."""
        return y1, stages

    def judged(self, accepted: Mask) -> None:  # noqa: B027
        """Record which members' attempt was accepted. This is the last call of each attempt."""
