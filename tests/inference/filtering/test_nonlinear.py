"""Gradients, bands and awkward inputs of the filter, on a pendulum."""

import math

import numpy as np
import pytest
import simulated_device
import torch
from fields import F64, MLP, gradients, linspace, tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torch_gmrk import SolverError, estimate_error, odeint_filter, odeint_posterior
from torch_gmrk.plot import plot_posterior

Y0, T = tensor([0.8, 0.0]), linspace(0, 0.9, 4)
DATA = tensor([[0.7, math.nan], [0.6, -0.5], [math.nan, math.nan], [0.1, -1.2]])
SCALES = {"noise_std": 0.1, "process_std": 0.2, "y0_std": 0.3}
both_covariances = pytest.mark.parametrize("covariance", ["full", "diagonal"])


def pendulum(t, y, gravity=3.0):
    return torch.stack([y[..., 1], -gravity * y[..., 0].sin() - 0.1 * y[..., 1]], -1)


def results(out):
    return out.log_likelihood, out.smoothed.mean, out.smoothed.stddev


@pytest.mark.parametrize(
    ("covariance", "outputs", "method"),
    [("diagonal", None, "rk4"), ("full", None, "gl4"), ("full", 1, "midpoint"), ("full", 5, "rk4")],
)
def test_first_and_second_derivatives_in_everything(covariance, outputs, method):
    data = DATA if outputs is None else DATA[:, :1].repeat(1, outputs)
    weights = torch.randn(2, outputs or 1, dtype=F64)

    def solve(x):
        out = odeint_filter(
            pendulum,
            x[:2],
            T,
            data,
            noise_std=x[2],
            process_std=x[3],
            y0_std=x[4],
            observe=outputs and (lambda t, y: (y @ weights + x[5] * t).sin() * x[5]),
            args=(x[6],),
            covariance=covariance,
            calibration=0.5,
            method=method,
        )
        paths = out.smoothed.rsample(generator=torch.Generator().manual_seed(0))
        return torch.stack([x.sum() for x in (*results(out), paths, out.residuals.nansum())])

    x = tensor([0.8, 0.0, 0.3, 0.2, 0.3, 1.1, 3.0], requires_grad=True)
    assert gradcheck(solve, x, eps=1e-4, atol=1e-4)
    assert gradgradcheck(lambda x: solve(x)[0], x, eps=1e-4, atol=1e-3)


@both_covariances
@pytest.mark.parametrize("calibration", [None, 0])
def test_gradients_are_finite_at_zero_scales(covariance, calibration, device):
    y0, noise, zero = (tensor(x).to(device).requires_grad_() for x in ([0.8, 0.0], 0.1, 0.0))
    scales = {"noise_std": noise, "process_std": zero, "y0_std": zero, "calibration": calibration}
    out = odeint_filter(pendulum, y0, T, DATA, covariance=covariance, method="rk4", **scales)
    with torch.no_grad():
        assert out.smoothed.mean.requires_grad
    loss = sum(x.sum() for x in (*results(out), out.filtered.stddev, out.smoothed.rsample()))
    assert all(x.isfinite().all() for x in gradients(loss, y0, noise, zero))


@pytest.mark.parametrize("calibration", ["local", 2.0])
def test_a_steps_own_variance_is_the_posteriors(calibration):
    solver = {"method": "gmrk2", "calibration": calibration}
    out = odeint_filter(pendulum, Y0, T, covariance="diagonal", **solver)
    assert_close(out.filtered.stddev, odeint_posterior(pendulum, Y0, T, **solver).stddev)
    assert_close(
        odeint_filter(pendulum, Y0, T, **solver).filtered.stddev[1], out.filtered.stddev[1]
    )


def test_bands_cover_a_hidden_component_and_the_future():
    y, states = Y0 + 0.2 * torch.randn(200, 2, dtype=F64), []
    for _ in range(40):
        states.append(y)
        for _ in range(50):
            y = y + 0.002 * pendulum(0, y) + 0.1 * 0.002**0.5 * torch.randn_like(y)
    truth, scales = torch.stack(states), {"noise_std": 0.1, "process_std": 0.1, "y0_std": 0.2}
    data = truth[..., :1].sin() + 0.1 * torch.randn(40, 200, 1, dtype=F64)
    data[30:] = math.nan
    observe, y0, t = lambda t, y: y[..., :1].sin(), Y0.expand(200, 2), linspace(0, 3.9, 40)
    out = odeint_filter(pendulum, y0, t, data, observe=observe, method="rk4", **scales)
    for states in (out.filtered, out.smoothed):
        covered = ((truth - states.mean).abs() < 2 * states.stddev).double()
        assert 0.92 < covered[:30, :, 1].mean() < 0.98 and 0.92 < covered[30:].mean() < 0.98
    assert 0.95 < out.residuals[:30].std() < 1.05


