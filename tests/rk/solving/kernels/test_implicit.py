"""Implicit methods in a kernel, against eager ones and closed forms, with each safeguard."""

import functools
import math

import pytest
import torch
from fields import F64, MLP, gradients, linspace, tensor
from kernel_checks import compare_with_eager
from scipy.linalg import expm
from stiff_random import CoupledRectifier, RandomField
from torch.testing import assert_close

from torch_gmrk import Jumps, Signal, SolverError, odeint, odeint_adjoint, odeint_posterior
from torch_gmrk.errors import CompileWarning

BATCH = 11


compare = functools.partial(compare_with_eager, rtol=1e-6, atol=1e-10)


def robertson(t, y, rates):
    a, b, c = y.unbind(-1)
    slow, fast, fastest = rates[..., 0] * a, rates[..., 1] * b * c, rates[..., 2] * b * b
    return torch.stack([fast - slow, slow - fast - fastest, fastest], -1)


@pytest.mark.parametrize("steps", ["alone", "shared", "per sample"])
def test_radau5_takes_the_eager_steps_and_has_the_eager_gradient(steps, launches):
    y0 = tensor([1, 0, 0]).expand(1 if steps == "alone" else BATCH, 3).clone().requires_grad_()
    rates = (tensor([0.04, 1e4, 3e7]) * linspace(1, 2, len(y0))[:, None]).requires_grad_()

    def solve(compile):
        options = {"compile": compile, "per_sample": steps == "per sample"}
        settings = {"rtol": 1e-4, "atol": 1e-8, "method": "radau5", "options": options}
        post = odeint_posterior(
            robertson, y0, [0, 1, 30], calibration=1.0, args=(rates,), **settings
        )
        found = gradients(post.mean[:, :, 2].square().sum(), y0, rates)
        assert (
            post.stats.jacobians > 0
            and post.stats.iterations > torch.as_tensor(post.stats.accepted).max()
        )
        return post.mean, post.stats.accepted, post.stats.rejected, found[0], found[1] * rates

    compare(solve, launches)


@pytest.mark.parametrize("method", ["implicit_euler", "trapezoid", "gl4", "radauIIA5"])
def test_fixed_steps_with_jumps_and_a_signal_have_the_eager_gradient(method, launches):
    func, y0 = MLP(), torch.randn(BATCH, 2, dtype=F64).requires_grad_()
    doses, inflow = (
        tensor([[1, 0], [0, -1]], requires_grad=True),
        tensor([0, 1, -1], requires_grad=True),
    )
    signal = Signal([-2, -0.77, 0], inflow)

    def solve(compile):
        options = {"compile": compile, "step_size": 0.2, "jumps": Jumps([-0.3, -1], doses)}
        y = odeint(
            lambda t, y: func(t, y) + 20 * y + signal(t),
            y0,
            [0, -0.5, -1.5],
            method=method,
            options=options,
        )
        return y, gradients(y.sin().sum(), func, y0, doses, inflow)

    compare(solve, launches)


@pytest.mark.parametrize(
    ("method", "options"),
    [("radau5", {"per_sample": True}), ("radau5", {}), ("gl4", {"step_size": 0.1})],
)
@torch.no_grad()
def test_error_bars_are_the_eager_ones_and_match_the_error(method, options, launches):
    rate, t = 10 ** linspace(0, 5, BATCH), tensor([0, 0.45, 1, 2])

    def solve(compile):
        kwargs = {
            "rtol": 1e-3,
            "atol": 1e-3,
            "method": method,
            "options": options | {"compile": compile},
        }
        post = odeint_posterior(
            lambda t, y: t.cos() - rate * (y - t.sin()), torch.ones_like(rate), t, **kwargs
        )
        assert len(launches) == compile
        return post.mean, post.stddev, post.covariance()

    mean, stddev, _ = compare(solve, launches, rtol=1e-3)
    error = mean - t.sin()[:, None] - (-rate * t[:, None]).exp()
    assert 0.5 < stddev.norm() / error.norm() < 2


@torch.no_grad()
def test_the_finer_solve_splits_its_steps_at_a_fast_transition(launches):
    def solve(compile):
        post = odeint_posterior(
            lambda t, y: torch.stack([y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]),
            tensor([2, 0]),
            [0, 500, 1000],
            rtol=1e-2,
            atol=1e-2,
            method="radau5",
            options={"compile": compile},
        )
        return post.mean, post.error, post.stats.calibration_calls > 4 * post.stats.calls

    compare(solve, launches, rtol=1e-3)


