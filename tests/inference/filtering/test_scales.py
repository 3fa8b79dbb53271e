"""The filter holds at any spacing of the data, in any units, and under a very wide prior."""

import math

import filter_random
import numpy as np
import pytest
import torch
from fields import F64, linspace, tensor
from filter_reference import estimate, linear_flow
from torch.testing import assert_close

from torch_gmrk import odeint_filter

adaptive = pytest.mark.parametrize(
    "solver", [{}, {"rtol": 1e-10, "atol": 1e-12}, {"rtol": 1e-3}, {"method": "radau5"}], ids=str
)


def assert_matches(out, exact, accuracy=1e-3):
    assert out.log_likelihood.item() == pytest.approx(exact.log_likelihood, abs=accuracy)
    pairs = (out.filtered, *exact[1:3]), (out.smoothed, *exact[3:])
    for found, mean, stddev in pairs:
        assert_close(found.stddev.detach().cpu(), tensor(stddev), rtol=accuracy, atol=1e-8)
        assert (abs(found.mean.detach().cpu().numpy() - mean) < 10 * accuracy * stddev + 1e-6).all()


@pytest.mark.parametrize("seed", range(30))
def test_a_random_model_matches_its_reference(seed):
    case = filter_random.Case(seed)
    assert (filter_random.mismatches(case.solved(), case.reference()) < 1).all()


@adaptive
@pytest.mark.parametrize("start", [2.0, 1.0])
def test_near_a_steady_state_the_band_is_the_stationary_one(solver, start, device):
    y0 = tensor([start]).to(device)
    out = odeint_filter(lambda t, y: -5 * (y - 1), y0, [0, 10, 20], process_std=1, **solver)
    assert_close(out.filtered.stddev[1:, 0].cpu(), tensor([0.1, 0.1]).sqrt(), rtol=1e-3, atol=0)


@adaptive
def test_a_chain_of_integrators_whose_mean_is_a_polynomial(solver):
    matrix, process_std, t = np.eye(4, k=1), np.eye(4)[3] / 10, np.arange(12.0)
    flow, draw, states = linear_flow(matrix, np.zeros(4), process_std), np.random.default_rng(0), []
    for _ in t:
        mean, _, noise = flow(states[-1] if states else np.ones(4), 0, 1)
        states.append(draw.multivariate_normal(mean, noise))
    data = np.array(states) + 1e-3 * draw.normal(size=(12, 4))
    scales = {"noise_std": 1e-3, "process_std": process_std}
    out = odeint_filter(
        lambda t, y: tensor(matrix) @ y, tensor(states[0]), t, data, **scales, **solver
    )
    assert_matches(out, estimate(flow, states[0], t, data, np.full(4, 1e-3), np.zeros(4)))


@pytest.mark.parametrize("seed", [67, 89, 771])
def test_smoothing_does_not_amplify_the_errors_of_a_nearly_singular_covariance(seed):
    case = filter_random.Case(seed)
    assert_close(
        case.solved().smoothed_stddev, case.reference().smoothed_stddev, rtol=1e-3, atol=1e-8
    )


def test_the_band_of_two_masses_that_fall_together():
    stiffness = tensor([[-1.0, 1.0], [1.0, -1.0]])

    def func(t, y):
        return torch.cat([y[2:], 1 + stiffness @ (12.5 * y[:2] + 0.25 * y[2:])])

    y0 = torch.zeros(4, dtype=F64)
    exact = torch.linalg.matrix_exp(5 * torch.func.jacrev(func, 1)(0, y0)).norm(dim=1) / 100
    out = odeint_filter(func, y0, [0, 5], y0_std=0.01)
    assert_close(out.filtered.stddev[-1], exact, rtol=1e-3, atol=0)


@pytest.mark.parametrize("solver", [{}, {"method": "rk4"}, {"method": "radau5"}], ids=str)
@pytest.mark.parametrize(("unit", "constant"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e9), (1e-9, 1e9)])
@pytest.mark.parametrize("follows", [True, False], ids=["autograd", "differences"])
def test_the_bands_are_the_same_in_any_units(solver, unit, constant, follows):
    def bands(unit, constant):
        def func(t, y):
            x = (y if follows else y.detach()) / unit
            return unit * torch.stack([1 - x[0] ** 2, x[0] - 2 * x[1].tanh(), 0 * x[0]])

        y0, process_std = tensor([0.0, 0.0, constant]), unit * tensor([0.1, 0.1, 0.0])
        out = odeint_filter(func, y0, linspace(0, 3, 16), process_std=process_std, **solver)
        return out.filtered.stddev[:, :2] / unit

    assert_close(bands(unit, constant), bands(1.0, 0.0), rtol=1e-3, atol=0)


