"""The step functions of a program: the eager ones, with their state held in variables."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import Self

from .....common.hints import Mask, Numbers
from ....inputs.options import Options
from ....inputs.tolerance import Tolerance
from ....methods.collocation import Collocation
from ....methods.step_function import Convergence, StepFunction
from ....methods.tableau import Tableau
from ....step import Attempt
from ....stepping.explicit.step import RungeKutta
from ....stepping.implicit.radau import implicit_step
from ....stepping.implicit.step import (
    MOST_SPLITS,
    MOST_SPLITS_PER_STEP,
    split_points,
    stages_through,
)
from .algebra import ProgramAlgebra, ProgramSpace
from .flow import Variables
from .solver import Solver

NEWTON = ("jacobians", "iterations", "failed_at", "has_split")  # the columns of the buffer "newton"


def step_function(
    solver: Solver, tableau: Tableau, tolerance: Tolerance | None = None, may_split: bool = False
) -> StepFunction:
    """Return the step function of a method. With a `tolerance`, it also gives an error norm."""
    if not isinstance(tableau, Collocation):
        return RungeKutta(solver.func, tableau, tolerance)
    return ProgramImplicitStep(solver, tableau, tolerance, may_split)


class ProgramImplicitStep(StepFunction):
    """An implicit step for the solver's active members.

    A fixed step whose Newton iteration fails gives NaN. Unless the step may be split, the time of
    the first such failure is recorded for `report`.
    """

    def __init__(
        self, solver: Solver, tableau: Collocation, tolerance: Tolerance | None, may_split: bool
    ) -> None:
        self._solver, self._space = solver, ProgramSpace(solver, tableau)
        self._controlled, self._may_split = tolerance is not None, may_split
        tolerance = tolerance or (solver.tolerance if tableau.adaptive else None)
        self._step = implicit_step(
            self._space.field, tableau, Options(), tolerance, self._controlled, may_split
        )
        self._algebra, self.nodes = ProgramAlgebra(self._space), self._step.nodes
        self._step.prepare(self._space, self._algebra)
        all_false = solver.zero > 0
        self._notes = self._space.xp.variables(
            failed_at=solver.zero + math.nan, has_split=all_false, tried=all_false
        )

    def report(self) -> None:
        """Write the buffer "newton", whose columns are `NEWTON`."""
        counts, notes = self._algebra.counts, self._notes
        columns = counts.jacobians, counts.iterations, notes.failed_at, notes.has_split.double()
        self._solver.program.store("newton", torch.stack(columns))

    def fork(self, read_inside: Mask = False) -> Self:
        self._step = self._step.fork(read_inside)
        return self

    def restarted(self, members: Mask) -> Self:
        self._space.everyone = members
        self._step.restarted(members)
        return self

    def convergence(self) -> Convergence | None:
        return self._step.convergence()

    def accepted(self, y1: Tensor, stages: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        return self._step.accepted(y1, stages)

    def judged(self, accepted: Mask) -> None:
        """Pass on which attempts were accepted, for members that made one since the last call."""
        self._space.everyone = self._notes.tried
        self._step.judged(accepted)
        self._notes.tried = self._solver.zero > 0

    def __call__(
        self, times: Sequence[Tensor], h: Numbers, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        self._space.everyone = self._solver.active
        self._solver.program.evaluate(h, y, *times)
        if self._controlled:
            self._notes.tried = self._solver.active
            return self._step(times, h, y, None)
        if self._may_split:
            return *self._in_parts(times, h, y), None
        y1, stages, failed = self._attempt(times, h, y, False)
        first = failed & self._notes.failed_at.isnan()
        self._notes.failed_at = torch.where(first, times[0].double(), self._notes.failed_at)
        return y1, stages, None

    def _attempt(
        self, times: Sequence[Tensor], h: Tensor, y: Tensor, splits: Tensor | bool
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        """Solve the stage equations. Return the end state, the stages and the mask of failures."""
        equations, stages, failed = self._step.solve(times, h, y, splits)
        stages = self._space.choose(~failed, stages, math.nan)
        self._solver.program.evaluate(stages)
        return *self._step.finish(equations, stages), failed

    def _in_parts(
        self, times: Sequence[Tensor], h: Tensor, y0: Tensor
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Take a step, and split it recursively into parts wherever Newton's method fails.

        This is `ImplicitStep._in_parts` with a loop in place of its recursion. The current part
        covers the fractions `left` to `left + width` of the step, and has been split `depth` times.
        `path` is the stack: each of its digits, in base `len(thetas) - 1`, is the index of a part
        within its parent. `going` marks the members that have not finished the step, and `leaving`
        those that have just finished a part.
        """
        space, xp, tableau, zero = (
            self._space,
            self._space.xp,
            self._space.tableau,
            self._solver.zero,
        )
        thetas, members = split_points(tableau), self._solver.active
        now = xp.variables(
            **{"y": y0, "stages": [y0] * len(tableau.c), "states": [y0] * (len(thetas) - 1)},
            **{"depth": zero, "path": zero, "left": zero, "width": zero + 1},
            **{"splits": zero, "going": members, "leaving": members},
        )
        for _ in xp.loop(lambda: now.going):
            space.everyone, y, is_whole = now.going, now.y, now.depth == 0
            shares = [(now.left + c * now.width).clamp(0, 1).to(times[0].dtype) for c in self.nodes]
            inner = [
                torch.where(is_whole, t, times[0].lerp(times[-1], x))
                for t, x in zip(times, shares, strict=True)
            ]
            allowed = (now.depth < MOST_SPLITS) & (now.splits < MOST_SPLITS_PER_STEP)
            y1, stages, failed = self._attempt(inner, h * now.width.to(h.dtype), y, allowed)
            splits = failed & allowed & ~self._solver.layout.pooled(~y.isfinite().all(1), "max")
            now.leaving = done = now.going & ~splits
            now.y = space.choose(done, y1, y)
            now.stages = [
                space.choose(done & is_whole, *x) for x in zip(stages, now.stages, strict=True)
            ]
            now.depth, now.splits = now.depth + splits, now.splits + splits
            now.path = torch.where(splits, now.path * (len(thetas) - 1), now.path)
            now.width = torch.where(splits, now.width * thetas[1], now.width)
            self._next_part(now, thetas)
            now.going &= ~now.leaving
        has_split = now.splits > 0
        self._notes.has_split |= has_split
        pairs = zip(stages_through(tableau, h, [y0, *now.states]), now.stages, strict=True)
        return now.y, [space.choose(has_split, *x) for x in pairs]

    def _next_part(self, now: Variables, thetas: list[float]) -> None:
        """Move the `leaving` members to their next part, going up a level after a last part.

        Afterwards `leaving` marks only the members that have finished the whole step.
        """
        space, count = self._space, len(thetas) - 1
        widths = torch.tensor(thetas, dtype=torch.float64).diff()
        for _ in space.xp.loop(lambda: now.leaving & (now.depth > 0)):
            leaving, digit = now.leaving & (now.depth > 0), now.path % count
            is_own, is_last = digit == torch.arange(count), leaving & (digit == count - 1)
            now.states = [
                space.choose(leaving & (now.depth == 1) & is_own[i], now.y, x)
                for i, x in enumerate(now.states)
            ]
            end, parent = now.left + now.width, now.width / (widths * is_own).sum()
            following = parent * (widths.roll(-1) * is_own).sum()
            now.left = torch.where(leaving, torch.where(is_last, end - parent, end), now.left)
            now.width = torch.where(leaving, torch.where(is_last, parent, following), now.width)
            now.path = torch.where(is_last, (now.path / count).floor(), now.path + leaving)
            now.depth, now.leaving = (
                now.depth - is_last.double(),
                now.leaving & (is_last | ~leaving),
            )
