"""`Jumps`, against closed forms and against a loop of restarts."""

import functools
import math

import numpy as np
import pytest
import torch
from fields import F64, MLP, ONE, Counted, decay, gradients, linspace, tensor
from hypothesis import given
from hypothesis import strategies as st
from restarts import with_restarts
from torch import nn
from torch.testing import assert_close

from torch_gmrk import (
    Jumps,
    NeuralODE,
    SolverError,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_posterior,
    tune,
)

CLOSE = {"rtol": 1e-5, "atol": 1e-6}
SOLVERS = {
    "dopri5": {"rtol": 1e-8, "atol": 1e-9},
    "rk4": {"method": "rk4", "options": {"step_size": 0.03}},
    "radau5": {"method": "radau5", "rtol": 1e-7, "atol": 1e-8},
    "gl4": {"method": "gl4", "options": {"step_size": 0.05}},
}
either_side = pytest.mark.parametrize("outputs", ["before", "after"])
adjoint = functools.partial(odeint_adjoint, adjoint_params=())


def using(jumps, method="dopri5", **options):
    settings = SOLVERS[method]
    return {**settings, "options": {**settings.get("options", {}), "jumps": jumps, **options}}


def dosed(t, times, doses, after=False, rate=1.0):
    """y' = -rate y from zero."""
    elapsed = t[..., None] - times
    return (doses * (elapsed >= 0 if after else elapsed > 0) * (-rate * elapsed).exp()).sum(-1)


def swirl(t, y):
    return torch.stack([y[..., 1] * (1 + t.sin() / 2), -y[..., 0].sin()], -1)


def mix(t, y, value):
    return (y * value).sin() + y.flip(-1) * t.reshape(*t.shape, 1) / 2


@either_side
@pytest.mark.parametrize("method", SOLVERS)
def test_doses_at_the_ends_on_outputs_tied_and_outside(method, outputs, device):
    times, doses = tensor([-1, 0, 0.5, 0.73, 0.73, 2, 3]), tensor([9, 1, 2, 3, -1, 4, 9])
    t, jumps = tensor([0, 0, 0.5, 0.5, 1.1, 2]), Jumps(times, doses, outputs=outputs)
    y = odeint(decay, tensor(0.0).to(device), t, **using(jumps, method))
    assert_close(y.cpu(), dosed(t, times[1:], doses[1:], outputs == "after"), **CLOSE)


def test_equal_times_apply_in_the_order_given_in_either_direction():
    jumps = Jumps([0.5, 0.5], [[2.0, 0], [1, 3]], lambda t, y, x: y * x[0] + x[1])
    for t in ([0, 1], [1, 0]):
        assert odeint(lambda t, y: 0 * y, ONE, t, options={"jumps": jumps})[-1] == 5


@either_side
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("entry", "method", "options"),
    [
        *[(odeint, method, {}) for method in SOLVERS],
        (odeint, "dopri5", {"per_sample": True}),
        (odeint, "rk4", {"per_sample": True}),
        (odeint, "dopri5", {"checkpoint": True}),
        (odeint, "rk4", {"checkpoint": True}),
        (odeint_adjoint, "dopri5", {}),
        (odeint_adjoint, "rk4", {}),
    ],
)
def test_every_gradient_is_that_of_a_loop_of_restarts(entry, method, options, sign, outputs):
    func, gain = MLP(), tensor(0.8, requires_grad=True)
    y0, values = (torch.randn(*shape, 3, 2, dtype=F64).requires_grad_() for shape in ((), (4,)))
    free = tensor([0.1, 0.33, 0.6, 0.77, 1.0], requires_grad=True)
    t, times = sign * free[[0, 2, 4]], sign * free[:4]  # the first and the third are outputs too

    def update(t, y, value):
        return gain * mix(t, y, value)

    found = entry(
        func, y0, t, **using(Jumps(times, values, update, outputs=outputs), method, **options)
    )
    exact = with_restarts(func, y0, t, times, values, update, outputs)
    assert_close(found, exact, **CLOSE)
    ours, theirs = (
        torch.autograd.grad(
            y.sin().sum(), [y0, values, gain, free, *func.parameters()], retain_graph=True
        )
        for y in (found, exact)
    )
    assert_close(ours, theirs, rtol=1e-4, atol=2e-5)