class TrendAndCycle:
    t, design = np.arange(16) / 2, np.array([[1.0, 0.0, 1.0, 0.0]])
    data = (2 + t / 3 + np.sin(1.5 * t) + np.random.default_rng(0).normal(size=16) / 10)[:, None]

    @staticmethod
    def matrix(frequency):
        return np.diag([1.0, 0, 0], 1) + frequency * (
            np.diag([0, 0, 1.0], 1) - np.diag([0, 0, 1.0], -1)
        )

    def exact(self, y0_std, process_std, frequency=1.5):
        flow = linear_flow(self.matrix(frequency), np.zeros(4), np.full(4, process_std))
        scales = np.full(1, 0.1), np.full(4, y0_std)
        return estimate(flow, np.zeros(4), self.t, self.data, *scales, lambda y: self.design @ y)

    def solve(self, y0_std, process_std, frequency=1.5, dtype=F64, device="cpu"):
        def func(t, y):
            return torch.stack([y[1], 0 * y[1], frequency * y[3], -frequency * y[2]])

        y0, observe = torch.zeros(4, dtype=dtype, device=device), lambda t, y: y[:1] + y[2:3]
        scales = {"noise_std": 0.1, "y0_std": y0_std, "process_std": process_std}
        return odeint_filter(func, y0, self.t, self.data, observe=observe, **scales)


@pytest.mark.parametrize("process_std", [0.0, 0.05])
@pytest.mark.parametrize("y0_std", [1e3, 1e6, 1e7])
def test_a_wide_prior_gives_bayesian_regression(y0_std, process_std, device):
    model = TrendAndCycle()
    assert_matches(
        model.solve(y0_std, process_std, device=device), model.exact(y0_std, process_std)
    )


def test_a_wide_prior_keeps_the_gradient():
    model, frequency = TrendAndCycle(), tensor(1.4, requires_grad=True)
    model.solve(1e7, 0.05, frequency).log_likelihood.backward()
    low, high = (model.exact(1e7, 0.05, 1.4 + x).log_likelihood for x in (-1e-5, 1e-5))
    assert frequency.grad.item() == pytest.approx((high - low) / 2e-5, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("power", range(3, 19, 2))
def test_a_prior_that_the_dtype_cannot_hold_is_named(dtype, power, recwarn):
    model = TrendAndCycle()
    out = model.solve(10.0**power, 0.05, dtype=dtype)
    if any("y0_std" in str(each.message) for each in recwarn):
        assert power > (7 if dtype == F64 else 4)
    else:
        exact = model.exact(10.0**power, 0.05)
        assert out.log_likelihood.item() == pytest.approx(exact.log_likelihood, abs=0.01)
        assert_close(out.smoothed.stddev.double(), tensor(exact.smoothed_stddev), rtol=1e-3, atol=0)


def test_a_heading_is_measured_by_its_sine_and_cosine():
    t = linspace(0, 10, 41)
    heading = (math.pi + 0.2 * t.sin() + 0.05 * torch.randn_like(t)).unsqueeze(1)

    def solve(data, observe):
        func, y0 = lambda t, y: 0.2 * t.cos() + 0 * y, tensor([math.pi])
        return odeint_filter(
            func, y0, t, data, noise_std=0.05, y0_std=0.1, observe=observe
        ).smoothed

    def on_circle(t, y):
        return torch.cat([y.cos(), y.sin()], -1)

    wrapped = torch.remainder(heading + math.pi, 2 * math.pi) - math.pi
    found, unwrapped = solve(on_circle(None, wrapped), on_circle), solve(heading, None)
    assert_close((found.mean, found.stddev), (unwrapped.mean, unwrapped.stddev), rtol=0, atol=1e-3)


def test_a_wide_prior_that_only_the_dynamics_reveal():
    matrix, t, y0_std = np.eye(2, k=1), np.arange(6.0), np.array([0.1, 1e7])
    data, given = (t + np.sin(t) / 10)[:, None], {"noise_std": 0.1, "process_std": 0.01}
    func, observe = lambda t, y: tensor(matrix) @ y, lambda t, y: y[:1]
    out = odeint_filter(func, tensor([0.0, 0.0]), t, data, y0_std=y0_std, observe=observe, **given)
    flow = linear_flow(matrix, np.zeros(2), np.full(2, 0.01))
    assert_matches(
        out, estimate(flow, np.zeros(2), t, data, np.full(1, 0.1), y0_std, lambda y: y[:1])
    )
