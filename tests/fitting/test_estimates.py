"""Estimates, errors and intervals of `fit`, against closed forms and other libraries."""

import decay
import numpy as np
import pytest
import statsmodels.api as sm
import torch
from decay import PARAMS, T, assert_is_the_maximum, curve, fitted, flat, noisy
from scipy import stats
from scipy.optimize import curve_fit, minimize, minimize_scalar
from torch import distributions as D

from torch_gmrk import Param, fit, odeint
from torch_gmrk.plot import plot_posterior


def gaussian(data, mean, stddev):
    return np.nansum(stats.norm.logpdf(data, mean, stddev))


def test_a_known_stddev_gives_the_result_of_curve_fit():
    stddev = 0.05 + 0.02 * curve(T)
    data = noisy(stddev=stddev)
    result = fitted(data, noise=stddev)
    values, covariance = curve_fit(curve, T, data, [1, 5], stddev, absolute_sigma=True)
    np.testing.assert_allclose(flat(result.params), values, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=0.03)
    np.testing.assert_allclose(result.residuals, (data - curve(T, *values)) / stddev, atol=1e-4)
    assert_is_the_maximum(result, lambda x: gaussian(data, curve(T, *x), stddev))


def test_each_measured_column_has_its_own_stddev():
    def solution(rate, share):
        return np.stack([curve(T, rate), share * (10 - curve(T, rate)), 0 * T], 1)

    def func(t, y, p):
        return [-p["rate"] * y[0], p["share"] * p["rate"] * y[0], 0]

    data = solution(0.6, 0.3) + [0.5, 0.02, np.nan] * np.random.default_rng(0).normal(size=(21, 3))
    data[::4, 0] = np.nan
    result = fit(func, [10, 0, 0], T, data, {"rate": Param(2, 0), "share": Param(0.5, 0, 1)})
    assert result.params["noise_std"][2].isnan() and result.residuals.shape == data.shape
    for found in result.params, result.stderr:
        found["noise_std"] = found["noise_std"][:2]
    assert_is_the_maximum(result, lambda x: gaussian(data, solution(*x[:2]), [*x[2:], 1]))


def test_counts_give_a_poisson_regression():
    counts = np.random.default_rng(0).poisson(curve(T))
    result = fitted(counts, noise=lambda mean, p: D.Poisson(mean))
    model = sm.GLM(counts, np.stack([-T, 1 + 0 * T], 1), sm.families.Poisson()).fit()
    (rate, log_amount), amount = model.params, float(result.params["amount"])
    assert 0 in counts
    np.testing.assert_allclose(flat(result.params), [rate, np.exp(log_amount)], rtol=1e-5)
    np.testing.assert_allclose(flat(result.stderr), model.bse * [1, amount], rtol=1e-3)
    np.testing.assert_allclose([result.log_likelihood, result.aic], [model.llf, model.aic], 1e-6)
    np.testing.assert_allclose(result.residuals, model.resid_pearson, atol=1e-4)


def log_logistic(mean, s):
    steps = [D.SigmoidTransform().inv, D.AffineTransform(mean.log(), s), D.ExpTransform()]
    return D.TransformedDistribution(D.Uniform(0 * mean, 1 + 0 * mean), steps)


FAMILIES = {
    "proportional": (lambda m, s: D.Normal(m, s * m), lambda m, s: stats.norm(m, s * m)),
    "log-normal": (lambda m, s: D.LogNormal(m.log(), s), lambda m, s: stats.lognorm(s, scale=m)),
    "Student": (lambda m, s: D.StudentT(2.0, m, s), lambda m, s: stats.t(2, m, s)),
    "gamma": (lambda m, s: D.Gamma(1 / s, 1 / (s * m)), lambda m, s: stats.gamma(1 / s, 0, s * m)),
    "negative binomial": (
        lambda m, s: D.NegativeBinomial(1 / s, logits=(20 * m * s).log()),
        lambda m, s: stats.nbinom(1 / s, 1 / (1 + 20 * m * s)),
    ),
    "without moments": (log_logistic, lambda m, s: stats.fisk(1 / s, scale=m)),
}


def log_density(distribution, data):
    return getattr(distribution, "logpmf" if data.dtype.kind == "i" else "logpdf")(data)


@pytest.mark.parametrize("name", FAMILIES)
def test_any_distribution_may_have_unknowns_of_its_own(name):
    (ours, theirs), t = FAMILIES[name], np.linspace(0, 5, 60)
    data = theirs(curve(t), 0.15).rvs(random_state=1)
    params = PARAMS | {"s": Param(0.4, lower=0)}
    result = fitted(data, t, params, noise=lambda mean, p: ours(mean, p["s"]))
    assert_is_the_maximum(result, lambda x: log_density(theirs(curve(t, *x[:2]), x[2]), data).sum())


