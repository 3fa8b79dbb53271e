"""States of any structure, dtype and size."""

import math
from collections import namedtuple

import pytest
import torch
from fields import (
    F64,
    MLP,
    Counted,
    decay,
    gradients,
    linspace,
    settings,
)
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, odeint_posterior


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_a_complex_state(method, dtype):
    func, t = Counted(lambda t, y: 1j * y), linspace(0, 3, 8)
    post = odeint_posterior(func, torch.ones((), dtype=dtype), t, **settings(method))
    assert_close(post.mean, (1j * t).exp().to(dtype), rtol=0, atol=2e-5)
    assert func.times[1].dtype == post.variance.dtype == dtype.to_real()


Point = namedtuple("Point", "v m")


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint, odeint_posterior])
@pytest.mark.parametrize("make", [lambda v, m: {"v": v, "m": m}, lambda v, m: [v, m], Point])
def test_the_same_structure_comes_back(make, solve):
    def parts(y):
        assert type(y) is type(y0)
        return list(y.values() if isinstance(y, dict) else y)

    y0 = make(torch.ones(3, dtype=F64), torch.eye(2, dtype=F64))
    y = solve(lambda t, y, _: make(*(-x for x in parts(y))), y0, [0, 1], args=(None,))
    for part, start in zip(parts(y), parts(y0), strict=True):
        series = part.mean if solve is odeint_posterior else part
        assert_close(series[-1], start / math.e, rtol=1e-6, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize("solve", [odeint, odeint_adjoint, odeint_posterior])
def test_half_precision_states_keep_precise_time(dtype, method, solve):
    def func(t, y, rate):
        assert y.dtype == dtype and t.dtype == torch.float32
        return rate * torch.cos(t - 1000) * y

    y0, rate = (torch.ones(2, dtype=dtype, requires_grad=True) for _ in range(2))
    y = solve(
        func, y0, torch.tensor([1000.0, 1001.0]), args=(rate,), **settings(method, 0.002, 1e-3)
    )
    if solve is odeint_posterior:
        assert (abs(y.mean[-1].double() - math.exp(math.sin(1))) < 2 * y.stddev[-1]).all()
        y = y.mean
    exact = torch.full((2,), math.exp(math.sin(1)), dtype=dtype)
    assert_close((y[-1], *gradients(y[-1].sum(), y0)), (exact, exact), rtol=0.02, atol=0)


@pytest.mark.parametrize(
    "solve", [odeint, odeint_adjoint, lambda *a, **k: odeint_posterior(*a, **k).rsample()]
)
@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.filterwarnings("ignore:The tolerance of 1e-05 is far below")
def test_autocast_lowers_func_but_not_the_solver(solve, method):
    func, y0, t = MLP(dtype=torch.float32), torch.randn(4, 2) + 100, torch.linspace(0, 1, 7)
    exact = odeint(func, y0, t)
    with torch.autocast("cpu", torch.bfloat16):
        y = solve(func, y0, t, **settings(method, 0.25, 1e-5))
    assert_close(y, exact, rtol=0, atol=0.03)
    assert_close(gradients(y.mean(), func), gradients(exact.mean(), func), rtol=0.1, atol=0.1)


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_a_million_decays(method):
    y0 = torch.ones(1_000_000)
    post = odeint_posterior(decay, y0, [0, 0.4, 1], **settings(method, 0.25, 1e-3))
    scaled = ((post.sample() - post.mean) / post.stddev)[1:]
    assert_close(scaled.std(1), torch.ones(2), rtol=0.02, atol=0)
