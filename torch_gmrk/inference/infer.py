"""From a problem to its posterior, in any mode."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..common.hints import State
from ..gp.posterior import DenseSolution, Marginals, assemble
from ..gp.tree import map_tensors
from ..rk.inputs.problem import Problem
from ..rk.inputs.state import Layout, rebuild
from ..rk.inputs.times import Times
from ..rk.solving.kernels.choice import (
    grid_for_kernel,
    prepare_kernel,
    run_kernel,
    wants_kernel,
    without_kernel,
)
from ..rk.solving.kernels.job import Outcome
from ..rk.solving.kernels.run import KernelRun, KernelSolve
from ..rk.stepping.control.stepper import Stepper
from ..rk.stepping.grid.grid import Grid
from ..rk.stepping.grid.jumping import at_first_step
from ..stats import Stats
from .chain import solve_in_steps
from .continuation import solve_and_continue
from .kernels.bars import BarsInKernel
from .settings import PosteriorSettings
from .smooth import solve_and_smooth
from .solution import Solution, locate, marginals_at

_MODES = {
    "chain": solve_in_steps,
    "restart": solve_in_steps,
    "smooth": solve_and_smooth,
    "continue": solve_and_continue,
}


class FlatPosterior(NamedTuple):
    """The posterior of the solver's state, before it is cut into the user's structure."""

    marginals: Marginals
    stats: Stats
    dense_solution: DenseSolution | None


def infer(problem: Problem, settings: PosteriorSettings) -> FlatPosterior:
    """Solve `problem`, and return its posterior at the output times."""
    interpolated = settings.rule == "global" and not settings.detach
    return _infer(at_first_step(problem, interpolated), problem.times, settings)


def _infer(problem: Problem, span: Times, settings: PosteriorSettings) -> FlatPosterior:
    """Return the posterior from a kernel if possible, and otherwise from the mode's own solve.

    `problem` is the result of `at_first_step`, and `span` holds the times from before that call.
    """
    if (span.values[0] == span.values[-1]).all():  # without a step, every mode is the same
        settings = replace(settings, mode="chain")
    in_steps = settings.mode in ("chain", "restart") and settings.rule != "constant"
    if in_steps and not settings.dense and problem.subdivisions == 1 and wants_kernel(problem):
        bars = BarsInKernel(problem, settings)
        prepared = prepare_kernel(
            problem, grid_for_kernel(problem), partial(KernelRun, extension=bars)
        )
        # Error bars that have a gradient are computed from the kernel's steps, by the listeners.
        if prepared is None or settings.detach or not prepared.differentiated:
            solve = run_kernel(prepared, KernelRun.run, partial(_mean_and_stddev, settings))
            if solve is not None:
                return _of_kernel(problem, bars, solve)
            problem = without_kernel(problem)
    result = _MODES[settings.mode](problem, settings)
    query = locate(result.grid, span)
    mean, dense_solution = result.outputs, None
    if mean is None:
        assert result.mean is not None
        mean = result.mean.at(query.where)
    if settings.dense:
        assert result.mean is not None
        per_sample = problem.layout.per_sample
        dense_solution = Solution(
            result.grid, span, per_sample, result.mean, result.uncertainty, settings.detach
        )
    marginals = marginals_at(problem.t, query, mean, result.uncertainty, settings.detach)
    extra = problem.field.calls - result.calls
    stats = stats_of(problem, result.stepper, result.grid, result.calls, extra)
    return FlatPosterior(marginals, stats, dense_solution)


def _of_kernel(problem: Problem, bars: BarsInKernel, solve: KernelSolve) -> FlatPosterior:
    calls = problem.field.calls
    marginals = bars.marginals(solve)
    stats = solve.outcome.stats(problem.layout.per_sample, calls, problem.field.calls - calls)
    return FlatPosterior(marginals, stats, None)


def _mean_and_stddev(settings: PosteriorSettings, problem: Problem) -> list[Tensor]:
    """Return the posterior's mean and stddev, against which `run_kernel` can check a kernel."""
    marginals = _infer(problem, problem.times, settings).marginals
    return [marginals.mean, marginals.stddev]


def posteriors(
    layout: Layout, marginals: Marginals, stats: Stats, dense_solution: DenseSolution | None
) -> State:
    """Return a `Posterior` for each tensor of the user's state, in the state's structure."""
    if not layout.structured:
        return assemble(marginals, layout.shape, layout.dtype, stats, dense_solution)
    parts = []
    for start, size, shape in layout.spans():

        def cut(x: Tensor, start: int = start, size: int = size) -> Tensor:
            return x.narrow(-1, start, size)

        own, own_solution = map_tensors((tuple(marginals[1:]), dense_solution), cut)
        parts.append(
            assemble(Marginals(marginals.t, *own), shape, layout.dtype, stats, own_solution)
        )
    return rebuild(layout.template, iter(parts))


def stats_of(problem: Problem, stepper: Stepper, grid: Grid, calls: int, extra: int) -> Stats:
    """Return the statistics of a solve. `extra` counts the calibration's calls of `func`."""
    newton = stepper.step_fn.newton_counts()
    outcome = Outcome(grid.counts, stepper.rejected(), grid.points[-1], stepper.failures, newton)
    return outcome.stats(problem.layout.per_sample, calls, extra)
