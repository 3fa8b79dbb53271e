"""What the forward and the backward program of a solve have in common.

All tensors here are a `Program`'s stand-ins for one member. A state has the shape (1, size), and a
time the shape (1,).
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .....compiler.program import Program
from ....inputs.state import Layout
from ....inputs.tolerance import Tolerance
from ....methods.interpolant import dense_weights, interpolate
from ....methods.step_function import StepFunction
from ....methods.tableau import Tableau
from ....step import Step
from ....stepping.control.attempt import Rules
from ....stepping.control.backends import Choice, Plan
from ....stepping.graph.backend import TracedBackend
from ....stepping.grid.clock import Clock
from ..functions import Functions


class Form(NamedTuple):
    """The settings that are compiled into a kernel. All others are read from its buffers.

    Attributes:
        method: A key that identifies the tableau and its interpolant.
        rules: The rules of adaptive steps; None for steps along a grid.
        shares_steps: Whether several members share adaptive steps.
        has_tolerance: Whether there are the buffers "rtol" and "atol".
        has_sides: Whether some stage times must stay strictly inside their step.
        outputs_after: Whether an output at a jump's time sees the state after it.
        detects_divergence: Whether fixed steps detect members whose state is no longer finite.
        splits: Whether an implicit step that fails is taken in parts.
    """

    method: tuple[object, ...]
    time_dtype: torch.dtype
    rules: Rules | None
    shares_steps: bool
    has_tolerance: bool
    has_stops: bool
    has_sides: bool
    has_first_step: bool
    outputs_after: bool
    detects_divergence: bool
    splits: bool
    differentiated: bool


class _PooledLayout(Layout):
    """The layout of one member when steps are shared. Its reductions run over all members."""

    def __init__(self, parts: tuple[Tensor, ...], program: Program) -> None:
        super().__init__(parts, per_sample=True)
        self._program = program

    def controlled_shapes(self) -> list[torch.Size]:
        return self.shapes

    def pooled(self, values: Tensor, op: str) -> Tensor:
        return self._program.pooled(values, op)


class ProgramTolerance(Tolerance):
    """The tolerances of one member. With shared steps, the norm is taken over all members."""

    def __init__(self, solver: "Solver") -> None:
        super().__init__(solver.layout, 1.0, 1.0, None)
        self.rtol, self.atol = solver.load_state("rtol"), solver.load_state("atol")
        self._shares_steps = solver.form.shares_steps
        self.known_level: Tensor  # the level of the whole batch, set by `ControlledSteps`

    def level(self) -> Tensor:
        return self.known_level.to(self.rtol.dtype).reshape(())

    def norm(self, scaled: Tensor) -> Tensor:
        if not self._shares_steps:
            return super().norm(scaled)
        parts = [x for x in scaled.split(self.layout.sizes, -1) if x.numel()]
        squares = torch.stack([x.square().mean(-1) for x in parts])
        return self.layout.pooled(squares, "mean").amax(0).sqrt()


class TimeCursor:
    """Each member's current row in a buffer of sorted times.

    Attributes:
        due: The time in the member's `row`. It is NaN outside the buffer.
    """

    def __init__(self, program: Program, name: str, row: Tensor | None = None) -> None:
        self._program, self._name = program, name
        self.row = program.variable(torch.zeros(1, dtype=torch.float64) if row is None else row)
        self.due = program.variable(program.load(name, self.row.value))

    @contextlib.contextmanager
    def each(
        self, wanted: Callable[[Tensor], Tensor], direction: int = 1
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Loop over the rows, in `direction`, for as long as `wanted(time)` holds for a member.

        Yield the rows, their times, and the mask of the members for which it holds.
        """
        with self._program.loop(lambda: wanted(self.due.value)) as members:
            row = self.row.value
            yield row, self.due.value, members
            self.row.value = row + direction * members
            self.due.value = self._program.load(self._name, self.row.value)

    def skip_to(self, t: Tensor) -> None:
        """Advance to the first time after `t`."""
        with self.each(lambda due: due <= t):
            pass


class Solver:
    """A problem as a program sees it: its functions, method, layout and interval.

    Attributes:
        active: The members for which the next calls of `func` count.
        calls: Counts the calls of `func` that each member needs.
    """

    def __init__(
        self,
        functions: Functions,
        tableau: Tableau,
        dtype: torch.dtype,
        form: Form,
        program: Program,
    ) -> None:
        self.functions, self.tableau, self.form, self.program = functions, tableau, form, program
        parts = tuple(torch.zeros(1, *shape, dtype=dtype) for shape in functions.members.shapes)
        self.layout = _PooledLayout(parts, program) if form.shares_steps else Layout(parts, True)
        self.start, self.end = program.load("times"), program.load_last("times")
        self.clock = Clock(self.start, self.end, program.load("sign"), form.time_dtype)
        self.zero = torch.zeros_like(self.start)
        self.active, self.calls = self.zero == 0, program.variable(self.zero)

    def in_program(self, program: Program) -> "Solver":
        """Return the same problem inside another program."""
        return Solver(self.functions, self.tableau, self.layout.dtype, self.form, program)

    @cached_property
    def tolerance(self) -> ProgramTolerance:
        """The tolerances. The first access loads them, so it must be outside branches and loops."""
        return ProgramTolerance(self)

    @contextlib.contextmanager
    def only(self, members: Tensor) -> Iterator[None]:
        """Set `active` to these members inside the `with` block."""
        outer, self.active = self.active, members
        yield
        self.active = outer

    def seen(self, t: Tensor) -> Tensor:
        """Convert a forward time to the time, and the dtype, that the user's functions see."""
        return self.clock.seen(t).to(self.clock.dtype)

    def load_state(self, name: str, row: Tensor | int = 0) -> Tensor:
        """Load a member's state from a row of the buffer `name`."""
        return self.program.load(name, row, self.layout.shape, self.layout.dtype)

    def func(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
        """Call the user's `func`, and count the call for the active members."""
        self.calls.value += self.active
        return self.program.call(self.functions.func, self.active, y, t, y)

    def jump(self, t: Tensor, y: Tensor, row: Tensor, members: Tensor) -> Tensor:
        """Return the state after the user's jump number `row`, at the forward time `t`."""
        assert self.functions.jump is not None
        return self.program.call(self.functions.jump, members, y, self.seen(t), y, row)

    def plan(self, choice: Choice, nodes: Sequence[float]) -> Plan:
        """Return the stage times and the signed size of the chosen step."""
        return TracedBackend(self.layout, self.clock, nodes, (None, None, None)).plan(choice)

    def step(self, step_fn: StepFunction, plan: Plan, y0: Tensor, k0: Tensor | None = None) -> Step:
        """Take a step without error control. A member that is not active has t1 equal to t0."""
        self.active, t0, t1 = plan.choice[:3]
        y1, stages, _ = step_fn(plan.times, plan.h, y0, k0)
        return Step(0, t0, t1, plan.h, y0, y1, stages, None, (t1 > t0).reshape(1, 1))

    def read_inside(self, tableau: Tableau, step: Step, t: Tensor) -> Tensor:
        """Interpolate the solution at the forward time `t` inside a step."""
        size = step.t1 - step.t0
        weights = dense_weights(tableau, (t - step.t0) / size, size * self.clock.sign)
        stages = torch.stack([step.stages[i] for i in tableau.dense_stages], 1)
        return interpolate(step.y0, stages, weights.to(stages.dtype))

    def fraction_done(self, t: Tensor) -> Tensor:
        """Return the fraction of the interval that lies before `t`."""
        return ((t - self.start) / (self.end - self.start)).nan_to_num(1.0)
