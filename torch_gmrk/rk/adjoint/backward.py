"""The adjoint's backward solve, from the last output to the first."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import has_values, host_tensor, upload
from ...errors import SolverError
from ..drivers.solve import solve
from ..inputs.field import OwnField
from ..inputs.options import SolverSettings
from ..inputs.problem import define
from ..inputs.state import leaves
from ..inputs.times import shared_times
from ..loop.loop import run, solve_problem, stepper_for
from ..methods.names import is_handed_over
from ..methods.step import Step
from ..rerun.meter import metering
from ..stepping.controlled import ControlledStepper
from .system import AdjointSystem

_ADVICE = (
    "The adjoint solves the state backwards, which is unstable for a damped or chaotic field. For "
    "exact gradients in little memory, use odeint with options={'checkpoint': True}."
)
# The share of the solution's size by which its reconstruction may drift without a warning. Whoever
# chooses fixed steps has accepted errors of a few percent.
_ADAPTIVE_DRIFT, _FIXED_DRIFT = 0.05, 0.25


class _LastState:
    """A listener that keeps the end of the latest step."""

    def __init__(self, y: Tensor) -> None:
        self.y = y

    def __call__(self, step: Step) -> None:
        self.y = step.y1

    def snapshot(self) -> "_LastState":
        return _LastState(self.y)


class _Intervals:
    """Solves the adjoint system across one interval after another."""

    def __init__(
        self, system: AdjointSystem, settings: SolverSettings, state: Tensor, t: Tensor
    ) -> None:
        self.system, self._settings, self._problem = system, settings, None
        if not is_handed_over(settings.method):
            self._problem = define(system, state, t, settings, (), system.layout)
            self._problem.field = OwnField(system.flat, system.layout)

    @property
    def fixed(self) -> bool:
        if self._problem is None:
            return "adams" in str(self._settings.method)
        return not self._problem.tableau.adaptive

    @property
    def handed_over(self) -> bool:
        return self._problem is None

    def __call__(self, state: Tensor, t: Tensor) -> Tensor:
        try:
            return self._solve(state, t)
        except AssertionError as error:  # which is how torchdiffeq's methods fail too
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
                series = solve(self.system, layout.split(state), t, self._settings, None, ())
            return layout.pack([part.select(0, 1) for part in series])
        problem.y0 = state
        if t is not problem.t:
            problem.t, problem.times = t, shared_times(t.tolist(), t.dtype)
        if problem.subdivisions > 1:
            return solve_problem(problem).select(0, 1).flatten()
        stepper = stepper_for(problem)
        last = _LastState(state)
        run(problem, stepper, [last])
        if isinstance(stepper, ControlledStepper):  # no need to search for a step size again
            problem.options.first_step = stepper.proposal.h
        return last.y


class Gradients(NamedTuple):
    of_y0: Tensor
    of_times: list[Tensor]
    of_jumps: list[Tensor]
    of_sources: Sequence[Tensor]


def solve_backwards(
    system: AdjointSystem,
    settings: SolverSettings,
    t: list[float],
    t_dtype: torch.dtype,
    ys: Tensor,
    grads: Tensor,
    jumps: list[float],
) -> Gradients:
    """`ys` and `grads` are (T, size). `jumps` are those times in `jump_t` that need a gradient."""
    times, inner = t[::-1], system.field.layout
    backwards = torch.tensor(times, dtype=t_dtype, device="cpu")
    outputs = list(zip(ys.unbind(), grads.unbind(), strict=True))[::-1]
    state, direction = system.initial_state(*outputs[0]), 1.0 if times[0] > times[-1] else -1.0
    across = _Intervals(system, settings, state, backwards)
    of_times, of_jumps, drifts = [], [state.new_zeros(()) for _ in jumps], []
    sizes = [1, inner.size, inner.size, system.layout.size - 1 - 2 * inner.size]

    for i, (y, grad) in enumerate(outputs):
        moves = i > 0 and times[i] != times[i - 1]
        if moves:
            span = backwards if len(times) == 2 else backwards.narrow(0, i - 1, 2)
            for jump in _jumps_between(jumps, times[i - 1], times[i], times[0]):
                if jump != span[0]:
                    state = across(state, host_tensor([span[0].item(), jump]))
                span = host_tensor([jump, times[i]])
                of_jumps[jumps.index(jump)] = direction * _jump_gradient(system, state, jump)
            state = across(state, span)
        if i > 0:
            _, reconstructed, adjoint, _ = state.split_with_sizes(sizes)
            if moves:
                drifts.append(torch.dist(reconstructed, y))
            if i + 1 < len(times):
                reconstructed.copy_(y)
            adjoint.add_(grad)
        if system.in_time and i + 1 < len(times):
            now = upload(backwards[i], inner.device, system.time_dtype)
            slope = system.slope(now, y.view(inner.shape)).flatten()
            of_times.append(_real_product(slope, grad))
            state.narrow(0, 0, 1).sub_(of_times[-1])

    _warn_of_drift(drifts, ys, settings, _FIXED_DRIFT if across.fixed else _ADAPTIVE_DRIFT)
    of_start, _, of_y0, *of_sources = system.layout.split(state)
    # func may hide its dependence on t from autograd. Fixed steps follow what autograd sees, and so
    # do torchdiffeq's methods, unless it sees none.
    if system.in_time and not across.fixed and not (across.handed_over and system.sees_time):
        (y, grad), now = outputs[-1], upload(backwards[-1], inner.device, system.time_dtype)
        slope = system.slope(now, y.view(inner.shape)).flatten()
        of_start = _real_product(slope, grad - of_y0.flatten())
    return Gradients(of_y0, [of_start, *reversed(of_times)], of_jumps, of_sources)


def _jumps_between(jumps: list[float], start: float, end: float, last: float) -> list[float]:
    """From `start` on and short of `end`, in that order."""
    inside = {x for x in jumps if min(start, end) <= x <= max(start, end) and x not in (end, last)}
    return sorted(inside, reverse=start > end)


def _jump_gradient(system: AdjointSystem, state: Tensor, jump: float) -> Tensor:
    """Moving a jump trades the slope on one side of it for that on the other."""
    y, adjoint = system.y_and_adjoint(state)
    at = host_tensor(jump).to(system.time_dtype)
    below, above = (
        system.slope(upload(torch.nextafter(at, at + side), y.device), y)
        for side in (-np.inf, np.inf)
    )
    return _real_product(below - above, adjoint)


def _real_product(slope: Tensor, adjoint: Tensor) -> Tensor:
    return ((slope.conj() * adjoint).real if adjoint.is_complex() else slope * adjoint).sum()


def _warn_of_drift(
    drifts: list[Tensor], ys: Tensor, settings: SolverSettings, share: float
) -> None:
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
        warnings.warn(
            f"The adjoint's reconstruction of the state is off by {drift:.2g}, where the "
            f"solution's size is {size:.2g}, so its gradient may be wrong. {_ADVICE}",
            stacklevel=2,
        )
