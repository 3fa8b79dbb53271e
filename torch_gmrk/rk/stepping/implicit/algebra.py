"""The Jacobians and linear solves of an implicit step. A kernel has its own implementation."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor
from typing_extensions import Self

from ....common.hints import Mask, Numbers
from ....common.objects import shallow_copy
from ...inputs.tolerance import Tolerance
from .equations import StageEquations
from .growth import growth_rates, longest_step, unseen_elements
from .linear import SimplifiedSystem, solve_coupled
from .newton import Solve
from .source import JacobianSource, Linearisation


class NewtonAlgebra(Protocol):
    """The linear algebra that an implicit step needs. Right-hand sides have shape (M, S, n).

    Attributes:
        slow_rate: The contraction rate above which a new Jacobian is worth its cost.
    """

    slow_rate: float

    def renew(self, equations: StageEquations, t: Tensor, y: Tensor, members: Mask) -> None:
        """Compute the Jacobian at (t, y) for these members, for simplified Newton."""

    def growth(
        self, equations: StageEquations, slopes: Tensor, tolerance: Tolerance, members: Mask
    ) -> Numbers:
        """Return 1 / h for the longest step h that resolves growth below the tolerance.

        Return zero if nothing grows there. Call this once after `renew`, for the same members.
        """

    def simplified(self, equations: StageEquations, sizes: Numbers) -> Solve:
        """Return the linear solver of simplified Newton, for steps of these signed sizes."""

    def solve_real(self, right: Tensor, scale: Callable[[], Tensor]) -> Tensor:
        """Solve as `SimplifiedSystem.solve_real` does. Call this after `simplified`."""

    def full(self, equations: StageEquations, points: Tensor) -> Solve:
        """Return the linear solver of full Newton, with a Jacobian at each of the `points`."""

    def count(self, iterations: Numbers) -> None:
        """Add each member's iterations of Newton's method to the solve's count."""


class EagerAlgebra:
    """A `NewtonAlgebra` on batches of matrices, or on products with the Jacobian."""

    def __init__(self, source: JacobianSource, system: SimplifiedSystem) -> None:
        self.source, self.system, self.iterations = source, system, 0
        self.slow_rate = 0.03 if source.blocks.size <= 64 or source.free else 0.1
        self._latest: Linearisation | None = None

    def renew(self, equations: StageEquations, t: Tensor, y: Tensor, members: Mask) -> None:
        self._latest = self.source.linearise(equations, [t], y)
        self.system.update_jacobian(equations.space, self._latest, members)

    def growth(
        self, equations: StageEquations, slopes: Tensor, tolerance: Tolerance, members: Mask
    ) -> Numbers:
        assert self._latest is not None
        unseen = unseen_elements(equations, slopes, tolerance)
        rates, xp = growth_rates(equations, self._latest, unseen, members), equations.space.xp
        return rates / longest_step(xp, float(tolerance.rtol.min())) if xp.any(rates > 0) else rates

    def simplified(self, equations: StageEquations, sizes: Numbers) -> Solve:
        system, self._latest = self.system, None  # this frees the graph of func's call
        system.set_step_size(equations.h, sizes)

        def solve(residuals: Tensor, scale: Tensor) -> tuple[Tensor, Mask]:
            h: Numbers = equations.h
            return system.solve(residuals, lambda: scale / (abs(h) + (h == 0))), system.solved

        return solve

    def solve_real(self, right: Tensor, scale: Callable[[], Tensor]) -> Tensor:
        return self.system.solve_real(right, scale)

    def full(self, equations: StageEquations, points: Tensor) -> Solve:
        jacobians = self.source.linearise(equations, equations.times, points)
        return lambda residuals, _: solve_coupled(equations, jacobians, residuals, 1e-4, False)

    def count(self, iterations: Numbers) -> None:
        self.iterations += int(iterations if isinstance(iterations, float) else iterations.max())

    def fork(self) -> Self:
        """Return a copy whose use leaves this one unchanged."""
        forked = shallow_copy(self)
        forked.source, forked.system = shallow_copy(self.source), shallow_copy(self.system)
        return forked
