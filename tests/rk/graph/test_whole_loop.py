"""`compile=True` as one loop in a graph, against the eager solve."""

import functools
import gc
import warnings

import pytest
import torch
import torchcde
from fields import F64, MLP, gradients, linspace, needs_torch, settings, tensor
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_gmrk import (
    SolverError,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_posterior,
    patch_torchdiffeq,
)
from torch_gmrk.errors import CompileWarning, StiffnessWarning
from torch_gmrk.rk.explicit import compiled
from torch_gmrk.rk.graph import capture, compiled_loop
from torch_gmrk.rk.graph.steppers import GraphStepper

pytestmark = [needs_torch("2.13", "torch.while_loop"), pytest.mark.usefixtures("fresh_compiler")]


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("method", ["midpoint", "bosh3"])
def test_values_bars_counts_and_gradients_are_the_eager_ones(method, per_sample, loops):
    made = []
    for size, end in ((0.1, 1.5), (0.07, -2.0)):
        func, y0, results = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_(), []
        t = tensor([0, 0, 0.31, 0.31, 0.6, 1]) * end
        if per_sample:
            t = t[:, None] * tensor([1, 0.4, -0.7])
        for compile in (False, True):
            kwargs = settings(method, size, size * 1e-3, compile=compile)
            post = odeint_posterior(func, y0, t, **kwargs)
            assert torch.equal(post.mean, odeint(func, y0, t, **kwargs))
            loss = post.mean.sin().sum() + 100 * post.stddev.sum()
            counts = post.stats.calls, post.stats.accepted, post.stats.rejected
            results.append((counts, post.mean, post.stddev, gradients(loss, func, y0)))
        assert_close(*results, rtol=1e-6, atol=1e-10)
        made.append(len(loops))
    assert made[0] == made[1] == (2 if method == "midpoint" else 4)
    assert sum(turns > 20 for turns in loops) == (2 if method == "midpoint" else 3)  # but the start


def test_structures_args_closures_rejections_and_dense_output(loops):
    rate, unused = tensor(3.0, requires_grad=True), tensor(1.0, requires_grad=True)

    def func(t, y, pull):
        return {"a": -rate * y["b"].sum() * y["a"] + unused.detach(), "b": pull * t - y["b"]}

    y0, results = {"a": tensor(1.0), "b": tensor([1.0, 2.0])}, []
    for pull in (tensor(0.5, requires_grad=True), tensor(2.0, requires_grad=True)):
        for compile in (False, True):
            kwargs = settings("bosh3", 0.1, 1e-4, compile=compile, first_step=1.0)
            post = odeint_posterior(
                func, y0, [0, 1], args=(pull,), calibration="local", dense=True, **kwargs
            )["a"]
            inside = post([0.2, 0.7])
            grads = torch.autograd.grad(inside.mean.sum(), [rate, pull, unused], allow_unused=True)
            results.append((inside.mean, inside.stddev, grads, post.stats.rejected))
        assert_close(*results[-2:])
    assert results[0][3] > 0 and results[1][2][2] is None and len(loops) == 3


class Counting(MLP):
    calls = 0

    def forward(self, t, y):
        self.calls += 1
        return super().forward(t, y)


class With(MLP):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer.double()

    def forward(self, t, y):
        return self.layer(super().forward(t, y))


@pytest.mark.filterwarnings("ignore::torch_gmrk.errors.CompileWarning")
@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        Counting,
        lambda: With(nn.BatchNorm1d(2)),
        lambda: With(nn.Dropout()),
        lambda: With(nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2))),
    ],
    ids=["counter", "batch norm", "dropout", "spectral norm"],
)
def test_a_func_with_side_effects_has_them_once_for_each_call(make, grad, loops):
    results = []
    for compile in (False, True):
        torch.manual_seed(0)
        func, y0 = make(), torch.randn(5, 2, dtype=F64)
        with torch.set_grad_enabled(grad):
            y = odeint(func, y0, [0, 1], **settings("midpoint", 0.25, compile=compile))
        results.append((y, getattr(func, "calls", 0), func.state_dict(), torch.rand(1)))
    assert_close(*results)
    assert not loops


