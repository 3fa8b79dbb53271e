"""On linear systems the filter is exact, so dense algebra and statsmodels give its results."""

import math

import numpy as np
import pytest
import torch
from fields import F64, linspace, tensor
from regression import discretised, regress
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_filter
from torch_gmrk.rk.methods.names import TABLEAUS

MATRIX, Y0 = tensor([[-0.3, 1.5], [-1.0, -0.1]]), tensor([1.0, -0.5])
T = tensor([0.0, 0.0, 0.3, 0.45, 0.45, 1.0, 1.7, 2.0])
SCALES = {"noise_std": tensor([0.2, 0.1]), "process_std": tensor([0.3, 0.1]), "y0_std": 0.4}
RK4 = {"method": "rk4", "options": {"step_size": 0.04}, "calibration": 0}


def linear(t, y):
    return y @ MATRIX.T.to(y)


def gappy(*shape):
    """Return random data with one missing value and two missing rows."""
    data = torch.randn(*shape, dtype=F64)
    data[2, ..., 0] = data[5] = data[-1] = math.nan
    return data


def assert_exact(out, exact, accuracy=1e-5, index=()):
    rows = (slice(None), *index)
    found = out.log_likelihood[index], out.smoothed.mean[rows], out.smoothed.stddev[rows]
    expected = exact.log_likelihood, exact.mean, exact.stddev
    assert_close(found, expected, rtol=accuracy, atol=accuracy, check_device=False)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("solver", [RK4, {"calibration": 0}, {"method": "radau5"}], ids=str)
def test_the_filter_equals_gaussian_regression_with_gaps_and_ties(solver, direction, device):
    data, t = gappy(len(T), 2), direction * T
    out = odeint_filter(linear, Y0.to(device), t, data, **SCALES, **solver)
    assert_exact(out, regress(MATRIX, Y0, t, data, **SCALES))
    for count in (1, 2, 4, 6):
        exact = regress(MATRIX, Y0, t[:count], data[:count], **SCALES)
        found = out.filtered.mean[count - 1], out.filtered.stddev[count - 1]
        assert_close(
            found, (exact.mean[-1], exact.stddev[-1]), rtol=0, atol=1e-5, check_device=False
        )
    assert torch.equal(out.residuals.isnan().cpu(), data.isnan())


@pytest.mark.parametrize("method", TABLEAUS)
def test_every_method_converges_to_gaussian_regression(method):
    tableau, data = TABLEAUS[method], gappy(6, 2)
    options = {} if tableau.adaptive else {"step_size": 0.01 if tableau.order == 1 else 0.05}
    out = odeint_filter(
        linear, Y0, T[:6], data, **SCALES, method=method, options=options, rtol=1e-5
    )
    assert_exact(
        out, regress(MATRIX, Y0, T[:6], data, **SCALES), 2e-2 if tableau.order == 1 else 3e-3
    )


