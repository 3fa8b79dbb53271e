"""torch.compile and torch.export. Each test checks that a graph was really captured."""

import pytest
import torch
from fields import F64, MLP, gradients, linspace, needs_torch, settings, tensor
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

from torch_gmrk import GMRKStep, odeint, odeint_posterior
from torch_gmrk.common.compat import TORCH


@pytest.fixture
def counter():
    torch.compiler.reset()
    return CompileCounterWithBackend("aot_eager")


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_one_graph_with_func_inside_serves_all_steps_sizes_and_calls(method, per_sample, counter):
    for size, end in ((0.1, 1.0), (0.07, -2.0), (0.2, 3.0)):
        func, y0, results = MLP(), torch.randn(3, 2, dtype=F64), []
        for compile in (False, {"backend": counter, "fullgraph": True}):
            kwargs = settings(method, size, size * 1e-5, compile=compile, per_sample=per_sample)
            post = odeint_posterior(func, y0, linspace(0, end, 4), calibration="local", **kwargs)
            results.append((post.mean, post.stats.calls, gradients(post.mean.sum(), func)))
        assert_close(*results)
    assert counter.frame_count == 1
    assert str(counter.graphs[0].graph).count("target=torch.tanh") == (4 if method == "rk4" else 6)


@pytest.mark.parametrize("options", [{}, {"interp": "cubic"}, {"per_sample": True}], ids=str)
def test_one_graph_serves_a_posterior_with_its_half_step_solve(options, counter):
    func, y0 = MLP(), torch.randn(2, 2, dtype=F64)
    t = tensor([[0, 0], [0.33, 0.2], [2, 0.75]])
    for size in (0.1, 0.07):
        results = []
        for extra in ({}, {"compile": {"backend": counter, "fullgraph": True}, "unroll": 3}):
            post = odeint_posterior(
                func,
                y0,
                t if "per_sample" in options else t[:, 0],
                **settings("midpoint", size, **options, **extra),
            )
            results.append(
                (post.mean, post.stddev, post.stats.calls, gradients(post.mean.sum(), func))
            )
        assert_close(*results, rtol=1e-8, atol=1e-13)
    assert counter.frame_count == 1
    assert str(counter.graphs[0].graph).count("target=torch.tanh") == 2


def test_many_different_funcs_are_all_compiled(counter):
    for width in range(1, 11):
        options = {"step_size": 0.25, "compile": {"backend": counter, "dynamic": False}}
        odeint(MLP(width), torch.ones(width, dtype=F64), [0, 1], method="midpoint", options=options)
    assert counter.frame_count == 10


def test_the_compiled_step_with_structures_args_checkpoints_and_the_half_step_solve(counter):
    def func(t, y, rate):
        return {"a": -rate * y["b"].sum() * y["a"], "b": t - y["b"]}

    y0, rate, results = (
        {"a": tensor(1.0), "b": tensor([1.0, 2.0])},
        tensor(0.5, requires_grad=True),
        [],
    )
    for options in ({}, {"compile": {"backend": counter, "fullgraph": True}, "checkpoint": True}):
        post = odeint_posterior(
            func, y0, [0, 0.33, 1], args=(rate,), **settings("heun3", **options)
        )["a"]
        results.append((post.stddev, gradients(post.mean.sum() + post.stddev.sum(), rate)))
    assert_close(*results)
    assert counter.frame_count >= 1


