"""The three likelihoods of a fit: the plain solution's, the filter's, and that of a guided solve.

Each has two parts. `solve` is expensive and smooth only up to the solver's error, so it is
differenced with large steps. `terms` is cheap and exact, so it is differenced with small ones.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import Array
from ..gp.kalman.result import FilterResult, SmoothedEstimate
from .inputs.data import Data, Timeline
from .inputs.functions import Batched, WithRows
from .model import Model, with_first_row
from .noise import LOG_ROOT_2PI, DistributionNoise, GaussianNoise, Terms
from .solver import Solver

Noise = GaussianNoise | DistributionNoise
_PATHS = 1000  # this many sampled paths leave an error of 2% in a stddev


class Likelihood(Protocol):
    """The probability of the data as a function of tables of parameters."""

    data: Data
    model: Model

    def solve(self, tables: Array, solver: Solver, strict: bool = False) -> Array:
        """Turn tables (K, V, B, P) into what `terms` needs, of shape (K, V, B, rows, m)."""

    def terms(self, solved: Array, tables: Array, solver: Solver) -> Terms: ...


class PlainLikelihood:
    """The data are the solution, seen through `observe` and the noise."""

    def __init__(self, model: Model, data: Data, noise: Noise) -> None:
        self.model, self.data, self.noise, self.terms = model, data, noise, noise.terms

    def solve(self, tables: Array, solver: Solver, strict: bool = False) -> Array:
        return self.predict(tables, self.data.timeline, solver, strict)

    def predict(
        self, tables: Array, timeline: Timeline, solver: Solver, strict: bool = False
    ) -> Array:
        """Return the noise-free measurements, of shape (..., B, T, m)."""
        states = self.model.states(tables, timeline.times, solver, strict)
        return self.model.measure(states, tables, timeline.times, solver)

    def residuals(self, table: Array, solver: Solver) -> Array:
        """Return the errors over their stddevs, of shape (B, T, m)."""
        tables = table[None, None]
        terms = self.terms(self.solve(tables, solver), tables, solver)
        is_defined = isinstance(self.noise, GaussianNoise) or self.noise.has_moments
        errors = (self.data.values - terms.mean)[0, 0]
        residuals = np.where(errors == 0, 0.0, errors / terms.stddev[0, 0])
        return np.where(self.data.is_censored | (not is_defined), np.nan, residuals)


def _innovations(out: FilterResult) -> list[Tensor]:
    """Return a filter's residuals (members, T, m) after `t0`, and its log-likelihoods."""
    return [out.residuals[1:].transpose(0, 1), out.log_likelihood]


def _split(data: Data, residuals: Array, log_likelihood: Array) -> tuple[Array, Array]:
    """Return the residuals with 0 in the gaps, and each series' sum of its log stddevs."""
    residuals = np.where(data.is_seen, residuals, 0.0)
    constant = LOG_ROOT_2PI * data.is_seen.sum((1, 2))
    return residuals, -log_likelihood - 0.5 * (residuals**2).sum((-2, -1)) - constant


class GuidedLikelihood:
    """Least squares on the errors of a filter that pulls the solution towards the data.

    The solution cannot drift out of phase with the data, which removes most local maxima.

    Args:
        variations: How much each element of the state varies, and each column of its measurement.
    """

    def __init__(self, model: Model, data: Data, variations: tuple[Array, Array]) -> None:
        self.model, self.data, self.terms = model, data, GaussianNoise(data, model, None).terms
        times = data.timeline.times
        spacing = abs(times[-1] - times[0]).sum() / data.is_seen.any(-1).sum() or 1.0
        # With these scales, each measurement pulls the solution about half of the way.
        self._process_std, self._noise_std = variations[0] / np.sqrt(spacing), variations[1]

    def solve(self, tables: Array, solver: Solver, strict: bool = False) -> Array:
        data, model = self.data, self.model

        def scales(series: Array, rows: Tensor) -> dict[str, object]:
            noise_std, process_std = map(model.tensor, (self._noise_std, self._process_std))
            return {"noise_std": noise_std, "process_std": process_std, "covariance": "diagonal"}

        times = data.timeline.times
        found = model.filtered(tables, times, solver, strict, data.values, scales, _innovations)
        residuals, logs = _split(data, *found)
        # The residuals are scaled by the geometric mean of their stddevs, or wider ones would win.
        logs = logs - (data.is_seen * np.log(self._noise_std)).sum((1, 2))
        factor = np.exp(logs / np.maximum(data.is_seen.sum((1, 2)), 1))[..., None, None]
        return np.nan_to_num(data.values) - residuals * factor * self._noise_std


