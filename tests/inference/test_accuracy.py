"""`global_tolerance`, against closed forms."""

import math
import re
import weakref

import pytest
import torch
from fields import (
    F64,
    MLP,
    ONE,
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

from torch_gmrk import (
    NeuralODE,
    SolverError,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_posterior,
)

ON = {"global_tolerance": True}
T, Y0 = linspace(0, 60, 13), tensor([1.0, 0.0])


def scaled_error(y, exact, tolerance):
    return ((y - exact) / (tolerance * (1 + exact.abs()))).square().mean(-1).sqrt().amax(0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dopri5", {}),
        ("bosh3", {}),
        ("rk4", {}),
        ("rk4", {"step_size": 1.0}),
        ("midpoint", {"step_size": 0.5}),
    ],
    ids=str,
)
def test_the_answer_meets_the_tolerance_that_a_plain_solve_misses(method, options, sign):
    kwargs, t = {"method": method, "rtol": 1e-3, "atol": 1e-3}, sign * T
    plain, y = (odeint(oscillator, Y0, t, options={**options, **x}, **kwargs) for x in ({}, ON))
    assert 0.02 < scaled_error(y, circle(t), 1e-3) <= 1 < scaled_error(plain, circle(t), 1e-3)


def test_a_solve_that_is_accurate_enough_is_returned_as_it_is():
    assert torch.equal(*(odeint(decay, ONE, [0, 0.1], rtol=1e-3, options=x) for x in ({}, ON)))


@pytest.mark.parametrize(
    "kwargs",
    [{}, {"dense": True}, {"calibration": "local"}, {"mode": "restart"}, {"detach_stddev": True}],
    ids=str,
)
def test_a_posterior_has_odeints_mean_and_counts_all_rounds(kwargs):
    func, solver = Counted(oscillator), {"rtol": 1e-4, "atol": 1e-4, "options": ON}
    post = NeuralODE(func, **solver).posterior(Y0, T, **kwargs)
    assert post.stats.calls + post.stats.calibration_calls == func.calls
    assert (
        post.stats.calls > 2 * odeint_posterior(oscillator, Y0, T, rtol=1e-4, atol=1e-4).stats.calls
    )
    assert torch.equal(post.mean, NeuralODE(oscillator, **solver)(Y0, T))


def test_continuation_is_refined_too():
    post = odeint_posterior(
        oscillator, Y0, T, mode="continue", rtol=1e-2, atol=1e-2, **settings("gmrk2", 0.5, **ON)
    )
    assert scaled_error(post.mean, circle(T), 1e-2) <= 1


def test_each_member_meets_it_and_an_easy_one_is_left_alone():
    rates, y0 = tensor([[0.01], [1.0], [4.0]]), Y0.expand(3, 2)
    plain, y = (
        odeint(
            lambda t, y: rates * oscillator(t, y),
            y0,
            T,
            rtol=1e-4,
            atol=1e-4,
            options={"per_sample": True, **x},
        )
        for x in ({}, ON)
    )
    assert (scaled_error(y, circle(T[:, None] * rates.T), 1e-4) <= 1).all()
    assert torch.equal(y[:, 0], plain[:, 0])


def test_only_the_last_round_keeps_a_graph_and_it_gives_the_gradient():
    states, y0 = [], Y0.clone().requires_grad_()

    def func(t, y):
        states.append(weakref.ref(y))
        return oscillator(t, y * y.new_ones(()).requires_grad_())  # the product saves y

    y = odeint(func, y0, T, rtol=1e-4, atol=1e-4, options=ON)
    assert 0.1 < sum(state() is not None for state in states) / len(states) < 0.3
    assert_close(gradients(y[-1, 0], y0)[0], circle(-T[-1]), rtol=0, atol=3e-4)


def lorenz(t, y):
    return torch.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


