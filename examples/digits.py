"""A neural ODE classifier for the 8 x 8 digits bundled with scikit-learn.

The data are E. Alpaydin's Optical Recognition of Handwritten Digits (1998), from the UCI Machine
Learning Repository.
"""

from collections.abc import Callable, Iterable

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

SPAN = torch.tensor([0.0, 1.0])
Data = tuple[Tensor, Tensor]


def load(device: torch.device) -> tuple[Data, Data]:
    """Training and held-out images with their labels."""
    images, labels = load_digits(return_X_y=True)
    x, held_x, y, held_y = train_test_split(
        images / 16, labels, test_size=0.25, random_state=0, stratify=labels
    )
    x, held_x = (torch.tensor(each).float().to(device) for each in (x, held_x))
    y, held_y = (torch.tensor(each).to(device) for each in (y, held_y))
    return (x, y), (held_x, held_y)


class Classifier(nn.Module):
    """An image flows along `forward` for one unit of time, and `head` reads the result."""

    def __init__(self) -> None:
        super().__init__()
        self.field = nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 64))
        self.head = nn.Linear(64, 10)

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self.field(y)

    def accuracy(self, features: Tensor, labels: Tensor) -> float:
        return float((self.head(features).argmax(1) == labels).float().mean())


def train(
    model: Classifier,
    data: Data,
    loss: Callable[[Tensor, Tensor], Tensor],
    epochs: Iterable[int],
    count: int,
) -> None:
    """Adam with a cosine schedule, for the `count` epochs that `epochs` runs through."""
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, count)
    for _ in epochs:
        for rows in torch.randperm(len(data[0])).split(128):
            optimiser.zero_grad()
            loss(data[0][rows], data[1][rows]).backward()
            optimiser.step()
        schedule.step()
