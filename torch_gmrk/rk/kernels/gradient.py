"""A solve's kernels as one operation of autograd."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.compat import has_no_storage
from ...common.tensors import Array
from ...compiler.native.launch import Kernel, Tape
from ..autograd.first_order import refuse_second_derivative

_NO_SECOND = (
    "A solve with options['compile'] has first derivatives only. For higher ones, leave the "
    "option out."
)
_MAPS: dict[int, Callable[[Tensor], Tensor]] = {}
_KEYS = itertools.count()


@torch.library.custom_op("torch_gmrk::linear_map", mutates_args=())
def _linear_map(vector: Tensor, key: int) -> Tensor:
    """Under vmap, PyTorch runs an operation without a batching rule once for each vector."""
    return _MAPS[key](vector)


class Reversal(NamedTuple):
    """What the backward kernel needs, besides the cotangents and the trained arguments.

    Attributes:
        constants: The kernel's arguments, with None for each trained one.
    """

    kernel: Kernel
    tape: Tape
    slots: Array
    buffers: dict[str, Array]
    constants: list[Tensor | None]

    def gradients(self, cotangents: Sequence[Tensor], trained: Sequence[Tensor]) -> list[Tensor]:
        """Return those of the first state and of the trained arguments."""
        remaining = iter(trained)
        arguments = [next(remaining) if x is None else x for x in self.constants]
        arrays = [x.detach().contiguous().numpy() for x in cotangents]
        first = np.empty((1, *arrays[0].shape[1:]), arrays[0].dtype)
        buffers = (
            self.buffers | dict(zip(("series", "table"), arrays, strict=False)) | {"y0": first}
        )
        flags = [x is None for x in self.constants]
        found = self.kernel.run(self.tape.members, self.slots, arguments, buffers, self.tape, flags)
        return [torch.from_numpy(first[0]), *(x for x in found if x is not None)]

    def batched_gradients(
        self, cotangents: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> list[Tensor]:
        """The same for cotangents that vmap has batched, as in `jacobian(vectorize=True)`."""

        def flat_map(vector: Tensor) -> Tensor:
            return _flat(self.gradients(_parts(vector, cotangents), inputs[1:]))

        key = next(_KEYS)
        _MAPS[key] = flat_map
        try:
            return _parts(_linear_map(_flat(cotangents), key), inputs)
        finally:
            del _MAPS[key]


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.double().reshape(-1) for x in tensors])


def _parts(vector: Tensor, likes: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(vector.split([x.numel() for x in likes]), likes, strict=True)
    return [part.reshape(x.shape).to(x.dtype) for part, x in pairs]


class Solved(torch.autograd.Function):
    """Makes a forward kernel's results depend on its first state and its trained arguments."""

    @staticmethod
    def forward(ctx: Any, reversal: Reversal, results: list[Array], *inputs: Tensor) -> Any:
        ctx.reversal = reversal
        ctx.save_for_backward(*inputs)
        return tuple(map(torch.from_numpy, results))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        inputs, reversal = ctx.saved_tensors, ctx.reversal
        if any(map(has_no_storage, grads)):
            with torch.no_grad():
                found = reversal.batched_gradients(grads, inputs)
        else:
            found = reversal.gradients(grads, inputs[1:])
        sources = [*inputs, *grads]
        return None, None, *(refuse_second_derivative(x, sources, _NO_SECOND) for x in found)
