"""The interface between a stepper, which chooses a step, and the method that computes it."""

import abc
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from typing_extensions import Self

from ...common.tensors import is_differentiated
from ..step import Attempt


class StepFunction(abc.ABC):
    """Computes one step of a given size.

    Implicit methods and the filter's step remember something from one step to the next. The methods
    after `__call__` are for them, and the defaults suit a step function without memory.

    Attributes:
        nodes: The positions in a step, from 0 to 1, whose times it needs.
        fsal: Whether a step's last stage is the first of the next.
    """

    nodes: tuple[float, ...]
    fsal = False

    @abc.abstractmethod
    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None) -> Attempt:
        """`k0` is the first stage, if it is known."""

    def fork(self, read_inside: Any = False) -> Self:
        """Return a step function for one attempt, whose use leaves this one unchanged.

        `read_inside` marks the members whose solution will be read inside the step.
        """
        return self

    def restarted(self, members: Any) -> Self:
        """Return the step function to go on with after the state of these members has jumped."""
        return self

    def informed(self, context: Any) -> Self:
        """Return the step function to go on with, given what a listener has learnt."""
        return self

    def newton_counts(self) -> tuple[int, int]:
        """Return how many Jacobians and iterations of Newton's method the steps have taken."""
        return 0, 0

    def is_differentiated(self, y1: Tensor) -> bool:
        """Whether a derivative is being taken of the step that ended at `y1`."""
        return is_differentiated(y1)

    def convergence(self) -> Any:
        """What the last attempt's iterations tell the controller; None if there are none."""
        return None

    def accepted(self, y1: Tensor, stages: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """Return the end and the stages of the last attempt, with their derivatives."""
        return y1, stages

    def judged(self, accepted: Any) -> None:  # noqa: B027
        """Learn which members' attempt was accepted. This call ends each attempt."""
