"""Applying `Jumps` to the solver's state.

A jump happens at a grid point. If its time and that point have different derivatives, a step of
length zero leads from the point to the jump and another back, as in `moving_times.py`.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....autograd.rows import RowReader
from ....common.compat import as_method
from ....common.hints import Args, Func
from ....common.tensors import Array, Host, cast, host_tensor, upload, upload_together
from ...inputs.problem import Problem
from ...inputs.state import Layout, leaves, map_leaves
from .jump_values import JumpValues
from .moving_times import hold_times, move_in_time
from .stage_times import StageTimes


class Jumper:
    """Applies the jumps of a problem. It has no state of its own."""

    def __init__(self, problem: Problem) -> None:
        assert problem.jumps is not None
        self._problem, self.times, self._layout = problem, problem.jumps, problem.layout
        self._stage_times = StageTimes(problem.layout, problem.times, ())
        with torch.set_grad_enabled(torch.is_grad_enabled() or self.times.tape is not None):
            self._values = JumpValues(self.times.given, problem.layout)
            tangent = self.times.tangent()
            self._tangents = None if tangent is None else RowReader(tangent.flatten())

    def __call__(self, y: Tensor, t: Array, members: Array, tangent: Tensor | None) -> Tensor:
        """Return the state after all jumps of the `members` (a mask) at their forward times `t`.

        `tangent` is the time tangent of the grid points `t`, if they have one.
        """
        if self.times.tape is None:
            return self._apply_all(y, t, members, tangent)
        with torch.enable_grad():
            before = y.detach().requires_grad_()
            after = self._apply_all(before, t, members, tangent)
        self.times.tape[(t * self._problem.times.sign).item()] = before, after
        return after.detach()

    def _apply_all(self, y: Tensor, t: Array, members: Array, tangent: Tensor | None) -> Tensor:
        """Apply the jumps at `t` one after another, since a member may have several at one time."""
        table, problem = self.times.table, self._problem
        first = table.search(t, "left")
        counts = (table.search(t, "right") - first) * members
        for turn in range(counts.max()):
            due = turn < counts
            rows = table.given_rows(first + turn * due) * due
            if tangent is None and self._tangents is None:
                y = self._apply_one(y, t, due, rows, None)
                continue
            zeros = host_tensor(np.zeros_like(t))
            point, own = zeros if tangent is None else tangent, self._tangent_of(rows)
            moved = zeros if own is None else own * host_tensor(problem.times.sign)
            y = move_in_time(problem, y, t, due, (point, moved), after=turn > 0)
            y = self._apply_one(y, t, due, rows, own)
            y = move_in_time(problem, y, t, due, (moved, point), after=True)
        return y

    def _tangent_of(self, rows: Array) -> Tensor | None:
        """Return the time tangent (B,) of each member's jump in `rows`, if they have one."""
        if self._tangents is None:
            return None
        batch = len(rows) if self.times.given.per_member else 1
        return self._tangents.select(host_tensor(rows * batch + np.arange(batch)))

    def _apply_one(
        self, y: Tensor, t: Array, due: Array, rows: Array, tangent: Tensor | None
    ) -> Tensor:
        """Return the state after one jump of each member that is `due`, at the given `rows`."""
        layout, stage_times = self._layout, self._stage_times
        if not layout.per_sample:
            now = stage_times.at(t)
            now = now if tangent is None else now + stage_times.on_device(tangent[0])
            return self._updated(now, y, self._values.of_jump(rows.item()))
        if self._values.by_member:
            return self._apply_per_sample(y, t, due, rows, tangent)
        for row in np.unique(rows[due]):
            y = self._apply_per_sample(y, t, due & (rows == row), rows, tangent)
        return y

    def _apply_per_sample(
        self, y: Tensor, t: Array, due: Array, rows: Array, tangent: Tensor | None
    ) -> Tensor:
        """Return the state after one jump of each member that is `due`, with per-sample steps.

        `update` sees the whole batch, so the other members are replaced by copies of one that is
        due. Their own padded values, or their states, might give a NaN that would reach shared
        gradients.
        """
        layout, stage_times = self._layout, self._stage_times
        shown = np.where(due, np.arange(layout.batch), due.argmax())
        now: Host = stage_times.clock.seen(t)[shown]
        if tangent is not None:
            now = host_tensor(now) + tangent[host_tensor(shown)]
        indices = shown, rows[shown], rows[shown] * layout.batch + shown
        parts = [(now, stage_times.dtype), (due.reshape(layout.member_shape), torch.bool)]
        parts += [(x, torch.int64) for x in indices]
        now, mask, members, own_rows, pairs = upload_together(parts, layout.device)
        if self._values.by_member:
            values = self._values.of_members(own_rows, pairs)
        else:
            values = self._values.of_jump(rows[due.argmax()].item())
        return torch.where(mask, self._updated(now, y.index_select(0, members), values), y)

    def _updated(self, t: Tensor, y: Tensor, values: list[Tensor | None]) -> Tensor:
        update, args = self.times.given.update, self._problem.field.args
        return jumped(self._layout, update, self._values, t, y, values, args)


def jumped(
    layout: Layout,
    update: Func | None,
    table: JumpValues,
    t: Tensor,
    y: Tensor,
    values: list[Tensor | None],
    args: Args,
) -> Tensor:
    """Return the state after one jump at the time `t`, from the state `y`.

    `values` are the jump's row of `table`. Without an `update`, they are added to the state.
    """
    if update is None:
        pairs = zip(leaves(layout.split(y)), values, strict=True)
        return layout.join([x if value is None else x + value for x, value in pairs])
    state = map_leaves(layout.unpack(y), Tensor.clone)
    result = as_method(update)(t, state, table.structured(values), *args)
    parts = layout.align(result, "The result of update")
    for part, shape in zip(parts, layout.shapes, strict=True):
        if not isinstance(part, Tensor):
            raise TypeError(f"update must return the new state, got {type(part).__name__}.")
        if part.shape != shape:
            raise ValueError(
                f"update returned shape {tuple(part.shape)} for a state of shape "
                f"{tuple(shape)}; it must return the new state, in the same shape."
            )
        if part.is_complex() and not layout.dtype.is_complex:
            raise TypeError(f"update returned {part.dtype} for a real state; make y0 complex.")
    # The copy has the state's memory format, and shares no memory with the result of `update`.
    return torch.empty_like(y).copy_(cast(layout.join(parts), layout.work_dtype))


def at_first_step(problem: Problem, interpolated: bool = False) -> Problem:
    """Return the problem as its first step sees it: after `hold_times` and any jumps at t[0]."""
    given, problem = problem.y0, hold_times(problem, interpolated)
    jumps, start, tangent = problem.jumps, problem.times.values[0], problem.times.tangent
    if jumps is None:
        return problem
    jumper, members = Jumper(problem), jumps.table.holds(start)  # `Jumper` checks the values
    if not members.any():
        return problem
    # The first point of a fixed grid has the derivative of t[0]. That of an adaptive grid has none.
    point = None if tangent is None or problem.tableau.adaptive else tangent[0]
    y0 = first = jumper(problem.y0, start, members, point)
    if jumps.after and problem.moving is not None:
        own = problem.moving[1][0]
        first = move_in_time(problem, y0, start, members, (0 * own.detach(), own), after=True)
        mask = upload(members.reshape(problem.layout.member_shape), y0.device)
        first = torch.where(mask, first, given)
    return replace(problem, y0=y0, first_output=first if jumps.after else given)
