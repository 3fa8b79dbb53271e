"""What the forward and the backward program of a solve have in common.

All tensors here are a `Program`'s stand-ins for one member. A state has the shape (1, size), and a
time the shape (1,).
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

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
    """All that a kernel depends on, besides the functions. The rest is read from its buffers.

    Attributes:
        method: Tells tableaus apart.
        rules: Those of adaptive steps; None for steps along a grid.
        pools: Whether several members share adaptive steps.
        has_tolerance: Whether there are the buffers "rtol" and "atol".
        has_sides: Whether some stage times must stay strictly inside their step.
        outputs_after: Whether an output at a jump's time sees the state after it.
        watches: Whether steps along a grid count each member's finite states.
        splits: Whether an implicit step that fails is taken in parts.
    """

    method: tuple[Any, ...]
    time_dtype: torch.dtype
    rules: Rules | None
    pools: bool
    has_tolerance: bool
    has_stops: bool
    has_sides: bool
    has_first_step: bool
    outputs_after: bool
    watches: bool
    splits: bool
    differentiated: bool


class _PooledLayout(Layout):
    """That of one of several members which share their steps."""

    def __init__(self, parts: tuple[Tensor, ...], program: Program) -> None:
        super().__init__(parts, per_sample=True)
        self._program = program

    def controlled_shapes(self) -> list[torch.Size]:
        return self.shapes

    def pooled(self, values: Tensor, op: str) -> Tensor:
        return self._program.pooled(values, op)


class ProgramTolerance(Tolerance):
    """The tolerances of one member. With shared steps, a norm is pooled over all."""

    def __init__(self, solver: "Solver") -> None:
        super().__init__(solver.layout, 1.0, 1.0, None)
        self.rtol, self.atol = solver.load_state("rtol"), solver.load_state("atol")
        self._pools = solver.form.pools
        self.known_level: Tensor  # which is that of the whole batch

    def level(self) -> Tensor:
        return self.known_level.to(self.rtol.dtype).reshape(())

    def norm(self, scaled: Tensor) -> Tensor:
        if not self._pools:
            return super().norm(scaled)
        parts = [x for x in scaled.split(self.layout.sizes, -1) if x.numel()]
        squares = torch.stack([x.square().mean(-1) for x in parts])
        return self.layout.pooled(squares, "mean").amax(0).sqrt()


class TimeCursor:
    """Each member's place in a buffer of sorted times.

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
        """Loop while a member's time is `wanted`. Yield the rows, the times and those members."""
        with self._program.loop(lambda: wanted(self.due.value)) as members:
            row = self.row.value
            yield row, self.due.value, members
            self.row.value = row + direction * members
            self.due.value = self._program.load(self._name, self.row.value)

    def skip_to(self, t: Tensor) -> None:
        """Go to the first time after `t`."""
        with self.each(lambda due: due <= t):
            pass


class Solver:
    """A problem inside a program.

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
        self.layout = _PooledLayout(parts, program) if form.pools else Layout(parts, True)
        self.start, self.end = program.load("times"), program.load_last("times")
        self.clock = Clock(self.start, self.end, program.load("sign"), form.time_dtype)
        self.zero = torch.zeros_like(self.start)
        self.active, self.calls = self.zero == 0, program.variable(self.zero)

    def in_program(self, program: Program) -> "Solver":
        """Return the same problem inside another program."""
        return Solver(self.functions, self.tableau, self.layout.dtype, self.form, program)

    @cached_property
    def tolerance(self) -> ProgramTolerance:
        """It must first be asked for outside all branches and loops."""
        return ProgramTolerance(self)

    @contextlib.contextmanager
    def only(self, members: Tensor) -> Iterator[None]:
        """Make these the active members for a while."""
        outer, self.active = self.active, members
        yield
        self.active = outer

    def seen(self, t: Tensor) -> Tensor:
        """Return a forward time as the user's functions see it."""
        return self.clock.seen(t).to(self.clock.dtype)

    def load_state(self, name: str, row: Tensor | int = 0) -> Tensor:
        return self.program.load(name, row, self.layout.shape, self.layout.dtype)

    def func(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
        self.calls.value += self.active
        return self.program.call(self.functions.func, self.active, y, t, y)

    def jump(self, t: Tensor, y: Tensor, row: Tensor, members: Tensor) -> Tensor:
        """Return the state after the jump in this row of the user's, at the forward time `t`."""
        assert self.functions.jump is not None
        return self.program.call(self.functions.jump, members, y, self.seen(t), y, row)

    def plan(self, choice: Choice, nodes: Sequence[float]) -> Plan:
        return TracedBackend(self.layout, self.clock, nodes, (None, None, None)).plan(choice)

    def step(self, step_fn: StepFunction, plan: Plan, y0: Tensor, k0: Tensor | None = None) -> Step:
        """Take a step without control. A member that is not active has t1 equal to t0."""
        self.active, t0, t1 = plan.choice[:3]
        y1, stages, _ = step_fn(plan.times, plan.h, y0, k0)
        return Step(0, t0, t1, plan.h, y0, y1, stages, None, (t1 > t0).reshape(1, 1))

    def read_inside(self, tableau: Tableau, step: Step, t: Tensor) -> Tensor:
        """Return the solution at a forward time in a step."""
        size = step.t1 - step.t0
        weights = dense_weights(tableau, (t - step.t0) / size, size * self.clock.sign)
        stages = torch.stack([step.stages[i] for i in tableau.dense_stages], 1)
        return interpolate(step.y0, stages, weights.to(stages.dtype))

    def share_done(self, t: Tensor) -> Tensor:
        return ((t - self.start) / (self.end - self.start)).nan_to_num(1.0)
