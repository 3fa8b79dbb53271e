"""A solution as a program advances it: its state, its jumps and its outputs."""

import math

import torch
from torch import Tensor

from .....compiler.program import Variable
from ....methods.step_function import StepFunction
from ....methods.tableau import Tableau
from ....step import Step
from ....stepping.control.backends import Choice, Plan
from .solver import Solver, TimeCursor


class SteppedState:
    """A state `y` in a variable, with what its method carries from one step to the next.

    Attributes:
        k: The next step's first stage, for a method that reuses its last.
        stale: The members for which `k` must be recomputed.
        outputs: A cursor at each member's next output time.
    """

    def __init__(self, solver: Solver, y: Variable, step_fn: StepFunction) -> None:
        program, self._solver, self.y, self.step_fn = solver.program, solver, y, step_fn
        self.k, self.stale = program.variable(y.value), program.variable(solver.zero == 0)
        self.outputs = TimeCursor(program, "times")

    def first_stage(self, plan: Plan, y: Tensor) -> Tensor | None:
        """Return the first stage of the planned step, or None if the method is not FSAL.

        An FSAL method reuses the last stage of the previous step. It is recomputed where it is
        stale.
        """
        solver, stale = self._solver, self.stale.value & plan.choice.active
        if self.step_fn.fsal:
            with solver.program.when(stale):
                solver.active = stale
                self.k.set_where(stale, solver.func(plan.times[0], y))
                self.stale.set_where(stale, False)
        solver.active = plan.choice.active
        return self.k.value if self.step_fn.fsal else None

    def take(self, choice: Choice) -> Step:
        """Compute the chosen step without error control, and return it. `y` is not updated."""
        plan, y = self._solver.plan(choice, self.step_fn.nodes), self.y.value
        if choice.after is not False:
            self.stale.value |= choice.after
        return self._solver.step(self.step_fn, plan, y, self.first_stage(plan, y))


class Trajectory(SteppedState):
    """A stepped state that also applies the jumps and writes its outputs to the buffer `name`.

    Args:
        taped: Whether to record the jumps on the tape, for the backward program.

    Attributes:
        jumps_made: How many jumps each member has made in the last call of `complete`.
    """

    def __init__(
        self,
        solver: Solver,
        name: str,
        y0: Tensor,
        tableau: Tableau,
        step_fn: StepFunction,
        taped: bool = False,
    ) -> None:
        program = solver.program
        super().__init__(solver, program.variable(y0), step_fn)
        self._name, self._tableau, self._taped = name, tableau, taped
        with self.outputs.each(lambda due: due <= solver.start) as (row, _, held):
            program.store(name, y0, row, held)
        self._jumps, self.jumps_made = None, program.variable(solver.zero)
        if solver.functions.jump is not None:
            self._jumps = TimeCursor(program, "jump_times")
            self._jumps.skip_to(solver.start)

    def complete(self, step: Step) -> Step:
        """Move `y` to the end of the step, apply the jumps there, and write the outputs passed.

        Return the step, with the state after any jumps in its field `jumped`.
        """
        solver, program = self._solver, self._solver.program
        program.evaluate(*step.stages)
        self.y.value = step.select(step.y1, step.y0)
        if self.step_fn.fsal:
            self.k.value = step.select(step.stages[-1], step.stages[0])
        if self._jumps is not None:
            step = step._replace(jumped=self._jump(self._jumps, step.t1))
        with self.outputs.each(lambda due: due <= step.t1) as (row, due, held):
            value = program.variable(step.next_start if solver.form.outputs_after else step.y1)
            with program.when(held & (due < step.t1)):
                value.set_where(due < step.t1, solver.read_inside(self._tableau, step, due))
            program.store(self._name, value.value, row, held)
        return step

    def _jump(self, jumps: TimeCursor, t: Tensor) -> Tensor:
        """Apply all jumps that are due by the time `t`, and return the new state."""
        solver, program = self._solver, self._solver.program
        count = program.variable(solver.zero)
        self.jumps_made.value = solver.zero
        with jumps.each(lambda due: due <= t) as (place, _, members):
            y, row = self.y.value, torch.where(members, program.load("jump_rows", place), -1)
            if self._taped:
                program.push(y)
                program.push(row)
            self.y.set_where(members, solver.jump(t, y, row, members))
            self.stale.value |= members
            self.step_fn.restarted(members)
            self.jumps_made.value += members
            count.value += 1
        if self._taped:
            program.push(count.value)
        return self.y.value

    def finish(self) -> None:
        """Write NaN for the outputs that a member has not reached."""
        with self.outputs.each(lambda due: due < math.inf) as (row, _, held):
            self._solver.program.store(self._name, self.y.value + math.nan, row, held)