@either_side
@pytest.mark.parametrize("entry", [odeint, adjoint])
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_an_output_and_the_jumps_at_its_time_each_get_their_own_gradient(method, entry, outputs):
    t, times = tensor([0, 0.5, 1], requires_grad=True), tensor([0.5, 0.5, 1], requires_grad=True)
    doses = tensor([1.0, 2.0, 4.0])
    y = entry(decay, 0 * ONE, t, **using(Jumps(times, doses, outputs=outputs), method))
    exact = dosed(t, times, doses, outputs == "after")
    assert_close(gradients(y.sum(), t, times), gradients(exact.sum(), t, times), **CLOSE)


def test_a_fixed_grid_gains_the_times_and_its_gradient_is_the_discrete_one():
    def solve(times, values, func=swirl):
        options = {"jumps": Jumps(times, values, mix), "step_size": 0.1}
        return odeint(func, tensor([1.0, 0.5]), [0, 0.45, 1], method="euler", options=options)

    values, func = torch.randn(2, 2, dtype=F64).requires_grad_(), Counted(swirl)
    solve([0.3, 0.42], values, func)  # 0.3 is not 3 * 0.1, but leaves no sliver
    assert_close(
        torch.stack(func.times), torch.cat([linspace(0, 0.9, 10), tensor([0.42])]).sort()[0]
    )
    assert torch.autograd.gradcheck(solve, (tensor([0.27, 0.42], requires_grad=True), values))


@either_side
@pytest.mark.parametrize("method", SOLVERS)
def test_each_member_has_its_own_jumps_and_padding_spoils_no_gradient(method, outputs, device):
    cell = nn.GRUCell(1, 2).double()
    times = tensor([[0, 0.4, math.nan], [0.5, math.nan, math.nan], [0.5, 1, math.nan]])
    t = tensor([[0, 0, 0], [0.5, 0.7, 0.2], [0.9, 1, 0.6]])
    values = torch.randn(3, 3, 1, dtype=F64).masked_fill(times.isnan()[..., None], math.nan)
    y0, _, _ = sources = [x.requires_grad_() for x in (torch.randn(3, 2, dtype=F64), times, values)]
    solo = [
        with_restarts(
            swirl, y0[b], t[:, b], times[:, b], values[:, b], lambda t, h, x: cell(x, h), outputs
        )
        for b in range(3)
    ]
    exact = torch.stack(solo, 1)
    expected = gradients(exact.sum(), *sources[::2], cell)

    def update(t, h, x):
        assert t.shape == (3,)
        return cell(x.cpu(), h.cpu()).to(device)

    jumps = Jumps(times.detach(), values.to(device), update, outputs=outputs)
    y = odeint(swirl, y0.to(device), t, **using(jumps, method)).cpu()
    assert_close((y, gradients(y.sum(), *sources[::2], cell)), (exact, expected), **CLOSE)


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_gradients_of_each_members_own_times(method):
    times = tensor([[0.2, 0.1], [0.7, math.nan]], requires_grad=True)
    doses, t = tensor([[1, 2], [3, 0]]), tensor([0, 0.5, 1])
    y = odeint(decay, torch.zeros(2, 3, dtype=F64), t, **using(Jumps(times, doses), method))
    exact = dosed(t[:, None], times.nan_to_num(9).T, doses.T)
    assert_close(
        (y[..., 0], gradients(y[..., 0].sum(), times)),
        (exact, gradients(exact.sum(), times)),
        **CLOSE,
    )


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("entry", [odeint, odeint_posterior])
def test_structured_states_and_values_with_args(entry, per_sample, device):
    def func(t, y, rate):
        return {"gut": -rate * y["gut"], "count": torch.ones_like(y["count"])}

    def update(t, y, value, rate):
        dose, factor = value
        y["count"].zero_()  # which is a copy
        return {"gut": y["gut"] + dose * factor * rate, "count": y["count"]}

    y0 = {
        "gut": torch.zeros(2, 3, dtype=F64).to(device),
        "count": torch.zeros(2, dtype=F64).to(device),
    }
    t, times = tensor([0, 0.6, 1]), tensor([0.25, 0.5])
    forms = [
        (Jumps(times, {"gut": [2, 4], "count": None}), t),
        (Jumps(times, (tensor([1, 1]), np.array([1.0, 2.0])), update), (t - 0.5).relu()),
    ]
    for jumps, count in forms:
        y = entry(func, y0, t, args=(2.0,), **using(jumps, per_sample=per_sample))
        y = {key: (x if entry is odeint else x.mean).cpu() for key, x in y.items()}
        assert_close(y["gut"][:, 1, 2], dosed(t, times, tensor([2, 4]), rate=2), **CLOSE)
        assert_close(y["count"][:, 0], count, **CLOSE)


