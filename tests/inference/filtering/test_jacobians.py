"""The filter's Jacobians: at the edges of domains, across jumps, and where autograd stops."""

import io
import itertools
import math

import pytest
import torch
from fields import F64, MLP, gradients, linspace, tensor
from torch import nn
from torch.autograd.function import once_differentiable
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_filter

T, SCALES = linspace(0, 1, 5), {"noise_std": 0.1, "process_std": 0.2, "y0_std": 0.3}
DATA = tensor([[0.7, 0.1], [0.6, -0.5], [0.4, math.nan], [0.1, -1.2], [-0.2, -1.1]])
solvers = pytest.mark.parametrize(
    "solver", [{}, {"method": "rk4", "options": {"step_size": 0.05}}], ids=["dopri5", "rk4"]
)
both_sources = pytest.mark.parametrize(
    "seen", [lambda y: y, torch.Tensor.detach], ids=["autograd", "differences"]
)


@solvers
@both_sources
def test_a_hill_term_whose_argument_decays_to_the_edge_of_its_domain(solver, seen):
    def func(t, y):
        a, b = seen(y)
        return torch.stack([-2 * a, a**1.5 / (1 + a**1.5) - 0.3 * b])

    out = odeint_filter(func, tensor([3.0, 0.0]), [0, 1, 6, 12], process_std=0.01, **solver)
    assert out.smoothed.stddev.isfinite().all() and out.smoothed.mean.isfinite().all()
    assert out.filtered.stddev[-1, 0].item() == pytest.approx(0.005, rel=1e-3)


@both_sources
def test_a_start_on_a_jump_of_the_field(seen):
    def bands(speed):
        def func(t, y):
            position, speed = seen(y)
            return torch.stack([speed, -3 * position - 0.1 * speed.sign()])

        given = {"process_std": 0.01, "method": "rk4", "calibration": 0}
        return odeint_filter(
            func, tensor([0.8, speed]), linspace(0, 3, 31), **given
        ).filtered.stddev

    assert_close(bands(0.0), bands(-1e-6), rtol=1e-3, atol=0)
    assert 0.01 < bands(0.0)[-1, 0] < 0.02


@solvers
@pytest.mark.parametrize("start", [[0.0, 0.0], [0.0, 1.0]])
def test_an_infinite_slope_at_the_start_gives_finite_bands(solver, start):
    def func(t, y):
        return torch.stack([1 - y[0].sqrt(), y[0].sqrt() - y[1]])

    def bands(y0):
        return odeint_filter(func, y0, T, process_std=0.01, **solver).filtered.stddev

    assert_close(bands(tensor(start)), bands(tensor(start) + 1e-3), rtol=0.1, atol=0)


class OnceSine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].cos()


def late(x, t):
    """Return sin(x), hidden from autograd from t = 0.4 on."""
    return x.sin() if t < 0.4 else x.detach().sin()


@solvers
@pytest.mark.parametrize("sine", [lambda x, t: x.detach().sin(), late])
def test_a_term_that_autograd_does_not_see_still_shapes_the_bands(solver, sine):
    def solve(sine):
        func = lambda t, y: torch.stack([y[1], -3 * sine(y[0], t)])  # noqa: E731
        out = odeint_filter(func, tensor([0.8, 0.0]), T, DATA, **SCALES, **solver)
        return out.log_likelihood, out.smoothed.stddev

    assert_close(solve(sine), solve(lambda x, t: x.sin()), rtol=1e-5, atol=1e-6)


@solvers
def test_a_function_without_a_second_derivative_keeps_the_gradient(solver):
    def gradient(sine):
        gravity = tensor(3.0, requires_grad=True)
        func = lambda t, y: torch.stack([y[1], -gravity * sine(y[0])])  # noqa: E731
        out = odeint_filter(func, tensor([0.8, 0.0]), T, DATA, **SCALES, **solver)
        return gradients(out.log_likelihood, gravity)

    assert_close(gradient(OnceSine.apply), gradient(torch.sin), rtol=1e-4, atol=0)


def test_the_jacobians_cost_no_further_calls_for_each_step():
    further = []
    for count in (5, 50):
        func, data, calls = MLP(6), torch.randn(count, 3, 6, dtype=F64), itertools.count()
        func.register_forward_hook(lambda _, __, slope, calls=calls: (next(calls), slope)[1])
        out = odeint_filter(func, data[0], linspace(0, 1, count), data, method="rk4", **SCALES)
        further.append(next(calls) - 4 * (count - 1))
        assert out.stats.calibration_calls == further[-1]
    assert further[0] == further[1] < 20


def to_tf32(x):
    """Round to the 11 significant bits of TF32, and pass gradients through unchanged."""
    mantissa, exponent = x.detach().frexp()
    return x + ((mantissa * 2**11).round().ldexp(exponent - 11) - x.detach())


def test_products_that_round_to_tf32_spoil_the_gradient_no_more_than_odeints():
    weights = [(torch.randn(*shape) / 3).requires_grad_() for shape in [(2, 32), (32, 2)]]
    t, y0 = torch.linspace(0, 2, 21), torch.randn(8, 2)
    data = (y0 + t.view(-1, 1, 1)).sin()

    def error(loss):
        found = []
        for rounded in (to_tf32, lambda x: x):

            def func(t, y, rounded=rounded):
                return rounded((rounded(y) @ rounded(weights[0])).tanh()) @ rounded(weights[1])

            found.append(torch.cat([x.flatten() for x in gradients(loss(func), *weights)]))
        return (found[0] - found[1]).norm() / found[1].norm()

    scales = {"noise_std": 0.01, "process_std": 0.01, "method": "rk4"}
    own = error(lambda func: (odeint(func, y0, t, method="rk4") - data).square().sum())
    found = error(lambda func: odeint_filter(func, y0, t, data, **scales).log_likelihood.sum())
    assert found < 5 * own < 0.02


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_gap_where_observe_is_undefined_has_no_part_in_the_gradient(covariance):
    def gradient(start):
        gain, data = tensor(2.0, requires_grad=True), DATA.clone()
        data[0, 1] = math.nan
        func, observe = lambda t, y: y.flip(0) - y, lambda t, y: (gain * y).log()
        given = {"observe": observe, "covariance": covariance, "method": "rk4", "y0_std": 0.01}
        out = odeint_filter(func, tensor([1.0, start]), T, data, noise_std=0.5, **given)
        return gradients(out.log_likelihood, gain)

    assert_close(gradient(0.0), gradient(1e-9))


class Recording(nn.Linear):
    total = 0.0

    def forward(self, t, y):
        self.last = super().forward(y).tanh()
        self.total = self.total + self.last.square().sum()
        return self.last


@solvers
@pytest.mark.parametrize("size", [2, 6])
def test_func_may_store_and_accumulate_tensors(solver, size):
    found, y0 = [], torch.randn(3, size, dtype=F64)
    for solve in (odeint, odeint_filter):
        torch.manual_seed(0)
        solve(func := Recording(size, size, dtype=F64), y0, T, **solver)
        torch.save(func.last, io.BytesIO())
        assert func.last.shape == y0.shape
        found.append((func.total, gradients(func.total + func.last.sum(), func)))
    if solver:  # on the same steps
        assert_close(*found)


def test_an_error_in_func_is_not_mistaken_for_a_limit_of_autograd():
    with pytest.raises(RuntimeError, match="size"):
        odeint_filter(lambda t, y: y + torch.ones(3), tensor([1.0, 2.0]), T, y0_std=1.0)
    with pytest.raises(SolverError):
        odeint_filter(lambda t, y: (-y).sqrt(), tensor([1.0]), T, y0_std=1.0)
