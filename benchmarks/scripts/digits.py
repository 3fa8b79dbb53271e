"""Trains a classifier of the digits. Arguments: the steps, and "adjoint" or "backpropagation"."""

import sys

import torch
import torchdiffeq
from sklearn.datasets import load_digits
from torch import Tensor, nn


class Field(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(32, 128), nn.Tanh(), nn.Linear(128, 32))

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self.net(y)


torch.manual_seed(0)
odeint = torchdiffeq.odeint_adjoint if sys.argv[2] == "adjoint" else torchdiffeq.odeint
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
first, field, last = parts = nn.ModuleList([nn.Linear(64, 32), Field(), nn.Linear(32, 10)])


def loss(rows: Tensor) -> Tensor:
    features = odeint(field, first(images[rows]), torch.tensor([0.0, 1.0]))[-1]
    return nn.functional.cross_entropy(last(features), labels[rows])


optimiser = torch.optim.Adam(parts.parameters(), lr=1e-3)
for _ in range(int(sys.argv[1])):
    optimiser.zero_grad()
    loss(torch.randint(1400, (128,))).backward()
    optimiser.step()
with torch.no_grad():
    print(loss(torch.arange(1400, len(images))).item())