@given(st.integers(0, 10**6), st.sampled_from(["dopri5", "rk4"]), st.booleans(), st.booleans())
def test_random_schedules_with_many_ties(seed, method, after, own_times):
    draw = np.random.default_rng(seed)
    times, t = (tensor(np.sort(draw.integers(0, 6, (n, 2)), 0) / 4) for n in (draw.integers(5), 4))
    doses, outputs = tensor(draw.normal(size=times.shape)), "after" if after else "before"
    if not own_times:
        times, t = times[:, :1].expand(-1, 2), t[:, :1].expand(-1, 2)
    jumps = Jumps(times if own_times else times[:, 0], doses, outputs=outputs)
    arguments = decay, torch.zeros(2, dtype=F64), t if own_times else t[:, 0]
    exact = dosed(t, times.T, (doses * (times >= t[0])).T, after)
    assert_close(odeint(*arguments, **using(jumps, method)), exact, **CLOSE)
    for dense in (False, True):
        post = odeint_posterior(*arguments, dense=dense, **using(jumps, method))
        assert_close(post(arguments[2]).mean if dense else post.mean, exact, **CLOSE)
        assert (post.stddev < 1e-6).all()


@either_side
@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("factor", [1.0, 1e-4, 1e3])
@pytest.mark.parametrize("method", ["dopri5", "heun3"])
def test_error_bars_follow_a_jump_that_shrinks_or_magnifies(
    method, factor, dense, per_sample, outputs
):
    def func(t, y):
        return -y * (1 + (3 * t).cos() / 2)

    t, times = linspace(0, 4, 17), tensor([1.0, 2.1, 4.0])
    jumps = Jumps(times, None, lambda t, y, _: factor * y, outputs=outputs)
    options = {"jumps": jumps, "per_sample": per_sample} | (
        {"step_size": 0.2} if method == "heun3" else {}
    )
    settings = {"method": method, "rtol": 1e-4, "atol": 0, "options": options}
    post = odeint_posterior(func, tensor([1.0, -2.0]), t, dense=dense, **settings)
    assert torch.equal(post.mean, odeint(func, tensor([1.0, -2.0]), t, **settings))
    met = (t[:, None] >= times if outputs == "after" else t[:, None] > times).sum(1)
    exact = (tensor(factor) ** met * (-t - (3 * t).sin() / 6).exp())[:, None] * tensor([1, -2])
    for each in [post, post(t)] if dense else [post]:
        ratios = ((each.mean - exact).abs() / each.stddev)[1:]
        assert ratios.max() < 2 and ratios.median() > 0.5 and ratios.quantile(0.2) > 0.25


@either_side
def test_dense_output_and_its_slope_beside_a_jump(outputs):
    times, doses = tensor([0, 0.5]), tensor([1, 2], requires_grad=True)
    solution = odeint_dense(decay, 0 * ONE, 0, 1, **using(Jumps(times, doses, outputs=outputs)))
    t = tensor([0.5, 0.2, 0.5001, 1, 0], requires_grad=True)
    found, exact = solution(t), dosed(t, times, doses, outputs == "after")
    assert_close(found, exact, **CLOSE)
    assert_close(gradients(found.sum(), t, doses), gradients(exact.sum(), t, doses), **CLOSE)


@pytest.mark.parametrize("interface", [odeint, adjoint])
@pytest.mark.parametrize("method", ["dopri5", "rk4", "radau5"])
def test_an_event_after_some_doses(method, interface):
    times, doses = tensor([0, 0.5, 9], requires_grad=True), tensor([1, 2, 5], requires_grad=True)
    kwargs = {"odeint_interface": interface, **using(Jumps(times, doses), method)}
    time, y = odeint_event(decay, 0 * ONE, 0 * ONE, event_fn=lambda t, y: y - 0.3, **kwargs)
    exact = ((doses[:2] * times[:2].exp()).sum() / 0.3).log()
    assert_close((time, y), (exact, tensor([0, 0.3])), **CLOSE)
    assert_close(gradients(time, times, doses), gradients(exact, times, doses), **CLOSE)


