"""Trains a normalising flow on two moons by its likelihood. Argument: the steps."""

import math
import sys

import torch
from sklearn.datasets import make_moons
from torch import Tensor, nn
from torchdiffeq import odeint


class Flow(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 2))

    def forward(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = state[0].requires_grad_()
            velocity = self.net(torch.cat([x, t.expand(len(x), 1)], 1))
            rows = [torch.autograd.grad(v.sum(), x, create_graph=True)[0] for v in velocity.T]
        return velocity, rows[0][:, 0] + rows[1][:, 1]


torch.manual_seed(0)
points, flow = torch.tensor(make_moons(4000, noise=0.1, random_state=0)[0]).float(), Flow()


def loss(x: Tensor) -> Tensor:
    z, volume = odeint(flow, (x, torch.zeros(len(x))), torch.tensor([0.0, 1.0]))
    return (z[-1].square().sum(1) / 2 + math.log(2 * math.pi) - volume[-1]).mean()


optimiser = torch.optim.Adam(flow.parameters(), lr=5e-3)
for _ in range(int(sys.argv[1])):
    optimiser.zero_grad()
    loss(points[torch.randint(3000, (128,))]).backward()
    optimiser.step()
print(loss(points[3000:]).item())
