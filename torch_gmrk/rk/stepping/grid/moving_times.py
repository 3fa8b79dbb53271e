"""The derivatives of an adaptive solve with respect to its start time and its output times.

The grid is held constant. A step of length zero leads from the start time to the grid, and another
from the solution to each output time. Such a step leaves the value unchanged, but its size is a
time tangent (see `Times`), so it adds a derivative. The first derivatives are therefore `func`'s
own values, even if `func` detaches `t` or reads it as a number.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....autograd.first_order import second_order
from ....common.compat import transforms_active
from ....common.tensors import Array, host_tensor, upload
from ...inputs.problem import Problem
from ...methods.names import TABLEAUS
from ...step import rk_step
from .stage_times import StageTimes

_NO_THIRD = (
    "An adaptive solve has first and second derivatives in its times. For higher ones use "
    "torch.func or a fixed-step method."
)


def _zero_step(
    problem: Problem, y: Tensor, t: Array, tangents: tuple[Tensor, Tensor], after: bool = False
) -> Tensor:
    """Return `y` after a step of length zero at the forward time `t`.

    The step's two ends have the time tangents `tangents`, so only the derivative of `y` changes.
    `func` is called just before `t`, unless that is the first time or `after` is set.
    """
    times, tableau = problem.times, TABLEAUS["rk4" if transforms_active() else "midpoint"]
    stage_times = StageTimes(problem.layout, times, tableau.c)
    before = (t > times.values[0]) & (not after)
    seen = stage_times.on_device(
        stage_times.of_steps(t, t, problem.has_breaks and ~before, before, tangents)
    )
    h = stage_times.step_size((tangents[1] - tangents[0]) * host_tensor(times.sign))

    def finite_slope(t: Tensor, y: Tensor, disposable: bool) -> Tensor:
        k = problem.field(t, y, disposable)
        return torch.where(k.isfinite(), k, 0)

    return rk_step(finite_slope, tableau, seen.unbind(), h, y)[0]


def move_in_time(
    problem: Problem,
    y: Tensor,
    t: Array,
    members: Array,
    tangents: tuple[Tensor, Tensor],
    after: bool = False,
) -> Tensor:
    """Return `y` after a `_zero_step` of the `members` (a mask). The others are unchanged.

    For those others, `func` is given the initial time and state.
    """
    mask, start = (
        upload(members.reshape(problem.layout.member_shape), y.device),
        problem.y0.detach(),
    )
    shown = torch.where(~mask, start, y)  # in the memory format of y0
    moved = _zero_step(
        problem, shown, np.where(members, t, problem.times.values[0]), tangents, after
    )
    return torch.where(mask, moved, y)


def hold_times(problem: Problem, interpolated: bool = False) -> Problem:
    """Return an adaptive problem whose start time is a constant, and whose `y0` has its derivative.

    `move_outputs` later adds the derivatives in the output times. A problem with fixed steps, or
    whose times are not differentiated, is returned unchanged.

    With `interpolated`, outputs before the last time get the slope of the interpolant instead of
    `func`'s value. An error bar needs that for its own derivative, since it includes the
    interpolant's error.
    """
    tangent, values = problem.times.tangent, problem.times.values
    if tangent is None or not problem.tableau.adaptive or problem.moving is not None:
        return problem
    tangent = tangent if transforms_active() else second_order(tangent, _NO_THIRD)
    y0 = _zero_step(
        problem, problem.y0, problem.times.values[0], (tangent[0], 0 * tangent[0].detach())
    )
    # On a stiff problem func magnifies the state's error, so the polynomial's slope is better.
    by_polynomial = problem.tableau.implicit | (interpolated & (values < values[-1]))
    by_polynomial &= values[0] < values[-1]
    kept = None
    if by_polynomial.any() or problem.jump_tangent is not None:
        kept = tangent * host_tensor(by_polynomial)
    times = replace(problem.times, tangent=kept)
    return replace(problem, y0=y0, times=times, moving=(problem.y0, tangent, ~by_polynomial))


def move_outputs(problem: Problem, series: Tensor, reached: Array | float) -> Tensor:
    """Return the outputs of a problem from `hold_times`, with their derivatives in the times.

    Outputs after the forward time `reached` are left as they are.
    """
    assert problem.moving is not None
    (y0, tangent, by_func), layout, values = problem.moving, problem.layout, problem.times.values
    rows = [y0, *series.reshape(len(series), *layout.shape).unbind()[1:]]
    for i in range(1, len(rows)):
        moves = (values[i] <= reached) & by_func[i]
        if moves.any():
            tangents = 0 * tangent[i].detach(), tangent[i]
            rows[i] = move_in_time(problem, rows[i], values[i], moves, tangents)
    return torch.stack(rows)
