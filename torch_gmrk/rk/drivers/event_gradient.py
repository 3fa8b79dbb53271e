"""The derivative of the time at which an event happens."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...common.compat import is_transformed
from ...common.hints import Args, Func, State
from ...common.tensors import is_differentiated
from ..inputs.field import Field
from ..inputs.state import Layout, leaves, rebuild
from .events import Event
from .first_order import first_order

_NO_SECOND = (
    "odeint_event gives first derivatives only: the event time is linked by a first-order "
    "expansion. For second derivatives, use odeint up to a fixed time."
)


def _partials(event: Event, t: Tensor, y: Tensor) -> Sequence[Tensor]:
    """Each member's derivatives of the event's value in time and in the state."""

    def total(t: Tensor, y: Tensor) -> Tensor:
        return event(t, y).sum()

    if is_transformed(y):
        return torch.func.grad(total, (0, 1))(t, y)
    return torch.autograd.functional.vjp(total, (t, y))[1]  # which lets event_fn call autograd


def link_event_time(
    func: Func, event_fn: Func, args: Args, t0: Tensor, time: Tensor, solution: State
) -> tuple[Tensor, State]:
    """Give the event's time its derivative, and the final state the part that follows from it.

    `solution` ends with the state at the constant `time`. By the implicit function theorem a
    change dg of the event's value there moves the event by -dg / (dg/dt), and the state with it.
    """
    parts = leaves(solution)
    layout = Layout(rebuild(solution, (part.select(0, 0) for part in parts)), time.ndim == 1)
    y0, y = (layout.pack([part.select(0, i) for part in parts]) for i in (0, -1))
    t0, now = (x.detach().to(layout.real_dtype).to(layout.device) for x in (t0, time))
    failed = now.isnan()
    if layout.per_sample:  # a failed member must not put its NaN into shared gradients
        now = torch.where(failed, t0, now)
        y = torch.where(failed.view(layout.member_shape), y0.detach().nan_to_num(), y)
    event = Event(event_fn, layout, t0.expand(now.shape), y0)
    value = event(now, y)
    if not is_differentiated(value):
        return time, solution

    with torch.no_grad():
        slope = Field(func, layout, args)(now, y.detach()).detach()
    in_time, in_state = _partials(event, now, y.detach())
    rate = (in_time + (in_state.conj() * slope).real.reshape(*layout.lead, -1).sum(-1)).detach()
    # An event at the very start, or one that is only touched, has no finite derivative.
    still = failed | (rate == 0)
    delay = first_order((value.detach() - value) / rate.masked_fill(still, torch.inf), _NO_SECOND)
    drift = slope.masked_fill(still.view(layout.member_shape), 0) * delay.view(layout.member_shape)
    drift = torch.stack([torch.zeros_like(drift), drift]).view(2, layout.batch, layout.size)
    moved = zip(parts, leaves(layout.unpack_series(drift)), strict=True)
    return time + delay.to(time), rebuild(solution, (part + extra for part, extra in moved))
