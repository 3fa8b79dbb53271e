"""The filter's own arguments, and whether its covariances can fit in memory."""

import os
from dataclasses import dataclass

import torch
from torch import Tensor

from ...common.hints import CalibrationLike, Func, Tree
from ...errors import unknown
from ...rk.inputs.combinations import FILTER, GLOBAL_CALIBRATION, refuse_pairs
from ...rk.inputs.problem import Problem
from ..settings import calibration_rule
from .data import state_stddev
from .members import StateMembers

_ASSUMED_MEMORY = 2**34  # bytes, if the system does not report its memory


@dataclass
class FilterSettings:
    """The arguments that `odeint_filter` takes besides the data and those of `odeint`."""

    noise_std: Tree
    process_std: Tree
    y0_std: Tree
    observe: Func | None
    covariance: str
    calibration: CalibrationLike

    def __post_init__(self) -> None:
        if self.covariance not in ("full", "diagonal"):
            raise ValueError(unknown("covariance", self.covariance, ["full", "diagonal"]))
        self.full = self.covariance == "full"
        self.rule = "local" if self.calibration is None else calibration_rule(self.calibration)
        refuse_pairs([GLOBAL_CALIBRATION] * (self.rule == "global"), FILTER)

    def step_scale(self, members: StateMembers, like: Tensor) -> Tensor | str | None:
        """Return how the solver's own error is scaled, as the `scale` of `StepTransitions`."""
        if self.rule == "local":
            return self.rule
        if isinstance(self.calibration, (int, float)) and self.calibration == 0:
            return None
        return state_stddev(self.calibration, "calibration", members, like).square()


def _memory_of(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _ASSUMED_MEMORY


def check_size(problem: Problem, members: StateMembers, like: Tensor) -> None:
    """Raise if the full covariances cannot fit in the device's memory.

    It uses a low estimate of the number of d by d matrices that are alive at once.
    """
    stages = len(problem.tableau.c)
    per_step = 8 * stages + 3 * stages**2 * problem.tableau.implicit
    matrices = 4 * len(problem.times.values) + per_step
    needed = matrices * members.count * members.size**2 * like.element_size()
    if needed > _memory_of(like.device):
        raise ValueError(
            f"covariance='full' would need over {needed / 2**30:,.0f} GiB for {members.size:,} "
            f"coupled elements in each of {members.count:,} members. Use covariance='diagonal', "
            "or give independent members their own rows of y0."
        )
