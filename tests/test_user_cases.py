"""Inputs that users of other ODE libraries have reported trouble with."""

import math
import pickle
from collections import namedtuple

import numpy as np
import pytest
import torch
from fields import (
    F64,
    METHODS,
    MLP,
    MODES,
    Counted,
    circle,
    decay,
    gradients,
    linspace,
    oscillator,
    settings,
    tensor,
)
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_adjoint, odeint_posterior

ONE = tensor(1.0)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("method", ["bosh3", "dopri5"])
def test_a_blow_up_is_reported_with_its_time(method, dtype):
    with pytest.raises(SolverError, match="blow up") as caught:
        odeint(lambda t, y: y**2, ONE.to(dtype), [0, 0.5, 2], method=method, rtol=1e-5)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.time == pytest.approx(1, abs=1e-3) and error.cause == "blow-up"
    assert_close(error.outputs, torch.tensor([1, 2], dtype=dtype), rtol=1e-3, atol=0)
    assert isinstance(error, AssertionError) and isinstance(error, RuntimeError)


def test_a_nan_weight_is_blamed_on_func():
    layer = torch.nn.Linear(2, 2)
    layer.weight.data[0, 0] = math.nan
    with pytest.raises(SolverError, match="func returned a non-finite") as caught:
        odeint(lambda t, y: layer(y), torch.ones(2), [0, 1])
    assert caught.value.time == 0 and "underflow" not in str(caught.value)


def test_a_stiff_problem_stops_at_the_default_budget_and_names_a_method():
    with pytest.raises(SolverError, match=r"100000 steps.*stiff.*scipy_solver"):
        odeint(lambda t, y: -1e7 * (y - t.cos()), ONE, [0, 10])


def test_a_spent_budget_carries_the_outputs_so_far():
    t = tensor([0, 0.1, 0.2, 200 * math.pi])
    with pytest.raises(SolverError, match="max_num_steps") as caught:
        odeint(oscillator, tensor([1.0, 0.0]), t, options={"max_num_steps": 10})
    assert caught.value.cause == "budget"
    assert_close(caught.value.outputs, circle(t[:3]), rtol=0, atol=1e-6)


def test_an_absurd_step_size_is_refused_at_once():
    func = Counted(decay)
    with pytest.raises(SolverError, match=r"step_size=1e-12 needs .* max_num_steps=10,000,000"):
        odeint(func, ONE, [0, 1], method="rk4", options={"step_size": 1e-12})
    assert func.calls == 0


@pytest.mark.parametrize("solve", [odeint, odeint_posterior])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"func": lambda t, y: y[:1]}, r"func returned shape \(1,\) for a state of shape \(2,\)"),
        ({"func": lambda t, y: None}, "func returned NoneType"),
        ({"func": lambda t, y: 1j * y}, "make y0 complex"),
        ({"func": 3}, "func must be callable"),
        ({"t": []}, "t is empty"),
        ({"t": [0, 2, 1, 3]}, r"t must be sorted.*t\[1\] is 2 and t\[2\] is 1"),
        ({"t": [0, math.nan]}, "t must be finite"),
        ({"t": 1.0}, "t must have shape"),
        ({"t": "later"}, "t must be a tensor"),
        ({"method": "dorpi5"}, "Unknown method 'dorpi5'. Did you mean 'dopri5'"),
        ({"y0": torch.ones(2, dtype=torch.int64)}, "y0 must be floating"),
        ({"y0": 1.0}, "y0 must be a tensor"),
        ({"y0": (ONE, ONE), "func": lambda t, y: (y[0],)}, "func must have 2 parts"),
        ({"y0": {"a": ONE}, "func": lambda t, y: {"b": ONE}}, r"keys \['a'\]"),
        ({"args": ONE}, "args must be a tuple"),
        ({"rtol": -1}, "rtol must not be negative"),
        ({"atol": torch.ones(3)}, "atol has shape"),
        ({"options": {"first_step": 0}}, "first_step must be positive"),
        ({"options": {"interp": "cubik"}}, "Did you mean 'cubic'"),
        ({"options": {"on_failure": "nan"}}, "needs per_sample"),
        ({"method": "rk4", "options": {"step_size": -0.1}}, "step_size must be positive"),
        ({"method": "rk4", "options": {"grid_constructor": lambda *_: [0, 0.5]}}, r"to t\[-1\]"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(solve, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**{"func": decay, "y0": torch.ones(2), "t": [0, 1], **changes})


def test_an_unknown_or_unused_option_warns():
    with pytest.warns(UserWarning, match="'stepsize'. Did you mean 'step_size'"):
        odeint(decay, ONE, [0, 1], method="rk4", options={"stepsize": 0.1})
    with pytest.warns(UserWarning, match="'step_size' is ignored by 'dopri5'"):
        odeint(decay, ONE, [0, 1], options={"step_size": 0.1})


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize(
    "t",
    [[0, 1, 2], (0.0, 1, 2), range(3), np.arange(3), np.arange(3.0)[::-1][::-1], torch.arange(3)],
    ids=type,
)
@pytest.mark.parametrize("shape", [(), (0, 3), (2,)])
def test_times_and_states_of_any_kind(t, shape, method, device):
    y = odeint(decay, torch.ones(shape, device=device), t, **settings(method))
    assert_close(y.cpu(), (-torch.arange(3.0)).exp().view(3, *[1] * len(shape)).expand(3, *shape))


@pytest.mark.parametrize("method", ["euler", "rk4", "dopri5"])
@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_tied_output_times_are_equal(solve, method):
    func, y0 = MLP(), tensor([1.0, 0.0])
    tied, plain = (solve(func, y0, t, method=method) for t in ([0, 0, 0.3, 0.3, 1, 1], [0, 0.3, 1]))
    assert_close(tied, plain.repeat_interleave(2, 0), rtol=0, atol=1e-15)
    assert torch.equal(tied[2], tied[3])
    assert_close(gradients(tied.sum(), func), gradients(2 * plain.sum(), func))
    assert torch.equal(solve(func, y0, [0.3], method=method), y0[None])


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    ("start", "end", "steps"), [(0, 0.8, 8), (0, 0.3, 3), (100.3, 99.6, 7), (0, 0.81, 9)]
)
def test_no_sliver_of_a_step_at_the_end(dtype, start, end, steps):
    func = Counted(decay)
    odeint(func, ONE.to(dtype), torch.tensor([start, end], dtype=dtype), **settings("euler"))
    assert func.calls == steps


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("ends", [(0, 1), (0.7, 1.1), (0.1, -0.1)])
@pytest.mark.parametrize("method", METHODS)
def test_func_is_never_called_outside_the_interval(method, ends, dtype):
    func = Counted(lambda t, y: -1e-6 * y)
    odeint_posterior(func, ONE.to(dtype), ends, **settings(method, 0.3))
    assert min(ends) <= float(min(func.times)) and float(max(func.times)) <= max(ends)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("per_sample", [False, True])
