"""Workloads in the shape of real programs. Each takes a library with torchdiffeq's functions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor, nn
from workloads import MLP


@dataclass
class Program:
    """`run(library, solve)` returns a result; `solve` is its `odeint` or `odeint_adjoint`."""

    name: str
    model: nn.Module
    run: Callable[[ModuleType, Callable[..., Tensor]], Tensor]
    adjoint: bool = True  # whether people train it with the adjoint too


def single_steps(method: str, device: torch.device, learned_times: bool = False) -> Program:
    """Fifty solves of one step each, so that the set-up is most of the time."""
    func, y0 = MLP(2, 50).to(device), torch.randn(20, 2).to(device)
    spans: Iterable[Tensor] = torch.rand(50, 2).mul(0.1).cumsum(1).to(device).unbind()
    name, model = f"one {method} step", func
    if learned_times:
        spans = nn.ParameterList(spans)
        name, model = f"{name}, learned times", nn.ModuleList([func, spans])

    def run(library: ModuleType, solve: Callable[..., Tensor]) -> Tensor:
        return torch.stack([solve(func, y0, t, method=method) for t in spans])

    return Program(name, model, run)


def ode_rnn(method: str, device: torch.device) -> Program:
    """Between 200 irregular observations, a hidden state takes one to four steps."""
    model = nn.ModuleList([MLP(20, 100), nn.GRUCell(4, 20)]).to(device)
    observations = torch.randn(200, 50, 4).to(device)
    times = torch.rand(201).mul(0.075).add(0.02).cumsum(0).tolist()

    def run(library: ModuleType, solve: Callable[..., Tensor]) -> Tensor:
        hidden = observations.new_zeros(50, 20)
        for start, end, x in zip(times, times[1:], observations, strict=False):
            t = torch.linspace(start, end, 2 + int((end - start) / 0.025), device=device)
            hidden = model[1](x, solve(model[0], hidden, t, method=method, rtol=1e-3)[-1])
        return hidden

    return Program(f"ODE-RNN, {method}", model, run)


class Ball(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gravity = nn.Parameter(torch.tensor([9.8], dtype=torch.float64))

    def forward(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return state[1], -self.gravity


def bouncing_ball(device: torch.device) -> Program:
    ball = Ball().to(device)

    def run(library: ModuleType, solve: Callable[..., Tensor]) -> Tensor:
        t, times = ball.gravity.new_zeros(()), []
        state = (ball.gravity.new_full((1,), 10.0), ball.gravity.new_zeros(1))
        for _ in range(5):
            t, (height, velocity) = library.odeint_event(
                ball,
                state,
                t,
                event_fn=lambda t, state: state[0] - 0.2,
                odeint_interface=solve,
                rtol=1e-8,
                atol=1e-8,
            )
            state = (height[-1] + 1e-7, -0.8 * velocity[-1])
            times.append(t)
        return torch.stack(times)

    return Program("bouncing ball", ball, run)


class Flow(nn.Module):
    """A continuous normalising flow, with Hutchinson's estimate of the divergence."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2)
        )
        self.register_buffer("noise", torch.randn(128, 2).sign())

    def forward(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        training = torch.is_grad_enabled()
        with torch.enable_grad():
            z = state[0] if state[0].requires_grad else state[0].detach().requires_grad_()
            velocity = 3 * self.net(torch.cat([z, t.expand(len(z), 1)], 1))
            (product,) = torch.autograd.grad(velocity, z, self.noise, create_graph=training)
        return velocity, -(product * self.noise).sum(1, keepdim=True)


def flow(device: torch.device) -> Program:
    func, t = Flow().to(device), torch.tensor([0.0, 1.0]).to(device)
    y0 = torch.randn(128, 2).to(device), torch.zeros(128, 1).to(device)

    def run(library: ModuleType, solve: Callable[..., Tensor]) -> Tensor:
        z, log_density = solve(func, y0, t, rtol=1e-5, atol=1e-5)
        return torch.cat([z[-1], log_density[-1]], 1)

    return Program("flow with a divergence", func, run)


class Convolutions(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(8, width)
        self.first = nn.Conv2d(width + 1, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        x = torch.cat([t.expand_as(y[:, :1]), self.norm(y).relu()], 1)
        return self.second(self.first(x).relu())


def convolutional_block(device: torch.device) -> Program:
    func, y0 = Convolutions().to(device), torch.randn(16, 32, 6, 6).to(device)
    t = torch.tensor([0.0, 1.0]).to(device)

    def run(library: ModuleType, solve: Callable[..., Tensor]) -> Tensor:
        return solve(func, y0, t, rtol=1e-3, atol=1e-3)[-1]

    return Program("convolutional block", func, run)


def sampler(method: str, steps: int, device: torch.device) -> Program:
    """Flow matching: noise is carried to samples in a few fixed steps."""
    func, noise = MLP(16, 128).to(device), torch.randn(64, 16).to(device)
    t, options = torch.tensor([0.0, 1.0]).to(device), {"step_size": 1 / steps}

    def run(library: ModuleType, solve: Callable[..., Tensor]) -> Tensor:
        return solve(func, noise, t, method=method, options=options)[-1]

    return Program(f"sampler, {steps} {method} steps", func, run, adjoint=False)


def programs(device: torch.device) -> list[Program]:
    torch.manual_seed(0)
    return [
        single_steps("euler", device),
        single_steps("rk4", device),
        single_steps("euler", device, learned_times=True),
        ode_rnn("euler", device),
        ode_rnn("dopri5", device),
        bouncing_ball(device),
        flow(device),
        convolutional_block(device),
        sampler("euler", 8, device),
        sampler("midpoint", 32, device),
    ]