def test_the_filter_and_smoother_match_statsmodels():
    data, design = gappy(30, 3), torch.randn(3, 2, dtype=F64)
    step, noise = discretised(MATRIX, 0.3, 0.2)
    peer = KalmanSmoother(3, 2)
    peer.bind(data.numpy())
    peer["design"], peer["obs_cov"] = design.numpy(), 0.04 * np.eye(3)
    peer["transition"], peer["state_cov"], peer["selection"] = (
        step.numpy(),
        noise.numpy(),
        np.eye(2),
    )
    peer.initialize_known(Y0.numpy(), 0.25 * np.eye(2))
    theirs = peer.smooth()

    scales = {"noise_std": 0.2, "process_std": 0.3, "y0_std": 0.5}
    t = linspace(0, 5.8, 30)
    out = odeint_filter(linear, Y0, t, data, observe=lambda t, y: y @ design.T, **scales, **RK4)
    innovation_std = np.sqrt(theirs.forecasts_error_cov.diagonal())
    pairs = [
        (out.log_likelihood, theirs.llf),
        (out.filtered.mean, theirs.filtered_state.T),
        (out.smoothed.mean, theirs.smoothed_state.T),
        (out.smoothed.variance, theirs.smoothed_state_cov.diagonal()),
        (out.residuals[6:-1], (theirs.forecasts_error.T / innovation_std)[6:-1]),
    ]
    for ours, expected in pairs:
        assert_close(ours, tensor(np.array(expected)), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("outputs", [1, 3, 9])
@pytest.mark.parametrize("zeros", [{}, {"y0_std": 0.0, "process_std": tensor([0.0, 0.2])}])
def test_observe_may_give_fewer_or_more_numbers_than_the_state(outputs, zeros, device):
    data, design = gappy(len(T), outputs), torch.randn(outputs, 2, dtype=F64)
    scales = {**SCALES, **zeros, "noise_std": 0.1 + torch.rand(len(T), outputs, dtype=F64)}
    observe = lambda t, y: y @ design.T.to(y)  # noqa: E731
    out = odeint_filter(linear, Y0.to(device), T, data, observe=observe, **scales, **RK4)
    assert_exact(out, regress(MATRIX, Y0, T, data, design=design, **scales))


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_samples_have_the_joint_covariance(covariance, device):
    matrix, data = MATRIX * (covariance == "full"), gappy(len(T), 2)
    func = lambda t, y: y @ matrix.T.to(y)  # noqa: E731
    out = odeint_filter(func, Y0.to(device), T, data, covariance=covariance, **SCALES, **RK4)
    exact = regress(matrix, Y0, T, data, **SCALES)
    assert_exact(out, exact)
    paths, scale = out.smoothed.sample(20_000).flatten(1).cpu(), exact.stddev.flatten()
    assert ((paths.mean(0) - exact.mean.flatten()).abs() < 0.03 * scale).all()
    assert ((paths.T.cov() - exact.covariance).abs() < 0.04 * scale.outer(scale)).all()


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("solver", [RK4, {"calibration": 0}], ids=["rk4", "dopri5"])
def test_members_have_their_own_padded_times(solver, covariance, device):
    matrix = MATRIX * (covariance == "full")
    t = torch.stack([T, -T / 2, T.clamp_max(0.45), 0 * T], 1)
    y0, data = torch.randn(4, 3, 2, dtype=F64), gappy(len(T), 4, 3, 2)
    data[5:, 2] = math.nan
    func = lambda t, y: y @ matrix.T.to(y)  # noqa: E731
    out = odeint_filter(func, y0.to(device), t, data, covariance=covariance, **SCALES, **solver)
    for i in range(4):
        exact = regress(matrix, y0[i, 1], t[:, i], data[:, i, 1], **SCALES)
        assert_exact(out, exact, index=(i, 1))


def test_the_parts_of_a_structure_are_coupled():
    def func(t, y, matrix):
        slope = torch.cat([y["x"], y["v"]], -1) @ matrix.T
        return {"x": slope[:, :1], "v": slope[:, 1:]}

    y0, data = {"x": Y0[None, :1], "v": Y0[None, 1:]}, gappy(len(T), 1, 2)
    scales = {"noise_std": 0.2, "process_std": {"x": 0.3, "v": 0.1}, "args": (MATRIX,), **RK4}
    exact = regress(MATRIX, Y0, T, data[:, 0], 0.2, SCALES["process_std"])
    for given in (data, {"x": data[..., :1], "v": data[..., 1:]}):
        out = odeint_filter(func, y0, T, given, **scales)
        assert_close(out.log_likelihood[0], exact.log_likelihood, rtol=1e-5, atol=0)
        for found in (out.smoothed.stddev["v"], out.smoothed["v"].marginal.scale):
            assert_close(found.flatten(), exact.stddev[:, 1], rtol=0, atol=1e-5)
    assert out.smoothed.rsample((2, 3))["x"].shape == (2, 3, len(T), 1, 1)
    assert out.residuals["v"].shape == (len(T), 1, 1)


def test_without_data_it_carries_the_uncertainty_of_a_resting_start():
    t = tensor([0, 10, 20])
    out = odeint_filter(linear, 0 * Y0, t, y0_std=tensor([1.0, 0.0]))
    expected = torch.linalg.matrix_exp(MATRIX * t.view(-1, 1, 1))[..., 0].abs()
    assert_close(out.filtered.stddev, expected, rtol=0, atol=1e-5)
    assert out.log_likelihood == 0 and out.residuals is None


def test_the_noise_of_a_stiff_step_is_the_stationary_one():
    rates = tensor([1e6, 1.0])
    out = odeint_filter(
        lambda t, y: -rates * y, Y0, [0, 3], process_std=1.0, method="radau5", calibration=0
    )
    assert_close(out.filtered.variance[1], -(-6 * rates).expm1() / (2 * rates), rtol=1e-4, atol=0)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_between_measurements_the_mean_is_runge_kuttas(covariance):
    func, solver = lambda t, y: t.cos() - y**3, {"method": "rk4", "options": {"step_size": 0.13}}
    out = odeint_filter(func, Y0, T, gappy(len(T), 2), covariance=covariance, **SCALES, **solver)
    mean = out.filtered.mean
    assert_close(mean[5], odeint(func, mean[4], T[4:6], **solver)[1], rtol=0, atol=1e-14)
