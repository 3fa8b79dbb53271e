"""The program that solves a problem, and keeps on its tape what the backward program needs."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from ....methods.step_function import StepFunction
from ....step import Step
from ....stepping.control.backends import Choice
from .control import ControlledSteps
from .solver import Solver
from .steps import ProgramImplicitStep, step_function
from .trajectory import SteppedState, Trajectory

COUNTS = ("accepted", "rejected", "calls", "troubled")  # the columns of the buffer "counts"


class Listener(Protocol):
    """Adds its own statements to the forward program. It is built from the solver and `y0`."""

    def __call__(self, choice: Choice, step: Step, number: Tensor) -> None:
        """Write what follows each attempt. `number` is each member's count of earlier steps."""

    def finish(self) -> None: ...


class _GridSteps:
    """Fixed steps. Each call of `advance` steps to the next time in the buffer "points"."""

    def __init__(self, solver: Solver, trajectory: SteppedState) -> None:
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
        """Count the current state if it and all earlier ones are finite."""
        if self._solver.form.detects_divergence:
            size = self._trajectory.y.value.abs().sum(1).double()
            alive = size.isfinite() & (self._finite.value == self._row.value)
            self._finite.value += alive
            self._size.set_where(alive, size)

    def finish(self) -> tuple[Tensor, Tensor]:
        """Write the buffer "trouble". Return zero rejected steps, and the members that diverged."""
        self._note_state()
        solver = self._solver
        troubled = (self._finite.value <= self._row.value) & solver.form.detects_divergence
        trouble = torch.stack([self._finite.value, self._size.value])
        solver.program.store("trouble", trouble, 0, troubled)
        return solver.zero, troubled


def own_step_function(solver: Solver) -> StepFunction:
    """Return the step function of the solve's method, with an error norm if steps are adaptive."""
    tolerance = None if solver.form.rules is None else solver.tolerance
    return step_function(solver, solver.tableau, tolerance, solver.form.splits)


class StepLoop:
    """The loop over a solve's attempts at steps, fixed or adaptive.

    Attributes:
        accepted: Each member's count of steps before the present attempt.
        attempts: The number of earlier attempts, which is the same for a whole block of members.
    """

    def __init__(self, solver: Solver, state: SteppedState) -> None:
        self._solver, variable = solver, solver.program.variable
        self.steps = (_GridSteps if solver.form.rules is None else ControlledSteps)(solver, state)
        self.accepted, self.attempts = variable(solver.zero), variable(solver.zero)

    @contextlib.contextmanager
    def each_attempt(self) -> Iterator[tuple[Choice, Step]]:
        """Loop over the attempts. The body must move the state to the end of the yielded step."""
        solver, steps = self._solver, self.steps
        with solver.program.loop(steps.active, lambda: solver.fraction_done(steps.t)):
            choice, step = steps.advance()
            yield choice, step
            self.accepted.value += step.t1 > step.t0
            self.attempts.value += 1

    def report(self, step_fn: StepFunction) -> None:
        """Write the buffer "counts" and, if `step_fn` is implicit, the buffer "newton"."""
        solver, (rejected, troubled) = self._solver, self.steps.finish()
        counts = self.accepted.value, rejected, solver.calls.value, troubled
        solver.program.store("counts", torch.stack(counts))
        if isinstance(step_fn, ProgramImplicitStep):
            step_fn.report()


def write_forward(
    solver: Solver, tabulates: bool, make_listener: Callable[[Solver, Tensor], Listener] | None
) -> None:
    """Write the forward program.

    If the solve is differentiated, each attempt pushes onto the tape its starting state, its
    starting time and then its jumps. An implicit step pushes its stages with the state, so that the
    backward program need not iterate. Last come the time reached, the number of attempts and the
    row of the last output.
    """
    program, form, y0 = solver.program, solver.form, solver.load_state("y0")
    step_fn = own_step_function(solver)
    trajectory = Trajectory(solver, "series", y0, solver.tableau, step_fn, form.differentiated)
    loop = StepLoop(solver, trajectory)
    listener = None if make_listener is None else make_listener(solver, y0)

    with loop.each_attempt() as (choice, step):
        moved, number = step.t1 > step.t0, loop.accepted.value
        row = loop.attempts.value if form.rules is None else number
        if form.differentiated:
            program.push(step.y0, *(step.stages if solver.tableau.implicit else ()))
            sides = [solver.zero + choice.after + 2 * choice.before] * form.has_sides
            program.push(torch.stack([step.t0, *sides, *[row] * tabulates]))
        if tabulates:
            program.store("table", torch.stack([step.y1, *step.stages]), row, moved)
            program.store("ends", step.t1, row, moved)
        step = trajectory.complete(step)
        if listener is not None:
            listener(choice, step, number)

    if form.differentiated:
        program.push(
            torch.stack([loop.steps.t, loop.attempts.value, trajectory.outputs.row.value - 1])
        )
    loop.report(step_fn)
    trajectory.finish()
    if listener is not None:
        listener.finish()
