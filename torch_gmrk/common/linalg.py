"""Factorisations and solves that work on every device.

Apple's MPS refuses these in complex numbers, and in older releases altogether. So on a device
without float64, which is how it shows itself, they and their derivatives run on the CPU.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .tensors import has_float64


def _on_any_device(operation: Callable[..., Any]) -> Callable[..., Any]:
    def call(*tensors: Tensor) -> Any:
        device = tensors[0].device
        if device.type in ("cpu", "cuda") or has_float64(device):
            return operation(*tensors)
        found = operation(*(x.cpu() for x in tensors))
        return found.to(device) if isinstance(found, Tensor) else [x.to(device) for x in found]

    return call


cholesky_ex = _on_any_device(torch.linalg.cholesky_ex)
inv_ex = _on_any_device(torch.linalg.inv_ex)
lu_factor_ex = _on_any_device(torch.linalg.lu_factor_ex)
lu_solve = _on_any_device(torch.linalg.lu_solve)
qr = _on_any_device(torch.linalg.qr)
solve_ex = _on_any_device(torch.linalg.solve_ex)
