"""Derivatives in the times of an adaptive solve, whatever func does with `t`."""

import pytest
import torch
from fields import ONE, gradients, tensor
from torch.autograd import functional
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, odeint_dense, odeint_event, odeint_posterior

READINGS = {
    "attached": lambda t: t,
    "detached": torch.detach,
    "number": lambda t: tensor(t.tolist()),
}
SOLVES = {
    "odeint": odeint,
    "per-sample": lambda *a, **k: odeint(*a, options={"per_sample": True}, **k),
    "checkpoint": lambda *a, **k: odeint(*a, options={"checkpoint": True}, **k),
    "posterior": lambda *a, **k: odeint_posterior(*a, **k).corrected,
    "adjoint": lambda *a, **k: odeint_adjoint(*a, adjoint_params=(), **k),
}
WEIGHTS = tensor([[0.5], [1.0], [-2.0], [3.0]])


def exact(t):
    return (t.sin() - t[0].sin()).exp()[:, None]


@pytest.mark.parametrize("reading", ["detached", "number"])
@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "dopri5") for name in SOLVES), ("odeint", "bosh3"), ("odeint", "radau5")],
)
def test_the_start_and_every_output(name, method, reading):
    t = tensor(
        [0.3, 1.0, 1.9, 2.5] if reading == "number" else [2.5, 2.5, 1, 0.3], requires_grad=True
    )
    y = SOLVES[name](lambda t, y: READINGS[reading](t).cos() * y, ONE[None], t, method=method)
    found, expected = (gradients((x * WEIGHTS).sum(), t) for x in (y, exact(t)))
    assert_close(found, expected, rtol=0, atol=1e-4 if method == "radau5" else 1e-5)


def test_the_start_of_a_dense_solve_and_of_a_search_for_an_event():
    def func(t, y):
        return t.detach().cos() * y

    t0 = tensor(0.3, requires_grad=True)
    y = odeint_dense(func, ONE, t0, 2)(1.5)
    assert_close(gradients(y, t0)[0], -t0.cos() * y, rtol=1e-5, atol=0)
    time, states = odeint_event(func, ONE, t0, event_fn=lambda t, y: y - 1.5)
    assert_close(gradients(time + states[0], t0)[0], t0.cos() / time.cos(), rtol=1e-5, atol=0)


def test_second_derivatives_are_right_and_third_ones_refused():
    def loss(t):
        return (odeint(lambda t, y: t.cos() * y, ONE[None], t) * WEIGHTS).sum()

    t = tensor([0.3, 1.0, 1.9, 2.5], requires_grad=True)
    expected = functional.hessian(lambda t: (exact(t) * WEIGHTS).sum(), t)
    found = functional.hessian(loss, t, create_graph=True)
    assert_close([found, torch.func.hessian(loss)(t.detach())], [expected] * 2, rtol=0, atol=1e-5)
    with pytest.raises(RuntimeError, match="first and second derivatives in its times"):
        found.sum().backward()


@pytest.mark.parametrize("name", ["odeint", "adjoint"])
def test_equal_lags_are_warned_of_and_lags_a_little_apart_are_right(name):
    def slopes(lags):
        lags = tensor(lags, requires_grad=True)
        func = lambda t, y: (t >= lags.detach()).double() - y  # noqa: E731
        y = SOLVES[name](func, 0 * lags.detach(), [0, 2], options={"jump_t": lags})
        return gradients(y[-1].sum(), lags)[0]

    with pytest.warns(UserWarning, match="jump_t are equal.*a little apart"):
        slopes([1.0, 1.0, 1.0])
    assert_close(slopes([1.0, 1 + 1e-6, 1 - 1e-6]), -(-ONE).exp().expand(3), rtol=1e-4, atol=0)
