"""What `fit` returns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from ...common.hints import Result, TimeLike
from ...common.tensors import Array, host_tensor
from ...errors import unknown
from ...gp.kalman.result import StateEstimate
from ..derivatives import Objective, differentiate
from ..inputs.data import read_times
from ..inputs.parameters import NOISE
from ..likelihood import FilterLikelihood, PlainLikelihood
from ..optimiser import Maxima
from ..search import Best, reaching_best
from .information import uncertainty
from .profile import Profile
from .report import Report
from .solver_error import reference_for, solver_error


class FitResult:
    """Estimates with their errors. It prints as a table. Tensors are float64, and on the CPU.

    Attributes:
        params: The estimate of each unknown, in the shape of its guess. If the noise's stddev was
            unknown, "noise_std" holds it for each column of the data.
        stderr: Their standard errors, from the observed information. It is infinite for an unknown
            that the data do not determine.
        covariance: A matrix over the unknowns in the order of `params`, without "noise_std". A
            per-series unknown has one row for each series.
        solver_error: For each unknown, how far its estimate would move if the solves were exact.
        log_likelihood: The maximum, with all constants.
        aic: Akaike's criterion, which counts the noise's stddevs among the unknowns.
        residuals: Like `data`: the errors over the noise's stddev, or with `process_std` the
            filter's. They are NaN in the gaps and for censored data.
        converged: Whether the estimate is within a tenth of a standard error of a maximum.
        starts: The log-likelihood at which each start ended, best first; -inf if it failed.
    """

    def __init__(
        self,
        objective: Objective,
        likelihood: PlainLikelihood | FilterLikelihood,
        best: Best,
        found: Maxima,
        starts: Array,
    ) -> None:
        objective = replace(objective, on_evaluation=None)
        self._objective, self._likelihood, self._best = objective, likelihood, best
        parameters, data, z = objective.parameters, likelihood.data, best.z
        self._positions = parameters.positions()
        if parameters.unknowns[-1].column is not None and not data.has_columns:
            self._positions[NOISE] = self._positions[NOISE].reshape(())

        errors = self._find_errors()
        slopes, in_coordinates = parameters.slopes(z), self._uncertainty.covariance
        covariance = (in_coordinates + in_coordinates.T) / 2 * np.outer(slopes, slopes)
        is_open = self._uncertainty.is_undetermined
        covariance[is_open], covariance[:, is_open] = np.nan, np.nan
        covariance[is_open, is_open] = np.inf
        estimates, stderr = parameters.values(z), np.sqrt(covariance.diagonal())
        own = [x.name for x in parameters.unknowns if x.column is None]
        count = sum(self._positions[name].size for name in own)

        self.params, self.stderr = self._by_name(estimates), self._by_name(stderr)
        self.covariance = host_tensor(covariance[:count, :count])
        self.solver_error = {k: v for k, v in self._by_name(errors).items() if k in own}
        self.log_likelihood, self.aic = float(best.value), float(2 * len(z) - 2 * best.value)
        residuals = likelihood.residuals(objective.tables(z), objective.solver)
        self.residuals = host_tensor(data.timeline.unsort(residuals).reshape(data.shape))
        is_off = bool((errors > 0.1 * stderr).any())  # then z is no maximum of the reference
        self.converged = best.converged and (self._uncertainty.is_maximum or is_off)
        others = np.sort(np.minimum(starts, best.value))[::-1][1:]
        self.starts = host_tensor(np.concatenate([[best.value], others]))
        self._report = Report(
            labels=self._labels(len(z)),
            estimates=estimates,
            stderr=stderr,
            solver_error=errors,
            uncertainty=self._uncertainty,
            log_likelihood=self.log_likelihood,
            aic=self.aic,
            measurements=int(data.is_seen.sum()),
            converged=self.converged,
            reached=int(reaching_best(found).sum()),
            starts=len(starts),
            rivals=self._rivals(found),
        )

    def _find_errors(self) -> Array:
        """Find the uncertainty, and return the solver's error in each estimate."""
        objective, z = self._objective, self._best.z
        reference = reference_for(objective, z)
        # Fixed steps give a smooth likelihood. Adaptive ones do so only at a tight tolerance.
        if reference is not None and objective.solver.is_adaptive:
            self._smooth, here = reference
        else:
            self._smooth, here = objective, objective.expand(z[None])
        self._steps, self._uncertainty = here.steps, uncertainty(self._smooth, z, here)
        if reference is None or not np.isfinite(here.value[0]):
            return np.full(len(z), np.nan)
        return solver_error(objective, *reference, z, self._uncertainty)

    def _rivals(self, found: Maxima) -> Array:
        """Return which unknowns are far from the estimate at another, equally good maximum."""
        z, searched = self._best.z, found.z.shape[1]
        distances = np.zeros_like(z)
        distances[:searched] = abs(found.z[reaching_best(found)] - z[:searched]).max(0)
        stddev = np.sqrt(self._uncertainty.covariance.diagonal())
        return (distances > 1e-3 + 3 * stddev) & ~self._uncertainty.is_vague

    def _by_name(self, values: Array) -> dict[str, Tensor]:
        padded = np.append(values, np.nan)  # for the position -1 of a column without data
        return {name: host_tensor(padded[place]) for name, place in self._positions.items()}

    def _labels(self, count: int) -> list[str]:
        labels = [""] * (count + 1)
        for name, places in self._positions.items():
            for i, place in enumerate(places.flat):
                labels[place] = f"{name}[{i}]" if places.size > 1 else str(name)
        return labels[:-1]

    @np.errstate(all="ignore")
    def interval(self, name: str, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the ends of a confidence interval by profile likelihood, shaped like the estimate.

        Unlike a standard error, it need not be symmetric, and it holds near a bound. An end that
        the data do not limit is the bound, or infinite. Each end takes a few more fits.
        """
        if name not in self._positions:
            raise ValueError(
                "Only unknowns have intervals. " + unknown("name", name, self._positions)
            )
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}.")
        places, ends = self._positions[name], []
        for place in places.flat:
            label, covariance = self._report.labels[place], self._uncertainty.covariance
            profile = Profile(self._objective, self._best, covariance, place, label)
            ends.append(profile.interval(level) if place >= 0 else (np.nan, np.nan))
        low, high = (host_tensor(x.reshape(places.shape)) for x in np.array(ends).T)
        return low, high

    @np.errstate(all="ignore")
    def predict(self, t: TimeLike) -> StateEstimate:
        """Return the noise-free measurement at these times, with the parameters' uncertainty.

        That uncertainty is linearised. With `process_std`, the prediction is conditioned on the
        data, and includes the state's own uncertainty.

        Args:
            t: Shape (T,) or (T, B), in any order, and not before `t0`.

        Returns:
            An object with `t`, `mean` and `stddev`, which `plot_posterior` draws. The last two are
            shaped like the data, with these times on axis 0.
        """
        likelihood, parameters, z = self._likelihood, self._objective.parameters, self._best.z
        own, times = likelihood.data.timeline, read_times(t)
        timeline = own.for_prediction(times)
        table, solver = self._objective.tables(z), self._objective.solver.unlimited()
        mean = likelihood.predict(table, timeline, solver, strict=True)

        def smooth(tables: Array) -> Array:
            return likelihood.predict(tables, timeline, self._smooth.solver.unlimited())

        slopes = differentiate(smooth, parameters, z[None], self._steps, True)[1][0]
        index = parameters.index
        local = self._uncertainty.covariance[index[:, :, None], index[:, None, :]]
        variance = np.einsum("ibtm,bij,jbtm->btm", slopes, local, slopes).clip(min=0)
        if isinstance(likelihood, FilterLikelihood):
            variance += likelihood.variance(table, timeline, solver)
        shape = len(times), *likelihood.data.shape[1:]
        moments = [host_tensor(timeline.unsort(x).reshape(shape)) for x in (mean, variance**0.5)]
        return StateEstimate(host_tensor(times), moments[0], moments[1], _apply)

    def __repr__(self) -> str:
        return self._report.text()

    def _repr_html_(self) -> str:
        return self._report.html()


def _apply(function: Callable[..., Result], *tensors: Tensor) -> Result:
    return function(*tensors)