def test_a_seed_below_the_tolerance_grows_as_it_does_eagerly(launches):
    matrix = tensor([[-1, 3, 0], [0, -1, 3], [1, 0, -1]])  # no element grows by itself
    y0, options = torch.full((3,), 1e-20, dtype=F64), {"compile": True}
    y = odeint(lambda t, y: matrix @ y, y0, [0, 30], rtol=1e-5, method="radau5", options=options)
    assert_close(y[1], torch.from_numpy(expm(30 * matrix.numpy())) @ y0, rtol=1e-2, atol=0)
    assert launches


@pytest.mark.parametrize("method", ["radau5", "radauIIA3"])
def test_an_infinite_slope_at_the_start_gets_differences(method, launches):
    inflow = tensor([1, 2, 3], requires_grad=True)

    def solve(compile):
        options = {"compile": compile, "per_sample": True} | (
            {} if method == "radau5" else {"step_size": 0.1}
        )
        y = odeint(
            lambda t, y: inflow - y.abs().sqrt(),
            0 * inflow.detach(),
            [0, 1],
            method=method,
            options=options,
        )
        return y, gradients(y.sum(), inflow)

    assert compare(solve, launches, rtol=1e-5)[1][0].isfinite().all()


@pytest.mark.parametrize(
    "case", [RandomField(531), RandomField(984), CoupledRectifier(88)], ids=["531", "984", "88"]
)
def test_switches_and_kinks_that_once_fooled_newtons_method(case, launches):
    assert case.outcome(compile=True).startswith("within") and launches


def test_thirty_coupled_elements_in_float32(launches):
    size = 30
    matrix = 400 * (torch.eye(size).roll(1, 0) + torch.eye(size).roll(-1, 0) - 2 * torch.eye(size))
    y0, rate = torch.randn(3, size), torch.tensor(0.5, requires_grad=True)
    options = {"compile": True, "step_size": 0.01}
    y = odeint(
        lambda t, y: y @ matrix - rate * y, y0, [0, 0.1], method="radauIIA5", options=options
    )
    exact = y0 @ torch.from_numpy(expm(0.1 * matrix.numpy())) * math.exp(-0.05)
    assert_close(
        (y[1], *gradients(y[1].sum(), rate)), (exact, -0.1 * exact.sum()), rtol=1e-3, atol=1e-4
    )
    assert len(launches) == 2


@pytest.mark.parametrize("per_sample", [False, True])
def test_a_step_without_a_solution_fails_as_it_does_eagerly(per_sample, launches):
    y0 = tensor([0.1, 0.7, 0.2]).requires_grad_()

    def solve(compile, **options):
        options |= {"compile": compile, "per_sample": per_sample, "step_size": 0.25}
        return odeint(lambda t, y: y**2, y0, [0, 0.25, 2], method="implicit_euler", options=options)

    def failure(compile):
        with pytest.raises(SolverError, match="Newton's method did not converge") as caught:
            solve(compile)
        return caught.value.time, caught.value.members, caught.value.outputs[:2]

    def survivors(compile):
        y = solve(compile, on_failure="nan")
        return y, gradients(y.nansum(), y0)

    compare(failure, launches)
    if per_sample:
        assert compare(survivors, launches)[0][-1].isnan().tolist() == [False, True, False]


def test_the_adjoints_forward_solve_is_a_kernel(launches):
    func, y0 = MLP(), torch.randn(2, 2, dtype=F64)

    def solve(compile):
        y = odeint_adjoint(
            func, y0, [0, 0.2], rtol=1e-4, method="radau5", options={"compile": compile}
        )
        return y, gradients(y.sum(), func)

    compare(solve, launches)


@pytest.mark.parametrize(
    ("func", "size", "cause"),
    [
        (lambda t, y: -y - 50 * y.detach(), 2, "hides a part"),
        (lambda t, y: y.roll(1) - y, 33, "up to 32 elements"),
    ],
)
def test_what_a_kernel_cannot_do_safely_runs_eagerly(func, size, cause, launches):
    y0 = linspace(1, 2, size).requires_grad_()
    with pytest.warns(CompileWarning, match=cause):
        y = odeint(func, y0, [0, 1], method="implicit_euler", options={"compile": True})
    assert torch.equal(y, odeint(func, y0, [0, 1], method="implicit_euler")) and not launches
