"""The modes `chain` and `restart`: Runge-Kutta means, with step errors added up or forgotten."""

from dataclasses import dataclass

from torch import Tensor

from ..common.arithmetic import hypot, nonzero_floor, remove_floor
from ..gp.kernel import Nodes
from ..gp.stepwise import Stepwise, share_of_end, unit_errors
from ..rk.inputs.problem import Problem
from ..rk.solving.loop.dense import DenseOutput, Recorder
from ..rk.solving.loop.loop import integrate, stepper_for
from ..rk.stepping.control.stepper import Stepper
from ..rk.stepping.grid.grid import Grid, Location
from .half_steps import StatesNearOutputs, all_states, calibrate_globally
from .local import LocalScale, StepScales
from .richardson import probe_times
from .settings import ModeResult, PosteriorSettings
from .solution import Uncertainty


@dataclass
class IndependentSteps:
    """The process of both modes for sigma = 1. Step errors `accumulate` only in `chain`."""

    nodes: Nodes
    grid: Grid
    accumulate: bool

    def correlation(self, where: Location) -> Stepwise:
        sizes = self.grid.sizes() if self.accumulate else None
        return Stepwise(self.nodes, where.step, where.position, where.theta, sizes)

    def stddev(self, where: Location) -> Tensor:
        carried, full, unit = unit_errors(self.nodes, self.grid.sizes(), where.step)
        within = full * share_of_end(self.nodes, where.position, where.theta)
        if not self.accumulate:
            return unit * within
        return unit * remove_floor(hypot(nonzero_floor(carried), within))


def solve_in_steps(problem: Problem, settings: PosteriorSettings) -> ModeResult:
    """Solve as `odeint` does, with a listener that keeps what the calibration needs."""
    probed = settings.rule == "global" and not settings.dense
    stepper = stepper_for(problem, True, probe_times(problem.times) if probed else None)
    listener = _listener(problem, settings, stepper)
    mean = integrate(problem, stepper, [] if listener is None else [listener])
    calls, grid = problem.field.calls, stepper.grid()

    kept: DenseOutput | StatesNearOutputs | StepScales | None
    kept = (
        listener.dense_output(problem.tableau, grid) if isinstance(listener, Recorder) else listener
    )
    with settings.calibrating(problem, mean):
        uncertainty = _calibrate(problem, settings, stepper, grid, kept)
    dense_output = kept if isinstance(kept, DenseOutput) else None
    return ModeResult(stepper, grid, calls, mean, dense_output, uncertainty)


def _listener(
    problem: Problem, settings: PosteriorSettings, stepper: Stepper
) -> Recorder | StatesNearOutputs | StepScales | None:
    if settings.dense:
        return Recorder(problem)
    if settings.rule == "global":
        return StatesNearOutputs(problem)
    if settings.rule == "local":
        return StepScales(problem, stepper, settings.mode == "chain", settings.detach)
    return None


def _calibrate(
    problem: Problem,
    settings: PosteriorSettings,
    stepper: Stepper,
    grid: Grid,
    kept: DenseOutput | StatesNearOutputs | StepScales | None,
) -> Uncertainty:
    """Return the source of the error bars, given what the listener `kept` of the solve."""
    process = IndependentSteps(problem.tableau.nodes, grid, settings.mode == "chain")
    if kept is None or settings.rule == "constant":
        return settings.constant(process, problem.layout)
    if isinstance(kept, StepScales):
        return kept.uncertainty()
    if isinstance(kept, DenseOutput) and settings.rule == "local":
        return LocalScale.of_dense_output(kept, process.accumulate)
    states = all_states(problem, kept) if isinstance(kept, DenseOutput) else kept.states(grid)
    return calibrate_globally(problem, stepper, grid, states, process, settings.dense)
