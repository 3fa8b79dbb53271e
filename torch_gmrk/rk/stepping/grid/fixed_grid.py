"""The grid of a fixed-step solve, made from its options, its output times and its breaks."""

import math

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Numbers
from ....common.tensors import (
    host_tensor,
    search_columns,
    take,
)
from ....errors import SolverError
from ...inputs.combinations import refuse_time_gradients
from ...inputs.options import FIXED_BUDGET, number
from ...inputs.problem import Problem
from ...inputs.time_table import TimeTable
from ...inputs.times import Times, in_forward_time, read_values, tangent_of
from .grid import Grid, distinct_rows, subdivide
from .namespaces import namespace_of

SLIVER = 1e-4  # a remainder below this fraction of a step does not get a step of its own


def _grid_through(times: Times) -> Grid:
    """Return the grid that steps from each time to the next, with equal times merged."""
    if times.values.shape[1] == 1 and len(set(times.values[:, 0].tolist())) == len(times.values):
        return Grid(times.values, times.sign, times.tangent)
    rows = distinct_rows(times.values)
    tangent = None if times.tangent is None else take(times.tangent, rows)
    return Grid(take(times.values, rows), times.sign, tangent)


def fixed_grid(problem: Problem, sliver: float = SLIVER) -> Grid:
    """Return the grid of a fixed-step solve, from `step_size`, `grid_constructor` or `t` itself.

    A remainder of less than `sliver` times `step_size` joins the last step.
    """
    options = problem.options
    if options.step_size is not None:
        grid = (_uniform_between_outputs if problem.stops_at_outputs else _uniform)(problem, sliver)
    else:
        times = problem.times if options.grid_constructor is None else _constructed(problem)
        if problem.stops_at_outputs and times is not problem.times:
            refuse_time_gradients(times.tangent)  # the constructor's times are known only now
            times = Times(np.sort(np.vstack([times.values, problem.times.values]), 0), times.sign)
        grid = _grid_through(times)
        _check_budget(len(grid.points) - 1, problem, "The grid has")
        if grid.tangent is not None and grid.tangent is problem.times.tangent:
            grid.anchors = range(len(grid.points))
    if problem.has_breaks:
        grid = _with_breaks(grid, problem)
        _check_budget(len(grid.points) - 1, problem, "With its jumps and knots, the grid has")
    if options.perturb:
        grid.before = grid.after = np.ones(grid.points.shape, dtype=bool)
    grid = subdivide(grid, problem.subdivisions)
    if problem.diverged is None:
        return grid
    return grid.first_steps(
        ((grid.points <= problem.diverged.reached).sum(0) - 1).clip(0, grid.counts)
    )


def _with_breaks(grid: Grid, problem: Problem) -> Grid:
    """Return the grid with the breaks added: the times of the jumps and of the signals' knots.

    Stages are evaluated just beside a break, on their own step's side. A grid point that would
    leave a tiny step beside a break is moved onto the break, unless it is an output time.
    """
    points, sign = grid.points, grid.sign
    breaks, outputs = (
        TimeTable(x, sign) for x in (problem.breaks(), [problem.times.values * sign])
    )
    sizes = np.diff(points, axis=0, prepend=points[:1], append=points[-1:])
    slack = SLIVER * np.minimum(sizes[:-1], sizes[1:])
    nearest = breaks.next_after(points - slack)
    points = np.where((nearest <= points + slack) & ~outputs.holds(points), nearest, points)

    added = breaks.values.clip(points[0], points[-1])
    values, tangent = np.vstack([points, added]), grid.tangent
    of_jumps = None if problem.jumps is None else problem.jumps.tangent_at(added)
    if tangent is not None or of_jumps is not None:
        own = host_tensor(np.zeros(points.shape)) if tangent is None else tangent
        more = own.new_zeros(added.shape) if of_jumps is None else of_jumps * host_tensor(sign)
        tangent = torch.cat([own, more])
    order = np.argsort(values, axis=0, kind="stable")
    grid = _grid_through(
        Times(take(values, order), sign, None if tangent is None else take(tangent, order))
    )
    grid.before = grid.after = breaks.holds(grid.points)
    return grid


def _check_budget(steps: float, problem: Problem, subject: str) -> None:
    """Raise a `SolverError` if `steps` exceeds `max_num_steps`. `subject` begins its message."""
    budget = problem.options.max_num_steps or FIXED_BUDGET
    if steps > budget:
        times = problem.times
        raise SolverError(
            f"{subject} {steps:,.0f} steps, more than max_num_steps={budget:,.0f}. "
            "Use a larger step_size or an adaptive method, or raise options['max_num_steps'].",
            time=float(times.values[0, 0] * times.sign[0]),
            cause="budget",
        )


def count_steps(
    start: Numbers, end: Numbers, size: float, eps: float, sliver: float
) -> tuple[Numbers, Numbers]:
    """Return the number of steps of `size` from `start` to `end`, and the times' rounding error.

    The rounding error is in units of `size`, for times with the machine epsilon `eps`. A remainder
    below it, or below `sliver`, does not get a step of its own.
    """
    xp = namespace_of(start)
    rounding = xp.minimum(2 * eps * xp.maximum(abs(start), abs(end)), 0.05 * size) / size
    needed = xp.minimum(end - start, 1e300 * size) / size - xp.maximum(rounding, sliver)
    return xp.maximum(xp.ceil(needed), end > start), rounding


