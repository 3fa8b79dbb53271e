"""Samples a flow to a mixture around the digits, whose velocity is exact. Argument: the batches.

It prints the samples' RMS distance from the nearest digit, which should be the mixture's stddev.
"""

import sys

import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torchdiffeq import odeint

STDDEV = 0.3
centres = torch.tensor(load_digits().data[:500]).float() / 8 - 1


def velocity(t: Tensor, x: Tensor) -> Tensor:
    variance = (1 - t) ** 2 + (t * STDDEV) ** 2
    scores = (t * x @ centres.T - t**2 * centres.square().sum(1) / 2) / variance
    centre = scores.softmax(1) @ centres
    return centre + (t * STDDEV**2 - (1 - t)) / variance * (x - t * centre)


torch.manual_seed(0)
distances = []
with torch.no_grad():
    for _ in range(int(sys.argv[1])):
        samples = odeint(velocity, torch.randn(64, 64), torch.tensor([0.0, 1.0]))[-1]
        distances.append(torch.cdist(samples, centres).amin(1) / 8)
print(torch.cat(distances).square().mean().sqrt().item())
