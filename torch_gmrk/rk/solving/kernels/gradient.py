"""A solve's kernels as one operation of autograd."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....autograd.first_order import refuse_second_derivative
from ....common.compat import has_no_storage
from ....common.tensors import Array
from ....compiler.native.launch import Kernel, Table, Tape

_NO_SECOND = (
    "A solve with options['compile'] has first derivatives only. For higher ones, leave the "
    "option out."
)
_MAPS: dict[int, Callable[[Tensor], Tensor]] = {}
_KEYS = itertools.count()


@torch.library.custom_op("torch_gmrk::linear_map", mutates_args=())
def _linear_map(vector: Tensor, key: int) -> Tensor:
    """Apply the function `_MAPS[key]` to a vector.

    This is a custom operation with no batching rule, so vmap calls it once for each vector.
    """
    return _MAPS[key](vector)


class Reversal(NamedTuple):
    """The backward kernel, with all that it needs besides the cotangents and the saved inputs.

    Attributes:
        constants: The kernel's arguments, with None for each trained one.
        results: The names of the buffers from which the kernel reads the cotangents.
        inputs: The names of the buffers to which it writes the gradients of inputs such as `y0`.
        optional: Whether it takes a buffer without rows for a result that has no cotangent.
    """

    kernel: Kernel
    tape: Tape
    slots: Array
    buffers: dict[str, Array]
    constants: list[Tensor | None]
    results: tuple[str, ...]
    inputs: tuple[str, ...]
    optional: bool

    def gradients(self, cotangents: Sequence[Tensor], given: Sequence[Tensor]) -> list[Tensor]:
        """Run the backward kernel, and return the gradient of each tensor in `given`.

        `given` has the inputs and then the trained arguments.
        """
        remaining = iter(given[len(self.inputs) :])
        arguments = [next(remaining) if x is None else x for x in self.constants]
        found = [x.new_zeros(x.shape) for x in given[: len(self.inputs)]]
        buffers: dict[str, Table] = dict(self.buffers)
        buffers |= {name: x.contiguous() for name, x in zip(self.results, cotangents, strict=True)}
        buffers |= {
            name: x if x.ndim == 3 else x.unsqueeze(0)
            for name, x in zip(self.inputs, found, strict=True)
        }
        flags = [x is None for x in self.constants]
        others = self.kernel.run(
            self.tape.members, self.slots, arguments, buffers, self.tape, flags
        )
        return [*found, *(x for x in others if x is not None)]

    def batched_gradients(
        self, cotangents: Sequence[Tensor], given: Sequence[Tensor]
    ) -> list[Tensor]:
        """Return `gradients` for cotangents batched by vmap, as in `jacobian(vectorize=True)`."""

        def flat_map(vector: Tensor) -> Tensor:
            return _flat(self.gradients(_parts(vector, cotangents), given))

        key = next(_KEYS)
        _MAPS[key] = flat_map
        try:
            return _parts(_linear_map(_flat(cotangents), key), given)
        finally:
            del _MAPS[key]


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.double().reshape(-1) for x in tensors])


def _parts(vector: Tensor, likes: Sequence[Tensor]) -> list[Tensor]:
    """Undo `_flat`: split a vector into tensors with the shapes and dtypes of `likes`."""
    pairs = zip(vector.split([x.numel() for x in likes]), likes, strict=True)
    return [part.reshape(x.shape).to(x.dtype) for part, x in pairs]


class Solved(torch.autograd.Function):
    """The autograd node of a forward kernel's results. Its backward runs the backward kernel."""

    @staticmethod
    def forward(
        ctx: Any, reversal: Reversal, results: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.reversal = reversal
        ctx.save_for_backward(*inputs)
        if reversal.optional:
            ctx.set_materialize_grads(False)
            ctx.absent = [x.new_empty(0, *x.shape[1:]) for x in results]
        return tuple(x.detach() for x in results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs, reversal = ctx.saved_tensors, ctx.reversal
        cotangents = [ctx.absent[i] if x is None else x for i, x in enumerate(grads)]
        with torch.no_grad():
            if any(map(has_no_storage, cotangents)):
                found = reversal.batched_gradients(cotangents, inputs)
            else:
                found = reversal.gradients(cotangents, inputs)
        sources = [*inputs, *cotangents]
        return None, None, *(refuse_second_derivative(x, sources, _NO_SECOND) for x in found)
