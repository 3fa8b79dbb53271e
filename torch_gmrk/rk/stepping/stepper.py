"""The two roles in a solve: a stepper takes steps, and listeners keep what they need of them.

Both can `fork`: make a copy of their present state from which checkpointing can replay the steps
that follow. In `held` they name the attributes whose tensors depend on the steps, so that
checkpointing can cut those from the graph. A list among them may only grow, and starts empty in a
fork.
"""

from typing import Any, Protocol, Self

from ...tensors import Array
from ..grid.grid import Grid
from ..grid.outputs import Finder
from ..inputs.times import Times
from ..methods.step import Step
from .rule import Rule


class Stepper(Protocol):
    rule: Rule
    done: bool
    failures: dict[int, str]  # the cause for each member that was given up

    @property
    def t(self) -> Any:
        """The forward time reached: a float, or (B,)."""

    def advance(self) -> Step | None:
        """Go on to the next accepted step. None means that the last members were given up."""

    def finder(self, times: Times) -> Finder:
        """A finder of other times among the steps to come."""

    def grid(self) -> Grid:
        """The steps taken."""

    def rejected(self) -> Array:
        """The number of rejected attempts of each member."""

    def fork(self) -> Self: ...


class Listener(Protocol):
    def __call__(self, step: Step) -> None: ...

    def fork(self) -> "Listener": ...