def test_laplace_noise_has_kinks_and_still_converges_with_fair_errors():
    t = np.linspace(0, 5, 60)
    data = stats.laplace(curve(t), 0.2).rvs(random_state=0)
    result = fitted(data, t, noise=lambda mean, p: D.Laplace(mean, 0.2))
    loss = lambda x: -stats.laplace(curve(t, *x), 0.2).logpdf(data).sum()  # noqa: E731
    best = minimize(loss, [0.6, 10], method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-9})
    assert result.converged and abs(result.log_likelihood + best.fun) < 0.01
    slopes = np.stack([t * curve(t, *best.x), curve(t, best.x[0], 1)]) / 0.2
    expected = np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())
    np.testing.assert_allclose(flat(result.stderr), expected, rtol=0.02)


def test_a_joint_distribution_has_correlated_columns():
    def solution(rate, amount):
        return np.stack([curve(T, rate, amount), curve(T, rate, amount) / 2], 1)

    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    data = solution(0.6, 10) + stats.multivariate_normal(cov=covariance).rvs(21, random_state=0)
    data[3] = np.nan
    given = {
        "observe": lambda t, y, p: [y, y / 2],
        "noise": lambda mean, p: D.MultivariateNormal(mean, torch.tensor(covariance)),
    }
    density = stats.multivariate_normal(cov=covariance).logpdf
    assert_is_the_maximum(fitted(data, **given), lambda x: np.nansum(density(data - solution(*x))))
    data[4, 0] = np.nan
    with pytest.raises(ValueError, match="joint distribution, so a row of data must be whole"):
        fitted(data, **given)


@pytest.mark.parametrize("name", ["unknown stddev", "log-normal", "negative binomial"])
def test_censored_data_count_by_the_cdf(name):
    t, limit, params, noise = np.linspace(0, 5, 60), 1.5, PARAMS, None
    ours, theirs = FAMILIES.get(name, (None, stats.norm))
    if ours is not None:
        params, noise = PARAMS | {"s": Param(0.4, lower=0)}, lambda mean, p: ours(mean, p["s"])
    data = theirs(curve(t), 0.3).rvs(random_state=0)
    limit = 20 if data.dtype.kind == "i" else limit
    below = data <= limit
    result = fitted(np.where(below, 0, data), t, params, noise=noise, censor_below=limit)

    def log_likelihood(x):
        each = theirs(curve(t, *x[:2]), x[2])
        return np.where(below, each.logcdf(limit), log_density(each, data)).sum()

    assert 10 < below.sum() < 40 and (result.residuals.isnan().numpy() == below).all()
    assert_is_the_maximum(result, log_likelihood)


def test_series_have_their_own_times_starts_and_unknowns():
    generator, amounts = np.random.default_rng(0), np.array([4.0, 9.0, 20.0])
    t, t0 = np.sort(generator.uniform(1, 6, (8, 3)), 0), np.array([0, 0.5, 1])
    t[5:, 1] = np.nan
    data = curve(t - t0, 0.6, amounts) + 0.05 * generator.normal(size=t.shape)
    params = {"rate": PARAMS["rate"], "amount": Param([5, 5, 5], lower=0)}
    result = fitted(data[..., None], t, params, t0=t0)
    assert [x.shape for x in result.params.values()] == [(), (3,), (1,)]
    assert_is_the_maximum(result, lambda x: gaussian(data, curve(t - t0, x[0], x[1:4]), x[4]))
    low, high = result.interval("amount")
    np.testing.assert_allclose((high - low) / 2, 1.96 * result.stderr["amount"], rtol=0.1)
    assert "amount[2]" in str(result) and result.predict([2, 3]).mean.shape == (2, 3, 1)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_an_interval_ends_where_the_profile_has_fallen_by_the_quantile(level):
    data = noisy(t=T[::3], stddev=1.5)
    result, fall = fitted(data, T[::3]), stats.chi2(1).ppf(level) / 2

    def at_best_stddev(rate, amount):
        errors = data - curve(T[::3], rate, amount)
        return gaussian(errors, 0, np.sqrt(np.mean(errors**2)))

    for end in result.interval("rate", level):
        best = minimize_scalar(lambda x, end=end: -at_best_stddev(float(end), x), (5, 15))
        np.testing.assert_allclose(result.log_likelihood + best.fun, fall, rtol=0.01)
    mean = curve(T[::3], *flat(result.params)[:2])
    for end in result.interval("noise_std", level):
        np.testing.assert_allclose(result.log_likelihood - gaussian(data, mean, end), fall, 0.01)


def test_errors_and_intervals_cover_the_truth_in_500_data_sets():
    t, hits = np.linspace(0, 5, 60), []
    for seed in range(500):
        result = fitted(noisy(seed, t, 1.0), t, starts=4)
        low, high = result.interval("rate")
        errors = abs(flat(result.params)[:2] - [0.6, 10])
        hits.append([*(errors < 1.96 * flat(result.stderr)[:2]), low < 0.6 < high])
    np.testing.assert_allclose(np.mean(hits, 0), 0.95, atol=0.03)