@needs_torch("2.13", "torch.while_loop")
def test_the_default_backend_generates_code_once(device):
    if device.type == "sim":
        pytest.skip("Inductor has no code for it")
    torch.compiler.reset()
    counters = torch._dynamo.utils.counters
    counters.clear()
    y0, graphs = torch.ones(4, device=device), []
    for size in (0.1, 0.05):
        func = lambda t, y: -y.sin() * t  # noqa: E731
        fused, eager = (
            odeint(func, y0, [0, 1], **settings("rk4", size, compile=c))
            for c in ({"dynamic": False}, False)
        )
        assert_close(fused, eager)
        graphs.append(counters["stats"]["unique_graphs"])
    assert graphs[0] == graphs[1] > 0 and counters["inductor"]


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_outputs_are_not_used_after_the_next_replay_has_overwritten_them(method):
    def like_cuda_graphs(graph, inputs, mode):
        static = []

        def replay(*inputs):
            results = graph(*inputs)
            static[:] = static or map(torch.empty_like, results)
            return [place.copy_(result) for place, result in zip(static, results, strict=True)]

        return replay

    torch.compiler.reset()
    func, y0, results = MLP(), torch.randn(3, 2, dtype=F64), []
    for compile in (False, {"backend": like_cuda_graphs, "mode": "reduce-overhead"}):
        with torch.no_grad():
            post = odeint_posterior(
                func, y0, linspace(0, 3, 8), dense=True, **settings(method, compile=compile)
            )
        results.append((post.mean, post([0.4, 2.2]).corrected))
    assert_close(*results)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.step = GMRKStep(MLP(), "gmrk3", u=0.4, v=0.9)

    def forward(self, y0, t):
        post = self.step(t[0], y0, t[1] - t[0])
        plain = self.step(0.0, y0, 0.5)
        on_grid = odeint(self.step.func, y0, t, method="gmrk2", options={"alpha": 0.3})
        between = odeint(self.step.func, y0, (1, 0.6, 0), **settings("rk4", 0.5))
        return post.mean, post.stddev, plain.variance, on_grid, between


def inputs():
    return torch.randn(3, 2, dtype=F64), torch.rand(3, dtype=F64).cumsum(0)


def test_a_step_and_a_short_solve_fit_in_a_users_full_graph(counter):
    model = Model()
    compiled = torch.compile(model, backend=counter, fullgraph=True)
    for given in (inputs(), inputs()):
        results = compiled(*given), model(*given)
        assert_close(*results, rtol=1e-9, atol=1e-14)
        assert_close(*(gradients(sum(x.sum() for x in each), model) for each in results))
    assert counter.frame_count == 1


def test_func_may_be_defined_inside_the_full_graph(counter):
    def solve(y0, rate):
        return odeint(lambda t, y: -rate * y, y0, [0, 1], method="euler")[-1]

    compiled, traces = torch.compile(solve, backend=counter, fullgraph=True), []
    for rate in (0.25, 0.5):
        assert_close(compiled(tensor([2.0]), tensor(rate)), tensor([2 * (1 - rate)]))
        traces.append(counter.frame_count)
    assert traces[1] == traces[0] > 0


@pytest.mark.parametrize("strict", [False, True])
def test_a_step_and_a_short_solve_can_be_exported(strict):
    model, given = Model(), inputs()
    exported = torch.export.export(model, inputs(), strict=strict).module()
    assert_close(exported(*given), model(*given), rtol=1e-9, atol=1e-14)


def test_a_posterior_comes_whole_out_of_a_compiled_or_exported_step():
    counter = CompileCounterWithBackend("eager")
    step, given = Model().step, (tensor(0.0), tensor([1.0, 2.0]), tensor(0.5))
    exported = torch.export.export(step, (tensor(1.0), tensor([0.0, 0.0]), tensor(0.1))).module()
    for twin in (torch.compile(step, backend=counter, fullgraph=True), exported):
        assert_close(
            twin(*given)([0.2, 0.7]).covariance(),
            step(*given)([0.2, 0.7]).covariance(),
            rtol=1e-9,
            atol=0,
        )
    assert counter.frame_count == 1


def test_other_solves_run_eagerly_inside_compiled_code_or_say_why_not(counter):
    def solve(y0):
        return odeint(lambda t, y: -y, 2 * y0, tensor([0, 1]), options={"norm": torch.norm}).sin()

    assert_close(torch.compile(solve, backend=counter)(tensor(1.0)), solve(tensor(1.0)))
    assert counter.frame_count >= 1
    torch.compiler.reset()
    says = "can trace only odeint with a fixed-step" if TORCH >= "2.7" else "torch 2.7 says why"
    with pytest.raises(Exception, match=says):
        torch.compile(solve, backend=counter, fullgraph=True)(tensor(1.0))
