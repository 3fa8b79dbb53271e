"""What `odeint_filter` returns. All but the likelihood is built when it is first asked for."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import Normal

from ...common.arithmetic import safe_sqrt
from ...stats import Stats
from .algebra import Algebra, Covariance
from .smoother import FilterRecord, Smoother, smoother_for

Restore = Callable[..., Any]  # from tensors of shape (..., N, d) to the user's structure


def _itself(values: Tensor) -> Tensor:
    return values


def _normal(mean: Tensor, stddev: Tensor) -> Normal:
    return Normal(mean, stddev, validate_args=False)  # a known state has the scale 0


class StateEstimate:
    """Gaussians for the state at each time. For a structured state, index it to get one part.

    Attributes:
        t: The times, of shape (T,), or (T, B) if each member has its own.
        mean: Shape (T, *y0.shape), in the structure of `y0`.
        stddev: Likewise.
    """

    def __init__(self, t: Tensor, mean: Tensor, stddev: Tensor, restore: Restore) -> None:
        self.t, self._flat, self._restore = t, (mean, stddev), restore
        self.mean: Any = restore(_itself, mean)
        self.stddev: Any = restore(_itself, stddev)

    @property
    def variance(self) -> Any:
        """The square of `stddev`."""
        return self._restore(torch.square, self._flat[1])

    @property
    def marginal(self) -> Any:
        """The distribution of each element at each time alone."""
        return self._restore(_normal, *self._flat)

    def __getitem__(self, key: Any) -> "StateEstimate":
        if isinstance(self.mean, Tensor):
            raise TypeError("Only the estimate of a structured state has parts; index its mean.")
        part = object.__new__(type(self))
        vars(part).update(vars(self), mean=self.mean[key], stddev=self.stddev[key])
        part._restore = lambda *arguments: self._restore(*arguments)[key]
        return part

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean}, stddev={self.stddev})"


class SmoothedEstimate(StateEstimate):
    """The state given all the data."""

    def __init__(self, t: Tensor, filtered: Tensor, smoother: Smoother, restore: Restore) -> None:
        mean = filtered + smoother.corrections()
        super().__init__(t, mean, safe_sqrt(smoother.variances()), restore)
        self._filtered, self._smoother = filtered, smoother

    def rsample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Any:
        """Paths, correlated over time and elements, of shape (*sample_shape, T, *y0.shape)."""
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        like = self._flat[0]
        size = math.prod(shape), self._smoother.draws, *like.shape[1:]
        white = torch.randn(size, dtype=like.dtype, device=like.device, generator=generator)
        paths = self._filtered + self._smoother.draw(white)
        return self._restore(_itself, paths.reshape(*shape, *like.shape))

    def sample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Any:
        """`rsample` without a gradient."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)


class FilterRun(Protocol):
    """A filter that has reached its last time."""

    algebra: Algebra
    t: Tensor

    def restore(self, function: Callable[..., Any], *series: Tensor) -> Any:
        """`function` of each part of these states, in the structure of `y0`."""

    def means(self) -> Tensor: ...

    def covariances(self) -> Covariance: ...

    def record(self) -> FilterRecord: ...

    def residuals(self) -> Any: ...


def _autograd_modes() -> tuple[bool, bool]:
    return torch.is_inference_mode_enabled(), torch.is_grad_enabled()


@dataclass(eq=False)
class FilterResult:
    """A solve that was conditioned on data.

    Attributes:
        log_likelihood: The log density of each member's data, of shape (*batch) and with all
            constants. It is NaN for a member that failed.
        stats: What the solve cost. The calls for Jacobians count as `calibration_calls`.
    """

    log_likelihood: Tensor
    stats: Stats
    _run: FilterRun = field(repr=False)
    _modes: tuple[bool, bool] = field(default_factory=_autograd_modes, repr=False)

    @contextlib.contextmanager
    def _as_in_the_solve(self) -> Iterator[None]:
        """Else a first look under `no_grad` would cost later uses their gradient."""
        with torch.inference_mode(self._modes[0]), torch.set_grad_enabled(self._modes[1]):
            yield

    @cached_property
    def filtered(self) -> StateEstimate:
        """The state at each time, given the data up to and at that time."""
        run = self._run
        with self._as_in_the_solve():
            stddev = safe_sqrt(run.algebra.variance(run.covariances()))
            return StateEstimate(run.t, run.means(), stddev, run.restore)

    @cached_property
    def smoothed(self) -> SmoothedEstimate:
        """The state at each time, given all the data."""
        run = self._run
        with self._as_in_the_solve():
            smoother = smoother_for(run.algebra, run.record())
            return SmoothedEstimate(run.t, run.means(), smoother, run.restore)

    @cached_property
    def residuals(self) -> Any:
        """Like `data`: its differences from the predictions, over their predicted stddevs.

        They are NaN where nothing was observed. If the model is right, they are white noise.
        """
        with self._as_in_the_solve():
            return self._run.residuals()
