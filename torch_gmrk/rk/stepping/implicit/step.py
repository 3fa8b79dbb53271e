"""The one implicit step that serves every collocation method."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Mask, Numbers, Tree
from ....common.objects import shallow_copy
from ....common.tensors import Array, download, has_values, upload
from ....errors import SolverError
from ...inputs.field import Field
from ...inputs.options import Options
from ...methods.collocation import Collocation
from ...methods.step_function import StepFunction
from ...methods.tableau import Tableau, weighted
from ...step import Attempt, combine
from .algebra import EagerAlgebra, NewtonAlgebra
from .equations import StageEquations, StageSpace
from .gradient import Derivatives
from .linear import SimplifiedSystem
from .newton import Accuracy, Iterated, newton
from .source import JacobianSource

_MOST_ITERATIONS, _MOST_FULL_ITERATIONS = 16, 60
MOST_SPLITS, MOST_SPLITS_PER_STEP = 24, 500  # the depth of nested splits, and their total number


def split_points(tableau: Tableau) -> list[float]:
    """Return the positions in a step between which it is taken in parts."""
    thetas = sorted({0.0, *tableau.c, 1.0})
    return thetas if len(thetas) > 2 else [0.0, 0.5, 1.0]


def stages_through(
    tableau: Collocation, h: float | Tensor, states: Sequence[Tensor]
) -> list[Tensor]:
    """Return the stages of the polynomial through the states at the `split_points`."""
    at = dict(zip(split_points(tableau), states, strict=True))
    slopes = [(at[c] - states[0]) / (h + (h == 0)) for c in tableau.c]
    rows = map(weighted, np.linalg.pinv(tableau.matrix).tolist())
    return [combine(row, slopes) * row.weight for row in rows]


def not_converged(times: Array, failed: Mask, per_sample: bool) -> SolverError:
    """Return the error for the members that `failed` in their steps from these times."""
    members = np.flatnonzero(failed)
    time = float(times[members[0]])
    subject = f" of batch member {members[0]}" if per_sample else ""
    return SolverError(
        f"Newton's method did not converge in the step{subject} from t={time:.7g}. Use a "
        "smaller step_size, or the adaptive method='radau5'. Check too that func is finite "
        "there and not random, and that a jacobian function of your own is right.",
        time=time,
        cause="convergence",
        members=tuple(members.tolist()) if per_sample else (),
    )


class ImplicitStep(StepFunction):
    """A step of a given size, whose stages are solved almost to rounding error.

    If Newton's method fails, the step is split, raises, or gives NaN with `on_failure="nan"`.

    What is known of each member is a value of the space's `xp`. Such values are replaced, never
    modified, since forks share them. A kernel traces all methods but `__call__` and `_in_parts`.

    Args:
        may_split: Whether a step that does not converge is taken in parts instead.
    """

    _space: StageSpace
    _algebra: NewtonAlgebra
    _memory: Any

    def __init__(
        self, field: Field, tableau: Tableau, options: Options, may_split: bool = False
    ) -> None:
        assert isinstance(tableau, Collocation)
        self.field, self.tableau, self.options, self._may_split = field, tableau, options, may_split
        self.nodes: tuple[float, ...] = (0.0, *tableau.c, 1.0)
        self._spare_splits, self._is_prepared = 0, False
        self._derivatives: Derivatives | None = None

    def prepare(self, space: StageSpace, algebra: NewtonAlgebra) -> None:
        """Set the space and the linear algebra. An eager step does so at its first call."""
        self._space, self._algebra, self._is_prepared = space, algebra, True
        self._memory = space.memory(**self._first_memory())

    def _first_memory(self) -> dict[str, Tree]:
        """Return the initial values of what is remembered from one step to the next.

        `previous` holds the stages of the last step. They are valid unless `previous_h` is zero.
        """
        space = self._space
        zeros = torch.zeros_like(space.probe).expand(space.blocks.count, -1, -1)
        return {"wants_jacobian": space.everyone, "previous": zeros, "previous_h": space.zero}

    @property
    def _eager(self) -> EagerAlgebra | None:
        algebra = self._algebra if self._is_prepared else None
        return algebra if isinstance(algebra, EagerAlgebra) else None

    def newton_counts(self) -> tuple[int, int]:
        return (0, 0) if self._eager is None else (self._eager.source.count, self._eager.iterations)

    def __call__(
        self,
        times: Sequence[Tensor],
        h: float | Tensor,
        y: Tensor,
        k0: Tensor | None,
        depth: int = 0,
    ) -> Attempt:
        """Take a step, and return its end and its stages. `depth` counts the enclosing splits."""
        self._spare_splits = self._spare_splits if depth else MOST_SPLITS_PER_STEP
        splits = self._may_split and depth < MOST_SPLITS and self._spare_splits > 0
        equations, found, failed = self.solve(times, h, y, splits)
        space, xp, layout = self._space, self._space.xp, self.field.layout
        if not xp.any(failed):
            return *self.finish(equations, found), None
        if self.options.on_failure == "raise" and not self._may_split:
            raise not_converged(download(times[0]).ravel(), failed, layout.per_sample)

        y1, stages = self.finish(equations, space.choose(xp.logical_not(failed), found, 0))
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

    def solve(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, splits: Mask
    ) -> tuple[StageEquations, Tensor, Mask]:
        """Return a step's equations, their solution (M, s, n), and the members that have failed.

        Where a step `splits`, one that has converged but is inaccurate fails too.
        """
        equations, sizes = self._equations(times, h, y)
        memory, xp = self._memory, self._space.xp
        stages, converged, rate = self._stages(equations, sizes)
        failed = self._space.everyone & xp.logical_not(converged)
        memory.previous, memory.previous_h = stages, sizes * converged
        memory.wants_jacobian = failed | (rate > self._algebra.slow_rate)
        if splits is not False:
            failed = failed | (splits & self._is_inaccurate(equations, stages, converged))
        return equations, stages, failed

    def _is_inaccurate(self, equations: StageEquations, stages: Tensor, converged: Mask) -> Mask:
        """Return the members whose step has converged, but should still be split."""
        return False

    def _stages(self, equations: StageEquations, sizes: Numbers) -> tuple[Tensor, Mask, Numbers]:
        """Return the stages, the members that have converged, and their contraction rates.

        Try simplified Newton, then a fresh Jacobian and a start from zero, then full Newton.
        """
        space, xp, accuracy = self._space, self._space.xp, self._accuracy(equations)
        is_old = xp.logical_not(self._memory.wants_jacobian)
        best = xp.variables(
            stages=self._guess(equations, sizes), left=space.everyone, rate=space.zero + 1
        )
        # The first pass asks for a smaller residual: an old Jacobian can freeze the state, with a
        # residual that looks like rounding.
        for share in xp.each((1 / accuracy.noise, 1.0), lambda: best.left):
            wanted = accuracy._replace(residual_share=share)
            found = self._simplified(
                equations, sizes, best.stages, best.left, wanted, _MOST_ITERATIONS
            )
            best.rate = xp.where(found.converged & (share < 1), found.rate, best.rate)
            best.left = best.left & xp.logical_not(found.converged)
            best.stages = space.choose(xp.logical_not(best.left), found.stages, 0.0)
            self._memory.wants_jacobian = best.left & is_old
        for _ in xp.branch(best.left):
            start, algebra = best.stages, self._algebra
            first, limit = algebra.full(equations, equations.points(start)), _MOST_FULL_ITERATIONS
            found = newton(equations, first, start, best.left, accuracy, limit, algebra.full, True)
            algebra.count(found.iterations)
            best.stages, best.left = found.stages, best.left & xp.logical_not(found.converged)
        return best.stages, space.everyone & xp.logical_not(best.left), best.rate

    def _in_parts(
        self, times: Sequence[Tensor], h: float | Tensor, y0: Tensor, members: Tensor, depth: int
    ) -> tuple[Tensor, list[Tensor]]:
        """Take the step as shorter ones from node to node, for the `members`.

        Return the end, and the stages of the polynomial through the states at the nodes. The other
        members take steps of size zero.
        """
        start, end, states = times[0], times[-1], [y0]
        if self.field.layout.per_sample:
            h, end = h * members, torch.where(members.view(-1), end, start)
        for left, right in itertools.pairwise(split_points(self.tableau)):
            inner = [torch.lerp(start, end, left + c * (right - left)) for c in self.nodes]
            states.append(self(inner, h * (right - left), states[-1], None, depth)[0])
        return states[-1], stages_through(self.tableau, h, states)

    def _equations(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor
    ) -> tuple[StageEquations, Numbers]:
        """Return the stage equations of a step, and each member's signed step size on the host."""
        if not self._is_prepared:
            _check_supported(y)
            source = JacobianSource(self.field, self.options.jacobian, times[0], y)
            space = StageSpace(self.field, self.tableau, source.blocks, y)
            self.prepare(space, EagerAlgebra(source, SimplifiedSystem(space)))
        equations = StageEquations(self._space, times, h, y)
        return equations, self._space.read(equations.h) if isinstance(equations.h, Tensor) else h

    def _guess(self, equations: StageEquations, sizes: Numbers) -> Tensor:
        """Return starting stages, extrapolated from the last step's polynomial, or else zeros."""
        space, previous, previous_h = self._space, self._memory.previous, self._memory.previous_h
        if not space.xp.maybe(known := previous_h != 0):
            return torch.zeros_like(previous)
        weights = self.tableau.extrapolation(sizes / space.xp.where(known, previous_h, 1))
        return space.choose(known, space.product(space.for_each_block(weights), previous), 0)

    def _new_jacobian(self, equations: StageEquations, members: Mask) -> None:
        self._algebra.renew(equations, equations.start, equations.origin, members)

    def _simplified(
        self,
        equations: StageEquations,
        sizes: Numbers,
        start: Tensor,
        members: Mask,
        accuracy: Accuracy,
        limit: int,
    ) -> Iterated:
        """Run simplified Newton, with a Jacobian from the start of this step or an earlier one."""
        algebra, wanting = self._algebra, self._memory.wants_jacobian & self._space.everyone
        for _ in self._space.xp.branch(wanting):
            self._new_jacobian(equations, wanting)
        solve = algebra.simplified(equations, sizes)
        found = newton(equations, solve, start, members, accuracy, limit, algebra.full)
        algebra.count(found.iterations)
        return found

    def _accuracy(self, equations: StageEquations) -> Accuracy:
        """Return stopping criteria close to the rounding error of the stage equations."""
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

    def finish(self, equations: StageEquations, stages: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Return the step's end and its stages, as states and with their derivatives."""
        _, h, y = equations.given
        slopes = self._space.blocks.states(stages, y)
        if equations.needs_grad and self._eager is not None:
            self._derivatives = self._derivatives or Derivatives(self._space, self._eager.source, y)
            slopes = self._derivatives.linked(equations, slopes)
        return combine(self.tableau.step_sum, slopes, y, h), slopes

    def fork(self, read_inside: Mask = False) -> Self:
        """Return a copy for one attempt. In a kernel, the copy writes to the same variables."""
        forked = shallow_copy(self)
        if self._eager is not None:
            forked._algebra, forked._space = self._eager.fork(), shallow_copy(self._space)
            forked._memory = copy.copy(self._memory)
        forked._derivatives = self._derivatives and self._derivatives.fork()
        return forked

    def restarted(self, members: Mask) -> Self:
        forked = self.fork()
        if self._is_prepared:
            forked._forget(members)
        return forked

    def _forget(self, members: Mask) -> None:
        """Discard the Jacobian and the last stages of these members, whose state has jumped."""
        memory = self._memory
        memory.wants_jacobian = memory.wants_jacobian | members
        memory.previous_h = self._space.xp.where(members, 0.0, memory.previous_h)

    def snapshot(self) -> Self:
        """Return a fork for a checkpoint, without the large factors, which it can make again."""
        forked = self.fork()
        if forked._eager is not None:
            forked._eager.system.drop_factors()
        return forked


def _check_supported(y: Tensor) -> None:
    if not has_values(y):
        raise RuntimeError(
            "An implicit method reads values, so it does not work under export, in a CUDA graph, "
            "or on a meta device. Use an explicit method with fixed steps there."
        )
