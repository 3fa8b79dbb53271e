"""The workloads of the speed benchmarks: four fields in float32, and sweeps in float64."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torchdiffeq
from torch import Tensor, nn

from torch_gmrk import odeint_posterior

RTOL, ATOL = 1e-5, 1e-6


class MLP(nn.Module):
    def __init__(self, size: int, hidden: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(size, hidden), nn.Linear(hidden, size)

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self.second(torch.tanh(self.first(y)))


class Elementwise(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.rate = nn.Parameter(-torch.rand(size))

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self.rate * y


@dataclass
class Workload:
    name: str
    func: nn.Module
    y0: Tensor
    t: Tensor

    @cached_property
    def cotangent(self) -> Tensor:
        """Training pulls this back, so that no loss function is part of the time."""
        return torch.randn(len(self.t), *self.y0.shape, device=self.y0.device)

    @cached_property
    def exact(self) -> Tensor:
        func, y0 = copy.deepcopy(self.func).cpu().double(), self.y0.cpu().double()
        with torch.no_grad():
            return torchdiffeq.odeint(func, y0, self.t.cpu().double(), rtol=1e-10, atol=1e-10)

    def error(self, y: Tensor) -> float:
        return float((y.detach().cpu() - self.exact).norm() / self.exact.norm())

    def with_bars(self, **settings: Any) -> tuple[Tensor, Tensor]:
        """Our posterior's mean and stddev."""
        post = odeint_posterior(self.func, self.y0, self.t, rtol=RTOL, atol=ATOL, **settings)
        return post.mean, post.stddev

    def runner(self, solve: Callable[[], Any], train: bool) -> Callable[[], Tensor]:
        """A pass of `solve`, which returns the solution or a tuple that starts with it."""

        def run() -> Tensor:
            with torch.set_grad_enabled(train):
                results = solve()
                results = results if isinstance(results, tuple) else (results,)
                if train:
                    self.func.zero_grad()
                    torch.autograd.backward(results, [self.cotangent] * len(results))
            return results[0]

        return run


def workloads(device: torch.device, horizon: float) -> list[Workload]:
    torch.manual_seed(0)
    specs = [
        ("small MLP", MLP(2, 50), (20, 2), 101),
        ("latent MLP", MLP(64, 128), (256, 64), 51),
        ("elementwise", Elementwise(256), (1024, 256), 21),
        ("long series", MLP(16, 32), (64, 16), 1001),
    ]
    return [
        Workload(
            name,
            func.to(device),
            torch.randn(shape).to(device),
            torch.linspace(0, horizon, n).to(device),
        )
        for name, func, shape, n in specs
    ]


def lorenz(xp: Any, y: Any, rho: Any) -> Any:
    a, b, c = y[..., 0], y[..., 1], y[..., 2]
    return xp.stack([10 * (b - a), a * (rho - c) - b, a * b - 8 / 3 * c], -1)


def lotka_volterra(xp: Any, y: Any, growth: Any) -> Any:
    prey, hunters = y[..., 0], y[..., 1]
    return xp.stack([growth * prey - prey * hunters, prey * hunters - 3 * hunters], -1)


@dataclass
class Sweep:
    """Many systems, each with its own value of one parameter."""

    name: str
    field: Callable[[Any, Any, Any], Any]
    y0: Tensor
    parameter: Tensor
    t: Tensor

    def func(self, t: Tensor, y: Tensor, parameter: Tensor) -> Tensor:
        return self.field(torch, y, parameter)


def sweeps(members: int) -> list[Sweep]:
    """Monte Carlo samples of the start and the parameter, and then a grid of the parameter."""
    torch.manual_seed(0)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return torch.empty(members, *shape, dtype=torch.float64).uniform_(low, high)

    t = torch.linspace(0, 1, 11, dtype=torch.float64)
    grid = torch.linspace(0, 1, members, dtype=torch.float64)
    ones = torch.ones(members, 3, dtype=torch.float64)
    return [
        Sweep("Lorenz, random", lorenz, uniform(0.5, 1.5, 3), uniform(0, 28), t),
        Sweep("Lotka-Volterra, random", lotka_volterra, uniform(0.5, 1.5, 2), uniform(1, 2), 5 * t),
        Sweep("Lorenz, grid", lorenz, ones, 28 * grid, t),
        Sweep("Lotka-Volterra, grid", lotka_volterra, ones[:, :2].clone(), 1 + grid, 5 * t),
    ]
