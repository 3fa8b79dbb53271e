"""Events, against the closed form of a falling ball."""

import math

import pytest
import torch
import torchdiffeq
from fields import circle, gradients, oscillator, settings, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_adjoint, odeint_event


class Ball(nn.Module):
    def __init__(self):
        super().__init__()
        self.gravity = nn.Parameter(tensor(9.8))

    def forward(self, t, state):
        return state[1], -self.gravity.expand_as(state[1])


def drop(height, t0, **kwargs):
    """The computed and the exact landing, each with its gradients."""
    ball, floor = Ball(), tensor(0.5, requires_grad=True)
    height, t0 = tensor(height, requires_grad=True), tensor(t0, requires_grad=True)
    time, (position, speed) = odeint_event(
        ball, (height, torch.zeros_like(height)), t0, event_fn=lambda t, y: y[0] - floor, **kwargs
    )
    fall = (2 * (height - floor) / ball.gravity).sqrt() * (-1 if kwargs.get("reverse_time") else 1)
    results = []
    for outputs in (
        (time, position[-1], speed[-1]),
        (t0 + fall, floor.expand_as(fall), -ball.gravity * fall),
    ):
        loss = sum((i + 1) * x.square().sum() for i, x in enumerate(outputs))
        results.append((outputs, gradients(loss, ball, height, floor, t0)))
    return results


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("interface", [odeint, odeint_adjoint, torchdiffeq.odeint])
@pytest.mark.parametrize("method", ["dopri5", "dopri8", "rk4"])
def test_the_time_and_state_of_a_landing_and_their_gradients(method, interface, reverse):
    options = {"step_size": 0.1, "interp": "cubic"} if method == "rk4" else {}
    results = drop(
        10.0, 0.3, method=method, options=options, odeint_interface=interface, reverse_time=reverse
    )
    assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("t0", [0.3, [0.3, 0.0, -2.0]])
@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("method", ["dopri5", "bosh3", "midpoint"])
def test_three_balls_land_at_three_times(method, checkpoint, t0):
    kwargs = settings(method, per_sample=True, checkpoint=checkpoint)
    assert_close(*drop([1.0, 10.0, 4.0], t0, **kwargs), rtol=1e-9, atol=1e-9)


def test_a_ball_can_bounce_without_being_nudged():
    ball, time, state = Ball(), tensor(0.0), (tensor(4.9), tensor(0.0))
    for _ in range(3):
        time, (position, speed) = odeint_event(ball, state, time, event_fn=lambda t, y: y[0])
        state = position[-1], -0.5 * speed[-1]
    exact = 2.5 * (9.8 / ball.gravity).sqrt()
    assert_close((time, gradients(time, ball)), (exact, gradients(exact, ball)))


def test_the_first_of_several_components_to_cross_stops_the_solve():
    def event(t, y):
        return torch.stack([y[0] + 0.5, y[0] - 0.5, t - 9])

    time, y = odeint(oscillator, tensor([1.0, 0.0]), [0, 1], event_fn=event, rtol=1e-10)
    assert_close((time, y), (tensor(math.pi / 3), circle(tensor([0, math.pi / 3]))))


def test_an_event_at_the_start_returns_at_once():
    y0 = tensor([0.0, 1.0], requires_grad=True)
    time, y = odeint_event(oscillator, y0, 2.0, event_fn=lambda t, y: y[0])
    assert time == 2 and torch.equal(y[1], y0)
    assert gradients(time + y[1].sum(), y0)[0].tolist() == [1, 1]


@pytest.mark.parametrize("kwargs", [{}, settings("euler", max_num_steps=50)])
def test_an_event_that_never_happens_is_an_error(kwargs):
    with pytest.raises(SolverError, match="never changed sign"):
        odeint_event(lambda t, y: 0 * y, tensor(1.0), 0.0, event_fn=lambda t, y: y, **kwargs)


def test_a_member_without_an_event_yields_nan_and_spares_the_others():
    rate = tensor(1.0, requires_grad=True)
    options = {"per_sample": True, "on_failure": "nan", "max_num_steps": 60}
    time, y = odeint_event(
        lambda t, y: -rate * y,
        tensor([2.0, -1.0]),
        0.0,
        event_fn=lambda t, y: y - 1,
        options=options,
    )
    assert time[1].isnan() and y[1, 1].isnan()
    assert_close(gradients(time[0], rate)[0], tensor(-math.log(2)), rtol=1e-5, atol=0)


def test_second_derivatives_of_the_event_time_are_refused():
    rate = tensor(1.0, requires_grad=True)

    def time(rate):
        return odeint_event(lambda t, y: -rate * y, tensor(2.0), 0.0, event_fn=lambda t, y: y - 1)[
            0
        ]

    assert_close(torch.func.grad(time)(rate), tensor(-math.log(2)), rtol=1e-5, atol=0)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(time(rate), rate, create_graph=True)[0].backward()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"method": "rk4"}, "step_size"),
        ({"t": [0, 1, 2]}, "two different times"),
        ({"event_fn": lambda t, y: 1.0}, "changes sign"),
        ({"options": {"per_sample": True}}, r"one value per member, shape \(2,\)"),
    ],
)
def test_misuse_is_explained(kwargs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        odeint(
            lambda t, y: -y, torch.ones(2), **{"t": [0, 1], "event_fn": lambda t, y: y[0], **kwargs}
        )
