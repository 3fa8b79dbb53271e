"""One autograd node that stands for a graph, and builds it again when its gradient is needed."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Compute = Callable[[Sequence[Tensor]], Sequence[Tensor]]


def recomputed(compute: Compute, values: list[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return `values` with the derivatives of `compute(inputs)`, of any order.

    `values` must equal `compute(inputs)`, which is evaluated only during backward.
    """
    return list(_Recomputed.apply(compute, values, *inputs))


def _vector_jacobian_product(
    compute: Compute, inputs: Sequence[Tensor], grads: dict[int, Tensor], create_graph: bool
) -> Sequence[Tensor | None]:
    """Return the gradients of `inputs`, given those of `compute`'s outputs by their index."""
    with torch.enable_grad():
        outputs = compute(inputs)
    pairs = [(outputs[i], grad) for i, grad in grads.items() if outputs[i].requires_grad]
    if not pairs:
        return [None] * len(inputs)
    roots, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(roots, inputs, weights, create_graph=create_graph, allow_unused=True)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, compute: Compute, values: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.compute = compute
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *output_grads: Tensor | None) -> tuple[Tensor | None, ...]:
        compute, inputs = ctx.compute, ctx.saved_tensors
        grads = {i: grad for i, grad in enumerate(output_grads) if grad is not None}
        if not grads:
            return (None,) * (2 + len(inputs))
        leaves = [x.detach().requires_grad_() for x in inputs]
        results = list(_vector_jacobian_product(compute, leaves, grads, create_graph=False))
        found = {i: result for i, result in enumerate(results) if result is not None}
        if not (torch.is_grad_enabled() and found):
            return None, None, *results

        # For higher derivatives, the product is itself recomputed when it is needed.
        count, used_outputs, used_inputs = len(inputs), list(grads), list(found)

        def product(both: Sequence[Tensor]) -> list[Any]:
            weights = dict(zip(used_outputs, both[count:], strict=True))
            products = _vector_jacobian_product(compute, both[:count], weights, create_graph=True)
            return [products[i] for i in used_inputs]

        linked = recomputed(product, list(found.values()), [*inputs, *grads.values()])
        for i, result in zip(used_inputs, linked, strict=True):
            results[i] = result
        return None, None, *results
