"""The adjoint system.

With a = dL/dy, it is a' = -a df/dy, alongside y itself and the integrals of -a df/dt and
-a df/dp. Its state is torchdiffeq's, `(adj_t, y, adj_y, *adj_params)`, which norms and callbacks
see.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.graph import needs_grad
from ...common.hints import Args, Func, State
from ...common.saved_context import SavedModes
from ...common.tensors import upload
from ..inputs.field import Field
from ..inputs.problem import CALLBACKS
from ..inputs.state import Layout, leaves, rebuild
from .parameters import unlisted_leaves, warn_of_unlisted


def cast_like(value: Tensor, like: Tensor) -> Tensor:
    """A gradient, in the dtype and on the device of what it belongs to."""
    value = value.real if value.is_complex() and not like.is_complex() else value
    return upload(value, like.device, like.dtype)


class AdjointSystem:
    """Its state is one flat tensor, which `layout` splits into the tuple.

    Attributes:
        sources: The parameters, and the tensors in `args` that need a gradient.
        in_time: Whether the gradient in time is wanted.
    """

    def __init__(
        self,
        func: Func,
        args: Args,
        parameters: Sequence[Tensor],
        state: Layout,
        time_dtype: torch.dtype,
        modes: SavedModes,
        in_time: bool,
    ) -> None:
        # Fresh leaves stop each vector-Jacobian product at args, short of what made them.
        own_args = [x.detach().requires_grad_() if needs_grad(x) else x for x in leaves(args)]
        self.sources = [*parameters, *filter(needs_grad, own_args)]
        self.field = Field(func, state, rebuild(args, iter(own_args)))
        self.time_dtype, self.in_time = time_dtype, in_time
        self._modes, self._checked = modes, False

        time = torch.zeros((), dtype=state.real_dtype, device=state.device)
        y = torch.zeros(state.shape, dtype=state.work_dtype, device=state.device)
        self.zeros = (time, y, y, *(y.new_zeros(x.shape, dtype=x.dtype) for x in self.sources))
        self.layout = Layout(self.zeros)
        for name in CALLBACKS:
            if hasattr(func, f"{name}_adjoint"):
                setattr(self, name, getattr(func, f"{name}_adjoint"))

    def y_and_adjoint(self, state: Tensor) -> Sequence[Tensor]:
        inner = self.field.layout
        both = cast_like(state.narrow(0, 1, 2 * inner.size), self.zeros[1])
        return both.view(2, *inner.shape).unbind()

    def slope(self, t: Tensor, y: Tensor) -> Tensor:
        with self._modes.restored():
            return self.field.on_copy(t, y)

    def flat(self, t: Tensor, state: Tensor) -> Tensor:
        y, adjoint = self.y_and_adjoint(state)
        t = t.detach().to(self.time_dtype).requires_grad_(self.in_time)
        y = y.detach().requires_grad_()
        inputs = [t] * self.in_time + [y, *self.sources]
        products: Any = [None] * len(inputs)
        with torch.enable_grad():
            k = self.slope(t, y)
            unlisted = [] if self._checked else unlisted_leaves([k], [t, *inputs])
        if k.requires_grad:
            # The graph is kept because func may close over one that outlives this call.
            products = torch.autograd.grad(
                k, inputs, -adjoint, retain_graph=True, allow_unused=True
            )
        k, self._checked = k.detach(), True
        warn_of_unlisted(unlisted)

        parts = [products[0] if self.in_time else None, k, *products[self.in_time :]]
        pairs = zip(parts, self.zeros, strict=True)
        flat = [(zero if x is None else _dense_like(x, zero)).flatten() for x, zero in pairs]
        return torch.cat(flat).to(state.dtype)

    def __call__(self, t: Tensor, state: State) -> State:
        return self.layout.split(self.flat(t, self.layout.pack(state)))


def _dense_like(gradient: Tensor, zero: Tensor) -> Tensor:
    """An embedding's gradient may be sparse, and a scalar parameter's on the CPU."""
    if gradient.layout is torch.strided and gradient.device == zero.device:
        return gradient
    return gradient.to_dense().to(zero.device)
