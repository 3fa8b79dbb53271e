"""The Gaussian process that a solve returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from ..common.hints import TimeLike
from ..common.tensors import Array, cast_and_move, has_float64, real_dtype, take_rows, upload
from ..stats import Stats
from .markov import Chain, Correlation
from .observed import observation
from .tree import map_tensors, register_pytree


@dataclass
class SignedError:
    """The signed error estimate of the global calibration, with what is needed to judge it.

    Attributes:
        value: The estimate of the mean minus the true solution.
        lost: One where the solve and the half-step solve differ too much to extrapolate, and zero
            elsewhere. None stands for all zeros.
        steps: Shape (T, B): the number of steps whose rounding errors have accumulated.
    """

    value: Tensor
    lost: Tensor | None
    steps: Array


class Marginals(NamedTuple):
    """A solution at some times; `mean` and `stddev` have shape (T, B, size)."""

    t: Tensor
    mean: Tensor
    stddev: Tensor
    correlation: Correlation
    error: SignedError | None = None


class DenseSolution(Protocol):
    """A solve that can be evaluated at new times. The last axis of its tensors counts elements."""

    def read(self, t: TimeLike) -> Marginals: ...


@dataclass(eq=False, repr=False)
class Posterior:
    """A Gaussian process over time for each element of the state; elements are independent.

    It describes the solver's error, not uncertainty in the weights, the data or `y0`. Get one from
    `odeint_posterior` or `GMRKStep`. A complex element is circularly symmetric, and its variance is
    E|z - mean|^2.

    Attributes:
        t: The times, of shape (T,), or (T, B) if each member has its own.
        mean: Shape (T, *state).
        stddev: Shape (T, *state). It is infinite where the error could not be estimated.
        stats: What the solve cost.
    """

    t: Tensor
    mean: Tensor
    stddev: Tensor
    stats: Stats
    _correlation: Correlation
    _dense: DenseSolution | None
    _error: SignedError | None = None

    @property
    def error(self) -> Tensor:
        """The signed estimate of `mean` minus the truth. It needs `calibration="global"`."""
        return signed_error(self).value.to(self.mean.dtype)

    @property
    def corrected(self) -> Tensor:
        """`mean - error`: Richardson's extrapolation, for no further calls of `func`.

        It is NaN where the error is comparable to the solution itself, since extrapolation means
        nothing there.
        """
        estimate = signed_error(self)
        unusable = estimate.value.isfinite().logical_not()
        if estimate.lost is not None:
            unusable = unusable | (estimate.lost > 0)
        return (self.mean - self.error).masked_fill(unusable, math.nan)

    @property
    def variance(self) -> Tensor:
        """Shape (T, *state). It underflows or overflows long before `stddev` does."""
        return self.stddev.square()

    @property
    def marginal(self) -> Normal:
        """The marginal `Normal` at each time; for a complex state, of `view_as_real(state)`."""
        if self.mean.is_complex():
            scale = self.stddev.unsqueeze(-1) / math.sqrt(2)
            return Normal(torch.view_as_real(self.mean), scale, validate_args=False)
        return Normal(self.mean, self.stddev, validate_args=False)  # the scale is 0 at t[0]

    def covariance(self) -> Tensor:
        """Return each element's covariance across time, of shape (*state, T, T)."""
        chain = self._correlation.chain()
        stddev = self._flat(self.stddev, chain).squeeze(-1)
        matrix = chain.correlation(stddev)
        if chain.order is not None:
            back = np.argsort(chain.order, axis=0).T[:, None, :, None]
            index = upload(back, matrix.device).expand(matrix.shape)
            matrix = matrix.gather(2, index).gather(3, index.mT)
            stddev = _unsorted(stddev, chain)
        stddev = stddev.permute(1, 2, 0).unsqueeze(-1)
        matrix = (matrix * (stddev * stddev.mT)).to(self.stddev.dtype)
        return matrix.reshape(*self.mean.shape[1:], len(self.mean), len(self.mean))

    def rsample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw differentiable sample trajectories, of shape (*sample_shape, T, *state).

        For a quantity that pools elements, use `propagate` instead; see `sample`.
        """
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        chain, parts = self._correlation.chain(), 1 + self.mean.is_complex()
        like = self._flat(self.stddev, chain).squeeze(-1)
        paths = _unsorted(chain.sample(math.prod(shape) * parts, like, generator), chain)
        paths = paths.movedim(-1, 0).reshape(parts, *shape, *self.mean.shape)
        noise = torch.complex(*paths) / math.sqrt(2) if parts == 2 else paths.squeeze(0)
        return (self.mean + self.stddev * noise).to(self.mean.dtype)

    def sample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw trajectories as `rsample` does, but without a gradient.

        Do not use samples for a quantity that pools elements, such as a loss, a mean or an energy.
        Their elements are independent and real errors are not, so the quantity's stddev can be
        wrong by a factor of 50 either way. Use `propagate(fn, post)` for that.
        """
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    def log_prob(self, value: Tensor, noise_std: Tensor | float | None = None) -> Tensor:
        """Return each element's joint log density over time, at a cost linear in T.

        It works in float64 on CPU and CUDA, and in float32 elsewhere. It resolves a time's
        variance, given the earlier values, down to 64 ulps of its marginal variance; pass a
        `noise_std` if many times share a step.

        Args:
            value: Shape (..., T, *state), with NaN for what was not observed.
            noise_std: Independent observation noise; it broadcasts to (T, *state). Without it,
                times of zero variance (the first, and repeated ones) are left out.

        Returns:
            Shape (..., *state), in at least float32.
        """
        value, noise = observation(self.mean, value, noise_std, "value")
        lead, chain = value.shape[: value.ndim - self.mean.ndim], self._correlation.chain()
        result_dtype = torch.promote_types(self.stddev.dtype, torch.float32)
        # The filter subtracts variances of a smooth process, which takes many digits.
        dtype = torch.float64 if self.mean.device.type in ("cpu", "cuda") else result_dtype

        absent = value.isnan()
        residual = value.masked_fill(absent, 0) - self.mean
        lost = residual.isnan() & absent.logical_not()
        residual = residual.masked_fill(absent, math.nan)
        stddev = self.stddev.masked_fill(self.stddev.isnan(), 0)
        if residual.is_complex():
            parts = torch.stack([residual.real, residual.imag]).masked_fill(absent, math.nan)
            residual, stddev, noise = parts, stddev / math.sqrt(2), noise / math.sqrt(2)
        flat = (self._flat(x.to(dtype), chain) for x in (residual, stddev, noise.expand_as(stddev)))
        density = chain.log_density(*flat).movedim(-1, 0)
        density = density.reshape(1 + value.is_complex(), *lead, *self.mean.shape[1:]).sum(0)
        return density.masked_fill(lost.any(len(lead)), math.nan).to(result_dtype)

    def _flat(self, series: Tensor, chain: Chain) -> Tensor:
        """Reshape (..., T, *state) to (T, B, size, count), in time order and at least float32."""
        count, batch = math.prod(series.shape[: series.ndim - self.mean.ndim]), chain.tied.shape[1]
        size = math.prod(self.mean.shape[1:]) // batch
        flat = series.reshape(count, len(self.mean), batch, size).movedim(0, -1)
        flat = flat.to(torch.promote_types(flat.dtype, torch.float32))
        return flat if chain.order is None else take_rows(flat, chain.order)

    def __call__(self, t: TimeLike) -> "Posterior":
        """Return the posterior at other times, in any order. It needs `dense=True`.

        They must lie in the solved interval, except for a `GMRKStep`. A single time gives T = 1.
        """
        if self._dense is None:
            raise ValueError(
                "This posterior kept only its output times. To read it at others, pass dense=True "
                "to odeint_posterior."
            )
        return assemble(
            self._dense.read(t), self.mean.shape[1:], self.mean.dtype, self.stats, self._dense
        )

    def detach(self) -> "Posterior":
        """Return the same posterior, detached from the autograd graph."""
        return map_tensors(self, Tensor.detach, host=True)

    def to(self, *args: Any, **kwargs: Any) -> "Posterior":
        """Return the posterior on another device or in another precision, as `Tensor.to` would.

        `t` keeps its precision, and follows the mean only if the two shared a device.
        """
        mean, t = cast_and_move(self.mean, *_target(self.mean, *args, **kwargs)), self.t
        inexact = mean.is_complex() if self.mean.is_complex() else mean.is_floating_point()
        if not inexact:
            raise TypeError(f"A {self.mean.dtype} posterior cannot be converted to {mean.dtype}.")
        work = torch.promote_types(mean.dtype, torch.float32)

        def move(x: Tensor) -> Tensor:
            return cast_and_move(x, mean.device, work if x.is_complex() else work.to_real())

        if t.device == self.mean.device and (
            t.dtype is not torch.float64 or has_float64(mean.device)
        ):
            t = t.to(mean.device)
        stddev = cast_and_move(self.stddev, mean.device, mean.dtype.to_real())
        parts = map_tensors((self._correlation, self._dense, self._error), move)
        return Posterior(t, mean, stddev, self.stats, *parts)

    def __repr__(self) -> str:
        return (
            f"Posterior(times={len(self.mean)}, state={tuple(self.mean.shape[1:])}, "
            f"dtype={self.mean.dtype}, device={self.mean.device}, "
            f"dense={self._dense is not None}, stats={self.stats})"
        )


