"""Checks on a finished filter, with errors and warnings that say what failed and what to try."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, cast, download, flags_if_readable, known_any, take_rows, upload
from ...common.user_code import warn
from ...errors import SolverError
from ...rk.inputs.problem import Problem
from ...rk.stepping.grid.stage_times import StageTimes
from .history import History
from .rows import is_usable, loses_digits

Slope = Callable[[Tensor, Tensor], Tensor]  # `func`, on states of shape (N, d)

_LEFT_DOMAIN = (
    "At t={time:.7g} the measurement update moved the state of member {member} out of func's "
    "domain, or to its edge: func is not finite there. A Kalman filter does not respect bounds. "
    "Filter a transformed state that is unbounded, such as the logarithm or the root of a positive "
    "one, and map it back with observe."
)
_DIVERGED = (
    "The filter is not finite after t={time:.7g} for {count} of {total} members, first for member "
    "{member}; stats.failures lists them. Take smaller steps, and check that func and observe are "
    "finite there. With options={{'per_sample': True, 'on_failure': 'nan'}} such members stay out "
    "of the others' gradients."
)
_TOO_WIDE = (
    "The data shrink the uncertainty that stems from y0_std by a factor of {ratio:.1g}, which is "
    "more than {dtype} can hold, so the likelihood and the bands may be wrong. Use a smaller "
    "y0_std, or float64."
)


class Reached(NamedTuple):
    """How far each of the N members got before its estimate stopped being finite.

    Attributes:
        rows: Shape (1, N): the last row up to which the estimate is finite, or 0 if there is none.
        broken: Shape (N,): whether the estimate is not finite at some row.
    """

    rows: Array
    broken: Array


def last_finite_rows(history: History) -> Reached | None:
    """Return how far each member got, or None if all are finite or values cannot be read."""
    finite = flags_if_readable(history.finite_rows())
    if finite is None or finite.all():
        return None
    count = finite.cumprod(0).sum(0, keepdims=True)
    return Reached(np.maximum(count - 1, 0), count[0] < len(finite))


def _member_times(problem: Problem, history: History, rows: Array) -> Array:
    """Return the time of each member's entry in `rows` (1, N), in the solver's forward time."""
    columns = np.arange(rows.shape[1]) * problem.layout.batch // history.members.count
    return problem.times.values[rows[0], columns]


def check_domain(
    problem: Problem,
    history: History,
    reached: Reached,
    slope: Slope,
    ahead: float,
) -> None:
    """Raise a `SolverError` if an update has moved a broken member out of `func`'s domain.

    It checks whether `func` is NaN at the member's last finite mean, or up to a time `ahead` along
    the slope from there, where the stages of a fixed step lie. A state that has grown huge has
    diverged instead, and is not blamed on the update.
    """
    layout, members = problem.layout, history.members
    times, each = _member_times(problem, history, reached.rows), members.count // layout.batch
    means = history.means().detach()
    mean, shift = (take_rows(x, reached.rows)[0] for x in (means, history.shifts().detach()))
    moved = reached.broken & (download(shift.abs().amax(-1)) > 0)
    if not moved.any():
        return
    member, sign = int(moved.argmax()), problem.times.sign
    shown = times[::each].copy()
    shown[member // each] = times[member]
    moved &= times == np.repeat(shown, each)
    t, first = StageTimes(layout, problem.times, ()).at(shown), means[0].nan_to_num()
    mean = torch.where(upload(moved[:, None], mean.device), mean, first)
    direction = slope(t, mean).detach()
    step = upload(np.repeat(sign, each)[:, None] * ahead, mean.device, mean.dtype) * direction
    outside = direction.isnan().any(-1)
    for share in (0.5, 1.0) if ahead else ():
        outside |= slope(t, mean + share * step).isnan().any(-1) & step.isfinite().all(-1)
    moderate = mean.abs().amax(-1) < torch.finfo(mean.dtype).max ** 0.125
    at_fault = moved & (download(cast(outside & moderate, mean.dtype)) > 0)
    if at_fault.any():
        member = int(at_fault.argmax())
        time = float(times[member] * sign[member // each])
        failed = (member // each,) if layout.per_sample else ()
        message = _LEFT_DOMAIN.format(time=time, member=member)
        error = SolverError(message, time=time, cause="non-finite", members=failed)
        error.outputs = history.restore(Tensor.detach, means)
        raise error from None


def unreported_failures(
    problem: Problem, history: History, reached: Reached, known: dict[int, str]
) -> dict[int, str]:
    """Return the broken members that are not among the stepper's `known` failures.

    With `on_failure="raise"` it also warns of them. With shared steps the keys are indices among
    all N members; with per-sample steps they are indices along axis 0 of `y0`.
    """
    count, layout = history.members.count, problem.layout
    each = count // layout.batch if layout.per_sample else 1
    broken = [i for i in np.flatnonzero(reached.broken).tolist() if i // each not in known]
    if broken and problem.options.on_failure == "raise":
        time = _member_times(problem, history, reached.rows)[broken[0]]
        time *= problem.times.sign[broken[0] * layout.batch // count]
        message = _DIVERGED.format(time=time, count=len(broken), total=count, member=broken[0])
        warn(message)
    return dict.fromkeys((i // each for i in broken), "non-finite")


def explain_failure(error: SolverError, problem: Problem, history: History, slope: Slope) -> None:
    """Attach the filtered means to `error`, or raise a clearer error if an update caused it."""
    if error.cause == "non-finite" and (reached := last_finite_rows(history)) is not None:
        check_domain(problem, history, reached, slope, 0.0)
    error.outputs = history.restore(Tensor.detach, history.means())


def failures_of(
    problem: Problem, history: History, known: dict[int, str], points: Array | None, slope: Slope
) -> dict[int, str]:
    """Return the cause of failure for each member that has failed.

    With `on_failure="raise"`, it raises if a callable `noise_std` returned a bad value, or if an
    update moved the state out of `func`'s domain.

    Args:
        known: The failures that the stepper has reported.
        points: The grid of a fixed-step solve; None for an adaptive one.
    """
    failures, raises = dict(known), problem.options.on_failure == "raise"
    if history.data is not None and history.data.stddev is None:
        noise, predicted = history.noise(history.data), history.finite_rows().unsqueeze(-1)
        bad = flags_if_readable((predicted & ~is_usable(noise)).any(-1).any(0))
        if bad is not None and bad.any() and raises:
            raise ValueError(
                "The function noise_std must return positive and finite values wherever there "
                f"is data, but did not for member {bad.argmax()}. Give it a floor, as in "
                "(0.01**2 + (0.1 * mean) ** 2).sqrt()."
            )
        each = history.members.count // problem.layout.batch
        members = np.flatnonzero([] if bad is None else bad) // each
        failures |= dict.fromkeys(members.tolist(), "non-finite")
    reached = last_finite_rows(history)
    if reached is None:
        return failures
    if raises and points is not None:
        check_domain(
            problem, history, reached, slope, float(np.diff(points, axis=0).max(initial=0))
        )
    return failures | unreported_failures(problem, history, reached, failures)


def failed_members(problem: Problem, count: int, failures: dict[int, str]) -> Tensor | None:
    """Return a mask (count,) of the members that `failures` names, or None if it is empty."""
    if not failures:
        return None
    keys = problem.layout.batch if problem.layout.per_sample else count
    return upload(
        np.isin(np.arange(keys), list(failures)).repeat(count // keys), problem.layout.device
    )


def has_cancelled(history: History) -> bool:
    """Return whether any update lost digits because its prediction was far wider than the noise."""
    if history.data is None:
        return False
    innovation_variance = history.innovations.table(
        "innovation_variance", history.data.zeros()
    ).detach()
    return known_any(loses_digits(innovation_variance, history.noise(history.data).detach()))


def check_prior(shrinkage: Tensor, state_dtype: torch.dtype) -> None:
    """Warn if one update has shrunk the uncertainty from `y0_std` by more than the dtypes resolve.

    `shrinkage` is the smallest ratio of such a stddev after an update to that before it.
    """
    limits = {
        x: limit / torch.finfo(x).eps for x, limit in [(state_dtype, 10), (shrinkage.dtype, 1e-3)]
    }
    dtype = min(limits, key=lambda each: limits[each])
    if flags_if_readable(shrinkage * limits[dtype] < 1):
        ratio = 1 / max(download(shrinkage).item(), 1e-300)
        warn(_TOO_WIDE.format(ratio=ratio, dtype=dtype))
