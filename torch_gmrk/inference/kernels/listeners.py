"""Listeners that compute error bars inside a kernel, by the same rules as the eager ones.

Their tensors are symbolic and stand for one member: operations on them are recorded as statements
of the kernel's forward program. Nothing here has a gradient.
"""

import abc
import math

import torch
from torch import Tensor

from ...common.arithmetic import nonzero_floor
from ...gp.kernel import end_stddev
from ...rk.methods.names import reference_for
from ...rk.solving.kernels.programs.solver import Solver, TimeCursor
from ...rk.solving.kernels.programs.steps import step_function
from ...rk.solving.kernels.programs.trajectory import Trajectory
from ...rk.step import Step
from ...rk.stepping.control.backends import Choice
from ..local import step_error
from ..richardson import PROBES, first_parts, gain_of, rounding_share, slack_of


class _AtOutputs(abc.ABC):
    """A listener that writes each output's step and its position in that step.

    They go to the buffers "step" and "position". An output that a failed member never reached is
    placed at the last point that it did reach.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self.program = solver, solver.program
        self._outputs = TimeCursor(solver.program, "times")
        self._steps = solver.program.variable(solver.zero)

    @abc.abstractmethod
    def write(self, row: Tensor, position: Tensor, held: Tensor) -> None:
        """Write the subclass's buffers at output `row`, which lies in the latest step.

        `position` is its place in that step, from 0 to 1, and `held` marks the members that write.
        """

    def write_outputs(self, step: Step) -> None:
        moved = step.t1 > step.t0
        self._steps.value += moved
        with self._outputs.each(lambda due: moved & (due <= step.t1)) as (row, due, held):
            self._write(row, (due - step.t0) / (step.t1 - step.t0), held)

    def finish(self) -> None:
        with self._outputs.each(lambda due: due < math.inf) as (row, _, held):
            self._write(row, self._steps.value.clamp_max(1), held)

    def _write(self, row: Tensor, position: Tensor, held: Tensor) -> None:
        self.program.store("step", (self._steps.value - 1).clamp_min(0), row, held, torch.int64)
        self.program.store("position", position, row, held)
        self.write(row, position, held)


class LocalListener(_AtOutputs):
    """Computes the error bars of the local calibration.

    For each output, the buffer "full" gets the stddev of its step's error, and "carried" that of
    the summed errors of all earlier steps.
    """

    def __init__(self, solver: Solver, y0: Tensor) -> None:
        super().__init__(solver)
        self._full = self.program.variable(torch.zeros_like(y0))
        self._carried = self.program.variable(nonzero_floor(torch.zeros_like(y0)))

    def __call__(self, choice: Choice, step: Step, number: Tensor) -> None:
        tableau, moved = self.solver.tableau, step.t1 > step.t0
        self._carried.set_where(moved, torch.hypot(self._carried.value, self._full.value))
        self._full.set_where(
            moved, step_error(tableau, step.stages, step.h, end_stddev(tableau.nodes))
        )
        self.write_outputs(step)

    def write(self, row: Tensor, position: Tensor, held: Tensor) -> None:
        self.program.store("full", self._full.value, row, held)
        self.program.store("carried", self._carried.value, row, held)


class GlobalListener(_AtOutputs):
    """Computes the error bars of the global calibration, which `richardson.py` explains.

    The half-step solve repeats each step as soon as it is accepted. A gap is the difference between
    the two solves, and the probes are the fixed times at which its peak is tracked. The buffers
    are:

    - "finer": the half-step solve at each output.
    - "slack": the slack at each output, without the part for the peak error. `BarsInKernel` adds
      that part from the next three buffers.
    - "gaps": the gap at each probe.
    - "sizes": each element's largest magnitude at the probes.
    - "following": for each output, the indices of the probes that follow its step's start, its
      step's end, and that end before any jump.
    - "unit": for each output, the stddevs of the earlier steps' errors and of its own step's error
      under a constant sigma. They set the correlation in time.
    - "half_step_calls": the number of calls of `func` in the half-step solve.
    """

    def __init__(self, solver: Solver, y0: Tensor) -> None:
        super().__init__(solver)
        variable, zero, zeros = self.program.variable, solver.zero, torch.zeros_like(y0)
        self._method = method = reference_for(solver.tableau)
        step_fn = step_function(solver, method, may_split=True)
        self._halved = Trajectory(solver, "finer", y0, method, step_fn)
        self._calls = variable(zero)
        self._probes, self._sizes = TimeCursor(self.program, "probes"), variable(zeros)
        self._pass_probes(solver.start, y0, zeros)
        # The gap, the sizes and the next probe at the end of the last step that had an output.
        # `finish` uses them, since any later steps only led to a failure.
        self._kept = variable(zeros), variable(_finite_size(y0)), variable(self._probes.row.value)
        self._gap, self._following = variable(zeros), variable(zero)
        self._slack = variable(self._slack_at(zero, (y0, y0), (zeros, zeros)))
        # For the latest step: the slack and the next probe at its start, at its end and after its
        # jump; and the variances under a constant sigma.
        self._ends, self._around = variable(torch.stack([zeros] * 3)), variable(zero.expand(3, 1))
        self._carried, self._full = variable(zero), variable(zero)

    def _slack_at(
        self, point: Tensor, states: tuple[Tensor, Tensor], gaps: tuple[Tensor, Tensor]
    ) -> Tensor:
        """Return the slack at the grid point with index `point`, without the peak error's part.

        `states` and `gaps` each hold the value at that point, and that at the point before.
        """
        dtype = self.solver.layout.dtype
        sizes = torch.maximum(*map(_finite_size, states))
        rounding = nonzero_floor(sizes * rounding_share(dtype, dtype, point).to(dtype))
        return slack_of(rounding, *gaps, gain_of(self._method.order))

    def _pass_probes(self, t: Tensor, y: Tensor, gap: Tensor) -> None:
        """Record the gap and the state's magnitude at each remaining probe up to time `t`."""
        with self._probes.each(lambda due: due <= t) as (row, _, held):
            self.program.store("gaps", gap, row, held)
            self._sizes.set_where(held, torch.maximum(self._sizes.value, _finite_size(y)))

    def _follow(self, choice: Choice, step: Step, number: Tensor) -> tuple[Tensor, Tensor]:
        """Advance the half-step solve over `step`.

        Returns its state at the step's end before any jump, and a mask of the members that jump.
        """
        solver, program, halved = self.solver, self.program, self._halved
        size = step.t1 - step.t0
        parts = torch.where(number == 0, float(first_parts(self._method.order)), 2.0)
        done, end = program.variable(solver.zero), program.variable(halved.y.value)
        jumps = program.variable(solver.zero)
        own_calls, solver.calls = solver.calls, self._calls
        with program.loop(lambda: (size > 0) & (done.value < parts)) as going:
            i, is_last = done.value, done.value + 1 == parts
            t0 = torch.where(going, step.t0 + size * (i / parts), step.t1)
            t1 = torch.where(going & ~is_last, step.t0 + size * ((i + 1) / parts), step.t1)
            after = choice.after is not False and choice.after & going & (i == 0)
            before = choice.before is not False and choice.before & is_last
            if self._method is not solver.tableau:  # its last node must stay before any jump
                before = is_last
            part = halved.take(Choice(going, t0, t1, False, after, before))
            end.value = part.select(part.y1, end.value)
            halved.complete(part)
            jumps.value += halved.jumps_made.value
            done.value += 1
        solver.calls = own_calls
        return end.value, jumps.value > 0

    def __call__(self, choice: Choice, step: Step, number: Tensor) -> None:
        solver, moved = self.solver, step.t1 > step.t0
        finer, has_jumped = self._follow(choice, step, number)
        gap = _finite(step.y1 - finer)
        slack = self._slack_at(number + 1, (step.y1, step.y0), (gap, self._gap.value))
        following = self._probes.row.value
        self._pass_probes(step.t1, step.y1, gap)
        leaving: tuple[Tensor, ...] = gap, slack, following
        if step.jumped is not None:  # the slack starts afresh after a jump
            y = step.jumped
            own = _finite(y - self._halved.y.value)
            afresh = own, self._slack_at(number + 1.5, (y, y), (own, own)), self._probes.row.value
            leaving = tuple(torch.where(has_jumped, *x) for x in zip(afresh, leaving, strict=True))

        self._ends.set_where(moved, torch.stack([self._slack.value, slack, leaving[1]]))
        self._around.set_where(moved, torch.stack([self._following.value, following, leaving[2]]))
        for variable, value in zip((self._gap, self._slack, self._following), leaving, strict=True):
            variable.set_where(moved, value)
        length = (step.t1 - step.t0) / (solver.end - solver.start)
        self._carried.set_where(moved, self._carried.value + self._full.value)
        self._full.set_where(moved, length ** (2 * len(solver.tableau.nodes) + 1))

        holds_output = moved & (self._outputs.due.value <= step.t1)
        sizes = torch.maximum(self._sizes.value, _finite_size(step.y1))
        for variable, value in zip(self._kept, (gap, sizes, following), strict=True):
            variable.set_where(holds_output, value)
        self.write_outputs(step)

    def write(self, row: Tensor, position: Tensor, held: Tensor) -> None:
        (left, right, after), around = self._ends.value.unbind(), self._around.value
        is_after = (position == 1) & self.solver.form.outputs_after
        slack = left.lerp(torch.where(is_after, after, right), position.to(left.dtype))
        store = self.program.store
        store("slack", nonzero_floor(torch.where(position == 0, 0, slack)), row, held)
        probes = torch.stack([around[0], torch.where(is_after, around[2], around[1]), around[1]])
        store("following", probes.clamp_max(len(PROBES) - 1), row, held, torch.int8)
        store("unit", torch.stack([self._carried.value, self._full.value]).sqrt(), row, held)

    def finish(self) -> None:
        super().finish()
        self._halved.finish()
        gap, sizes, row = self._kept
        with self.program.loop(lambda: row.value < len(PROBES)) as held:
            self.program.store("gaps", gap.value, row.value, held)
            row.value += 1
        self.program.store("sizes", nonzero_floor(sizes.value))
        self.program.store("half_step_calls", self._calls.value)


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def _finite_size(y: Tensor) -> Tensor:
    return _finite(y.abs())
