"""What every mode produces: a mean and a spread that can be read at locations in the grid."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from ..gp.markov import Correlation
from ..gp.posterior import Marginals
from ..gp.tree import map_tensors
from ..rk.grid.grid import Grid, Location
from ..rk.inputs.times import Times, as_time_tensor
from ..rk.loop.dense import read_inside
from ..rk.loop.readout import fill_missed
from ..tensors import Array, upload

HOST = {"host": True}


class Mean(Protocol):
    def at(self, where: Location) -> Tensor:
        """The mean, of shape (T, B, size)."""


class Uncertainty(Protocol):
    def at(self, times: Times, where: Location) -> tuple[Tensor, Correlation]:
        """The standard deviation, of shape (T, B, size), and the correlation in time."""


class UnitProcess(Protocol):
    """A mode's process for sigma = 1."""

    def correlation(self, where: Location) -> Correlation: ...

    def stddev(self, where: Location) -> Tensor:
        """Of shape (T, B), on the host."""


@dataclass
class ConstantScale:
    """The unit process times `sigma * unit`.

    Attributes:
        sigma: Shape (B, size).
        unit: A further factor, applied on the host, where the range is wider.
    """

    process: UnitProcess = field(metadata=HOST)
    sigma: Tensor
    unit: float = 1.0

    def at(self, times: Times, where: Location) -> tuple[Tensor, Correlation]:
        stddev = self.process.stddev(where).unsqueeze(-1) * self.unit
        stddev = upload(stddev, self.sigma.device, self.sigma.dtype) * self.sigma.abs()
        return stddev, self.process.correlation(where)


def locate(grid: Grid, times: Times) -> tuple[Times, Location, Array]:
    """Place times in the grid. Those that a failed member missed are moved to its last point."""
    missed = times.values > grid.points[-1]
    if missed.any():
        times = Times(times.values.clip(max=grid.points[-1]), times.sign, times.shift, times.dtype)
    return times, grid.locate(times), missed


def read_uncertainty(
    uncertainty: Uncertainty, times: Times, where: Location, missed: Array, detach: bool
) -> tuple[Tensor, Correlation]:
    with torch.set_grad_enabled(torch.is_grad_enabled() and not detach):
        stddev, correlation = uncertainty.at(times, where)
    result = fill_missed(stddev, missed), correlation
    return map_tensors(result, Tensor.detach, host=True) if detach else result


@dataclass
class Solution:
    """A solve that kept every step, as the source of posteriors at new times."""

    grid: Grid = field(metadata=HOST)
    span: Times = field(metadata=HOST)
    per_sample: bool
    mean: Mean
    uncertainty: Uncertainty
    detach: bool

    def read(self, t: Any) -> Marginals:
        times, where, missed = locate(self.grid, read_inside(t, self.span, self.per_sample))
        mean = fill_missed(self.mean.at(where), missed)
        uncertainty = read_uncertainty(self.uncertainty, times, where, missed, self.detach)
        return Marginals(torch.atleast_1d(as_time_tensor(t)), mean, *uncertainty)
