"""Solves in a kernel against eager ones: values, counts, error bars, failures and gradients."""

import pytest
import torch
from fields import F64, MLP, gradients, linspace, settings, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import Jumps, Signal, SolverError, odeint, odeint_posterior
from torch_gmrk.errors import StiffnessWarning
from torch_gmrk.rk.inputs.state import leaves

BATCH = 19  # which fills no whole number of blocks
STEPS = [
    pytest.param("rk4", False, id="fixed"),
    pytest.param("midpoint", True, id="fixed per sample"),
    pytest.param("dopri5", False, id="shared"),
    pytest.param("bosh3", True, id="per sample"),
]


def compare(solve, launches, **tolerances):
    """Check that `solve(compile)` agrees with and without a kernel. Return the eager result."""
    eager = solve(False)
    assert not launches
    assert_close(solve(True), eager, equal_nan=True, **{"rtol": 1e-6, "atol": 1e-10, **tolerances})
    assert launches
    launches.clear()
    return eager


def counts(post):
    return post.stats.accepted, post.stats.rejected


def times(end, per_sample):
    t = tensor([0, 0, 0.31, 0.31, 0.6, 1]) * end
    return t[:, None] * linspace(-0.8, 1, BATCH) if per_sample else t


@pytest.mark.parametrize(("method", "per_sample"), STEPS)
def test_values_bars_counts_and_gradients_are_the_eager_ones(method, per_sample, launches):
    func, y0 = MLP(), torch.randn(BATCH, 2, dtype=F64).requires_grad_()
    for size, end in ((0.1, 1.5), (0.07, -2.0)):

        def solve(compile, size=size, t=times(end, per_sample)):  # noqa: B008
            kwargs = settings(method, size, size * 1e-3, compile=compile)
            post = odeint_posterior(func, y0, t, **kwargs)
            y = odeint(func, y0, t, **kwargs)
            assert torch.equal(post.mean, y)
            losses = post.mean.sin().sum() + 100 * post.stddev.sum(), y.sin().sum()
            return counts(post), y, post.stddev, [gradients(x, func, y0) for x in losses]

        compare(solve, launches)


@pytest.mark.parametrize("calibration", ["global", "local"])
@pytest.mark.parametrize(("method", "per_sample"), [*STEPS, ("euler", False)])
@torch.no_grad()
def test_bars_that_a_kernel_computes_are_the_eager_ones(method, per_sample, calibration, launches):
    func, y0, t = MLP(), torch.randn(BATCH, 2, dtype=F64), times(3, per_sample)

    def solve(compile):
        kwargs = settings(method, 0.17, 1e-4, compile=compile)
        post = odeint_posterior(func, y0, t, calibration=calibration, **kwargs)
        assert len(launches) == compile and torch.equal(post.mean, odeint(func, y0, t, **kwargs))
        signed = (post.error, post.corrected) if calibration == "global" else ()
        # Eagerly, the half-step solve takes a new first stage whenever a member has finished.
        calls = post.stats.calls, post.stats.calibration_calls * (method != "bosh3")
        scale = post.stddev.amax(0)[..., None, None].square().clamp_min(1e-300)
        return counts(post), calls, post.mean, post.stddev, post.covariance() / scale, signed

    compare(solve, launches, rtol=1e-5, atol=1e-13)


@pytest.mark.parametrize("per_sample", [False, True])
@torch.no_grad()
def test_a_solution_that_is_lost_has_the_eager_bars(per_sample, launches):
    speed = linspace(0.1, 5, BATCH)

    def func(t, y):
        return {"x": speed * y["v"], "v": -speed * y["x"]}

    def solve(compile):
        y0 = {"x": torch.ones_like(speed), "v": torch.zeros_like(speed)}
        kwargs = settings("heun2", 0.2, compile=compile, per_sample=per_sample)
        post = odeint_posterior(func, y0, linspace(0, 9, 8), **kwargs)["x"]
        return post.mean, post.stddev, post.corrected

    corrected = compare(solve, launches)[2]
    assert corrected[-1, -1].isnan() and (corrected[-1, 0].isfinite() or not per_sample)


