"""The posterior of `mode="smooth"` at any times: its mean, variance and correlation.

See `gains.py` for the white vector u that represents the filtered state at a step's start.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import safe_sqrt
from ..common.tensors import HOST, Array, Host, host_tensor
from .gains import Gains, smoothed_factors
from .markov import Chain, neighbours, sorting
from .white_noise import batches, embedding, error_rows, prior_rows, quadrature, taylor, whiten


class _Rows(NamedTuple):
    """The value and its q derivatives at P times, as weights on several white vectors.

    Attributes:
        rotated: The weights on the step's whitened innovations and on the next step's u.
        on_start: The weights on this step's u.
        on_noise: The weights on the step's process noise, in the coordinates of a quadrature rule
            that is also split at the requested times.
        basis: The noise coordinates that `Gains` uses, expressed in those of that finer rule.
    """

    rotated: Tensor
    on_start: Tensor
    on_noise: Tensor
    basis: Tensor


def _rows(gains: Gains, step: Array, positions: Array, thetas: Tensor, which: int = 0) -> _Rows:
    """Return the rows at column `which` of `thetas` (P, E), in coordinates that all share."""
    nodes, q, index = gains.nodes, len(gains.nodes), host_tensor(step)
    rule = quadrature(nodes, positions, thetas)
    position, theta = positions[:, which], thetas[:, which]
    on_noise = prior_rows(q, position, theta, rule)
    if not step.all():
        first = host_tensor(step == 0)[:, None, None]
        on_noise = torch.where(first, error_rows(nodes, position, theta, rule), on_noise)
    basis = embedding(nodes, rule)
    on_start = taylor(q, theta) @ gains.factor[index]
    rotated = torch.cat([on_start, on_noise @ basis.mT], 2) @ gains.rotation[index]
    return _Rows(rotated, on_start, on_noise, basis)


def _uncertain(gains: Gains, onward: Tensor, step: Array, rows: _Rows) -> Tensor:
    """Return the rows of the smoothed state's error, whose inner products are its covariances.

    They hold the weights on the next step's white vector (see `smoothed_factors`), on u, and on the
    step's noise.
    """
    d, index = len(gains.nodes) + 1, host_tensor(step)
    seen = rows.rotated @ gains.rotation[index].mT
    later = rows.rotated[..., -d:] @ onward[index]
    return torch.cat(
        [later, rows.on_start - seen[..., :d], rows.on_noise - seen[..., d:] @ rows.basis], 2
    )


def mean_weights(gains: Gains, step: Array, position: Array, theta: Host) -> Tensor:
    """Return the weights that turn the result of `MeanFilter.smooth` into the smoothed mean.

    The times have shape (T, 1), and the weights (T, 1, q + O + d).
    """
    step, theta = step[:, 0], host_tensor(theta)
    width, parts = gains.whitening.shape[1], []
    for some in batches(len(step)):
        rotated = _rows(gains, step[some], position[some], theta[some]).rotated
        on_residuals = rotated[:, :1, :width] @ gains.whitening[host_tensor(step[some])]
        polynomial = taylor(len(gains.nodes), theta[some, 0])[:, :1, 1:]
        parts.append(torch.cat([polynomial, on_residuals, rotated[:, :1, width:]], 2))
    return torch.cat(parts)


@dataclass
class Smoothed:
    """The smoother's process for sigma = 1, at times of shape (T, 1)."""

    gains: Gains = field(metadata=HOST)
    step: Array
    position: Array
    theta: Host = field(metadata=HOST)

    def stddev(self) -> Tensor:
        """Return the stddevs (T, 1) on the host, in units of each step's |h|^(q + 1/2)."""
        gains, onward = self.gains, smoothed_factors(self.gains)[0]
        step, position, theta = self.step[:, 0], self.position, host_tensor(self.theta)
        parts = []
        for some in batches(len(step)):
            rows = _rows(gains, step[some], position[some], theta[some])
            parts.append(_uncertain(gains, onward, step[some], rows)[:, 0].square().sum(1))
        observed = (position[:, 0] == 1) & gains.active[step, -1] & gains.values
        return safe_sqrt(torch.cat(parts).masked_fill(host_tensor(observed), 0))[:, None]

    def chain(self) -> Chain:
        """Return the process at these times as a Markov chain of unit variance."""
        order = sorting(self.step, self.position)
        rows = np.arange(len(self.step)) if order is None else order[:, 0]
        step, position = self.step[rows], self.position[rows]
        theta = host_tensor(self.theta)[host_tensor(rows), 0]
        together, tied, partner = neighbours(step, position)
        step, partner = step[:, 0], partner[:, 0]
        pair = np.stack([position[partner, 0], position[:, 0]], 1)
        thetas = torch.stack([theta[host_tensor(partner)], theta], 1)
        onward, whites = smoothed_factors(self.gains)
        parts = [
            self._links(onward, whites, step[i], pair[i], thetas[i]) for i in batches(len(step))
        ]
        inside, entering, leaving = (torch.cat(part).unbind() for part in zip(*parts, strict=True))

        across = whites[..., : whites.shape[1]].mT.unbind()
        moves = [torch.zeros_like(inside[0])]
        for j in range(1, len(step)):
            move = inside[j]
            if not together[j, 0]:
                move = entering[j]
                for skipped in range(step[j] - 1, step[j - 1], -1):
                    move = move @ across[skipped]
                move = move @ leaving[j - 1].T
            moves.append(move)
        return Chain(torch.stack(moves)[:, None], tied, order)

    def _links(
        self, onward: Tensor, whites: Tensor, step: Array, pair: Array, thetas: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return three correlation matrices of the state at the second column of `thetas`.

        They are its correlations with the state at the first column, with its own step's white
        vector, and with the next step's white vector.
        """
        gains, d, states = self.gains, whites.shape[1], []
        for i in (0, 1):
            rows = _rows(gains, step, pair, thetas, i)
            size = rows.on_start.detach().norm(dim=2)
            states.append(whiten(_uncertain(gains, onward, step, rows), size))
        before, now = states
        white = whites[host_tensor(step)]
        white = torch.cat([white[..., : 2 * d], white[..., 2 * d :] @ rows.basis], 2)
        return now @ before.mT, now @ white.mT, now[..., :d]
