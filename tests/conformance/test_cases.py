"""Inputs that once went wrong, and that are no pair of a field and a path."""

import math
import random

import numpy as np
import pytest
import torch
from fields import F64, ONE, decay, needs_torch, settings, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import (
    GMRKStep,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_posterior,
    propagate,
    tune,
)

NET = None
Y0 = torch.linspace(-1, 1, 10, dtype=F64).view(5, 2)


class UsesAGlobal(nn.Module):
    def forward(self, t, y):
        return NET(y)


class Owner(nn.Module):
    """Its method is the field, so the module itself is never called."""

    def __init__(self):
        super().__init__()
        self.register_buffer("count", torch.zeros(()))

    def field(self, t, y):
        self.count += 1
        return NET(y)


@pytest.fixture
def net(monkeypatch):
    monkeypatch.setitem(
        globals(), "NET", nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).double()
    )
    return NET


@pytest.mark.parametrize("make", [lambda: lambda t, y: NET(y), UsesAGlobal, lambda: Owner().field])
def test_a_global_network_stands_as_after_one_plain_run(make, net):
    func = make()

    def program(**options):
        loss = odeint(func, Y0, [0, 1], **settings("rk4", **options))[-1].sin().sum()
        loss.backward()
        return loss.detach()

    effects = []
    for run in (program, lambda: estimate_error(program), lambda: program(checkpoint=True)):
        net.zero_grad()
        run()
        effects.append([p.grad for p in net.parameters()])
        assert net[1].num_batches_tracked == 40 * len(effects)
    assert_close(effects[1:], effects[:1] * 2)
    tune(func, Y0, [0, 1], rtol=1e-2, atol=1e-2)
    assert net[1].num_batches_tracked == 120 == getattr(getattr(func, "__self__", 0), "count", 120)


def test_the_gradient_of_a_bare_tensor_accumulates_once():
    weight = tensor(2.0, requires_grad=True)
    weight.grad = tensor(10.0)

    def program():
        (weight * odeint(decay, ONE, [0, 1], **settings("euler"))[-1]).backward()
        return weight.grad

    estimate = estimate_error(program)
    assert weight.grad.item() == pytest.approx(10 + 0.9**10)
    assert estimate.corrected.item() == pytest.approx(10 + math.exp(-1), abs=2e-3)


def test_a_late_write_does_not_use_up_the_adjoints_parameters():
    class Writes(nn.Linear):
        def forward(self, t, y):
            k = super().forward(y + 0)
            if t > 0.5:
                y.zero_()
            return k

    func = Writes(1, 1, bias=False).double()
    with pytest.warns(UserWarning, match="not kept"):
        y = odeint_adjoint(func, ONE[None], [0, 1], adjoint_params=func.parameters())
    y[-1].sum().backward()
    assert_close(func.weight.grad, func.weight.detach().exp(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng, random.Random])
def test_a_generator_of_the_programs_own_repeats_and_advances_once(make):
    own, twin = make(0), make(0)

    def program():
        return odeint(decay, ONE * own.random(), [0, 1])[-1] + own.random()

    estimate = estimate_error(program)
    error = estimate.mean - (twin.random() / math.e + twin.random())
    assert abs(error) <= 2 * estimate.stddev < 1e-6 and own.random() == twin.random()

    noisy = propagate(lambda y: y[-1] + own.random(), odeint_posterior(decay, ONE, [0, 1]))
    assert noisy.stddev < 1e-6 and noisy.corrected.item() == pytest.approx(
        1 / math.e + twin.random()
    )


@pytest.mark.parametrize("changing", ["y0", "func"])
def test_a_program_that_does_not_repeat_itself_is_told_so(changing):
    values = iter([1.0, 2.0])

    def program():
        y0, rate = (next(values), 1) if changing == "y0" else (1, next(values))
        return odeint(lambda t, y: -rate * y, y0 * ONE, [0, 1])[-1]

    with pytest.warns(UserWarning, match="does not repeat itself"):
        estimate_error(program)


FAR = 1.7e9


def far_field(t, y):
    return torch.cos(t - FAR).to(y.dtype).expand_as(y)


@pytest.mark.parametrize("fullgraph", [False, True])
@pytest.mark.parametrize("listed", [False, True])
def test_compiled_steps_far_from_zero_get_float64_times(listed, fullgraph):
    t = FAR + torch.linspace(0, 3, 7, dtype=F64)

    def solve(y0, t):
        return odeint(far_field, y0, t, method="rk4")[-1]

    torch.compiler.reset()
    compiled = torch.compile(solve, fullgraph=fullgraph, backend="eager")
    end = compiled(torch.zeros(()), t.tolist() if listed else t)
    assert end.item() == pytest.approx(math.sin(3), abs=1e-4)


def test_a_graph_made_for_float32_times_refuses_those_far_from_zero():
    def solve(t):
        return odeint(far_field, torch.zeros(()), t, method="euler")

    torch.compiler.reset()
    compiled = torch.compile(solve, fullgraph=True, backend="eager")
    compiled(tensor([0, 1]))
    with pytest.raises(RuntimeError, match="too far from zero"):
        compiled(FAR + tensor([0, 1]))


def test_a_single_step_far_from_zero_gets_float64_times():
    end = GMRKStep(far_field, "rk4")(FAR, torch.zeros(()), 0.5).mean[-1]
    assert end.item() == pytest.approx(math.sin(0.5), abs=1e-4)


@needs_torch("2.13", "torch.while_loop")
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_full_graph_stays_short_of_its_last_time_and_ignores_options_that_are_off(dtype):
    def solve(y0, t):
        options = {"checkpoint": False, "progress": False, "norm": None}
        return odeint(lambda t, y: y * t / t, y0, t, rtol=1e-5, method="bosh3", options=options)

    torch.compiler.reset()
    given = torch.ones(2, dtype=dtype), torch.tensor([1.0, 0.0], dtype=dtype)
    assert_close(torch.compile(solve, fullgraph=True, backend="eager")(*given), solve(*given))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace.* dep")
def test_a_jit_trace_follows_its_times_or_says_that_it_cannot():
    def solve(t, method="euler"):
        return odeint(lambda t, y: t - y, ONE, t, method=method)

    traced, other = torch.jit.trace(solve, tensor([0, 0.5, 1])), tensor([3, 2.5, 1])
    assert_close(traced(other), solve(other))
    with pytest.warns(torch.jit.TracerWarning, match="only for these times"):
        torch.jit.trace(lambda t: solve(t, "bosh3"), other, check_trace=False)