register_pytree(Posterior)


def _target(like: Tensor, *args: object, **kwargs: object) -> tuple[torch.device, torch.dtype]:
    """Return the device and dtype that `like.to(*args, **kwargs)` would have."""
    device, dtype = like.device, like.dtype
    for given in (*args, *(kwargs.get(name) for name in ("device", "dtype", "tensor", "other"))):
        if isinstance(given, Tensor):
            device, dtype = given.device, given.dtype
        elif isinstance(given, torch.dtype):
            dtype = given
        elif isinstance(given, (str, torch.device, int)) and not isinstance(given, bool):
            device = torch.device(given)
    return device, dtype


def signed_error(posterior: Posterior) -> SignedError:
    """Return the posterior's signed error estimate, or raise if its calibration gives none."""
    if posterior._error is None:
        raise ValueError(
            "This posterior has no signed estimate of its error. Get one from odeint_posterior "
            "with calibration='global', in the mode 'chain' or 'continue'."
        )
    return posterior._error


def assemble(
    marginals: Marginals,
    shape: Sequence[int],
    dtype: torch.dtype,
    stats: Stats,
    dense: DenseSolution | None,
) -> Posterior:
    """Build the `Posterior` of a state with this shape and dtype from its flat marginals."""
    t, mean, stddev, correlation, error = marginals
    mean = mean.to(dtype).reshape(len(mean), *shape)
    stddev = stddev.to(real_dtype(dtype)).reshape(mean.shape)
    if error is not None:
        error = map_tensors(error, lambda x: x.reshape(mean.shape))
    return Posterior(t, mean, stddev, stats, correlation, dense, error)


def _unsorted(series: Tensor, chain: Chain) -> Tensor:
    """Put a series that is sorted by time back into the order in which the times were given."""
    return series if chain.order is None else take_rows(series, np.argsort(chain.order, axis=0))