@either_side
@pytest.mark.parametrize("interface", [odeint, adjoint])
def test_a_jump_across_the_threshold_is_an_event_at_its_time(interface, outputs):
    times, doses = tensor([0.2, 0.7], requires_grad=True), tensor([1, 2], requires_grad=True)
    kwargs = {"odeint_interface": interface, **using(Jumps(times, doses, outputs=outputs))}
    time, y = odeint_event(decay, 0 * ONE, 0 * ONE, event_fn=lambda t, y: y - 1.5, **kwargs)
    exact = dosed(times[1], times, doses, outputs == "after")
    found, expected = time + y[1], times[1] + exact
    assert time == 0.7
    assert_close(
        (found, gradients(found, times, doses)),
        (expected, gradients(expected, times, doses)),
        **CLOSE,
    )


def test_each_member_stops_at_its_own_event_and_takes_no_later_jump(device):
    jumps = Jumps([[0.2, 0.1, 0.1], [0.4, 0.3, 5]], [[0.1, 1.5, 0.1], [3, 3, 3]], outputs="after")
    y0, band = torch.ones(3, dtype=F64).to(device), lambda t, y: (y - 0.5) * (y - 2)
    time, y = odeint_event(decay, y0, 0 * ONE, event_fn=band, **using(jumps))
    assert_close(time.cpu(), tensor([0.4, 0.1, math.log(2 + 0.2 * math.exp(0.1))]), **CLOSE)
    ends = [math.exp(-0.4) + 0.1 * math.exp(-0.2) + 3, math.exp(-0.1) + 1.5, 0.5]
    assert_close(y[1].cpu(), tensor(ends), **CLOSE)


def test_a_time_in_float32_is_the_same_as_that_in_float64():
    t = torch.linspace(0, 0.7, 8)  # 0.3 rounds up, and 0.7 down
    for outputs, expected in (("before", [0, 1]), ("after", [1, 2])):
        jumps = Jumps([0.3, 0.7], [1, 1], outputs=outputs)
        y = odeint(lambda t, y: 0 * y, torch.zeros(()), t, options={"jumps": jumps})
        assert y[[3, 7]].tolist() == expected


def test_a_failure_keeps_the_outputs_so_far_and_the_other_members_go_on():
    jumps = Jumps([0.5, 3], [[10, 0.1], [0, 0.1]], outputs="after")
    arguments = lambda t, y: y * y, torch.zeros(2, dtype=F64), [0, 0.5, 3]
    with pytest.raises(SolverError) as caught:
        odeint(*arguments, **using(jumps))
    assert caught.value.outputs.tolist() == [[0, 0], [10, 0.1]]
    y = odeint(*arguments, **using(jumps, per_sample=True, on_failure="nan"))
    assert_close(y[1:], tensor([[10, 0.1], [math.nan, 0.1 / 0.75 + 0.1]]), equal_nan=True)


def test_each_member_has_its_own_jump_t():
    edges = tensor([[3, 1], [3.01, 1.02], [math.nan, 7]], requires_grad=True)

    def func(t, y):
        return 100.0 * ((t > edges[0]) & (t <= edges[1])) + 0 * y

    y = odeint(func, torch.zeros(2, dtype=F64), [0, 9], options={"jump_t": edges})[-1]
    assert_close(y, tensor([1, 2]))
    assert_close(gradients(y.sum(), edges)[0], tensor([[-100, -100], [100, 100], [0, 0]]))


