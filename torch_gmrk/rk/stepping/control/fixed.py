"""Stepping along a grid that is known in advance. The device is never read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Numbers
from ....common.tensors import Array, download, host_tensor, known_any, search_columns, take, upload
from ...inputs.problem import Diverged, Problem, SolveAgain
from ...inputs.times import Times
from ...methods.step_function import StepFunction
from ...step import Step
from ..explicit.compiled import CompiledRungeKutta
from ..grid.grid import Grid
from ..grid.jumping import Jumper
from ..grid.outputs import PlannedFinder
from ..grid.stage_times import StageTimes
from .stepper import Resume, copy_for_replay

_CHUNK = 256  # steps whose times exist as Python objects at once
_MOST_TIMES = 2**17  # the most stage times of a per-sample batch that are planned at once


class GridStepper:
    """The base of `FixedStepper` and `FewStepsStepper`, which both follow a known grid."""

    tensor_attributes = ("_y", "_k", "step_fn")

    def __init__(self, problem: Problem, grid: Grid, step_fn: StepFunction) -> None:
        self.problem, self.step_fn, self._grid = problem, step_fn, grid
        self._stage_times = StageTimes(problem.layout, problem.times, step_fn.nodes)
        self._index, self._count = 0, len(grid.points) - 1
        self._y: Tensor = problem.y0
        self._k: Tensor | None = None  # the next step's first stage, if it is known
        self.done = self._count == 0
        self.failures: dict[int, str] = {}

    @property
    def t(self) -> Array:
        return self._grid.points[self._index]

    def _move(self, y1: Tensor, stages: Sequence[Tensor]) -> None:
        self._y, self._k = y1, stages[-1] if self.step_fn.fsal else None
        self._index += 1
        self.done = self._index == self._count

    def resume(self, given: Resume) -> None:
        if given.y is not None:
            self._y, self._k = given.y, None
        if given.context is not None:
            self.step_fn = self.step_fn.informed(given.context)

    def grid(self) -> Grid:
        return self._grid

    def tangent_at(self, t: Array) -> Tensor | None:
        points, tangent = self._grid.points, self._grid.tangent
        return (
            None
            if tangent is None
            else take(tangent, search_columns(points, t).clip(0, self._count))
        )

    def rejected(self) -> Array:
        return np.zeros(self.problem.layout.batch, dtype=int)

    def snapshot(self) -> Self:
        copied = copy_for_replay(self)
        copied.problem = replace(self.problem, callbacks={})
        return copied


class FixedStepper(GridStepper):
    """Takes every step of `grid`.

    A member whose steps have run out takes steps of size zero from its initial value and time.
    `func` has been evaluated there already, so it cannot bring a NaN into the batch's gradient.

    With `on_failure="nan"` it counts each member's finite states on the device. If any diverged,
    the solve is repeated without their last steps, which would spoil the others' gradients.
    """

    def __init__(
        self, problem: Problem, grid: Grid, step_fn: StepFunction, probes: Times | None = None
    ) -> None:
        super().__init__(problem, grid, step_fn)
        self._finder = PlannedFinder(grid, problem.times, problem.tableau, problem.layout)
        self._probes = None if probes is None else PlannedFinder(grid, probes, None, problem.layout)
        self._compiled = isinstance(step_fn, CompiledRungeKutta)

        moving = grid.points[1:] > grid.points[:-1]
        # The times of all steps, stages and members would outweigh the states of a large batch, so
        # they are planned a few steps at a time. Times with a derivative stay in the graph anyway.
        self._planned_steps = max(self._count, 1)
        if problem.layout.per_sample and grid.tangent is None:
            self._planned_steps = max(_MOST_TIMES // (len(step_fn.nodes) * len(grid.sign)), 1)
        self._plan_times_and_sizes(0)
        self._plan_interruptions(moving)
        self.failures = {} if problem.diverged is None else problem.diverged.causes
        self._idle = usable_start(problem, grid, self.failures).detach()
        self._watches = problem.options.on_failure == "nan" and not problem.repeats_a_solve
        # Each member's count of finite states, and the size of the last of them.
        self._finite: tuple[Numbers, Numbers] = 0, 0.0

    def _plan_times_and_sizes(self, first: int) -> None:
        """Make the stage times and sizes from step `first` on, each in one copy to the device."""
        layout, grid, stage_times = self.problem.layout, self._grid, self._stage_times
        if self._planned_steps < self._count:
            grid = grid.window(first, first + self._planned_steps)
        self._time_chunks = stage_times.of_grid(grid, self._grid.points[0]).split(_CHUNK)

        sizes = grid.sizes()
        if grid.tangent is not None:
            sizes = sizes * host_tensor(grid.points[1:] > grid.points[:-1])
        on_host = not (layout.per_sample or self._compiled or grid.tangent is not None)
        self._sizes = sizes[:, 0] if on_host else stage_times.step_size(sizes)
        self._size_chunks = () if on_host else self._sizes.split(_CHUNK)

    def _plan_interruptions(self, moving: Array) -> None:
        """Find the steps at which a member finishes, and those that need a new first stage."""
        layout, grid = self.problem.layout, self._grid
        self._moving: Tensor | None = None
        self._finishes: set[int] = set()
        if layout.per_sample and not moving.all():
            self._moving = upload(moving.reshape(-1, *layout.member_shape), layout.device)
            self._finishes = set(grid.counts.tolist())
        self._restarts = set(self._finishes)
        if grid.after is not None:
            self._restarts.update(np.flatnonzero((grid.after[:-1] & moving).any(1)).tolist())
        self._jumper, self._after_jumps = None, set()
        if self.problem.jumps is not None:
            self._jumper = Jumper(self.problem)
            self._jumping = self.problem.jumps.at(grid.points[1:]) & moving
            self._after_jumps = set((1 + np.flatnonzero(self._jumping.any(1))).tolist())
            self._tangents = None if grid.tangent is None else grid.tangent.unbind()

    def _unpack_chunk(self) -> None:
        """Split the next chunk of stage times and step sizes into one entry for each step."""
        first = self._index % self._planned_steps
        if first == 0 and self._index:
            self._plan_times_and_sizes(self._index)
        chunk = first // _CHUNK
        flat, width = self._time_chunks[chunk].flatten(0, 1).unbind(), len(self.step_fn.nodes)
        self._chunk_times = [flat[i : i + width] for i in range(0, len(flat), width)]
        if self._size_chunks:
            self._chunk_sizes = self._size_chunks[chunk].unbind()
        else:
            self._chunk_sizes = self._sizes[first : first + _CHUNK].tolist()

    def advance(self) -> Step:
        index, y0 = self._index, self._y
        if self._watches:
            self._note_state()
        row = index % self._planned_steps % _CHUNK
        if row == 0:
            self._unpack_chunk()
        moved = None
        if self._moving is not None:
            moved = self._moving.select(0, index)
            if index in self._finishes:
                y0 = torch.where(moved, y0, self._idle)
        t0, t1 = self._grid.points[index], self._grid.points[index + 1]
        if self.problem.callbacks:
            self.problem.notify("callback_step", t0, y0, t1 - t0)

        times, h = self._chunk_times[row], self._chunk_sizes[row]
        k0 = None if index in self._restarts else self._k
        y1, stages, _ = self.step_fn(times, h, y0, k0)
        self._move(y1, stages)
        probes = None if self._probes is None else self._probes.find(index)
        outputs = self._finder.find(index)
        jumped = self._jump(t1) if self._index in self._after_jumps else None
        return Step(index, t0, t1, h, y0, y1, stages, outputs, moved, probes, jumped)

    def _jump(self, t: Array) -> Tensor:
        """Apply the user's jumps at time `t`, and return the new state."""
        assert self._jumper is not None
        members, tangent = (
            self._jumping[self._index - 1],
            None if self._tangents is None else self._tangents[self._index],
        )
        self.resume(Resume(self._jumper(self._y, t, members, tangent)))
        own = members if self.problem.layout.per_sample else True
        self.step_fn = self.step_fn.restarted(own)
        return self._y

    def _norms(self, y: Tensor) -> Tensor:
        return torch.linalg.vector_norm(y.detach().reshape(self.problem.layout.batch, -1), 1, dim=1)

    def _note_state(self) -> None:
        """Count the present state for each member whose states have all been finite so far."""
        (count, last), size = self._finite, self._norms(self._y)
        alive = size.isfinite() & (count == self._index)
        self._finite = count + alive, torch.where(alive, size, last)

    def check_for_failures(self) -> None:
        """After the last step, ask for the solve to be repeated if a member has diverged."""
        if not (self._watches and self._count):
            return
        self._note_state()
        (count, last), problem, points = self._finite, self.problem, self._grid.points
        if not known_any(count <= self._index):
            return
        start = self._norms(problem.y0)
        counts, grown = download(torch.stack([count.float(), (last > 1e3 * start).float()]))
        repeat_without_diverged(problem, points, counts, grown)


