"""The user's `event_fn`, and which of its sign changes count."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Func
from ....common.tensors import Array
from ...inputs.state import Layout


def signed(value: object) -> Tensor:
    """Check a result of `event_fn` and return it as real numbers: 1 for True, and -1 for False."""
    if not isinstance(value, Tensor) or value.is_complex() or not value.numel():
        raise TypeError(
            "event_fn must return a real tensor that changes sign at the event, or a boolean "
            f"tensor that flips there, got {value!r}."
        )
    return 2.0 * value - 1 if value.dtype is torch.bool else value


class EventFunction:
    """`event_fn` on the solver's state, with one row of components per member."""

    def __init__(self, event_fn: Func, layout: Layout) -> None:
        self.event_fn, self.layout = event_fn, layout
        self.boolean = False

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        layout = self.layout
        result = self.event_fn(t, layout.unpack(y))
        value, self.boolean = signed(result), result.dtype is torch.bool
        if layout.per_sample and value.shape[:1] != layout.lead:
            raise ValueError(
                f"With per_sample, event_fn must return one value per member, shape {layout.lead}, "
                f"got shape {tuple(value.shape)}."
            )
        return value.reshape(layout.batch, -1).to(layout.real_dtype)


def directions_for(given: Array | None, shape: tuple[int, ...]) -> Array:
    """Return `options["event_direction"]`, checked and broadcast to the components' (B, C)."""
    directions = np.zeros(1) if given is None else given
    if directions.size not in (1, shape[1], shape[0] * shape[1]):
        raise ValueError(
            f"event_direction has {directions.size} values, but event_fn has {shape[1]} "
            "components. Give one value, or one for each."
        )
    rows = shape[0] if directions.size > shape[1] else 1
    return np.broadcast_to(directions.reshape(rows, -1), shape)


class SignChanges(NamedTuple):
    """The signs of the components (B, C), as they are followed from step to step.

    Attributes:
        side: The sign that each component last had; zero while that is not known.
        stale_side: For a component that ignores its crossing at the start, its initial sign. It is
            not taken as `side`, and is cleared once the component has the other sign.
        crossed: The components that changed sign in a member's last step.
        before: The values at the start of that step.
        after: The values at its end.
        peak: The largest absolute value of each component before that step's end.
        at_jump: The members whose event was caused by a jump. No component of theirs is `crossed`.
    """

    function: EventFunction
    directions: Array
    side: Array
    stale_side: Array
    crossed: Array
    before: Array
    after: Array
    peak: Array
    at_jump: Array

    @classmethod
    def at_start(
        cls, function: EventFunction, initial: Array, directions: Array, passed: Array
    ) -> "SignChanges":
        """Return the signs at the start. The components in `passed` ignore a crossing there."""
        side = np.where(initial == 0, -directions, np.sign(initial)) * ~passed
        stale_side, crossed = np.sign(initial) * passed, np.zeros(initial.shape, dtype=bool)
        values = initial, initial, abs(initial)
        return cls(function, directions, side, stale_side, crossed, *values, crossed[:, 0])

    def after_step(self, values: Array, accepted: Array) -> tuple["SignChanges", Array]:
        """Return the signs after a step that ends with `values`, and which members had an event."""
        sign, accepted = np.sign(values), accepted[:, None]
        armed = (self.side != 0) & (self.side != self.directions)
        crossed = accepted & armed & (sign != self.side)
        happened = crossed.any(1, keepdims=True)
        onward = accepted & ~happened
        before = np.where(onward, values, self.before)
        moved = onward & (sign != self.stale_side) & (sign != 0)
        following = self._replace(
            side=np.where(moved, sign, self.side),
            stale_side=self.stale_side * ~moved,
            crossed=self.crossed | crossed,
            before=before,
            after=np.where(happened, values, self.after),
            peak=np.maximum(self.peak, abs(before)),
        )
        return following, happened[:, 0]

    def after_jump(self, values: Array, members: Array) -> tuple["SignChanges", Array]:
        """Like `after_step`, for the values after the jumps of these members."""
        signs, happened = self.after_step(np.where(np.isnan(values), self.before, values), members)
        return signs._replace(crossed=self.crossed, at_jump=self.at_jump | happened), happened

    def distance(self, values: Array) -> Array:
        """Return `values`, signed to be positive before the crossing; inf if there was none."""
        return np.where(self.crossed, self.side * values, np.inf)
