"""The mode `continue`: one GMRK step, then slopes only, each taken at the posterior mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..gp.gains import slots
from ..gp.means import MeanFilter
from ..rk.inputs.problem import Problem
from ..rk.methods.step_function import StepFunction
from ..rk.solving.loop.dense import DenseOutput, Recorder
from ..rk.solving.loop.loop import run
from ..rk.step import Attempt, rk_step
from ..rk.stepping.control.fixed import FixedStepper
from ..rk.stepping.grid.grid import Grid
from .richardson import FinerMean, GlobalScale, GridStates, refinement
from .settings import ModeResult, PosteriorSettings
from .smooth import MarkovProcess, SmoothedMean, constant_scale, gains_for, markov_grid, smoothed
from .solution import Uncertainty


class _Filtering(StepFunction):
    """A step function that advances the `MeanFilter`. Its stages are the slopes at the nodes."""

    tensor_attributes = ("_derivatives", "_last_slope")

    def __init__(self, problem: Problem, means: MeanFilter) -> None:
        self.field, self.tableau, self._means = problem.field, problem.tableau, means
        self._slots = [theta for theta, _ in slots(self.tableau.nodes, values=False)]
        self.nodes = (*self.tableau.c, *self._slots)
        self._index, self._last_slope, self._derivatives = 0, problem.y0, problem.y0

    def __call__(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        n, means, nodes, size = self._index, self._means, self.tableau.nodes, y.numel()
        if n == 0:
            stages = rk_step(self.field, self.tableau, times, h, y)[1]
            self._derivatives = means.start(h * torch.stack(stages).reshape(len(nodes), size))
            slopes = dict(zip(nodes, stages, strict=True))
        else:
            slopes = {0.0: self._last_slope}

        expected, increments, final = means.forecast(self._derivatives)
        residuals: list[Tensor] = []
        for slot, line in enumerate(zip(self._slots, expected, increments, strict=True)):
            theta, forecast, increment = line
            if not means.gains.active[n, slot]:
                residuals.append(torch.zeros_like(forecast))
                continue
            if residuals:
                increment = increment + means.correction(n, slot, torch.stack(residuals))
            slopes[theta] = self.field(times[len(nodes) + slot], y + increment.view(y.shape))
            residuals.append(h * slopes[theta].reshape(size) - forecast)
        increment, self._derivatives = means.finish(n, final, torch.stack(residuals))
        self._index, self._last_slope = n + 1, slopes.get(1.0, y)
        return y + increment.view(y.shape), [slopes[c] for c in nodes], None


def _continued(problem: Problem, grid: Grid) -> tuple[FixedStepper, DenseOutput, SmoothedMean]:
    """Filter along `grid`, and return the stepper, the recorded steps and the smoothed mean."""
    means = MeanFilter(gains_for(problem, grid, values=False), problem.y0)
    stepper = FixedStepper(problem, grid, _Filtering(problem, means))
    recorder = Recorder(problem)
    run(problem, stepper, [recorder])
    dense_output = recorder.dense_output(problem.tableau, grid)
    return stepper, dense_output, smoothed(dense_output, means)


def _calibrate_globally(problem: Problem, grid: Grid, mean: SmoothedMean) -> GlobalScale:
    """Run the half-step solve in the same mode, and compare it with `mean` at every grid point."""
    # Filtering gains an order, but the first step's inexact stages limit it to three.
    order = min(problem.tableau.order + 1, 3)
    fine_grid = refinement(grid, order)[0]
    finer = FinerMean(fine_grid, _continued(replace(problem, callbacks={}), fine_grid)[2])
    points = np.arange(len(grid.points))[:, None]
    times = grid.times_at(points)
    states = GridStates(points, mean.at(grid.locate(times)))
    process = MarkovProcess(mean.gains)
    return GlobalScale.compare(problem, grid, order, states, finer.at(times), finer, process)


def solve_and_continue(problem: Problem, settings: PosteriorSettings) -> ModeResult:
    """Solve and calibrate in the mode `continue`."""
    grid = markov_grid(problem)
    stepper, dense_output, mean = _continued(problem, grid)
    calls = problem.field.calls
    uncertainty: Uncertainty
    with settings.calibrating(problem, dense_output.states):
        if settings.rule == "global":
            uncertainty = _calibrate_globally(problem, grid, mean)
        else:
            uncertainty = constant_scale(problem, settings, dense_output, mean.gains)
    return ModeResult(stepper, grid, calls, None, mean, uncertainty)
