"""The derivative of the time at which an event happens."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....autograd.first_order import first_order, refuse_derivative
from ....common.compat import is_transformed
from ....common.hints import Args, Func, State
from ....common.tensors import Array, is_differentiated, upload
from ...inputs.field import Field
from ...inputs.state import Layout, leaves, rebuild
from .function import EventFunction
from .search import EventResult

_NO_SECOND = (
    "An event's time has first derivatives only: it is linked by a first-order expansion. For "
    "second derivatives, use odeint up to a fixed time."
)
_BOOLEAN = (
    "The time of a boolean event has no derivative. Let event_fn return a real number that crosses "
    "zero, such as a - b for a > b, or detach the time."
)


class FollowedEvent:
    """Marks an `event_fn` whose final state moves with the event's time, as in `odeint_event`.

    `link_event_time` sets `linked`, so that the caller can tell that the derivative is in place.
    """

    def __init__(self, event_fn: Func) -> None:
        self.event_fn, self.linked = event_fn, False

    def __call__(self, t: Tensor, y: State) -> Tensor:
        return self.event_fn(t, y)


def link_event_time(
    func: Func, event_fn: Func, args: Args, t0: Tensor, y0: State, found: EventResult
) -> tuple[Tensor, State]:
    """Return the event's time with its derivative attached, and the solution.

    By the implicit function theorem, a change dg of the event's value at a constant time moves the
    event by -dg / (dg/dt). If `event_fn` is a `FollowedEvent`, the final state moves with that
    time. Otherwise it is differentiated at a constant time, as in torchdiffeq's `odeint`.
    """
    if isinstance(event_fn, FollowedEvent):
        event_fn.linked = True
    time, solution, parts = found.time.detach(), found.solution, leaves(found.solution)
    layout = Layout(y0, time.ndim == 1)
    y = layout.pack([part.select(0, -1) for part in parts])
    dtype = found.time_dtype or layout.real_dtype
    t0, now = (upload(x.detach(), layout.device, dtype) for x in (t0, time))
    failed = now.isnan()
    if layout.per_sample:  # a failed member must not put its NaN into shared gradients
        now = torch.where(failed, t0, now)
        y = torch.where(failed.view(layout.member_shape), layout.pack(y0).detach().nan_to_num(), y)
    if not (layout.structured or y0.is_contiguous()):
        y = torch.empty_like(y0, dtype=y.dtype).copy_(y)  # in the memory format that func knows

    function = EventFunction(event_fn, layout)
    values = function(now, y)
    if function.boolean and y.requires_grad:
        return refuse_derivative(time, [y], _BOOLEAN), solution
    of_jumps = None if found.at_jumps is None else found.at_jumps.delay()
    if of_jumps is None and not is_differentiated(values):
        return time, solution
    index, absent = _components(values, found.component, now == t0)

    def event(t: Tensor, y: Tensor) -> Tensor:
        return function(t, y).gather(1, index).sum()

    field = Field(func, layout, args)
    with field.without_graph(y.requires_grad):
        slope = field(now, y).detach()
    in_time, in_state = _partials(event, now, y.detach())
    rate = (in_time + (in_state.conj() * slope).real.reshape(*layout.lead, -1).sum(-1)).detach()
    # An event at the very start, or one that is only touched, has no finite derivative.
    still = failed | absent.view(layout.lead) | (rate == 0)
    value = values.gather(1, index).view(layout.lead)
    delay = first_order((value.detach() - value) / rate.masked_fill(still, torch.inf), _NO_SECOND)
    if found.at_jumps is not None and of_jumps is not None:  # such an event moves with its jump
        delay = delay + upload(of_jumps.view(layout.lead), delay.device, delay.dtype)
        still = still & upload(~found.at_jumps.members.reshape(layout.lead), still.device)
    time = time + upload(delay, time.device, time.dtype)
    if not isinstance(event_fn, FollowedEvent):
        return time, solution

    drift = slope.masked_fill(still.view(layout.member_shape), 0) * delay.view(layout.member_shape)
    drift = torch.stack([torch.zeros_like(drift), drift]).reshape(2, layout.batch, layout.size)
    moved = zip(parts, leaves(layout.unpack_series(drift)), strict=True)
    return time, rebuild(solution, (part + extra for part, extra in moved))


def _components(values: Tensor, known: Array | None, at_start: Tensor) -> tuple[Tensor, Tensor]:
    """Return the index (B, 1) of the component that caused each event, and whether none did.

    If the index is not `known`, the component nearest to zero is taken.
    """
    if known is None:
        nearest, index = values.detach().abs().min(1, keepdim=True)
        return index, (nearest == 0) & at_start.reshape(-1, 1)
    index = upload(known[:, None], values.device)
    return index.clamp_min(0), index < 0


def _partials(event: Func, t: Tensor, y: Tensor) -> Sequence[Tensor]:
    """Return the partial derivatives of the scalar `event` with respect to `t` and `y`."""
    if is_transformed(y):
        return torch.func.grad(event, (0, 1))(t, y)
    return torch.autograd.functional.vjp(event, (t, y))[1]  # which lets event_fn call autograd
