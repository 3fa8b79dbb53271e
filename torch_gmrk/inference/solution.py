"""What every mode produces: a mean and an uncertainty that can be read at any query."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..common.hints import TimeLike
from ..common.tensors import HOST, Array, upload
from ..gp.markov import Correlation
from ..gp.posterior import Marginals, SignedError
from ..gp.tree import map_tensors
from ..rk.inputs.times import Times, as_time_tensor
from ..rk.solving.loop.dense import read_inside
from ..rk.solving.loop.readout import fill_missed
from ..rk.stepping.grid.grid import Grid, Location


class Query(NamedTuple):
    """Times at which a solve is read."""

    times: Times
    where: Location
    missed: Array  # the times that a failed member did not reach; they are moved to its last point


class Mean(Protocol):
    """The mean of a solve, which can be read at any time."""

    def at(self, where: Location) -> Tensor:
        """Return the mean, of shape (T, B, size)."""


class ErrorBars(NamedTuple):
    stddev: Tensor  # (T, B, size)
    correlation: Correlation
    error: SignedError | None = None


class Uncertainty(Protocol):
    """The result of a calibration, which gives the error bars of the `mean` at a query."""

    def at(self, query: Query, mean: Tensor) -> ErrorBars: ...


class UnitProcess(Protocol):
    """A mode's process for sigma = 1."""

    def correlation(self, where: Location) -> Correlation: ...

    def stddev(self, where: Location) -> Tensor:
        """Return the stddev, of shape (T, B), on the host."""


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

    def at(self, query: Query, mean: Tensor) -> ErrorBars:
        stddev = self.process.stddev(query.where).unsqueeze(-1) * self.unit
        stddev = upload(stddev, self.sigma.device, self.sigma.dtype) * self.sigma.abs()
        return ErrorBars(stddev, self.process.correlation(query.where))


def locate(grid: Grid, times: Times) -> Query:
    """Return where `times` fall in `grid`, and which of them a failed member did not reach."""
    missed = times.values > grid.points[-1]
    if missed.any():
        times = Times(
            times.values.clip(max=grid.points[-1]), times.sign, times.tangent, times.dtype
        )
    return Query(times, grid.locate(times), missed)


def marginals_at(
    t: Tensor, query: Query, mean: Tensor, uncertainty: Uncertainty, detach: bool
) -> Marginals:
    """Return the posterior at the times `t`, given its mean there."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and not detach):
        bars = uncertainty.at(query, mean)
    if detach:
        bars = ErrorBars(*map_tensors(tuple(bars), Tensor.detach, host=True))
    stddev, correlation, error = bars
    if error is not None:
        error.value = fill_missed(error.value, query.missed)
    return Marginals(t, mean, fill_missed(stddev, query.missed), correlation, error)


@dataclass
class Solution:
    """A solve that kept every step, as the source of posteriors at new times."""

    grid: Grid = field(metadata=HOST)
    span: Times = field(metadata=HOST)
    per_sample: bool
    mean: Mean
    uncertainty: Uncertainty
    detach: bool

    def read(self, t: TimeLike) -> Marginals:
        """Return the posterior at the times `t`, which must lie in the solved interval."""
        query = locate(self.grid, read_inside(t, self.span, self.per_sample))
        mean = fill_missed(self.mean.at(query.where), query.missed)
        given = torch.atleast_1d(as_time_tensor(t))
        return marginals_at(given, query, mean, self.uncertainty, self.detach)
