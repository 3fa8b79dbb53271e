"""The program that backpropagates through a solve, step by step from the end of its tape.

An explicit step is repeated from its starting state, and an implicit one has its stages on the
tape. Step sizes are constants, as in an eager solve.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .....compiler.program import Variable
from ....step import Step, combine
from ....stepping.control.backends import Choice
from ....stepping.explicit.step import RungeKutta
from .algebra import pull_back_stages
from .solver import Solver, TimeCursor


class _Backward:
    """Carries the cotangent of the state back in time, and adds those of the outputs to it."""

    def __init__(self, solver: Solver) -> None:
        program, self._solver, self._program = solver.program, solver, solver.program
        t, attempts, row = program.pop((3, 1)).unbind()
        self.t, self.attempts = program.variable(t), program.variable(attempts)
        self._outputs = TimeCursor(program, "times", row)
        self._zeros = torch.zeros(solver.layout.shape, dtype=solver.layout.dtype)
        self.cotangent = program.variable(self._zeros)

    def add_outputs(self, wanted: Callable[[Tensor], Tensor]) -> None:
        """Add the cotangents of the outputs at the `wanted` times, which equal the state."""
        with self._outputs.each(wanted, -1) as (row, _, held):
            added = self.cotangent.value + self._solver.load_state("series", row)
            self.cotangent.set_where(held, added)

    def undo_jumps(self) -> None:
        """Pop the jumps at the current time from the tape, and backpropagate through them."""
        solver, program, t = self._solver, self._program, self.t.value
        if solver.form.outputs_after:
            self.add_outputs(lambda due: (due >= t) & (t > solver.start))
        count = program.variable(program.pop())
        with program.loop(lambda: count.value > 0):
            row = program.pop()
            y, members = program.pop(self._zeros.shape, self._zeros.dtype), row >= 0
            after = solver.jump(t, y, row, members)
            (found,) = program.pull_back([after], [self.cotangent.value], [y], members)
            self.cotangent.set_where(members, found)
            count.value -= 1

    def undo_step(self, tabulates: bool) -> None:
        """Pop one attempt from the tape, and backpropagate through it for members that moved."""
        solver, program, form, t1 = self._solver, self._program, self._solver.form, self.t.value
        tableau, zeros = solver.tableau, self._zeros
        t0, *others = program.pop((1 + form.has_sides + tabulates, 1)).unbind()
        shape = (1 + len(tableau.c) * tableau.implicit, *zeros.shape)
        (y0, *stages), moved = program.pop(shape, zeros.dtype).unbind(), t1 > t0
        sides = (others[0] % 2 > 0, others[0] >= 2) if form.has_sides else (False, False)
        self.t.value = t0
        with program.when(moved):
            self.add_outputs(lambda due: moved & (due >= t1))
            nodes = (0.0, *tableau.c) if tableau.implicit else tableau.c
            plan = solver.plan(Choice(moved, t0, t1, False, *sides), nodes)
            if tableau.implicit:
                y1 = combine(tableau.step_sum, stages, y0, plan.h)
                step = Step(0, t0, t1, plan.h, y0, y1, stages, None)
            else:
                step = solver.step(RungeKutta(solver.func, tableau, None), plan, y0)
            results = [step.y1, y0, *step.stages]
            first = [self.cotangent.value, *[zeros] * (1 + len(step.stages))]
            if tabulates:
                shape = (1 + len(step.stages), *y0.shape)
                of_end, *of_stages = program.load("table", others[-1], shape, y0.dtype).unbind()
                first = [first[0] + of_end, zeros, *of_stages]
            sums = [program.variable(x) for x in first]
            self._add_outputs_inside(step, sums[1:])
            found, *of_stages = program.pull_back(
                results, [x.value for x in sums], [y0, *stages], moved
            )
            if tableau.implicit:
                given = torch.stack(stages, 1), torch.stack(of_stages, 1)
                with solver.only(moved):
                    found = found + pull_back_stages(solver, plan.times, plan.h, y0, *given)
            self.cotangent.set_where(moved, found)

    def _add_outputs_inside(self, step: Step, sums: list[Variable]) -> None:
        """Backpropagate from the outputs that were interpolated inside the step.

        The results are added to `sums`: the cotangents of the step's start and of its stages.
        """
        solver, moved = self._solver, step.t1 > step.t0
        with self._outputs.each(lambda due: moved & (due > step.t0), -1) as (row, due, held):
            value, g = (
                solver.read_inside(solver.tableau, step, due),
                solver.load_state("series", row),
            )
            found = self._program.pull_back([value], [g], [step.y0, *step.stages], held)
            for total, term in zip(sums, found, strict=True):
                total.set_where(held, total.value + term)


def write_backward(solver: Solver, tabulates: bool) -> None:
    """Write the backward program.

    It reads the cotangents of the results from the buffers "series" and, with `tabulates`, "table".
    It writes the gradient of the initial state to "y0".
    """
    program, backward = solver.program, _Backward(solver)
    with program.loop(lambda: backward.attempts.value > 0, lambda: solver.zero):
        if solver.functions.jump is not None:
            backward.undo_jumps()
        backward.undo_step(tabulates)
        backward.attempts.value -= 1
    backward.add_outputs(lambda due: due <= solver.start)
    program.store("y0", backward.cotangent.value)
