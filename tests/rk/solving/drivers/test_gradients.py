"""Derivatives of a solve, in every gradient mode and under torch.func."""

import functools

import pytest
import torch
import torchdiffeq
from fields import (
    F64,
    METHODS,
    MLP,
    ONE,
    decay,
    gradients,
    riccati,
    settings,
    tensor,
    wobble,
)
from torch import nn
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, odeint_posterior


@pytest.mark.parametrize(
    "solve",
    [
        odeint,
        odeint_adjoint,
        lambda *a, **k: odeint(*a, **k, options={"checkpoint": True}),
        lambda *a, **k: odeint_adjoint(*a, **k, method="dopri8"),
        lambda *a, **k: odeint_posterior(*a, **k).mean,
    ],
)
def test_a_rate_from_an_upstream_layer_gets_its_gradient(solve):
    weight = tensor(0.3, requires_grad=True)
    y = solve(lambda t, y, rate: -rate * y, ONE, [0, 1], args=(2 * weight,))
    assert_close(gradients(y[-1], weight)[0], -2 * (-2 * weight).exp(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}])
def test_second_derivatives_are_right_or_refused(options):
    def slope(solve, **kwargs):
        end = solve(lambda t, y, k: -k * y, ONE, [0, 2], args=(k,), **kwargs)[-1]
        return torch.autograd.grad(end, k, create_graph=True)[0]

    k = tensor(0.7, requires_grad=True)
    assert_close(
        gradients(slope(odeint, options=options), k)[0], 4 * (-2 * k).exp(), rtol=1e-5, atol=0
    )
    with pytest.raises(RuntimeError, match="first derivatives only"):
        (slope(odeint_adjoint) + k).backward()


@pytest.mark.parametrize("method", METHODS)
def test_torch_func_grad_jvp_and_jacrev(method):
    def end(y0, rate, t):
        return odeint(lambda t, y: rate * riccati(t, y), y0, t, **settings(method, 0.3, 1e-4))[
            1:
        ].sum(0)

    inputs = tensor([1.0, 0.5]), tensor(0.8), tensor([0.0, 0.4, 1.0])
    expected = torch.autograd.functional.jacobian(end, inputs)
    assert_close(torch.func.jacrev(end, (0, 1, 2))(*inputs), expected)
    assert_close(
        torch.func.grad(lambda *x: end(*x)[0], (0, 1, 2))(*inputs), tuple(j[0] for j in expected)
    )
    tangent = torch.func.jvp(end, inputs, tuple(map(torch.ones_like, inputs)))[1]
    assert_close(tangent, sum(j.reshape(2, -1).sum(1) for j in expected))


@pytest.mark.parametrize("method", ["euler", "gmrk2", "rk4"])
def test_vmap_over_states_parameters_and_times(method):
    def solve(y0, rate, t, **options):
        return odeint(lambda t, y: rate * riccati(t, y), y0, t, method=method, options=options)

    y0, rates, t = (
        torch.rand(3, 2, dtype=F64),
        torch.rand(3, dtype=F64),
        torch.rand(3, 4, dtype=F64).cumsum(1),
    )
    assert_close(torch.vmap(solve)(y0, rates, t), torch.stack(list(map(solve, y0, rates, t))))
    shared = torch.vmap(solve, (None, 0, None))(y0[0], rates, t[0], step_size=0.2)
    assert_close(shared, torch.stack([solve(y0[0], rate, t[0], step_size=0.2) for rate in rates]))


def test_vmap_over_an_adaptive_solve_points_to_per_sample_steps():
    with pytest.raises(RuntimeError, match="per_sample"):
        torch.vmap(lambda y0: odeint(decay, y0, [0, 1]))(torch.ones(2))


def test_torch_func_with_tolerances_and_noise_that_are_plain_tensors():
    atol, noise, y0 = tensor([1e-5]), tensor(0.1), tensor([1.0], requires_grad=True)

    def density(y0):
        return (
            odeint_posterior(decay, y0, [0, 1], atol=atol).log_prob(torch.zeros(2, 1), noise).sum()
        )

    assert_close(torch.func.grad(density)(y0), gradients(density(y0), y0)[0])


@pytest.mark.parametrize("calibration", ["global", "local"])
def test_torch_func_reaches_the_stddev(calibration):
    def stddev(y0):
        return odeint_posterior(
            riccati, y0, [0, 0.4, 1], calibration=calibration, **settings("heun3", 0.3)
        ).stddev

    y0 = torch.rand(3, 2, dtype=F64)
    assert_close(torch.vmap(stddev)(y0), torch.stack(list(map(stddev, y0))), rtol=1e-7, atol=0)
    assert_close(
        torch.func.jacfwd(stddev)(y0), torch.func.jacrev(stddev)(y0), rtol=1e-7, atol=1e-15
    )


class Flow(nn.Module):
    """A normalising flow's field, which calls autograd itself."""

    def __init__(self):
        super().__init__()
        self.mlp, self.calls = MLP(), 0

    def forward(self, t, state):
        self.calls += 1
        with torch.enable_grad():
            z = state[0].requires_grad_()
            dz = self.mlp(t, z)
            rows = [
                torch.autograd.grad(dz[:, i].sum(), z, create_graph=True)[0][:, i] for i in (0, 1)
            ]
        return dz, -sum(rows)


def test_a_field_that_calls_autograd_works_in_every_gradient_mode():
    func, y0 = Flow(), (torch.randn(4, 2, dtype=F64), torch.zeros(4, dtype=F64))
    results, calls = [], []
    for solve, options in ((odeint, {}), (odeint, {"checkpoint": True}), (odeint_adjoint, {})):
        func.calls = 0
        z, logp = solve(func, y0, [0, 1], **settings("rk4", 0.02, **options))
        results.append(gradients(z[-1].square().sum() + logp[-1].sum(), func))
        calls.append(func.calls)
    assert_close(results[1], results[0], rtol=1e-12, atol=1e-13)
    assert_close(results[2], results[0], rtol=1e-6, atol=1e-6)
    assert calls == [200, 396, 400]  # the first step is not replayed


@pytest.mark.parametrize(
    "solve", [odeint_adjoint, functools.partial(odeint, options={"checkpoint": True})]
)
def test_func_sees_the_default_device_in_backward_too(solve):
    seen, rate = set(), tensor(1.0, requires_grad=True)

    def func(t, y, rate):
        seen.add(torch.ones(()).device.type)
        return -rate * y

    with torch.device("meta"):
        solve(func, ONE, [0, 1], args=(rate,))[-1].backward()
    assert seen == {"meta"}
    assert_close(rate.grad, -(-rate).exp(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    "outputs, step_size", [(2, None), (4, None), (20, None), (2, 0.3), (2, 0.07)]
)
def test_outputs_that_move_with_the_grid_have_torchdiffeqs_gradient_in_time(
    outputs, step_size, dtype, sign, device
):
    results = []
    for solve, where, precision in ((odeint, device, dtype), (torchdiffeq.odeint, "cpu", F64)):
        t = (sign * (0.25 + torch.arange(outputs) / (outputs - 1))).to(where, precision)
        y0, options = tensor([0.5, 1.0]).to(where), {"step_size": step_size}
        y = solve(wobble, y0, t.requires_grad_(), method="rk4", options=options)
        (of_t,) = torch.autograd.grad(y.square().sum(), t)
        results.append((y.cpu(), of_t.cpu().double()))
    assert_close(*results, rtol=1e-12 if dtype is F64 else 1e-6, atol=1e-12)
