"""The adjoint's backward solve, from the last output to the first."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....common.tensors import has_values, host_tensor
from ....common.user_code import warn
from ....errors import SolverError
from ....rerun.meter import metering
from ...inputs.field import OwnField
from ...inputs.knots import SignalLog, with_log
from ...inputs.options import SolverSettings
from ...inputs.problem import Problem, define
from ...inputs.state import leaves
from ...inputs.times import shared_times
from ...methods.names import is_handed_over
from ...step import Step
from ...stepping.control.controlled import ControlledStepper
from ..drivers.solve import solve
from ..loop.loop import run, solve_problem, stepper_for
from .record import ForwardRecord, StateJump
from .system import AdjointSystem, cast_like
from .time_gradients import TimeGradients, jump_time_gradient

_ADVICE = (
    "The adjoint solves the state backwards, which is unstable for a damped or chaotic field. For "
    "exact gradients in little memory, use odeint with options={'checkpoint': True}."
)
# The fraction of the solution's size by which its reconstruction may drift without a warning. It is
# larger for fixed steps, where errors of a few percent are usual.
_ADAPTIVE_DRIFT, _FIXED_DRIFT = 0.05, 0.25


class _LastState:
    """A listener that keeps the end of the latest step."""

    def __init__(self, y: Tensor) -> None:
        self.y = y

    def __call__(self, step: Step) -> None:
        self.y = step.y1


class _Intervals:
    """Solves the adjoint system across one interval after another."""

    def __init__(
        self,
        system: AdjointSystem,
        settings: SolverSettings,
        state: Tensor,
        t: Tensor,
        log: SignalLog,
    ) -> None:
        self.system, self._settings, self._problem, self._log = system, settings, None, log
        if not is_handed_over(settings.method):
            problem = define(system, state, t, settings, (), system.layout)
            self._problem = replace(problem, field=OwnField(system.flat, system.layout))

    @property
    def fixed(self) -> bool:
        """Whether the backward solve takes fixed steps."""
        if self._problem is None:
            return "adams" in str(self._settings.method)
        return not self._problem.tableau.adaptive

    @property
    def handed_over(self) -> bool:
        """Whether the backward solve uses one of torchdiffeq's methods."""
        return self._problem is None

    def __call__(self, state: Tensor, t: Tensor) -> Tensor:
        """Return the flat state at `t[1]`, given that at `t[0]`."""
        try:
            return self._solve(state, t)
        except AssertionError as error:  # both `SolverError` and torchdiffeq's failures
            if self._problem is not None and not isinstance(error, SolverError):
                raise
            time, cause = getattr(error, "time", None), getattr(error, "cause", None)
            where = f"between t={t[0]:.7g} and t={t[1]:.7g}" if time is None else f"at t={time:.7g}"
            raise SolverError(
                f"The adjoint's backward solve failed {where} ({cause or error}), although the "
                f"forward solve succeeded. {_ADVICE}",
                time=time,
                cause=cause,
            ) from None

    def _solve(self, state: Tensor, t: Tensor) -> Tensor:
        layout, problem = self.system.layout, self._problem
        if problem is None:
            with metering(None):  # the system counts its calls itself
                arguments = self.system, layout.split(state), t, self._settings, None, ()
                series = with_log(self._log, solve, *arguments)
            return layout.pack([part.select(0, 1) for part in series])
        if t is not problem.t or state is not problem.y0:
            problem = replace(problem, y0=state, t=t, times=shared_times(t.tolist(), t.dtype))
        return problem.solved_by(self._last_state, self._log)

    def _last_state(self, problem: Problem) -> Tensor:
        if problem.has_breaks and self.system.time_dtype is not torch.float64:
            # Times just beside a break must still be so in the dtype in which func sees them.
            problem = replace(problem, times=replace(problem.times, dtype=torch.float32))
        if problem.subdivisions > 1:
            return solve_problem(problem).select(0, 1).flatten()
        stepper = stepper_for(problem)
        last = _LastState(problem.y0)
        run(problem, stepper, [last])
        if isinstance(stepper, ControlledStepper):  # no need to search for a step size again
            options = replace(problem.options, first_step=stepper.carry.control.proposal.h)
            self._problem = replace(problem, options=options)
        return last.y


class Gradients(NamedTuple):
    """The results of the backward solve: the loss's gradient with respect to each input."""

    of_y0: Tensor
    of_times: list[Tensor]
    of_jumps: list[Tensor]  # of `jump_t`
    of_sources: Sequence[Tensor]
    of_states: list[Tensor]  # after each of the state's jumps


def _stops(record: ForwardRecord) -> list[tuple[float, int | StateJump]]:
    """Return the times at which the backward solve stops, from last to first.

    Each comes with the row of its output, or with its jump.
    """
    stops: list[tuple[float, int | StateJump]] = []
    pending, (low, high) = record.jumps[::-1], sorted((record.t[0], record.t[-1]))
    for row, time in enumerate(record.t):
        while pending and pending[-1].outputs_before == row:
            jump = pending.pop()
            stops.append((min(max(jump.time, low), high), jump))  # an event's time is rounded
        stops.append((time, row))
    return stops[::-1]