@pytest.mark.float32
def test_float32_keeps_its_covariances_at_extreme_scales(device):
    noise, t = torch.tensor([1e-6, 1e-3, 1.0, 1e6]).view(4, 1), linspace(0, 10, 101)
    truth, y0 = torch.stack([t.cos(), -t.sin()], 1), torch.zeros(4, 2)
    data = truth[:, None, :1] + noise * torch.randn(101, 4, 1)

    def solve(y0):
        func, observe = lambda t, y: torch.stack([y[:, 1], -y[:, 0]], 1), lambda t, y: y[:, :1]
        scales = {"noise_std": noise, "y0_std": 1e4, "process_std": 1e-2}
        return odeint_filter(func, y0, t, data, observe=observe, method="rk4", **scales)

    wide = solve(y0.double())
    with simulated_device.like_mps(), pytest.warns(UserWarning, match="y0_std"):
        out = solve(y0.to(device))
        found = [x.cpu().double() for x in (out.filtered.stddev, out.smoothed.stddev)]
    assert all((x > 0).all() and x.isfinite().all() for x in found)
    assert_close(found[0][30:], wide.filtered.stddev[30:], rtol=0.05, atol=0)


@both_covariances
@pytest.mark.parametrize(
    "options", [{"checkpoint": True}, {"per_sample": True, "checkpoint": True}]
)
def test_checkpointing_changes_nothing(covariance, options):
    func, scale, found = MLP(dropout=0.0), tensor(0.2, requires_grad=True), []
    y0, data = torch.randn(3, 2, dtype=F64), torch.randn(12, 3, 2, dtype=F64)
    for given in ({**options, "checkpoint": False}, options):
        scales = {"noise_std": scale, "process_std": 2 * scale, "covariance": covariance}
        out = odeint_filter(func, y0, linspace(0, 2, 12), data, rtol=1e-4, options=given, **scales)
        found.append((results(out), gradients(sum(x.sum() for x in results(out)), func, scale)))
    assert_close(*found)


@both_covariances
def test_a_diverging_start_leaves_the_others_and_their_gradients(covariance):
    rate, scale = tensor(1.0, requires_grad=True), tensor(0.1, requires_grad=True)
    y0, found = tensor([[0.2], [30.0], [-1.0]]), []
    kwargs = {"noise_std": scale, "process_std": scale, "covariance": covariance, "rtol": 1e-4}
    for rows in ([0, 1, 2], [0, 2]):
        data, options = torch.zeros(4, len(rows), 1), {"per_sample": True, "on_failure": "nan"}
        out = odeint_filter(lambda t, y: rate * y**2, y0[rows], T, data, options=options, **kwargs)
        found.append((out.log_likelihood, gradients(out.log_likelihood.nansum(), rate, scale)))
        assert out.smoothed.mean[:, 0].isfinite().all()
    assert found[0][0][1].isnan()
    assert_close((found[0][0][::2], found[0][1]), found[1], rtol=1e-4, atol=1e-6)
    with pytest.raises(SolverError) as caught:
        odeint_filter(lambda t, y: y**2, y0, T, covariance=covariance, rtol=1e-3)
    assert caught.value.outputs[1:].isnan().all() and torch.equal(caught.value.outputs[0], y0)


def test_a_func_that_vmap_cannot_run_gives_the_same():
    def in_numpy(t, y):
        angle, speed = y.numpy()
        return torch.from_numpy(np.array([speed, -3 * np.sin(angle) - 0.1 * speed]))

    found = [odeint_filter(f, Y0, T, DATA, rtol=1e-4, **SCALES) for f in (pendulum, in_numpy)]
    assert_close(*map(results, found))
    assert found[0].stats.calibration_calls < found[1].stats.calibration_calls


@pytest.mark.parametrize("source", ["torch", "NumPy"])
def test_a_random_funcs_noise_is_not_its_jacobian(source):
    draw = np.random.default_rng(0)
    noise = {
        "torch": torch.randn_like,
        "NumPy": lambda y: tensor(draw.normal(size=y.numpy().shape)),
    }
    func, y0 = lambda t, y: noise[source](y) - y, Y0.expand(3, 2)
    out = odeint_filter(func, y0, T, y0_std=1.0, method="rk4", calibration=0)
    assert_close(out.filtered.stddev[:, 0, 0], (-T).exp(), rtol=1e-3, atol=0)


def test_a_start_on_the_edge_of_funcs_domain():
    out = odeint_filter(lambda t, y: 1 - y**1.5, 0 * Y0, T, DATA.abs(), method="rk4", **SCALES)
    assert all(x.isfinite().all() for x in results(out))


def test_a_large_offset_in_float32_does_not_blur_the_jacobian():
    found = [
        odeint_filter(
            lambda t, y: (y - 300).sin(), y0, T, y0_std=0.01, method="rk4"
        ).filtered.stddev
        for y0 in (torch.tensor([300.5]), tensor([300.5]))
    ]
    assert_close(*found, rtol=0.005, atol=0, check_dtype=False)


