"""The inputs of a filter, checked and in the form of N members of d elements."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...common.hints import Tree
from ...common.tensors import has_float64
from ...rk.inputs.problem import Problem
from ...rk.inputs.state import leaves
from ...rk.stepping.grid.stage_times import StageTimes
from .data import Data, state_stddev
from .flow.jacobians import Differentiator
from .members import StateMembers
from .observer import Observer
from .settings import FilterSettings, check_size
from .units import Sizes, looks_narrow, sizes_of, tolerance_for

WIDE_PRIOR = "y0_std"


class NeedsSquareRoot(Exception):
    """The prior is wider than it looked, so the solve must start again with its square root."""


class Setup:
    """The checked inputs from which both the eager filter and the kernel start.

    Args:
        learnt: What earlier tries of this solve have found out: the names of the functions whose
            Jacobians need finite differences, and `WIDE_PRIOR` if the prior needs a square root.

    Attributes:
        like: A scalar tensor with the dtype and the device of the covariances.
        rate: The variance of the process noise per unit of time, of shape (N, d).
        scale: The scale of the solver's own error; see `StepTransitions`.
        extra: Makes the calls of `func` that the mean does not need, and counts them.
        has_prior: Whether there are data, a full covariance, and a `y0_std` that may not be zero.
    """

    def __init__(
        self, problem: Problem, data: Tree, settings: FilterSettings, learnt: set[str]
    ) -> None:
        layout, members = problem.layout, StateMembers(problem.layout)
        self.problem, self.members = problem, members
        self.full, self._learnt = settings.full, learnt
        wide = (settings.full or settings.observe is not None) and has_float64(layout.device)
        self.like = like = problem.y0.new_zeros(
            (), dtype=torch.float64 if wide else layout.work_dtype
        )
        if settings.full:
            check_size(problem, members, like)
        self.y0_std = state_stddev(settings.y0_std, "y0_std", members, like)
        self.rate = state_stddev(settings.process_std, "process_std", members, like).square()
        self.scale = settings.step_scale(members, like)
        self.extra, self.clock = problem.field.twin(), StageTimes(layout, problem.times, ())
        self.y0, self.observer, self.data = members.of(problem.y0), None, None
        if data is not None:
            if (observe := settings.observe) is not None:
                of_observe = self.differentiator("observe", [observe], layout.func_precision())
                self.observer = Observer(observe, members, of_observe, self.t0, self.y0)
            shapes = (
                (self.observer.outputs, "observe's result") if self.observer else (members, "y0")
            )
            self.data = Data(data, settings.noise_std, *shapes, problem, like)
        is_exact = all(isinstance(x, (int, float)) and x == 0 for x in leaves(settings.y0_std))
        self.has_prior = settings.full and data is not None and not is_exact

    @property
    def t0(self) -> Tensor:
        return self.clock.at(self.problem.times.values[0])

    def differentiator(
        self, name: str, known: Sequence[object], precision: torch.dtype
    ) -> Differentiator:
        return Differentiator(name, known, precision, name in self._learnt)

    def slope(self, t: Tensor, y: Tensor) -> Tensor:
        """Return `func` at a state (N, d). The call is counted in `extra`."""
        return self.members.of(self.extra(t, self.members.for_solver(y)))

    def sizes(self, design: Tensor | None) -> Sizes:
        """Return the problem's typical magnitudes, given the measurement matrix `design`.

        If there is an `observe` and `design` is None, the data are left out.
        """
        data = None if self.observer and design is None else self.data
        return sizes_of(self.problem, self.y0, self.y0_std, self.rate, data, design)

    def with_tolerance_for(self, sizes: Sizes) -> Problem:
        """Return the problem with its tolerance, if it has one, tightened by `tolerance_for`."""
        problem = self.problem
        if problem.tolerance is None:
            return problem
        return replace(problem, tolerance=tolerance_for(problem.tolerance, sizes, self.members))

    def needs_square_root(self, resolution: Tensor) -> bool:
        """Return whether the prior must be kept as a square root, given `Sizes.resolution`."""
        return WIDE_PRIOR in self._learnt or not looks_narrow(self.y0_std, resolution)
