"""Loss terms, the NeuralODE layer and plotting."""

import copy
import io
import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from fields import F64, MLP, circle, decay, gradients, linspace, oscillator, settings, tensor
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

from torch_gmrk import NeuralODE, odeint, odeint_filter, odeint_posterior
from torch_gmrk.losses import gaussian_nll, variance_penalty
from torch_gmrk.plot import plot_posterior


@pytest.fixture
def post():
    y0 = tensor([1.0, 0.0], requires_grad=True)
    return odeint_posterior(
        oscillator, y0, linspace(0, 3, 7), dense=True, **settings("midpoint", 0.5)
    )


def test_the_nll_adds_solver_variance_to_the_noise_and_skips_missing_values(post):
    noise, target = tensor([0.1, 0.02], requires_grad=True), circle(post.t)
    expected = -Normal(post.mean, (post.variance + noise**2).sqrt()).log_prob(target)
    target[3, 1], seen = math.nan, torch.arange(14).view(7, 2) != 7
    assert_close(gaussian_nll(post, target, noise, reduction="none"), expected * seen)
    assert_close(gaussian_nll(post, target, noise, reduction="sum"), expected[seen].sum())
    loss = gaussian_nll(post, target, noise)
    assert_close(loss, expected[seen].mean())
    assert_close(gradients(loss, noise), gradients(expected[seen].mean(), noise))
    assert gaussian_nll(post, target * math.nan, noise) == 0


def test_the_nll_without_noise_without_variance_and_of_complex_states(post):
    target = circle(post.t)
    expected = -Normal(post.mean[1:], post.stddev[1:]).log_prob(target[1:]).mean()
    assert_close(gaussian_nll(post, target, 0.0), expected)
    assert_close(
        gaussian_nll(post.mean, target, 0.3), -Normal(post.mean, 0.3).log_prob(target).mean()
    )
    spin = odeint_posterior(lambda t, y: 1j * y, torch.tensor(1 + 0j), [0, 1], method="euler")
    value = torch.tensor([math.nan, 0.5 + 0.8j])
    assert_close(gaussian_nll(spin, value, 0.1), -spin.log_prob(value, 0.1))


def test_both_losses_take_structures():
    y0 = {"a": tensor([1.0, 2.0, 3.0]), "b": tensor(1.0)}
    posts = odeint_posterior(lambda t, y: {k: -v for k, v in y.items()}, y0, [0, 1], method="euler")
    flat = odeint_posterior(decay, tensor([1.0, 2.0, 3.0, 1.0]), [0, 1], method="euler")
    target = {"b": torch.zeros(2, dtype=F64), "a": torch.zeros(2, 3, dtype=F64)}
    assert_close(gaussian_nll(posts, target, 0.5), gaussian_nll(flat, torch.zeros(2, 4), 0.5))
    assert_close(variance_penalty(posts), flat.variance[-1].mean())


def test_the_local_penalty_is_the_squared_top_derivative_for_no_extra_calls():
    curvature = tensor(3.0, requires_grad=True)
    post = odeint_posterior(
        lambda t, y: curvature * t + 0 * y,
        tensor(0.0),
        [0, 1],
        calibration="local",
        **settings("midpoint", 0.5),
    )
    expected = 2 * curvature**2 * 0.5**5 / 320
    assert_close(variance_penalty(post), expected)
    assert_close(gradients(variance_penalty(post), curvature), gradients(expected, curvature))
    assert (post.stats.calls, post.stats.calibration_calls) == (4, 0)


def test_misused_losses_explain_themselves(post):
    with pytest.raises(TypeError, match="odeint_posterior"):
        variance_penalty(post.mean)
    with pytest.raises(ValueError, match="time first"):
        gaussian_nll(post, post.mean.T, 0.1)
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        gaussian_nll(post, post.mean, 0.1, reduction="maen")
    with pytest.raises(ValueError, match="need a noise_std"):
        gaussian_nll(post.mean, post.mean, None)


def test_a_neural_ode_solves_with_its_settings():
    func, y0, t, kwargs = MLP(), torch.randn(3, 2, dtype=F64), [0, 0.4, 1], settings("heun3", 0.05)
    model = NeuralODE(func, mode="restart", **kwargs)
    assert torch.equal(model(y0, t), odeint(func, y0, t, **kwargs)) and model(y0).shape == (2, 3, 2)
    expected = odeint_posterior(func, y0, t, mode="restart", **kwargs)
    assert torch.equal(model(y0, t, posterior=True).stddev, expected.stddev)
    assert model.posterior(y0, t, mode="chain").stats.calibration_calls > 0
    adjoint = NeuralODE(func, adjoint=True, **kwargs)
    assert_close(
        gradients(adjoint(y0).sum(), func), gradients(model(y0).sum(), func), rtol=1e-3, atol=1e-4
    )
    with pytest.raises(ValueError, match="Did you mean"):
        NeuralODE(func, method="rk")


@pytest.mark.parametrize("scale", [nn.Parameter(tensor([1.0, 2.0])), tensor(3.0)])
def test_a_neural_ode_survives_saving_copying_and_moving(scale):
    model, y0 = NeuralODE(MLP(), calibration=scale, atol=tensor([1e-4, 1e-5])), tensor([1.0, 0.0])
    stored, fresh = (
        io.BytesIO(),
        NeuralODE(MLP(), calibration=torch.zeros_like(scale), atol=model.atol),
    )
    torch.save(model.state_dict(), stored)
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    expected = model.posterior(y0).stddev
    for twin in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.posterior(y0).stddev, expected)
    assert_close(fresh.to(torch.float32)(y0.float()), model(y0).float(), rtol=1e-4, atol=1e-4)
    assert fresh.calibration.dtype == torch.float32


def test_the_plot_draws_a_filters_states_with_the_data_as_points():
    t, data = linspace(0, 1, 4), torch.rand(4, 2, dtype=torch.float64)
    data[2, 1] = torch.nan
    out = odeint_filter(lambda t, y: -y, data[0], t, data, noise_std=0.1, process_std=1.0)
    for states in (out.filtered, out.smoothed):
        figure, axis = plt.subplots()
        mean, points = plot_posterior(states, axis, index=1, data=data).lines
        np.testing.assert_array_equal(mean.get_ydata(), states.mean[:, 1].numpy())
        np.testing.assert_array_equal(points.get_ydata(), data[:, 1].numpy())
        assert points.get_linestyle() == "None" and points.get_color() == mean.get_color()
        plt.close(figure)
    with pytest.raises(ValueError, match="Fill hidden elements with NaN"):
        plot_posterior(out.smoothed, data=data[:, :1])


def test_the_plot_shows_mean_band_and_samples_relative_to_a_reference(post):
    figure, axis = plt.subplots()
    post = post(linspace(3, 0, 20))
    plot_posterior(post, axis, index=1, reference=circle, samples=3, label="v")
    mean, *samples = axis.lines
    expected = (post.mean - circle(post.t))[:, 1].detach().flip(0).numpy()
    np.testing.assert_allclose(mean.get_ydata(), expected)
    top = (expected + 2 * post.stddev[:, 1].detach().flip(0).numpy()).max()
    assert axis.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert len(samples) == 3 and mean.get_label() == "v"
    assert len(plot_posterior(post).lines) == 4 + 2
    with pytest.raises(ValueError, match="reference has shape"):
        plot_posterior(post, reference=torch.zeros(3))
    plt.close(figure)
