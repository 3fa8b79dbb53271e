"""Where steps, stages and outputs fall in time."""

import math

import pytest
import torch
from fields import (
    F64,
    METHODS,
    MLP,
    ONE,
    Counted,
    decay,
    gradients,
    linspace,
    riccati,
    settings,
    tensor,
)
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, odeint_posterior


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


def test_perturb_keeps_stages_on_one_side_of_a_jump_on_the_grid():
    post = odeint_posterior(
        lambda t, y: 0 * y + (t > 0.5) + (t >= 0.75),
        ONE,
        [0, 1],
        **settings("rk4", 0.25, perturb=True),
    )
    assert post.mean[-1] == 1.75 and post.stddev[-1] < 1e-15


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "solve",
    [
        odeint,
        lambda *a, **k: odeint_adjoint(*a, adjoint_params=(), **k),
        lambda *a, options, **k: odeint(*a, options={**options, "checkpoint": True}),
        lambda *a, options, **k: odeint(*a, options={**options, "per_sample": True}),
        lambda *a, **k: odeint_posterior(*a, **k).corrected,
    ],
)
def test_a_jump_gets_its_gradient(solve, sign):
    jumps = tensor([0.6 * sign, 7.0], requires_grad=True)

    def func(t, y):
        return -sign * y * (sign * t < 0.6)

    y = solve(func, ONE[None], tensor([0, 0.3, 0.8, 1]) * sign, options={"jump_t": jumps})
    expected = tensor([-2 * sign * math.exp(-0.6), 0])
    assert_close(gradients(y.sum(), jumps)[0], expected, rtol=1e-5, atol=0)
