"""The stage equations of one step, and the Jacobians of `func` that solving them takes."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...common.arithmetic import matmul
from ...common.hints import Func
from ...common.tensors import upload
from ...errors import unknown
from ..autograd.graph import without_saved_tensor_hooks
from ..inputs.field import Field
from ..methods.collocation import Collocation
from .blocks import Blocks
from .jacobian import AutogradJacobian, DifferenceJacobian

FORMS = ("dense", "batched", "free")
_LARGEST_DENSE_BY_DEFAULT = 512  # elements
_MOST_BYTES = 2**31
_COPIES = 9  # the Jacobian, and two complex matrices with their factors


class JacobianSource:
    """How one solve gets its Jacobians: `options["jacobian"]`, and what has been learnt of `func`.

    Attributes:
        free: Whether only products with the Jacobian are formed.
        by_autograd: False once autograd has failed on `func`.
        count: The Jacobians formed so far.
    """

    def __init__(self, field: Field, given: str | Func | None, t: Tensor, y: Tensor) -> None:
        layout = field.layout
        self.function = given if callable(given) else None
        if given is None:
            small = layout.size <= _LARGEST_DENSE_BY_DEFAULT
            given = "batched" if layout.per_sample else "dense" if small else "free"
        elif not (callable(given) or given in FORMS):
            raise ValueError(unknown("jacobian", given, FORMS) + " A function of (t, y) works too.")
        batched = layout.per_sample or given == "batched"
        if self.function is not None and not batched:
            batched = self._call(field, t, y).numel() != layout.size**2
        self.blocks, self.free = Blocks(layout, batched), given == "free"
        self.by_autograd, self.count = True, 0
        self.checked = self.blocks.count == 1 or self.function is not None

        needed = _COPIES * self.blocks.count * self.blocks.size**2 * layout.real_dtype.itemsize
        if not self.free and needed > _MOST_BYTES:
            raise ValueError(
                f"A Jacobian for {self.blocks.size:,} coupled elements and its factors would take "
                f"{needed / 2**30:,.0f} GiB. Use options['jacobian']='free', which forms no "
                "matrix, or 'batched' if the members along axis 0 are independent."
            )

    def _call(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        assert self.function is not None
        result = self.function(t.detach(), field.layout.unpack(y.detach().clone()), *field.args)
        return torch.as_tensor(result).detach().to_dense()

    def users_matrices(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        """The user's Jacobian, as real blocks of shape (M, n, n)."""
        layout, count, size = field.layout, self.blocks.count, self.blocks.elements
        given = self._call(field, t, y)
        if given.numel() != count * size**2:
            whole = "" if layout.per_sample else f"({layout.size}, {layout.size}), or "
            raise ValueError(
                f"The jacobian function returned shape {tuple(given.shape)}, expected {whole}one "
                f"matrix for each member along axis 0, ({count}, {size}, {size})."
            )
        given = upload(given.reshape(count, size, size), layout.device, layout.work_dtype)
        if not given.is_complex():
            return given.clone()
        rows = torch.stack([given.real, -given.imag], 3), torch.stack([given.imag, given.real], 3)
        return torch.stack(rows, 2).reshape(count, 2 * size, 2 * size)


@contextlib.contextmanager
def with_autograd() -> Iterator[None]:
    leave = (
        torch.inference_mode(False)
        if torch.is_inference_mode_enabled()
        else contextlib.nullcontext()
    )
    with leave, torch.enable_grad(), without_saved_tensor_hooks():
        yield


class StageEquations:
    """K = f(t, y0 + h A K), for stages K of shape (s, M, n). Nothing here keeps a graph.

    Attributes:
        h: A float, or a tensor that broadcasts to (M, 1).
        needs_grad: Whether the stages have been seen to depend on something that needs a gradient.
    """

    def __init__(
        self,
        field: Field,
        source: JacobianSource,
        tableau: Collocation,
        times: Sequence[Tensor],
        h: float | Tensor,
        y0: Tensor,
    ) -> None:
        """`times` are the step's start and its nodes."""
        self.field, self.source, self.blocks = field, source, source.blocks
        self.start, self.times = times[0], times[1 : 1 + len(tableau.c)]
        self.y0, self.tracked_h = y0, h
        self.h = h.detach() if isinstance(h, Tensor) else h
        self.origin = self.blocks.split(y0.detach())
        self.matrix = upload(tableau.matrix, y0.device, self.origin.dtype)
        self.eps = torch.finfo(field.layout.func_precision()).eps
        self._points_need_grad = torch.is_grad_enabled() and y0.requires_grad
        self.needs_grad = torch.is_grad_enabled() and any(
            isinstance(x, Tensor) and x.requires_grad for x in (y0, h, self.start)
        )

    def mixed(self, stages: Tensor) -> Tensor:
        """A K"""
        return matmul(self.matrix, stages.flatten(1)).view(stages.shape)

    def points(self, stages: Tensor) -> Tensor:
        return self.origin + self.h * self.mixed(stages)

    def tracked_slopes(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        blocks, pairs = self.blocks, zip(times, points.unbind(), strict=True)
        return torch.stack([blocks.split(self.field(t, blocks.join(x, self.y0))) for t, x in pairs])

    def slopes(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        """`func` has the caller's grad mode, as in any other call."""
        if not torch.is_grad_enabled():
            return self.tracked_slopes(times, points)
        tracked = self._points_need_grad and self.source.by_autograd
        with without_saved_tensor_hooks():
            slopes = self.tracked_slopes(times, points.detach().requires_grad_(tracked))
        self.needs_grad |= slopes.requires_grad
        return slopes.detach()

    def jacobian(
        self, times: Sequence[Tensor], points: Tensor
    ) -> AutogradJacobian | DifferenceJacobian:
        source = self.source
        source.count += 1
        times = [t.detach() for t in times]
        if source.by_autograd:
            with contextlib.suppress(RuntimeError, TypeError), with_autograd():
                tracked = points.detach().clone().requires_grad_()
                found = AutogradJacobian(
                    tracked, self.tracked_slopes([t.clone() for t in times], tracked)
                )
                if source.count > 1 or found.reaches_points(source.free):
                    return found
            source.by_autograd = False
        return DifferenceJacobian(lambda x: self.slopes(times, x), points, self.eps)

    def matrices(self, times: Sequence[Tensor], points: Tensor) -> Tensor:
        """The Jacobian's blocks at each point, of shape (S, M, n, n)."""
        source = self.source
        if source.function is not None:
            source.count += 1
            states = [self.blocks.join(x, self.y0) for x in points.unbind()]
            return torch.stack(
                [source.users_matrices(self.field, *x) for x in zip(times, states, strict=True)]
            )
        jacobian = self.jacobian(times, points)
        with with_autograd() if source.by_autograd else contextlib.nullcontext():
            matrices = jacobian.matrices()
            if not source.checked and jacobian.coupling(matrices):
                raise ValueError(
                    "func couples the members along axis 0, as batch norm or a mean over the batch "
                    "does, so their Jacobians are not separate blocks. Use shared steps with "
                    "options['jacobian']='dense' or 'free'."
                )
        source.checked = True
        return matrices
