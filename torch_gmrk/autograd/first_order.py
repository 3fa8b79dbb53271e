"""Guards for results whose low derivatives are right and whose higher ones would not be."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor


class _Refuse(torch.autograd.Function):
    """Passes `value` on, and raises if anything is differentiated through it or `sources`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)


def refuse_derivative(value: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """Return a copy of `value` that raises `message` if it is differentiated.

    The copy counts as depending on `sources`, so a derivative with respect to them raises too.
    """
    return _Refuse.apply(message, value, *sources)


def refuse_second_derivative(gradient: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """Return `gradient`, made to raise `message` if it is differentiated again.

    Call this in a backward pass. `sources` are the tensors on which the gradient depends.
    """
    return refuse_derivative(gradient, sources, message) if torch.is_grad_enabled() else gradient


class _FirstOrder(torch.autograd.Function):
    """The identity, whose gradient raises if it is differentiated again."""

    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.message = inputs[0]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor]:
        return None, refuse_second_derivative(grads[0], ctx.saved_tensors, ctx.message)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[1].clone()


def first_order(value: Tensor, message: str) -> Tensor:
    """Return `value`, with a gradient that raises `message` if it is differentiated again."""
    return _FirstOrder.apply(message, value)


class _Counted(torch.autograd.Function):
    """The identity, which counts how often it has been differentiated and refuses a third time."""

    @staticmethod
    def forward(ctx: Any, message: str, order: int, value: Tensor, source: Tensor) -> Tensor:
        ctx.message, ctx.order = message, order
        ctx.save_for_backward(source)
        ctx.save_for_forward(source)
        return value.clone()

    @staticmethod
    def _next(ctx: Any, derivative: Tensor) -> Tensor:
        (source,) = ctx.saved_tensors
        if ctx.order == 0:
            return _Counted.apply(ctx.message, 1, derivative, source)
        # Refuse only a further derivative with respect to `source`. A Hessian-vector product also
        # differentiates once more, but with respect to its vector, and that is right.
        return derivative + refuse_derivative(torch.zeros_like(source), [source], ctx.message)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return (
            None,
            None,
            _Counted._next(ctx, grads[0]) if torch.is_grad_enabled() else grads[0],
            None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Counted._next(ctx, tangents[2]) if ctx.order == 0 else tangents[2].clone()


def second_order(value: Tensor, message: str) -> Tensor:
    """Return `value`, whose second derivative raises `message` if it is differentiated again."""
    return _Counted.apply(message, 0, value, value)
