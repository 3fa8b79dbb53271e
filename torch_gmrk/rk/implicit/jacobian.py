"""df/dy at one point or at each stage, from autograd or from finite differences.

Points and vectors have shape (M, S, n): M independent blocks of size n, each at S points.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...common.compat import transforms_active
from ...common.tensors import Array, upload
from ..autograd.graph import without_saved_tensor_hooks

Slopes = Callable[[Tensor], Tensor]  # func at each of the points

_COLUMNS_AT_ONCE = 64


@contextlib.contextmanager
def with_autograd() -> Iterator[None]:
    leave = (
        torch.inference_mode(False)
        if torch.is_inference_mode_enabled()
        else contextlib.nullcontext()
    )
    with leave, torch.enable_grad(), without_saved_tensor_hooks():
        yield


def _vjp(function: Slopes, x: Tensor) -> tuple[Tensor, Callable[..., Tensor | None]]:
    """The value, and the product of a vector with the Jacobian; None if there is no dependence."""
    if transforms_active():
        value, pull = torch.func.vjp(function, x)[:2]
        return value, lambda v, is_grads_batched=False, **_: (
            torch.vmap(pull) if is_grads_batched else pull
        )(v)[0]
    with with_autograd():
        tracked = x.detach().clone().requires_grad_()
        value = function(tracked)

    def product(vectors: Tensor, **kwargs: bool) -> Tensor | None:
        if not value.requires_grad:
            return None
        kwargs |= {"retain_graph": True, "allow_unused": True}
        return torch.autograd.grad(value, tracked, vectors, **kwargs)[0]

    return value, product


class AutogradJacobian:
    """From a graph of its own. What it returns has no derivatives.

    Attributes:
        sees_points: False once a product has shown that the graph does not reach the points.
    """

    def __init__(self, function: Slopes, points: Tensor) -> None:
        slopes, self._pull = _vjp(function, points)
        self.slopes, self.sees_points = slopes.detach(), True
        self._push: Callable[..., Tensor | None] | None = None

    def _pulled(self, vectors: Tensor, **kwargs: bool) -> Tensor:
        product = self._pull(vectors, **kwargs)
        self.sees_points = product is not None
        return torch.zeros_like(vectors) if product is None else product

    def transposed_product(self, vectors: Tensor, **kwargs: bool) -> Tensor:
        return self._pulled(vectors, **kwargs).detach()

    def product(self, vectors: Tensor) -> Tensor:
        """The transposed product is linear in its vector, so its own derivative is this one."""
        if self._push is None:
            transposed = functools.partial(self._pulled, create_graph=True)
            self._push = _vjp(transposed, torch.zeros_like(self.slopes))[1]
        product = self._push(vectors)
        return torch.zeros_like(vectors) if product is None else product.detach()

    def matrices(self) -> Tensor:
        """Shape (M, S, n, n). All the blocks together take n passes."""
        slopes, size = self.slopes, self.slopes.shape[-1]
        axes = torch.eye(size, dtype=slopes.dtype, device=slopes.device)
        seeds = axes.view(size, 1, 1, size).expand(size, *slopes.shape)
        if size > 4 and type(slopes) is Tensor:
            with contextlib.suppress(RuntimeError):  # an operation of func cannot be batched
                chunks = seeds.split(_COLUMNS_AT_ONCE)
                rows = [self.transposed_product(x, is_grads_batched=True) for x in chunks]
                return torch.cat(rows).permute(1, 2, 0, 3)
        return torch.stack([self.transposed_product(seed) for seed in seeds.unbind()], 2)

    def coupling(self, matrices: Tensor, share: float) -> bool:
        """Whether one product shows that `matrices`, taken as independent blocks, are wrong."""
        vectors = irregular(self.slopes, signed=True)
        terms = vectors.unsqueeze(-1) * matrices
        mismatch = (self.transposed_product(vectors) - terms.sum(-2)).abs().amax(-1)
        return bool((mismatch > share * terms.abs().sum(-2).amax(-1)).any())


def outward_sizes(points: Tensor, eps: float) -> Tensor:
    """Each element's scale for a difference. It points away from zero, where domains end."""
    sizes = points.abs()
    largest = sizes.amax(-1, keepdim=True)
    floor = eps ** (1 / 4) * largest.masked_fill(largest < torch.finfo(sizes.dtype).tiny / eps, 1)
    return torch.copysign(torch.maximum(sizes, floor), points)


class DifferenceJacobian:
    """One-sided differences. Where `func` is not finite on one side, the other is taken."""

    def __init__(self, function: Slopes, points: Tensor, slopes: Tensor, eps: float) -> None:
        self._function, self._points, self.slopes = function, points, slopes
        self._steps = eps**0.5 * outward_sizes(points, eps)

    def _difference(self, step: Tensor) -> Tensor:
        change = self._function(self._points + step) - self.slopes
        if not bool(change.isfinite().all()):
            other = self.slopes - self._function(self._points - step)
            change = torch.where(change.isfinite(), change, other.nan_to_num(0.0, 0.0, 0.0))
        return change

    def product(self, vectors: Tensor) -> Tensor:
        length = (vectors / self._steps).abs().amax(-1, keepdim=True)
        length = length.masked_fill(length == 0, 1)
        return self._difference(vectors / length) * length

    def matrices(self) -> Tensor:
        points = self._points
        steps = (points + self._steps) - points  # as they come out after rounding
        axes = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
        columns = [self._difference(steps * axis) for axis in axes.unbind()]
        return (torch.stack(columns, -1) / steps.unsqueeze(-2)).nan_to_num(0.0)

    def coupling(self, matrices: Tensor, share: float) -> bool:
        vectors = irregular(self._points, signed=True) * self._steps
        terms = matrices * vectors.unsqueeze(-2)
        mismatch = (self._difference(vectors) - terms.sum(-1)).abs().amax()
        rounding = 8 * torch.finfo(vectors.dtype).eps * self.slopes.abs().amax()
        if not mismatch > max(share, 0.05) * terms.abs().sum(-1).amax() + rounding:
            return False
        noise = self._difference(0 * vectors).abs().amax()  # of a random func, which shows nothing
        return bool(noise <= rounding)


@functools.lru_cache(maxsize=8)
def _drawn(shape: torch.Size, signed: bool) -> Array:
    draw = np.random.default_rng(0)
    return draw.uniform(0.5, 1, shape) * (draw.choice([-1, 1], shape) if signed else 1)


def irregular(like: Tensor, signed: bool) -> Tensor:
    """Numbers of sizes between 0.5 and 1, drawn without touching the user's generators."""
    return upload(_drawn(like.shape, signed), like.device, like.dtype)