def test_structures_args_closures_rejections_and_dense_output(launches):
    rate, unused = tensor(3.0, requires_grad=True), tensor(1.0, requires_grad=True)
    y0, pull = {"a": tensor(1.0), "b": tensor([1.0, 2.0])}, tensor(0.5, requires_grad=True)

    def func(t, y, pull):
        return {"a": -rate * y["b"].sum() * y["a"] + unused.detach(), "b": pull * t - y["b"]}

    def solve(compile):
        kwargs = settings("bosh3", 0.1, 1e-4, compile=compile, first_step=1.0)
        post = odeint_posterior(
            func, y0, [0, 1], args=(pull,), calibration="local", dense=True, **kwargs
        )["a"]
        inside = post([0.2, 0.7])
        grads = torch.autograd.grad(inside.mean.sum(), [rate, pull, unused], allow_unused=True)
        return inside.mean, inside.stddev, grads, post.stats.rejected

    *_, grads, rejected = compare(solve, launches)
    assert rejected > 0 and grads[2] is None


@pytest.mark.parametrize(
    ("func", "y0"),
    [
        (lambda t, y: torch.stack([y[1], -y[0], y[0] * y[1]]), torch.randn(3, 70)),
        (
            lambda t, y: (y[0].flip(1) * y[1][:, None, None], -y[1]),
            (torch.randn(9, 2, 2), torch.rand(9)),
        ),
        (lambda t, y: y.roll(1) - y.mean(), torch.randn(5)),
    ],
    ids=["batch last", "tuple of batches", "coupled"],
)
def test_shared_steps_find_the_members_of_other_states(func, y0, launches):
    parts = [x.double().requires_grad_() for x in leaves(y0)]
    y0 = tuple(parts) if len(parts) > 1 else parts[0]

    def solve(compile):
        kwargs = settings("bosh3", 0.1, 1e-4, compile=compile)
        posts = leaves(odeint_posterior(func, y0, [0, 0.4, 1], detach_stddev=True, **kwargs))
        loss = sum(post.mean.sin().sum() for post in posts)
        return [(x.mean, x.stddev, counts(x)) for x in posts], gradients(loss, *parts)

    compare(solve, launches)


