"""The one implicit step that serves every collocation method."""

import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.objects import shallow_copy
from ...common.tensors import download, has_values, upload
from ...errors import SolverError
from ..inputs.field import Field
from ..inputs.options import Options
from ..methods.collocation import Collocation
from ..methods.step import Attempt, combine
from ..methods.step_function import StepFunction
from ..methods.tableau import Tableau, weighted
from .equations import StageEquations, StageSpace
from .gradient import Derivatives
from .linear import SimplifiedSystem, solve_coupled
from .newton import Accuracy, Iterated, Solve, newton
from .source import JacobianSource, Linearisation

_MOST_ITERATIONS, _MOST_FULL_ITERATIONS = 16, 60
_MOST_SPLITS, _MOST_SPLITS_PER_STEP = 24, 500  # in depth, and in all


class ImplicitStep(StepFunction):
    """A step of a given size. It converges to near rounding, or raises.

    What the host knows of each member is a float or, with per-sample steps, an array. Arrays are
    replaced, never modified, since forks share them.

    Args:
        may_split: Whether a step that does not converge is taken in parts instead.
    """

    _space: StageSpace
    _system: SimplifiedSystem

    def __init__(
        self, field: Field, tableau: Tableau, options: Options, may_split: bool = False
    ) -> None:
        assert isinstance(tableau, Collocation)
        self.field, self.tableau, self.options, self._may_split = field, tableau, options, may_split
        self.nodes: tuple[float, ...] = (0.0, *tableau.c, 1.0)
        self.iterations = self._spare_splits = 0
        self._source: JacobianSource | None = None
        self._derivatives: Derivatives | None = None
        layout = field.layout
        self._everyone: Any = np.ones(layout.batch, dtype=bool) if layout.per_sample else True
        self._wants_jacobian = self._everyone
        self._previous: Tensor | None = None  # the stages of the last step
        self._previous_h = 0.0 * self._everyone

    def newton_counts(self) -> tuple[int, int]:
        return 0 if self._source is None else self._source.count, self.iterations

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None, depth: int = 0) -> Attempt:
        self._spare_splits = self._spare_splits if depth else _MOST_SPLITS_PER_STEP
        equations, sizes = self._equations(times, h, y)
        found, space, xp = self._solve(equations, sizes), self._space, self._space.xp
        failed = xp.logical_not(found.converged)
        self._previous, self._previous_h = found.stages, sizes * found.converged
        self._wants_jacobian = failed | (found.rate > self._slow_rate())
        splits = self._may_split and depth < _MOST_SPLITS and self._spare_splits > 0
        if splits:
            failed = failed | self._is_inaccurate(equations, found)
        if not xp.any(failed):
            return *self._finish(equations, found.stages), None
        if self.options.on_failure == "raise" and not self._may_split:
            self._fail(times[0], failed)

        layout = self.field.layout
        y1, stages = self._finish(equations, space.choose(xp.logical_not(failed), found.stages, 0))
        mask = upload(np.reshape(failed, layout.member_shape), y.device)
        end, others = torch.full_like(y, torch.nan), [torch.full_like(y, torch.nan)] * len(stages)
        wanted = mask & y.isfinite().reshape(layout.batch, -1).all(1).reshape(mask.shape)
        if splits and bool(wanted.any()):
            self._spare_splits -= 1
            end, others = self._in_parts(times, h, y, wanted, depth + 1)
        return (
            torch.where(mask, end, y1),
            [torch.where(mask, *x) for x in zip(others, stages, strict=True)],
            None,
        )

    def _is_inaccurate(self, equations: StageEquations, found: Iterated) -> Any:
        """The members whose step has converged, but should still be split."""
        return False

    def _solve(self, equations: StageEquations, sizes: Any) -> Iterated:
        """Each way is dearer and surer than the one before, and is for those who still need it."""
        space, xp, accuracy = self._space, self._space.xp, self._accuracy(equations)
        # With an old Jacobian, a residual at the level of noise may be a state that is frozen.
        strict = accuracy._replace(residual_share=1 / accuracy.noise)
        guess = self._guess(equations, sizes)
        found = self._simplified(equations, sizes, guess, self._everyone, strict, _MOST_ITERATIONS)
        for full in (False, True):
            left = xp.logical_not(found.converged)
            if not xp.any(left):
                break
            start = space.choose(found.converged, found.stages, 0.0)
            if full:
                again = self._full(equations, start, left, accuracy)
            else:
                self._wants_jacobian = left & (self._previous is not None)
                again = self._simplified(equations, sizes, start, left, accuracy, _MOST_ITERATIONS)
            rate = xp.where(found.converged, found.rate, 1.0)
            found = again._replace(converged=found.converged | again.converged, rate=rate)
        return found

    def _in_parts(
        self, times: Any, h: Any, y0: Tensor, members: Tensor, depth: int
    ) -> tuple[Tensor, list[Tensor]]:
        """The step as shorter ones from node to node, and the stages of a polynomial through them.

        The other members take steps of size zero.
        """
        tableau, start, end = self.tableau, times[0], times[-1]
        if self.field.layout.per_sample:
            h, end = h * members, torch.where(members.view(-1), end, start)
        thetas = sorted({0.0, *tableau.c, 1.0})
        thetas = thetas if len(thetas) > 2 else [0.0, 0.5, 1.0]
        states = {0.0: y0}
        for left, right in itertools.pairwise(thetas):
            inner = [torch.lerp(start, end, left + c * (right - left)) for c in self.nodes]
            states[right] = self(inner, h * (right - left), states[left], None, depth)[0]
        slopes = [(states[c] - y0) / (h + (h == 0)) for c in tableau.c]
        rows = map(weighted, np.linalg.pinv(tableau.matrix).tolist())
        return states[1.0], [combine(row, slopes) * row.weight for row in rows]

    def _equations(self, times: Any, h: float | Tensor, y: Tensor) -> tuple[StageEquations, Any]:
        """Also each member's signed step size."""
        if self._source is None:
            _check_supported(y)
            self._source = JacobianSource(self.field, self.options.jacobian, times[0], y)
            self._space = StageSpace(self.field, self.tableau, self._source.blocks, y)
            self._system = SimplifiedSystem(self._space)
        equations = StageEquations(self._space, times, h, y)
        if not isinstance(equations.h, Tensor):
            return equations, h
        sizes = download(equations.h).ravel()
        return equations, sizes if self.field.layout.per_sample else sizes.item()

    def _guess(self, equations: StageEquations, sizes: Any) -> Tensor:
        """The slopes of the last step's polynomial at this step's nodes; zero without one."""
        space, origin, known = self._space, equations.origin, self._previous_h != 0
        if self._previous is None or not space.xp.any(known):
            return origin.new_zeros(len(origin), len(self.tableau.c), origin.shape[-1])
        weights = self.tableau.extrapolation(sizes / space.xp.where(known, self._previous_h, 1))
        return space.choose(known, space.product(space.for_each_block(weights), self._previous), 0)

    def _new_jacobian(self, equations: StageEquations, t: Tensor, y: Tensor) -> Linearisation:
        assert self._source is not None
        found = self._source.linearise(equations, [t], y)
        self._system.update_jacobian(self._space, found, self._wants_jacobian)
        return found

    def _simplified(
        self,
        equations: StageEquations,
        sizes: Any,
        start: Tensor,
        members: Any,
        accuracy: Accuracy,
        limit: int,
    ) -> Iterated:
        """Newton's method with one Jacobian, from the start of this step or of an earlier one."""
        system, xp = self._system, self._space.xp
        if xp.any(self._wants_jacobian):
            self._new_jacobian(equations, equations.start, equations.origin)
        system.set_step_size(equations.h, sizes)

        def solve(residuals: Tensor, scale: Tensor) -> tuple[Tensor, Any]:
            h: Any = equations.h
            return system.solve(residuals, lambda: scale / (abs(h) + (h == 0))), system.solved

        found = newton(equations, solve, start, members, accuracy, limit, self._solver_at)
        self.iterations += int(xp.max(found.iterations))
        return found

    def _full(
        self, equations: StageEquations, start: Tensor, members: Any, accuracy: Accuracy
    ) -> Iterated:
        """With each stage's own Jacobian, renewed on the way: for a step that cannot shrink."""
        first, limit = self._solver_at(equations, equations.points(start)), _MOST_FULL_ITERATIONS
        found = newton(equations, first, start, members, accuracy, limit, self._solver_at, True)
        self.iterations += int(self._space.xp.max(found.iterations))
        return found

    def _solver_at(self, equations: StageEquations, points: Tensor) -> Solve:
        assert self._source is not None
        jacobians = self._source.linearise(equations, equations.times, points)
        return lambda residuals, _: solve_coupled(equations, jacobians, residuals, 1e-4, False)

    def _slow_rate(self) -> float:
        """The rate of convergence above which a new Jacobian pays."""
        assert self._source is not None
        cheap = self._source.blocks.size <= 64 or self._source.free
        return 0.03 if cheap else 0.1

    def _accuracy(self, equations: StageEquations) -> Accuracy:
        eps, size, h = self._space.eps, equations.origin.abs(), abs(equations.h)
        least, noise = torch.finfo(size.dtype).tiny ** 0.5, eps**-0.25

        def scale(points: Tensor, stages: Tensor) -> Tensor:
            # The points are sums of h times the stages, and carry the rounding of those terms.
            terms = torch.maximum(points.abs(), stages.abs() * (h * eps**0.15))
            larger = torch.maximum(size, terms.amax(1, keepdim=True))
            # A small element carries the rounding of the large ones that it depends on.
            floor = (eps ** (1 / 3) * larger.amax(-1, keepdim=True)).clamp_min(least)
            return eps**0.85 * (larger + floor)

        return Accuracy(scale, noise, lambda scale: scale * noise)

    def _finish(self, equations: StageEquations, stages: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """The step's end and its stages, as states and with their derivatives."""
        assert self._source is not None
        _, h, y = equations.given
        slopes = self._space.blocks.states(stages, y)
        if equations.needs_grad:
            self._derivatives = self._derivatives or Derivatives(self._space, self._source, y)
            slopes = self._derivatives.linked(equations, slopes)
        return combine(self.tableau.step_sum, slopes, y, h), slopes

    def _fail(self, start: Tensor, failed: Any) -> NoReturn:
        per_sample, members = self.field.layout.per_sample, np.flatnonzero(failed)
        time = float(download(start).ravel()[members[0]])
        subject = f" of batch member {members[0]}" if per_sample else ""
        raise SolverError(
            f"Newton's method did not converge in the step{subject} from t={time:.7g}. Use a "
            "smaller step_size, or the adaptive method='radau5'. Check too that func is finite "
            "there and not random, and that a jacobian function of your own is right.",
            time=time,
            cause="convergence",
            members=tuple(members.tolist()) if per_sample else (),
        )

    def fork(self, read_inside: Any = False) -> Self:
        forked = shallow_copy(self)
        if self._source is not None:
            forked._source, forked._space = shallow_copy(self._source), shallow_copy(self._space)
            forked._system = shallow_copy(self._system)
        forked._derivatives = self._derivatives and self._derivatives.fork()
        return forked

    def restarted(self, members: Any) -> Self:
        forked = self.fork()
        forked._wants_jacobian = self._wants_jacobian | members
        forked._previous_h = self._previous_h * (1 - members)
        return forked

    def snapshot(self) -> Self:
        """Return a fork for a checkpoint, without the large factors, which it can make again."""
        forked = self.fork()
        if self._source is not None:
            forked._system.drop_factors()
        return forked


def _check_supported(y: Tensor) -> None:
    if not has_values(y):
        raise RuntimeError(
            "An implicit method reads values, so it does not work under export, in a CUDA graph, "
            "or on a meta device. Use an explicit method with fixed steps there."
        )
