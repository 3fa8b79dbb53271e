"""Whether `compile=True` runs a solve as a loop in a graph, as compiled steps, or eagerly."""

from dataclasses import replace

from ...common.arithmetic import autocasting
from ...common.compat import HAS_COMPILED_LOOPS, global_hook_keys
from ...common.tensors import has_values
from ..autograd.graph import without_saved_tensor_hooks
from ..explicit.fallback import NotCompiled, can_compile, step_by_step, warn_of_eager_steps
from ..grid.grid import Grid
from ..grid.stage_times import StageTimes
from ..inputs.problem import Problem
from ..inputs.times import Times
from .capture import capture
from .steppers import AdaptiveGraphStepper, FixedGraphStepper, GraphStepper
from .steps import StepLoops

# From this many elements on, a CPU loses more by repeating the steps in backward than it saves.
_LARGE_STATE = 2**13


def _obstacle(problem: Problem, grid: Grid | None) -> str | None:
    """Why these settings rule out the loop, if they do."""
    options, layout = problem.options, problem.layout
    obstacles = {
        "the loop in a graph needs torch 2.13": not HAS_COMPILED_LOOPS,
        "the loop runs on CPU and CUDA only": layout.device.type not in ("cpu", "cuda"),
        "the state has no values, or a CUDA graph is being captured": not has_values(problem.y0),
        "func has step callbacks": bool(problem.callbacks),
        "measurements act between steps": problem.stops_at_outputs,
        "jumps act between steps": problem.jumps is not None,
        "checkpoint acts between steps": options.checkpoint,
        "progress acts between steps": options.progress,
        "the loop takes no norm": grid is None and options.norm is not None,
        "a fixed grid takes no on_failure": grid is not None
        and options.on_failure != "raise"
        and not problem.repeats_a_solve,
        "the times need a gradient": any(x and x.shift is not None for x in (grid, problem.times)),
        "the state is complex": layout.dtype.is_complex,
        "there are hooks on all modules": bool(global_hook_keys()),
        "autocast is on": autocasting(layout.device),
    }
    return next((cause for cause, present in obstacles.items() if present), None)


def graph_stepper(
    problem: Problem, grid: Grid | None, probes: Times | None, keep_grid: bool = False
) -> tuple[GraphStepper | None, Problem]:
    """Return a stepper for the steps of `grid`, or else for adaptive ones, if they can be a loop.

    If not, the problem that is returned says whether to compile each step.
    """
    if not problem.options.compile or problem.compiles_step or problem.tableau.implicit:
        return None, problem
    if not (problem.layout.size and (problem.times.values[0] < problem.times.values[-1]).any()):
        return None, problem  # there is nothing to compile
    if not can_compile(problem):
        return None, problem
    if cause := _obstacle(problem, grid):
        step_by_step(problem, cause)
        return None, problem
    calls = problem.field.calls
    try:
        stepper = _compiled(problem, grid, probes, keep_grid)
    except NotCompiled as error:
        problem.field.calls, cause = calls, str(error)
    else:
        return stepper, replace(problem, compiles_step=True) if stepper is None else problem
    warn_of_eager_steps(problem, cause)
    return None, problem


def _compiled(
    problem: Problem, grid: Grid | None, probes: Times | None, keep_grid: bool
) -> GraphStepper | None:
    """Return None where compiling each step is the faster."""
    stage_times, y0 = StageTimes(problem.layout, problem.times, problem.tableau.c), problem.y0
    with without_saved_tensor_hooks():  # only the first of a checkpoint's two runs would trace
        found = capture(problem.field, stage_times.at(problem.times.values[0]), y0)
    loops = StepLoops(problem, found, stage_times.dtype)
    large = loops.differentiated and y0.numel() >= _LARGE_STATE
    # On a GPU the loop's condition is a read, which a grid otherwise avoids.
    if large if y0.is_cpu else grid is not None:
        return None
    if loops.differentiated:
        loops.prepare_backwards()
    if grid is None:
        return AdaptiveGraphStepper(problem, loops, stage_times, probes).start(keep_grid)
    return FixedGraphStepper(problem, loops, stage_times, probes).start(grid)
