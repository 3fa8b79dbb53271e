"""The Gaussian transition of one accepted step: its linearised flow, and the noise that it adds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.arithmetic import matmul
from ...common.tensors import cast, download, upload
from ...gp.kalman.algebra import Transition
from ...gp.kalman.full import Full
from ...gp.kernel import end_stddev
from ...rk.methods.collocation import Collocation
from ...rk.methods.step import Step, combine
from ...rk.methods.tableau import Tableau
from ..local import step_error
from .jacobian import Differences
from .members import StateMembers

_SHORT = 1 / 16  # a step times the size of its Jacobian, for which a few Taylor terms are enough
_MOST_DOUBLINGS = 64


class RandomWalk:
    """The transitions of `covariance="diagonal"`.

    Args:
        rate: The variance of the process noise per unit of time, of shape (N, d).
        scale: The square of a constant calibration; "local"; or None to leave the step's out.
    """

    def __init__(
        self, tableau: Tableau, members: StateMembers, rate: Tensor, scale: Tensor | str | None
    ) -> None:
        self.tableau, self.members, self.rate, self._scale = tableau, members, rate, scale
        self._unit, self._ones = end_stddev(tableau.nodes), torch.ones_like(rate)

    def _size_and_stages(self, step: Step) -> tuple[Any, Sequence[Tensor]]:
        """The signed size, as a number or of shape (N, 1). Who stays takes a step of size zero."""
        layout, h, stages = self.members.layout, step.h, step.stages
        if step.moved is not None:
            h, stages = h * step.moved, [k.where(step.moved, 0.0) for k in stages]
        if layout.per_sample:
            assert isinstance(h, Tensor)
            h = self.members.spread(h.reshape(layout.batch, -1)[:, 0]).unsqueeze(-1)
        return cast(h, self.rate.dtype) if isinstance(h, Tensor) else h, stages

    def _own_variance(self, h: Any, stages: Sequence[Tensor]) -> Tensor | None:
        if isinstance(self._scale, Tensor):
            return self._scale * (self._unit**2 * abs(h) ** (2 * len(self.tableau.nodes) + 1))
        if self._scale is None:
            return None
        error = step_error(self.tableau, [k.detach() for k in stages], 1.0, self._unit)
        return (cast(self.members.of(error), self.rate.dtype) * abs(h) ** 1.5).square()

    def of(self, step: Step, variance: Tensor) -> Transition:
        """`variance` is that of the state at the last measurement."""
        h, stages = self._size_and_stages(step)
        noise, own = self.rate * abs(h), self._own_variance(h, stages)
        return Transition(self._ones, noise if own is None else noise + own)


class LinearisedFlow(RandomWalk):
    """The transitions of `covariance="full"`. The matrix is the Jacobian of the step itself."""

    def __init__(self, *arguments: Any, algebra: Full, differences: Differences) -> None:
        super().__init__(*arguments)
        self._algebra, self._differences, tableau = algebra, differences, self.tableau
        if isinstance(tableau, Collocation):
            butcher = tableau.matrix
        else:
            butcher = np.zeros((len(tableau.c), len(tableau.c)))
            for i, row in enumerate(tableau.a, 1):
                butcher[i, : len(row)] = row
            butcher[len(tableau.b) :, : len(tableau.b)] = tableau.b
        self._butcher = upload(butcher, self.rate.device, self.rate.dtype)
        self._narrow_butcher = cast(self._butcher, self.members.layout.work_dtype)
        self._identity = algebra.identity.expand(self.members.count, -1, -1)
        self._simpson_weights = torch.cat([self.rate, 4 * self.rate, self.rate], -1)[:, None] / 6

    def of(self, step: Step, variance: Tensor) -> Transition:
        h, stages = self._size_and_stages(step)
        members, length = self.members, abs(h)
        slopes = torch.stack([members.of(k) for k in stages])
        increments = matmul(self._narrow_butcher, slopes.flatten(1)).view(slopes.shape)
        spread = cast((variance + self.rate.detach() * length).sqrt(), slopes.dtype)
        if isinstance(h, Tensor):
            states = members.of(step.y0).addcmul(increments, cast(h, slopes.dtype))
        else:
            states = members.of(step.y0).add(increments, alpha=h)
        times = step.times[self.tableau.implicit :][: len(stages)]
        jacobians = cast(self._differences.jacobians(times, states, spread), self.rate.dtype)

        own, h = self._own_variance(h, stages), h[..., None] if isinstance(h, Tensor) else h
        matrix, noise = (self._implicit if self.tableau.implicit else self._explicit)(jacobians * h)
        noise = noise * abs(h)
        return Transition(matrix, noise if own is None else noise + torch.diag_embed(own))

    def _simpson(self, whole: Tensor, half: Tensor) -> Tensor:
        """The noise per unit of time, given the flows to a step's end from its start and middle."""
        flows = torch.cat([whole, half, self._identity], -1)
        return self._algebra.product(flows * self._simpson_weights, flows.mT)

    def _explicit(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """The flow and the noise per unit of time, from h times the Jacobian at each stage."""
        product, identity, jacobians = self._algebra.product, self._identity, scaled.unbind()
        stages, count = [jacobians[0]], len(self.tableau.b)
        for jacobian, terms in zip(jacobians[1:count], self.tableau.stage_sums, strict=False):
            stages.append(product(jacobian, combine(terms, stages, identity, 1.0)))
        whole = combine(self.tableau.step_sum, stages, identity, 1.0)
        bend = jacobians[-1] - product(whole, jacobians[0])  # Hermite's interpolation
        half = torch.lerp(whole, identity, 0.5).add(bend, alpha=1 / 8)
        return whole, self._simpson(whole, half)

    def _implicit(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        count, members, size, _ = scaled.shape
        rows = scaled.movedim(0, 1)
        coupling = self._butcher[:, None, :, None] * rows.unsqueeze(-2)
        coupling = coupling.reshape(members, count * size, -1)
        system = torch.eye(count * size, dtype=rows.dtype, device=rows.device) - coupling
        stages = torch.linalg.solve_ex(system, rows.flatten(1, 2))[0].split(size, 1)
        whole = combine(self.tableau.step_sum, stages, self._identity, 1.0)
        average = combine(self.tableau.step_sum, scaled.unbind()) * self.tableau.step_sum.weight
        return whole, self._by_doubling(average)

    def _by_doubling(self, scaled: Tensor) -> Tensor:
        """The noise per unit of time of a stiff step: that of a very short part, doubled up."""
        product, identity = self._algebra.product, self._identity
        norm = download(scaled.detach().abs().sum(-1).nan_to_num(0.0, 0.0).amax()).item()
        doublings = min(math.ceil(math.log2(max(norm / _SHORT, 1))), _MOST_DOUBLINGS)
        exponent, half = scaled / 2 ** (doublings + 1), identity
        for power in range(5, 0, -1):
            half = identity + product(exponent, half) / power
        whole = product(half, half)
        part = Transition(whole, self._simpson(whole, half) / 2**doublings)
        for _ in range(doublings):
            part = self._algebra.compose(part, part)
        return part.noise
