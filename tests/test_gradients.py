"""Checkpointing and the adjoint, against plain backpropagation."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fields import F64, MLP, MODES, gradients, linspace, settings, tensor
from harness import PeakMemory
from torch import nn
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, odeint_posterior


class Flow(nn.Module):
    """A normalising flow's field, which calls autograd itself."""

    def __init__(self):
        super().__init__()
        self.mlp, self.calls = MLP(), 0

    def forward(self, t, state):
        self.calls += 1
        with torch.enable_grad():
            z = state[0].requires_grad_()
            dz = self.mlp(t, z)
            rows = [
                torch.autograd.grad(dz[:, i].sum(), z, create_graph=True)[0][:, i] for i in (0, 1)
            ]
        return dz, -sum(rows)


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


def nodes(tensor):
    seen, pending = set(), [tensor.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return len(seen)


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
        sizes.append(nodes(y))
        results.append(gradients(y.square().sum(), mlp, early, late, *[t] * in_time))
    assert_close(*results, rtol=1e-11, atol=1e-13)
    assert sizes[1] < sizes[0] / 30


def test_a_field_that_calls_autograd_works_in_every_gradient_mode():
    func, y0 = Flow(), (torch.randn(4, 2, dtype=F64), torch.zeros(4, dtype=F64))
    results, calls = [], []
    for solve, options in ((odeint, {}), (odeint, {"checkpoint": True}), (odeint_adjoint, {})):
        func.calls = 0
        z, logp = solve(func, y0, [0, 1], **settings("rk4", 0.02, **options))
        results.append(gradients(z[-1].square().sum() + logp[-1].sum(), func))
        calls.append(func.calls)
    assert_close(results[1], results[0], rtol=1e-12, atol=1e-13)
    assert_close(results[2], results[0], rtol=1e-6, atol=1e-6)
    assert calls == [200, 400, 400]


def test_the_adjoint_handles_unused_frozen_shared_and_upstream_parameters(device):
    class Field(MLP):
        def forward(self, t, y, extra):
            return self.again(super().forward(t, y)) * extra["rate"] * extra["number"]

    func = Field()
    func.again, func.unused = func.net, nn.Parameter(tensor([1.0]))
    func.net[0].bias.requires_grad_(False)
    func.to(device)
    y0, t = (
        torch.randn(3, 2, dtype=F64, device=device, requires_grad=True),
        tensor([0.2, 0.5, 1], requires_grad=True),
    )
    sources, results = [y0, t, *(p for p in func.parameters() if p.requires_grad)], []
    for solve in (odeint, odeint_adjoint):
        extra = {"rate": func.net[0].weight.sum().cos(), "number": 2}
        y = solve(func, y0, t, rtol=1e-10, atol=tensor([1e-10, 1e-11]), args=(extra,))
        results.append(gradients(y.sin().sum(), *sources))
    assert_close(*results, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "kwargs", [{"rtol": tensor([1e-8, 1e-9])}, {**settings("rk4", 0.02), "rtol": None}]
)
def test_the_adjoint_takes_the_tolerances_that_the_forward_solve_takes(kwargs):
    rate, y0 = tensor(1.0, requires_grad=True), (torch.ones(3, dtype=F64), tensor(1.0))
    y = odeint_adjoint(lambda t, y, k: (-k * y[0], -y[1]), y0, [0, 1], args=(rate,), **kwargs)
    assert_close(gradients(y[0][-1].sum(), rate)[0], -3 * (-rate).exp(), rtol=1e-6, atol=0)


def test_the_adjoint_of_a_complex_state_with_a_real_parameter():
    inputs = torch.tensor([1 + 2j], dtype=torch.complex128), tensor([0.0, 1.0]), tensor(0.7)
    y0, t, rate = (x.requires_grad_() for x in inputs)
    y = odeint_adjoint(lambda t, y, w: (1j * w - t) * y, y0, t, args=(rate,))[-1]
    exact = y0 * (1j * rate * (t[1] - t[0]) - (t[1] ** 2 - t[0] ** 2) / 2).exp()
    assert_close(
        *(gradients((x.real + 2 * x.imag).sum(), *inputs) for x in (y, exact)), rtol=1e-5, atol=1e-6
    )


def test_the_adjoint_warns_of_a_tensor_that_is_used_only_late():
    func, rate = MLP(), tensor(1.0, requires_grad=True)
    late = lambda t, y: func(t, y) * (rate if t > 0.5 else 1)  # noqa: E731
    y = odeint_adjoint(late, tensor([1.0, 0.0]), [0, 1], adjoint_params=func.parameters())
    with pytest.warns(UserWarning, match="gives them none"):
        y.sum().backward()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"options": {"per_sample": True}}, "does not support per-sample"),
        ({"options": {"checkpoint": True}}, "two ways"),
        ({"adjoint_method": "rk5"}, "Did you mean 'rk4'"),
        ({"adjoint_method": "rk4", "options": {"first_step": 0.1}}, "Pass adjoint_options"),
        ({"adjoint_options": {"norm": "semi"}}, "Did you mean 'seminorm'"),
    ],
)
def test_bad_adjoint_settings_fail_before_the_solve(kwargs, message):
    with pytest.raises(ValueError, match=message):
        odeint_adjoint(MLP(), tensor([[1.0, 0.0]]), [0, 1], **kwargs)


def peak(solve, steps, train=True, **options):
    func, y0 = MLP(), torch.randn(500, 2, dtype=F64)
    with PeakMemory() as meter, torch.set_grad_enabled(train):
        y = solve(func, y0, [0, 1], **settings("midpoint", 1 / steps, **options))
        if train:
            y.sum().backward()
    return meter.peak


def stddev(*args, **kwargs):
    return odeint_posterior(*args, **kwargs).stddev


def local_stddev(*args, **kwargs):
    return stddev(*args, calibration="local", **kwargs)


@pytest.mark.parametrize("solve", [odeint, stddev, local_stddev])
def test_checkpointed_memory_grows_as_the_root_of_the_steps(solve):
    few, many = (peak(solve, steps, checkpoint=True) for steps in (25, 225))
    assert many < 3.3 * few and many < peak(solve, 225) / 5


@pytest.mark.parametrize(
    ("solve", "train"),
    [(odeint_adjoint, True), (odeint, False), (stddev, False), (local_stddev, False)],
)
def test_memory_is_flat_in_the_steps(solve, train):
    assert peak(solve, 400, train) < 1.25 * peak(solve, 40, train)
