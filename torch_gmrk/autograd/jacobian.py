"""The Jacobians of the user's functions, for implicit methods and for the filter.

They come from autograd. Finite differences stand in for a function that autograd cannot follow.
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


def _mapped(function: Callable[[Tensor], Any], vectors: Tensor) -> Any:
    """Return `vmap(function)(vectors)`, without the warning about a missing batching rule."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # vmap then loops
        return torch.vmap(function)(vectors)


def _vjp(function: Function, x: Tensor, linked: bool) -> tuple[Tensor, Pullback, bool]:
    """Return the value, its pullback, and whether the caller's autograd records them.

    That is possible only if the call is `linked` to the caller's graph. The pullback returns None
    if the value does not depend on `x`.
    """
    if transforms_active():
        value, pull = torch.func.vjp(function, x)[:2]
        return value, lambda v, batched, _: (_mapped(pull, v) if batched else pull(v))[0], linked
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

        with without_autocast(x.device):
            found = _mapped(through, vectors) if batched else through(vectors)
        return found[0] if found else None

    return value, pullback, follows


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
        value, self._pull, self.is_differentiated = _vjp(function, points, linked)
        self._points, self._linked, self.sees_points = points, linked, True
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


def outward_sizes(points: Tensor, eps: float, typical: Tensor | None = None) -> Tensor:
    """Return each element's scale for a finite difference, with the element's own sign.

    An offset of that sign leads away from zero, where the domains of roots and logarithms end. The
    scale is the element's magnitude, but at least its `typical` size or, if that is missing or
    zero, a fraction of the largest element.
    """
    points, sizes = points.detach(), points.detach().abs()
    largest = sizes.amax(-1, keepdim=True)
    floor = eps ** (1 / 4) * largest.masked_fill(largest < torch.finfo(sizes.dtype).tiny / eps, 1)
    floor = floor if typical is None else torch.where(typical > 0, typical, floor)
    return torch.copysign(torch.maximum(sizes, floor), points)


class DifferenceJacobian:
    """One-sided differences. Where the function is not finite on one side, the other is taken.

    Args:
        readable: Whether values can be read, so that the other side is tried only if it is needed.
    """

    def __init__(
        self,
        function: Function,
        points: Tensor,
        value: Tensor,
        eps: float,
        typical: Tensor | None = None,
        readable: bool = True,
    ) -> None:
        self._function, self._points, self.value = function, points, value
        self._readable = readable
        self._steps = eps**0.5 * outward_sizes(points, eps, typical)

    def _difference(self, step: Tensor) -> Tensor:
        """Return f(x + step) - f(x), or f(x) - f(x - step) where the former is not finite."""
        change = self._function(self._points + step) - self.value
        if not (self._readable and bool(change.isfinite().all())):
            other = self.value - self._function(self._points - step)
            change = torch.where(change.isfinite(), change, other.nan_to_num(0.0, 0.0, 0.0))
        return change

    def _confirmed(self, step: Tensor) -> Tensor:
        """Return the change over `step`, checked against the change over a second such step.

        If the second change is far smaller, the first step crossed a jump, and the second is
        returned. If it is only somewhat smaller, the slope is infinite, as for a square root at
        zero, and zero is returned.
        """
        first = self._difference(step)
        second = self._difference(2 * step) - first
        ratio = (second / first).detach().abs()
        return torch.where(ratio < 0.02, second, torch.where(ratio < 0.8, 0.0, first))

    def product(self, vectors: Tensor) -> Tensor:
        """Return J v, from one difference along `vectors`."""
        length = (vectors / self._steps).abs().amax(-1, keepdim=True)
        length = length.masked_fill(length == 0, 1)
        return self._difference(vectors / length) * length

    def matrices(self, confirmed: bool = False) -> Tensor:
        """Return the Jacobians (..., m, n). This takes n calls, or 2 n if they are `confirmed`."""
        points = self._points
        axes = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
        return torch.stack([self.column(axis, confirmed) for axis in axes.unbind()], -1)

    def column(self, axis: Tensor, confirmed: bool = False) -> Tensor:
        """Return the derivative (..., m) along a unit vector of the basis."""
        points, change = self._points.detach(), self._confirmed if confirmed else self._difference
        step = ((points + self._steps) - points) * axis  # as it comes out after rounding
        return (change(step) / step.sum(-1, keepdim=True)).nan_to_num(0.0)

    def coupling(self, matrices: Tensor, share: float) -> Tensor:
        """Return whether the blocks are coupled, as `AutogradJacobian.coupling` does."""
        vectors = irregular(self._points, signed=False) * self._steps
        terms = matrices * vectors.unsqueeze(-2)
        mismatch = (self._difference(vectors) - terms.sum(-1)).abs().amax()
        rounding = 8 * torch.finfo(vectors.dtype).eps * self.value.abs().amax()
        differs = mismatch > max(share, 0.05) * terms.abs().sum(-1).amax() + rounding
        if not differs:
            return differs
        return self._difference(0 * vectors).abs().amax() <= rounding  # else the function is random


def contradicted_rows(
    function: Function,
    points: Tensor,
    value: Tensor,
    direction: Tensor,
    prediction: tuple[Tensor, Tensor, Tensor],
    eps: float,
) -> Tensor | None:
    """Return a mask (..., m) of a Jacobian's rows that are not finite or that differences refute.

    A mismatch counts only if it is about the same on both sides and at two distances. One that
    comes from a kink, curvature, rounding or noise is not. Return None if no row is marked.

    Args:
        prediction: The Jacobian times `direction`, the size of that product's terms, and the error
            that the product may have.
    """
    expected, size, allowed = prediction
    rounding, broken = 4 * eps * (size + value.abs()), expected.isfinite().logical_not()

    def mismatch_at(distance: float) -> Tensor:
        return (function(points.add(direction, alpha=distance)) - value) / distance - expected

    suspect, first = value.isfinite(), None
    for distance in (eps ** (1 / 3), -(eps ** (1 / 3)), eps**0.5, -(eps**0.5)):
        mismatch = mismatch_at(distance)
        # Outside the function's domain nothing is learnt, and these comparisons are false.
        cleared = mismatch.abs() <= allowed.add(rounding, alpha=1 / abs(distance))
        if first is None:
            first = mismatch
        else:
            cleared |= (mismatch - first).abs() > 0.8 * torch.maximum(mismatch.abs(), first.abs())
        suspect = suspect & ~cleared
        if not bool((suspect | broken).any()):
            return None
    if bool(broken.any()) or first is None:
        return suspect | broken
    # A function that rounds more coarsely than `eps` ignores small changes but follows large ones.
    near, far = ((x.abs() / size).where(suspect, 0.0).sum() for x in (first, mismatch_at(0.05)))
    return None if bool((far < near / 2) & (near < 2 * suspect.sum())) else suspect


@functools.lru_cache(maxsize=8)
def _drawn(shape: torch.Size, signed: bool) -> Array:
    draw = np.random.default_rng(0)
    return draw.uniform(0.5, 1, shape) * (draw.choice([-1, 1], shape) if signed else 1)


def irregular(like: Tensor, signed: bool) -> Tensor:
    """Return fixed pseudo-random numbers shaped like `like`, of magnitudes from 0.5 to 1.

    They are positive unless `signed`. The user's random generators are not touched.
    """
    return upload(_drawn(like.shape, signed), like.device, like.dtype)
