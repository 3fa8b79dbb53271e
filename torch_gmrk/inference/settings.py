"""The probabilistic arguments of a solve, checked once."""

import math
import numbers
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..common.hints import CalibrationLike
from ..errors import unknown
from ..rk.inputs.combinations import GLOBAL_CALIBRATION, refuse_pairs
from ..rk.inputs.problem import Problem
from ..rk.inputs.state import Layout, leaves
from ..rk.stepping.control.stepper import Stepper
from ..rk.stepping.grid.grid import Grid
from .solution import ConstantScale, Mean, Uncertainty, UnitProcess

MODES = ("chain", "restart", "smooth", "continue")
_GLOBAL_MODES = ("chain", "continue")


class ModeResult(NamedTuple):
    """The result of solving and calibrating a problem in one of the modes."""

    stepper: Stepper
    grid: Grid
    calls: int  # of func, before the calibration
    outputs: Tensor | None  # the mean at the output times, if the loop has read it already
    mean: Mean | None  # the mean at any time, if the steps were kept
    uncertainty: Uncertainty


@dataclass
class PosteriorSettings:
    """The checked arguments of a posterior. `sigma` is the user's scale, for rule "constant"."""

    mode: str
    rule: str  # "global", "local" or "constant"
    sigma: CalibrationLike
    detach: bool
    dense: bool

    def calibrating(self, problem: Problem, mean: Tensor) -> AbstractContextManager[None]:
        """Return the context in which to compute the error bars of `mean`."""
        return problem.field.without_graph(mean.requires_grad) if self.detach else nullcontext()

    def constant(self, process: UnitProcess, layout: Layout) -> ConstantScale:
        """Return error bars that scale `process` by the user's sigma."""
        sigma, unit = self.sigma, 1.0
        if isinstance(sigma, (float, int)):
            sigma, unit = 1.0, float(sigma)
        sigma = layout.broadcast(sigma, "calibration").reshape(layout.batch, layout.size)
        return ConstantScale(process, sigma, unit)


def calibration_rule(calibration: CalibrationLike) -> str:
    """Check `calibration`, and return its rule: "global", "local" or "constant"."""
    if isinstance(calibration, str):
        if calibration not in ("global", "local"):
            message = unknown("calibration", calibration, ["global", "local"])
            raise ValueError(f"{message} A number or a tensor gives sigma itself.")
        return calibration
    for sigma in leaves(calibration):
        if isinstance(sigma, Tensor) and not sigma.is_complex():
            continue
        if isinstance(sigma, bool) or not isinstance(sigma, numbers.Real):
            raise TypeError(
                f"calibration must be 'global', 'local', a number or a real tensor, got {sigma!r}."
            )
        if not 0 <= float(sigma) < math.inf:
            raise ValueError(f"calibration, as a scale, must be finite and not negative: {sigma}.")
    return "constant"


def check_mode(mode: str, calibration: CalibrationLike) -> str:
    """Check both arguments, and return the calibration rule that they select."""
    if mode not in MODES:
        raise ValueError(unknown("mode", mode, MODES))
    if calibration is None:
        return "global" if mode in _GLOBAL_MODES else "local"
    rule = calibration_rule(calibration)
    if rule == "global":
        refuse_pairs([GLOBAL_CALIBRATION, f"mode={mode!r}"])
    return rule


def posterior_settings(
    problem: Problem, mode: str, calibration: CalibrationLike, detach: bool, dense: bool
) -> PosteriorSettings:
    """Check the arguments against each other and against `problem`, and return them as settings."""
    rule = check_mode(mode, calibration)
    if rule == "constant":
        problem.layout.broadcast(calibration, "calibration")  # a wrong shape fails before the solve
    if mode != "chain":
        problem.refuse_with(f"mode={mode!r}")
    return PosteriorSettings(mode, rule, calibration, bool(detach), bool(dense))
