"""Processes made of independent steps, whose errors are either forgotten or added up."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import safe_sqrt
from ..common.tensors import Array, Host, host_tensor, take, take_rows, upload
from .kernel import Nodes, end_stddev, step_stddev
from .markov import Carry, Chain, neighbours, sorting
from .white_noise import batches, error_rows, quadrature, whiten


def unit_errors(nodes: Nodes, sizes: Host, step: Array) -> tuple[Tensor, Tensor, Tensor]:
    """For sigma = 1 and steps of these sizes (N, B), the errors around each `step` (T, B).

    Returns the standard deviation of all earlier steps' errors, that of the step's own error at
    its end, and the unit (B,) of both, which keeps their squares in range.
    """
    sizes = torch.nn.functional.pad(host_tensor(sizes).abs(), (0, 0, 0, 1))
    longest = sizes.detach().amax(0).clamp_min(1e-300)
    full = (sizes / longest) ** (len(nodes) + 0.5)
    before = torch.nn.functional.pad(full.square().cumsum(0), (0, 0, 1, 0))
    unit = longest ** (len(nodes) + 0.5) * end_stddev(nodes)
    return safe_sqrt(take(before, step)), take(full, step), unit


def share_of_end(nodes: Nodes, position: Array, theta: Host) -> Tensor:
    """The standard deviation of R(theta) over that of R(1), on the host."""
    return step_stddev(nodes, position, theta) / end_stddev(nodes)


@dataclass
class Stepwise:
    """The correlation between times (T, B) that lie in independent steps.

    Errors add up if either `sizes`, for a constant scale, or `carried` and `full` are given; see
    `Carry` for the last two.
    """

    nodes: Nodes
    step: Array
    position: Array
    theta: Host = field(metadata={"host": True})
    sizes: Host | None = field(default=None, metadata={"host": True})
    carried: Tensor | None = None
    full: Tensor | None = None

    def chain(self) -> Chain:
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
            # No step is seen twice, so its derivatives need not be remembered.
            transition, end = transition[..., :1, :1], end[..., :1]
        if carried is None or full is None:
            return Chain(transition, tied, order)
        share = upload(
            share_of_end(self.nodes, position, theta)[..., None], full.device, full.dtype
        )
        return Chain(transition, tied, order, Carry(step, end, carried, full * share, full))

    def _links(self, pair: Array, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """How the state at the second theta correlates with that at the first, and with R(1)."""
        nodes, rule, ones = self.nodes, quadrature(self.nodes, pair, thetas), np.ones(len(pair))
        before, now = (whiten(error_rows(nodes, pair[:, i], thetas[:, i], rule)) for i in (0, 1))
        end = error_rows(nodes, ones, host_tensor(ones), rule)[:, 0] / end_stddev(nodes)
        return now @ before.mT, (now * end[:, None]).sum(2)
