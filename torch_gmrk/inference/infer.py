"""From a problem to its posterior, in any mode."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..gp.fields import map_tensors
from ..gp.posterior import Reading, Source, assemble
from ..rk.inputs.problem import Problem
from ..rk.inputs.state import Layout, rebuild
from ..stats import Stats
from ..tensors import Array
from .chain import solve_in_steps
from .continuation import solve_and_continue
from .request import Outcome, Request
from .smooth import solve_and_smooth
from .solution import Solution, locate, read_spread

_MODES = {
    "chain": solve_in_steps,
    "restart": solve_in_steps,
    "smooth": solve_and_smooth,
    "continue": solve_and_continue,
}


def infer(problem: Problem, request: Request) -> Any:
    """The posterior of each leaf of the state, in the state's structure."""
    span = problem.times
    if (span.values[0] == span.values[-1]).all():  # without a step, every mode is the same
        request = replace(request, mode="chain")
    outcome = _MODES[request.mode](problem, request)
    times, where, missed = locate(outcome.grid, span)
    mean, source = outcome.outputs, None
    if outcome.mean is not None:
        mean = outcome.mean.at(where) if mean is None else mean
        if request.dense:
            per_sample = problem.layout.per_sample
            source = Solution(
                outcome.grid, span, per_sample, outcome.mean, outcome.spread, request.detach
            )
    assert mean is not None
    spread = read_spread(outcome.spread, times, where, missed, request.detach)
    reading = Reading(problem.t, mean, *spread)
    return posteriors(problem.layout, reading, _stats(problem, outcome), source)


def posteriors(layout: Layout, reading: Reading, stats: Stats, source: Source | None) -> Any:
    """Cut a reading of the flat state into the user's structure."""
    if not layout.structured:
        return assemble(reading, layout.shape, layout.dtype, stats, source)
    parts = []
    for start, size, shape in layout.spans():

        def cut(x: Tensor, start: int = start, size: int = size) -> Tensor:
            return x.narrow(-1, start, size)

        own = map_tensors((reading.correlation, source), cut)
        part = Reading(reading.t, cut(reading.mean), cut(reading.stddev), own[0])
        parts.append(assemble(part, shape, layout.dtype, stats, own[1]))
    return rebuild(layout.template, iter(parts))


def _stats(problem: Problem, outcome: Outcome) -> Stats:
    def counts(values: Array) -> int | Tensor:
        return torch.from_numpy(values.copy()) if problem.layout.per_sample else int(values[0])

    stepper, extra = outcome.stepper, problem.field.calls - outcome.calls
    accepted, rejected = counts(outcome.grid.counts), counts(stepper.rejected())
    return Stats(outcome.calls, extra, accepted, rejected, dict(stepper.failures))
