"""`Jumps`, and its times as a solve sees them. `rk/stepping/grid/jumping.py` applies them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...common.hints import Func, TimeLike, Tree
from ...common.tensors import Array, search_columns, take
from ...errors import unknown
from .time_table import TimeTable, as_columns
from .times import Times, as_time_tensor, check_members, read_padded, tangent_of


class Jumps(nn.Module):
    """Changes of the state at known times, for `options={"jumps": ...}`.

    A step ends on each of the times. Jumps apply as the solve meets them, also at its two ends,
    and equal times in the order given. Those outside the interval are ignored. Gradients reach
    the times, the values and whatever `update` reads.

    Args:
        t: Increasing times of shape (K,); for a backward solve they may also decrease. Shape
            (K, B) gives each member of the batch its own, and implies per-sample steps. NaN pads.
        values: Shape (K, ...), or (K, B, ...) with each member's own times. They are added to the
            state, and have its structure, with None for a part that stays. With an `update`, they
            may be any tuple or dict of such tensors, or None.
        update: `update(t, y, value, *args)` returns the new state. With per-sample steps it sees
            the whole batch, and its results for members that are not at a jump are discarded.
        outputs: Whether an output at a jump's own time sees the state "before" or "after" it.

    Examples:
        >>> doses = Jumps([0, 12, 24], [100, 50, 50])
        >>> y = odeint(lambda t, y: -0.1 * y, torch.zeros(()), [0, 36], options={"jumps": doses})
    """

    def __init__(
        self,
        t: TimeLike,
        values: Tree = None,
        update: Func | None = None,
        *,
        outputs: str = "before",
    ) -> None:
        super().__init__()
        if outputs not in ("before", "after"):
            raise ValueError(unknown("outputs", outputs, ["before", "after"]))
        if update is not None and not callable(update):
            raise TypeError(
                f"update must be callable as update(t, y, value), got {type(update).__name__}."
            )
        if values is None and update is None:
            raise ValueError("Jumps needs values to add to the state, or an update function.")
        self.t, self.values, self.update, self.outputs = t, values, update, outputs
        if not torch.compiler.is_compiling():
            _directions(read_padded(t, _NAME))

    @property
    def per_member(self) -> bool:
        """Whether each member of the batch has its own times, so that `t` has shape (K, B)."""
        return as_time_tensor(self.t, _NAME).ndim == 2

    def extra_repr(self) -> str:
        return f"t of shape {tuple(as_time_tensor(self.t).shape)}, outputs={self.outputs!r}"


_NAME = "The t of Jumps"


class TapedJumps(NamedTuple):
    """Jumps in the adjoint's forward solve, which runs without autograd but records each jump.

    Attributes:
        tape: For each time with jumps, the state before them, as a leaf tensor, and the state after
            them, with its graph. The backward solve differentiates one with respect to the other.
    """

    jumps: Jumps
    tape: dict[float, tuple[Tensor, Tensor]]
    per_member: bool = False


def _directions(times: Array) -> tuple[Array, Array]:
    """Return masks of the times that lie above, and that lie below, an earlier one of their column.

    Raise if a column has both, and so is not sorted in either direction.
    """
    columns = as_columns(times)
    rises, falls = columns > np.fmin.accumulate(columns), columns < np.fmax.accumulate(columns)
    unsorted = rises.any(0) & falls.any(0)
    if unsorted.any():
        _refuse_order(times, falls, int(unsorted.argmax()))
    return rises, falls


def _refuse_order(times: Array, falls: Array, member: int) -> None:
    """Raise a `ValueError` that names the first time of `member` that lies below an earlier one."""
    row, whose = int(falls[:, member].argmax()), f" of member {member}" if times.ndim == 2 else ""
    raise ValueError(
        f"{_NAME} must be sorted, but t[{row}]{whose} is {as_columns(times)[row, member]:g}, after "
        "a later time. Sort the times and their values; they may decrease in a backward solve only."
    )


class JumpTimes(NamedTuple):
    """The jumps of one solve.

    Attributes:
        given: The user's `Jumps`.
        listed: Their times, of shape (K,) or (K, B), in the user's direction of time.
        table: The same times, sorted in forward time.
        start: The solve's first time, in forward time.
        after: Whether an output at a jump's time sees the state after the jump.
        tape: Where to record the jumps for the adjoint, or None; see `TapedJumps`.
    """

    given: Jumps
    listed: Array
    table: TimeTable
    start: Array
    after: bool
    tape: dict[float, tuple[Tensor, Tensor]] | None

    def at(self, t: Array) -> Array:
        """Return whether a step that ends at these forward times is followed by a jump."""
        return self.table.holds(t) & (t > self.start)

    def tangent(self) -> Tensor | None:
        """Return the time tangent of the jumps, (K, 1) or (K, B), or None if they have none."""
        t = as_time_tensor(self.given.t).nan_to_num()
        return tangent_of(t if t.ndim == 2 else t.reshape(-1, 1))

    def tangent_at(self, t: Array) -> Tensor | None:
        """Return the time tangent of the first jump at each of the forward times `t` (M, B).

        It is zero where there is no jump, and None if the times of the jumps are not
        differentiated.
        """
        tangent = self.tangent()
        if tangent is None or not len(tangent):
            return None
        held = self.table.holds(t)
        rows = self.table.given_rows(self.table.search(t, "left")) * held
        return take(tangent.expand(-1, t.shape[1]), rows) * torch.from_numpy(held)


def read_jumps(given: Jumps | TapedJumps, times: Times) -> JumpTimes:
    """Check the times of the jumps against the solve's direction and batch, and index them."""
    jumps, tape = given[:2] if isinstance(given, TapedJumps) else (given, None)
    listed = read_padded(jumps.t, _NAME)
    check_members(listed, len(times.sign), _NAME)
    falls = _directions(listed)[1]
    backwards = falls.any(0) & (times.sign > 0) & (times.values[0] < times.values[-1])
    if backwards.any():
        _refuse_order(listed, falls, int(backwards.argmax()) * (listed.ndim == 2))
    if as_time_tensor(jumps.t).dtype is not times.dtype:
        listed = _onto_outputs(listed, times)
    table = TimeTable([listed], times.sign)
    return JumpTimes(jumps, listed, table, times.values[0], jumps.outputs == "after", tape)


def _onto_outputs(listed: Array, times: Times) -> Array:
    """Return the jump times, each snapped to an output time that equals it in float32.

    The two were given in different dtypes, so a jump at 0.3 is meant to be at the 0.3 of a float32
    `torch.linspace`.
    """
    outputs, sign = times.values, times.sign
    if listed.ndim == 1 and (outputs * sign == outputs[:, :1] * sign[0]).all():
        outputs, sign = outputs[:, :1], sign[:1]
    forward = np.nan_to_num(as_columns(listed) * sign, nan=np.inf)
    above = search_columns(outputs, forward)
    low, high = (take(outputs, x.clip(0, len(outputs) - 1)) for x in (above - 1, above))
    nearest = np.where(forward - low < high - forward, low, high)
    same = nearest.astype(np.float32) == forward.astype(np.float32)
    moved = np.where(same, nearest * sign, as_columns(listed))
    return moved[:, 0] if moved.shape[1] == 1 else moved