@pytest.mark.filterwarnings("ignore:.*should not be instantiated:DeprecationWarning")
def test_a_custom_backward_is_kept(loops):
    class Reversed(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.sin()

        @staticmethod
        def backward(ctx, grad):
            return -2 * grad

    y0, func = tensor([1.0, 2.0], requires_grad=True), lambda t, y: Reversed.apply(y)
    eager, fused = (
        gradients(odeint(func, y0, [0, 1], **settings("euler", compile=each))[-1].sum(), y0)
        for each in (False, True)
    )
    assert_close(eager, fused)
    assert min(loops) >= 10


def test_an_input_may_be_refilled_before_backward(loops):
    func, forcing, results = MLP(), torch.zeros(2, dtype=F64), []
    for compile in (False, True):
        y = torch.ones(3, 2, dtype=F64)
        for value in (1.0, -2.0):
            forcing.fill_(value)
            kwargs = settings("midpoint", 0.25, compile=compile)
            y = odeint(lambda t, y: func(t, y) + forcing, y, [0, 1], **kwargs)[-1]
        results.append(gradients(y.sum(), func))
    assert_close(*results)
    assert min(loops) >= 8


def test_a_model_that_trains_with_dropout_is_evaluated_in_the_loop(loops):
    func, y0 = MLP(dropout=0.5), torch.ones(3, 2, dtype=F64)
    with pytest.warns(CompileWarning, match=r"random numbers.*eval\(\)"):
        odeint(func, y0, [0, 1], **settings("euler", compile=True))
    assert not loops
    fused, eager = (
        odeint(func.eval(), y0, [0, 1], **settings("euler", compile=each)) for each in (True, False)
    )
    assert_close(fused, eager)
    assert max(loops) == 10


def test_a_changed_python_number_is_seen_and_ever_changing_ones_stop_compiling(loops):
    with pytest.warns(CompileWarning, match="keeps changing.*as a tensor") as caught:
        for rate in range(1, 8):
            kwargs = settings("euler", 0.1, compile=True)
            y = odeint(lambda t, y, k: -k * y, tensor(1.0), [0, 1], args=(float(rate),), **kwargs)
            assert y[-1].item() == pytest.approx((1 - rate / 10) ** 10)
    assert len(loops) == 4 and len(caught) == 1


def branching(t, y, branch):
    return -y if branch and y.sum() > 0 else -2 * y


def test_an_untraceable_func_warns_once_and_affects_no_other(loops):
    kwargs = settings("euler", compile=True)
    with pytest.warns(CompileWarning, match="cannot be traced whole.*branches on values") as caught:
        for _ in range(2):
            odeint(functools.partial(branching, branch=True), tensor(1.0), [0, 1], **kwargs)
    assert len(caught) == 1 and not loops
    y = odeint(functools.partial(branching, branch=False), tensor(1.0), [0, 1], **kwargs)
    assert loops == [10] and y[-1].item() == pytest.approx(0.8**10)


def test_a_torchcde_model_is_compiled_or_warns_once_and_gives_the_eager_result(loops):
    control = torchcde.CubicSpline(
        torchcde.hermite_cubic_coefficients_with_backward_differences(
            torch.randn(2, 5, 3, dtype=F64)
        )
    )
    layer, z0 = nn.Linear(2, 6).double(), torch.randn(2, 2, dtype=F64)

    def solve(**options):
        func = lambda t, z: layer(z).tanh().view(2, 2, 3)  # noqa: E731
        return torchcde.cdeint(
            control, func, z0, control.interval, False, **settings("rk4", 1, **options)
        )

    with patch_torchdiffeq(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CompileWarning)
        for _ in range(5):
            assert_close(solve(compile=True), solve())
    assert len(caught) == (0 if loops else 1)


@pytest.mark.parametrize(
    ("solve", "options", "cause"),
    [
        (odeint, {"checkpoint": True}, "checkpoint acts between steps"),
        (odeint, {"norm": torch.norm}, "norm"),
        (functools.partial(odeint, event_fn=lambda t, y: y - 0.5), {}, "an event"),
    ],
)
def test_settings_that_rule_the_loop_out_are_named(solve, options, cause, loops):
    arguments = lambda t, y: -y, tensor(1.0, requires_grad=True), [0, 1]
    with pytest.warns(CompileWarning, match=f"{cause}.*A dict"):
        found = solve(*arguments, options={**options, "compile": True})
    assert_close(found, solve(*arguments, options=options), rtol=0, atol=0)


@pytest.mark.parametrize("compile", [True, {"backend": "eager"}], ids=["loop", "step"])
def test_hooks_on_the_field_on_a_new_instance_and_on_all_modules_count(compile, loops):
    def check(func):
        solves = [settings("midpoint", compile=each) for each in (compile, False)]
        assert_close(*[odeint(func, torch.ones(3, 2, dtype=F64), [0, 1], **x) for x in solves])

    first, second = MLP(), MLP()
    check(first)
    with first.register_forward_hook(lambda module, inputs, k: 2 * k):
        check(first)
    second.net[0].register_forward_pre_hook(lambda module, inputs: -inputs[0])
    check(second)
    with (
        nn.modules.module.register_module_forward_hook(lambda module, inputs, k: k / 2),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".*hooks on all modules")
        check(first)
    check(first)


@pytest.mark.parametrize("method", ["midpoint", "bosh3"])
def test_a_vectorised_jacobian_and_a_first_call_inside_a_checkpoint(method, loops):
    func, y0, results = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_(), []
    for compile in (True, False):
        kwargs = settings(method, 0.1, 1e-4, compile=compile)

        def solve(y0, kwargs=kwargs):
            return odeint(func, y0, [0, 0.45, 1], **kwargs)

        loss = checkpoint(solve, y0, use_reentrant=False).square().sum()
        jacobian = torch.autograd.functional.jacobian(solve, y0, vectorize=True)
        results.append((gradients(loss, func, y0), jacobian))
    assert_close(*results)
    assert loops


def test_the_adjoints_forward_solve_and_estimate_error_reuse_one_loop(loops):
    func, y0, kwargs = MLP(), torch.randn(3, 2, dtype=F64), settings("midpoint", compile=True)
    y = odeint_adjoint(func, y0, [0, 1], **kwargs)
    eager = odeint_adjoint(func, y0, [0, 1], **settings("midpoint"))
    assert_close(*[(x, gradients(x.sum(), func)) for x in (y, eager)])
    with torch.no_grad():
        for _ in range(6):
            assert_close(estimate_error(lambda: odeint(func, y0, [0, 1], **kwargs)).mean, eager)
    assert len(loops) == 1


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize(
    ("func", "options", "cause"),
    [
        (lambda t, y: y * y, {}, "blow-up"),
        (lambda t, y: -y + (1.5 - y).sqrt() * 0 + 2, {}, "non-finite"),
        (lambda t, y: -y, {"max_step": 0.01, "max_num_steps": 60}, "budget"),
    ],
)
def test_failure_is_the_eager_one(func, options, cause, per_sample, loops):
    errors = []
    for compile in (False, True):
        kwargs = settings("bosh3", 0.1, 1e-3, compile=compile, per_sample=per_sample, **options)
        with pytest.raises(SolverError) as caught:
            odeint(func, tensor([[1.0], [0.1]]), [0, 0.5, 2], **kwargs)
        errors.append(caught.value)
    eager, fused = errors
    assert (fused.cause, fused.members) == (cause, eager.members) and loops[1] > 10
    assert fused.time == pytest.approx(eager.time)
    assert_close(fused.outputs, eager.outputs, equal_nan=True)


@pytest.mark.parametrize("per_sample", [False, True])
def test_stops_and_jumps_of_func_give_the_eager_steps_and_bars(per_sample, loops):
    rate, results = tensor([[1.0], [2.0]], requires_grad=True), []

    def func(t, y):
        return (t > 0.7).reshape(-1, 1) * 3.0 - rate * y

    for compile in (False, True):
        stops = {"jump_t": [0.7], "step_t": [0.2, 5], "per_sample": per_sample}
        kwargs = settings("bosh3", 0.1, 1e-4, compile=compile, **stops)
        post = odeint_posterior(func, tensor([[1.0], [2.0]]), [0, 0.5, 1.5], **kwargs)
        counts = post.stats.accepted, post.stats.rejected
        results.append((post.mean, post.stddev, counts, gradients(post.mean.sum(), rate)))
    assert_close(*results)
    assert loops[2] > 10


@pytest.mark.parametrize("options", [{}, {"max_num_steps": 25}], ids=str)
def test_the_other_members_finish_and_keep_their_gradient(options, loops):
    rate, results = tensor(1.0, requires_grad=True), []
    for compile in (False, True):
        kwargs = settings("bosh3", 0.1, 1e-3, compile=compile, **options)
        kwargs["options"] |= {"per_sample": True, "on_failure": "nan"}
        y0 = tensor([[1.0], [0.1], [-1.0]])
        post = odeint_posterior(lambda t, y: rate * y**2.5, y0, [0, 0.3, 2], **kwargs)
        results.append((post.mean, gradients(post.mean[:, 1].sum(), rate), post.stats.failures))
    assert_close(results[0][:2], results[1][:2], equal_nan=True)
    assert results[0][2] == results[1][2] and set(results[1][2]) == {0, 2}
    assert results[1][1][0].isfinite() and loops[2] > 10


def test_stiffness_is_noticed(loops):
    with pytest.warns(StiffnessWarning), pytest.raises(SolverError, match="radau5"):
        kwargs = settings("bosh3", 0.1, 1e-3, compile=True, max_num_steps=300)
        odeint(lambda t, y: -1e5 * (y - t.cos()), tensor(1.0), [0, 1], **kwargs)
    assert loops == [1, 300]


def test_a_second_derivative_and_a_write_before_backward_are_errors(loops):
    func, y0 = MLP(), torch.randn(3, 2, dtype=F64).requires_grad_()
    y = odeint(func, y0, [0, 1], **settings("euler", compile=True))
    (slope,) = torch.autograd.grad(y.sum(), y0, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        slope.sum().backward(retain_graph=True)
    with torch.no_grad():
        next(func.parameters()).mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        y.sum().backward()


@pytest.mark.parametrize("method", ["euler", "bosh3"])
def test_a_solves_tables_are_freed_without_the_garbage_collector(method, loops):
    func, kwargs = lambda t, y: -y, settings(method, compile=True)
    odeint(func, tensor(1.0), [0, 1], **kwargs)
    gc.collect()
    gc.disable()
    try:
        odeint(func, tensor(1.0), [0, 1], **kwargs)
        assert loops and not any(issubclass(type(x), GraphStepper) for x in gc.get_objects())
    finally:
        gc.enable()


def test_a_large_state_is_trained_with_the_compiled_step(loops, monkeypatch):
    monkeypatch.setattr(compiled, "_compiled", lambda *_: compiled._steps)
    y0, kwargs = torch.ones(2**13).requires_grad_(), settings("euler", 0.5, compile=True)
    odeint(lambda t, y: -y, y0, [0, 1], **kwargs)[-1].sum().backward()
    assert not loops and (y0.grad == 0.25).all()
    odeint(lambda t, y: -y, y0.detach(), [0, 1], **kwargs)
    assert loops == [2]


def test_narrow_layers_are_fused_and_keep_their_values_and_gradients(loops):
    net, results = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2)).double(), []
    for compile in (False, True):
        kwargs = settings("euler", compile=compile)
        y = odeint(lambda t, y: net(y), torch.eye(2, dtype=F64), [0, 1], **kwargs)
        results.append((y, gradients(y.square().sum(), net)))
    assert_close(*results)
    (tracer,) = next(iter(capture._TRACERS.values())).values()
    (trace,) = tracer._traces.values()
    assert len(trace.loops) == 2
    assert not any("mm.default" in loop._body.code for loop in trace.loops.values())


