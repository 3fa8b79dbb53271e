"""The stage equations of one step."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....autograd.tangents import tangent_template, with_zero_tangent
from ....common.arithmetic import batched_product_for
from ....common.compat import transforms_active
from ....common.graph import without_saved_tensor_hooks
from ....common.hints import Mask, Namespace, Numbers, Tree
from ....common.tensors import Host, download, in_forward_mode, upload
from ...inputs.field import Field
from ...methods.collocation import Collocation
from ..grid.namespaces import ARRAYS, FLOATS
from .blocks import Blocks

_GOLDEN = (5**0.5 - 1) / 2


class StageSpace:
    """What the equations of all steps of a solve share.

    Attributes:
        xp: The namespace of the host's values for each member: floats, or NumPy arrays.
        everyone: The members that take the present step, as a value of `xp`.
        zero: Zero, as a value of `xp`.
        product: `torch.bmm`, in the dtype's full precision.
        mixing: The method's matrix A, of shape (M, s, s).
        unmixing: Its pseudo-inverse.
        probe: Numbers (1, s, n) from 0.25 to 1, for probing in no special direction. They follow
            the golden-ratio sequence, so that neighbours always differ, unlike random ones.
        tracks_points: Whether `func` can take states that need a gradient.
        template: A `tangent_template`, once `func` has returned a tangent for a state without
            one. The states of later calls then get zero tangents, which is faster.
        seeks_template: Whether `func` can take states with a tangent, so that a template is of use.
    """

    def __init__(self, field: Field, tableau: Collocation, blocks: Blocks, y: Tensor) -> None:
        layout = field.layout
        self.field, self.tableau, self.blocks = field, tableau, blocks
        self.xp: Namespace = ARRAYS if layout.per_sample else FLOATS
        self.everyone: Mask = np.ones(layout.batch, dtype=bool) if layout.per_sample else True
        self.zero: Numbers = 0.0 * self.everyone
        self.eps = torch.finfo(field.precision).eps
        self.typical = None if field.typical is None else blocks.split(field.typical)
        self.product: Callable[[Tensor, Tensor], Tensor] = batched_product_for(y)
        self.mixing = self.for_each_block(tableau.matrix)
        self.unmixing = self.for_each_block(np.linalg.pinv(tableau.matrix))
        index = np.arange(len(tableau.c) * blocks.size).reshape(1, -1, blocks.size)
        self.probe = self.on_device(1 - 0.75 * (index * _GOLDEN % 1))
        self.transformed = transforms_active()
        self.has_tangents = self.transformed or in_forward_mode()
        self.tracks_points = not self.transformed
        self.template: Tensor | None = None
        self.seeks_template = False

    def memory(self, **first: Tree) -> Any:
        """Return `xp.variables` that last from one step to the next."""
        return self.xp.variables(**first)

    def read(self, values: Tensor) -> Numbers:
        """Return one number for each member as a value of `xp`."""
        read = download(values).ravel()
        return read if self.xp is ARRAYS else read.item()

    def for_each_block(self, matrices: Host) -> Tensor:
        """Upload one matrix, or one for each member, and broadcast it over the M blocks."""
        layout = self.field.layout
        return upload(matrices, layout.device, layout.real_dtype).expand(self.blocks.count, -1, -1)

    def on_device(self, values: Host) -> Tensor:
        """Upload host values to the state's device, in its real dtype."""
        return upload(values, self.field.layout.device, self.field.layout.real_dtype)

    def norms(self, scaled: Tensor) -> Numbers:
        """Return the RMS norm of each member's part of a tensor (M, S, n).

        With shared steps, all blocks together count as one member.
        """
        if self.xp is ARRAYS:
            count = max(scaled.shape[1] * scaled.shape[2], 1)
            return download(torch.linalg.vector_norm(scaled, dim=(1, 2))) / count**0.5
        norm = torch.linalg.vector_norm(scaled)
        return (download(norm) if self.transformed else norm).item() / max(scaled.numel(), 1) ** 0.5

    def largest(self, values: Tensor) -> Numbers:
        """Return the largest magnitude in each member's part of a tensor (M, S, n)."""
        if self.xp is ARRAYS:
            return download(torch.linalg.vector_norm(values, torch.inf, dim=(1, 2)))
        norm = torch.linalg.vector_norm(values, torch.inf)
        return (download(norm) if self.transformed else norm).item()

    def choose(self, members: Mask, chosen: Tensor, other: Tensor | float) -> Tensor:
        """Return `chosen` for the `members` and `other` for the rest. Axis 0 counts the blocks."""
        if not self.xp.any(self.xp.logical_not(members)):
            return chosen
        if not self.xp.any(members):
            return other if isinstance(other, Tensor) else torch.full_like(chosen, other)
        mask = members.reshape(-1, *[1] * (chosen.ndim - 1))
        return torch.where(upload(mask, chosen.device), chosen, other)


