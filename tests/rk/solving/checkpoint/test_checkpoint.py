"""Checkpointing, against plain backpropagation."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fields import (
    F64,
    MLP,
    MODES,
    ONE,
    gradients,
    graph_size,
    linspace,
    settings,
    tensor,
)
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior


def test_checkpointed_gradients_are_those_of_the_discrete_solve():
    def end(rate):
        return odeint(
            lambda t, y: -rate * y, ONE, [0, 1], **settings("euler", 0.25, checkpoint=True)
        )[-1]

    rate = tensor(3.0, requires_grad=True)
    assert_close(gradients(end(rate), rate)[0], (end(3 + 1e-6) - end(3 - 1e-6)) / 2e-6)
    assert_close(gradients(end(rate), rate)[0], tensor(-(0.25**3)))


@pytest.mark.parametrize(
    ("method", "mode", "calibration", "per_sample"),
    [
        *(("heun3", mode, None, False) for mode in MODES),
        *(("dopri5", "chain", c, p) for c in ("global", "local") for p in (False, True)),
        ("rk4", "chain", "global", True),
    ],
)
def test_checkpointing_gives_the_same_gradient_even_with_dropout(
    method, mode, calibration, per_sample, device
):
    func, results = MLP(dropout=0.02).to(device), []
    y0, t = (
        torch.randn(3, 2, dtype=F64, device=device, requires_grad=True),
        linspace(0, 2, 6).requires_grad_(),
    )
    for checkpoint in (False, True):
        torch.manual_seed(1)
        kwargs = settings(method, 0.07, 1e-3, checkpoint=checkpoint, per_sample=per_sample)
        post = odeint_posterior(func, y0, t, mode=mode, calibration=calibration, **kwargs)
        loss = post.mean.sin().sum() + post.stddev.sum()
        first = torch.autograd.grad(loss, y0, retain_graph=True)
        results.append((loss, first, gradients(loss, func, y0, t), torch.rand(1)))
    assert_close(*results, rtol=1e-11, atol=1e-12)


def test_checkpointing_replays_under_autocast_and_fires_no_callback_again():
    func, y0, results, steps = MLP(dtype=torch.float32), torch.randn(3, 2), [], []
    func.callback_step = lambda *_: steps.append(None)
    for checkpoint in (False, True):
        with torch.autocast("cpu", torch.bfloat16):
            y = odeint(func, y0, [0, 0.45, 1], **settings("rk4", 0.05, checkpoint=checkpoint))
        results.append(gradients(y.sum(), func))
    assert_close(*results, rtol=0.03, atol=0.03)  # plain backpropagation sums in bfloat16
    assert len(steps) == 40


@pytest.mark.parametrize("change", ["weights", "mode", "context"])
def test_checkpointing_refuses_a_func_that_changed_before_backward(change):
    mlp, context = MLP(dropout=0.1), [tensor(1.0, requires_grad=True)]
    func = lambda t, y: mlp(t, y) * context[0]  # noqa: E731
    y = odeint(func, tensor([[1.0, 0.0]]), [0, 1], **settings("rk4", checkpoint=True))
    if change == "weights":
        mlp.net[0].weight.detach().add_(1)
    elif change == "mode":
        mlp.eval()
    else:
        context[0] = tensor(2.0, requires_grad=True)
    with pytest.raises(RuntimeError, match=r"Do not change func|modified by an inplace"):
        y.sum().backward()


def test_checkpoints_replay_on_another_thread_as_on_a_gpu():
    weight = tensor(0.3, requires_grad=True)
    rate = 2 * weight
    y = odeint(lambda t, y: -rate * y, tensor(1.0), [0, 1], options={"checkpoint": True})
    with ThreadPoolExecutor() as other:
        slope = other.submit(gradients, y[-1], weight).result()[0]
    assert_close(slope, -2 * (-rate).exp(), rtol=1e-6, atol=0)


@pytest.mark.parametrize("in_time", [False, True])
def test_checkpointing_drops_the_graph_also_with_closures_hooks_and_shared_weights(in_time):
    mlp, results, sizes = MLP(), [], []
    mlp.net[0].weight.register_hook(lambda grad: 2 * grad)
    t = tensor([0, 0.512, 1], requires_grad=in_time)
    for checkpoint in (False, True):
        y0 = mlp(t[0], tensor([1.0, 2.0]))
        early, late = mlp(t[0], y0), mlp(t[0], -y0)

        def func(now, y, early=early, late=late):
            return mlp(now, y) * early + (late if now > 0.1 else 0)

        y = odeint(func, y0, t, **settings("midpoint", 0.00201, checkpoint=checkpoint))
        sizes.append(graph_size(y))
        results.append(gradients(y.square().sum(), mlp, early, late, *[t] * in_time))
    assert_close(*results, rtol=1e-11, atol=1e-13)
    assert sizes[1] < sizes[0] / 30
