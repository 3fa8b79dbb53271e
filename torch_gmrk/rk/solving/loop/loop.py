"""The one loop that every solve runs."""

import contextlib
import itertools
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ....common.compat import transforms_active
from ....common.tensors import host_tensor, upload
from ....errors import SolverError
from ...inputs.problem import Problem
from ...inputs.times import Times
from ...stepping.control.controlled import ControlledStepper
from ...stepping.control.few_steps import FewStepsStepper, has_few_steps
from ...stepping.control.fixed import FixedStepper
from ...stepping.control.step_function import step_function_for
from ...stepping.control.stepper import Listener, Stepper
from ...stepping.grid.fixed_grid import fixed_grid
from ...stepping.grid.grid import Grid, subdivide
from ...stepping.grid.moving_times import move_outputs
from ...stepping.grid.progress import Progress
from ...stepping.grid.stage_times import StageTimes
from ..checkpoint.segments import run_in_segments
from ..kernels.choice import (
    grid_for_kernel,
    prepare_kernel,
    run_kernel,
    wants_kernel,
    without_kernel,
)
from ..kernels.run import KernelRun, with_first_outputs
from ..kernels.stepper import KernelStepper
from .jump_outputs import JumpOutputs
from .readout import PerSampleReadout, Readout
from .stiffness import StiffnessDetector


def stepper_for(problem: Problem, keep_grid: bool = False, probes: Times | None = None) -> Stepper:
    """Return the stepper that the problem's method and options call for.

    An adaptive stepper can return its `grid()` afterwards only with `keep_grid`. `probes` are
    further times: each `Step` reports which of them it holds, as it does for the outputs.
    """
    if not problem.tableau.adaptive:
        return stepper_on(fixed_grid(problem), problem, probes)
    if problem.subdivisions == 1:
        fused = _kernel_stepper(problem, None, probes)
        return fused or ControlledStepper(problem, keep_grid=keep_grid, probes=probes)
    # Tighter tolerances would not refine steps that stops or rounding limit. Subdividing does.
    first = ControlledStepper(problem, keep_grid=True)
    run(problem, first, [])
    grid = subdivide(first.grid(), problem.subdivisions)
    quiet = replace(problem, callbacks={}, repeats_a_solve=True)
    return stepper_on(grid, quiet, probes)


def stepper_on(grid: Grid, problem: Problem, probes: Times | None = None) -> Stepper:
    """Return a stepper that takes the steps of `grid`."""
    if (fused := _kernel_stepper(problem, grid, probes)) is not None:
        return fused
    kind = FewStepsStepper if has_few_steps(problem, grid) else FixedStepper
    return kind(problem, grid, step_function_for(problem), probes)


def _kernel_stepper(problem: Problem, grid: Grid | None, probes: Times | None) -> Stepper | None:
    """Solve in a native kernel and return a stepper over its steps, or None if none is used."""
    if not wants_kernel(problem):
        return None

    def results(shortened: Problem) -> list[Tensor]:
        if grid is None:
            return [integrate(shortened, stepper_for(shortened))]
        steps = grid.first_steps((grid.points[:-1] < shortened.times.values[-1]).sum(0))
        return [integrate(shortened, stepper_on(steps, shortened))]

    job = prepare_kernel(problem, grid, partial(KernelRun, tabulates=True))
    solve = run_kernel(job, KernelRun.run, results)
    return None if solve is None else KernelStepper(problem, solve, probes)


def solve_problem(problem: Problem) -> Tensor:
    """Return the solution at the output times, in the form that `Layout.unpack_series` takes."""
    order = problem.tableau.order
    if problem.subdivisions == 1 and wants_kernel(problem):
        job = prepare_kernel(problem, grid_for_kernel(problem), KernelRun)
        solve = run_kernel(job, KernelRun.run, lambda each: [solve_problem(each).flatten(1)])
        if solve is not None:
            return with_first_outputs(problem, solve.series)
        problem = without_kernel(problem)
    if problem.subdivisions == 1 or order > 2:
        return outputs_of(problem, stepper_for(problem))
    # At low orders, Richardson's extrapolation refines a solve for far fewer calls.
    halved, quartered = (replace(problem, subdivisions=parts) for parts in (2, 4))
    coarse, fine = (integrate(each, stepper_for(each)) for each in (halved, quartered))
    return fine + (fine - coarse) / (2**order - 1)


