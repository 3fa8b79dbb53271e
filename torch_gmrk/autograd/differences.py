"""Jacobians by finite differences, to check autograd's and to stand in where it cannot follow.

Points and values have the shapes that `jacobian.py` describes.
"""

import torch
from torch import Tensor

from .jacobian import Function, irregular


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
