"""Error bars against the true error."""

import math

import numpy as np
import pytest
import torch
from fields import (
    METHODS,
    MLP,
    Counted,
    circle,
    decay,
    gradients,
    linspace,
    oscillator,
    settings,
    tensor,
)
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior


def truth(func, y0, t):
    def field(time, y):
        return func(tensor(time), torch.from_numpy(y)).detach().numpy()

    ends = (float(t[0]), float(t[-1]))
    solution = solve_ivp(field, ends, y0.numpy(), "DOP853", t.numpy(), rtol=1e-13, atol=1e-14)
    return torch.from_numpy(solution.y.T)


def pendulum(t, y):
    return torch.stack([y[1], -y[0].sin() - 0.05 * y[1] + 0.3 * torch.cos(1.3 * t)])


def lorenz(t, y):
    return torch.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def assert_calibrated(post, exact):
    error = (post.mean - exact).abs()
    assert 0.5 < post.stddev.norm() / error.norm() < 2
    assert (error <= 2 * post.stddev).double().mean() >= 0.95


@pytest.mark.parametrize("end", [8, -8])
@pytest.mark.parametrize(
    ("method", "mode"),
    [(m, "chain") for m in METHODS] + [(f"gmrk{q}", "continue") for q in (1, 2, 3)],
)
def test_the_default_stddev_is_the_size_of_the_true_error(method, mode, end):
    y0, t, func = tensor([1.0, 0.0]), linspace(0, end, 98), Counted(pendulum)
    kwargs = settings(method, 0.02 if method in ("euler", "gmrk1") else 0.1, 1e-5)
    post = odeint_posterior(func, y0, t, mode=mode, **kwargs)
    assert_calibrated(post, truth(pendulum, y0, t))
    assert post.stats.calls + post.stats.calibration_calls == func.calls
    assert post.stats.calibration_calls <= 2 * post.stats.calls + 2


@pytest.mark.parametrize("method", ["midpoint", "dopri5"])
def test_dense_queries_are_calibrated(method):
    y0, t = tensor([1.0, 0.0]), linspace(0, 8, 200)
    post = odeint_posterior(pendulum, y0, [0, 8], dense=True, **settings(method))
    assert_calibrated(post(t), truth(pendulum, y0, t))


def test_the_bars_shrink_where_the_flow_damps_the_error():
    t = linspace(0, 20, 11)
    post = odeint_posterior(lambda t, y: 1 - y, tensor(2.0), t, **settings("midpoint"))
    ratio = (post.stddev / (post.mean - 1 - (-t).exp()).abs())[1:]
    assert ((ratio > 0.7) & (ratio < 1.5)).all()


@pytest.mark.parametrize("method", ["euler", "rk4", "dopri5"])
def test_the_stddev_at_a_time_ignores_the_other_times(method):
    t, y0 = linspace(0, 5, 38), tensor([1.0, 0.0])
    many, few = (
        odeint_posterior(pendulum, y0, x, **settings(method, 0.05)) for x in (t, t[[0, 20, 37]])
    )
    assert_close(few.stddev, many.stddev[[0, 20, 37]], rtol=1e-6, atol=0)


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_rounding_counts_as_error_in_float32(method):
    t, options = linspace(0, 10, 101), {} if method == "dopri5" else {"step_size": 0.01}
    phase = torch.rand(64, 1, dtype=torch.float64) * 6
    y0 = circle(phase[:, 0]).float()
    post = odeint_posterior(oscillator, y0, t, method=method, options=options)
    exact = y0[:, :1] * circle(t)[:, None] + y0[:, 1:] * circle(t - math.pi / 2)[:, None]
    assert ((post.mean - exact).abs() <= 2 * post.stddev + 1e-15).double().mean() > 0.97
    assert post.stddev.max() < 2e-5


