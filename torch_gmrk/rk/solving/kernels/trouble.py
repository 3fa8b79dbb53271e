"""The warnings and errors of a solve in a kernel. They are those of an eager solve."""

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


def on_grid(problem: Problem, grid: Grid, troubled: Array, trouble: Array) -> None:
    """Ask for the solve to be repeated without the steps on which members have diverged."""
    points = np.broadcast_to(grid.points, (len(grid.points), len(troubled)))
    counts, last = np.where(troubled[:, None], trouble, [len(points), 0]).T
    start = download(problem.y0.reshape(len(troubled), -1).abs().sum(1))
    repeat_without_diverged(problem, points, counts, last > 1e3 * start)


def reached_by(problem: Problem, troubled: Array, trouble: Array) -> Array:
    """Return the forward time that each member's adaptive steps have reached."""
    return np.where(troubled, trouble[:, 0], problem.times.values[-1])


def with_control(problem: Problem, counts: Array, trouble: Array, last: Tensor) -> dict[int, str]:
    """Warn, and raise or return the causes of failure. The arrays are the program's buffers."""
    troubled = counts[:, 3] > 0
    usual = [0, 1, 1, 0, 0, 0, np.inf, 0]
    _, h, shrunk, attempts, failed, gave_up, stiff_t, stiff_h = np.where(
        troubled[:, None], trouble, usual
    ).T
    if gave_up.any():
        warn_of_unresolved_rest()
    if np.isfinite(stiff_t[first := stiff_t.argmin()]):
        warn_of_stiffness(stiff_t[first] * problem.times.sign[first], stiff_h[first])
    stuck = failed > 0
    if not stuck.any():
        return {}
    if problem.options.on_failure == "raise":  # an eager solve would have ended with the first
        tried = counts[:, 0] + counts[:, 1]
        stuck &= tried == tried[stuck].min()
    t, nobody = reached_by(problem, troubled, trouble), np.zeros_like(stuck)
    control = Control(t, Proposal(h, shrunk), t, False, attempts, counts[:, 1], nobody, stuck)
    y = last.reshape(problem.layout.shape)
    idle = problem.y0.detach() if problem.layout.per_sample else None
    controller = Controller(problem.options, problem.tableau.order, ARRAYS)
    return give_up(problem, controller, control, (y, idle), stuck)
