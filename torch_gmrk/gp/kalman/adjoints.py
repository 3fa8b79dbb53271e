"""Full covariances with derivatives in closed form, for training on large states.

Autograd keeps every intermediate matrix, and takes twelve matrix products for the gradient of an
update. The formulas here keep no intermediates and take three. They support reverse mode only.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .algebra import Covariance, Link, Update
from .full import Full, Pure

_Gradients = tuple[Tensor | None, ...]


class _Congruence(torch.autograd.Function):
    """`Full.congruence` with a closed-form backward pass, which is itself differentiable."""

    @staticmethod
    def forward(ctx: Any, algebra: Full, matrix: Tensor, inner: Tensor, plus: Tensor) -> Tensor:
        ctx.product = algebra.product
        ctx.save_for_backward(matrix, inner)
        return Full.congruence(algebra, matrix, inner, plus)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> _Gradients:
        (matrix, inner), product = ctx.saved_tensors, ctx.product
        pulled = product(grads[0] + grads[0].mT, matrix)
        if inner.ndim == 2:
            return None, pulled * inner.unsqueeze(1), (pulled * matrix).sum(1) / 2, grads[0]
        return None, product(pulled, inner), product(matrix.mT, pulled).mul_(0.5), grads[0]


class _Recomputed(torch.autograd.Function):
    """Calls a pure function, saves only its arguments, and calls it again in the backward pass.

    Unlike `torch.utils.checkpoint`, it builds no graph in the forward pass.
    """

    @staticmethod
    def forward(ctx: Any, function: Pure, *given: Tensor) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.save_for_backward(*given)
        ctx.set_materialize_grads(False)
        return tuple(function(*given))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> _Gradients:
        return None, *_by_autograd(ctx.function, ctx.saved_tensors, grads)


def _by_autograd(function: Pure, given: Sequence[Tensor], grads: _Gradients) -> _Gradients:
    """Call `function(*given)` again, and backpropagate `grads` from its results to `given`."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        given = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in given]
        pairs = zip(function(*given), grads, strict=True)
        used = [(x, grad) for x, grad in pairs if grad is not None and x.requires_grad]
    if not used:
        return (None,) * len(given)
    results, seeds = zip(*used, strict=True)
    return torch.autograd.grad(results, given, seeds, create_graph=again, allow_unused=True)


def _conditioned(algebra: Full, selects: bool, *given: Tensor) -> tuple[Any, ...]:
    """Return the results of `Full.condition` as a flat tuple of tensors.

    `given` holds the predicted covariance, the design and the target.
    """
    update = Full.condition(algebra, Covariance(given[0]), given[1], given[2], selects)
    shift, covariance, innovation_variance, deviance, link = update
    assert link is not None
    return shift, covariance.plain, deviance, innovation_variance, *link[:4]


class _Condition(torch.autograd.Function):
    """`Full.condition` with a closed-form backward pass for the gradient of the likelihood.

    The formulas cover first derivatives of the mean's correction, the covariance and the deviance.
    For any other output, and for higher derivatives, the update is repeated under autograd.
    """

    @staticmethod
    def forward(ctx: Any, algebra: Full, selects: bool, *given: Tensor) -> tuple[Tensor, ...]:
        results = _conditioned(algebra, selects, *given)
        ctx.settings = algebra, selects
        ctx.save_for_backward(*given, *results[:2], *results[4:7])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> _Gradients:
        (algebra, selects), saved = ctx.settings, ctx.saved_tensors
        if torch.is_grad_enabled() or any(x is not None for x in grads[3:]):
            function = partial(_conditioned, algebra, selects)
            return None, None, *_by_autograd(function, saved[:3], grads)
        return None, None, *_gradients(algebra, selects, saved, grads[:3])


def _gradients(
    algebra: Full, selects: bool, saved: tuple[Tensor, ...], grads: _Gradients
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients with respect to the predicted covariance, the design and the target.

    `grads` are the gradients with respect to the mean's correction, the updated covariance `after`
    and the deviance. The formulas use that the gain equals `after design^T`.
    """
    product, apply = algebra.product, algebra.apply
    _, design, target, shift, after, pull, kept, information = saved
    by_shift, by_after, by_deviance = (
        torch.zeros_like(like) if x is None else x
        for x, like in zip(grads, (shift, after, shift[:, 0]), strict=True)
    )
    twice, weight = by_after + by_after.mT, by_deviance.unsqueeze(-1)
    left = (apply(kept.mT, by_shift) - weight * pull).unsqueeze(-1)
    of_covariance = torch.addcmul(left * pull.unsqueeze(1), information, weight.unsqueeze(-1))
    of_covariance = of_covariance.add(product(kept.mT, product(twice, kept)), alpha=0.5)

    def measured(x: Tensor) -> Tensor:
        return design.squeeze(-1) * x if selects else apply(design, x)

    misfit, moved = target.squeeze(-1) - measured(shift), apply(after, by_shift)
    of_target = measured(moved) + 2 * weight * misfit
    inner = 2 * weight.unsqueeze(-1) * algebra.identity - product(after, twice)
    if selects:
        of_design = measured((inner * after).sum(-1)) + misfit * moved - of_target * shift
        return of_covariance, of_design.unsqueeze(-1), of_target.unsqueeze(-1)
    outer = misfit.unsqueeze(-1) * moved.unsqueeze(1) - of_target.unsqueeze(-1) * shift.unsqueeze(1)
    return of_covariance, outer + product(product(design, inner), after), of_target.unsqueeze(-1)


class FullWithAdjoints(Full):
    """Computes the same values as `Full`, with backward passes that need less memory and time."""

    def computed(self, function: Pure, *given: Tensor) -> Sequence[Tensor]:
        return _Recomputed.apply(function, *given)

    def congruence(self, matrix: Tensor, covariance: Tensor, plus: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return super().congruence(matrix, covariance, plus)
        return _Congruence.apply(self, matrix, covariance, plus)

    def condition(
        self, covariance: Covariance, design: Tensor, target: Tensor, selects: bool = False
    ) -> Update:
        if covariance.factor is not None:
            return super().condition(covariance, design, target, selects)
        given = covariance.plain, design, target
        shift, after, deviance, innovation_variance, *link = _Condition.apply(self, selects, *given)
        return Update(shift, Covariance(after), innovation_variance, deviance, Link(*link))
