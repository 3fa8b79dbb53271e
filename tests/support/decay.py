"""Exponential decay, whose fits have a closed form. The tests share it, and so its kernel."""

import numpy as np
from scipy.optimize import minimize

from torch_gmrk import Param, fit

T = np.linspace(0, 5, 21)
PARAMS = {"rate": Param(1.0, lower=0), "amount": Param(5.0)}


def func(t, y, p):
    return -p["rate"] * y


def y0(p):
    return [p["amount"]]


def curve(t, rate=0.6, amount=10.0):
    return amount * np.exp(-rate * t)


def noisy(seed=0, t=T, stddev=0.2):
    return curve(t) + stddev * np.random.default_rng(seed).normal(size=np.shape(t))


def fitted(data=None, t=T, params=PARAMS, **settings):
    return fit(func, y0, t, noisy() if data is None else data, params, **settings)


def flat(by_name):
    return np.concatenate([np.ravel(x) for x in by_name.values()])


def hessian(function, x, steps):
    moves = np.diag(steps)
    corners = [(a, b, a * b) for a in (1, -1) for b in (1, -1)]
    rows = [
        [sum(sign * function(x + a * u + b * v) for a, b, sign in corners) for v in moves]
        for u in moves
    ]
    return np.array(rows) / np.outer(steps, steps) / 4


def assert_is_the_maximum(result, log_likelihood, stderr_rtol=2e-3, atol=1e-4):
    """Compare with SciPy's optimiser, and with second differences, on a closed form."""
    estimate, stderr = flat(result.params), flat(result.stderr)
    found = minimize(lambda u: -log_likelihood(estimate + u * stderr), 0.5 + 0 * estimate)
    np.testing.assert_allclose(found.x, 0, atol=2e-3)
    np.testing.assert_allclose(result.log_likelihood, -found.fun, atol=atol)
    covariance = np.linalg.inv(-hessian(log_likelihood, estimate, stderr / 300))
    np.testing.assert_allclose(stderr, np.sqrt(covariance.diagonal()), rtol=stderr_rtol)
    count = len(result.covariance)
    scale = np.outer(stderr, stderr)[:count, :count]
    expected = covariance[:count, :count] / scale
    np.testing.assert_allclose(result.covariance.numpy() / scale, expected, atol=3 * stderr_rtol)
    assert result.converged and result.aic == 2 * len(estimate) - 2 * result.log_likelihood