class FilterLikelihood:
    """The state has process noise, and the full filter gives the data's likelihood.

    `solve` returns the standardised residuals, and in a last row the sum of their log stddevs.
    """

    def __init__(
        self, model: Model, data: Data, noise: Noise, process_std: Array | Batched
    ) -> None:
        self.model, self.data, self.noise, self._process_std = model, data, noise, process_std
        if data.is_censored.any():
            raise ValueError(
                "The filter cannot use censored data, so censor_below needs process_std=0. Or "
                "write NaN for those data."
            )
        self._stddev = noise.stddev_for_filter() if isinstance(noise, DistributionNoise) else None
        # The steps for finite differences follow from the size of the data beside their noise.
        self._offset = np.nan_to_num(10 * data.values / data.stddevs())

    def _run(
        self,
        tables: Array,
        solver: Solver,
        strict: bool,
        read: Callable[[FilterResult], list[Tensor]],
        timeline: Timeline | None = None,
    ) -> list[Array]:
        """Run the filter for each table of parameters, and return `read` of its result.

        A `timeline` must begin with the data's own times, and may add more.
        """
        model, data, process_std = self.model, self.data, self._process_std

        def placed(values: Array, gap: float) -> Array:
            if timeline is None:
                return values
            added = np.full((len(timeline.is_padding) - values.shape[1], *values[:, 0].shape), gap)
            return timeline.sort(np.concatenate([values.swapaxes(0, 1), added]))

        def scales(series: Array, rows: Tensor) -> dict[str, object]:
            noise_std: Tensor | WithRows = rows[:, len(model.names.numbers) :]
            if self._stddev is not None:
                noise_std = WithRows(self._stddev, model.own(rows))
            elif isinstance(self.noise, GaussianNoise) and self.noise.known is not None:
                noise_std = model.tensor(with_first_row(placed(self.noise.known, 1), series, 1))
            if not callable(process_std):
                return {"noise_std": noise_std, "process_std": model.tensor(process_std[series])}
            # Only its square matters. A start for which it is not finite fails in `solve`.
            return {"noise_std": noise_std, "process_std": process_std(rows).abs().nan_to_num(0, 0)}

        times = (timeline or data.timeline).times
        return model.filtered(
            tables, times, solver, strict, placed(data.values, np.nan), scales, read
        )

    def solve(self, tables: Array, solver: Solver, strict: bool = False) -> Array:
        residuals, logs = _split(self.data, *self._run(tables, solver, strict, _innovations))
        if callable(self._process_std):
            with solver.evaluating():
                scale = self._process_std(self.model.tensor(tables).flatten(0, -2))
            logs[~scale.isfinite().all(1).cpu().numpy().reshape(logs.shape)] = np.nan
        last = np.zeros_like(residuals[..., :1, :])
        last[..., 0, 0] = logs
        return np.concatenate([residuals, last], -2)

    def terms(self, solved: Array, tables: Array, solver: Solver) -> Terms:
        residuals, is_seen = solved[..., :-1, :], self.data.is_seen
        log_prob = -0.5 * residuals**2 - LOG_ROOT_2PI * is_seen
        log_prob[..., 0, 0] -= solved[..., -1, 0]
        weight = is_seen[None, None] * 1.0
        return Terms(log_prob, self._offset - residuals, np.ones_like(weight), weight, 0 * weight)

    def residuals(self, table: Array, solver: Solver) -> Array:
        return self._run(table, solver, False, _innovations)[0]

    def _smoothed(
        self,
        tables: Array,
        timeline: Timeline,
        solver: Solver,
        strict: bool,
        read: Callable[[SmoothedEstimate], Tensor],
    ) -> Array:
        """Return `read(smoothed)`, of shape (T, members, k), at the times as (..., B, T, k)."""
        own = self.data.timeline.times
        joined = Timeline(np.concatenate([own[1:], timeline.times[1:]]), own[0], own.shape[1])
        (found,) = self._run(
            tables, solver, strict, lambda out: [read(out.smoothed)[1:].transpose(0, 1)], joined
        )
        each = [joined.unsort(x)[len(own) - 1 :] for x in found.reshape(-1, *found.shape[-3:])]
        return np.stack(each).swapaxes(1, 2).reshape(*found.shape[:-2], -1, found.shape[-1])

    def predict(
        self, tables: Array, timeline: Timeline, solver: Solver, strict: bool = False
    ) -> Array:
        """Return the noise-free measurements given all the data, of shape (..., B, T, m)."""
        states = self._smoothed(tables, timeline, solver, strict, lambda x: x.mean)
        return self.model.measure(states, tables, timeline.times, solver)

    def variance(self, table: Array, timeline: Timeline, solver: Solver) -> Array:
        """Return the variance of `predict` for fixed parameters. With `observe` it is sampled."""
        model = self.model
        if model.observe is None:
            return self._smoothed(table, timeline, solver, False, lambda x: x.variance)

        def paths(smoothed: SmoothedEstimate) -> Tensor:
            generator = torch.Generator(model.device).manual_seed(0)
            return smoothed.sample(_PATHS, generator=generator).permute(1, 2, 0, 3).flatten(2)

        drawn = self._smoothed(table, timeline, replace(solver, pads=False), False, paths)
        states = np.moveaxis(drawn.reshape(*drawn.shape[:2], _PATHS, -1), 2, 0)
        return np.nanvar(model.measure(states, table, timeline.times, solver), 0)