def solve_backwards(
    system: AdjointSystem, settings: SolverSettings, record: ForwardRecord, log: SignalLog
) -> Gradients:
    """Solve the adjoint system from the last output to the first, and return the gradients.

    At each output, the loss's gradient is added to the adjoint, and the reconstructed state is
    reset to the stored one. At each jump, the adjoint is backpropagated through the jump.
    """
    t, t_dtype, ys, grads, jump_t, jumps = record
    stops, inner, outputs = _stops(record), system.field.layout, ys.unbind()
    times, seeds = [time for time, _ in stops], grads.unbind()
    backwards = torch.tensor(times, dtype=torch.float64 if jumps else t_dtype, device="cpu")
    state, direction = system.initial_state(outputs[-1], seeds[-1]), 1.0 if t[-1] > t[0] else -1.0
    across = _Intervals(system, settings, state, backwards, log)
    of_jumps, of_states, drifts = [state.new_zeros(()) for _ in jump_t], [], []
    sizes = [1, inner.size, inner.size, system.layout.size - 1 - 2 * inner.size]
    slopes = TimeGradients(system, record, log)
    of_times = list(map(slopes.along, t[1:], outputs[1:], seeds[1:])) if system.in_time else []
    if of_times:
        state.narrow(0, 0, 1).sub_(of_times[-1])

    for i, (time, stop) in enumerate(stops[1:], 1):
        moves = time != times[i - 1]
        if moves:
            span = backwards if len(times) == 2 else backwards.narrow(0, i - 1, 2)
            for jump in _jumps_between(jump_t, times[i - 1], time, times[0]):
                if jump != span[0]:
                    state = across(state, host_tensor([span[0].item(), jump]))
                span = host_tensor([jump, time])
                of_jumps[jump_t.index(jump)] = direction * jump_time_gradient(system, state, jump)
            state = across(state, span)
        integral, reconstructed, adjoint, _ = state.split_with_sizes(sizes)
        y = outputs[stop] if isinstance(stop, int) else stop.after.flatten()
        if moves:
            drifts.append(torch.dist(reconstructed, y))
        if isinstance(stop, int):
            adjoint.add_(seeds[stop])
            if of_times and stop:
                integral.sub_(of_times[stop - 1])
        else:
            of_states.append(cast_like(adjoint, y).reshape(inner.shape).clone())
            adjoint.copy_(_pulled_back(stop, of_states[-1]).flatten())
            y = stop.before.flatten()
        if i + 1 < len(times):
            reconstructed.copy_(y)

    visited = torch.cat([ys, *(jump.after.reshape(1, -1) for jump in jumps)]) if jumps else ys
    _warn_of_drift(drifts, visited, settings, _FIXED_DRIFT if across.fixed else _ADAPTIVE_DRIFT)
    of_start, _, of_y0, *of_sources = system.layout.split(state)
    # The gradient of t[0] is either the integral of -a df/dt, or is computed from func at t[0]. The
    # integral misses any dependence on t that autograd cannot see, such as a jump or a knot.
    # Without those, fixed steps use it, as do torchdiffeq's methods if autograd saw func use t.
    integrates = not log.knots and (across.fixed or (across.handed_over and system.sees_time))
    if system.in_time and not integrates:
        of_start = slopes.of_start(outputs[0], seeds[0], of_y0.flatten())
    return Gradients(of_y0, [of_start, *of_times], of_jumps, of_sources, of_states[::-1])


def _pulled_back(jump: StateJump, adjoint: Tensor) -> Tensor:
    """Return the adjoint before a jump of the state, given the adjoint after it."""
    if not jump.after.requires_grad:  # the state is set to a constant
        return torch.zeros_like(adjoint)
    return torch.autograd.grad(
        jump.after, jump.before, adjoint, retain_graph=True, materialize_grads=True
    )[0]


def _jumps_between(jumps: list[float], start: float, end: float, last: float) -> list[float]:
    """Return the jump times from `start` towards `end`, in that order, except `end` and `last`."""
    inside = {x for x in jumps if min(start, end) <= x <= max(start, end) and x not in (end, last)}
    return sorted(inside, reverse=start > end)


def _warn_of_drift(
    drifts: list[Tensor], ys: Tensor, settings: SolverSettings, share: float
) -> None:
    """Warn if the reconstructed state is off by over `share` of the solution's largest norm."""
    if not drifts or not has_values(drifts[0]):
        return
    values = torch.stack([*drifts, torch.linalg.vector_norm(ys, dim=1).max()]).tolist()
    size = values.pop()
    drift = math.nan if math.isnan(sum(values)) else max(values)
    if drift <= share * size:
        return
    atol = max((float(x) for x in leaves(settings.atol) if isinstance(x, float)), default=0.0)
    noise = 100 * atol * ys.shape[1] ** 0.5  # of a solution that is near zero at every output
    if math.isfinite(size) and not drift <= share * size + min(noise, 1e-3):
        warn(
            f"The adjoint's reconstruction of the state is off by {drift:.2g}, where the "
            f"solution's size is {size:.2g}, so its gradient may be wrong. {_ADVICE}"
        )