def test_a_prediction_has_the_parameters_uncertainty_and_can_be_drawn():
    result, t = fitted(), np.array([7, 0, 2.5, 2.5])
    found, (rate, amount, _) = result.predict(t), flat(result.params)
    slopes = np.stack([-t * curve(t, rate, amount), curve(t, rate, 1)])
    variance = np.einsum("it,ij,jt->t", slopes, result.covariance, slopes)
    np.testing.assert_allclose(found.mean, curve(t, rate, amount), rtol=1e-6)
    np.testing.assert_allclose(found.stddev, np.sqrt(variance), rtol=1e-4)
    drawn = plot_posterior(result.predict(T), data=torch.tensor(noisy())).lines[-2]
    np.testing.assert_allclose(drawn.get_ydata(), curve(T, rate, amount), rtol=1e-6)
    with pytest.raises(ValueError, match="cannot predict on the other side"):
        result.predict([-1])


@pytest.mark.parametrize("step", [0.05, 1e-4])
def test_the_solver_error_is_the_distance_to_the_exact_fit(step, recwarn):
    coarse = fitted(method="euler", options={"step_size": step})
    exact = curve_fit(curve, T, noisy(), [1, 5], xtol=1e-14, ftol=1e-14)[0][0]
    # Euler's method has the exact solution of another rate, so the estimate follows from that.
    expected = -np.expm1(-exact * step) / step
    np.testing.assert_allclose(coarse.params["rate"], expected, rtol=1e-6)
    np.testing.assert_allclose(coarse.solver_error["rate"], exact - expected, rtol=0.03)
    said = [str(x.message) for x in recwarn]
    assert len(said) == (step == 0.05) and all("solver's error moves rate by" in x for x in said)


def test_a_loose_tolerance_is_the_one_whose_likelihood_is_reported():
    with pytest.warns(UserWarning, match="solver's error moves"):
        loose = fitted(noisy(stddev=1e-3), noise=1e-3, rtol=0.03, atol=0.03, method="bosh3")
    (rate, amount), tight = loose.params.values(), fitted(noisy(stddev=1e-3), noise=1e-3)
    y = odeint(lambda t, y: -rate * y, amount, T, rtol=0.03, atol=0.03, method="bosh3")
    np.testing.assert_allclose(loose.log_likelihood, gaussian(noisy(stddev=1e-3), y, 1e-3), 1e-6)
    np.testing.assert_allclose(loose.solver_error["rate"], abs(rate - tight.params["rate"]), 0.02)


def joint_gaussian(t, rate, amount, process_std):
    """An Ornstein-Uhlenbeck process from a known start."""
    shared = -np.expm1(-2 * rate * np.minimum.outer(t, t)) * process_std**2 / (2 * rate)
    return curve(t, rate, amount), shared * np.exp(-rate * abs(np.subtract.outer(t, t)))


@pytest.mark.parametrize("noise", [None, 0.3, lambda mean, p: D.Normal(mean, 0.3)])
def test_process_noise_gives_the_likelihood_and_bands_of_the_dense_gaussian(noise):
    t = np.linspace(0, 12, 60)
    mean, covariance = joint_gaussian(t, 0.6, 10, 0.5)
    data = stats.multivariate_normal(mean, covariance + 0.09 * np.eye(60)).rvs(random_state=1)
    params, observe = PARAMS | {"q": Param(0.3, lower=0)}, (lambda t, y, p: y) if noise else None
    result = fitted(data, t, params, noise=noise, process_std=lambda p: p["q"], observe=observe)

    def log_likelihood(x):
        mean, covariance = joint_gaussian(t, *x[:3])
        variance = (x[3] if noise is None else 0.3) ** 2
        return stats.multivariate_normal(mean, covariance + variance * np.eye(60)).logpdf(data)

    assert_is_the_maximum(result, log_likelihood)
    estimate, new = flat(result.params), np.array([14, 3.05])

    def conditioned(x):
        mean, covariance = joint_gaussian(np.append(t, new), *x[:3])
        variance = (x[3] if noise is None else 0.3) ** 2
        gain = np.linalg.solve(covariance[:60, :60] + variance * np.eye(60), covariance[:60, 60:]).T
        left = covariance[60:, 60:] - gain @ covariance[:60, 60:]
        return mean[60:] + gain @ (data - mean[:60]), left.diagonal()

    (mean, variance), found = conditioned(estimate), result.predict(new)
    moves = 1e-6 * np.eye(len(estimate))
    slopes = np.stack([conditioned(estimate + x)[0] - mean for x in moves]) / 1e-6
    spread = np.linalg.inv(-decay.hessian(log_likelihood, estimate, flat(result.stderr) / 300))
    variance = variance + np.einsum("it,ij,jt->t", slopes, spread, slopes)
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.stddev, np.sqrt(variance), rtol=0.06 if noise else 1e-3)
