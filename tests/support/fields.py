"""Small problems that several test files use."""

import pytest
import torch
from torch import nn

from torch_gmrk.common.compat import TORCH

F64 = torch.float64
ORDERS = {
    "euler": 1,
    "midpoint": 2,
    "heun2": 2,
    "gmrk2": 2,
    "heun3": 3,
    "bosh3": 3,
    "rk4": 4,
    "dopri5": 5,
}
METHODS = list(ORDERS)
ADAPTIVE = ["bosh3", "dopri5"]
FIXED = [method for method in METHODS if method not in ADAPTIVE]
MODES = ["chain", "restart", "smooth", "continue"]


def needs_torch(version, feature):
    return pytest.mark.skipif(version > TORCH, reason=f"{feature}: needs torch {version}")


def tensor(values, **kwargs):
    return torch.tensor(values, dtype=F64, **kwargs)


ONE = tensor(1.0)


def linspace(start, end, count):
    return torch.linspace(start, end, count, dtype=F64)


def decay(t, y):
    return -y


def riccati(t, y):
    return t - y**2 / 2


def oscillator(t, y):
    return torch.stack([y[..., 1], -y[..., 0]], -1)


def circle(t):
    """The oscillator's solution from (1, 0)."""
    return torch.stack([t.cos(), -t.sin()], -1)


def wobble(t, y):
    """Nonlinear and not autonomous; from y(0) = 1 its solution is `wobble_solution`."""
    return -(y**2) * torch.cos(t) / 2


def wobble_solution(t):
    return 1 / (1 + t.sin() / 2)


def settings(method, step=0.1, tolerance=1e-6, **options):
    """Keyword arguments that give any method steps of a comparable size."""
    if method in ADAPTIVE:
        return {"method": method, "rtol": tolerance, "atol": tolerance, "options": options}
    return {"method": method, "options": {"step_size": step, **options}}


class MLP(nn.Module):
    def __init__(self, size=2, dtype=F64, dropout=0.0):
        super().__init__()
        layers = nn.Linear(size, 8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, size)
        self.net = nn.Sequential(*layers).to(dtype)

    def forward(self, t, y):
        return self.net(y) * (1 + torch.sin(t).reshape(-1, *[1] * (y.ndim - 1)) / 2)


class Counted:
    def __init__(self, func):
        self.func, self.times = func, []

    def __call__(self, t, y):
        self.times.append(t.detach())
        return self.func(t, y)

    @property
    def calls(self):
        return len(self.times)


def gradients(loss, *sources):
    """The gradients of modules and tensors, as a flat list."""
    inputs = [x for s in sources for x in (s.parameters() if isinstance(s, nn.Module) else [s])]
    return torch.autograd.grad(loss, inputs, materialize_grads=True)


def graph_size(tensor):
    """The number of nodes in the autograd graph behind a tensor."""
    seen, pending = set(), [tensor.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return len(seen)
