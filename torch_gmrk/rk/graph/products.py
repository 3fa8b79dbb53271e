"""Small matrix products with a narrow side, as sums that the compiler fuses with their neighbours.

On a CPU, a call of the BLAS library costs more than such a product does. The first and last layers
of a network on a state of a few dimensions are of this kind, and so are their gradients.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

_NARROW, _WIDE, _FEW_PRODUCTS = 4, 16, 2**14
_ATEN = torch.ops.aten


def _product(a: Tensor, b: Tensor) -> Any:
    """`a @ b`, if its wide side is contiguous, so that the loop over it can be vectorised."""
    (rows, inner), columns = a.shape, b.shape[1]
    if not (a.is_cpu and a.dtype in (torch.float32, torch.float64)):
        return NotImplemented
    if not 0 < rows * inner * columns <= _FEW_PRODUCTS:
        return NotImplemented
    if columns >= _WIDE and b.stride(1) == 1:
        if inner <= _NARROW:
            terms = [a[:, i : i + 1] * b[i] for i in range(inner)]
            return sum(terms[1:], terms[0])
        if rows <= _NARROW:
            return (a.unsqueeze(2) * b).sum(1)
    if columns <= _NARROW:
        if inner >= _WIDE and a.stride(1) == b.stride(0) == 1:
            return (a.unsqueeze(1) * b.t()).sum(2)
        if rows >= _WIDE and a.stride(0) == 1:
            return (b.t().unsqueeze(2) * a.t()).sum(1).t().contiguous()
    return NotImplemented


def _product_plus(bias: Tensor, a: Tensor, b: Tensor, **factors: float) -> Any:
    product = NotImplemented if factors else _product(a, b)
    return product if product is NotImplemented else product + bias


NARROW_PRODUCTS = {_ATEN.mm.default: _product, _ATEN.addmm.default: _product_plus}


def is_better_by_columns(tensor: Tensor, node: Node) -> bool:
    """Whether `tensor`, the input `node` of a graph, is only a tall and narrow factor."""
    if tensor.ndim != 2 or not tensor.is_cpu or tensor.numel() > _FEW_PRODUCTS:
        return False
    return tensor.shape[0] >= _WIDE and tensor.shape[1] <= _NARROW and _only_multiplied(node)


def _only_multiplied(node: Node) -> bool:
    return all(
        _only_multiplied(user) if user.target is _ATEN.t.default else user.target in NARROW_PRODUCTS
        for user in node.users
    )
