"""Gradients when one mode rests inside a moving state, or func bends close to a rest."""

import pytest
import torch
from fields import F64, MLP, Counted, needs_torch, tensor
from torch.testing import assert_close

from torch_gmrk import estimate_error, odeint

COUPLING, SPRING = tensor([[-1.0, 1.0], [1.0, -1.0]]), tensor([[0.0, 1.0], [-25.0, -0.5]])


def falling_masses(t, y, force=1.0):
    return torch.cat(
        [y[..., 2:], force + (12.5 * y[..., :2] + y[..., 2:] / 4) @ COUPLING.to(y)], -1
    )


def oscillators(t, y):
    return 1 + 5 * (y.unsqueeze(-2) - y.unsqueeze(-1)).sin().mean(-1)


def saturating(level):
    return lambda t, y: (y - level).tanh() @ SPRING.to(y).T


CASES = {
    "masses": (falling_masses, [0.0] * 4),
    "thrown masses": (falling_masses, [2.0, 2.0, -1.0, -1.0]),
    "oscillators": (oscillators, [0.0] * 3),
    "oscillators at 1": (oscillators, [1.0] * 3),
    "saturating": (saturating(300), [300.0] * 2),
}


def slopes(func, y0, solve=odeint, **solver):
    """Those of the first element at t = 5. Each field's Jacobian is constant along its solution."""
    y0 = y0.clone().requires_grad_()
    (found,) = torch.autograd.grad(solve(func, y0, [0.0, 5.0], **solver)[-1, ..., 0].sum(), y0)
    start = y0.detach().reshape(-1, y0.shape[-1])[0].cpu().double()
    exact = torch.linalg.matrix_exp(5 * torch.func.jacrev(func, 1)(0, start))[0]
    return found.cpu().double(), exact.expand_as(found)


@pytest.mark.parametrize(
    "solver", [{}, {"rtol": 1e-5}, {"method": "bosh3", "rtol": 1e-5}, {"method": "radau5"}], ids=str
)
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_the_linearised_flows(name, solver, device):
    func, y0 = CASES[name]
    found = slopes(func, tensor(y0).to(device), **solver)
    assert_close(*found, rtol=0, atol=5e-3 if solver.get("rtol") else 2e-4)


@pytest.mark.parametrize("name", CASES)
def test_in_float32(name):
    func, y0 = CASES[name]
    assert_close(*slopes(func, torch.tensor(y0), rtol=1e-5, atol=1e-6), rtol=0, atol=0.02)


@pytest.mark.parametrize("level", [1e2, 1e4, 1e5])
def test_func_may_bend_at_any_distance_from_the_rest(level):
    assert_close(*slopes(saturating(level), tensor([level, level])), rtol=0, atol=1e-3)


@pytest.mark.parametrize("options", [{"per_sample": True}, {"checkpoint": True}], ids=str)
@pytest.mark.parametrize("name", ["masses", "saturating"])
def test_a_batch(name, options):
    func, y0 = CASES[name]
    assert_close(*slopes(func, tensor([y0, y0]), options=options), rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    "form", ["compile", pytest.param("fullgraph", marks=needs_torch("2.13", "torch.while_loop"))]
)
@pytest.mark.parametrize("name", ["masses", "saturating"])
def test_in_a_graph(name, form, launches):
    (func, y0), given = CASES[name], {"options": {"compile": True}}
    if form == "fullgraph":
        given = {"solve": torch.compile(odeint, fullgraph=True, backend="aot_eager")}
    assert_close(*slopes(func, tensor(y0), rtol=1e-6, **given), rtol=0, atol=1e-3)
    assert bool(launches) == (form == "compile")


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_ordinary_training_makes_hardly_more_calls(dtype, tolerance):
    calls = [0, 0]
    for _ in range(10):
        net, y0 = MLP(4, dtype), torch.randn(16, 4, dtype=dtype)
        for training in (False, True):
            with torch.set_grad_enabled(training):
                odeint(func := Counted(net), y0, [0, 2], rtol=tolerance, atol=tolerance / 100)
            calls[training] += func.calls
    assert calls[True] <= 1.05 * calls[False]


def test_estimate_error_reveals_a_resting_mode_beside_a_slow_one_that_sets_the_steps():
    def gradient():
        func = lambda t, y: falling_masses(t, y, force=(t / 2).cos())  # noqa: E731
        y0 = tensor([1.0, 1.0, 1.0, 1.0], requires_grad=True)
        return torch.autograd.grad(odeint(func, y0, [0, 5], rtol=1e-6)[-1, 0], y0)[0][0]

    estimate = estimate_error(gradient)
    error = abs(estimate.mean - slopes(falling_masses, tensor([0.0] * 4))[1][0])
    assert error > 0.01 and estimate.stddev > error / 3
