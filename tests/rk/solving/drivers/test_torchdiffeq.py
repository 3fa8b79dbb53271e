"""Differential tests: the same program, with torchdiffeq's functions and with ours."""

import sys

import pytest
import torch
import torchcde
import torchdiffeq
from fields import (
    F64,
    MLP,
    Counted,
    gradients,
    linspace,
    oscillator,
    tensor,
    wobble,
    wobble_solution,
)
from torch import nn
from torch.testing import assert_close

import torch_gmrk

THEIR_FIXED = ["euler", "midpoint", "heun2", "heun3", "rk4"]


class Pair(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.mlp = MLP(dtype=dtype)

    def forward(self, t, y):
        return self.mlp(t, y[0]) * y[1].cos(), y[0].square().mean() - y[1]


def both(entry, dtype=F64, pair=False, t=(0, 0.25, 0.5, 1), **kwargs):
    """Values and gradients from each library."""
    func, results = Pair(dtype) if pair else MLP(dtype=dtype), []
    y0 = (
        torch.randn(3, 2, dtype=dtype, requires_grad=True),
        torch.ones((), dtype=dtype, requires_grad=True),
    )
    t = torch.tensor(t, dtype=dtype, requires_grad=True)
    for library in (torch_gmrk, torchdiffeq):
        y = getattr(library, entry)(func, y0 if pair else y0[0], t, **kwargs)
        loss = sum(part.sin().sum() for part in (y if pair else [y]))
        results.append((y, gradients(loss, func, *y0, t)))
    return results


@pytest.mark.parametrize("entry", ["odeint", "odeint_adjoint"])
@pytest.mark.parametrize("pair", [False, True], ids=["tensor", "tuple"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("method", THEIR_FIXED)
def test_fixed_steps_agree_to_rounding(method, dtype, sign, pair, entry):
    tolerance = 200 * torch.finfo(dtype).eps
    ours, theirs = both(entry, dtype, pair, [sign * x for x in (0.0, 0.3, 0.4, 1)], method=method)
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("entry", ["odeint", "odeint_adjoint"])
@pytest.mark.parametrize("method", THEIR_FIXED)
@pytest.mark.parametrize(
    "options",
    [
        {"step_size": 0.07, "interp": "linear"},
        {"step_size": 0.07, "interp": "cubic"},
        {"step_size": 0.07, "interp": "cubic", "perturb": True},
        {
            "grid_constructor": lambda f, y, t: t[0] + (t[-1] - t[0]) * linspace(0, 1, 4) ** 2,
            "interp": "linear",
        },
    ],
    ids=lambda options: "-".join(options),
)
def test_fixed_step_options_agree_to_rounding(entry, method, options):
    assert_close(*both(entry, method=method, options=options), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("entry", ["odeint", "odeint_adjoint"])
@pytest.mark.parametrize("pair", [False, True], ids=["tensor", "tuple"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (F64, 1e-9)])
def test_dopri5_agrees_to_its_tolerance(entry, pair, sign, dtype, tolerance):
    t = [sign * x for x in (0.0, 0.3, 1)]
    ours, theirs = both(entry, dtype, pair, t, rtol=tolerance, atol=tolerance)
    assert_close(ours, theirs, rtol=2000 * tolerance, atol=2000 * tolerance)


class Logged(nn.Module):
    def __init__(self, pair=False):
        super().__init__()
        self.pair, self.log = pair, []

    def forward(self, t, y):
        if self.pair:
            return self.field(t, y[0]), -y[1]
        return self.field(t, y)

    def field(self, t, y):
        return torch.stack([y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0]])

    def callback_accept_step(self, t0, y0, dt):
        self.log.append((1.0, float(t0), float(dt)))

    def callback_reject_step(self, t0, y0, dt):
        self.log.append((0.0, float(t0), float(dt)))


@pytest.mark.parametrize("method", ["bosh3", "dopri5"])
@pytest.mark.parametrize(
    "kwargs",
    [
        {},
        {"t": [4.0, 3.7]},
        {"options": {"first_step": 0.5}},
        {"options": {"max_step": 0.11, "min_step": 0.03}},
        {"options": {"safety": 0.7, "ifactor": 2.0, "dfactor": 0.5}},
        {"options": {"step_t": tensor([1.0, 0.33]), "jump_t": tensor([2.0])}},
        {"options": {"norm": lambda x: x.abs().max(), "dtype": F64}},
        {"atol": tensor([1e-3, 1e-6])},
        {"pair": True},
        {"pair": True, "rtol": tensor([1e-3, 1e-7])},
        {"pair": True, "rtol": (1e-3, 1e-7), "atol": (1e-4, 1e-8)},
        {"pair": True, "options": {"norm": lambda x: x[0].norm()}},
    ],
)
def test_the_controller_takes_torchdiffeqs_steps(method, kwargs):
    kwargs, logs = {"rtol": 1e-4, "atol": 1e-5, **kwargs}, []
    pair, t, y0 = kwargs.pop("pair", False), tensor(kwargs.pop("t", [0.0, 6.0])), tensor([2.0, 0.0])
    for library in (torch_gmrk, torchdiffeq):
        func = Logged(pair)
        library.odeint(func, (y0, tensor(1.0)) if pair else y0, t, method=method, **kwargs)
        logs.append(tensor(func.log))
    ours, theirs = logs
    landing = ours[:, 2] >= (t[-1] - ours[:, 1]).abs() * (1 - 1e-9)
    shared = int(landing.nonzero()[0])  # from here on torchdiffeq steps past the last time
    assert len(ours) <= len(theirs) and shared > 2
    assert_close(ours[:shared], theirs[:shared], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("method", ["bosh3", "dopri5"])
def test_adaptive_methods_are_as_accurate_for_no_more_calls(method, tolerance):
    t, results = linspace(0, 7, 30), []
    for library in (torch_gmrk, torchdiffeq):
        func = Counted(wobble)
        y = library.odeint(func, tensor(1.0), t, method=method, rtol=tolerance, atol=tolerance)
        results.append(((y - wobble_solution(t)).abs().max(), func.calls))
    assert results[0][0] <= 1.05 * results[1][0] and results[0][1] <= results[1][1]


@pytest.mark.parametrize("entry", ["odeint", "odeint_adjoint"])
@pytest.mark.parametrize(
    "method", ["dopri8", "adaptive_heun", "fehlberg2", "explicit_adams", "implicit_adams"]
)
def test_other_methods_are_torchdiffeqs(entry, method):
    options = {"step_size": 0.05} if "adams" in method else {}
    ours, theirs = both(entry, pair=True, method=method, options=options, rtol=1e-4, atol=1e-4)
    assert_close(ours[0], theirs[0], rtol=0, atol=0)
    assert_close(ours[1], theirs[1], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", ["dopri8", "scipy_solver"])
def test_other_methods_take_our_states_times_and_args_at_every_entry_point(method):
    def func(t, y, rate):
        return {"x": -rate * y["x"]}

    y0, t, kwargs = (
        {"x": tensor([1.0])},
        tensor([0, 0.5, 0.5, 1]),
        {"method": method, "args": (2.0,)},
    )
    exact = (-2 * t).exp()[:, None]
    for entry in (torch_gmrk.odeint, torch_gmrk.odeint_adjoint):
        assert_close(entry(func, y0, t.tolist(), **kwargs)["x"], exact, rtol=1e-4, atol=0)
    dense = torch_gmrk.odeint_dense(func, y0, 0, 1, **kwargs)
    assert_close(dense(t.flip(0))["x"], exact.flip(0), rtol=1e-4, atol=0)
    with pytest.raises(ValueError, match=r"run by torchdiffeq.*checkpoint"):
        torch_gmrk.odeint(func, y0, t, options={"checkpoint": True}, **kwargs)


@pytest.mark.parametrize(
    "kwargs",
    [
        {"adjoint_options": {"norm": "seminorm"}},
        {"adjoint_rtol": 1e-10, "adjoint_atol": 1e-10},
        {"adjoint_method": "rk4", "adjoint_options": {"step_size": 0.02}},
        {"adjoint_method": "dopri8"},
        {"adjoint_options": {"norm": lambda parts: max(p.abs().max() for p in parts)}},
        {"options": {"norm": lambda parts: max(p.abs().max() for p in parts)}},
    ],
    ids=lambda kwargs: "-".join(kwargs),
)
def test_adjoint_settings(kwargs):
    assert_close(*both("odeint_adjoint", pair=True, **kwargs), rtol=1e-4, atol=1e-4)


def test_step_callbacks_and_their_adjoint_twins_see_the_same():
    logs = []
    for library in (torch_gmrk, torchdiffeq):
        torch.manual_seed(0)
        func, log = MLP(), []
        func.callback_step = lambda *seen, log=log: log.append(seen)
        func.callback_step_adjoint = lambda t, y, dt, log=log: log.append((t, tuple(y[1:]), dt))
        library.odeint_adjoint(
            func, tensor([1.0, 0.0]), tensor([0, 0.4, 1]), method="rk4"
        ).sum().backward()
        logs.append(log)
    assert len(logs[0]) == 4
    assert_close(*logs)


def test_dense_output_agrees():
    y0, ends = tensor([1.0, 0.0]), (tensor(0.0), tensor(5.0))
    ours, theirs = (
        library.odeint_dense(oscillator, y0, *ends) for library in (torch_gmrk, torchdiffeq)
    )
    for t in tensor([0.0, 1.234, 3.0]):
        assert_close(ours(t), theirs(t), rtol=0, atol=1e-9)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_torchcde_gives_the_same_results(adjoint, method, monkeypatch):
    class Field(nn.Linear):
        def forward(self, t, z):
            return super().forward(z).tanh().view(-1, 2, 3)

    func, z0 = Field(2, 6).double(), torch.randn(4, 2, dtype=F64, requires_grad=True)
    data = torch.randn(4, 6, 3, dtype=F64)
    path = torchcde.CubicSpline(torchcde.hermite_cubic_coefficients_with_backward_differences(data))
    options = {"step_size": 0.25} if method == "rk4" else {"jump_t": path.grid_points}
    results = []
    for library in (torchdiffeq, torch_gmrk):
        monkeypatch.setattr(torchcde.solver, "torchdiffeq", library)
        z = torchcde.cdeint(
            path,
            func,
            z0,
            path.interval,
            adjoint,
            method=method,
            options=options,
            rtol=1e-9,
            atol=1e-9,
        )
        results.append((z, gradients(z.square().sum(), func, z0)))
    assert_close(*results, rtol=1e-5, atol=1e-5)


def test_a_method_that_a_user_registered_is_handed_over(monkeypatch):
    y0, t = tensor([1.0, 0.0]), tensor([0, 1])
    with pytest.raises(ValueError, match="only in torchdiffeq's development branch"):
        torch_gmrk.odeint(oscillator, y0, t, method="tsit5")
    solvers = sys.modules[torchdiffeq.odeint.__module__].SOLVERS  # which is how users do it
    monkeypatch.setitem(solvers, "tsit5", solvers["fehlberg2"])
    ours, theirs = both("odeint_adjoint", method="tsit5", rtol=1e-4, atol=1e-4)
    assert_close(ours, theirs)