def test_a_pulse_between_jumps_is_integrated_exactly(dtype, sign, closed, per_sample):
    def pulse(t, y):
        return 100.0 * ((t >= 5) & (t <= 5.01) if closed else (t > 5) & (t < 5.01)) + 0 * y

    options = {"jump_t": [5, 5.01], "per_sample": per_sample}
    post = odeint_posterior(pulse, torch.zeros(1, dtype=dtype), [0, 10][::sign], options=options)
    rounding = 200 * torch.finfo(dtype).eps
    assert abs(post.mean[-1] - sign) < rounding and post.stddev[-1] < rounding
    assert post.stats.rejected == 0


@pytest.mark.parametrize("method", ["euler", "midpoint", "heun3", "rk4"])
def test_one_huge_step_gets_bars_as_huge_as_its_error(method):
    t = tensor([0, 20])
    post = odeint_posterior(oscillator, tensor([1.0, 0.0]), t, method=method)
    assert post.stats.accepted == 1 and (post.stddev >= (post.mean - circle(t)).abs() / 2).all()


def test_checkpointed_gradients_are_those_of_the_discrete_solve():
    def end(rate):
        return odeint(
            lambda t, y: -rate * y, ONE, [0, 1], **settings("euler", 0.25, checkpoint=True)
        )[-1]

    rate = tensor(3.0, requires_grad=True)
    assert_close(gradients(end(rate), rate)[0], (end(3 + 1e-6) - end(3 - 1e-6)) / 2e-6)
    assert_close(gradients(end(rate), rate)[0], tensor(-(0.25**3)))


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


def test_the_adjoint_warns_of_a_tensor_that_was_not_listed():
    rate = tensor(0.3, requires_grad=True)
    with pytest.warns(UserWarning, match="gives them none.*adjoint_params"):
        odeint_adjoint(lambda t, y: -(2 * rate) * y, ONE, [0, 1], adjoint_params=())
    with pytest.raises(ValueError, match="adjoint_params"):
        odeint_adjoint(lambda t, y: -rate * y, ONE, [0, 1])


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


@pytest.mark.parametrize("calibration", ["global", "local"])
def test_paths_are_continuous_and_spread_as_the_stddev_says(calibration):
    post = odeint_posterior(
        decay, ONE, linspace(0, 2.5, 100), calibration=calibration, **settings("midpoint", 0.5)
    )
    errors = post.sample((20_000,)) - post.mean
    assert_close(errors.std(0), post.stddev, rtol=0.03, atol=0)
    assert errors.diff(dim=1).std(0).max() < 0.25 * post.stddev.max()


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_the_same_solve_twice_has_equal_counts_that_match_a_counter(method):
    func = Counted(oscillator)
    a, b = (
        odeint_posterior(func, tensor([1.0, 0.0]), [0, 5], **settings(method)).stats for _ in "ab"
    )
    assert a == b and func.calls == 2 * (a.calls + a.calibration_calls)
    assert a.calls == (4 * a.accepted if method == "rk4" else 2 + 6 * (a.accepted + a.rejected))
