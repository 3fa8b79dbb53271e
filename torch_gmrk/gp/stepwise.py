"""Error processes with independent steps, whose errors either restart at zero or add up."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import safe_sqrt
from ..common.tensors import HOST, Array, Host, host_tensor, take, take_rows, upload
from .kernel import Nodes, end_stddev, step_stddev
from .markov import Accumulation, Chain, neighbours, sorting
from .white_noise import batches, error_rows, quadrature, whiten


def unit_errors(nodes: Nodes, sizes: Host, step: Array) -> tuple[Tensor, Tensor, Tensor]:
    """Return the error's standard deviations for sigma = 1, given the step sizes (N, B).

    For each index in `step` (T, B), the first result is the stddev of the summed errors of all
    earlier steps, and the second is that of the step's own error at its end. Both are in units of
    the third result (B,), which keeps their squares from overflowing or underflowing.
    """
    sizes = torch.nn.functional.pad(host_tensor(sizes).abs(), (0, 0, 0, 1))
    longest = sizes.detach().amax(0).clamp_min(1e-300)
    full = (sizes / longest) ** (len(nodes) + 0.5)
    before = torch.nn.functional.pad(full.square().cumsum(0), (0, 0, 1, 0))
    unit = longest ** (len(nodes) + 0.5) * end_stddev(nodes)
    return safe_sqrt(take(before, step)), take(full, step), unit


def share_of_end(nodes: Nodes, position: Array, theta: Host) -> Tensor:
    """Return the standard deviation of R(theta) divided by that of R(1), on the host."""
    return step_stddev(nodes, position, theta) / end_stddev(nodes)


@dataclass
class Stepwise:
    """The correlation between times (T, B), when the errors of different steps are independent.

    The steps' errors add up if `sizes` is given, for a constant sigma, or if `carried` and `full`
    are given, which `Accumulation` describes. Otherwise each step's error starts from zero.
    """

    nodes: Nodes
    step: Array
    position: Array
    theta: Host = field(metadata=HOST)
    sizes: Host | None = field(default=None, metadata=HOST)
    carried: Tensor | None = None
    full: Tensor | None = None

    def chain(self) -> Chain:
        """Return the process at these times as a Markov chain of unit variance."""
        step, position, theta = self.step, self.position, host_tensor(self.theta)
        carried, full = self.carried, self.full
        order = sorting(step, position)
        if order is not None:
            step, position, theta = (take(each, order) for each in (step, position, theta))
            if carried is not None and full is not None:
                carried, full = take_rows(carried, order), take_rows(full, order)
        if self.sizes is not None:
            carried, full = (x[..., None] for x in unit_errors(self.nodes, self.sizes, step)[:2])

        together, tied, partner = neighbours(step, position)
        pair = np.stack([take(position, partner), position], -1).reshape(-1, 2)
        thetas = torch.stack([take(theta, partner), theta], -1).view(-1, 2)
        parts = [self._links(pair[some], thetas[some]) for some in batches(len(pair))]
        transition, end = (
            torch.cat(part).unflatten(0, step.shape) for part in zip(*parts, strict=True)
        )
        transition = transition * host_tensor(together)[..., None, None]
        if not (together & ~tied & (take(position, partner) != 0)).any():
            # No step contains two distinct times, so the state needs no derivatives.
            transition, end = transition[..., :1, :1], end[..., :1]
        if carried is None or full is None:
            return Chain(transition, tied, order)
        share = upload(
            share_of_end(self.nodes, position, theta)[..., None], full.device, full.dtype
        )
        return Chain(transition, tied, order, Accumulation(step, end, carried, full * share, full))

    def _links(self, pair: Array, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Return two correlations of the whitened state at the second column of `thetas`.

        They are its correlation with the state at the first column, and with R(1).
        """
        nodes, rule, ones = self.nodes, quadrature(self.nodes, pair, thetas), np.ones(len(pair))
        before, now = (whiten(error_rows(nodes, pair[:, i], thetas[:, i], rule)) for i in (0, 1))
        end = error_rows(nodes, ones, host_tensor(ones), rule)[:, 0] / end_stddev(nodes)
        return now @ before.mT, (now * end[:, None]).sum(2)
