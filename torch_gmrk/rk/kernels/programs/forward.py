"""The program that solves a problem, and keeps on its tape what the backward program needs."""

from typing import Protocol

import torch
from torch import Tensor

from ...methods.step import Step
from ...stepping.backends import Choice
from .control import ControlledSteps
from .solver import Solver
from .trajectory import Trajectory

COUNTS = ("accepted", "rejected", "calls", "troubled")  # the columns of the buffer "counts"


class Listener(Protocol):
    """Adds statements of its own to the program. It is made from the solver and the first state."""

    def __call__(self, choice: Choice, step: Step, number: Tensor) -> None:
        """Follow an attempt. `number` counts each member's earlier steps."""

    def finish(self) -> None: ...


class _GridSteps:
    """Takes the next step of the buffer "points" in each call of `advance`."""

    def __init__(self, solver: Solver, trajectory: Trajectory) -> None:
        program, self._solver, self._trajectory = solver.program, solver, trajectory
        self._row, self._t = program.variable(solver.zero), program.variable(solver.start)
        self._last = program.load_last("points")
        # How many of each member's states are finite, and the size of the last of those.
        self._finite, self._size = program.variable(solver.zero), program.variable(solver.zero)

    @property
    def t(self) -> Tensor:
        return self._t.value

    def active(self) -> Tensor:
        return self._t.value < self._last

    def advance(self) -> tuple[Choice, Step]:
        program, row, t0 = self._solver.program, self._row.value, self._t.value
        t1 = program.load("points", row + 1)
        after: Tensor | bool = False
        before: Tensor | bool = False
        if self._solver.form.has_sides:
            after = program.load("after", row, dtype=torch.bool)
            before = program.load("before", row + 1, dtype=torch.bool)
        self._note_state()
        self._row.value, self._t.value = row + 1, t1
        choice = Choice(t1 > t0, t0, t1, False, after, before)
        return choice, self._trajectory.take(choice)

    def _note_state(self) -> None:
        if self._solver.form.watches:
            size = self._trajectory.y.value.abs().sum(1).double()
            alive = size.isfinite() & (self._finite.value == self._row.value)
            self._finite.value += alive
            self._size.set_where(alive, size)

    def finish(self) -> tuple[Tensor, Tensor]:
        self._note_state()
        solver = self._solver
        troubled = (self._finite.value <= self._row.value) & solver.form.watches
        trouble = torch.stack([self._finite.value, self._size.value])
        solver.program.store("trouble", trouble, 0, troubled)
        return solver.zero, troubled


def write_forward(solver: Solver) -> None:
    """The tape gets each attempt's start, then its jumps, and at the end what has been reached."""
    program, form, y0 = solver.program, solver.form, solver.load_state("y0")
    trajectory = Trajectory(solver, "series", y0, form.differentiated)
    steps = (_GridSteps if form.rules is None else ControlledSteps)(solver, trajectory)
    listener = None if form.listener is None else form.listener(solver, y0)
    accepted, attempts = program.variable(solver.zero), program.variable(solver.zero)

    with program.loop(steps.active, lambda: solver.share_done(steps.t)):
        choice, step = steps.advance()
        moved, number = step.t1 > step.t0, accepted.value
        row = attempts.value if form.rules is None else number
        if form.differentiated:
            program.push(step.y0)
            sides = [solver.zero + choice.after + 2 * choice.before] * form.has_sides
            program.push(torch.stack([step.t0, *sides, *[row] * form.tabulates]))
        if form.tabulates:
            program.store("table", torch.stack([step.y1, *step.stages]), row, moved)
            program.store("ends", step.t1, row, moved)
        step = trajectory.complete(step)
        if listener is not None:
            listener(choice, step, number)
        accepted.value, attempts.value = number + moved, attempts.value + 1

    if form.differentiated:
        program.push(torch.stack([steps.t, attempts.value, trajectory.outputs.row.value - 1]))
    rejected, troubled = steps.finish()
    program.store("counts", torch.stack([accepted.value, rejected, solver.calls.value, troubled]))
    trajectory.finish()
    if listener is not None:
        listener.finish()
