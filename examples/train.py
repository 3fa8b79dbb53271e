"""A script that knows only torchdiffeq, to try the launcher on: `torch-gmrk --report train.py`.

It learns a flow that rotates points by half a turn, and then applies it with eight Euler steps.
"""

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

torch.manual_seed(0)
net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))
optimiser = torch.optim.Adam(net.parameters(), lr=0.03)


def func(t: Tensor, y: Tensor) -> Tensor:
    return net(y)


for _ in range(200):
    points = torch.randn(64, 2)
    path = odeint(func, points, torch.tensor([0.0, 0.5, 1.0]))
    quarter_turn = torch.stack([-points[:, 1], points[:, 0]], 1)
    loss = (path[1] - quarter_turn).square().mean() + (path[2] + points).square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
print(f"Training loss: {loss.item():.2g}")

with torch.no_grad():
    points = torch.randn(1000, 2)
    path = odeint(func, points, torch.linspace(0, 1, 9), method="euler")
print(f"Loss with eight Euler steps: {(path[-1] + points).square().mean().item():.2g}")
