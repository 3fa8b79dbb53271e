"""The adjoint system.

With a = dL/dy, it is a' = -a df/dy, alongside y itself and the integrals of -a df/dt and
-a df/dp. Its state is torchdiffeq's, `(adj_t, y, adj_y, *adj_params)`, which norms and callbacks
see.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....common.graph import needs_grad
from ....common.hints import Args, Func, State
from ....common.tensors import cast, upload
from ....rerun.modes import SavedModes
from ...inputs.field import Field
from ...inputs.problem import CALLBACKS
from ...inputs.state import Layout, leaves, rebuild
from .parameters import unlisted_leaves, warn_of_unlisted


def cast_like(value: Tensor, like: Tensor) -> Tensor:
    """Convert a gradient to the dtype and device of `like`; for a real one, take the real part."""
    if value.dtype is like.dtype and value.device == like.device:
        return value
    value = value.real if value.is_complex() and not like.is_complex() else value
    return upload(value, like.device, like.dtype)


class AdjointSystem:
    """The right-hand side of the adjoint ODE.

    Its state is one flat tensor, which `layout` splits into `(adj_t, y, adj_y, *adj_params)`.
    `flat` takes the flat tensor, and calling the object takes the tuple.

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
        self.sees_time = False  # whether autograd has found that func depends on t

        self.field.has_warned = True  # the forward solve has given any warning
        time = torch.empty((), dtype=state.real_dtype, device=state.device)
        y = torch.empty(tuple(state.shape), dtype=state.work_dtype, device=state.device)
        local = [x if x.device == state.device else x.detach().to(y.device) for x in self.sources]
        self._examples = (time, y, y, *local)  # with the shape and dtype of each part
        self.layout = Layout(self._examples)
        for name in CALLBACKS:
            if hasattr(func, f"{name}_adjoint"):
                setattr(self, name, getattr(func, f"{name}_adjoint"))

    def initial_state(self, y: Tensor, adjoint: Tensor) -> Tensor:
        """Return the flat state for a flat `y` and `adjoint`, with the integrals at zero."""
        both = cast(torch.cat([y, adjoint]), self.layout.work_dtype)
        return torch.constant_pad_nd(both, (1, self.layout.size - 1 - both.shape[0]))

    def y_and_adjoint(self, state: Tensor) -> Sequence[Tensor]:
        """Return the parts `y` and `adj_y` of a flat state, in the shape and dtype of `y`."""
        inner = self.field.layout
        both = cast_like(state.narrow(0, 1, 2 * inner.size), self._examples[1])
        return both.view(2, *inner.shape).unbind()

    def slope(self, t: Tensor, y: Tensor) -> Tensor:
        """Return `func(t, y)`, evaluated under the modes of the forward solve."""
        with self._modes.restored():
            return self.field(t, y)

    def flat(self, t: Tensor, state: Tensor) -> Tensor:
        """Return the time derivative of the flat state."""
        y, adjoint = self.y_and_adjoint(state)
        t = cast(t, self.time_dtype)
        t = t.detach().requires_grad_() if self.in_time else t
        y = y.detach().requires_grad_()
        inputs = [t] * self.in_time + [y, *self.sources]
        products: Sequence[Tensor | None] = [None] * len(inputs)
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
        self.sees_time |= parts[0] is not None
        flat = list(map(_flat_like, parts, self._examples))
        return cast(torch.cat(flat), state.dtype)

    def __call__(self, t: Tensor, state: State) -> State:
        return self.layout.split(self.flat(t, self.layout.pack(state)))


def _flat_like(gradient: Tensor | None, like: Tensor) -> Tensor:
    """Return a gradient as a flat, dense tensor on the device of `like`; zeros for None.

    An embedding's gradient may be sparse, and a scalar parameter's may be on the CPU.
    """
    if gradient is None:
        return like.new_zeros(like.numel())
    if gradient.layout is not torch.strided or gradient.device != like.device:
        gradient = gradient.to_dense().to(like.device)
    return gradient.flatten()
