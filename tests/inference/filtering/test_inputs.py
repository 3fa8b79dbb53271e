"""Jumps, signals, noise that depends on the prediction, decoders, and masked data."""

import itertools
import math

import numpy as np
import pytest
import torch
from fields import F64, gradients, tensor
from filter_reference import estimate, linear_flow
from meters import Elements
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_gmrk import Jumps, Signal, odeint, odeint_filter, odeint_posterior
from torch_gmrk.losses import gaussian_nll

MATRIX, Y0 = np.array([[-0.3, 1.5], [-1.0, -0.1]]), np.array([1.0, 0.5])
T, PROCESS = np.array([0.0, 0.4, 1.0, 1.3, 2.0]), np.array([0.3, 0.1])
DATA = np.array([[1.2, 0.4], [0.9, np.nan], [np.nan, np.nan], [0.8, -0.5], [0.2, -1.0]])
SCALES = {"noise_std": 0.2, "process_std": PROCESS, "y0_std": 0.4}
GIVEN = Y0, T, DATA, np.full(2, 0.2), np.full(2, 0.4)
solvers = pytest.mark.parametrize(
    ("method", "options"), [("dopri5", {}), ("radau5", {}), ("rk4", {"step_size": 0.03})]
)
both_covariances = pytest.mark.parametrize("covariance", ["full", "diagonal"])


def linear(t, y):
    return y @ tensor(MATRIX).T.to(y)


def results(out):
    parts = out.filtered.mean, out.filtered.stddev, out.smoothed.mean, out.smoothed.stddev
    return out.log_likelihood, *parts


def assert_matches(out, exact):
    assert_close(results(out), tuple(map(tensor, exact)), rtol=1e-4, atol=1e-5, check_device=False)


def in_pieces(times, piece, jump=None, after=False):
    """Return a flow that restarts at these times. `piece(t)` gives the flow from t on."""

    def flow(mean, start, end):
        step, noise = np.eye(2), np.zeros((2, 2))
        edges = sorted({start, end, *(x for x in times if start < x < end)})
        for a, b in itertools.pairwise(edges):
            maps = [lambda y, a=a, b=b: piece(a)(y, a, b)]
            if jump is not None and (b if after else a) in times:
                maps.insert(after, jump)
            for each in maps:
                mean, matrix, added = each(mean)
                step, noise = matrix @ step, matrix @ noise @ matrix.T + added
        return mean, step, noise

    return flow


@solvers
@pytest.mark.parametrize("outputs", ["before", "after"])
def test_the_covariance_goes_through_a_jumps_jacobian(method, options, outputs, device):
    def update(t, y, value):
        return torch.stack([y[0] / 2 + y[1].sin(), y[0] * y[1]])

    def jump(y):
        jacobian = np.array([[0.5, np.cos(y[1])], [y[1], y[0]]])
        return update(None, tensor(y), None).numpy(), jacobian, 0.0

    times = [0.4, 0.7, 1.0]
    options = {**options, "jumps": Jumps(times, update=update, outputs=outputs)}
    solver = {"method": method, "options": options, "calibration": 0}
    out = odeint_filter(linear, tensor(Y0).to(device), T, DATA, **SCALES, **solver)
    piece = linear_flow(MATRIX, np.zeros(2), PROCESS)
    assert_matches(
        out, estimate(in_pieces(times, lambda t: piece, jump, outputs == "after"), *GIVEN)
    )


@both_covariances
def test_members_with_their_own_doses_are_filtered_as_if_alone(covariance):
    times, doses = tensor([[0.0, 0.5], [1.3, math.nan]]), torch.rand(2, 2, 2, dtype=F64)
    data, given = tensor(DATA)[:, None].expand(-1, 2, -1), {**SCALES, "covariance": covariance}
    out = odeint_filter(
        linear, tensor(Y0).expand(2, 2), T, data, options={"jumps": Jumps(times, doses)}, **given
    )
    for i, count in enumerate([2, 1]):
        options = {"jumps": Jumps(times[:count, i], doses[:count, i])}
        alone = odeint_filter(linear, tensor(Y0), T, DATA, options=options, **given)
        found = out.log_likelihood[i], *(x[:, i] for x in results(out)[1:])
        assert_close(found, results(alone), rtol=1e-5, atol=1e-6)


@both_covariances
def test_gradients_reach_the_values_of_jumps_and_signals(covariance):
    def solve(gains, samples):
        u, jumps = Signal([0, 0.7, 2], samples), Jumps([0, 0.9], gains, lambda t, y, x: x * y.sin())
        solver = {"method": "rk4", "options": {"jumps": jumps}, "calibration": 0}
        func, given = lambda t, y: linear(t, y) * u(t), {**SCALES, "covariance": covariance}
        return results(odeint_filter(func, tensor(Y0), T, DATA, **given, **solver))

    inputs = [torch.rand(*shape, dtype=F64, requires_grad=True) for shape in [(2, 2), (3,)]]
    assert gradcheck(solve, inputs, fast_mode=True)


@solvers
def test_a_held_signal_switches_the_dynamics(method, options):
    knots, samples = [0.0, 0.25, 1.0, 1.9], [1.0, 3.0, 0.0, -1.0]
    u, solver = Signal(knots, tensor(samples), "hold"), {"method": method, "options": options}
    out = odeint_filter(
        lambda t, y: u(t) * linear(t, y), tensor(Y0), T, DATA, **SCALES, **solver, calibration=0
    )

    def piece(t):
        gain = samples[np.searchsorted(knots, t, "right") - 1]
        return linear_flow(gain * MATRIX, np.zeros(2), PROCESS)

    assert_matches(out, estimate(in_pieces(knots, piece), *GIVEN))


