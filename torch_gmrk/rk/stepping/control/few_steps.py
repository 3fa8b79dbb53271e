"""Stepping along a grid so short that planning it in arrays would cost more than its steps."""

from collections.abc import Sequence

from torch import Tensor

from ....common.tensors import cast, cast_and_move
from ...inputs.problem import Problem
from ...inputs.times import Times
from ...methods.step_function import StepFunction
from ...step import Step
from ..grid.grid import Grid
from ..grid.outputs import SharedFinder
from .fixed import GridStepper

# On an accelerator each stage time is a kernel, which soon costs more than one upload of all.
_MOST_STEPS_ON_CPU, _MOST_STEPS = 12, 4


def has_few_steps(problem: Problem, grid: Grid) -> bool:
    """Return whether `FewStepsStepper` can take this grid, and is faster than `FixedStepper`."""
    constant = grid.tangent is None and problem.times.tangent is None
    return (
        len(grid.points) - 1 <= (_MOST_STEPS_ON_CPU if problem.y0.is_cpu else _MOST_STEPS)
        and (constant or grid.anchors is not None)
        and grid.after is None
        and grid.before is None
        and not (problem.layout.per_sample or problem.compiles_step)
    )


class FewStepsStepper(GridStepper):
    """Takes the steps of `FixedStepper`, and works out each one in floats when its turn comes."""

    def __init__(
        self, problem: Problem, grid: Grid, step_fn: StepFunction, probes: Times | None
    ) -> None:
        super().__init__(problem, grid, step_fn)
        self._points: list[float] = grid.points[:, 0].tolist()
        self._sign = grid.sign.item()
        times = problem.times
        # If `t` is differentiated, a tensor for each point: the point itself where `t` holds it
        # exactly, and otherwise its time tangent, a zero that carries its derivative.
        self._carriers: list[Tensor] = []
        if grid.anchors is not None:
            t, dtype = problem.t, self._stage_times.dtype
            self._exact = grid.points is times.values and t.dtype is dtype
            carriers = t.clone() if self._exact else t - t.detach()
            rows = cast_and_move(carriers, problem.layout.device, dtype).unbind()
            self._carriers, times = [rows[i] for i in grid.anchors], Times(times.values, times.sign)
        self._finder = SharedFinder(times, None, problem.tableau, problem.layout)
        self._probes = None if probes is None else SharedFinder(probes, None, None, problem.layout)
        self._next_output = self._finder.start()
        if self._probes is not None:
            self._next_probe = self._probes.start()

    def advance(self) -> Step:
        index, y0 = self._index, self._y
        t0, t1 = self._points[index : index + 2]
        if self.problem.callbacks:
            self.problem.notify("callback_step", t0, y0, t1 - t0)
        h: float | Tensor = self._sign * (t1 - t0)
        if self._carriers:
            times, h = self._with_derivatives(t0, t1, *self._carriers[index : index + 2])
        else:
            times = self._stage_times.of_shared_step(t0, t1)
        y1, stages, _ = self.step_fn(times, h, y0, self._k)
        self._move(y1, stages)
        probes = None
        if self._probes is not None:
            probes, self._next_probe = self._probes.find(self._next_probe, t0, t1)
        outputs, self._next_output = self._finder.find(self._next_output, t0, t1)
        return Step(index, t0, t1, h, y0, y1, stages, outputs, None, probes)

    def _with_derivatives(
        self, t0: float, t1: float, start: Tensor, end: Tensor
    ) -> tuple[Sequence[Tensor], float | Tensor]:
        """Return the stage times and the size of a step, with their derivatives in `t`.

        `start` and `end` are the entries of `_carriers` for the two ends of the step.
        """
        clock, nodes = self._stage_times.clock, self.step_fn.nodes
        if end is start:  # a step of fixed size, which moves with the first time
            values = clock.of_step(nodes, t0, t1, False, False)
            return [start + value for value in values], self._sign * (t1 - t0)
        growth = end - start
        times = [start if c == 0 else end if c == 1 else start.add(growth, alpha=c) for c in nodes]
        h = cast(growth, self.problem.layout.real_dtype)
        if self._exact:
            return times, h
        values = clock.of_step(nodes, t0, t1, False, False)
        return list(map(Tensor.add, times, values)), h + self._sign * (t1 - t0)
