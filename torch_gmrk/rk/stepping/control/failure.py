"""Why a solve got stuck, and what to try. Nothing here runs unless one does."""

import math

import numpy as np
import torch
from torch import Tensor

from ....autograd.jacobian import irregular
from ....common.hints import Mask
from ....common.tensors import Array, download, upload
from ....errors import SolverError
from ...inputs.options import ADAPTIVE_BUDGET
from ...inputs.problem import Problem
from ..grid.stage_times import StageTimes
from .attempt import Control
from .controller import LARGEST_STEP, Controller

_ADVICE = {
    "blow-up": (
        "The solution appears to blow up there: it has grown by orders of magnitude, ever faster. "
        "End the solve earlier, stop it with an event, or bound func's output."
    ),
    "non-finite": (
        "func returned a non-finite value (NaN or inf) however small the step. Look for one in "
        "func's parameters, args and y0, or for a state outside func's domain."
    ),
    "stiffness": (
        "The problem appears stiff: stability, not accuracy, limits the steps of an explicit "
        "method. Use method='radau5', which is implicit and has gradients and error bars, or "
        "method='scipy_solver' with options={'solver': 'BDF'}, which has neither."
    ),
    "precision": (
        "The tolerance is below the precision of {dtype}. Raise rtol and atol, or widen the dtype."
    ),
    "budget": "Raise options['max_num_steps'], loosen rtol and atol, or add output times.",
    "underflow": (
        "func may be singular or discontinuous there. List a discontinuity in options['jump_t'], "
        "or loosen rtol and atol."
    ),
    "no event": (
        "The event did not happen: event_fn never changed sign. Check event_fn, event_direction "
        "and the direction of time. A step can jump over two crossings, so set "
        "options['max_step'], or a smaller step_size; or raise options['max_num_steps']."
    ),
}
_FAR_FROM_ZERO = (
    "The steps that it needs are below the resolution of time in float64 this far from zero. "
    "Measure time from t[0], and add the offset inside func where it is needed."
)


def give_up(
    problem: Problem,
    controller: Controller,
    control: Control,
    y: Tensor,
    idle: Tensor | None,
    stuck: Mask,
) -> dict[int, str]:
    """Raise for the members that are `stuck` or, with `on_failure="nan"`, return their causes.

    `control` must be on the host. `y` and `idle` are as in a `Carry`.
    """
    layout = problem.layout
    h, spent = controller.clip(control.proposal.h), control.attempts >= controller.budget
    t, h, spent, finite = np.atleast_1d(control.t, h, spent, control.proposal.shrunk == 1)
    members = np.flatnonzero(stuck)
    if idle is not None:  # func sees the others where it is known to work
        shown = stuck | control.active
        t = np.where(shown, t, problem.times.values[0])
        y = torch.where(upload(shown.reshape(layout.member_shape), y.device), y, idle)
    causes = _diagnose(problem, t, y, h, spent, finite)
    if problem.options.on_failure == "raise":
        raise _solver_error(problem, t, causes, members, spent)
    return dict(zip(members.tolist(), causes[members].tolist(), strict=True))


def _diagnose(
    problem: Problem, t: Array, y: Tensor, h: Array, spent: Array, finite: Array
) -> Array:
    """Return the likely cause of failure for each member, if it is stuck at `y` and time `t`.

    `spent` marks the members that are out of steps, and `finite` those whose last attempt was
    finite.
    """
    layout, times = problem.layout, problem.times
    stage_times = StageTimes(layout, times, ())
    explicit_and_spent = spent.any() and not problem.tableau.implicit

    def largest(x: Tensor) -> Array:
        padded = torch.nn.functional.pad(x.abs().reshape(layout.batch, layout.size), (0, 1))
        return download(padded.amax(1))

    with problem.field.without_graph(y.requires_grad), np.errstate(all="ignore"):
        now, y = stage_times.at(t), y.detach()
        k = problem.field(now, y)
        size, elapsed = largest(y), t - times.values[0]
        grown = size > 1e3 * largest(problem.y0)
        # A switch that has just closed also has a huge slope, but had none a moment ago.
        before = problem.field(stage_times.at(t - 1e-12 * elapsed), y)
        runaway = (np.minimum(largest(k), largest(before)) * elapsed > 1e3 * size) & ~spent
        overflowing = size > 1e-4 * math.sqrt(torch.finfo(layout.dtype).max)

        # Power iteration on finite differences estimates the Jacobian's spectral radius. Explicit
        # methods are stable only while h times it is below about 3.
        eps = torch.finfo(problem.field.precision).eps
        distance, radius = math.sqrt(eps) * np.maximum(size, 1e-3), np.zeros_like(size)
        direction = irregular(y, signed=True)
        for _ in range(6 if explicit_and_spent else 0):
            scale = stage_times.step_size(np.nan_to_num(distance / largest(direction), posinf=0.0))
            direction = problem.field(now, y + scale * direction) - k
            radius, last = largest(direction) / distance, radius
            stiff = h * np.sqrt(radius * last) > 1.5  # two rounds, as rotations alternate
        too_tight = np.zeros_like(spent)
        if problem.tolerance is not None:
            too_tight = largest(eps * y / problem.tolerance.allowance(y.abs())) > 10

    waiting = np.isinf(times.values[-1]) & (spent | (h >= LARGEST_STEP))
    verdicts = {
        "blow-up": grown & (runaway | (overflowing & ~finite)),
        "non-finite": ~finite & ~spent,
        "no event": waiting,
        "stiffness": spent & stiff if explicit_and_spent else np.zeros_like(spent),
        "precision": too_tight,
        "budget": spent,
    }
    return np.select(list(verdicts.values()), list(verdicts), "underflow")


def _solver_error(
    problem: Problem, t: Array, causes: Array, members: Array, spent: Array
) -> SolverError:
    """Return the error for the failed `members`, with advice for the first one's cause."""
    first, per_sample = members[0], problem.layout.per_sample
    time, cause = float(t[first] * problem.times.sign[first]), str(causes[first])
    subject, how = "The solve", ""
    if per_sample:
        others = f" (and {len(members) - 1} more, see .members)" if len(members) > 1 else ""
        subject = f"Batch member {first}{others}"
    if spent[first]:
        budget = problem.options.max_num_steps or ADAPTIVE_BUDGET
        how = f": max_num_steps exceeded, after {budget:.0f} steps without an output"
    elif cause not in ("non-finite", "no event"):
        how = ": underflow in dt, the step size"
    message = f"{subject} stopped at t={time:.7g}{how}. "
    start = problem.times.values[0, first]
    unresolved = cause == "underflow" and abs(start) > 1e3 * (t[first] - start)
    message += (_FAR_FROM_ZERO if unresolved else _ADVICE[cause]).replace(
        "{dtype}", str(problem.field.precision)
    )
    if per_sample:
        message += " With options['on_failure']='nan' the other members finish."
    failed = tuple(members.tolist()) if per_sample else ()
    return SolverError(message, time=time, cause=cause, members=failed)
