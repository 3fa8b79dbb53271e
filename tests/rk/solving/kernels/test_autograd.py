"""A kernel among the other parts of autograd."""

import gc

import pytest
import torch
from fields import F64, MLP, gradients, settings, tensor
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_gmrk import odeint
from torch_gmrk.compiler.lowering.kinks import eagerly
from torch_gmrk.compiler.native.launch import Tape
from torch_gmrk.errors import CompileWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*should not be instantiated:DeprecationWarning")


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return (-2 * grad * ctx.saved_tensors[0]).clamp(-0.1, 0.1)


class Mixing(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x * 1

    @staticmethod
    def backward(ctx, grad):
        return grad.flip(-1)


def trained(func, sources, compile):
    y = odeint(func, sources[0], [0, 1], **settings("midpoint", compile=compile))
    return y, gradients(y[-1].square().sum(), *sources)


def test_a_custom_backward_is_kept(launches):
    sources = [torch.randn(3, 2, dtype=F64).requires_grad_(), tensor([0.3, 2], requires_grad=True)]

    def func(t, y):
        return Reversed.apply(y * sources[1]) + y

    assert_close(trained(func, sources, True), trained(func, sources, False))
    assert len(launches) == 2


def test_a_custom_backward_that_mixes_elements_is_left_to_autograd(launches):
    sources, func = [torch.randn(3, 2, dtype=F64).requires_grad_()], lambda t, y: Mixing.apply(y)
    with pytest.warns(CompileWarning, match="custom autograd function"):
        assert_close(trained(func, sources, True), trained(func, sources, False))


def test_detach_and_no_grad_stop_the_gradient(launches):
    sources = [torch.randn(3, 2, dtype=F64).requires_grad_(), tensor([0.3, 2], requires_grad=True)]

    def func(t, y):
        with torch.no_grad():
            frozen = (y * sources[1]).sin()
        return frozen * y + y.detach()[:, :1] * sources[1].exp() - sources[1].detach() * y

    assert_close(trained(func, sources, True), trained(func, sources, False))
    assert len(launches) == 2


def test_an_input_may_be_refilled_before_backward(launches):
    func, forcing, results = MLP(), torch.zeros(2, dtype=F64), []
    for compile in (False, True):
        y = torch.ones(3, 2, dtype=F64)
        for value in (1.0, -2.0):
            forcing.fill_(value)
            kwargs = settings("midpoint", 0.25, compile=compile)
            y = odeint(lambda t, y: func(t, y) + forcing, y, [0, 1], **kwargs)[-1]
        results.append(gradients(y.sum(), func))
    assert_close(*results)
    assert len(launches) == 4


def test_a_vectorised_jacobian_and_a_first_call_inside_a_checkpoint(launches):
    func, y0, results = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_(), []
    for compile in (True, False):

        def solve(y0, compile=compile):
            return odeint(func, y0, [0, 0.45, 1], **settings("midpoint", compile=compile))

        loss = checkpoint(solve, y0, use_reentrant=False).square().sum()
        jacobian = torch.autograd.functional.jacobian(solve, y0, vectorize=True)
        results.append((gradients(loss, func, y0), jacobian))
    assert_close(*results)
    assert len(launches) > 18


def test_a_tie_is_first_met_inside_a_checkpoint(launches):
    eagerly.cache_clear()

    def solve(y0, compile):
        kwargs = settings("euler", compile=compile)
        return odeint(lambda t, y: y.clamp(min=0), y0, [0, 1], **kwargs)[-1].exp().sum()

    y0 = torch.tensor([-1.0, 0.0, 1.0], requires_grad=True)
    fused, eager = checkpoint(solve, y0, True, use_reentrant=False), solve(y0, False)
    assert_close(torch.autograd.grad(fused, y0), torch.autograd.grad(eager, y0))
    assert launches


def test_a_second_derivative_and_a_write_before_backward_are_errors(launches):
    func, y0 = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_()
    y = odeint(func, y0, [0, 1], **settings("midpoint", compile=True))
    (slope,) = torch.autograd.grad(y.sum(), y0, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        slope.sum().backward(retain_graph=True)
    with torch.no_grad():
        next(func.parameters()).mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        y.sum().backward()


def test_inference_mode_and_a_later_gradient(launches):
    func, y0 = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_()
    with torch.inference_mode():
        y = odeint(func, y0, [0, 1], **settings("midpoint", compile=True))
    fused, eager = (trained(func, [y0, func], each) for each in (True, False))
    assert_close((y, fused), (eager[0], eager))
    assert len(launches) == 3


def test_a_tape_is_freed_without_the_garbage_collector(launches):
    func, y0 = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_()
    trained(func, [y0], True)
    gc.collect()
    gc.disable()
    try:
        y = odeint(func, y0, [0, 1], **settings("midpoint", compile=True))
        assert any(issubclass(type(x), Tape) for x in gc.get_objects())
        del y
        assert not any(issubclass(type(x), Tape) for x in gc.get_objects())
    finally:
        gc.enable()
