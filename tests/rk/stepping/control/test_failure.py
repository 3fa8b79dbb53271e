"""Solves that cannot finish, and what they say."""

import math
import pickle

import pytest
import torch
from fields import (
    F64,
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

from torch_gmrk import SolverError, odeint, odeint_posterior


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


def test_a_stiff_problem_stops_at_the_default_budget_and_names_a_method(monkeypatch):
    for module in ("controller", "failure"):  # the whole budget takes half a minute
        monkeypatch.setattr(f"torch_gmrk.rk.stepping.control.{module}.ADAPTIVE_BUDGET", 5000)
    with (
        pytest.warns(UserWarning, match="radau5"),
        pytest.raises(SolverError, match=r"5000 steps.*stiff.*radau5"),
    ):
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


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"per_sample": True}])
def test_a_trial_step_that_turns_non_finite_is_retried_and_leaves_no_nan(options):
    rate, func = tensor(1.0, requires_grad=True), Counted(lambda t, y: -rate * y.sqrt())
    post = odeint_posterior(
        func, tensor([1.0, 9.0]), [0, 1.9], options={"first_step": 50, **options}
    )
    exact = (tensor([1.0, 3.0]) - rate * 0.95) ** 2
    assert torch.as_tensor(post.stats.rejected).any()
    assert_close(
        gradients(post.mean[-1].sum(), rate), gradients(exact.sum(), rate), rtol=1e-4, atol=0
    )


def test_nan_propagates_on_a_fixed_grid():
    post = odeint_posterior(
        lambda t, y: y * tensor([math.nan, -1]), tensor([1.0, 1.0]), [0, 1], **settings("rk4")
    )
    assert post.mean[-1, 0].isnan() and post.stddev[-1].isfinite().tolist() == [False, True]


@pytest.mark.parametrize(
    ("func", "kwargs", "cause", "time"),
    [
        (lambda t, y: (0.5 - t).sqrt() + 0 * y, {}, "non-finite", 0.5),
        (lambda t, y: 1 / (t - 0.5) ** 2 + 0 * y, {"rtol": 1e-4}, "blow-up", 0.5),
        (
            lambda t, y: -1e6 * y + 1,
            {"method": "bosh3", "options": {"max_num_steps": 500}},
            "stiffness",
            0,
        ),
        (lambda t, y: 1e3 * y, {"rtol": 1e-3}, "blow-up", 0.7),
    ],
)
def test_failures_name_their_cause(func, kwargs, cause, time):
    with pytest.raises(SolverError) as caught:
        odeint(func, ONE, [0, 1], **kwargs)
    assert caught.value.cause == cause and caught.value.time == pytest.approx(time, abs=0.02)


def test_a_tolerance_below_the_precision_is_named():
    with pytest.raises(SolverError, match=r"below the precision of torch\.float32"):
        odeint(
            oscillator,
            torch.ones(2),
            [0, 1],
            rtol=1e-14,
            atol=1e-14,
            options={"max_num_steps": 200},
        )


def test_the_budgets_count_between_outputs_and_per_grid():
    t, y0 = linspace(0, 20, 101), tensor([1.0, 0.0])
    assert_close(
        odeint(oscillator, y0, t, options={"max_num_steps": 10}), circle(t), rtol=0, atol=1e-5
    )
    with pytest.raises(SolverError, match="100 steps, more than max_num_steps=99"):
        odeint(oscillator, y0, t, method="euler", options={"max_num_steps": 99})


def test_steps_below_the_resolution_of_time_are_named_and_the_advice_works():
    with pytest.raises(SolverError, match=r"resolution of time.*from t\[0\]"):
        odeint(lambda t, y: 1e6 * (2 - y), ONE, [1e9, 1e9 + 1e-4])
    assert odeint(lambda t, y: 1e6 * (2 - y), ONE, [0, 1e-4])[-1].item() == pytest.approx(2)
