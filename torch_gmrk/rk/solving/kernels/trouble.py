"""Turning a kernel's reports of trouble into the warnings and errors of an eager solve.

`troubled` marks the members that have a report. `trouble` has one row for each member, and only the
rows of those members are valid.
"""

import numpy as np
from torch import Tensor

from ....common.tensors import Array, download
from ...inputs.problem import Problem
from ...stepping.control.attempt import Control
from ...stepping.control.controlled import warn_of_unresolved_rest
from ...stepping.control.controller import Controller, Proposal
from ...stepping.control.failure import give_up
from ...stepping.control.fixed import repeat_without_diverged
from ...stepping.explicit.stability import warn_of_stiffness
from ...stepping.grid.grid import Grid
from ...stepping.grid.namespaces import ARRAYS
from .programs.control import TROUBLE

# What the columns of `trouble` would hold for a member without a report, where that is not zero.
_UNTROUBLED = {"h": 1.0, "shrunk": 1.0, "stiff_t": np.inf}


def handle_fixed_steps(problem: Problem, grid: Grid, troubled: Array, trouble: Array) -> None:
    """Ask for a fixed-step solve to be repeated without the steps on which members diverged.

    The columns of `trouble` are the number of finite states, and the 1-norm of the last of them.
    """
    points = np.broadcast_to(grid.points, (len(grid.points), len(troubled)))
    counts, last = np.where(troubled[:, None], trouble, [len(points), 0]).T
    start = download(problem.y0.reshape(len(troubled), -1).abs().sum(1))
    repeat_without_diverged(problem, points, counts, last > 1e3 * start)


def times_reached(problem: Problem, troubled: Array, trouble: Array) -> Array:
    """Return the forward time that each member's adaptive steps have reached."""
    return np.where(troubled, trouble[:, 0], problem.times.values[-1])


def handle_adaptive_steps(
    problem: Problem, counts: Array, trouble: Array, last: Tensor
) -> dict[int, str]:
    """Give the warnings of an adaptive solve, and handle the members that failed.

    Raise `SolverError` or, with `on_failure="nan"`, return the cause for each failed member.
    `counts`, `trouble` and `last` are the program's buffers of those names.
    """
    troubled = counts[:, 3] > 0
    column = {
        name: np.where(troubled, values, _UNTROUBLED.get(name, 0.0))
        for name, values in zip(TROUBLE, trouble.T, strict=True)
    }
    stiff_t = column["stiff_t"]
    if column["gave_up_rest"].any():
        warn_of_unresolved_rest()
    if np.isfinite(stiff_t[first := stiff_t.argmin()]):
        warn_of_stiffness(stiff_t[first] * problem.times.sign[first], column["stiff_h"][first])
    stuck = column["failed"] > 0
    if not stuck.any():
        return {}
    if problem.options.on_failure == "raise":  # an eager solve would have ended with the first
        tried = counts[:, 0] + counts[:, 1]
        stuck &= tried == tried[stuck].min()
    t, all_false = times_reached(problem, troubled, trouble), np.zeros_like(stuck)
    proposal, attempts = Proposal(column["h"], column["shrunk"]), column["attempts"]
    control = Control(t, proposal, t, False, attempts, counts[:, 1], all_false, stuck)
    y = last.reshape(problem.layout.shape)
    idle = problem.y0.detach() if problem.layout.per_sample else None
    controller = Controller(problem.options, problem.tableau.order, ARRAYS)
    return give_up(problem, controller, control, y, idle, stuck)