def _size_and_precision(problem: Problem) -> tuple[float, float]:
    """Return `step_size` as a float, and the larger of its machine epsilon and that of `t`."""
    given, eps = problem.options.step_size, torch.finfo(problem.times.dtype).eps
    if isinstance(given, Tensor) and given.is_floating_point():
        eps = max(eps, torch.finfo(given.dtype).eps)
    return number("step_size", given), eps


def _uniform_between_outputs(problem: Problem, sliver: float) -> Grid:
    """Return a grid with steps of `step_size` that starts afresh at each output time."""
    values, (size, eps) = problem.times.values, _size_and_precision(problem)
    counts = count_steps(values[:-1], values[1:], size, eps, sliver)[0]
    starts = np.vstack([np.zeros_like(values[:1]), counts.cumsum(0)])
    _check_budget(starts.max(), problem, f"step_size={size:g} needs")
    index = np.minimum(np.arange(starts.max() + 1)[:, None], starts[-1])
    row = search_columns(starts, index + 0.5) - 1
    points = take(values, row) + (index - take(starts, row)) * size
    return _grid_through(Times(points, problem.times.sign))


def _uniform(problem: Problem, sliver: float) -> Grid:
    """Return a grid with steps of `step_size` from t[0], whose last step ends on t[-1].

    A grid point that differs from an output time by rounding alone is moved onto that time.
    """
    times, given = problem.times, problem.options.step_size
    size, eps = _size_and_precision(problem)
    # With shared steps the ends are floats, which is faster.
    shared = not problem.layout.per_sample
    start, end = (times.values.item(i) if shared else times.values[i] for i in (0, -1))
    xp, (counts, rounding) = namespace_of(start), count_steps(start, end, size, eps, sliver)
    most = xp.max(counts)
    _check_budget(most, problem, f"step_size={size:g} needs")
    if size < 4 * math.ulp(xp.max(xp.maximum(abs(start), abs(end)))) and most > 1:
        raise ValueError(
            f"step_size={size:g} is below the resolution of float64 at t={xp.max(abs(start)):g}. "
            "Measure time from t[0]."
        )

    index = np.arange(most + 1.0)[:, None]
    inside = index < counts
    points = np.where(inside, start + index * size, end)
    if len(times.values) > 2:
        elapsed = (times.values - start) / size
        nearest = np.rint(elapsed)
        rows, members = np.nonzero(
            (abs(elapsed - nearest) <= rounding) & (nearest > 0) & (nearest < counts)
        )
        points[nearest[rows, members].astype(int), members] = times.values[rows, members]

    tangent, size_tangent = None, tangent_of(given)
    if times.tangent is not None:
        tangent = torch.where(host_tensor(inside), times.tangent[0], times.tangent[-1])
    if size_tangent is not None:
        moved = host_tensor(index * inside) * size_tangent.reshape(())
        tangent = moved if tangent is None else tangent + moved
    grid = Grid(points, times.sign, tangent)
    if tangent is not None and size_tangent is None and shared and len(times.values) == 2 and most:
        grid.anchors = [0] * int(most) + [1]
    return grid


def _constructed(problem: Problem) -> Times:
    """Call `grid_constructor`, check its times, and make their ends exactly t[0] and t[-1]."""
    times, constructor = problem.times, problem.options.grid_constructor
    assert constructor is not None
    values, tangent, dtype = read_values(
        constructor(problem.field, problem.y0, problem.t), "The result of grid_constructor"
    )
    if values.ndim == 0 or not len(values) or values.shape[1:] not in ((), problem.layout.lead):
        raise ValueError(f"grid_constructor must return a list of times, got shape {values.shape}.")
    grid = in_forward_time(values, tangent, times.sign, dtype)
    ends = times.values[[0, -1]]
    slack = 2 * max(torch.finfo(dtype).eps, torch.finfo(times.dtype).eps) * abs(ends).max(0)
    if (abs(grid.values[[0, -1]] - ends) > slack).any() or (np.diff(grid.values, axis=0) < 0).any():
        raise ValueError(
            "grid_constructor must return sorted times from t[0] to t[-1], got a grid from "
            f"{values[0]} to {values[-1]} for t from {ends[0] * times.sign} to "
            f"{ends[1] * times.sign}."
        )
    grid.values = np.where(grid.values == grid.values[-1], ends[1], grid.values.clip(*ends))
    grid.values[0] = ends[0]
    if times.tangent is not None:  # the ends get t's derivative, whatever the constructor did
        inner = torch.zeros_like(times.tangent[0]) if grid.tangent is None else grid.tangent
        first, last = (host_tensor(grid.values == end) for end in ends)
        grid.tangent = torch.where(
            first, times.tangent[0], torch.where(last, times.tangent[-1], inner)
        )
    return grid
