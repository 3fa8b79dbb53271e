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
    """Return times that all members share as a single column, and others as they are."""
    if times.values.strides[1] or times.values.shape[1] == 1:
        return times
    return replace(times, values=times.values[:, :1], sign=times.sign[:1])


def of_times(problem: Problem) -> dict[str, Array]:
    """Return the buffers that both the forward and the backward program read."""
    times = one_column(problem.times)
    return {"times": times.values, "sign": times.sign[None]}


def of_jumps(problem: Problem) -> dict[str, Array]:
    if problem.jumps is None:
        return {}
    table = problem.jumps.table
    return {"jump_times": table.values, "jump_rows": table.order.astype(np.float64)}


def of_grid(grid: Grid) -> dict[str, Array]:
    after, before = (_NO_FLAGS if x is None else x for x in (grid.after, grid.before))
    return {"points": grid.points, "after": after, "before": before}


def _of_members(members: Members, values: Tensor) -> Tensor:
    if values.numel() == 1:
        return values.expand(1, 1, members.size).contiguous()
    return members.split(values).contiguous().unsqueeze(0)


def of_tolerance(problem: Problem, members: Members) -> dict[str, Table]:
    assert problem.tolerance is not None
    rtol, atol = problem.tolerance.rtol, problem.tolerance.atol
    return {"rtol": _of_members(members, rtol), "atol": _of_members(members, atol)}


def of_control(problem: Problem, form: Form, members: Members, stops: Stops) -> dict[str, Table]:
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
        found["pattern"] = _of_members(members, _pattern(layout.shape, layout.dtype, layout.device))
    if stops.table is not None:
        found["stops"] = stops.table.values
        found["breaks"] = _NO_TIMES if stops.breaks is None else stops.breaks.values
    return found


@functools.lru_cache(maxsize=1)
def _pattern(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return offset_pattern(torch.empty(shape, dtype=dtype, device=device))
