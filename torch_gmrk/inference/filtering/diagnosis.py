"""What went wrong in a filter that has run, and what to try."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, cast, download, flags_if_readable, known_any, take_rows, upload
from ...errors import SolverError
from ...rk.inputs.problem import Problem
from ...rk.stepping.grid.stage_times import StageTimes
from .history import History
from .rows import is_usable, loses_digits

Slope = Callable[[Tensor, Tensor], Tensor]  # `func`, on states of shape (N, d)

_LEFT_DOMAIN = (
    "At t={time:.7g} the measurement update moved the state of member {member} out of func's "
    "domain, or to its edge: func is not finite there. A Gaussian filter knows no bounds. Filter a "
    "transformed state that has none, such as the logarithm or the root of a positive one, and map "
    "it back with observe."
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
    """How far each of the N members got.

    Attributes:
        rows: Shape (1, N): the last row at which its estimate is finite.
        broken: Whether that is not the last row.
    """

    rows: Array
    broken: Array


def how_far(history: History) -> Reached | None:
    """Return None if all is finite, or cannot be read."""
    finite = flags_if_readable(history.finite_rows())
    if finite is None or finite.all():
        return None
    count = finite.cumprod(0).sum(0, keepdims=True)
    return Reached(np.maximum(count - 1, 0), count[0] < len(finite))


def _member_times(problem: Problem, history: History, rows: Array) -> Array:
    """Return the forward time of each of the N members' row."""
    columns = np.arange(rows.shape[1]) * problem.layout.batch // history.members.count
    return problem.times.values[rows[0], columns]


def check_domain(
    problem: Problem,
    history: History,
    reached: Reached,
    slope: Slope,
    ahead: float,
) -> None:
    """Raise if an update has taken a broken member to where `func` is not finite.

    That may be at the state itself, or up to `ahead` further along the slope, where the stages of a
    fixed step lie. A state that has blown up is no such case.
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
    guilty = moved & (download(cast(outside & moderate, mean.dtype)) > 0)
    if guilty.any():
        member = int(guilty.argmax())
        time = float(times[member] * sign[member // each])
        failed = (member // each,) if layout.per_sample else ()
        message = _LEFT_DOMAIN.format(time=time, member=member)
        error = SolverError(message, time=time, cause="non-finite", members=failed)
        error.outputs = history.restore(Tensor.detach, means)
        raise error from None


def unreported_failures(
    problem: Problem, history: History, reached: Reached, known: dict[int, str]
) -> dict[int, str]:
    """Return the broken members that the stepper has not given up, and warn of them if that raises.

    With shared steps the keys count all the members, and else those along axis 0.
    """
    count, layout = history.members.count, problem.layout
    each = count // layout.batch if layout.per_sample else 1
    broken = [i for i in np.flatnonzero(reached.broken).tolist() if i // each not in known]
    if broken and problem.options.on_failure == "raise":
        time = _member_times(problem, history, reached.rows)[broken[0]]
        time *= problem.times.sign[broken[0] * layout.batch // count]
        message = _DIVERGED.format(time=time, count=len(broken), total=count, member=broken[0])
        warnings.warn(message, stacklevel=2)
    return dict.fromkeys((i // each for i in broken), "non-finite")


def explain_failure(error: SolverError, problem: Problem, history: History, slope: Slope) -> None:
    """Give the error the filter's outputs, or raise another if an update is at fault."""
    if error.cause == "non-finite" and (reached := how_far(history)) is not None:
        check_domain(problem, history, reached, slope, 0.0)
    error.outputs = history.restore(Tensor.detach, history.means())


def failures_of(
    problem: Problem, history: History, known: dict[int, str], points: Array | None, slope: Slope
) -> dict[int, str]:
    """Return the cause for each member that has failed. Raises if the model is at fault.

    `known` are the members that the steps have given up, and `points` is the grid of fixed ones.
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
    reached = how_far(history)
    if reached is None:
        return failures
    if raises and points is not None:
        check_domain(
            problem, history, reached, slope, float(np.diff(points, axis=0).max(initial=0))
        )
    return failures | unreported_failures(problem, history, reached, failures)


def failed_members(problem: Problem, count: int, failures: dict[int, str]) -> Tensor | None:
    """Return a mask of the `count` members that the keys of `failures` stand for, if any."""
    if not failures:
        return None
    keys = problem.layout.batch if problem.layout.per_sample else count
    return upload(
        np.isin(np.arange(keys), list(failures)).repeat(count // keys), problem.layout.device
    )


def has_cancelled(history: History) -> bool:
    """Return whether a prediction was so much wider than its noise that digits have been lost."""
    if history.data is None:
        return False
    spread = history.innovations.table("spread", history.data.zeros()).detach()
    return known_any(loses_digits(spread, history.noise(history.data).detach()))


def check_prior(shrinkage: Tensor, state_dtype: torch.dtype) -> None:
    """Warn if one update has shrunk a stddev from `y0_std` to this share of itself, or less."""
    limits = {
        x: limit / torch.finfo(x).eps for x, limit in [(state_dtype, 10), (shrinkage.dtype, 1e-3)]
    }
    dtype = min(limits, key=lambda each: limits[each])
    if flags_if_readable(shrinkage * limits[dtype] < 1):
        ratio = 1 / max(download(shrinkage).item(), 1e-300)
        warnings.warn(_TOO_WIDE.format(ratio=ratio, dtype=dtype), stacklevel=2)
