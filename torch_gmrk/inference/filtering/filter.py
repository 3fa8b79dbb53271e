"""The listener that propagates the covariance along the steps, and updates at each row of data.

It only does the bookkeeping. The prediction and the update are pure functions in `gp/kalman/`.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.hints import Tree
from ...common.tensors import Array, Host, cast, upload
from ...gp.kalman.algebra import Algebra, Covariance, Transition, Update
from ...rk.inputs.problem import Problem
from ...rk.inputs.state import map_leaves
from ...rk.inputs.time_table import TimeTable
from ...rk.solving.loop.rows import Rows
from ...rk.step import Step
from ...rk.stepping.control.stepper import Resume
from ...rk.stepping.grid.jumping import Jumper
from ...rk.stepping.grid.stage_times import StageTimes
from .data import Data, DataRows
from .flow.accuracy import Outlook, variances_of
from .flow.jacobians import Differentiator
from .flow.walk import StepTransitions
from .history import History
from .members import StateMembers
from .observer import Observer
from .rows import is_usable, measurement_of, shrinkage_of


class _Due(NamedTuple):
    """The members that have just reached a row of data. None of them appears twice.

    Attributes:
        slots: Their positions in the flattened (T, B) times.
        row: The index to pass to `DataRows.row`.
        members: With per-sample steps, their indices among the B, on the device.
        mask: With per-sample steps, the mask of shape (N,) that selects them.
    """

    slots: Array | range
    row: int | Tensor
    members: Tensor | None = None
    mask: Tensor | None = None


def _choose(mask: Tensor | None, chosen: Tree, other: Tree) -> Tree:
    """Return `chosen` for the members in `mask`, or for all if it is None, and else `other`.

    The two may be tensors, or named tuples of tensors.
    """
    if mask is None or chosen is None:
        return chosen
    if isinstance(chosen, Tensor):
        return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
    return type(chosen)(*map(partial(_choose, mask), chosen, other))


def bound_for(problem: Problem, dtype: torch.dtype) -> float | None:
    """Return the bound to which matrices are clamped, or None unless `on_failure="nan"`.

    Without it, a member that diverges would send 0 * inf into the gradients of the others.
    """
    return torch.finfo(dtype).max ** 0.75 if problem.options.on_failure == "nan" else None


def bounded(matrices: Tree, bound: float | None) -> Tree:
    """Clamp each tensor in `matrices` to [-bound, bound], unless `bound` is None."""
    return matrices if bound is None else map_leaves(matrices, lambda x: x.clamp(-bound, bound))


class Model(NamedTuple):
    """The parts of a filter that stay the same from step to step.

    Attributes:
        steps: Gives the transition of each accepted step.
        observer: The user's `observe`; None if the data measure the state itself.
        of_jumps: Computes the Jacobians of the jumps' `update`.
    """

    members: StateMembers
    algebra: Algebra
    steps: StepTransitions
    data: Data | None
    observer: Observer | None
    of_jumps: Differentiator


class Filter:
    """The Kalman filter as a listener, which the solver's loop calls after each step.

    The solver advances the mean. This class holds the filtered covariance at the last row, and
    composes the steps' transitions since then. At the next row it predicts and updates the
    covariance, and hands the updated mean back to the solver.

    Attributes:
        shrinkage: The smallest factor by which one update has multiplied a stddev that stems from
            `y0_std`. `check_prior` uses it to warn of lost digits.
    """

    tensor_attributes = ("_covariance", "_transition", "_states", "_innovations")

    def __init__(self, problem: Problem, model: Model, covariance: Covariance) -> None:
        layout, times, identity = problem.layout, problem.times, model.steps.identity
        self._model, self._t, self._layout, self._times = model, problem.t, layout, times.values
        self._clock, self._y0 = StageTimes(layout, times, ()), model.members.of(problem.y0).detach()
        self._zeros = torch.zeros_like(self._y0, dtype=covariance.plain.dtype)
        self._covariance, self._transition = covariance, identity
        self._at_row = True  # whether all members are at a row, with the identity transition
        self._no_link = model.algebra.idle_link(self._zeros)
        if self._no_link is not None and covariance.factor is None:
            self._no_link = self._no_link._replace(z_shift=None, z_matrix=None, z_pull=None)
        self._states, self._innovations = (Rows(len(times.values), layout.batch) for _ in range(2))
        self._at_start = (times.values == times.values[0]).ravel()
        self._next = 0  # with shared steps, the index of the next row
        self._jumper, self._has_jumped = problem.jumps and Jumper(problem), False
        self._row_times = TimeTable([times.values * times.sign], times.sign)
        self._controls_transition = problem.tableau.adaptive and covariance.plain.ndim == 3
        self.shrinkage = self._zeros.new_ones(())
        self._bound = bound_for(problem, self._zeros.dtype)
        self._rows: Any = model.data and DataRows(model.data, problem)

    def start(self, y0: Tensor) -> Resume:
        """Apply the updates and the jumps at the first time, before any step is taken."""
        slots, t = np.flatnonzero(self._at_start), self._times[0]
        jumping = None if self._jumper is None else self._jumper.times.table.holds(t)
        return self._arrive(y0, t, slots if self._layout.per_sample else len(slots), jumping)

    def __call__(self, step: Step) -> Resume:
        self._append(self._model.steps.of(step))
        reached: Any = 0 if step.outputs is None else step.outputs.at_end
        if step.outputs is not None and (slots := step.outputs.slots) is not None:
            reached = slots[~self._at_start[slots]]
        t = np.atleast_1d(step.t1)
        jumping = None if self._jumper is None else self._jumper.times.at(t) & (t > step.t0)
        return self._arrive(step.select(step.y1, step.y0), t, reached, jumping)

    def _arrive(self, y: Tensor, t: Array, reached: Array | int, jumping: Array | None) -> Resume:
        """Apply the updates and the jumps at time `t`, and return how the solver should resume.

        `reached` is the number of rows at `t` or, with per-sample steps, an array of their slots.
        `jumping` marks the members that jump at `t`.
        """
        members, jumper = self._model.members, self._jumper
        mean = arrived = members.of(y)
        if jumper is None or jumping is None or not jumping.any():
            mean = self._reach(mean, reached)
        elif jumper.times.after:
            mean = self._reach(self._jump(jumper, mean, t, jumping), reached)
        else:
            mean = self._jump(jumper, self._reach(mean, reached), t, jumping)
        return Resume(None if mean is arrived else members.for_solver(mean), self._outlook(t))

    def _outlook(self, t: Array) -> Outlook | None:
        """Return the scales for the next transition's error, or None if that is not controlled."""
        if not self._controls_transition:
            return None
        with torch.no_grad():
            variances = variances_of(self._model.algebra, self._predicted(), self._transition)
        remaining: Host = np.minimum(self._row_times.next_after(t), self._times[-1]) - t
        if not self._layout.per_sample:
            return Outlook(variances, remaining.item())
        remaining = upload(remaining, variances.device, variances.dtype)
        return Outlook(variances, self._model.members.broadcast(remaining).unsqueeze(-1))

    def _append(self, transition: Transition) -> None:
        """Compose `transition` onto the transition since the last row."""
        if not self._at_row:
            transition = self._model.algebra.compose(self._transition, transition)
        self._transition, self._at_row = bounded(transition, self._bound), False

    def _predicted(self) -> Covariance:
        """Return the predicted covariance at the present time."""
        if self._at_row:
            return self._covariance
        return bounded(self._model.algebra.predict(self._covariance, self._transition), self._bound)

    def _jump(self, jumper: Jumper, mean: Tensor, t: Array, jumping: Array) -> Tensor:
        """Return the mean after the jumps at `t`, and append their Jacobian to the transition."""
        members, algebra = self._model.members, self._model.algebra
        differentiator = self._model.of_jumps

        def jump(y: Tensor) -> Tensor:
            return members.of(jumper(members.for_solver(y), t, jumping, None))

        if jumper.times.given.update is None:
            return jump(mean)
        if not self._has_jumped:
            self._has_jumped = True
            differentiator.probe(jump, mean, is_first=True)
        found = differentiator.at(jump, mean)
        jacobian = differentiator.finite(found.jacobian(), found.value.isfinite())
        variance = algebra.variance(self._predicted())
        self._append(algebra.of_map(cast(jacobian, variance.dtype), variance))
        return found.value

    def _rounds(self, reached: Array | int) -> Iterator[_Due]:
        """Split the rows that were reached into rounds, with at most one row for each member.

        A member reaches several rows at once if they have the same time.
        """
        if isinstance(reached, int):
            rows = range(self._next, self._next + reached)
            self._next = rows.stop
            yield from (_Due(range(row, row + 1), row) for row in rows)
            return
        batch, left, broadcast = self._layout.batch, np.sort(reached), self._model.members.broadcast
        while len(left):
            members, first = np.unique(left % batch, return_index=True)
            slots, left = left[first], np.delete(left, first)
            index, mask = np.arange(batch), np.zeros(batch, int)
            index[members], mask[members] = slots, 1
            packed = upload(np.concatenate([index, mask, members]), self._layout.device)
            on_device = packed.split([batch, batch, len(members)])
            yield _Due(slots, on_device[0], on_device[2], broadcast(on_device[1] > 0))

    def _reach(self, mean: Tensor, reached: Array | int) -> Tensor:
        """Predict and update at the rows that were reached, record them, and return the new mean.

        If none of them has data, the result is the very tensor `mean`.
        """
        algebra, data, identity = self._model.algebra, self._model.data, self._model.steps.identity
        for due in self._rounds(reached):
            covariance, shift, link = self._predicted(), self._zeros, self._no_link
            if data is not None and data.measured.ravel()[due.slots].any():
                shift, covariance, _, _, link = self._update(data, due, mean, covariance)
                mean = _choose(due.mask, mean + cast(shift, mean.dtype), mean)
            with torch.no_grad():  # for the diagnosis of a failure
                variance = algebra.variance(covariance)
            parts = {**covariance._asdict(), **self._transition._asdict()}
            parts.update(link._asdict() if link else {}, shift=shift, variance=variance.detach())
            self._states.keep(due.slots, due.members, mean=mean, **parts)
            self._covariance = _choose(due.mask, covariance, self._covariance)
            self._transition = _choose(due.mask, identity, self._transition)
            self._at_row = self._at_row or len(due.slots) == self._layout.batch
        return mean

    def _update(self, data: Data, due: _Due, mean: Tensor, covariance: Covariance) -> Update:
        """Return the measurement update of the members that are due, and record its innovations."""
        (values, stddev, seen), observer = self._rows.row(due.row), self._model.observer
        if due.mask is not None:  # members that are not due get their initial state and no data
            wanted = cast(due.mask, values.dtype).unsqueeze(-1)
            zeros = self._model.steps.identity.noise
            seen = wanted.expand_as(values) if seen is None else seen * wanted
            covariance = _choose(due.mask, covariance, Covariance(zeros, zeros))
            mean = _choose(due.mask, mean, self._y0)
        prediction, jacobian, present = mean, None, None if seen is None else seen > 0
        if observer is not None:
            prediction, jacobian = observer.linearised(self._time_of(due), mean, present)
            jacobian = cast(jacobian, values.dtype)
        given = None
        if stddev is None:
            given = data.noise_at(self._time_of(due), prediction, present)
            stddev = given.where(is_usable(given), 1.0)
        measurement = measurement_of(values, prediction, jacobian, stddev, seen)
        update = self._model.algebra.update(covariance, measurement)
        kept = {
            "innovation_variance": update.innovation_variance,
            "deviance": update.deviance,
            "stddev": given,
        }
        self._innovations.keep(due.slots, due.members, innovation=measurement.innovation, **kept)
        if (least := shrinkage_of(update)) is not None:
            self.shrinkage = self.shrinkage.minimum(least)
        return update

    def _time_of(self, due: _Due) -> Tensor:
        """Return the time to pass to the user's functions. Members not due get their first time."""
        t = self._times[0].copy()
        t[np.asarray(due.slots) % len(t)] = self._times.ravel()[due.slots]
        return self._clock.at(t)

    def history(self) -> History:
        model, rows = self._model, (self._states, self._innovations)
        return History(model.algebra, self._t, model.members, model.data, *rows, self._zeros)
