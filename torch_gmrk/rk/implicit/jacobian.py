"""df/dy at one point or at each stage, from autograd or from finite differences.

Points and vectors have shape (S, M, n): for each of S points, M independent blocks of size n.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import upload

Slopes = Callable[[Tensor], Tensor]  # func at each of the points

_COLUMNS_AT_ONCE = 64


class AutogradJacobian:
    """From the graph that leads from `points` to `slopes`."""

    def __init__(self, points: Tensor, slopes: Tensor) -> None:
        self._points, self._slopes = points, slopes
        self._transposed: tuple[Tensor, Tensor] | None = None

    def reaches_points(self, twice: bool) -> bool:
        """Whether the slopes depend on the points in autograd's eyes. It may raise instead."""
        seed = torch.ones_like(self._slopes)
        if twice:
            self.product(seed)
        found = torch.autograd.grad(self._slopes, self._points, seed, True, allow_unused=True)
        return found[0] is not None

    def transposed_product(self, vectors: Tensor, **kwargs: bool) -> Tensor:
        (product,) = torch.autograd.grad(
            self._slopes, self._points, vectors, retain_graph=True, allow_unused=True, **kwargs
        )
        return torch.zeros_like(vectors) if product is None else product

    def product(self, vectors: Tensor) -> Tensor:
        """The transposed product is linear in its vector, so its own derivative is this one."""
        if self._transposed is None:
            with torch.enable_grad():
                seed = torch.zeros_like(self._slopes).requires_grad_()
                self._transposed = seed, self.transposed_product(seed, create_graph=True)
        seed, transposed = self._transposed
        return torch.autograd.grad(transposed, seed, vectors, retain_graph=True)[0]

    def matrices(self) -> Tensor:
        """Shape (S, M, n, n). All the blocks together take n passes."""
        slopes, size = self._slopes, self._slopes.shape[-1]
        axes = torch.eye(size, dtype=slopes.dtype, device=slopes.device)
        seeds = axes.view(size, 1, 1, size).expand(size, *slopes.shape)
        if size > 4 and type(slopes) is Tensor:
            try:
                chunks = seeds.split(_COLUMNS_AT_ONCE)
                rows = torch.cat(
                    [self.transposed_product(x, is_grads_batched=True) for x in chunks]
                )
                return rows.permute(1, 2, 0, 3)
            except RuntimeError:  # an operation of func cannot be batched
                pass
        return torch.stack([self.transposed_product(seed) for seed in seeds.unbind()], 2)

    def coupling(self, matrices: Tensor) -> bool:
        """Whether one product shows that `matrices`, taken as independent blocks, are wrong."""
        vectors = _irregular(self._slopes)
        terms = vectors.unsqueeze(-1) * matrices
        mismatch = (self.transposed_product(vectors) - terms.sum(-2)).abs().amax(-1)
        return bool((mismatch > 0.02 * terms.abs().sum(-2).amax(-1)).any())


class DifferenceJacobian:
    """Forward differences, for a `func` that autograd cannot differentiate."""

    def __init__(self, function: Slopes, points: Tensor, eps: float) -> None:
        self._function, self._points = function, points.detach()
        self._slopes = function(self._points)
        sizes = self._points.abs()
        largest = sizes.amax(-1, keepdim=True)
        floor = eps ** (1 / 4) * largest.masked_fill(largest == 0, 1)
        self._steps = eps**0.5 * torch.maximum(sizes, floor)

    def product(self, vectors: Tensor) -> Tensor:
        length = (vectors / self._steps).abs().amax(-1, keepdim=True)
        length = length.masked_fill(length == 0, 1)
        return (self._function(self._points + vectors / length) - self._slopes) * length

    def matrices(self) -> Tensor:
        points, columns = self._points, []
        steps = (points + self._steps) - points  # as they come out after rounding
        axes = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
        for axis in axes.unbind():
            columns.append(self._function(points + steps * axis) - self._slopes)
        return torch.stack(columns, -1) / steps.unsqueeze(-2)

    def coupling(self, matrices: Tensor) -> bool:
        vectors = _irregular(self._points) * self._steps
        terms = matrices * vectors.unsqueeze(-2)
        mismatch = (self.product(vectors) - terms.sum(-1)).abs().amax()
        rounding = 8 * torch.finfo(vectors.dtype).eps * self._slopes.abs().amax()
        return bool(mismatch > 0.05 * terms.abs().sum(-1).amax() + rounding)


def _irregular(like: Tensor) -> Tensor:
    """Numbers between -1 and 1, drawn without touching the user's generators."""
    return upload(np.random.default_rng(0).uniform(-1, 1, like.shape), like.device, like.dtype)
