"""The two roles in a solve: a stepper takes steps, and listeners keep what they need of them.

Checkpointing asks two things of both:

- `snapshot()` returns a copy of the present state, from which the following steps can be replayed.
- `tensor_attributes` names the attributes whose tensors depend on the steps. A list among them may
  only grow, and starts empty in a snapshot.
"""

from typing import Any, Protocol

from torch import Tensor
from typing_extensions import Self

from ...common.tensors import Array
from ..grid.grid import Grid
from ..methods.step import Step
from .step_function import StepFunction


class Stepper(Protocol):
    step_fn: StepFunction
    done: bool
    failures: dict[int, str]  # the cause for each member that was given up

    @property
    def t(self) -> Any:
        """The forward time reached: a float, or (B,)."""

    def advance(self) -> Step | None:
        """Go on to the next accepted step. None means that the last members were given up."""

    def replace_state(self, y: Tensor) -> None:
        """Go on from `y` instead of the end of the last step."""

    def grid(self) -> Grid:
        """The steps taken."""

    def rejected(self) -> Array:
        """The number of rejected attempts of each member."""

    def snapshot(self) -> Self: ...


class Listener(Protocol):
    def __call__(self, step: Step) -> Tensor | None:
        """Returns the state to go on from, if that is not the step's end."""

    def snapshot(self) -> "Listener": ...