@both_covariances
def test_vmap_over_the_data_is_a_batch(covariance):
    def likelihood(data):
        scales = {**SCALES, "process_std": [0.2, 0.1], "covariance": covariance}
        return odeint_filter(pendulum, Y0, T, data, method="rk4", **scales).log_likelihood

    both = torch.stack([DATA, -DATA.flip(0)])
    assert_close(torch.vmap(likelihood)(both), torch.stack(list(map(likelihood, both))))


def test_the_step_size_carries_over_a_measurement():
    t = torch.cat([linspace(0, 2, 11), linspace(0, 2, 11) + 1e-9]).sort().values
    counts = [odeint_filter(pendulum, Y0, x, rtol=1e-5).stats.accepted for x in (t[::2], t)]
    assert counts[1] <= counts[0] + 12


def test_other_grids_end_on_the_measurements_too():
    exact = odeint_filter(pendulum, Y0, T, DATA, **SCALES).log_likelihood
    options = {"grid_constructor": lambda f, y, t: linspace(0, 0.9, 14), "progress": True}

    def solve(**solver):
        return odeint_filter(pendulum, Y0, T, DATA, **SCALES, **solver).log_likelihood

    assert_close(solve(method="rk4", options=options), exact, rtol=0, atol=1e-4)
    estimate = estimate_error(lambda: solve(method="midpoint", calibration=0))
    assert 0.5 < (estimate.mean - exact).abs() / estimate.stddev < 2


def test_plot_posterior_draws_the_bands():
    out = odeint_filter(pendulum, Y0.clone().requires_grad_(), T, DATA, method="rk4", **SCALES)
    ax = plot_posterior(out.smoothed, index=1, samples=2)
    assert np.allclose(ax.lines[-3].get_ydata(), out.smoothed.mean[:, 1].detach())
    with pytest.raises(ValueError, match="smoothed"):
        plot_posterior(out.filtered, ax, samples=1)
    ax.clear()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": torch.zeros(3, 4, 2)}, "batch-first"),
        ({"data": torch.zeros(4, 3, 1)}, r"shape \(4, 3, 2\).*NaN or pass observe"),
        ({"data": torch.full((4, 3, 2), math.inf)}, "infinite.*NaN"),
        ({"noise_std": None}, "needs noise_std"),
        ({"noise_std": 0.0}, "noise_std must be positive"),
        ({"noise_std": torch.ones(3)}, "noise_std has shape"),
        ({"process_std": -1}, "process_std must be finite and not negative"),
        ({"y0_std": tensor([1, -1])}, "y0_std must be finite and not negative"),
        ({"covariance": "diag"}, "diagonal"),
        ({"observe": lambda t, y: y[:, 0]}, "keep its axis"),
        ({"observe": lambda t, y: y - y.mean(0)}, "observe couples"),
        ({"func": lambda t, y: y.roll(1, 0)}, "func couples"),
        ({"func": lambda t, y: t * y.mean(0) - y}, "func couples"),
        ({"y0": torch.ones(10**6), "data": None}, "GiB.*'diagonal'"),
        ({"y0": torch.ones(3), "options": {"per_sample": True}}, r"shape \(B, d\)"),
        ({"y0": (torch.ones(3, 2), torch.ones(2, 2))}, "last axis only"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, words):
    kwargs = {"func": pendulum, "y0": torch.ones(3, 2), "t": T, "data": torch.zeros(4, 3, 2)}
    with pytest.raises(ValueError, match=words):
        odeint_filter(**{**kwargs, **SCALES, "method": "rk4", **change})


@pytest.mark.parametrize("y0_std", [0.3, 1e3])
@pytest.mark.parametrize(("outputs", "method"), [(None, "rk4"), (1, "dopri5"), (5, "rk4")])
def test_large_states_have_the_same_first_and_second_derivatives(
    outputs, method, y0_std, monkeypatch, device
):
    func, decoder = MLP().to(device), torch.nn.Linear(2, outputs or 2, dtype=F64).to(device)
    scales = tensor([0.1, 0.2, y0_std]).to(device).requires_grad_()
    data, found = torch.randn(4, 3, outputs or 2, dtype=F64), []
    data[1, 0, 0], sources = math.nan, [*func.parameters(), *decoder.parameters(), scales]
    given = {"method": method, "rtol": 1e-4, "observe": outputs and (lambda t, y: decoder(y))}
    for large in (math.inf, 0):
        monkeypatch.setattr("torch_gmrk.inference.filtering.solve._LARGE", large)
        named = dict(zip(SCALES, scales, strict=True))
        out = odeint_filter(func, Y0.expand(3, 2).to(device), T, data, **named, **given)
        flags = {"retain_graph": True, "materialize_grads": True}
        first = [torch.autograd.grad(x.sum(), sources, **flags) for x in results(out)]
        (slope,) = torch.autograd.grad(out.log_likelihood.sum(), scales, create_graph=True)
        found.append((results(out), first, gradients(slope.sum(), *sources)))
    assert_close(*found, rtol=1e-6, atol=1e-6)
