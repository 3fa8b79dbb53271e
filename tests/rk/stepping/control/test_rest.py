"""Gradients of states at or near rest, against closed forms."""

import math

import pytest
import torch
from fields import F64, MLP, ONE, Counted, gradients, needs_torch, tensor
from torch.autograd import forward_ad
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior

RTOL = 1e-6
WITHIN = {"rtol": 100 * RTOL, "atol": 0}
every_method = pytest.mark.parametrize("method", ["dopri5", "bosh3", "radau5"])


def turnover(inflow, y0, method=None, end=24, rates=2.0, **options):
    func = lambda t, y: inflow - rates * y  # noqa: E731
    return odeint(func, y0, [0, 0.4, end], rtol=RTOL, method=method, options=options)


def turnover_slopes(end=24, rate=2.0):
    return tensor([-math.expm1(-rate * t) / rate for t in (0.4, end)])


@every_method
@pytest.mark.parametrize("offset", [0, 1e-9, 1e-5, 1e-3])
def test_a_turnover_model_from_its_steady_state(method, offset):
    inflow = tensor(2.0, requires_grad=True)
    y = turnover(inflow, ONE + offset, method)
    found = [torch.autograd.grad(x, inflow, retain_graph=True)[0] for x in y[1:]]
    assert_close(torch.stack(found), turnover_slopes(), **WITHIN)


@every_method
def test_a_spring_at_rest(method):
    force = tensor(0.0, requires_grad=True)

    def spring(t, y):
        return torch.stack([y[1], force - 4 * y[0]])

    y = odeint(spring, torch.zeros(2, dtype=F64), [0, 5], rtol=RTOL, method=method)
    assert_close(gradients(y[-1, 0], force)[0], (1 - (10 * ONE).cos()) / 4, **WITHIN)


def test_a_zero_initialised_network_added_to_a_decay():
    net = MLP().net
    for parameter in net[-1].parameters():
        torch.nn.init.zeros_(parameter)
    y = odeint(lambda t, y: net(y) - 2 * y, torch.zeros(3, 2, dtype=F64), [0, 24], rtol=RTOL)
    assert_close(gradients(y[-1].sum(), net[-1].bias)[0], tensor([1.5, 1.5]), **WITHIN)


@pytest.mark.parametrize("method", ["dopri5", "radau5"])
@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3)])
def test_one_fast_member_or_component_rests_among_slow_ones_that_move(shape, per_sample, method):
    inflow = tensor([20.0, 1.0, 1.0]).view(shape).requires_grad_()
    y0, rates = tensor([1.0, 0.0, 3.0]).view(shape), tensor([20.0, 0.1, 0.2]).view(shape)
    y = turnover(inflow, y0, method, 6, rates, per_sample=per_sample)
    expected = [turnover_slopes(6, rate).sum() for rate in (20, 0.1, 0.2)]
    assert_close(gradients(y.sum(), inflow)[0].flatten(), torch.stack(expected), **WITHIN)


@pytest.mark.parametrize("options", [{"checkpoint": True}, {"compile": True}], ids=str)
def test_checkpointing_and_kernels(options, launches):
    inflow = tensor(2.0, requires_grad=True)
    y = turnover(inflow, ONE, **options)
    assert_close(gradients(y.sum(), inflow)[0], turnover_slopes().sum(), **WITHIN)
    assert bool(launches) == ("compile" in options)


@every_method
def test_forward_mode(method):
    with forward_ad.dual_level():
        y = turnover(forward_ad.make_dual(2 * ONE, ONE), ONE, method)
        assert_close(forward_ad.unpack_dual(y).tangent[1:], turnover_slopes(), **WITHIN)


def test_a_dose_after_a_rest_and_a_state_that_settles_exactly():
    inflow = tensor(2.0, requires_grad=True)
    y = odeint(lambda t, y: inflow + (t > 20) - 2 * y, ONE, [0, 21], options={"jump_t": [20]})
    assert_close(gradients(y[-1], inflow)[0], ONE / 2, **WITHIN)
    rate = torch.tensor(2.0, requires_grad=True)
    y = odeint(
        lambda t, y: rate * (t < 1) - 2 * y * (t < 1) + 2 * (1 - y) * (t >= 1),
        torch.ones(()),
        [0, 99],
    )
    assert abs(gradients(y[-1], rate)[0]) < 1e-4


def test_it_costs_nothing_without_a_gradient_and_little_for_a_constant():
    def calls(func, y0):
        return odeint_posterior(func, y0, [0, 24], calibration=1.0).stats.calls

    inflow = tensor(2.0, requires_grad=True)
    with torch.no_grad():
        assert calls(lambda t, y: inflow - 2 * y, ONE) == calls(lambda t, y: 0 * y, ONE) < 60

    def with_context(t, y):
        return torch.stack([t.sin() - y[0] * y[1], 0 * y[1]])

    y0 = tensor([0.0, 1.0])
    assert calls(with_context, y0.clone().requires_grad_()) < 1.2 * calls(with_context, y0)


def test_a_rest_on_the_edge_of_funcs_domain_warns_and_names_max_step():
    inflow = tensor(2.0, requires_grad=True)
    func = Counted(lambda t, y: inflow - 2 * y + 0 * (1 - y.detach()).sqrt())
    with pytest.warns(UserWarning, match="at rest.*max_step"):
        y = odeint(func, ONE, [0, 4], options={"max_step": 0.2})
    assert_close(gradients(y[-1], inflow)[0], turnover_slopes(4)[1], **WITHIN)


def test_a_slow_column_beside_small_elements_needs_no_perturbed_copy():
    rates, y0 = tensor([1e-3, 1, 0.7], requires_grad=True), tensor([[1, 1, 1], [-2, 1e-4, 1]])
    counts = []
    for training in (False, True):
        func = Counted(lambda t, y: -rates * y)
        with torch.set_grad_enabled(training):
            odeint(func, y0, [0, 4], rtol=1e-5, atol=1e-6)
        counts.append(func.calls)
    assert counts[1] <= 1.2 * counts[0]


class Relaxing(torch.nn.Module):
    """y' = t (a - y) from y = a. Its rate is zero at the start, so only a later step can see it."""

    def __init__(self, **options):
        super().__init__()
        self.level, self.options = torch.nn.Parameter(ONE.clone()), options

    def forward(self, y0):
        func = lambda t, y: t * (self.level - y)  # noqa: E731
        return odeint(func, y0, [0.0, 10.0], rtol=RTOL, options=self.options)[-1]


@needs_torch("2.13", "torch.while_loop")
@pytest.mark.parametrize("form", ["eager", "compile", "fullgraph", "export"])
def test_a_rest_whose_rate_grows_with_time(form, launches):
    model = Relaxing(compile=form == "compile")
    if form == "fullgraph":
        model = torch.compile(model, fullgraph=True, backend="aot_eager")
    elif form == "export":
        model = torch.export.export(model, (ONE,)).module()
    assert_close(gradients(model(ONE), model)[0], ONE, **WITHIN)
    assert bool(launches) == (form == "compile")
