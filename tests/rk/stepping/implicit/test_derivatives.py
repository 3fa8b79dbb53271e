"""Every kind of derivative of an implicit solve, against an explicit one and closed forms."""

import cProfile
import pstats

import pytest
import torch
from fields import F64, ONE, gradients, tensor
from torch.autograd import forward_ad, functional
from torch.testing import assert_close

from torch_gmrk import odeint
from torch_gmrk.errors import CompileWarning

POINT = tensor([1.0, 0.7, 0.4])  # a rate, an initial value and the last time
FORMS = [
    ("radau5", {}),
    ("radau5", {"per_sample": True}),
    ("gl4", {"step_size": 0.06, "jacobian": "batched"}),
    ("radauIIA5", {"step_size": 0.11, "jacobian": "free"}),
    ("radauIIA5", {"step_size": 0.11, "checkpoint": True}),
]


def loss_of(method, options):
    def loss(x):
        def func(t, y):
            return t.reshape(-1, 1).cos() - x[0] ** 2 * y**3 + y.flip(1) / 2

        y0, t = x[1] * tensor([[1.0, -0.5], [0.3, 1.2]]), torch.stack([0 * x[2], x[2]])
        return odeint(func, y0, t, method=method, options=options, rtol=1e-5)[-1].sin().sum()

    return loss


EXPLICIT = loss_of("rk4", {"step_size": 0.013})
GRADIENT, HESSIAN = functional.jacobian(EXPLICIT, POINT), functional.hessian(EXPLICIT, POINT)


def by_forward_mode(loss):
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(POINT, axis) for axis in torch.eye(3, dtype=F64)]
        return torch.stack([forward_ad.unpack_dual(loss(x)).tangent for x in duals])


@pytest.mark.parametrize(("method", "options"), FORMS, ids=str)
def test_first_derivatives_in_every_mode(method, options):
    loss = loss_of(method, options)
    found = [
        by_forward_mode(loss),
        functional.jacobian(lambda x: loss(x)[None], POINT, vectorize=True)[0],
        torch.func.grad(loss)(POINT),
        torch.func.jacrev(loss)(POINT),
    ]
    assert_close(found, [GRADIENT] * 4, rtol=0, atol=1e-4)
    assert_close(torch.func.jvp(loss, (POINT,), (POINT,))[1], GRADIENT @ POINT, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("method", "options"), FORMS, ids=str)
def test_second_derivatives_in_every_mode(method, options):
    loss = loss_of(method, options)
    found = [functional.hessian(loss, POINT), torch.func.hessian(loss)(POINT)]
    assert_close(found, [HESSIAN] * 2, rtol=1e-4, atol=1e-3)
    product = functional.vhp if "checkpoint" in options else functional.hvp
    assert_close(product(loss, POINT, POINT)[1], HESSIAN @ POINT, rtol=0, atol=1e-3)


def test_jacfwd_costs_a_few_times_as_much_as_jacrev():
    """An operation with a tangent on one side only makes hundreds of Python calls in PyTorch."""

    def robertson(t, y, rates):
        a, b, c = y.unbind()
        first, second = rates[0] * a - rates[1] * b * c, rates[2] * b**2
        return torch.stack([-first, first - second, second])

    def end(rates):
        y0, solver = tensor([1.0, 0.0, 0.0]), {"method": "radau5", "rtol": 1e-4, "atol": 1e-8}
        return odeint(robertson, y0, [0, 4], args=(rates,), **solver)[-1]

    rates, found, calls = tensor([0.04, 1e4, 3e7]), [], []
    for transform in (torch.func.jacfwd, torch.func.jacrev):
        found.append(transform(end)(rates) * rates)  # the first call also imports modules
        with cProfile.Profile() as profile:
            transform(end)(rates)
        calls.append(pstats.Stats(profile).total_calls)
    assert_close(*found, rtol=1e-7, atol=1e-12)
    assert calls[0] < 6 * calls[1]


def test_a_tensor_that_func_caches_in_newtons_iterations_keeps_its_tangent():
    def end(rate):
        cache = {}

        def func(t, y):
            return -cache.setdefault(t.item(), rate * t.cos()) * y

        return odeint(func, ONE, [0, 1], method="radau5", rtol=1e-6)[-1]

    exact = -ONE.sin() * (-ONE.sin()).exp()
    assert_close(torch.func.jacfwd(end)(ONE), exact, rtol=1e-4, atol=0)


