"""What func is given, and what it may do and return."""

import math

import pytest
import torch
from fields import (
    F64,
    MLP,
    ONE,
    circle,
    gradients,
    oscillator,
    settings,
    tensor,
)
from torch import nn
from torch.testing import assert_close

from torch_gmrk import (
    SolverError,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_posterior,
)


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


SOLVES = {
    "odeint": odeint,
    "checkpoint": lambda *a, options, **k: odeint(*a, options={**options, "checkpoint": True}, **k),
    "adjoint": lambda *a, **k: odeint_adjoint(*a, adjoint_params=(), **k),
    "dense": lambda f, y0, t, **k: odeint_dense(f, y0, t[0], t[-1], **k)(t),
    "posterior": lambda *a, **k: odeint_posterior(*a, **k).mean,
    "detached": lambda *a, **k: odeint_posterior(*a, detach_stddev=True, **k).mean,
    "event": lambda f, y0, t, **k: odeint_event(f, y0, t[0], event_fn=lambda t, y: 1 - t, **k)[1],
}
every_solve = pytest.mark.parametrize("name", SOLVES)
both_methods = pytest.mark.parametrize("method", ["rk4", "dopri5"])
SPAN = tensor([0, 1])


@pytest.mark.parametrize("method", ["rk4", "dopri5", "dopri8"])
@pytest.mark.parametrize("grad_mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("structured", [False, True])
@pytest.mark.parametrize("write", [lambda y: y.__setitem__(0, 1.0), lambda y: y.clamp_(max=0.1)])
def test_a_write_into_y_is_not_kept_and_never_silent(write, structured, grad_mode, method):
    def func(t, y):
        part = y[0] if structured else y
        k = oscillator(t, part)
        if t >= 0.5:
            write(part)
        return (k, -y[1]) if structured else k

    y0 = tensor([1.0, 0.0], requires_grad=True)
    with pytest.warns(UserWarning, match="writes to y are not kept"), grad_mode():
        y = odeint(
            func,
            (y0, ONE) if structured else y0,
            SPAN,
            method=method,
            options={"step_size": 0.05} if method == "rk4" else {},
        )
    assert_close(y[0] if structured else y, circle(SPAN), rtol=0, atol=1e-5)
    assert y0.tolist() == [1, 0]


@pytest.mark.parametrize("view", [lambda y: y.data, lambda y: y.numpy()])
def test_a_write_that_pytorch_does_not_count_is_seen_too(view):
    def func(t, y):
        k = oscillator(t, y)
        view(y)[1] = 0.0
        return k

    with pytest.warns(UserWarning, match="writes to y are not kept"):
        y = odeint(func, tensor([1.0, 0.0]), SPAN, **settings("rk4", 0.05))
    assert_close(y, circle(SPAN), rtol=0, atol=1e-6)


def quartic_descent(t, y):
    """It calls autograd, and relies on the caller's grad mode."""
    return -torch.autograd.grad((y**4 / 4).sum(), y, create_graph=True)[0]


@both_methods
@pytest.mark.parametrize("name", [name for name in SOLVES if name != "adjoint"])
def test_func_has_the_callers_grad_mode_in_every_call(name, method):
    y0 = tensor(1.0, requires_grad=True)
    end = SOLVES[name](quartic_descent, y0, SPAN, **settings(method, 0.02, 1e-8))[-1]
    assert_close((end, *gradients(end, y0)), (ONE / 3**0.5, ONE / 3**1.5), rtol=1e-5, atol=0)


def test_func_has_it_also_while_a_failure_is_diagnosed():
    with pytest.raises(SolverError, match="blow up"):
        odeint(lambda t, y: -quartic_descent(t, y), tensor(1.0, requires_grad=True), SPAN)


@both_methods
def test_the_adjoints_forward_pass_shows_func_nothing_that_needs_a_gradient(method):
    func, seen = MLP(), set()
    func.register_forward_pre_hook(
        lambda _, args: seen.add((torch.is_grad_enabled(), args[1].requires_grad))
    )
    odeint_adjoint(func, tensor([1.0, 0.0], requires_grad=True), SPAN, **settings(method))
    assert seen == {(False, False)}


@both_methods
@every_solve
@pytest.mark.parametrize("per_sample", [False, True])
def test_func_sees_the_states_memory_format(name, method, per_sample):
    conv, seen = nn.Conv2d(3, 3, 1).double().requires_grad_(False), set()

    def func(t, y):
        seen.add(y.is_contiguous(memory_format=torch.channels_last))
        return conv(y.contiguous())

    y0, t = torch.randn(2, 3, 4, 5, dtype=F64), SPAN if name == "event" else tensor([0, 0.33, 1])
    kwargs = settings(method, per_sample=per_sample and name != "adjoint")
    y = SOLVES[name](func, y0.to(memory_format=torch.channels_last), t, **kwargs)
    assert seen == {True} and y.is_contiguous()
    assert_close(y, SOLVES[name](func, y0, t, **kwargs))


def test_a_func_that_needs_a_contiguous_state_gets_one():
    y0 = torch.ones(3, 2, dtype=F64).T
    y = odeint(lambda t, y: -y.view(-1).view(2, 3), y0, SPAN)
    assert_close(y[-1], y0 / math.e, rtol=1e-6, atol=0)


@pytest.mark.parametrize(("state", "result"), [((1, 3), (3,)), ((2,), (1, 2)), ((), (1,))])
def test_func_may_return_the_elements_in_a_shape_that_broadcasts(state, result):
    y = odeint(lambda t, y: -y.reshape(result), torch.ones(state, dtype=F64), SPAN)
    assert_close(y[-1], torch.full(state, 1 / math.e, dtype=F64), rtol=1e-6, atol=0)
    with pytest.raises(ValueError, match=r"returned shape \(3, 1\)"):
        odeint(lambda t, y: -y[:, None], torch.ones(3), SPAN)
