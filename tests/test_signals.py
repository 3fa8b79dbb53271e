"""`Signal`, against SciPy and against closed forms."""

import copy
import functools
import math

import numpy as np
import pytest
import torch
from fields import F64, ONE, Counted, gradients, linspace, needs_torch, tensor
from harness import PeakMemory
from scipy.interpolate import CubicSpline, interp1d, make_interp_spline
from torch import nn
from torch.testing import assert_close

from torch_gmrk import (
    Jumps,
    Signal,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_event,
    odeint_filter,
    odeint_posterior,
    tune,
)

KINDS = ["hold", "linear", "cubic"]
CLOSE = {"rtol": 1e-5, "atol": 1e-6}
adjoint = functools.partial(odeint_adjoint, adjoint_params=())


def knots(count, seed=0):
    return tensor(np.random.default_rng(seed).uniform(0.02, 1, count).cumsum() / count * 4)


def by_scipy(times, values, kind, t):
    """The value and the derivative."""
    inside, t = (t > times[0]) & (t < times[-1]), t.clamp(times[0], times[-1])
    if kind == "hold":
        found = tensor(interp1d(times.numpy(), values.numpy(), "previous", 0)(t.numpy()))
        return found, 0 * found
    spline = CubicSpline(times, values) if kind == "cubic" else make_interp_spline(times, values, 1)
    return tensor(spline(t)), tensor(spline(t, 1)) * inside.view(-1, *[1] * (values.ndim - 1))


def lagged(t, times, values):
    """y' = u - y from zero at t[0], for a held u."""
    rises = torch.cat([values[:1], values.diff(dim=0)])
    starts = torch.cat([t[:1], times[1:]])
    return -torch.expm1(-(t[:, None] - starts).relu()) @ rises


@pytest.mark.parametrize("count", [2, 3, 4, 5, 200])
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_derivatives_are_scipys(kind, count, device):
    times, values, t = knots(count), torch.randn(count, 2, 3, dtype=F64), linspace(-1, 4, 99)
    u = Signal(times, values, kind).to(device)
    assert_close((u(t).cpu(), u.derivative(t).cpu()), by_scipy(times, values, kind, t))
    assert_close(u(times).cpu(), values)
    assert_close(u(float(t[40])).cpu(), u(t)[40].cpu())


