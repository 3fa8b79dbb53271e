"""Events at exact times, restarts, directions and booleans, against closed forms."""

import math

import pytest
import torch
import torchdiffeq
from fields import F64, ONE, decay, gradients, oscillator, settings, tensor
from torch.testing import assert_close

import torch_gmrk
from torch_gmrk import SolverError, odeint, odeint_adjoint, odeint_event

every_dtype = pytest.mark.parametrize("dtype", [torch.float32, F64])
both_ways = pytest.mark.parametrize("sign", [1, -1])
every_solver = pytest.mark.parametrize(
    "kwargs",
    [{}, settings("rk4", 0.03), settings("bosh3", per_sample=True)],
    ids=["dopri5", "rk4", "per sample"],
)


def falling(t, y):
    return torch.stack([y[..., 1], torch.full_like(y[..., 1], -9.8)], -1)


@every_dtype
@both_ways
@every_solver
@pytest.mark.parametrize(("start", "end"), [(0, 10), (0, 0.7), (-3, 0), (1000, 1000.1)])
@pytest.mark.parametrize("form", [lambda gap: gap, torch.relu, lambda gap: gap > 0])
def test_a_time_at_which_event_fn_is_zero_is_returned_exactly(
    form, start, end, kwargs, sign, dtype
):
    start, end = (torch.tensor(sign * x, dtype=dtype) for x in (start, end))
    time, y = odeint_event(
        lambda t, y: -y / 10 * sign,
        torch.ones(1, dtype=dtype),
        start,
        event_fn=lambda t, y: form(sign * (end - t)),
        reverse_time=sign < 0,
        **kwargs,
    )
    assert time == end
    assert_close(y[-1, 0], (-(end - start).abs() / 10).exp(), rtol=1e-4, atol=0)


@every_dtype
@both_ways
@every_solver
@pytest.mark.parametrize("reset_time", [False, True])
@pytest.mark.parametrize(
    ("event_fn", "first"),
    [
        (lambda t, y: y[:, 0], math.pi / 2),
        (lambda t, y: y[:, 0] > 0, math.pi / 2),
        (lambda t, y: (y[:, 0] + 3) - 3, math.pi / 2),
        (lambda t, y: y[:, 0] ** 2 - y[:, 1] ** 2, math.pi / 4),
    ],
)
def test_a_restart_goes_on_to_the_next_crossing(event_fn, first, reset_time, kwargs, sign, dtype):
    y, time, total = torch.tensor([[1.0, 0.0]], dtype=dtype), torch.zeros((), dtype=dtype), 0
    for count in range(4):
        if event_fn(time, y).dtype != torch.bool and event_fn(time, y) == 0:
            pytest.fail("the state should lie just before the crossing")
        time, ys = odeint_event(
            oscillator, y, time, event_fn=event_fn, reverse_time=sign < 0, **kwargs
        )
        y = ys[-1]
        assert abs(total + time - sign * first * (1 + 2 * count)) < 1e-3
        if reset_time:
            time, total = 0 * time, total + time


@every_dtype
def test_a_restart_passes_a_crossing_in_time_alone(dtype):
    time = torch.ones((), dtype=dtype)
    for count in (1, 2, 3):
        time, _ = odeint_event(
            decay, ONE.to(dtype), time, event_fn=lambda t, y: t.sin(), options={"max_step": 1}
        )
        assert abs(time - count * math.pi) < 1e-5


@every_dtype
@pytest.mark.parametrize("kwargs", [{}, settings("rk4", 0.5), {"options": {"per_sample": True}}])
@pytest.mark.parametrize("event_fn", [lambda t, y: y[:, 0] - 0.5, lambda t, y: y[:, 0] > 0.5])
def test_a_ball_bounces_also_within_one_step(event_fn, kwargs, dtype):
    y, time = torch.tensor([[5.4, 0.0]], dtype=dtype), 0.0
    for count in range(6):
        time, ys = odeint_event(falling, y, time, event_fn=event_fn, **kwargs)
        y = ys[-1] * torch.tensor([1, -0.5], dtype=dtype)
        assert abs(time - (3 - 2 * 0.5**count)) < 1e-4


def test_an_event_very_soon_after_the_start_is_still_found():
    y0 = torch.tensor([1e-4, -1.0, 1e9])
    time, _ = odeint_event(
        lambda t, y: y.roll(-1) * torch.tensor([1, 0, 0]), y0, 1000.0, event_fn=lambda t, y: y[0]
    )
    assert abs(time - 1000.0001) < 1e-8