def test_each_member_has_its_own_step_t():
    peaks = tensor([3, 7])
    corners, hat = (
        peaks + tensor([[-0.01], [0], [0.01]]),
        lambda t, y: (1 - 100 * (t - peaks).abs()).relu(),
    )
    y = odeint(hat, torch.zeros(2, dtype=F64), [0, 9], options={"step_t": corners})
    assert_close(y[-1], tensor([0.01, 0.01]))
    with pytest.raises(ValueError, match=r"step_t has shape \(3, 2\).*\(K, 5\)"):
        odeint(hat, torch.zeros(5), [0, 9], options={"step_t": corners})


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_model_owns_its_jumps_or_takes_those_of_a_call(adjoint):
    class Scale(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(tensor(3.0))

        def forward(self, t, y, value):
            return self.factor * y

    model = NeuralODE(MLP(), options={"jumps": Jumps([0.5], None, Scale())}, adjoint=adjoint)
    y0, t = torch.randn(3, 2, dtype=F64), tensor([0, 1])
    exact = with_restarts(model.func, y0, t, tensor([0.5]), None, model.jumps.update)
    assert "jumps.update.factor" in model.state_dict()
    assert_close(gradients(model(y0, t).sum(), model), gradients(exact.sum(), model), **CLOSE)
    other = Jumps([0.2], [1.0])
    exact = with_restarts(model.func, y0, t, tensor([0.2]), [1.0])
    assert_close(model(y0, t, jumps=other), exact, **CLOSE)
    assert_close(model(y0, t, jumps=other, posterior=True).mean, exact, **CLOSE)


def test_tune_estimate_error_and_global_tolerance_measure_the_true_error():
    times, values, y0 = tensor([0.7, 2.2]), tensor([[1, 2], [0.5, -1]]), tensor([1, 0.5])
    t, options = linspace(0, 4, 5), {"jumps": Jumps(times, values, mix)}
    exact = with_restarts(swirl, y0, t, times, values, mix)
    tuning = tune(swirl, y0, t, rtol=1e-4, atol=1e-4, options=options)
    within = {"rtol": 1e-4, "atol": 1e-4, "options": {**options, "global_tolerance": True}}
    for y in (odeint(swirl, y0, t, **tuning.settings), adjoint(swirl, y0, t, **within)):
        assert_close(y, exact, rtol=1.5e-4, atol=1.5e-4)
    for loose in ({"rtol": 1e-3}, {"method": "midpoint"}):
        estimate = estimate_error(odeint, swirl, y0, t, options=options, **loose)
        assert 0.5 < estimate.error.norm() / (estimate.mean - exact).norm() < 2


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}], ids=str)
def test_a_large_table_of_values_has_first_and_second_derivatives(options):
    times, t = linspace(0.1, 1.9, 20), tensor([0, 1.05, 2])
    doses = torch.randn(20, 300, dtype=F64).requires_grad_()
    found = odeint(decay, torch.zeros(300, dtype=F64), t, **using(Jumps(times, doses), **options))
    results = []
    for y in (found, dosed(t[:, None], times, doses.T)):
        (first,) = torch.autograd.grad(y.pow(3).sum(), doses, create_graph=True)
        results.append((first, gradients(first.square().sum(), doses)))
    assert_close(*results, rtol=1e-5, atol=1e-4)


def test_the_callers_tensors_stay_as_they_are():
    y0, values = torch.ones(2), torch.ones(2, 2)
    jumps = Jumps([0, 0.5], values, lambda t, y, x: y.add_(x.mul_(2)))
    assert odeint(lambda t, y: 0 * y, y0, [0, 1], options={"jumps": jumps})[:, 0].tolist() == [1, 5]
    assert (y0 == 1).all() and (values == 1).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Jumps([0.1, 0.5, 0.3], [1, 1, 1]), r"sorted, but t\[2\] is 0.3"),
        (lambda: Jumps([0.5, 0.3], [1, 1]), "backward solve only"),
        (lambda: Jumps([[0.1, 0.5, 0], [0.2, 0.3, 1]], torch.ones(2, 3)), "of member 1"),
        (lambda: Jumps([0.1, math.inf], [1, 1]), "finite.*NaN instead"),
        (lambda: Jumps(torch.zeros(1, 3, 1), [1]), r"\(K,\) or \(K, B\)"),
        (lambda: Jumps(torch.zeros(1, 4), torch.ones(1, 4)), r"\(K, 3\)"),
        (lambda: Jumps([0.1, 0.2], torch.ones(3, 2)), "time comes first"),
        (lambda: Jumps([5.0], torch.ones(1, 4)), "does not broadcast"),
        (lambda: Jumps(torch.zeros(1, 3), torch.ones(1, 3, 3, 2)), "one member's"),
        (lambda: Jumps([0.1], torch.ones(1) * 1j), "make it complex"),
        (lambda: Jumps([0.1], None, lambda t, y, x: y[:1]), r"update returned shape \(1, 2\)"),
        (lambda: Jumps([0.1], None, lambda t, y, x: None), "must return the new state"),
        (lambda: Jumps([0.1], None), "needs values"),
        (lambda: Jumps([0.1], [1], "after"), "callable"),
        (lambda: Jumps([0.1], [1], outputs="later"), "Unknown outputs"),
        (lambda: [0.1], "jump_t"),
    ],
)
def test_bad_jumps_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        odeint(decay, torch.ones(3, 2), [0, 1], options={"jumps": make()})