@pytest.mark.parametrize("kind", KINDS)
def test_each_member_has_its_own_padded_knots(kind):
    counts, t = [6, 3, 4, 1], linspace(-0.5, 4, 40)
    times, values = (
        torch.full((6, 4), math.nan, dtype=F64),
        torch.full((6, 4, 2), math.nan, dtype=F64),
    )
    for member, count in enumerate(counts):
        times[:count, member], values[:count, member] = knots(count, member), torch.randn(count, 2)
    u = Signal(times, values.requires_grad_(), kind)
    found = u(t[:, None])
    for b, count in enumerate(counts[:3]):
        assert_close(
            found[:, b], by_scipy(times[:count, b], values[:count, b].detach(), kind, t)[0]
        )
    assert (found[:, 3] == values[0, 3]).all() and gradients(found.sum(), values)[
        0
    ].isfinite().all()
    assert_close(u(t[[9, 20, 30, 5]]), found[[9, 20, 30, 5], range(4)])
    assert_close(u(t[9]), found[9])


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_it_is_differentiable_in_its_values_and_its_argument(kind):
    values, t = (
        torch.randn(5, 2, dtype=F64).requires_grad_(),
        tensor([-1, 0.9, 1.3], requires_grad=True),
    )
    assert torch.autograd.gradcheck(lambda x, t: Signal(knots(5), x, kind)(t), (values, t))
    u = Signal(knots(5), values, kind)
    assert_close(gradients(u(t).sum(), t)[0], u.derivative(t).sum(1))
    assert_close(u.derivative(u.t[-1]), u.derivative(u.t[-1] - 1e-9))


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    ("entry", "method", "options"),
    [
        (odeint, "dopri5", {}),
        (odeint, "dopri5", {"per_sample": True}),
        (odeint, "dopri5", {"checkpoint": True}),
        (odeint, "rk4", {"step_size": 0.1}),
        (odeint, "rk4", {"step_size": 0.1, "checkpoint": True}),
        (odeint, "radau5", {}),
        (odeint, "radauIIA5", {"step_size": 0.2}),
        (adjoint, "dopri5", {}),
        (adjoint, "rk4", {"step_size": 0.1}),
    ],
)
def test_a_held_input_and_its_gradients(entry, method, options, dtype, device):
    times, t = knots(12), tensor([0, 0.9, 1.7, 1.701, 3], requires_grad=True)
    free = torch.randn(12, dtype=F64).requires_grad_()
    u = Signal(times, 2 * free.to(dtype), "hold").to(device)
    y0 = torch.zeros(2, dtype=dtype).to(device)
    y = entry(lambda t, y: u(t) - y, y0, t, method=method, rtol=1e-6, atol=1e-7, options=options)
    found, exact = y[:, 1].cpu().double(), lagged(t, times, 2 * free)
    results = [(x, gradients(x.sin().sum(), free, t)) for x in (found, exact)]
    assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("method", ["dopri5", "euler", "rk4", "trapezoid"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_each_step_sees_one_piece(method, sign, dtype):
    times, values = linspace(0, 3, 31), torch.randn(31, dtype=dtype)
    held, joined = Signal(times, values, "hold"), Signal(times, values)
    func = Counted(lambda t, y: torch.stack([held(t), joined.derivative(t)]))
    y = odeint(func, torch.zeros(2, dtype=dtype), [0, 3][::sign], atol=1e-6, method=method)[-1]
    assert_close(sign * y, torch.stack([values[:-1].sum() / 10, values[-1] - values[0]]))
    assert method != "dopri5" or func.calls < 7 * 36


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}], ids=str)
@pytest.mark.parametrize("entry", [odeint, adjoint])
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_signal_that_func_calls_late_has_its_gradient(kind, entry, options):
    if entry is adjoint and options:
        pytest.skip("they exclude each other")
    times, values = 1 + linspace(0, 1, 9), torch.randn(9, 600, dtype=F64).requires_grad_()
    u = Signal(times, values, kind)
    y0, options = torch.zeros(600, dtype=F64), {**options, "jump_t": [1]}
    y = entry(lambda t, y: u(t) if t > 1 else 0 * y, y0, [0, 2], rtol=1e-9, options=options)[-1]
    nodes = 1 + (linspace(0, 7, 8)[:, None] + 0.5 + tensor([-1, 1]) / 12**0.5).flatten() / 8
    weights = by_scipy(times, torch.eye(9, dtype=F64), kind, nodes)[0].mean(0)  # Gauss's rule
    assert_close(y, weights @ values, **CLOSE)
    assert_close(gradients(y.sum(), values)[0], weights[:, None].expand(9, 600), **CLOSE)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_each_members_own_knots_are_stops(method, per_sample, device):
    times, values = torch.stack([knots(7, 1), knots(7, 2)], 1), torch.randn(7, 2, dtype=F64)
    u, t = Signal(times, values, "hold").to(device), linspace(0, 3, 31)
    y0, options = torch.zeros(2, dtype=F64).to(device), {"per_sample": per_sample}
    y = odeint(lambda t, y: u(t) - y, y0, t, method=method, options=options).cpu()
    assert_close(y, torch.stack([lagged(t, times[:, b], values[:, b]) for b in (0, 1)], 1), **CLOSE)