@pytest.mark.parametrize(("method", "per_sample"), STEPS[::2] + STEPS[3:])
def test_float32_networks_train_as_eagerly(method, per_sample, launches):
    net = nn.Sequential(nn.Linear(3, 21), nn.Tanh(), nn.Linear(21, 13), nn.SiLU(), nn.Linear(13, 3))
    y0, gain = torch.randn(BATCH, 3).requires_grad_(), torch.rand(BATCH, 1).requires_grad_()

    def solve(compile):
        kwargs = settings(method, 0.1, 1e-5, compile=compile, per_sample=per_sample)
        y = odeint(lambda t, y: gain * net(y), y0, torch.linspace(0, 2, 7), **kwargs)
        return y, gradients(y.square().mean(), net, y0, gain)

    compare(solve, launches, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("per_sample", [False, True])
def test_stops_and_jumps_of_func_give_the_eager_steps_and_bars(per_sample, launches):
    rate = tensor([[1.0], [2.0]], requires_grad=True)

    def func(t, y):
        return (t > 0.7).reshape(-1, 1) * 3.0 - rate * y

    def solve(compile):
        stops = {"jump_t": [0.7], "step_t": [0.2, 5], "per_sample": per_sample}
        kwargs = settings("bosh3", 0.1, 1e-4, compile=compile, **stops)
        y0, t = tensor([[1.0], [2.0]]), [0, 0.5, 1.5]
        post = odeint_posterior(func, y0, t, detach_stddev=True, **kwargs)
        return post.mean, post.stddev, counts(post), gradients(post.mean.sum(), rate)

    compare(solve, launches)


@pytest.mark.parametrize("outputs", ["before", "after"])
@pytest.mark.parametrize(("method", "per_sample"), STEPS)
def test_jumps_are_the_eager_ones(method, per_sample, outputs, launches):
    func, cell = MLP(), nn.GRUCell(1, 2).double()
    y0, at = torch.randn(BATCH, 2, dtype=F64).requires_grad_(), tensor([0, 0.25, 0.5, 0.5, 1])
    values = torch.randn(5, BATCH, 1, dtype=F64).requires_grad_()
    if per_sample:
        at = at[:, None] * (1 + torch.arange(BATCH) % 3)
        at[3:, ::4] = torch.nan
    update = (lambda t, y, value: cell(value, y)) if outputs == "after" else None

    def solve(compile, detach):
        jumps = Jumps(at, values, update, outputs=outputs)
        kwargs = settings(method, 0.2, 1e-4, compile=compile, jumps=jumps)
        post = odeint_posterior(func, y0, [0, 0.3, 0.5, 1], detach_stddev=detach, **kwargs)
        loss = post.mean.sin().sum() + (0 if detach else 100 * post.stddev.sum())
        return post.mean, post.stddev, counts(post), gradients(loss, func, cell, y0, values)

    for detach in (True, False):
        compare(lambda compile, detach=detach: solve(compile, detach), launches)


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
@pytest.mark.parametrize("own_knots", [False, True])
def test_signals_are_the_eager_ones(kind, own_knots, launches):
    knots = linspace(0.1, 0.9, 6)
    knots = knots[:, None] * linspace(0.5, 1.5, BATCH) if own_knots else knots
    signal = Signal(knots, nn.Parameter(torch.randn(*knots.shape, 2, dtype=F64)), kind)
    y0 = torch.randn(BATCH, 2, dtype=F64)

    def solve(compile):
        kwargs = settings("bosh3", 0.1, 1e-5, compile=compile, per_sample=own_knots)
        y = odeint(lambda t, y: signal(t) - y.sin(), y0, [0, 0.5, 1], **kwargs)
        return y, gradients(y.square().sum(), signal)

    for _ in range(2):
        compare(solve, launches)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize(
    ("func", "options", "cause"),
    [
        (lambda t, y: y * y, {}, "blow-up"),
        (lambda t, y: -y + (1.5 - y).sqrt() * 0 + 2, {}, "non-finite"),
        (lambda t, y: -y, {"max_step": 0.01, "max_num_steps": 60}, "budget"),
    ],
)
def test_failure_is_the_eager_one(func, options, cause, per_sample, launches):
    errors = []
    for compile in (False, True):
        kwargs = settings("bosh3", 0.1, 1e-3, compile=compile, per_sample=per_sample, **options)
        with pytest.raises(SolverError) as caught:
            odeint(func, tensor([[1.0], [0.1]]), [0, 0.5, 2], **kwargs)
        errors.append(caught.value)
    eager, fused = errors
    assert (fused.cause, fused.members) == (cause, eager.members) and launches
    assert fused.time == pytest.approx(eager.time)
    # In a kernel, the other members have gone on.
    reached = eager.outputs.isfinite()
    assert_close(fused.outputs[reached], eager.outputs[reached])
    assert fused.outputs[-1, list(fused.members)].isnan().all()


@pytest.mark.parametrize(
    ("method", "options"),
    [("bosh3", {}), ("bosh3", {"max_num_steps": 25}), ("midpoint", {})],
    ids=str,
)
@pytest.mark.parametrize("detach", [False, True])
def test_the_other_members_finish_and_keep_their_gradient(method, options, detach, launches):
    rate, failures = tensor(1.0, requires_grad=True), []

    def solve(compile):
        kwargs = settings(method, 0.05, 1e-3, compile=compile, **options)
        kwargs["options"] |= {"per_sample": True, "on_failure": "nan"}
        y0, t = tensor([[1.0], [0.1], [-1.0]]), [0, 0.3, 2]
        post = odeint_posterior(lambda t, y: rate * y**2.5, y0, t, detach_stddev=detach, **kwargs)
        failures.append(post.stats.failures)
        return post.mean, post.stddev, gradients(post.mean[:, 1].sum(), rate)

    assert compare(solve, launches)[2][0].isfinite()
    assert failures[0] == failures[1] and set(failures[1]) == {0, 2}


@pytest.mark.parametrize("batch", [(), (BATCH,)])
def test_stiffness_is_noticed(batch, launches):
    y0, messages = torch.ones(batch, dtype=F64), []
    for compile in (False, True):
        kwargs = settings("bosh3", 0.1, 1e-3, compile=compile, max_num_steps=300)
        with pytest.warns(StiffnessWarning) as caught, pytest.raises(SolverError, match="radau5"):
            odeint(lambda t, y: -1e5 * (y - t.cos()), y0, [0, 1], **kwargs)
        messages.append(float(str(caught[0].message).partition("t=")[2].partition(":")[0]))
    assert messages[1] == pytest.approx(messages[0], rel=0.3) and launches


@pytest.mark.parametrize("per_sample", [False, True])
def test_gradients_from_rest_are_right(per_sample, launches):
    level = torch.ones(BATCH, 1, dtype=F64).requires_grad_()

    def solve(compile):
        kwargs = settings("dopri5", 0.1, 1e-6, compile=compile, per_sample=per_sample)
        post = odeint_posterior(
            lambda t, y: t.reshape(-1, 1) * (level - y),
            torch.ones_like(level),
            [0, 10],
            detach_stddev=True,
            **kwargs,
        )
        return gradients(post.mean[-1].sum(), level), counts(post)

    assert_close(compare(solve, launches)[0][0], torch.ones_like(level), rtol=0, atol=1e-4)
