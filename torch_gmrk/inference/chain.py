"""The modes `chain` and `restart`: Runge-Kutta means, with step errors added up or forgotten."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..gp.kernel import Nodes
from ..gp.stepwise import Stepwise, share_of_end, unit_errors
from ..rk.grid.grid import Grid, Location
from ..rk.inputs.problem import Problem
from ..rk.loop.dense import Recorder
from ..rk.loop.loop import integrate, stepper_for
from ..tensors import lift, settle
from .companion import Companion
from .local import LocalScale, StepScales
from .request import Outcome, Request
from .solution import Spread


@dataclass
class IndependentSteps:
    """The unit process of both modes; errors `accumulate` in `chain`."""

    nodes: Nodes
    grid: Grid
    accumulate: bool

    def correlation(self, where: Location) -> Stepwise:
        sizes = self.grid.sizes() if self.accumulate else None
        return Stepwise(self.nodes, where.step, where.position, where.theta, sizes)

    def stddev(self, where: Location) -> Tensor:
        carried, full, unit = unit_errors(self.nodes, self.grid.sizes(), where.step)
        within = full * share_of_end(self.nodes, where.position, where.theta)
        return unit * (settle(torch.hypot(lift(carried), within)) if self.accumulate else within)


def solve_in_steps(problem: Problem, request: Request) -> Outcome:
    """`odeint`'s own solve, with listeners that keep what the calibration needs."""
    accumulate, stepper = request.mode == "chain", stepper_for(problem, keep_grid=True)
    recorder = Recorder(problem.layout, problem.y0) if request.dense else None
    listener: Recorder | Companion | StepScales | None = recorder
    if recorder is None and request.rule == "global":
        listener = Companion(problem, stepper)
    elif recorder is None and request.rule == "local":
        listener = StepScales(problem, stepper, accumulate, request.detach)
    mean = integrate(problem, stepper, [] if listener is None else [listener])
    calls, grid = problem.field.calls, stepper.grid()

    process = IndependentSteps(problem.tableau.nodes, grid, accumulate)
    curve = None if recorder is None else recorder.curve(problem.tableau, grid)
    spread: Spread
    with request.calibrating():
        if isinstance(listener, Companion):
            spread = listener.compare(mean, stepper, grid, process)
        elif isinstance(listener, StepScales):
            spread = listener.spread()
        elif curve is not None and request.rule == "global":
            spread = Companion.compare_curves(problem, curve, stepper, process)
        elif curve is not None and request.rule == "local":
            spread = LocalScale.of_curve(curve, accumulate)
        else:
            spread = request.constant(process, problem.layout)
    return Outcome(stepper, grid, calls, mean, curve, spread)
