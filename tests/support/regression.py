"""A linear stochastic system, conditioned on data by dense algebra."""

from typing import NamedTuple

import torch
from fields import F64


class Exact(NamedTuple):
    log_likelihood: torch.Tensor
    mean: torch.Tensor  # (T, d)
    covariance: torch.Tensor  # (T d, T d)

    @property
    def stddev(self):
        return self.covariance.diagonal().clamp_min(0).sqrt().view(self.mean.shape)


def discretised(matrix, process_std, h):
    """The transition and the noise of dy = matrix y dt + process_std dW, by Van Loan's method."""
    size, rate = len(matrix), torch.diag(process_std**2 * torch.ones(len(matrix), dtype=F64))
    drift = matrix if h >= 0 else -matrix
    block = torch.cat([torch.cat([-drift, rate], 1), torch.cat([0 * rate, drift.T], 1)])
    both = torch.linalg.matrix_exp(block * abs(h))
    return both[size:, size:].T, both[size:, size:].T @ both[:size, size:]


def regress(matrix, y0, t, data, noise_std, process_std=0.0, y0_std=0.0, design=None):
    """The joint Gaussian of all states, given all the data."""
    size, count = len(y0), len(t)
    means, blocks = [y0], {(0, 0): torch.diag(y0_std**2 * torch.ones(size, dtype=F64))}
    for i in range(1, count):
        step, noise = discretised(matrix, process_std, float(t[i] - t[i - 1]))
        means.append(step @ means[-1])
        blocks |= {(i, j): step @ blocks[i - 1, j] for j in range(i)}
        blocks[i, i] = blocks[i, i - 1] @ step.T + noise
    rows = [
        [blocks[i, j] if i >= j else blocks[j, i].T for j in range(count)] for i in range(count)
    ]
    mean, prior = torch.cat(means), torch.cat([torch.cat(row, 1) for row in rows])

    seen = ~data.flatten().isnan()
    design = torch.eye(size, dtype=F64) if design is None else design
    design = torch.block_diag(*[design] * count)[seen]
    noise = (noise_std**2 * torch.ones_like(data)).flatten()[seen]
    joint, residual = design @ prior @ design.T + noise.diag(), data.flatten()[seen] - design @ mean
    gain = torch.linalg.solve(joint, design @ prior).T
    deviance = residual @ torch.linalg.solve(joint, residual) + (2 * torch.pi * joint).logdet()
    mean = (mean + gain @ residual).view(count, size)
    return Exact(-deviance / 2, mean, prior - gain @ design @ prior)
