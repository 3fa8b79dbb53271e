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
from ..tensors import nonzero_floor, remove_floor
from .companion import Companion
from .local import LocalScale, StepScales
from .settings import ModeResult, PosteriorSettings
from .solution import Uncertainty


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
        return unit * (
            remove_floor(torch.hypot(nonzero_floor(carried), within)) if self.accumulate else within
        )


def solve_in_steps(problem: Problem, settings: PosteriorSettings) -> ModeResult:
    """`odeint`'s own solve, with listeners that keep what the calibration needs."""
    accumulate, stepper = settings.mode == "chain", stepper_for(problem, keep_grid=True)
    recorder = Recorder(problem.layout, problem.y0) if settings.dense else None
    listener: Recorder | Companion | StepScales | None = recorder
    if recorder is None and settings.rule == "global":
        listener = Companion(problem, stepper)
    elif recorder is None and settings.rule == "local":
        listener = StepScales(problem, stepper, accumulate, settings.detach)
    mean = integrate(problem, stepper, [] if listener is None else [listener])
    calls, grid = problem.field.calls, stepper.grid()

    process = IndependentSteps(problem.tableau.nodes, grid, accumulate)
    dense_output = None if recorder is None else recorder.dense_output(problem.tableau, grid)
    uncertainty: Uncertainty
    with settings.calibrating():
        if isinstance(listener, Companion):
            uncertainty = listener.compare(mean, stepper, grid, process)
        elif isinstance(listener, StepScales):
            uncertainty = listener.uncertainty()
        elif dense_output is not None and settings.rule == "global":
            uncertainty = Companion.compare_curves(problem, dense_output, stepper, process)
        elif dense_output is not None and settings.rule == "local":
            uncertainty = LocalScale.of_dense_output(dense_output, accumulate)
        else:
            uncertainty = settings.constant(process, problem.layout)
    return ModeResult(stepper, grid, calls, mean, dense_output, uncertainty)
