"""The modes `smooth` and `continue`."""

import math

import pytest
import torch
from fields import (
    MODES,
    Counted,
    circle,
    linspace,
    oscillator,
    riccati,
    tensor,
    wobble,
    wobble_solution,
)
from oracle import markov_covariance
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior

FAMILY = [
    ("gmrk1", {}),
    ("gmrk2", {"alpha": 0.25}),
    ("gmrk2", {"alpha": 1.0}),
    ("gmrk3", {"u": 0.25, "v": 0.75}),
    ("gmrk3", {"u": 0.875, "v": 0.5}),
    ("gmrk3", {"u": 1.0, "v": 0.5}),
]
family = pytest.mark.parametrize(("method", "parameters"), FAMILY, ids=str)
both = pytest.mark.parametrize("mode", ["smooth", "continue"])


@family
@pytest.mark.parametrize("calibration", ["local", 1.5])
def test_with_a_single_step_all_modes_agree(method, parameters, calibration):
    options, t = {"step_size": 1.0, **parameters}, [1, 1.1, 1.35, 1.5]
    first, *others = (
        odeint_posterior(
            riccati,
            tensor(1.0),
            t,
            method=method,
            options=options,
            mode=mode,
            calibration=calibration,
        )
        for mode in MODES
    )
    for post in others:
        assert_close(post.mean, first.mean, rtol=0, atol=1e-14)
        assert_close(post.covariance(), first.covariance(), rtol=1e-8, atol=0)


@family
@both
@pytest.mark.parametrize("sign", [1, -1])
def test_the_covariance_is_exact_on_a_very_uneven_grid(method, parameters, mode, sign):
    grid, t = (
        [0, 0.5, 0.515625, 1.5, 1.75, 2, 2.5, 2.75],
        [0, 0.25, 0.5, 0.5078125, 0.625, 1.0, 2.625, 2.75],
    )
    post = odeint_posterior(
        riccati,
        tensor(0.1),
        [sign * x for x in grid],
        method=method,
        options=parameters,
        mode=mode,
        calibration=1.0,
        dense=True,
    )([sign * x for x in t])
    expected = markov_covariance([0, *parameters.values()], grid, t, mode == "smooth")
    scale = expected.diag().sqrt().clamp_min(1e-300)
    assert ((post.covariance() - expected).abs() / scale / scale[:, None]).max() < 1e-7


@family
@both
def test_reverse_time_mirrors_forward_time(method, parameters, mode):
    t, kwargs = tensor([0, 0.3, 0.4, 1.1]), {"method": method, "mode": mode, "dense": True}
    ahead = odeint_posterior(riccati, tensor(1.0), t, options=parameters, **kwargs)([0.2, 0.9])
    back = odeint_posterior(
        lambda t, y: -riccati(-t, y), tensor(1.0), -t, options=parameters, **kwargs
    )([-0.2, -0.9])
    assert_close((back.mean, back.stddev), (ahead.mean, ahead.stddev), rtol=1e-9, atol=0)


@family
def test_the_smoothed_mean_passes_through_the_points_it_observed(method, parameters):
    t, kwargs = tensor([0, 0.3, 0.4, 1.1, 1.5]), {"method": method, "options": parameters}
    post = odeint_posterior(riccati, tensor(1.0), t, mode="smooth", **kwargs)
    assert_close(post.mean[:-1], odeint(riccati, tensor(1.0), t, **kwargs)[:-1], rtol=0, atol=1e-13)
    assert not post.stddev[:-1].any() and post.stddev[-1] > 0


def test_on_the_papers_problem_continuation_is_closer_to_the_truth_than_chaining():
    t = linspace(0, 4, 5)
    chained, continued = (
        (
            odeint_posterior(lambda t, y: -y / 2, tensor(1.0), t, method="midpoint", mode=mode).mean
            - (-t / 2).exp()
        ).abs()
        for mode in ("chain", "continue")
    )
    assert (continued[1:] < chained[1:]).all()


@pytest.mark.parametrize(("method", "q"), [("gmrk1", 1), ("gmrk2", 2), ("gmrk3", 3)])
def test_continuation_gains_an_order_up_to_three_for_the_same_calls(method, q):
    errors = []
    for steps in (40, 80):
        func, t = Counted(wobble), linspace(0, 3, steps + 1)
        post = odeint_posterior(
            func, tensor(1.0), t, method=method, mode="continue", calibration="local"
        )
        assert post.stats.calls == func.calls == q * steps
        errors.append((post.mean - wobble_solution(t)).abs().max())
    assert math.log2(errors[0] / errors[1]) > min(q + 1, 3) - 0.3


@both
@pytest.mark.parametrize("remainder", [2e-4, 0.01, 0.03])
def test_a_short_last_step_does_no_harm(mode, remainder):
    t = linspace(0, 2 + 0.1 * remainder, 50)
    post = odeint_posterior(
        wobble, torch.ones(()), t, method="gmrk3", options={"step_size": 0.1}, mode=mode
    )
    assert (post.mean - wobble_solution(t)).abs().max() < 2e-5 and post.stddev.max() < 1e-4


@both
def test_ten_thousand_tiny_steps_stay_stable_in_float32(mode):
    t, options = tensor([0, 0.033335, 0.1]), {"step_size": 1e-5}
    post = odeint_posterior(
        oscillator,
        torch.tensor([1.0, 0.0]),
        t,
        method="gmrk3",
        options=options,
        mode=mode,
        calibration=1.0,
    )
    assert post.stats.accepted == 10_000
    assert_close(post.mean, circle(t).float(), rtol=0, atol=2e-5)
    assert (post.stddev[1:] > 0).all() and (post.stddev < 1e-12).all()
    assert post.sample().isfinite().all()