def test_a_narrow_weight_that_is_also_viewed_keeps_its_layout(loops):
    weight, results = torch.randn(16, 2, dtype=F64).requires_grad_(), []

    def func(t, y):
        return (y @ weight.t()).tanh() @ weight.view(2, 16).t() / 16

    for compile in (False, True):
        y = odeint(func, torch.eye(2, dtype=F64), [0, 1], **settings("euler", compile=compile))
        results.append((y, torch.autograd.grad(y.square().sum(), weight)))
    assert_close(*results)
    assert len(loops) == 2 and all(loops)


def test_generated_code_trains_as_the_eager_solve_does():
    func, y0, results = MLP(), torch.randn(3, 2, dtype=F64), []
    for compile in (False, True):
        kwargs = settings("bosh3", 0.1, 1e-5, compile=compile, max_step=0.005)
        y = odeint(func, y0, linspace(0, 2, 7), **kwargs)
        results.append((y, gradients(y.square().sum(), func)))
    assert_close(*results)
    (tracer,) = next(iter(capture._TRACERS.values())).values()
    (trace,) = tracer._traces.values()
    assert len(trace.loops) == 3 and not any(isinstance(x, str) for x in trace.loops.values())


def test_generated_code_is_not_reused_for_other_strides_and_takes_shared_memory():
    def body(count, carried, constants):
        following = carried[0] + constants[0] * torch.tensor([1.0, 2.0])
        return count >= 0, [following], [[following]]

    y = torch.arange(4.0).view(2, 2)
    loop = compiled_loop.CompiledLoop(body, [y], [y], 3)
    for rate in (y, y.t()):
        (last,), (table,) = loop(2, [y], [rate])
        expected = [y + turns * rate * torch.tensor([1.0, 2.0]) for turns in (1, 2)]
        assert_close((last, table[:, 0]), (expected[-1], torch.stack(expected)))
    assert_close(y, torch.arange(4.0).view(2, 2))