@pytest.mark.parametrize(("dtype", "power"), [(torch.float32, 90), (torch.float64, 900)])
@pytest.mark.parametrize(
    ("mode", "calibration"),
    [("chain", "global"), ("chain", "local"), ("smooth", "local"), ("continue", "global")],
)
def test_the_stddev_scales_with_each_element_over_the_whole_range(dtype, power, mode, calibration):
    y0 = tensor([2.0**-power, 1, 2.0**power]).to(dtype).requires_grad_()
    post = odeint_posterior(
        decay, y0, [0, 0.6, 1], mode=mode, calibration=calibration, **settings("midpoint", 0.25)
    )
    relative = post.stddev[1:] / y0
    assert (relative > 0).all()
    assert_close(relative, relative[:, 1:2].expand(2, 3), rtol=1e-4, atol=0)
    slope = gradients(post.stddev.sum(), y0)[0]
    assert_close(slope, relative.sum(0), rtol=1e-2, atol=0)
    assert ((post.sample() - post.mean).abs() <= 6 * post.stddev).all()


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_the_stddev_does_not_depend_on_the_unit_of_time(unit):
    y0, t = torch.tensor([1.0, 0.0]), linspace(0, 3, 8)
    usual = odeint_posterior(oscillator, y0, t, **settings("rk4", 0.25))
    scaled = odeint_posterior(
        lambda t, y: oscillator(t, y) / unit, y0, t * unit, **settings("rk4", 0.25 * unit)
    )
    assert_close(scaled.covariance(), usual.covariance(), rtol=1e-4, atol=0)


def test_a_chaotic_solution_never_gets_a_small_bar_once_it_is_lost():
    y0, t = tensor([1.0, 1.0, 1.0]), linspace(0, 30, 601)
    post = odeint_posterior(lorenz, y0, t, rtol=1e-3, atol=1e-3)
    error = (post.mean - truth(lorenz, y0, t)).abs()
    assert (error > 5).sum() > 200
    share = (post.stddev / error)[error > 5]
    assert share.min() > 0.05 and share.quantile(0.05) > 0.2
    assert post.stddev[:20].max() < 1


def test_two_solves_that_both_damp_an_oscillation_away_do_not_vouch_for_each_other():
    post = odeint_posterior(oscillator, tensor([1.0, 0.0]), [0, 2500], **settings("rk4", 2.5))
    assert post.mean[-1].abs().max() < 1e-9 and (post.stddev[-1] > 0.2).all()


def test_the_bar_is_infinite_where_the_half_step_solve_is_not_finite():
    def func(t, y):
        return -y * (math.nan if 0.54 < t < 0.56 else 1)

    post = odeint_posterior(func, tensor(1.0), linspace(0, 1, 11), method="euler")
    assert post.mean.isfinite().all() and (post.stddev[:6] < 0.1).all()
    assert (post.stddev[6:] == math.inf).all()
    assert post.log_prob(post.mean, 0.1) == -math.inf


def test_callbacks_do_not_fire_for_the_half_step_solve():
    func, seen = Counted(decay), []
    func.callback_accept_step = lambda t0, y0, dt: seen.append(float(dt))
    post = odeint_posterior(func, tensor(1.0), [0, 2])
    assert len(seen) == post.stats.accepted and np.isclose(sum(seen), 2)


@pytest.mark.parametrize("dense", [False, True])
def test_a_detached_stddev_adds_nothing_to_the_graph(dense):
    func, y0, kwargs = MLP(), torch.randn(50, 2, dtype=torch.float64), settings("rk4")

    def saved(solve):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            return solve(), sum(sizes)

    post, kept = saved(
        lambda: odeint_posterior(func, y0, [0, 1], detach_stddev=True, dense=dense, **kwargs)
    )
    assert kept == saved(lambda: odeint(func, y0, [0, 1], **kwargs))[1]
    assert post.mean.requires_grad and not post.covariance().requires_grad
    assert torch.equal(
        post.stddev, odeint_posterior(func, y0, [0, 1], dense=dense, **kwargs).stddev
    )