@pytest.mark.parametrize(
    "kwargs", [settings("dopri5"), settings("rk4", 2.0), settings("bosh3", per_sample=True)]
)
def test_with_a_direction_a_zero_at_the_start_is_no_event(kwargs):
    def landing(speed, **options):
        merged = {**kwargs, "options": {**kwargs["options"], **options}}
        return odeint_event(
            falling, tensor([[0.0, speed]]), 0.0, event_fn=lambda t, y: y[:, 0], **merged
        )[0]

    assert landing(5.0) == 0
    assert abs(landing(5.0, event_direction=-1) - 10 / 9.8) < 1e-9
    with pytest.raises(SolverError, match=r"event_direction.*max_step"):
        landing(-5.0, event_direction=-1, max_num_steps=20)


@both_ways
@pytest.mark.parametrize(
    ("directions", "angle", "level"),
    [(0, math.pi / 3, 0.5), (1, 4 * math.pi / 3, -0.5), ([1, -1], 2 * math.pi / 3, -0.5)],
)
@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_directions_select_the_component_and_its_gradient(solve, directions, angle, level, sign):
    radius = tensor(1.0, requires_grad=True)
    time, _ = solve(
        lambda t, y, _: oscillator(t, y),
        torch.stack([radius, 0 * radius]),
        [0, sign],
        event_fn=lambda t, y: y[0] - tensor([0.5, -0.5]),
        options={"event_direction": directions},
        rtol=1e-10,
        args=(None,),
    )
    expected = tensor([sign * angle, sign * level / math.sin(angle)])
    assert_close(torch.stack([time, gradients(time, radius)[0]]), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("method", ["dopri5", "dopri8"])
@pytest.mark.parametrize("event_fn", [lambda t, y: 1 - y > 1e-3, lambda t, y: y > 0.999])
def test_a_boolean_event_ends_the_solve_when_it_flips(event_fn, method):
    y0 = tensor(0.0, requires_grad=True)
    time, y = odeint_event(
        lambda t, y: 1 - y, y0, 0.0, event_fn=event_fn, method=method, rtol=1e-10
    )
    assert abs(time - math.log(1000)) < 1e-4
    assert_close(gradients(y[-1], y0)[0], tensor(1e-3), rtol=1e-3, atol=0)
    with pytest.raises(RuntimeError, match="boolean event has no derivative"):
        time.backward()


@pytest.mark.parametrize("method", ["dopri5", "dopri8"])
@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_the_time_has_its_gradient_and_the_state_that_at_a_fixed_time(solve, method):
    rate, t = tensor(0.5, requires_grad=True), tensor([0.3, 1], requires_grad=True)
    time, y = solve(
        lambda t, y, k: -k * y,
        2 * ONE,
        t,
        event_fn=lambda t, y: y - 1,
        args=(rate,),
        method=method,
        rtol=1e-12,
        atol=1e-12,
    )
    exact = t[0] + math.log(2) / rate
    found = torch.autograd.grad(time, (rate, t), retain_graph=True)
    assert_close(found, gradients(exact, rate, t), rtol=1e-4, atol=1e-7)
    assert_close(gradients(y[-1], rate)[0], -math.log(2) / rate, rtol=1e-5, atol=0)


def test_a_direction_for_each_component_must_match_them():
    with pytest.raises(ValueError, match="3 values, but event_fn has 2"):
        odeint(
            decay,
            tensor([1, 2]),
            [0, 1],
            event_fn=lambda t, y: y,
            options={"event_direction": [1, 0, 1]},
        )


@every_dtype
@pytest.mark.parametrize("growth", [lambda x: x, lambda x: 1 - x / 9, torch.ones_like])
def test_a_second_handler_finds_the_event_at_once_after_a_solve_up_to_it(growth, dtype):
    def func(t, y):
        return torch.stack([growth(y[0]), -y[1]])

    def finds_it_again(library, threshold):
        event_fn, y0 = lambda t, y: (y[0] - threshold) * (t - 50), torch.ones(2, dtype=dtype)
        t0 = torch.zeros((), dtype=dtype)
        first, _ = library.odeint_event(func, y0, t0, event_fn=event_fn)
        y = library.odeint(func, y0, torch.stack([t0, first]))[-1] * torch.tensor([1, 2])
        return abs(library.odeint_event(func, y, first, event_fn=event_fn)[0] - first) < 1e-3

    thresholds = torch.linspace(1.5, 6, 24).tolist()
    ours, theirs = (
        sum(finds_it_again(x, y) for y in thresholds) for x in (torch_gmrk, torchdiffeq)
    )
    assert ours >= theirs if dtype is torch.float32 else ours >= theirs - 6