def _take_steps(participants: Sequence[Any], steps: int | None) -> None:
    """Take up to `steps` steps, or all if None. `participants` is a stepper and its listeners."""
    stepper, *listeners = participants
    for _ in itertools.repeat(None) if steps is None else range(steps):
        step = None if stepper.done else stepper.advance()
        if step is None:
            return
        for listener in listeners:
            if (wanted := listener(step)) is not None:
                stepper.resume(wanted)
        del step  # or its stages would live through the next step


def run(problem: Problem, stepper: Stepper, listeners: Sequence[Listener]) -> None:
    """Step until the stepper is done, showing each accepted step to the listeners."""
    participants: list[object] = [stepper, *listeners]
    tableau = problem.tableau
    if tableau.adaptive and not tableau.implicit and isinstance(stepper, ControlledStepper):
        participants.append(StiffnessDetector(problem))
    if not problem.options.progress or isinstance(stepper, KernelStepper):
        return _run_all(problem, participants)
    with contextlib.closing(Progress(problem.times)) as progress:
        return _run_all(problem, [*participants, lambda step: progress.show_time(stepper.t)])


def _run_all(problem: Problem, participants: list[object]) -> None:
    """Take all steps, in checkpointed segments if the options and the grad mode call for it."""
    if problem.options.checkpoint and torch.is_grad_enabled() and not transforms_active():
        run_in_segments(problem, _take_steps, participants)
    else:
        _take_steps(participants, None)
    if isinstance(participants[0], FixedStepper):
        participants[0].check_for_failures()


def integrate(problem: Problem, stepper: Stepper, listeners: Sequence[Listener] = ()) -> Tensor:
    """Take all steps, and return the solution at the output times, of shape (T, B, size)."""
    series = outputs_of(problem, stepper, listeners)
    return series.reshape(series.shape[0], problem.layout.batch, problem.layout.size)


def outputs_of(problem: Problem, stepper: Stepper, listeners: Sequence[Listener] = ()) -> Tensor:
    """Do what `integrate` does, but skip its reshape: only the leading time axis is certain.

    If the solve fails, the outputs so far are attached to the `SolverError`.
    """
    if isinstance(stepper, KernelStepper):
        if listeners:
            run(problem, stepper, listeners)
        return stepper.outputs
    readout = PerSampleReadout(problem) if problem.layout.per_sample else Readout(problem)
    listeners = [readout, *listeners]
    at_jumps = None if problem.jumps is None else JumpOutputs(problem)
    try:
        run(problem, stepper, listeners if at_jumps is None else [*listeners, at_jumps])
    except SolverError as error:
        if error.outputs is None:
            series = readout.result(stepper.t)
            series = series if at_jumps is None else at_jumps.corrected(series, stepper.t, None)
            error.outputs = problem.layout.unpack_series(series.detach())
        raise
    series = readout.result(stepper.t)
    if problem.moving is not None:
        series = move_outputs(problem, series, stepper.t)
    else:
        series = _with_idle_slopes(problem, series)
    return series if at_jumps is None else at_jumps.corrected(series, stepper.t, stepper.tangent_at)


def _with_idle_slopes(problem: Problem, series: Tensor) -> Tensor:
    """Return `series` with the time derivatives of members whose output times are all equal.

    Such a member takes no step, so its derivative func(t0, y0) has to be added here.
    """
    times, layout = problem.times, problem.layout
    if times.tangent is None or len(times.values) == 1:
        return series
    if all(map(operator.lt, times.values[0].tolist(), times.values[-1].tolist())):
        return series
    idle = (times.values[0] == times.values[-1]) * times.sign
    elapsed = (times.tangent - times.tangent[0]) * host_tensor(idle)
    slope = problem.field(StageTimes(layout, times, ()).at(times.values[0]), problem.y0)
    slope = slope.reshape(layout.batch, layout.size).nan_to_num()
    series = series.reshape(-1, layout.batch, layout.size)
    return series + upload(elapsed.unsqueeze(-1), layout.device, layout.real_dtype) * slope
