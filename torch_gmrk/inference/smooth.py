"""The mode `smooth`: one Gaussian process, given every step's starting value and every slope."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..gp.gains import Gains, filter_gains, slots
from ..gp.means import MeanFilter
from ..gp.smoothed import Smoothed, mean_weights
from ..rk.grid.grid import Grid, Location, fixed_grid
from ..rk.inputs.problem import Problem
from ..rk.loop.dense import Curve, Recorder, blend
from ..rk.loop.loop import run
from ..rk.stepping.compiled import rule_for
from ..rk.stepping.fixed import FixedStepper
from ..tensors import host_tensor, take_rows, upload
from .local import average_scale
from .request import Outcome, Request
from .solution import HOST, ConstantScale


@dataclass
class MarkovProcess:
    """The unit process of `smooth` and `continue`."""

    gains: Gains

    def correlation(self, where: Location) -> Smoothed:
        return Smoothed(self.gains, where.step, where.position, where.theta)

    def stddev(self, where: Location) -> Tensor:
        unit = host_tensor(where.h).abs() ** (len(self.gains.nodes) + 0.5)
        return self.correlation(where).stddev() * unit


@dataclass
class SmoothedCurve:
    """The smoother's mean: the value at the start of each step, and `MeanFilter.smooth`'s rows."""

    gains: Gains = field(metadata=HOST)
    states: Tensor
    rows: Tensor

    def at(self, where: Location) -> Tensor:
        weights = mean_weights(self.gains, where.step, where.position, where.theta)
        return blend(take_rows(self.states, where.step), self.rows, where.step, weights)


def markov_grid(problem: Problem) -> Grid:
    """Slopes at nearly equal times would pass their small errors off as huge derivatives."""
    return fixed_grid(problem, sliver=0.02)


def gains_for(problem: Problem, grid: Grid, values: bool) -> Gains:
    return filter_gains(problem.tableau.nodes, grid.sizes()[:, 0], values)


def smoothed(curve: Curve, means: MeanFilter) -> SmoothedCurve:
    """Condition on the slopes of `curve` and, if the gains say so, on its values."""
    nodes, count, like = curve.tableau.nodes, len(curve.stages), curve.states.real
    slopes = list(curve.stages.squeeze(1).unbind(1))
    # Of two slopes at one time the later is kept: the next step's first.
    last = slopes[nodes.index(1.0) if 1.0 in nodes else 0].narrow(0, count - 1, 1)
    at_end = torch.cat([slopes[0].narrow(0, 1, count - 1), last])
    h = upload(curve.grid.sizes(), like.device, like.dtype)
    scaled = {c: h * slope for c, slope in zip(nodes, slopes, strict=True)} | {1.0: h * at_end}
    seen = [
        scaled[theta] if derivative else curve.states.squeeze(1).diff(dim=0)
        for theta, derivative in slots(nodes, means.gains.values)
    ]
    first = torch.stack([scaled[c].select(0, 0) for c in nodes])
    return SmoothedCurve(
        means.gains, curve.states, means.smooth(first, torch.stack(seen, 1)).unsqueeze(1)
    )


def constant_spread(
    problem: Problem, request: Request, curve: Curve, gains: Gains
) -> ConstantScale:
    """One sigma for the whole solve: the user's, or the paper's rule averaged over the steps."""
    if request.rule == "local":
        return ConstantScale(MarkovProcess(gains), *average_scale(curve))
    return request.constant(MarkovProcess(gains), problem.layout)


def solve_and_smooth(problem: Problem, request: Request) -> Outcome:
    grid, recorder = markov_grid(problem), Recorder(problem.layout, problem.y0)
    stepper = FixedStepper(problem, grid, rule_for(problem))
    run(problem, stepper, [recorder])
    curve, gains = recorder.curve(problem.tableau, grid), gains_for(problem, grid, values=True)
    with request.calibrating():
        spread = constant_spread(problem, request, curve, gains)
    mean = smoothed(curve, MeanFilter(gains, problem.y0))
    return Outcome(stepper, grid, problem.field.calls, None, mean, spread)
