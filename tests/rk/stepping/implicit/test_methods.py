"""The collocation methods against their theory: order, stability, and the posterior."""

import math
from fractions import Fraction

import pytest
import torch
from fields import F64, ONE, linspace, tensor, wobble, wobble_solution
from mpmath import pade
from oracle import regression
from torch.testing import assert_close

from torch_gmrk import GMRKStep, odeint, odeint_posterior

ROOT_3, ROOT_6, ROOT_15 = (math.sqrt(x) for x in (3, 6, 15))
# The nodes, the order, and the degrees of the stability function's numerator and denominator.
METHODS = {
    "implicit_euler": ([1], 1, (0, 1)),
    "radauIIA3": ([1 / 3, 1], 3, (1, 2)),
    "radauIIA5": ([0.4 - ROOT_6 / 10, 0.4 + ROOT_6 / 10, 1], 5, (2, 3)),
    "implicit_midpoint": ([0.5], 2, (1, 1)),
    "gl4": ([0.5 - ROOT_3 / 6, 0.5 + ROOT_3 / 6], 4, (2, 2)),
    "gl6": ([0.5 - ROOT_15 / 10, 0.5, 0.5 + ROOT_15 / 10], 6, (3, 3)),
    "trapezoid": ([0, 1], 2, (1, 1)),
}
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize("end", [2, -2])
def test_the_order_at_grid_points(method, end):
    # On 32 steps gl6's error is 2e-13, and what Newton's method leaves unsolved is a third of that.
    # The order then seems to be 6.5. With Newton's tolerance 100 times tighter it is 6.01.
    steps = 8 if method == "gl6" else 16
    coarse, fine = (
        (odeint(wobble, ONE, t, method=method) - wobble_solution(t)).abs().max()
        for t in (linspace(0, end, steps + 1), linspace(0, end, 2 * steps + 1))
    )
    assert math.log2(coarse / fine) == pytest.approx(METHODS[method][1], abs=0.25)


@every_method
def test_the_stability_function_is_a_pade_approximant_of_the_exponential(method):
    above, below = METHODS[method][2]
    series = [1 / math.factorial(n) for n in range(above + below + 1)]
    z = torch.tensor([-0.3, -1e3, 5j, -40 + 7j, 0.4 - 1j], dtype=torch.complex128)
    found = odeint(lambda t, y: z * y, torch.ones_like(z), [0, 1], method=method)[-1]
    top, bottom = (
        sum(float(c) * z**n for n, c in enumerate(part)) for part in pade(series, above, below)
    )
    assert_close(found, top / bottom, rtol=1e-9, atol=1e-11)


@every_method
def test_every_node_lies_at_the_mean_of_dense_regression(method):
    nodes, times = METHODS[method][0], [-0.4, 0.05, 0.3, 0.77, 1, 1.5]
    post = GMRKStep(wobble, method, calibration=1.0)(0.0, ONE, 1.0)
    slopes = wobble(tensor(nodes), post(nodes).mean)
    observed = [(Fraction(0), 0), *((Fraction(c), 1) for c in nodes)]
    weights, covariance = regression(len(nodes), observed, [Fraction(x) for x in times])
    assert_close(post(times).mean, weights @ torch.cat([ONE[None], slopes]), rtol=1e-10, atol=0)
    assert_close(post(times).covariance(), covariance, rtol=1e-7, atol=1e-14)


@every_method
@pytest.mark.parametrize("dense", [False, True])
def test_the_global_bars_match_the_error_on_a_stiff_problem(method, dense):
    t, kwargs = (
        linspace(0, 3, 38),
        {"method": method, "options": {"step_size": 0.2}, "dense": dense},
    )
    post = odeint_posterior(lambda t, y: -t.sin() - 30 * (y - t.cos()), ONE, t, **kwargs)
    assert 0.5 < post.stddev.norm() / (post.mean - t.cos()).norm() < 2
    assert post.stats.jacobians == 1 and post.stats.iterations >= post.stats.accepted == 15


@pytest.mark.parametrize("method", ["implicit_midpoint", "radauIIA3", "radau5"])
@pytest.mark.parametrize("mode", ["chain", "restart"])
@pytest.mark.parametrize("calibration", ["local", 0.3])
def test_other_calibrations_have_odeints_mean_and_the_stddev_of_their_samples(
    method, mode, calibration
):
    t, kwargs = linspace(0, 2, 12), {"method": method, "rtol": 1e-3}
    kwargs["options"] = {} if method == "radau5" else {"step_size": 0.5}
    post = odeint_posterior(wobble, ONE, t, mode=mode, calibration=calibration, **kwargs)
    assert torch.equal(post.mean, odeint(wobble, ONE, t, **kwargs))
    assert_close(post.sample((20_000,)).std(0), post.stddev, rtol=0.03, atol=1e-15)
    assert_close(post.covariance().diag(), post.variance)


@pytest.mark.parametrize("method", [*METHODS, "radau5"])
def test_gradcheck_in_the_state_the_times_args_and_a_closure(method):
    def solve(y0, t, rate, closed):
        def func(t, y, rate):
            return -rate * y**3 + closed * (t * y.flip(0)).cos()

        options = {} if method == "radau5" else {"step_size": 0.26}
        return odeint(
            func, y0, t, args=(rate,), method=method, options=options, rtol=1e-9, atol=1e-10
        )

    inputs = [tensor(x, requires_grad=True) for x in ([1.0, 0.5], [0.1, 0.5, 0.8], 9.0, 0.7)]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-4, fast_mode=method == "radau5")


def test_a_step_and_its_bars_are_differentiable():
    def step(t0, y0, h):
        post = GMRKStep(wobble, "gl4")(t0, y0, h)
        return post.mean, post.stddev, post(0.3).mean

    inputs = [torch.tensor(x, dtype=F64, requires_grad=True) for x in (0.1, [1.0, 2.0], 0.4)]
    assert torch.autograd.gradcheck(step, inputs)
