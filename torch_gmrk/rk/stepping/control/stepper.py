"""The two roles in a solve: a stepper takes steps, and listeners keep what they need of them.

Checkpointing replays steps from copies of both. An object takes part if it has `tensor_attributes`:
the names of the attributes whose tensors depend on the steps, and of all its lists. Such a list may
only grow. Any other attribute must be replaced, never modified.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ....common.hints import Numbers
from ....common.objects import shallow_copy
from ....common.tensors import Array
from ...methods.step_function import StepFunction
from ...step import Step
from ..grid.grid import Grid


class Resume(NamedTuple):
    """How a listener wants the solve to go on.

    Attributes:
        y: The state to go on from, if that is not the end of the last step.
        context: For `StepFunction.informed`.
    """

    y: Tensor | None
    context: Any = None


class Stepper(Protocol):
    """Chooses and takes the steps of a solve, one accepted step at a time."""

    failures: dict[int, str]  # the cause for each member that was given up

    @property
    def step_fn(self) -> StepFunction: ...

    @property
    def done(self) -> bool: ...

    @property
    def t(self) -> Numbers:
        """The forward time reached: a float, or (B,)."""

    def advance(self) -> Step | None:
        """Go on to the next accepted step. None means that the last members were given up."""

    def resume(self, given: Resume) -> None:
        """Go on from the state, or with the context, that a listener has given."""

    def grid(self) -> Grid:
        """Return the grid of the steps taken."""

    def tangent_at(self, t: Array) -> Tensor | None:
        """Return the time tangent of the grid points at the forward times `t`, or None."""

    def rejected(self) -> Array:
        """Return the number of rejected attempts of each member."""


class Listener(Protocol):
    """Receives each accepted step. It may return a `Resume` to change how the solve goes on."""

    def __call__(self, step: Step) -> Resume | None: ...


def copy_for_replay(owner: Any) -> Any:
    """Return a copy of a stepper or a listener, from which the following steps can be replayed.

    Its lists start empty. An object that needs more than this has a method `snapshot`.
    """
    copied = shallow_copy(owner)
    for name in owner.tensor_attributes:
        value = getattr(owner, name)
        setattr(copied, name, [] if type(value) is list else snapshot(value))
    return copied


def snapshot(value: Any) -> Any:
    """Return `value` as it is now, unaffected by later steps."""
    if hasattr(value, "snapshot"):
        return value.snapshot()
    return copy_for_replay(value) if hasattr(value, "tensor_attributes") else value
