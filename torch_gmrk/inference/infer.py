"""From a problem to its posterior, in any mode."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.tensors import Array
from ..gp.posterior import DenseSolution, Marginals, assemble
from ..gp.tree import map_tensors
from ..rk.grid.grid import Grid
from ..rk.grid.jumping import at_first_step
from ..rk.inputs.problem import Problem
from ..rk.inputs.state import Layout, rebuild
from ..rk.kernels.choice import (
    grid_for_kernel,
    prepare_kernel,
    run_kernel,
    wants_kernel,
    without_kernel,
)
from ..rk.kernels.run import KernelSolve
from ..rk.stepping.stepper import Stepper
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
    interpolated = settings.rule == "global" and not settings.detach
    span, problem = problem.times, at_first_step(problem, interpolated)
    if (span.values[0] == span.values[-1]).all():  # without a step, every mode is the same
        settings = replace(settings, mode="chain")
    in_steps = settings.mode in ("chain", "restart") and settings.rule != "constant"
    if in_steps and not settings.dense and problem.subdivisions == 1 and wants_kernel(problem):
        bars = BarsInKernel(problem, settings)
        prepared = prepare_kernel(problem, grid_for_kernel(problem), bars)
        # Error bars that have a gradient are computed from the kernel's steps, by the listeners.
        if prepared is None or settings.detach or not prepared.differentiated:
            solve = run_kernel(problem, prepared)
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
    accepted, rejected = _counts(problem, solve.accepted), _counts(problem, solve.rejected)
    stats = Stats(calls, problem.field.calls - calls, accepted, rejected, dict(solve.failures))
    return FlatPosterior(marginals, stats, None)


def posteriors(
    layout: Layout, marginals: Marginals, stats: Stats, dense_solution: DenseSolution | None
) -> Any:
    """Cut the marginals of the flat state into the user's structure."""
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


def _counts(problem: Problem, values: Array) -> int | Tensor:
    return torch.from_numpy(values.copy()) if problem.layout.per_sample else int(values[0])


def stats_of(problem: Problem, stepper: Stepper, grid: Grid, calls: int, extra: int) -> Stats:
    accepted, rejected = _counts(problem, grid.counts), _counts(problem, stepper.rejected())
    newton = stepper.step_fn.newton_counts()
    return Stats(calls, extra, accepted, rejected, dict(stepper.failures), *newton)
