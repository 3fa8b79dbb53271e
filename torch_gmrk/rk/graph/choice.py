"""Whether `compile=True` runs a solve as a loop in a graph, as compiled steps, or eagerly."""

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
    stops = options.step_t is not None or options.jump_t is not None
    restarts = grid is not None and grid.after is not None and problem.tableau.fsal
    obstacles = {
        "the loop in a graph needs torch 2.13": not HAS_COMPILED_LOOPS,
        "the loop runs on CPU and CUDA only": layout.device.type not in ("cpu", "cuda"),
        "the state has no values, or a CUDA graph is being captured": not has_values(problem.y0),
        "func has step callbacks": bool(problem.callbacks),
        "measurements act between steps": problem.stops_at_outputs,
        "checkpoint acts between steps": options.checkpoint,
        "progress acts between steps": options.progress,
        "the loop takes none of step_t, jump_t and perturb": stops or restarts,
        "the loop takes no norm": grid is None and options.norm is not None,
        "the loop takes no on_failure": grid is None and options.on_failure != "raise",
        "the times need a gradient": any(x and x.shift is not None for x in (grid, problem.times)),
        "the state is complex": layout.dtype.is_complex,
        "there are hooks on all modules": bool(global_hook_keys()),
        "autocast is on": autocasting(layout.device),
    }
    return next((cause for cause, present in obstacles.items() if present), None)


def graph_stepper(
    problem: Problem, grid: Grid | None, probes: Times | None, keep_grid: bool = False
) -> GraphStepper | None:
    """For the steps of `grid`, or else adaptive ones. Without one, see `problem.compiles_step`."""
    if not problem.options.compile or problem.compiles_step or problem.tableau.implicit:
        return None
    if not (problem.layout.size and (problem.times.values[0] < problem.times.values[-1]).any()):
        return None  # there is nothing to compile
    if not can_compile(problem):
        return None
    if cause := _obstacle(problem, grid):
        step_by_step(problem, cause)
        return None
    calls = problem.field.calls
    try:
        return _compiled(problem, grid, probes, keep_grid)
    except NotCompiled as error:
        problem.field.calls, cause = calls, str(error)
    warn_of_eager_steps(problem, cause)
    return None


def _compiled(
    problem: Problem, grid: Grid | None, probes: Times | None, keep_grid: bool
) -> GraphStepper | None:
    stage_times, y0 = StageTimes(problem.layout, problem.times, problem.tableau.c), problem.y0
    with without_saved_tensor_hooks():  # only the first of a checkpoint's two runs would trace
        found = capture(problem.field, stage_times.at(problem.times.values[0]), y0)
    loops = StepLoops(problem, found, stage_times.dtype)
    large = loops.differentiated and y0.numel() >= _LARGE_STATE
    # On a GPU the loop's condition is a read, which a grid otherwise avoids.
    if large if y0.is_cpu else grid is not None:
        problem.compiles_step = True
        return None
    if loops.differentiated:
        loops.prepare_backwards()
    if grid is None:
        return AdaptiveGraphStepper(problem, loops, stage_times, probes).start(keep_grid)
    return FixedGraphStepper(problem, loops, stage_times, probes).start(grid)
