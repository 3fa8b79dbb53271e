"""Checkpointing gives backpropagation's gradients, hook calls and buffers, or says why not."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fields import F64, MLP, gradients, graph_size, linspace, needs_torch, settings, tensor
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from sharding import check_two_ranks
from torch import nn
from torch.nn.utils import parametrizations
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior

HABITS = [
    "closure",
    "args",
    "weight norm",
    "spectral norm",
    "old spectral norm",
    "batch norm",
    "rebound buffer",
    "dropout",
    "parameter hook",
    "inner hook",
    "module hook",
    "custom function",
    "autograd",
    "torch.func",
    "time needs grad",
    "lazy cache",
    "regulariser",
    "nested solve",
    "nested checkpoint",
]


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, factor):
        ctx.save_for_backward(x, factor)
        return x * factor

    @staticmethod
    def backward(ctx, grad):
        x, factor = ctx.saved_tensors
        return grad * factor, (grad * x).sum()


class Mixture(nn.Module):
    """A field with any of the `HABITS`."""

    def __init__(self, habits):
        super().__init__()
        self.habits, self.hook_calls, self.cache, self.penalty = habits, [], None, 0
        self.first, self.second, self.third = nn.Linear(2, 4), nn.Linear(4, 4), nn.Linear(4, 2)
        self.norm, self.gain = nn.BatchNorm1d(4), nn.Parameter(torch.tensor(0.8))
        self.register_buffer("level", torch.ones(()))
        self.double()
        if "weight norm" in habits:
            parametrizations.weight_norm(self.first)
        if "spectral norm" in habits:
            parametrizations.spectral_norm(self.second)
        if "old spectral norm" in habits:
            nn.utils.spectral_norm(self.third)
        if "parameter hook" in habits:
            self.first.bias.register_hook(self.clip)
        if "module hook" in habits:
            self.third.register_full_backward_hook(lambda _, grads, __: (0.9 * grads[0],))

    def clip(self, grad):
        self.hook_calls.append(grad)
        return grad.clamp(-0.1, 0.1)

    def forward(self, t, y, factor):
        habits = self.habits
        if "time needs grad" in habits and not t.requires_grad:
            t.requires_grad_()
        x = self.second(self.first(y).tanh()) * (1 + t.sin() / 2)
        if "batch norm" in habits:
            x = x + 0.1 * self.norm(x)
        if "rebound buffer" in habits:
            self.level = 0.999 * self.level
            x = x * self.level
        if "dropout" in habits:
            x = x + 1e-3 * nn.functional.dropout(x)
        if "inner hook" in habits:
            x.register_hook(lambda grad: 0.9 * grad)
        if "custom function" in habits:
            x = Scale.apply(x, self.gain)
        if "lazy cache" in habits:
            self.cache = self.gain.cos() if self.cache is None else self.cache
            x = x * self.cache
        k = self.third(x.tanh()) * factor
        if "autograd" in habits:
            z = y if y.requires_grad else y.detach().requires_grad_()
            k = k - torch.autograd.grad((self.gain * z).cos().sum(), z, create_graph=True)[0]
        if "torch.func" in habits:
            k = k + torch.func.vmap(torch.func.grad(lambda z: (self.gain * z).sin().sum()))(y)
        for name, checkpoint in (("nested solve", False), ("nested checkpoint", True)):
            if name in habits:
                inner = settings("euler", 0.25, checkpoint=checkpoint)
                k = odeint(lambda t, z: -self.gain * z, k, [0, 1], **inner)[-1]
        if "regulariser" in habits:
            self.penalty = self.penalty + 1e-2 * k.square().mean()
        return k


def train_once(habits, method, entry, in_time, threaded, checkpoint):
    torch.manual_seed(0)
    field, upstream = Mixture(habits), tensor([0.3, 0.6], requires_grad=True)
    closed, passed = upstream.exp().unbind()
    closed.retain_grad()
    passed.retain_grad()
    y0 = torch.randn(5, 2, dtype=F64, requires_grad=True)
    t = linspace(0, 1, 4).requires_grad_(in_time)

    def func(t, y, factor):
        return field(t, y, factor) * (closed if "closure" in habits else 1)

    kwargs = settings(method, 0.07, 1e-2, checkpoint=checkpoint)
    kwargs["args"] = (passed if "args" in habits else 1.0,)
    if method == "bosh3":
        kwargs["options"]["max_step"] = 0.07
    if entry == "odeint":
        loss = odeint(func, y0, t, **kwargs).sin().sum()
    else:
        post = odeint_posterior(func, y0, t, calibration="local", mode=entry, **kwargs)
        loss = post.mean.sin().sum() + post.stddev.sum()
    loss = loss + field.penalty
    with ThreadPoolExecutor() as other:
        other.submit(loss.backward).result() if threaded else loss.backward()
    grads = [x.grad for x in (*field.parameters(), upstream, closed, passed, y0, t)]
    return loss, grads, dict(field.named_buffers()), field.hook_calls, torch.rand(1)


@pytest.mark.filterwarnings("ignore:checkpoint=True saves no memory")
@pytest.mark.parametrize("habit", HABITS)
def test_each_habit_alone(habit):
    plain, saved = (train_once({habit}, "midpoint", "odeint", False, True, c) for c in (0, 1))
    assert_close(saved, plain, rtol=1e-9, atol=1e-11)


@pytest.mark.filterwarnings("ignore:checkpoint=True saves no memory")
@hypothesis_settings(max_examples=60)
@given(
    st.sets(st.sampled_from(HABITS), max_size=6),
    st.sampled_from(
        [(m, e) for m in ("euler", "heun3", "bosh3") for e in ("odeint", "chain", "restart")]
        + [("midpoint", "smooth"), ("midpoint", "continue")]
    ),
    st.booleans(),
    st.booleans(),
)
def test_random_mixtures_of_habits(habits, solver, in_time, threaded):
    plain, saved = (train_once(habits, *solver, in_time, threaded, c) for c in (False, True))
    assert_close(saved, plain, rtol=1e-8, atol=1e-10)


LONG = settings("euler", 0.01)
LONG_SAVED = settings("euler", 0.01, checkpoint=True)


@pytest.mark.parametrize(
    "habit",
    ["spectral norm", "batch norm", "parameter hook", "autograd", "torch.func", "lazy cache"],
)
def test_the_graph_is_dropped_despite_a_habit(habit):
    y0 = torch.randn(5, 2, dtype=F64)
    plain, saved = (
        graph_size(odeint(Mixture({habit}), y0, [0, 1], args=(1.0,), **kwargs))
        for kwargs in (LONG, LONG_SAVED)
    )
    assert saved < plain / 8


def test_it_says_when_it_can_save_nothing():
    field, y0 = Mixture({"autograd", "custom function"}), torch.randn(5, 2, dtype=F64)
    with pytest.warns(UserWarning, match="saves no memory"):
        odeint(field, y0, [0, 1], args=(1.0,), **LONG_SAVED)


@pytest.mark.parametrize("habits", [set(), {"custom function"}], ids=str)
def test_third_derivatives(habits):
    results = []
    for kwargs in (settings("heun2", 0.1), settings("heun2", 0.1, checkpoint=True)):
        torch.manual_seed(0)
        field, rate = Mixture(habits), tensor(0.7, requires_grad=True)
        value = odeint(field, torch.randn(5, 2, dtype=F64), [0, 1], args=(rate,), **kwargs)
        value = value.sin().sum()
        for _ in range(2):
            value = torch.autograd.grad(value, rate, create_graph=True)[0]
        results.append(gradients(value, rate, field))
    assert_close(*results, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:`torch.jit")
@pytest.mark.parametrize("wrap", ["script", "compile"])
def test_a_func_whose_operations_cannot_be_seen(wrap):
    net, y0 = MLP().net, torch.randn(3, 2, dtype=F64)
    hidden = torch.jit.script(net) if wrap == "script" else torch.compile(net, backend="aot_eager")
    plain = odeint(lambda t, y: net(y), y0, [0, 1], **LONG)
    saved = odeint(lambda t, y: hidden(y), y0, [0, 1], **LONG_SAVED)
    assert_close(gradients(saved.sum(), net), gradients(plain.sum(), net))


@pytest.mark.parametrize("habits", [set(), {"custom function"}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("change", ["constant", "number", "batch norm", "data", "generator"])
def test_a_change_in_func_before_backward_is_caught(change, dtype, habits):
    field = Mixture({"batch norm", *habits}).to(dtype)
    context = {"constant": torch.ones(2, dtype=dtype), "number": 1.0}
    own = torch.Generator().manual_seed(0)

    def func(t, y):
        noise = torch.rand((), generator=own) if change == "generator" else 0
        return field(t, y, context["constant"]) * (context["number"] + noise)

    y = odeint(func, torch.randn(5, 2, dtype=dtype), [0, 1], **LONG_SAVED)
    if change in context:
        context[change] = 1.01 * context[change]
    elif change == "batch norm":
        field.eval()
    elif change == "data":
        field.third.weight.data.mul_(1.01)
    with pytest.raises(RuntimeError, match="did something else"):
        y.sum().backward()


def test_a_trainable_tensor_swapped_for_an_equal_one_is_caught():
    context, ends = {}, []
    for _ in range(2):
        context["rate"] = tensor(1.0, requires_grad=True)
        ends.append(odeint(lambda t, y: -context["rate"] * y, tensor(1.0), [0, 1], **LONG_SAVED))
    with pytest.raises(RuntimeError, match="did something else"):
        sum(ends).sum().backward()


def test_backward_to_a_tensor_that_is_no_leaf():
    weight = tensor(0.3, requires_grad=True)
    rate = 2 * weight
    odeint(lambda t, y: -rate * y, tensor(1.0), [0, 1], **LONG_SAVED)[-1].backward(inputs=[rate])
    assert_close(rate.grad, tensor(-((1 - 0.006) ** 99)))
    assert weight.grad is None


def test_retain_grad_inside_func_works_and_afterwards_is_refused():
    def solve(kwargs, retain):
        stored = []

        def func(t, y):
            stored.append(-y.sin())
            if retain:
                stored[-1].retain_grad()
            return stored[-1]

        return odeint(func, tensor(1.0, requires_grad=True), [0, 1], **kwargs), stored[:]

    results = []
    for kwargs in (LONG, LONG_SAVED):
        y, stored = solve(kwargs, retain=True)
        y.sum().backward()
        results.append([k.grad for k in stored])
    assert_close(*results)
    y, stored = solve(LONG_SAVED, retain=False)
    stored[50].retain_grad()
    with pytest.raises(RuntimeError, match="after the solve"):
        y.sum().backward()


def test_forward_mode_passes_through():
    field, y0 = MLP(), tensor([1.0, 0.0])
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(y0, torch.ones_like(y0))
        results = [odeint(field, dual, [0, 1], **kwargs) for kwargs in (LONG, LONG_SAVED)]
        assert_close(*(torch.autograd.forward_ad.unpack_dual(y).tangent for y in results))


@needs_torch("2.6", "FSDP2 on CPUs")
def test_two_fsdp_processes_get_the_gradients_of_one(tmp_path):
    check_two_ranks("fsdp", tmp_path)
