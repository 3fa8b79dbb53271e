"""Adaptive steps in a program. Every decision is `Attempter.attempt`'s, as in an eager solve."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .....common.hints import Result
from ....inputs.options import Options
from ....step import Step
from ....stepping.control.attempt import Carry
from ....stepping.control.backends import Choice
from ....stepping.control.controller import controller_for
from ....stepping.explicit import stability
from ....stepping.graph.backend import CONTROLS, TracedAttempts, TracedBackend
from ....stepping.grid.namespaces import TENSORS
from ....stepping.grid.outputs import Cursor
from .flow import Structure
from .solver import Solver, TimeCursor
from .steps import step_function
from .trajectory import SteppedState

SETTINGS = (*CONTROLS, "first_step", "budget", "level")  # the rows of the buffer "settings"
# The columns of the buffer "trouble", which is written only for members with something to report.
TROUBLE = ("t", "h", "shrunk", "attempts", "failed", "gave_up_rest", "stiff_t", "stiff_h")


class _Backend(TracedBackend):
    """The backend of an attempt in a program. It finds stops with cursors, and can branch."""

    def __init__(self, solver: Solver, nodes: tuple[float, ...]) -> None:
        super().__init__(solver.layout, solver.clock, nodes, (None, None, None))
        self._solver, self.has_stops = solver, solver.form.has_stops
        if self.has_stops:
            self._next = TimeCursor(solver.program, "stops")
            self._next_break = TimeCursor(solver.program, "breaks")

    def next_stop(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first stop after `t`, or else the end, and whether `t` is on a break."""
        self._next.skip_to(t)
        with self._next_break.each(lambda due: due < t):
            pass
        return TENSORS.minimum(self._next.due.value, self.end), self._next_break.due.value == t

    def when(
        self, members: Tensor, compute: Callable[[], Result], otherwise: Callable[[], Result]
    ) -> Result:
        """Return `compute()` if any active member is in `members`, and else `otherwise()`."""
        solver, result = self._solver, Structure(self._solver.program, otherwise())
        with solver.only(solver.active & members), solver.program.when(solver.active):
            result.set(compute())
        return result.get()


class _Stiffness:
    """The stiffness test of explicit methods.

    `t` and `h` are the end and the size of the step at which a member was first found to be stiff.
    Until then `t` is infinite.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver, variable, zero = solver, solver.program.variable, solver.zero
        self._number, self._due = variable(zero), variable(zero + stability.FIRST_TEST)
        self._positives = variable(zero)
        self.t, self.h = variable(zero + math.inf), variable(zero)

    def __call__(self, step: Step) -> None:
        solver, program, number = self._solver, self._solver.program, self._number.value
        self._number.value = number + 1
        with program.when(number >= self._due.value):
            self._due.value = stability.next_test(number)
            tested = stability.is_worth_testing(TENSORS, number, step.t0, step.t1, solver.end)
            with program.when(tested):
                both = stability.compared_sums(solver.tableau, step.stages).double()
                norms = solver.layout.pooled(both.square().sum(2), "mean")
                change = torch.where(norms[0] > norms[1], 1, -1) * tested
                self._positives.value = (self._positives.value + change).clamp_min(0)
                found = (self._positives.value >= stability.TESTS_TO_WARN) & self.t.value.isinf()
                self.t.set_where(found, step.t1)
                self.h.set_where(found, step.t1 - step.t0)


class ControlledSteps:
    """Adaptive steps. Each call of `advance` makes one attempt for all active members."""

    def __init__(self, solver: Solver, trajectory: SteppedState) -> None:
        form, program, y0 = solver.form, solver.program, trajectory.y.value
        assert form.rules is not None
        self._solver, self._trajectory = solver, trajectory
        given: dict[str, Any] = {
            name: program.load("settings", row) for row, name in enumerate(SETTINGS)
        }
        options: Any = {name: given[name] for name in CONTROLS}
        options["first_step"] = given["first_step"] if form.has_first_step else None
        controller = controller_for(solver.tableau, Options(**options), TENSORS)
        controller.budget = given["budget"]
        pattern = solver.load_state("pattern") if form.rules.follows_flow else None
        tableau, tolerance, step_fn = solver.tableau, solver.tolerance, trajectory.step_fn
        tolerance.known_level, backend = given["level"], _Backend(solver, step_fn.nodes)
        methods = functools.partial(step_function, solver, tableau), step_fn
        self._attempts = TracedAttempts(
            solver.func, y0, tableau, tolerance, controller, backend, form.rules, pattern, *methods
        )

        solver.active = solver.start < solver.end
        k0, h = self._attempts.first_stage_and_size(solver.func)
        trajectory.k.value, trajectory.stale.value = k0, solver.zero > 0
        self._first: Carry = self._attempts.start(y0, k0, h, solver.active)._replace(idle=None)
        control, rest, check = (
            self._first.control,
            self._first.rest,
            self._attempts.attempter.rest_check,
        )
        self._perturbed = None
        if tableau.implicit:  # its controller and step function keep state between steps
            never = solver.zero + math.inf
            control = control._replace(
                proposal=control.proposal._replace(last_size=never, last_error=never)
            )
            if rest is not None and check is not None:
                self._perturbed = check.own_step_function(rest)
                rest = rest._replace(step_fn=self._perturbed)
        self._control, self._rest = Structure(program, control), Structure(program, rest)
        self._stiffness = _Stiffness(solver)

    @property
    def t(self) -> Tensor:
        return self._control.get().t

    def active(self) -> Tensor:
        return self._control.get().active

    def advance(self) -> tuple[Choice, Step]:
        attempter, trajectory, control = self._attempts.attempter, self._trajectory, self._control
        carry = self._first._replace(control=control.get(), y=trajectory.y.value)
        plan = attempter.backend.plan(attempter.choose(carry.control))
        k, outputs = (
            trajectory.first_stage(plan, carry.y),
            Cursor(None, trajectory.outputs.due.value),
        )
        carry = attempter.attempt(
            carry._replace(k=k, outputs=outputs, rest=self._rest.get(), plan=plan)
        )
        assert carry.step is not None and carry.step.moved is not None
        control.set(carry.control)
        self._rest.set(carry.rest)
        trajectory.stale.value |= carry.step.moved.reshape(1) & carry.control.on_break
        if self._perturbed is not None:
            self._perturbed.judged(carry.step.moved.reshape(1))
        if not self._solver.tableau.implicit:
            self._stiffness(carry.step)
        return plan.choice, carry.step

    def finish(self) -> tuple[Tensor, Tensor]:
        """Write the buffers "trouble" and "last" for the members that have something to report.

        Return each member's count of rejected steps, and the mask of those members.
        """
        control, rest, stiffness = self._control.get(), self._rest.get(), self._stiffness
        gave_up = self._solver.zero > 0 if rest is None else rest.given_up
        troubled = control.failed | gave_up | stiffness.t.value.isfinite()
        columns = control.t, *control.proposal[:2], control.attempts, control.failed, gave_up
        trouble = torch.stack(
            [x.double() for x in (*columns, stiffness.t.value, stiffness.h.value)]
        )
        self._solver.program.store("trouble", trouble, 0, troubled)
        self._solver.program.store("last", self._trajectory.y.value, 0, troubled)
        return control.rejected, troubled