class StageEquations:
    """K = f(t, y0 + h A K), for stages K of shape (M, s, n).

    Attributes:
        h: A float, or a tensor that broadcasts to (M, 1, 1).
        given: The times, `h` and `y0` as they were passed in, with their derivatives.
        origin: y0, of shape (M, 1, n).
        needs_grad: Whether the stages have been seen to depend on anything that is differentiated.
        is_decoupled: Whether these are the result of `decoupled`.
    """

    def __init__(
        self,
        space: StageSpace,
        times: Sequence[Tensor],
        h: float | Tensor,
        y0: Tensor,
        tracked: bool = False,
    ) -> None:
        """Set up the equations. Unless `tracked`, `y0` and `h` are detached.

        `times` holds the time of the step's start, then those of its nodes, then any others.
        """
        self.space, self.given = space, (times, h, y0)
        self.start, self.times = times[0], times[1 : 1 + len(space.tableau.c)]
        self._with_graph = torch.is_grad_enabled() and y0.requires_grad
        self.needs_grad = self._with_graph or space.has_tangents
        if isinstance(h, Tensor):
            self.needs_grad |= torch.is_grad_enabled() and (
                h.requires_grad or times[0].requires_grad
            )
            h = h.reshape(space.field.layout.batch, -1, 1).narrow(1, 0, 1)
            h = h if tracked else h.detach()
        self.h, self.y0 = h, y0.detach() if self.needs_grad and not tracked else y0
        self.origin, self.weights = space.blocks.split(self.y0), space.mixing * h
        self._unmixing, self.is_decoupled = space.unmixing, False

    def decoupled(self, points: Tensor, stages: Tensor) -> "StageEquations":
        """Return equations with the same root, in which the stages do not depend on each other.

        Each stage gets an implicit Euler step of h / 2 that ends at its point.
        """
        alone, identity = copy.copy(self), np.eye(stages.shape[1])
        alone.weights = self.space.for_each_block(identity / 2) * self.h
        alone._unmixing = self.space.for_each_block(identity * 2)
        alone.origin, alone.is_decoupled = points - alone.increments(stages), True
        return alone

    def slopes_for(self, increments: Tensor) -> Tensor:
        """Return the stages K for which h A K equals `increments`."""
        return self.space.product(self._unmixing, increments) / (self.h + (self.h == 0))

    def increments(self, stages: Tensor) -> Tensor:
        """Return h A K."""
        return self.space.product(self.weights, stages)

    def points(self, stages: Tensor) -> Tensor:
        """Return y0 + h A K, the states at which the stages are evaluated."""
        return self.origin + self.increments(stages)

    def tracked_slopes(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        """Return `func` at the `times` and the `points` (M, S, n), with its derivatives."""
        field, blocks = self.space.field, self.space.blocks
        points = with_zero_tangent(points, self.space.template)
        return blocks.stack(list(map(field, times, blocks.states(points, self.y0))))

    def slopes(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        """Return `func` at the `times` and the `points` (M, S, n), detached.

        `func` still runs in the caller's grad mode, as in any other call, since it may use autograd
        or cache what it computes.
        """
        if not torch.is_grad_enabled():
            return self._detached(self.tracked_slopes(times, points))
        if self._with_graph and self.space.tracks_points:
            points = points.detach().requires_grad_()
        with without_saved_tensor_hooks():
            slopes = self.tracked_slopes(times, points)
        self.needs_grad |= slopes.requires_grad
        return self._detached(slopes)

    def _detached(self, slopes: Tensor) -> Tensor:
        if self.space.seeks_template and self.space.template is None:
            self.space.template = tangent_template(slopes)
        return slopes.detach() if self.needs_grad else slopes
