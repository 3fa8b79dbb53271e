"""Whether a solve with `compile=True` runs as a kernel. If it does not, one warning says why."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch

from ....common.arithmetic import autocasting
from ....common.compat import global_hook_keys
from ....common.hints import Result
from ....common.tensors import has_values
from ....errors import NotCompiled
from ...inputs.problem import Problem
from ...stepping.explicit.fallback import can_compile, step_by_step, warn_of_eager_steps
from ...stepping.grid.fixed_grid import fixed_grid
from ...stepping.grid.grid import Grid
from .buffers import one_column
from .first_use import Results, verify
from .job import KernelJob

Job = TypeVar("Job", bound=KernelJob)


def wants_kernel(problem: Problem) -> bool:
    """Return whether the solve has `compile=True`, a state with elements and time to cover."""
    if problem.options.compile is not True or not problem.layout.size:
        return False
    t = problem.times.values
    return t.item(0, 0) < t.item(-1, 0) or bool((t[0] < t[-1]).any())


def without_kernel(problem: Problem) -> Problem:
    """Return the problem with `compile=False`."""
    return replace(problem, options=replace(problem.options, compile=False))


def grid_for_kernel(problem: Problem) -> Grid | None:
    """Return the grid of a fixed-step method, or None for an adaptive one.

    The grid has a single column if all members can share it.
    """
    if problem.tableau.adaptive:
        return None
    times = one_column(problem.times)
    own = problem.options.grid_constructor or problem.diverged or problem.times.tangent is not None
    if own or times is problem.times or any(x.ndim == 2 for x in problem.breaks()):
        return fixed_grid(problem)
    return fixed_grid(replace(problem, times=times))


def _obstacle(problem: Problem, grid: Grid | None) -> str | None:
    """Return why these settings rule out a kernel, if they do."""
    options, layout, jumps = problem.options, problem.layout, problem.jumps
    tangents = (
        problem.times.tangent,
        grid and grid.tangent,
        jumps and jumps.tangent(),
        problem.moving,
    )
    obstacles = {
        "the state has no values": not has_values(problem.y0),
        "func has step callbacks": bool(problem.callbacks),
        "checkpoint acts between steps": options.checkpoint and torch.is_grad_enabled(),
        "kernels take no norm": problem.tableau.adaptive
        and options.norm is not None
        and (grid is None or problem.tableau.implicit),
        "the adjoint needs a graph of each jump": jumps is not None and jumps.tape is not None,
        "the times need a gradient": any(x is not None for x in tangents),
        "the state is neither float32 nor float64": layout.dtype
        not in (torch.float32, torch.float64),
        "there are hooks on all modules": bool(global_hook_keys()),
        "autocast is on": autocasting(layout.device),
    }
    return next((cause for cause, present in obstacles.items() if present), None)


def prepare_kernel(
    problem: Problem, grid: Grid | None, make: Callable[[Problem, Grid | None], Job]
) -> Job | None:
    """Return the job `make(problem, grid)`, or None after a warning if no kernel is possible.

    A `grid` of None stands for adaptive steps.
    """
    if not can_compile(problem):
        return None
    if cause := _obstacle(problem, grid):
        step_by_step(problem, cause)
        return None
    try:
        return make(problem, grid)
    except NotCompiled as error:
        warn_of_eager_steps(problem, str(error))
        return None


def run_kernel(job: Job | None, run: Callable[[Job], Result], results: Results) -> Result | None:
    """Return `run(job)`, or None after a warning if the kernel cannot be built or finished.

    Without a job it returns None silently. Before a GPU kernel is first used, `verify` compares
    `results` between the kernel and the eager solver.
    """
    if job is None:
        return None
    try:
        verify(job, results)
        return run(job)
    except NotCompiled as error:
        warn_of_eager_steps(job.problem, str(error))
        return None
