"""What a solve's kernels read: its times, grid and settings, as named arrays."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array
from ....compiler.native.launch import Table
from ...inputs.options import ADAPTIVE_BUDGET
from ...inputs.problem import Problem
from ...inputs.times import Times
from ...stepping.control.rest import offset_pattern
from ...stepping.grid.grid import Grid
from ...stepping.grid.stops import Stops
from .members import Members
from .programs.control import SETTINGS
from .programs.solver import Form

_NO_FLAGS, _NO_TIMES = np.zeros((0, 1), dtype=bool), np.zeros((0, 1))


def one_column(times: Times) -> Times:
    """Return times that are broadcast over the members as one column, and others unchanged."""
    if times.values.strides[1] or times.values.shape[1] == 1:
        return times
    return replace(times, values=times.values[:, :1], sign=times.sign[:1])


def time_buffers(problem: Problem) -> dict[str, Array]:
    """Return the buffers of the output times and the direction, which both programs read."""
    times = one_column(problem.times)
    return {"times": times.values, "sign": times.sign[None]}


def jump_buffers(problem: Problem) -> dict[str, Array]:
    """Return the buffers of the sorted jump times, and of their rows in the user's list."""
    if problem.jumps is None:
        return {}
    table = problem.jumps.table
    return {"jump_times": table.values, "jump_rows": table.order.astype(np.float64)}


def grid_buffers(grid: Grid) -> dict[str, Array]:
    """Return the buffers of the grid points, and of the flags that keep stage times off them."""
    after, before = (_NO_FLAGS if x is None else x for x in (grid.after, grid.before))
    return {"points": grid.points, "after": after, "before": before}


def _member_buffer(members: Members, values: Tensor) -> Tensor:
    """Return a scalar, or a tensor like the state, as a buffer (1, 1 or count, size)."""
    if values.numel() == 1:
        return values.expand(1, 1, members.size).contiguous()
    return members.split(values).contiguous().unsqueeze(0)


def tolerance_buffers(problem: Problem, members: Members) -> dict[str, Table]:
    """Return the buffers "rtol" and "atol"."""
    assert problem.tolerance is not None
    rtol, atol = problem.tolerance.rtol, problem.tolerance.atol
    return {"rtol": _member_buffer(members, rtol), "atol": _member_buffer(members, atol)}


def control_buffers(
    problem: Problem, form: Form, members: Members, stops: Stops
) -> dict[str, Table]:
    """Return the buffers of adaptive steps: settings, stops, and the resting states' offsets."""
    options, tolerance, layout = problem.options, problem.tolerance, problem.layout
    assert tolerance is not None
    given = {
        "first_step": options.first_step or 0.0,
        "budget": options.max_num_steps or ADAPTIVE_BUDGET,
        "level": tolerance.level().item() if form.differentiated else 0.0,
    }
    settings = [given[name] if name in given else getattr(options, name) for name in SETTINGS]
    found: dict[str, Table] = {"settings": np.array(settings, dtype=np.float64)[:, None]}
    if form.differentiated:
        found["pattern"] = _member_buffer(
            members, _pattern(layout.shape, layout.dtype, layout.device)
        )
    if stops.table is not None:
        found["stops"] = stops.table.values
        found["breaks"] = _NO_TIMES if stops.breaks is None else stops.breaks.values
    return found


@functools.lru_cache(maxsize=1)
def _pattern(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return offset_pattern(torch.empty(shape, dtype=dtype, device=device))
