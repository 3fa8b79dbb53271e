"""The one implicit step that serves every collocation method."""

import copy
import itertools
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...common.compat import transforms_active
from ...common.tensors import Array, download, has_tangent, has_values, upload
from ...errors import SolverError
from ..inputs.field import Field
from ..inputs.options import Options
from ..inputs.tolerance import Tolerance
from ..methods.collocation import Collocation
from ..methods.step import Attempt, combine
from ..methods.tableau import Tableau, weighted
from .equations import JacobianSource, StageEquations
from .gradient import with_derivative
from .linear import SimplifiedSystem
from .newton import Accuracy, Iterated, full_newton, simplified_newton

_MOST_ITERATIONS = 16
_MOST_SPLITS, _MOST_SPLITS_PER_STEP = 24, 500  # in depth, and in all


class ImplicitStep:
    """A step of a given size. It converges to near rounding, or raises.

    Arrays have an entry for each member. They are replaced, never modified, since snapshots share
    them.

    Args:
        tolerance: That of the adaptive solve which this one repeats. A small share of it is enough.
        may_split: Whether a step that does not converge is taken in parts instead.
    """

    fsal = False

    def __init__(
        self,
        field: Field,
        tableau: Tableau,
        options: Options,
        tolerance: Tolerance | None = None,
        may_split: bool = False,
    ) -> None:
        assert isinstance(tableau, Collocation)
        self.field, self.tableau, self.options = field, tableau, options
        self.tolerance, self._may_split = tolerance, may_split
        self.nodes = (0.0, *tableau.c, 1.0)
        self.iterations = self._spare_splits = 0
        self._source: JacobianSource | None = None
        self._system: SimplifiedSystem | None = None
        self._wants_jacobian = np.ones(field.layout.batch, dtype=bool)
        self._previous: Tensor | None = None  # the stages of the last step
        self._previous_h = np.zeros(field.layout.batch)

    @property
    def jacobians(self) -> int:
        return 0 if self._source is None else self._source.count

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None, depth: int = 0) -> Attempt:
        self._spare_splits = self._spare_splits if depth else _MOST_SPLITS_PER_STEP
        equations, sizes = self._equations(times, h, y)
        found = self._solve(equations, sizes)
        failed = ~found.converged
        self._previous, self._previous_h = found.stages, sizes * found.converged
        self._wants_jacobian = failed | (found.rate > self._slow_rate(0.02))
        splits = self._may_split and depth < _MOST_SPLITS and self._spare_splits > 0
        if splits:
            failed = failed | self._is_inaccurate(equations, found)
        if not failed.any():
            return *self._finish(equations, found.stages), None
        if self.options.on_failure == "raise" and not self._may_split:
            self._fail(times[0], failed)

        layout = self.field.layout
        y1, stages = self._finish(equations, self._zeroed(found.stages, failed))
        mask = upload(failed.reshape(layout.member_shape), y.device)
        end, others = torch.full_like(y, torch.nan), [torch.full_like(y, torch.nan)] * len(stages)
        finite = download(y.isfinite().reshape(layout.batch, -1).all(1)) > 0
        if splits and (failed & finite).any():
            self._spare_splits -= 1
            wanted = upload((failed & finite).reshape(layout.member_shape), y.device)
            end, others = self._in_parts(times, h, y, wanted, depth + 1)
        return (
            torch.where(mask, end, y1),
            [torch.where(mask, *x) for x in zip(others, stages, strict=True)],
            None,
        )

    def _is_inaccurate(self, equations: StageEquations, found: Iterated) -> Array:
        """The members whose step has converged, but should still be split."""
        return np.zeros_like(found.converged)

    def _solve(self, equations: StageEquations, sizes: Array) -> Iterated:
        """Each way is dearer and surer than the one before, and is for those who still need it."""
        accuracy, everyone = self._accuracy(equations), np.ones(len(sizes), dtype=bool)
        found = self._simplified(
            equations, sizes, self._guess(equations, sizes), everyone, accuracy, _MOST_ITERATIONS
        )
        if not found.converged.all() and self._previous is not None:
            self._wants_jacobian = ~found.converged
            start = self._zeroed(found.stages, ~found.converged)
            again = self._simplified(
                equations, sizes, start, ~found.converged, accuracy, _MOST_ITERATIONS
            )
            found = again._replace(
                converged=found.converged | again.converged, rate=np.maximum(found.rate, again.rate)
            )
        if not found.converged.all():
            start = self._zeroed(found.stages, ~found.converged)
            last = full_newton(equations, start, ~found.converged, accuracy)
            self.iterations += int(last.iterations.max())
            found = Iterated(
                last.stages,
                found.converged | last.converged,
                last.iterations,
                np.where(found.converged, found.rate, 1.0),
            )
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

    def _equations(self, times: Any, h: float | Tensor, y: Tensor) -> tuple[StageEquations, Array]:
        """Also each member's signed step size."""
        layout = self.field.layout
        if self._source is None:
            _check_supported(y)
            self._source = JacobianSource(self.field, self.options.jacobian, times[0], y)
            self._system = SimplifiedSystem(self.tableau, self._source.blocks.split(y))
        if isinstance(h, Tensor):
            h = h.reshape(layout.batch, -1).narrow(1, 0, 1)
        sizes = download(h).ravel() if isinstance(h, Tensor) else np.array([h])
        return StageEquations(self.field, self._source, self.tableau, times, h, y), sizes

    def _guess(self, equations: StageEquations, sizes: Array) -> Tensor:
        """The slopes of the last step's polynomial at this step's nodes; zero without one."""
        origin, known = equations.origin, self._previous_h != 0
        if self._previous is None:
            return origin.new_zeros(len(self.tableau.c), *origin.shape)
        ratios = sizes / np.where(known, self._previous_h, 1)
        weights = self.tableau.slope_weights(1 + np.outer(self.tableau.c, ratios)) * known[:, None]
        weights = upload(weights.transpose(2, 0, 1)[..., None], origin.device, origin.dtype)
        return (weights * self._previous.unsqueeze(1)).sum(0)

    def _simplified(
        self,
        equations: StageEquations,
        sizes: Array,
        start: Tensor,
        members: Array,
        accuracy: Accuracy,
        limit: int,
    ) -> Iterated:
        assert self._system is not None
        if self._wants_jacobian.any():
            self._system.update_jacobian(equations, self._wants_jacobian)
        self._system.set_step_size(equations.h, sizes)
        found = simplified_newton(equations, self._system, start, members, accuracy, limit)
        self.iterations += int(found.iterations.max())
        return found

    def _slow_rate(self, for_small_blocks: float) -> float:
        """The rate of convergence above which a new Jacobian pays."""
        assert self._source is not None
        cheap = self._source.blocks.size <= 64 or self._source.free
        return for_small_blocks if cheap else 0.1

    def _accuracy(self, equations: StageEquations) -> Accuracy:
        eps, size = equations.eps, equations.origin.abs()
        enough = None if self.tolerance is None else self._allowance(equations) * 1e-3

        def scale(points: Tensor) -> Tensor:
            larger = torch.maximum(size, points.abs().amax(0))
            # A small element carries the rounding of the large ones that it depends on.
            floor = (eps ** (1 / 3) * larger.amax(-1, keepdim=True)).clamp_min(
                torch.finfo(size.dtype).tiny ** 0.5
            )
            allowed = eps**0.85 * (larger + floor)
            return allowed if enough is None else torch.maximum(allowed, enough)

        return Accuracy(scale, eps**-0.25)

    def _allowance(self, equations: StageEquations) -> Tensor:
        """Newton's share of the tolerance at the step's start, for each element (M, n)."""
        assert self.tolerance is not None
        y = equations.y0.detach()
        allowance = self.tolerance.allowance(y.abs()) * self.tolerance.rtol.sqrt().clamp(1e-4, 0.03)
        allowance = torch.maximum(allowance, 10 * equations.eps * y.abs())
        return equations.blocks.split(
            torch.complex(allowance, allowance) if y.is_complex() else allowance
        )

    def _zeroed(self, stages: Tensor, members: Array) -> Tensor:
        return stages.masked_fill(upload(members[:, None], stages.device), 0)

    def _finish(self, equations: StageEquations, stages: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The step's end and its stages, as states and with their derivatives."""
        y, h = equations.y0, equations.tracked_h
        if equations.needs_grad:
            stages = with_derivative(equations, stages)
        slopes = [equations.blocks.join(stage, y) for stage in stages.unbind()]
        if isinstance(h, Tensor):
            h = h.reshape(self.field.layout.member_shape)
        return combine(self.tableau.step_sum, slopes, y, h), slopes

    def _fail(self, start: Tensor, failed: Array) -> NoReturn:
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

    def snapshot(self) -> Self:
        copied = copy.copy(self)
        copied.field, copied._source = copy.copy(self.field), copy.copy(self._source)
        copied._system = None if self._system is None else self._system.snapshot()
        return copied


def _check_supported(y: Tensor) -> None:
    if transforms_active() or has_tangent(y) or not has_values(y):
        raise RuntimeError(
            "An implicit method reads values and has a backward pass of its own, so it does not "
            "work under torch.func, forward mode or export, in a CUDA graph, or on a meta device. "
            "Use torch.autograd, and options={'per_sample': True} in place of vmap."
        )
