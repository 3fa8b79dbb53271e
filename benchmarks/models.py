"""Small trained models, in float64, with the quantities that their users report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from sklearn.datasets import load_digits, make_moons
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_gmrk import odeint

Quantities = dict[str, Callable[[Any], Tensor]]


@dataclass
class Model:
    """`func` is solved over `t` from `y0`; `other_y0` are further batches of the same data.

    Attributes:
        readout: The modules that the quantities use besides `func`.
        quantities: Functions of the solution. The first is the loss.
    """

    name: str
    func: nn.Module
    y0: Any
    other_y0: list[Any]
    t: list[float]
    readout: nn.Module
    quantities: Quantities
    smooth: bool = True


class Autonomous(nn.Sequential):
    def forward(self, t: Tensor, y: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(y)


def fit(modules: list[nn.Module], loss: Callable[[], Tensor], steps: int, rate: float) -> None:
    optimiser = torch.optim.Adam([p for module in modules for p in module.parameters()], rate)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    for module in modules:
        module.double().zero_grad()


def classifier(name: str, func: nn.Module, shape: tuple[int, ...], steps: int) -> Model:
    """It classifies E. Alpaydin's handwritten digits, as bundled with scikit-learn."""
    pixels, digits = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels / 16).float(), torch.tensor(digits)
    images = images.repeat(1, math.prod(shape) // 64).view(-1, *shape)
    head = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), 10))

    def loss() -> Tensor:
        rows = torch.randint(1500, (64,))
        y = odeint(func, images[rows], [0, 0.5, 1], method="rk4")
        return cross_entropy(head(y[-1]), labels[rows])

    fit([func, head], loss, steps, 1e-2)
    first, *others = images[1500:1756].double().split(64)
    quantities: Quantities = {
        "loss": lambda y: cross_entropy(head(y[-1]), labels[1500:1564]),
        "logits": lambda y: head(y[-1]),
        "batch mean": lambda y: y[-1].mean(0),
        "norm": lambda y: y[-1].norm(),
    }
    return Model(name, func, first, others, [0, 1], head, quantities, "ReLU" not in name)


class Flow(nn.Module):
    """A two-dimensional normalising flow, with its exact divergence."""

    def __init__(self) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(3, 48), nn.Linear(48, 2)

    def forward(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        z = state[0]
        hidden = self.inner(torch.cat([z, t.expand(len(z), 1)], 1)).tanh()
        loops = (self.outer.weight.T * self.inner.weight[:, :2]).sum(1)
        return self.outer(hidden), (1 - hidden.square()) @ loops


def log_density(y: tuple[Tensor, Tensor]) -> Tensor:
    return y[1][-1] - 0.5 * y[0][-1].square().sum(1) - math.log(2 * math.pi)


def flow(steps: int) -> Model:
    func = Flow()
    data = 1.5 * (torch.tensor(make_moons(2000, noise=0.08, random_state=0)[0]).float() - 0.4)

    def start(x: Tensor) -> tuple[Tensor, Tensor]:
        return x, x.new_zeros(len(x))

    def loss() -> Tensor:
        y0 = start(data[torch.randint(1500, (128,))])
        return -log_density(
            odeint(func, y0, [0, 1], method="rk4", options={"step_size": 0.25})
        ).mean()

    fit([func], loss, steps, 3e-2)
    first, *others = map(start, data[1500:].double().split(125))
    quantities: Quantities = {"loss": lambda y: -log_density(y).mean(), "log-density": log_density}
    return Model("flow", func, first, others, [0, 1], nn.Identity(), quantities)


class Hamiltonian(nn.Module):
    """Hamilton's equations for a learnt energy."""

    def __init__(self) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(2, 32), nn.Linear(32, 1)

    def energy(self, y: Tensor) -> Tensor:
        return self.outer(self.inner(y).tanh()).squeeze(-1)

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        slope = ((1 - self.inner(y).tanh().square()) * self.outer.weight) @ self.inner.weight
        return torch.stack([slope[:, 1], -slope[:, 0]], 1)


def hamiltonian(steps: int) -> Model:
    def pendulum(t: Tensor, y: Tensor) -> Tensor:
        return torch.stack([y[:, 1], -y[:, 0].sin()], 1)

    func, points, now = Hamiltonian(), 4 * torch.rand(256, 2) - 2, torch.zeros(())
    fit(
        [func], lambda: (func(now, points) - pendulum(now, points)).square().mean(), 3 * steps, 3e-2
    )
    first, *others = (2 * torch.rand(128, 2, dtype=torch.float64) - 1).split(32)
    t = [0, 0.7, 1.5, 2.2, 3]
    observed = odeint(pendulum, first, t) + 0.1 * torch.randn(len(t), 32, 2)
    quantities: Quantities = {
        "loss": lambda y: (y - observed.to(y)).square().mean(),
        "invariant": lambda y: func.energy(y[-1]),
        "mean invariant": lambda y: func.energy(y).mean(),
        "norm": lambda y: y[-1].norm(),
    }
    return Model("Hamiltonian", func, first, others, t, nn.Identity(), quantities)


def trained_models(seed: int, steps: int = 150) -> list[Model]:
    torch.manual_seed(seed)
    dense = [
        Autonomous(nn.Linear(64, 64), kind(), nn.Linear(64, 64)) for kind in (nn.Tanh, nn.ReLU)
    ]
    convolutional = Autonomous(
        nn.Conv2d(2, 8, 3, padding=1), nn.Tanh(), nn.Conv2d(8, 2, 3, padding=1)
    )
    return [
        classifier("tanh", dense[0], (64,), steps),
        classifier("ReLU", dense[1], (64,), steps),
        classifier("convolutional", convolutional, (2, 8, 8), steps),
        flow(steps),
        hamiltonian(steps),
    ]