def usable_start(problem: Problem, grid: Grid, failures: dict[int, str]) -> Tensor:
    """Return `y0`, with another member's initial value for each that failed before its first step.

    `func` still sees such a member, whose own value could bring a NaN into the batch's gradients.
    """
    y0, layout = problem.y0, problem.layout
    if not failures:
        return y0
    failed_at_start = (grid.counts == 0) & np.isin(np.arange(len(grid.counts)), list(failures))
    mask = upload(failed_at_start.reshape(layout.member_shape), layout.device)
    return torch.where(mask, y0.detach().narrow(0, int(grid.counts.argmax()), 1), y0)


def repeat_without_diverged(problem: Problem, points: Array, counts: Array, grown: Array) -> None:
    """Raise `SolveAgain` if a member's finite states end before its grid does.

    `counts` holds each member's number of finite states. `grown` marks the members whose last
    finite state is far larger than their first, which is reported as a blow-up.
    """
    reached = take(points, np.maximum(counts.astype(int) - 1, 0)[None])[0]
    failed = np.flatnonzero(reached < points[-1]).tolist()
    if failed:
        causes = {i: "blow-up" if grown[i] else "non-finite" for i in failed}
        earlier = {} if problem.diverged is None else problem.diverged.causes
        raise SolveAgain(diverged=Diverged(reached, causes | earlier))
