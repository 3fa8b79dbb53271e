"""The result of `odeint_filter`. Everything but the likelihood is computed on first access."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Normal

from ...common.arithmetic import safe_sqrt
from ...common.hints import State
from ...stats import Stats
from .algebra import Algebra, Covariance
from .smoother import FilterRecord, Smoother, smoother_for

Restore = Callable[..., State]  # from tensors of shape (..., N, d) to the user's structure


def _itself(values: Tensor) -> Tensor:
    return values


def _normal(mean: Tensor, stddev: Tensor) -> Normal:
    return Normal(mean, stddev, validate_args=False)  # a known state has the scale 0


class StateEstimate:
    """A Gaussian estimate of the state at each time.

    For a structured state, index the estimate to get that of one part.

    Attributes:
        t: The times, of shape (T,), or (T, B) if each member has its own.
        mean: Shape (T, *y0.shape), in the structure of `y0`.
        stddev: The standard deviation, with the shape and structure of `mean`.
    """

    def __init__(self, t: Tensor, mean: Tensor, stddev: Tensor, restore: Restore) -> None:
        self.t, self._flat, self._restore = t, (mean, stddev), restore
        self.mean: State = restore(_itself, mean)
        self.stddev: State = restore(_itself, stddev)

    @property
    def variance(self) -> State:
        """The square of `stddev`."""
        return self._restore(torch.square, self._flat[1])

    @property
    def marginal(self) -> State:
        """The marginal `Normal` distribution of each element at each time."""
        return self._restore(_normal, *self._flat)

    def __getitem__(self, key: Hashable) -> "StateEstimate":
        if isinstance(self.mean, Tensor):
            raise TypeError("Only the estimate of a structured state has parts; index its mean.")
        part = object.__new__(type(self))
        vars(part).update(vars(self), mean=self.mean[key], stddev=self.stddev[key])
        part._restore = lambda *arguments: self._restore(*arguments)[key]
        return part

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean}, stddev={self.stddev})"


class SmoothedEstimate(StateEstimate):
    """The smoother's estimate: the state at each time, given all the data."""

    def __init__(self, t: Tensor, filtered: Tensor, smoother: Smoother, restore: Restore) -> None:
        mean = filtered + smoother.corrections()
        super().__init__(t, mean, safe_sqrt(smoother.variances()), restore)
        self._filtered, self._smoother = filtered, smoother

    def rsample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> State:
        """Draw differentiable sample paths, of shape (*sample_shape, T, *y0.shape).

        The paths keep the correlations over time and between elements.
        """
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        like = self._flat[0]
        size = math.prod(shape), self._smoother.draws, *like.shape[1:]
        white = torch.randn(size, dtype=like.dtype, device=like.device, generator=generator)
        paths = self._filtered + self._smoother.draw(white)
        return self._restore(_itself, paths.reshape(*shape, *like.shape))

    def sample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> State:
        """Draw paths as `rsample` does, but without a gradient."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)


class FinishedFilter(Protocol):
    """What `FilterResult` reads from a filter that has reached its last time."""

    algebra: Algebra
    t: Tensor

    def restore(self, function: Callable[..., object], *series: Tensor) -> State:
        """Split tensors (..., N, d) like `y0`, and map `function` over the parts."""

    def means(self) -> Tensor:
        """Return the filtered means, of shape (T, N, d)."""

    def covariances(self) -> Covariance:
        """Return the filtered covariances, with a leading axis of T times."""

    def record(self) -> FilterRecord: ...

    def residuals(self) -> State:
        """Return the standardised innovations in the data's structure, or None without data."""


def _autograd_modes() -> tuple[bool, bool]:
    return torch.is_inference_mode_enabled(), torch.is_grad_enabled()


@dataclass(eq=False)
class FilterResult:
    """The result of a solve that a Kalman filter has conditioned on data.

    Attributes:
        log_likelihood: The log density of each member's data, of shape (*batch) and with all
            constants. It is NaN for a member that failed.
        stats: What the solve cost. The calls for Jacobians count as `calibration_calls`.
    """

    log_likelihood: Tensor
    stats: Stats
    _filter: FinishedFilter = field(repr=False)
    _modes: tuple[bool, bool] = field(default_factory=_autograd_modes, repr=False)

    @contextlib.contextmanager
    def _as_in_the_solve(self) -> Iterator[None]:
        """Restore the autograd modes of the solve, to compute a cached result.

        Otherwise a first access under `no_grad` would cache a result without a gradient.
        """
        with torch.inference_mode(self._modes[0]), torch.set_grad_enabled(self._modes[1]):
            yield

    @cached_property
    def filtered(self) -> StateEstimate:
        """The state at each time, given the data up to and at that time."""
        source = self._filter
        with self._as_in_the_solve():
            stddev = safe_sqrt(source.algebra.variance(source.covariances()))
            return StateEstimate(source.t, source.means(), stddev, source.restore)

    @cached_property
    def smoothed(self) -> SmoothedEstimate:
        """The state at each time, given all the data."""
        source = self._filter
        with self._as_in_the_solve():
            smoother = smoother_for(source.algebra, source.record())
            return SmoothedEstimate(source.t, source.means(), smoother, source.restore)

    @cached_property
    def residuals(self) -> State:
        """The standardised innovations, in the shape and structure of `data`.

        Each is a measurement minus its prediction, divided by the predicted standard deviation of
        that difference. They are NaN where nothing was observed. If the model is right, they are
        white noise.
        """
        with self._as_in_the_solve():
            return self._filter.residuals()
