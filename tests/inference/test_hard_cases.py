"""Error bars, samples and densities in awkward cases."""

import pytest
import torch
from fields import (
    F64,
    MLP,
    MODES,
    ONE,
    circle,
    decay,
    gradients,
    linspace,
    oscillator,
    settings,
    tensor,
)
from torch.testing import assert_close

from torch_gmrk import odeint_posterior


@pytest.mark.parametrize("method", ["euler", "midpoint", "heun3", "rk4"])
def test_one_huge_step_gets_bars_as_huge_as_its_error(method):
    t = tensor([0, 20])
    post = odeint_posterior(oscillator, tensor([1.0, 0.0]), t, method=method)
    assert post.stats.accepted == 1 and (post.stddev >= (post.mean - circle(t)).abs() / 2).all()


def test_the_gradient_of_the_stddev_is_finite_with_the_start_included():
    func = MLP()
    odeint_posterior(func, tensor([1.0, 0.0]), [0, 0.5, 1], rtol=1e-3).stddev.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in func.parameters())


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(("mode", "method"), [("chain", "dopri5"), *((m, "heun3") for m in MODES)])
def test_log_prob_is_finite_for_any_noise_and_scale(mode, method, dtype):
    sweep = torch.tensor([1, 1e-3, 1e-6, 1e-9, 1e-12], dtype=dtype)
    noise, scale = (x.clone().requires_grad_() for x in torch.meshgrid(sweep, sweep, indexing="ij"))
    y0, t = torch.ones(5, 5, dtype=dtype, requires_grad=True), linspace(0, 1, 12)
    post = odeint_posterior(
        decay, y0, t, mode=mode, calibration=scale, **settings(method, 0.25, 1e-3)
    )
    density = post.log_prob(post.mean.detach() + 0.01, noise)
    assert all(x.isfinite().all() for x in (density, *gradients(density.sum(), noise, scale, y0)))


@pytest.mark.parametrize("calibration", ["global", "local"])
def test_paths_are_continuous_and_spread_as_the_stddev_says(calibration):
    post = odeint_posterior(
        decay, ONE, linspace(0, 2.5, 100), calibration=calibration, **settings("midpoint", 0.5)
    )
    errors = post.sample((20_000,)) - post.mean
    assert_close(errors.std(0), post.stddev, rtol=0.03, atol=0)
    assert errors.diff(dim=1).std(0).max() < 0.25 * post.stddev.max()