def test_the_adjoint_counts_an_encoder_of_the_values_once():
    class Driven(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(tensor(2.0))
            self.control = Signal([0, 1], nn.Parameter(tensor([1, 3])))

        def forward(self, t, y):
            return self.u(t) + self.control(t)

    func = Driven()
    func.u = Signal([0, 1], func.gain * tensor([1, 2]))
    y = odeint_adjoint(func, 0 * ONE, [0, 1])
    assert_close(gradients(y[-1], func), (tensor(1.5), tensor([0.5, 0.5])))


def test_bars_events_tuning_the_filter_and_jumps_with_a_signal():
    times, values, t = knots(6), torch.rand(6, dtype=F64), linspace(0, 3, 7)
    u, exact = Signal(times, values, "hold"), lagged(t, times, values)
    arguments = lambda t, y: u(t) - y, torch.zeros(1, dtype=F64), t
    post = odeint_posterior(*arguments, method="midpoint")
    estimate = estimate_error(odeint, *arguments, method="midpoint")
    for each in (post, estimate):
        assert 0.5 < each.stddev.norm() / (each.mean[:, 0] - exact).norm() < 2
    settings = tune(*arguments, rtol=0, atol=1e-5).settings
    assert_close(odeint(*arguments, **settings)[:, 0], exact, rtol=0, atol=1e-5)
    assert_close(odeint_filter(*arguments, y0_std=0.1).filtered.mean[:, 0], exact, **CLOSE)
    y = odeint(*arguments, options={"jumps": Jumps([1.2], [1.0])})[:, 0]
    assert_close(y, exact + (t > 1.2) * (1.2 - t).exp(), **CLOSE)

    pulse = Signal([0, 50, 50.01], tensor([0, 200, 0]), "hold")
    time, _ = odeint_event(lambda t, y: pulse(t), 0 * ONE, 0 * ONE, event_fn=lambda t, y: y - 1)
    assert_close(time, tensor(50.005))


@pytest.mark.parametrize("kind", ["hold", "cubic"])
def test_the_backward_pass_makes_no_gradient_of_the_whole_table_for_each_call(kind):
    class Allocated(PeakMemory):
        def release(self, key, size):
            self.live.discard(key)

    def allocated(count):
        values = torch.randn(count, 200).requires_grad_()
        u, t = Signal(torch.arange(count), values, kind), torch.arange(count)
        options = {"jumps": Jumps(t, values)}
        y = odeint(lambda t, y: u(t) - y, values[0], t, method="euler", options=options)
        with Allocated() as meter:
            y.sum().backward()
        return meter.total

    assert allocated(240) < 10 * allocated(30)


def test_a_shifted_argument_is_evaluated_as_given_with_a_warning():
    u = Signal([0, 1], tensor([0, 1]), "hold")
    with pytest.warns(UserWarning, match=r"another time.*times \+ delay"):
        y = odeint(lambda t, y: u(t - 0.5), 0 * ONE, [0, 2])
    assert_close(y[-1], tensor(0.5), **CLOSE)
    assert_close(odeint(lambda t, y: u(t) - u(t - 9), 0 * ONE, [0, 2])[-1], ONE)


def test_a_signal_may_be_made_inside_func_unless_its_times_keep_changing():
    y = odeint(
        lambda t, y: Signal([0, 1], tensor([0, 1]), "hold")(t), 0 * ONE, [0, 2], method="euler"
    )
    assert y[-1] == 1
    with pytest.raises(ValueError, match="Make each Signal once"):
        odeint(lambda t, y: Signal(torch.rand(1), [1.0])(t), 0 * ONE, [0, 2])


@needs_torch("2.13", "torch.while_loop")
@pytest.mark.parametrize("compile", ["func", "solve", True, {"backend": "eager"}], ids=str)
@pytest.mark.parametrize("method", ["bosh3", "rk4"])
def test_compiled_code_still_stops_at_the_knots(method, compile, launches):
    u = Signal([0, 0.3, 0.301], tensor([0, 1000, 0], requires_grad=True), "hold")

    def func(t, y):
        return u(t) + 0 * y

    def solve(y0):
        options = {} if isinstance(compile, str) else {"compile": compile}
        field = torch.compile(func, backend="eager", fullgraph=True) if compile == "func" else func
        return odeint(field, y0, [0.0, 1.0], method=method, options=options)[-1]

    y = (torch.compile(solve, backend="eager") if compile == "solve" else solve)(0 * ONE)
    assert_close((y, gradients(y, u.values)[0]), (ONE, tensor([0.3, 0.001, 0.699])))
    assert bool(launches) == (compile is True)


def test_as_a_module_it_keeps_its_times_in_float64_and_in_its_state():
    u = Signal(1.7e9 + linspace(0, 1, 3), nn.Parameter(tensor([0, 1, 4]))).float()
    assert (
        u(1.7e9 + 0.75) == 2.5 and u(0.0).dtype is torch.float32 and len(list(u.parameters())) == 1
    )
    other = Signal([0, 1, 2], [0, 0, 0])
    other.load_state_dict(u.state_dict())
    assert other(1.7e9 + 0.75) == copy.deepcopy(u)(1.7e9 + 0.75) == 2.5
    assert Signal([0, 0.7], [0, 1], "hold")(torch.tensor(0.7)) == 1  # which is below 0.7


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Signal([0, 2, 1], [1, 1, 1]), r"sorted.*t\[1\] is 2"),
        (lambda: Signal([0, math.inf], [1, 1]), "finite"),
        (lambda: Signal([0, math.nan, 1], [1, 1, 1]), "padding at its end"),
        (lambda: Signal([], []), "at least one time"),
        (lambda: Signal([0, 1, 1, 2], [1, 1, 1, 1], "cubic"), "must not repeat"),
        (lambda: Signal([0, 1], torch.ones(3, 2)), "time comes first"),
        (lambda: Signal(torch.zeros(2, 3), torch.ones(2, 4)), r"\(2, 3\)"),
        (lambda: Signal(torch.zeros(2, 3), torch.ones(2, 3))(torch.ones(4)), "3 members"),
        (lambda: Signal([0, 1], [1, 1], "step"), "Unknown kind"),
        (lambda: Signal([0, 1], None), "must be a tensor"),
        (lambda: Signal(torch.ones(1).requires_grad_(), [1]), "cannot require a gradient"),
    ],
)
def test_a_bad_signal_is_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
