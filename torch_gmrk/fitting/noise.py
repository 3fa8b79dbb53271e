"""The probability of the data, given the noise-free measurements.

Arrays have shape (K, V, B, T, m): K points of the search, V variants of each for finite
differences with the point itself first, and the data's shape.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from ..common.hints import Func, Result
from ..common.objects import Wrapper
from ..common.tensors import Array, download
from .inputs.data import Data
from .inputs.functions import Batched
from .model import Model
from .solver import Solver

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_HEAVY_TAILED = distributions.StudentT, distributions.Cauchy, distributions.Laplace


class Terms(NamedTuple):
    """Each measurement's log-probability, and the moments from which its information follows.

    The Fisher information is the sum of `weight (d mean / stddev)^2` and
    `scale_weight (d log stddev)^2`. In the gaps, `log_prob` and the weights are 0.
    """

    log_prob: Array
    mean: Array
    stddev: Array
    weight: Array
    scale_weight: Array

    def total(self) -> Array:
        """Return the log-likelihood of shape (K, V), which is -inf for a failure."""
        total = self.log_prob.sum((2, 3, 4))
        return np.where(np.isfinite(total), total, -np.inf)


def _weights(data: Data, log_prob: Array) -> Array:
    """Return each measurement's weight in the Fisher information: 1, or 0 in a gap.

    A censored one has the probability of not being censored, since one that was bound to be
    censored says nothing about its mean.
    """
    if not data.is_censored.any():
        return data.is_seen[None, None] * 1.0
    return np.where(data.is_censored, -np.expm1(log_prob[:, :1]), data.is_seen).clip(min=0)


def _log_ndtr(x: Array) -> Array:
    return torch.special.log_ndtr(torch.from_numpy(x)).numpy()


class GaussianNoise:
    """Noise with a known stddev, or an unknown one for each column.

    An unknown one is read from the table of parameters if that has columns for it. Otherwise it
    takes its best value at each point, so that the search need not look for it.
    """

    def __init__(self, data: Data, model: Model, known: Array | None) -> None:
        self._data, self._first_column = data, len(model.names.numbers)
        self.known = None if known is None else np.where(data.is_seen, known, 1.0)
        self.floor = 1e-9 * data.sizes()

    def best_stddev(self, mean: Array) -> Array:
        """Return the most likely stddevs: (..., B, T, m) to (..., m)."""
        data, axes = self._data, (-3, -2)
        errors = np.where(data.is_seen, data.values - mean, 0.0)
        if not data.is_censored.any():
            return np.maximum(np.sqrt(data.column_mean(errors**2)), self.floor)
        # Newton's method in the inverse stddev, in which the log-likelihood is concave.
        below = np.where(data.is_censored, errors, 0.0)
        count = (data.is_seen & ~data.is_censored).sum((0, 1))
        squares = ((errors - below) ** 2).sum(axes)
        start = np.sqrt((squares + (below.clip(max=0) ** 2).sum(axes)) / np.maximum(count, 1))
        inverse = 1 / np.where(count > 0, np.maximum(start, self.floor), data.sizes())
        for _ in range(8):
            u = below * inverse[..., None, None, :]
            ratio = np.exp(-(u**2) / 2 - LOG_ROOT_2PI - _log_ndtr(u))
            slope = count / inverse - inverse * squares + (below * ratio).sum(axes)
            bend = (below**2 * (ratio * (u + ratio)).clip(0, 1)).sum(axes)
            step = np.where(count > 0, slope / (count / inverse**2 + squares + bend), 0.0)
            inverse = np.minimum((inverse + step).clip(inverse / 4), 1 / self.floor)
        return 1 / inverse

    def terms(self, mean: Array, tables: Array, solver: Solver) -> Terms:
        data = self._data
        if self.known is not None:
            stddev = self.known[None, None]
        elif tables.shape[-1] > self._first_column:
            stddev = tables[..., None, self._first_column :]
        else:
            stddev = self.best_stddev(mean[:, :1])[..., None, None, :]
        errors = (data.values - mean) / stddev
        log_prob = -0.5 * errors**2 - (np.log(stddev) + LOG_ROOT_2PI)
        if data.is_censored.any():
            log_prob[:, :, data.is_censored] = _log_ndtr(errors[:, :, data.is_censored])
        log_prob[:, :, ~data.is_seen] = 0.0
        weight = _weights(data, log_prob)
        return Terms(log_prob, mean, stddev, weight, 2 * weight)


class DistributionNoise:
    """Noise that `noise(mean, p)` gives as a distribution, for the m measurements at one time."""

    def __init__(self, data: Data, model: Model, noise: Func) -> None:
        self._data, self._model, self._noise = data, model, noise
        self._censors = bool(data.is_censored.any())
        self._largest_limit = int(data.values[data.is_censored].max(initial=0))
        t, y, row = model.example
        mean = y if model.observe is None else model.observe.first
        # Trying it through `Batched` gives the usual errors for names.
        Batched(self._inspect, "noise", model.names, (mean, row))
        flat = data.values.reshape(-1, model.columns)
        filler = np.nan_to_num(flat[np.isnan(flat).argmin(0), np.arange(model.columns)], nan=1.0)
        self._values = np.where(data.is_seen, data.values, filler)
        example = t, mean, model.tensor(filler), torch.zeros_like(mean), row
        self._terms = Batched(self._terms_at_one_time, "noise", model.names, example)

    def _distribution(self, mean: Tensor, p: Mapping[str, object]) -> Distribution:
        found = self._noise(mean, p)
        while isinstance(found, distributions.Independent):
            found = found.base_dist
        return found

    def _inspect(self, mean: Tensor, p: Mapping[str, object]) -> Tensor:
        """Record what kind of distribution `noise` returns, and check the data against it."""
        found, data = self._distribution(mean, p), self._data
        if not isinstance(found, Distribution):
            raise TypeError(
                "noise(mean, p) must return a torch.distributions object, such as "
                f"Normal(mean, 0.1 * mean), got {type(found).__name__}."
            )
        name, shape = type(found).__name__, found.batch_shape + found.event_shape
        if shape not in ((), (1,), mean.shape):
            raise ValueError(
                f"noise returns a distribution of shape {tuple(shape)} for a mean of shape "
                f"{tuple(mean.shape)}. It is written for the measurements at one time."
            )
        is_partial = (data.is_seen.any(-1) != data.is_seen.all(-1)).any()
        if found.event_shape and (is_partial or self._censors):
            raise ValueError(
                f"{name} is a joint distribution, so a row of data must be whole or all NaN, and "
                "cannot be censored."
            )
        support = _optional(lambda: found.support)
        self._is_discrete = bool(support is not None and support.is_discrete)
        self.has_moments = _optional(lambda: _moments(found)) is not None
        if self._censors and _optional(lambda: self._log_cdf(found, mean)) is None:
            raise ValueError(f"censor_below needs the noise's cdf, which PyTorch's {name} lacks.")
        fixed = getattr(type(found), "support", None)
        if isinstance(fixed, constraints.Constraint) and not constraints.is_dependent(fixed):
            exact = data.is_seen & ~data.is_censored
            values = data.values[exact.all(-1)] if fixed.event_dim else data.values[exact]
            outside = download(fixed.check(torch.from_numpy(values))) == 0
            if outside.any():
                raise ValueError(
                    f"The data hold {values[outside][0]}, which is outside the support of {name}, "
                    f"{fixed}. Choose another distribution, or use censor_below or NaN for it."
                )
        return mean

    def _log_cdf(self, found: Distribution, value: Tensor) -> Tensor:
        if isinstance(found, distributions.LogNormal):
            found, value = found.base_dist, value.log()
        if isinstance(found, distributions.Normal):  # its own cdf underflows in the tail
            x = (found.loc - value) / (found.scale * math.sqrt(2))  # and log_ndtr has no vmap rule
            tail = (torch.special.erfcx(x) / 2).log() - x**2
            return torch.where(x > 0, tail, (-torch.erfc(-x) / 2).log1p())
        if not self._is_discrete:
            return found.cdf(value).log()
        counts = torch.arange(self._largest_limit + 1, dtype=value.dtype, device=value.device)
        each = found.log_prob(counts[:, None])
        return torch.where(counts[:, None] <= value, each, -torch.inf).logsumexp(0)

    def _terms_at_one_time(
        self, t: Tensor, mean: Tensor, value: Tensor, is_censored: Tensor, p: Mapping[str, object]
    ) -> list[Tensor]:
        """Return the log-probability, the mean and the stddev of the m measurements at one time."""
        found = self._distribution(mean, p)
        log_prob = found.log_prob(value) / (len(value) if found.event_shape else 1)
        if (support := _optional(lambda: found.support)) is not None:
            log_prob = torch.where(support.check(value), log_prob, -torch.inf)
        if self._censors:
            log_prob = torch.where(is_censored > 0, self._log_cdf(found, value), log_prob)
        for name, constraint in (_optional(lambda: found.arg_constraints) or {}).items():
            if name in vars(found) and constraint.event_dim == 0:
                log_prob = torch.where(constraint.check(vars(found)[name]), log_prob, torch.nan)
        # Without moments, the squared scores stand in for the information.
        moments = _moments(found) if self.has_moments else (log_prob, torch.ones_like(mean))
        return [x.expand(mean.shape) for x in (log_prob, *moments)]

    def terms(self, mean: Array, tables: Array, solver: Solver) -> Terms:
        data = self._data
        # A positive solution that has decayed to nothing can be negative by the solver's error.
        error = solver.roughness * np.fmax.reduce(abs(mean), 3, keepdims=True)
        mean = np.where((mean < 0) & (mean > -error), -mean, mean)
        arrays = [data.timeline.times[1:].T[..., None], mean, self._values, data.is_censored * 1.0]
        found = self._model.at_each_time(self._terms, arrays, tables, solver)
        log_prob, centre, stddev = np.split(found, 3, -1)
        log_prob = np.where(data.is_seen, log_prob, 0.0)
        weight = _weights(data, log_prob)
        # A rare count says far less about its scale than a Gaussian of the same moments does.
        damping = np.minimum(stddev[:, :1] ** 2, 1) if self._is_discrete else 1.0
        return Terms(log_prob, centre, stddev, weight, 2 * weight * damping)

    def stddev_for_filter(self) -> Batched:
        """Return `noise_std(t, mean, rows)`, for a distribution whose mean is its argument."""
        t, _, row = self._model.example
        mean = self._model.tensor(self._data.sizes())
        found = self._distribution(mean, self._model.names.dict_of(row))
        if found.event_shape or not (self.has_moments and torch.allclose(found.mean, mean)):
            raise ValueError(
                "With process_std the filter treats the noise as Gaussian, so noise(mean, p) must "
                f"have that mean and independent columns, which this {type(found).__name__} has "
                "not. Use Normal, and for relative errors observe and fit logarithms."
            )
        return Batched(_Stddev(self._noise), "noise", self._model.names, (t, mean, row))


class _Stddev(Wrapper):
    def __init__(self, noise: Func) -> None:
        self.function = noise

    def __call__(self, t: Tensor, mean: Tensor, p: Mapping[str, object]) -> Tensor:
        return self.function(mean, p).stddev.expand(mean.shape)


def _moments(found: Distribution) -> tuple[Tensor, Tensor]:
    """Return the mean and the stddev, or for a heavy-tailed distribution its location and scale.

    Heavy tails make the stddev far larger than the scale that sets the information.
    """
    if isinstance(found, _HEAVY_TAILED):
        return found.loc, found.scale
    return found.mean, found.stddev


def _optional(read: Callable[[], Result]) -> Result | None:
    """Return `read()`, or None if the distribution does not implement what it asks for."""
    try:
        return read()
    except NotImplementedError:
        return None
