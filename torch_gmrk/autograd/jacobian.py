"""The Jacobians of the user's functions, for implicit methods and for the filter.

They come from autograd. `differences.py` stands in for a function that autograd cannot follow.
A function maps points (..., n) to values (..., m), and its leading axes count independent blocks.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import without_autocast
from ..common.compat import transforms_active
from ..common.graph import ancestry, edge, without_saved_tensor_hooks
from ..common.hints import Result
from ..common.tensors import Array, upload
from .tangents import with_zero_tangent

Function = Callable[[Tensor], Tensor]
Pullback = Callable[[Tensor, bool, bool], Tensor | None]  # (vectors, batched, create_graph)

_ROWS_AT_ONCE = 64
_MOST_IN_A_LOOP = 4  # up to this many rows, vmap costs more than it saves


@contextlib.contextmanager
def with_autograd() -> Iterator[None]:
    """Enable autograd, even inside `no_grad` or inference mode, without saved-tensor hooks."""
    leave = (
        torch.inference_mode(False)
        if torch.is_inference_mode_enabled()
        else contextlib.nullcontext()
    )
    with leave, torch.enable_grad(), without_saved_tensor_hooks():
        yield


def _mapped(function: Callable[[Tensor], Result], vectors: Tensor) -> Result:
    """Return `vmap(function)(vectors)`, without the warning about a missing batching rule."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # vmap then loops
        return torch.vmap(function)(vectors)


def _vjp(function: Function, x: Tensor, linked: bool) -> tuple[Tensor, Pullback, bool, Tensor]:
    """Return the value, its pullback, whether the caller's autograd records them, and the input.

    Recording is possible only if the call is `linked` to the caller's graph. The pullback returns
    None if the value does not depend on `x`. The input equals `x`, and the pullback keeps it alive
    anyway, so holding it in place of `x` costs no memory.
    """
    if transforms_active():
        value, pull = torch.func.vjp(function, x)[:2]
        return value, lambda v, batch, _: (_mapped(pull, v) if batch else pull(v))[0], linked, x
    follows = linked and torch.is_grad_enabled()
    if follows:
        tracked = x.view_as(x) if x.requires_grad else x.clone().requires_grad_()
        value = function(tracked)
        follows = x.requires_grad or (
            value.requires_grad and bool(ancestry([value], {edge(tracked)}).leaves)
        )
    else:
        with with_autograd():
            tracked = (x if linked and not x.requires_grad else x.detach()).clone().requires_grad_()
            value = function(tracked)

    def pullback(vectors: Tensor, batched: bool, create_graph: bool) -> Tensor | None:
        if not value.requires_grad:
            return None
        flags: Any = {"retain_graph": True, "create_graph": create_graph, "allow_unused": True}

        def through(vector: Tensor) -> tuple[Tensor, ...]:
            found = torch.autograd.grad(value, tracked, vector, **flags)
            return () if found[0] is None else found

        with without_autocast(tracked.device):
            found = _mapped(through, vectors) if batched else through(vectors)
        return found[0] if found else None

    return value, pullback, follows, tracked


class AutogradJacobian:
    """Calls the function once, and takes all products from the graph of that call.

    Args:
        linked: Whether the value and the matrices are to have derivatives, in the points and in
            whatever the function reads. If not, the graph is no part of the caller's.
        template: A `tangent_template`, which speeds up the products in forward mode.

    Attributes:
        sees_points: False once a product has shown that the graph does not reach the points.
        is_differentiated: Whether the caller's autograd is following the results.
    """

    def __init__(
        self,
        function: Function,
        points: Tensor,
        linked: bool = False,
        template: Tensor | None = None,
    ) -> None:
        value, self._pull, self.is_differentiated, self._points = _vjp(function, points, linked)
        self._linked, self.sees_points = linked, True
        self.value = value if self.is_differentiated else self._without_graph(value)
        self._push: Pullback | None = None
        self._template = template

    def _without_graph(self, x: Tensor) -> Tensor:
        if not self._linked:
            return x.detach()
        with torch.no_grad():  # unlike detach, this keeps a forward-mode tangent
            return x.clone()

    def _pulled(self, vectors: Tensor, batched: bool, create_graph: bool) -> Tensor:
        product = self._pull(with_zero_tangent(vectors, self._template), batched, create_graph)
        self.sees_points = product is not None
        if product is None:
            return self._points.new_zeros(*vectors.shape[:-1], self._points.shape[-1])
        return product

    def transposed_product(self, vectors: Tensor, batched: bool = False) -> Tensor:
        """Return J^T v. With `batched`, the first axis of `vectors` counts several of them."""
        product = self._pulled(vectors, batched, self.is_differentiated)
        return product if self._linked else product.detach()

    def product(self, vectors: Tensor, batched: bool = False) -> Tensor:
        """Return J v, as the derivative of J^T u, which is linear in u."""
        if self._push is None:
            zeros = torch.zeros_like(self.value.detach())
            self._push = _vjp(lambda u: self._pulled(u, False, True), zeros, self._linked)[1]
        product = self._push(vectors, batched, self.is_differentiated)
        if product is None:
            return vectors.new_zeros(*vectors.shape[:-1], self.value.shape[-1])
        return product if self._linked else product.detach()

    def matrices(self) -> Tensor:
        """Return the Jacobians, of shape (..., m, n).

        All blocks together take m backward passes, or n Jacobian-vector products if m > 2 n.
        """
        if self.value.shape[-1] > 2 * self._points.shape[-1]:
            with contextlib.suppress(RuntimeError):  # the function has no second derivative
                return _for_each_axis(self.product, self._points).movedim(0, -1)
        return _for_each_axis(self.transposed_product, self.value).movedim(0, -2)

    def coupling(self, matrices: Tensor, share: float) -> Tensor:
        """Return whether the blocks are coupled, so that `matrices` are not the whole Jacobian.

        One vector-Jacobian product is compared with what `matrices` predict. It may differ by
        `share` of the size of its terms.
        """
        vectors = irregular(self.value, signed=True)
        terms = vectors.unsqueeze(-1) * matrices
        mismatch = (self.transposed_product(vectors) - terms.sum(-2)).abs().amax(-1)
        return (mismatch > share * terms.abs().sum(-2).amax(-1)).any()


def _for_each_axis(product: Callable[[Tensor, bool], Tensor], like: Tensor) -> Tensor:
    """Return the products with each unit vector along the last axis of `like`, stacked."""
    size = like.shape[-1]
    axes = torch.eye(size, dtype=like.dtype, device=like.device)
    seeds = axes.view(size, *[1] * (like.ndim - 1), size).expand(size, *like.shape)
    if size > _MOST_IN_A_LOOP and type(like) is Tensor:
        with contextlib.suppress(RuntimeError):  # an operation of the function cannot be batched
            parts = [product(chunk, True) for chunk in seeds.split(_ROWS_AT_ONCE)]
            return torch.cat(parts) if len(parts) > 1 else parts[0]
    return torch.stack([product(seed, False) for seed in seeds.unbind()])


@functools.lru_cache(maxsize=8)
def _drawn(shape: torch.Size, signed: bool) -> Array:
    draw = np.random.default_rng(0)
    return draw.uniform(0.5, 1, shape) * (draw.choice([-1, 1], shape) if signed else 1)


def irregular(like: Tensor, signed: bool) -> Tensor:
    """Return fixed pseudo-random numbers shaped like `like`, of magnitudes from 0.5 to 1.

    They are positive unless `signed`. The user's random generators are not touched.
    """
    return upload(_drawn(like.shape, signed), like.device, like.dtype)
