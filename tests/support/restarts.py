"""Jumps as users write them without us: torchdiffeq, restarted at every time."""

import torch
import torchdiffeq


def with_restarts(func, y0, t, times, values, update=None, outputs="before"):
    """The solution at `t`, tightly solved. It is differentiable in all but tied times."""
    update = update or (lambda t, y, value: y + value)
    sign = 1 if t[-1] >= t[0] else -1
    marks = [(sign * float(time.detach()), 1, i, time) for i, time in enumerate(t)]
    for k, time in enumerate(times):
        if sign * t[0] <= sign * time <= sign * t[-1]:
            marks.append((sign * float(time.detach()), 2 * (outputs == "before"), k, time))
    y, now, rows = y0, t[0], []
    for _, kind, index, time in sorted(marks, key=lambda mark: mark[:3]):
        if time != now:
            y = torchdiffeq.odeint(func, y, torch.stack([now, time]), rtol=1e-11, atol=1e-12)[1]
        now = time
        if kind == 1:
            rows.append(y)
        else:
            y = update(time, y, None if values is None else values[index])
    return torch.stack(rows)
