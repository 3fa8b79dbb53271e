"""Trains a torchcde model to tell the direction of noisy spirals. Argument: the steps."""

import sys

import torch
import torchcde
from torch import Tensor, nn


class Field(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 24), nn.Tanh())

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return self.net(z).view(-1, 8, 3)


torch.manual_seed(0)
t, labels = torch.linspace(0, 1, 8).expand(1000, -1), torch.randint(2, (1000,))
angles = 6 * torch.rand(1000, 1) + (2 * labels[:, None] - 1) * 1.5 * t
paths = torch.stack([t, angles.cos(), angles.sin()], -1)
paths[..., 1:] += 0.4 * torch.randn(1000, 8, 2)
coefficients = torchcde.natural_cubic_coeffs(paths)
first, field, last = parts = nn.ModuleList([nn.Linear(3, 8), Field(), nn.Linear(8, 2)])


def loss(rows: Tensor) -> Tensor:
    path = torchcde.CubicSpline(coefficients[rows])
    z = torchcde.cdeint(path, field, first(paths[rows, 0]), path.interval)
    return nn.functional.cross_entropy(last(z[:, -1]), labels[rows])


optimiser = torch.optim.Adam(parts.parameters(), lr=5e-3)
for _ in range(int(sys.argv[1])):
    optimiser.zero_grad()
    loss(torch.randint(700, (32,))).backward()
    optimiser.step()
with torch.no_grad():
    print(loss(torch.arange(700, 1000)).item())
