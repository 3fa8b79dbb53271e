"""The mode `smooth`: one Gaussian process, given every step's starting value and every slope."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..common.tensors import HOST, host_tensor, take_rows, upload
from ..gp.gains import Gains, filter_gains, slots
from ..gp.means import MeanFilter
from ..gp.smoothed import Smoothed, mean_weights
from ..rk.inputs.problem import Problem
from ..rk.solving.loop.dense import DenseOutput, Recorder, read_table
from ..rk.solving.loop.loop import run
from ..rk.stepping.control.fixed import FixedStepper
from ..rk.stepping.control.step_function import step_function_for
from ..rk.stepping.explicit.fallback import step_by_step
from ..rk.stepping.grid.fixed_grid import fixed_grid
from ..rk.stepping.grid.grid import Grid, Location
from .local import average_scale
from .settings import ModeResult, PosteriorSettings
from .solution import ConstantScale


@dataclass
class MarkovProcess:
    """The process of the modes `smooth` and `continue` for sigma = 1."""

    gains: Gains

    def correlation(self, where: Location) -> Smoothed:
        return Smoothed(self.gains, where.step, where.position, where.theta)

    def stddev(self, where: Location) -> Tensor:
        unit = host_tensor(where.h).abs() ** (len(self.gains.nodes) + 0.5)
        return self.correlation(where).stddev() * unit


@dataclass
class SmoothedMean:
    """The smoother's mean: the value at the start of each step, and `MeanFilter.smooth`'s rows."""

    gains: Gains = field(metadata=HOST)
    states: Tensor
    rows: Tensor

    def at(self, where: Location) -> Tensor:
        weights = mean_weights(self.gains, where.step, where.position, where.theta)
        return read_table(take_rows(self.states, where.step), self.rows, where.step, weights)


def markov_grid(problem: Problem) -> Grid:
    """Return the fixed grid, with a remainder under 2% of a step joined to the last step.

    Slopes at nearly equal times would turn their small errors into huge higher derivatives.
    """
    return fixed_grid(problem, sliver=0.02)


def gains_for(problem: Problem, grid: Grid, values: bool) -> Gains:
    """Return the Kalman gains on `grid`. `values` says whether states are observed, too."""
    return filter_gains(problem.tableau.nodes, grid.sizes()[:, 0], values)


def smoothed(dense_output: DenseOutput, means: MeanFilter) -> SmoothedMean:
    """Return the mean given the slopes of `dense_output` and, if the gains say so, its states."""
    nodes, count, like = (
        dense_output.tableau.nodes,
        len(dense_output.stages),
        dense_output.states.real,
    )
    slopes = list(dense_output.stages.squeeze(1).unbind(1))
    # Of two slopes at one time the later is kept: the next step's first.
    last = slopes[nodes.index(1.0) if 1.0 in nodes else 0].narrow(0, count - 1, 1)
    at_end = torch.cat([slopes[0].narrow(0, 1, count - 1), last])
    h = upload(dense_output.grid.sizes(), like.device, like.dtype)
    scaled = {c: h * slope for c, slope in zip(nodes, slopes, strict=True)} | {1.0: h * at_end}
    seen = [
        scaled[theta] if derivative else dense_output.states.squeeze(1).diff(dim=0)
        for theta, derivative in slots(nodes, means.gains.values)
    ]
    first = torch.stack([scaled[c].select(0, 0) for c in nodes])
    return SmoothedMean(
        means.gains, dense_output.states, means.smooth(first, torch.stack(seen, 1)).unsqueeze(1)
    )


def constant_scale(
    problem: Problem, settings: PosteriorSettings, dense_output: DenseOutput, gains: Gains
) -> ConstantScale:
    """Return error bars with one sigma: the user's, or the local rule's average over the steps."""
    if settings.rule == "local":
        return ConstantScale(MarkovProcess(gains), *average_scale(dense_output))
    return settings.constant(MarkovProcess(gains), problem.layout)


def solve_and_smooth(problem: Problem, settings: PosteriorSettings) -> ModeResult:
    """Solve and calibrate in the mode `smooth`."""
    step_by_step(problem, "mode='smooth' keeps every step")
    grid, recorder = markov_grid(problem), Recorder(problem)
    stepper = FixedStepper(problem, grid, step_function_for(problem))
    run(problem, stepper, [recorder])
    dense_output, gains = (
        recorder.dense_output(problem.tableau, grid),
        gains_for(problem, grid, values=True),
    )
    with settings.calibrating(problem, dense_output.states):
        uncertainty = constant_scale(problem, settings, dense_output, gains)
    mean = smoothed(dense_output, MeanFilter(gains, problem.y0))
    return ModeResult(stepper, grid, problem.field.calls, None, mean, uncertainty)