def proportional(mean, share=0.3):
    return (0.05**2 + (share * mean) ** 2) ** 0.5


def test_the_noise_may_depend_on_the_prediction(device):
    scales = {**SCALES, "noise_std": lambda t, mean: proportional(mean)}
    out = odeint_filter(linear, tensor(Y0).to(device), T, DATA, **scales)
    flow = linear_flow(MATRIX, np.zeros(2), PROCESS)
    assert_matches(out, estimate(flow, Y0, T, DATA, proportional, np.full(2, 0.4)))


@both_covariances
@pytest.mark.parametrize("options", [{}, {"per_sample": True}])
def test_the_noise_function_is_trained_and_sees_the_time(covariance, options):
    def solve(share, y0):
        scales = {
            **SCALES,
            "noise_std": lambda t, mean: proportional(mean, share) * (1 + t.view(-1, 1)),
        }
        given = {"covariance": covariance, "method": "rk4", "options": options, "calibration": 0}
        return results(odeint_filter(linear, y0, T, DATA[:, None], **scales, **given))

    assert gradcheck(
        solve, [tensor(x, requires_grad=True) for x in (0.3, Y0[None])], fast_mode=True
    )
    found = odeint_filter(linear, tensor(Y0), T, DATA, noise_std=lambda t, mean: 1 + t)
    assert_close(
        results(found),
        results(odeint_filter(linear, tensor(Y0), T, DATA, noise_std=1 + T[:, None])),
    )


@pytest.mark.parametrize(
    ("noise_std", "error", "words"),
    [
        (lambda t, mean: 0.1 * mean, ValueError, "Give it a floor"),
        (lambda t, mean: torch.ones(3), ValueError, "result of noise_std has shape"),
        (lambda t, mean: None, (TypeError, ValueError), "noise_std"),
    ],
)
def test_a_bad_noise_function_is_named(noise_std, error, words):
    with pytest.raises(error, match=words):
        odeint_filter(linear, tensor(Y0), T, DATA, noise_std=noise_std)


@pytest.mark.parametrize("outputs", [1, 3, 7])
def test_the_diagonal_update_through_a_decoder_is_the_exact_ones_diagonal(outputs, device):
    design, data = torch.randn(outputs, 3, dtype=F64), torch.randn(4, outputs, dtype=F64)
    data[2, 0], y0 = math.nan, torch.randn(3, dtype=F64)
    given = {"noise_std": 0.2, "process_std": 0.3, "y0_std": 0.5, "covariance": "diagonal"}
    given["observe"] = lambda t, y: design.to(y) @ y
    out = odeint_filter(lambda t, y: 0 * y, y0.to(device), range(4), data, **given)
    mean, variance, total = y0, torch.full((3,), 0.25 - 0.09, dtype=F64), 0.0
    for i, row in enumerate(data):
        seen, prior = ~row.isnan(), (variance + 0.09).diag()
        rows, values = design[seen], row[seen]
        innovation_covariance = rows @ prior @ rows.T + 0.04 * torch.eye(len(rows), dtype=F64)
        gain, innovation = prior @ rows.T @ innovation_covariance.inverse(), values - rows @ mean
        total -= (
            innovation @ innovation_covariance.inverse() @ innovation
            + (2 * math.pi * innovation_covariance).logdet()
        ) / 2
        mean, variance = mean + gain @ innovation, (prior - gain @ rows @ prior).diagonal()
        assert_close((out.filtered.mean[i].cpu(), out.filtered.variance[i].cpu()), (mean, variance))
    assert_close(out.log_likelihood.cpu(), total)


def test_a_large_latent_state_trains_through_a_decoder_at_a_linear_cost():
    def elements(size):
        decoder, y0 = torch.nn.Linear(size, 3), torch.randn(2, size)
        given = {"observe": lambda t, y: decoder(y), "covariance": "diagonal", "method": "rk4"}
        with Elements() as made:
            data, scales = torch.randn(5, 2, 3), {"noise_std": 0.1, "process_std": 0.1}
            out = odeint_filter(lambda t, y: -y, y0, T, data, **scales, **given)
            assert all(x.abs().sum() > 0 for x in gradients(out.log_likelihood.sum(), decoder))
        return made.count

    assert elements(2000) < 11 * elements(200)


@both_covariances
def test_the_backward_pass_is_linear_in_each_members_own_times(covariance):
    def elements(count):
        t, data = torch.rand(count, 8).cumsum(0), torch.randn(count, 8, 60, 1)
        noise, given = torch.ones_like(data).requires_grad_(), {"covariance": covariance}
        out = odeint_filter(
            lambda t, y: -y,
            data[0],
            t,
            data,
            noise_std=noise,
            process_std=1,
            method="euler",
            **given,
        )
        with Elements() as made:
            out.log_likelihood.sum().backward()
        return made.count

    assert elements(100) < 12 * elements(10)


def test_masked_arrays_are_gaps():
    masked = np.ma.masked_equal(np.nan_to_num(DATA, nan=-9), -9)
    found = [odeint_filter(linear, tensor(Y0), T, x, **SCALES) for x in (masked, DATA)]
    assert_close(*map(results, found))
    post = odeint_posterior(linear, tensor(Y0), T)
    assert_close(*(gaussian_nll(post, x, noise_std=0.2) for x in (masked, tensor(DATA))))
    assert_close(post.mean, odeint(linear, tensor(Y0), T))
    assert (masked.data == -9).sum() == 3
