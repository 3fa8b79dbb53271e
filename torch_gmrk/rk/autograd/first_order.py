"""A guard for results whose first derivatives are right and whose second would not be."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class _Refuse(torch.autograd.Function):
    """Passes `value` on, and raises if anything is differentiated through it or `sources`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise RuntimeError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(ctx.message)


def refuse_derivative(value: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`value`, which raises `message` if it is differentiated with respect to `sources`."""
    return _Refuse.apply(message, value, *sources)


def refuse_second_derivative(gradient: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """A gradient, computed in a backward pass, that refuses to be differentiated again."""
    return refuse_derivative(gradient, sources, message) if torch.is_grad_enabled() else gradient


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return None, refuse_second_derivative(grads[0], ctx.saved_tensors, ctx.message)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return tangents[1].clone()


def first_order(value: Tensor, message: str) -> Tensor:
    """`value`, with a gradient that raises `message` if it is differentiated again."""
    return _FirstOrder.apply(message, value)