def test_higher_derivatives_are_the_steps_own_or_refused():
    def end(y0):
        return odeint(lambda t, y: -(y**2), y0, [0, 1], method="implicit_euler")[-1]

    def exact(y0):
        return ((1 + 4 * y0).sqrt() - 1) / 2

    def third(function):
        return torch.func.grad(torch.func.grad(torch.func.grad(function)))(ONE)

    assert_close(third(end), third(exact))
    assert torch.autograd.gradgradcheck(
        end, [tensor(1.0, requires_grad=True)], check_fwd_over_rev=True
    )
    y0 = tensor(1.0, requires_grad=True)
    (first,) = torch.autograd.grad(end(y0), y0, create_graph=True)
    (second,) = torch.autograd.grad(first, y0, create_graph=True)
    with pytest.raises(RuntimeError, match="first and second derivatives only"):
        second.backward()


@pytest.mark.parametrize("members", [3, 300])
@pytest.mark.parametrize("jacobian", ["batched", lambda t, y: -torch.eye(2).expand(len(y), 2, 2)])
def test_the_gradient_does_not_depend_on_newtons_jacobian(jacobian, members):
    def func(t, y):
        return 0.005 * y.roll(1, 0) - y

    y0 = torch.ones(members, 2, dtype=F64, requires_grad=True)
    options = {"step_size": 1.0, "jacobian": jacobian}
    y = odeint(func, y0, [0, 1], method="implicit_euler", options=options)
    inverse = (2 * torch.eye(members) - 0.005 * torch.eye(members, dtype=F64).roll(1, 0)).inverse()
    assert_close(gradients(y[-1, 0, 0], y0)[0][:, 0], inverse[0], rtol=0, atol=1e-9)


def test_a_gradient_from_a_start_at_which_autograd_is_not_finite():
    def end(inflow):
        options = {"step_size": 0.1}
        return odeint(
            lambda t, y: inflow - 2 * y.sqrt(), 0 * ONE, [0, 2], method="trapezoid", options=options
        )[-1]

    assert torch.autograd.gradcheck(end, [tensor(1.0, requires_grad=True)], atol=1e-4)


@pytest.mark.parametrize("method", ["radau5", "gl4"])
def test_compiling_each_step_says_once_that_it_gains_nothing(method, fresh_compiler):
    func = lambda t, y: -y  # noqa: E731
    with pytest.warns(CompileWarning, match="iterations depend on values") as caught:
        found = [
            odeint(func, ONE, [0, 1], method=method, options={"compile": {"dynamic": None}})
            for _ in "ab"
        ]
    assert len(caught) == 1 and torch.equal(found[1], odeint(func, ONE, [0, 1], method=method))


@pytest.mark.parametrize(
    ("start", "pace"), [(2.0831, 1.4701), (1.8018, 1.2412), (1.8193, 1.0697), (1.8003, 1.0342)]
)
def test_a_gradient_costs_few_further_steps_on_a_slow_manifold(start, pace):
    """The state barely moves there, so its steps are checked from a state off the manifold."""

    def solve(pace):
        def func(t, y):
            return pace * torch.stack([y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]])

        settings = {"rtol": 1e-5, "atol": 1e-07, "options": {"max_num_steps": 300}}
        return odeint(func, tensor([start, 0]), [0, 100], method="radau5", **settings)[-1, 0]

    given = tensor(pace, requires_grad=True)
    end = solve(given)
    # On the manifold, y' = pace y / (1000 (1 - y^2)).
    assert_close(gradients(end, given)[0], (end / (10 * (1 - end**2))).detach(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_a_gradient_does_not_stall_where_a_stiff_element_amplifies_a_slow_one(rtol):
    """The offset of the first element settles at 30 times that of the second."""
    rate = tensor(1e5, requires_grad=True)

    def func(t, y):
        return torch.stack([rate * (30 * (y[1] - 1) + 1 - y[0]), 1 - y[1] - 0.01 * t])

    settings = {"rtol": rtol, "atol": rtol / 1e3, "options": {"max_num_steps": 300}}
    end = odeint(func, tensor([1, 1]), [0, 5], method="radau5", **settings)[-1]
    assert_close(end[1].detach(), 0.96 - 0.01 * tensor(-5.0).exp(), rtol=10 * rtol, atol=0)
    # The first element lags behind its target by that target's slope over the rate.
    lag = 0.3 * (1 - tensor(-5.0).exp()) / 1e5
    assert_close(gradients(end[0], rate)[0], -lag / 1e5, rtol=1e-2, atol=0)
