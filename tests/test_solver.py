"""Behaviour of the deterministic solver beyond what torchdiffeq defines."""

import gc
import math

import pytest
import torch
from fields import (
    F64,
    METHODS,
    MLP,
    Counted,
    circle,
    decay,
    gradients,
    linspace,
    oscillator,
    riccati,
    settings,
    tensor,
)
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_adjoint, odeint_dense, odeint_posterior

ONE = tensor(1.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("end", [2.0, -2.0])
def test_dense_output_equals_a_solve_through_the_same_times(method, end, device):
    y0, t = (tensor([1.0, 0.0], device=device), tensor(2.0, device=device)), linspace(0, end, 13)
    func = lambda t, y, rate: (oscillator(t, y[0]), -rate * y[1])  # noqa: E731
    kwargs = {"args": (0.5,), **settings(method, 0.3)}
    solution, expected = odeint_dense(func, y0, 0, end, **kwargs), odeint(func, y0, t, **kwargs)
    assert_close(solution(t.flip(0)), tuple(x.flip(0) for x in expected), rtol=0, atol=1e-14)
    assert_close(solution(float(t[5])), tuple(x[5] for x in expected), rtol=0, atol=1e-14)
    with pytest.raises(ValueError, match="outside the solved interval"):
        solution(-end)


def test_dense_output_and_the_step_size_are_differentiable():
    def states(y0, t0, t, size):
        return odeint_dense(riccati, y0, t0, 1.0, method="rk4", options={"step_size": size})(t)

    assert gradcheck(states, [tensor(x, requires_grad=True) for x in (1.0, 0.05, [0.5, 0.2], 0.3)])


@pytest.mark.parametrize("options", [{}, {"step_t": [0.4]}, {"per_sample": True, "jump_t": [0.4]}])
def test_the_adaptive_gradient_in_t_is_the_slope(options):
    t = tensor([0.1, 0.7, 1.5], requires_grad=True)
    y = odeint(lambda t, y: t * y, tensor([1.0]), t, rtol=1e-10, options=options)
    exact = ((t**2 - t[0] ** 2) / 2).exp()
    assert_close(gradients(y.sum(), t), gradients(exact.sum(), t), rtol=1e-6, atol=0)


def test_a_solve_of_no_length_has_a_gradient_in_t():
    t = tensor([1.0, 1.0], requires_grad=True)
    assert gradients(odeint(riccati, ONE, t)[1], t)[0].tolist() == [-0.5, 0.5]


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_time_keeps_its_precision_far_from_zero(method):
    t = 1.7e9 + linspace(0, 1, 4)
    y = odeint(lambda t, y: torch.cos(t - 1.7e9) * y, torch.ones(2), t, **settings(method))
    assert_close(y[:, 0], (t - 1.7e9).sin().exp().float())


@pytest.mark.parametrize(("dtype", "start"), [(torch.float32, 1e6), (torch.bfloat16, 0.0)])
def test_a_func_that_needs_time_in_its_own_dtype_gets_it_with_a_warning(dtype, start):
    layer = torch.nn.Linear(3, 2).to(dtype)
    with pytest.warns(UserWarning, match="gets times rounded"):
        y = odeint(
            lambda t, y: layer(torch.cat([y, 0 * t[None]])),
            torch.ones(2, dtype=dtype),
            [start, start + 1],
            **settings("rk4"),
        )
    assert y.dtype == dtype and y.isfinite().all()


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize("inference", [False, True])
def test_a_func_may_return_or_overwrite_its_input_or_reuse_a_buffer(method, inference):
    buffer, t = torch.empty(2, dtype=F64), linspace(0, 1, 4)
    reusing = [lambda t, y: buffer.copy_(y), lambda t, y: buffer.copy_(y)[:]]
    for func in (lambda t, y: y, lambda t, y: -y.neg_(), *reusing):
        with torch.inference_mode(inference):
            y = odeint(func, torch.ones(2, dtype=F64), t, **settings(method))
        assert_close(y[:, 0], t.exp(), rtol=1e-5, atol=0)


def test_the_callers_tensors_and_options_are_never_changed():
    y0, t, options = (
        tensor([1.0, 2.0]),
        tensor([1.0, 0.0]),
        {"step_t": tensor([0.5]), "first_step": 0.1},
    )
    y = odeint(lambda t, y: -y.requires_grad_(), y0, t, options=options)
    y.detach().zero_()
    assert y0.tolist() == [1, 2] and not y0.requires_grad and t.tolist() == [1, 0]
    assert options == {"step_t": 0.5, "first_step": 0.1}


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


def test_perturb_keeps_stages_on_one_side_of_a_jump_on_the_grid():
    post = odeint_posterior(
        lambda t, y: 0 * y + (t > 0.5) + (t >= 0.75),
        ONE,
        [0, 1],
        **settings("rk4", 0.25, perturb=True),
    )
    assert post.mean[-1] == 1.75 and post.stddev[-1] < 1e-15


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_progress_shows_a_bar_over_time(method, capsys):
    odeint(decay, ONE, [3, 1], **settings(method, progress=True))
    assert "100%" in (bar := capsys.readouterr().err) and "2/2" in bar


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


@pytest.mark.parametrize(
    "solve",
    [
        odeint,
        odeint_adjoint,
        lambda *a: odeint_posterior(*a, dense=True)(0.5).stddev,
        lambda *a: odeint_posterior(*a, options={"checkpoint": True}).stddev,
        lambda *a: (
            odeint_posterior(
                *a, options={"checkpoint": True, "per_sample": True}, calibration="local"
            ).stddev
        ),
        lambda *a: (
            odeint_posterior(*a, mode="continue", **settings("heun3", checkpoint=True)).stddev
        ),
    ],
)
@pytest.mark.parametrize("backward", [False, True])
def test_repeated_solves_leak_nothing_even_without_the_collector(solve, backward):
    def train():
        loss = solve(func, torch.ones(3, 2, dtype=F64), [0, 1]).sum()
        if backward:
            loss.backward()

    def alive():
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    func = MLP()
    train()
    gc.collect()
    gc.disable()
    try:
        before = alive()
        train()
        assert alive() == before
    finally:
        gc.enable()