@pytest.mark.parametrize(
    ("func", "y0", "kwargs", "cause", "fix"),
    [
        (oscillator, Y0.float(), {}, "precision", "wider dtype"),
        (oscillator, Y0, {"method": "euler", "rtol": 1e-6}, "budget", "higher order"),
        (lorenz, torch.ones(3), {"rtol": 1e-2}, "sensitivity", "chaotic"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_within_a_few_rounds(func, y0, kwargs, cause, fix):
    func = Counted(func)
    with pytest.raises(SolverError, match=rf"times the tolerance.*{fix}") as caught:
        odeint(func, y0, T / 2, options=ON, **kwargs)
    error = caught.value
    assert error.cause == cause and error.scaled_error > 0.8 and func.calls < 200_000
    assert error.outputs.shape == (13, len(y0)) and 0 < error.time <= 30


def test_a_blow_up_keeps_its_own_error():
    with pytest.raises(SolverError, match="blow up"):
        odeint(lambda t, y: y**2, ONE, [0, 2], options=ON)


def test_estimate_error_refines_the_last_round():
    found = estimate_error(odeint, oscillator, Y0, T, rtol=1e-3, atol=1e-3, options=ON)
    assert 0.8 < found.stddev.norm() / (found.mean - circle(T)).norm() < 1.3


@pytest.mark.parametrize(
    "solve",
    [
        lambda *a, options: odeint_adjoint(*a, [0, 1], adjoint_options=options),
        lambda *a, **k: odeint_dense(*a, 0, 1, **k),
        lambda *a, **k: odeint_event(*a, 0, event_fn=lambda t, y: 1 - t, **k),
        lambda *a, **k: odeint(*a, [0, 1], method="dopri8", **k),
        lambda *a, **k: odeint_posterior(*a, [0, 1], method="euler", mode="smooth", **k),
    ],
)
def test_where_it_does_not_apply_it_is_refused(solve):
    with pytest.raises(ValueError, match=r"global_tolerance|run by torchdiffeq"):
        solve(MLP(), torch.ones(2, dtype=F64), options=ON)


def test_a_refusal_of_eulers_method_in_float32_names_both_causes_and_its_advice_works():
    def solve(dtype=torch.float32, method="euler", factor=1.0):
        kwargs = {"rtol": 1e-7 * factor, "atol": 1e-9 * factor, "method": method}
        y0, options = torch.ones(1, dtype=dtype), {"global_tolerance": True, "step_size": 0.25}
        return odeint(lambda t, y: -y, y0, [0, 2], options=options, **kwargs)[-1].item()

    with pytest.raises(SolverError, match=r"higher order.*widen the dtype as well") as caught:
        solve()
    assert caught.value.cause == "budget"
    assert solve(torch.float64, "rk4") == pytest.approx(math.exp(-2), rel=1e-7)
    factor = float(re.search(r"Tolerances (\S+) times as large", str(caught.value))[1])
    assert solve(factor=factor) == pytest.approx(math.exp(-2), rel=1e-7 * factor)


def test_an_error_within_the_tolerance_is_never_refused():
    met = 0
    for rtol in torch.logspace(-7, -5.5, 16).tolist():
        kwargs = {"method": "rk4", "options": {"global_tolerance": True, "step_size": 0.05}}
        try:
            odeint(lambda t, y: -y, torch.ones(1), [0, 1], rtol=rtol, atol=0, **kwargs)
            met += 1
        except SolverError as error:
            assert error.scaled_error > 1
    assert 0 < met < 16


@pytest.mark.parametrize(
    "settings",
    [
        {"options": ON},
        {"method": "rk4", "options": ON},
        {"method": "heun3", "options": {**ON, "step_size": 1}},
    ],
    ids=str,
)
def test_the_adjoint_meets_it_and_refines_its_backward_solve_alike(settings):
    rate, y0 = torch.tensor(3.0, dtype=torch.float64, requires_grad=True), torch.eye(2).double()[0]
    given = {"rtol": 1e-4, "atol": 1e-4, "args": (rate,), **settings}

    def func(t, y, rate):
        return rate * torch.stack([y[1], -y[0]])

    y = odeint_adjoint(func, y0, [0, 2, 4], **given)
    with torch.no_grad():
        assert torch.equal(y, odeint_adjoint(func, y0, [0, 2, 4], **given))
    assert y[-1, 0].item() == pytest.approx(math.cos(12), abs=2e-4)
    assert torch.autograd.grad(y[-1, 0], rate)[0].item() == pytest.approx(
        -4 * math.sin(12), rel=1e-3
    )
