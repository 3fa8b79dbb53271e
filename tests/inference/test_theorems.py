"""The paper's theorems, and the orders of convergence that follow from them."""

import math
from fractions import Fraction

import pytest
import torch
from fields import METHODS, ORDERS, Counted, linspace, riccati, tensor, wobble, wobble_solution
from hypothesis import assume, given
from hypothesis import strategies as st
from oracle import regression
from torch.testing import assert_close

from torch_gmrk import GMRKStep, odeint

node = st.floats(0.05, 1.0)
size = st.floats(0.01, 1.0) | st.floats(-1.0, -0.01)
T0, Y0 = 0.3, tensor([0.7, -1.2])


def observe(method, h, **parameters):
    """A step's posterior, and the times, states and slopes at which it called the field."""
    seen = []

    def func(t, y):
        seen.append((t, y, riccati(t, y)))
        return seen[-1][2]

    return GMRKStep(func, method, **parameters)(T0, Y0, h), *zip(*seen, strict=True)


def regressed(nodes, slopes, h, theta):
    """The mean at theta of dense GP regression on the initial value and the slopes so far."""
    weights = regression(len(nodes), [(0, 0), *((c, 1) for c in nodes)], [theta])[0][0]
    return weights @ torch.stack([Y0, *(h * k for k in slopes)])


@given(size)
def test_theorem_1_the_once_integrated_prior_gives_eulers_method(h):
    post, _, _, slopes = observe("gmrk1", h)
    assert_close(post.mean[1], Y0 + h * riccati(T0, Y0))
    assert_close(post.mean[1], regressed([0], slopes, h, 1))


@given(node, size)
def test_theorem_2_the_twice_integrated_prior_gives_every_second_order_method(alpha, h):
    post, times, states, slopes = observe("gmrk2", h, alpha=alpha)
    k1 = riccati(T0, Y0)
    k2 = riccati(T0 + alpha * h, Y0 + alpha * h * k1)
    assert_close(post.mean[1], Y0 + h * ((1 - 1 / (2 * alpha)) * k1 + k2 / (2 * alpha)))
    assert_close(post.mean[1], regressed([0, alpha], slopes, h, 1))
    assert_close(times[1], tensor(T0 + alpha * h))
    assert_close(states[1], regressed([0], slopes[:1], h, alpha))


@given(node, node, size)
def test_theorem_3_the_thrice_integrated_prior_gives_every_third_order_method(u, v, h):
    assume(abs(u - v) > 0.02 and abs(u - 2 / 3) > 0.02)
    post, _, states, slopes = observe("gmrk3", h, u=u, v=v)
    a32 = v * (v - u) / (u * (2 - 3 * u))
    k1 = riccati(T0, Y0)
    k2 = riccati(T0 + u * h, Y0 + u * h * k1)
    k3 = riccati(T0 + v * h, Y0 + h * ((v - a32) * k1 + a32 * k2))
    b2, b3 = (2 - 3 * v) / (6 * u * (u - v)), (2 - 3 * u) / (6 * v * (v - u))
    assert_close(post.mean[1], Y0 + h * ((1 - b2 - b3) * k1 + b2 * k2 + b3 * k3))
    assert_close(post.mean[1], regressed([0, u, v], slopes, h, 1))
    assert_close(states[1], regressed([0], slopes[:1], h, u))
    correction = v / 2 * (3 * v - 2) / (3 * u - 2)
    assert_close(states[2], regressed([0, u], slopes[:2], h, v) - h * correction * (k2 - k1))


@given(node, size)
def test_alpha_two_thirds_has_the_least_variance(alpha, h):
    assume(abs(alpha - 2 / 3) > 1e-3)
    best = GMRKStep(riccati, "gmrk2", calibration=1.0)(T0, Y0, h)
    other = GMRKStep(riccati, "gmrk2", calibration=1.0, alpha=alpha)(T0, Y0, h)
    assert (best.variance[1] < other.variance[1]).all()


END_VARIANCES = {
    "euler": 1 / 3,
    "midpoint": 1 / 320,
    "heun2": 1 / 120,
    "gmrk2": 1 / 1620,
    "heun3": 11 / 306180,
    "bosh3": 439 / 23224320,
    "rk4": 13 / 352719360,
    "dopri5": 4.9595740308772705e-11,
}


@pytest.mark.parametrize("method", METHODS)
def test_the_variance_at_the_end_of_a_step(method):
    post = GMRKStep(riccati, method, calibration=3.0)(T0, Y0, -0.5)
    expected = 9 * 0.5 ** (2 * ORDERS[method] + 1) * END_VARIANCES[method]
    assert_close(post.variance[1], tensor([expected] * 2), rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("method", "nodes"), [("rk4", "0 1/3 2/3 1"), ("dopri5", "0 3/10 4/5 8/9 1")]
)
def test_higher_orders_equal_dense_regression_at_and_around_their_nodes(method, nodes):
    nodes = [Fraction(c) for c in nodes.split()]
    near = [float(c) + gap for c in nodes[1:3] for gap in (-1e-2, -1e-4, -1e-9, 0, 1e-6, 1e-3)]
    t = [1.4, -0.5, -0.1, 0, 1e-3, 0.1, *near, 0.95, 1, 0.1]
    post = GMRKStep(riccati, method, calibration=1.0)(0.0, tensor(1.0), 1.0)(t)
    expected = regression(len(nodes), [(0, 0), *((c, 1) for c in nodes)], t)[1]
    scale = expected.diag().sqrt().clamp_min(1e-300)
    assert_close(post.variance, expected.diag(), rtol=1e-11, atol=0)
    assert ((post.covariance() - expected).abs() / scale / scale[:, None]).max() < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_the_local_scale_is_the_top_derivative(method):
    q = ORDERS[method]
    func = lambda t, y: 2.5 * t ** (q - 1) / math.factorial(q - 1) + 0 * y  # noqa: E731
    local, fixed = (GMRKStep(func, method, calibration=c)(T0, Y0, 0.7) for c in ("local", 2.5))
    assert_close(local.stddev, fixed.stddev, rtol=1e-10, atol=0)


def measured_order(method, theta, **parameters):
    errors = []
    for steps in (24, 48):
        h = 3 / steps
        t = torch.cat([tensor([0.0]), linspace(0, 3, steps + 1)[:-1] + theta * h, tensor([3.0])])
        options = {"step_size": h, **parameters}
        if method in ("bosh3", "dopri5"):
            options = {"first_step": h, "min_step": h, "max_step": h}
        y = odeint(wobble, tensor(1.0), t, method=method, options=options)
        errors.append((y - wobble_solution(t)).abs().max())
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize("theta", [1.0, 0.4], ids=["on the grid", "between"])
@pytest.mark.parametrize("method", METHODS)
def test_measured_order_of_convergence(method, theta):
    assert ORDERS[method] - 0.3 < measured_order(method, theta) < ORDERS[method] + 1.1


@pytest.mark.parametrize(("u", "v"), [(0.25, 0.9), (0.9, 0.4), (1.0, 0.5)])
def test_measured_order_across_the_third_order_family(u, v):
    assert measured_order("gmrk3", 0.4, u=u, v=v) > 2.7


@pytest.mark.parametrize(
    ("method", "calls"), [("euler", 1), ("bosh3", 3), ("rk4", 4), ("dopri5", 7)]
)
def test_a_step_reports_its_calls(method, calls):
    func = Counted(riccati)
    assert GMRKStep(func, method)(T0, Y0, 0.1).stats.calls == func.calls == calls
