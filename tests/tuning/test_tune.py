"""`tune`, against tight solves and exhaustive search."""

import importlib
import json

import matplotlib.pyplot as plt
import pytest
import torch
import torchdiffeq
from fields import F64, MLP, Counted, oscillator, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import NeuralODE, SolverError, odeint, tune
from torch_gmrk.plot import plot_work_precision

T = tensor([0, 4])


def scaled_error(func, y0, settings, rtol, fn=lambda y: y[-1]):
    with torch.no_grad():
        found, exact = (
            fn(odeint(func, y0, T, **settings)),
            fn(odeint(func, y0, T, rtol=1e-11, atol=1e-12)),
        )
    return float(((found - exact) / (rtol * (1 + exact.abs()))).square().mean().sqrt())


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
def test_the_settings_meet_the_request_on_other_data_for_nearly_the_fewest_calls(rtol):
    func, (y0, other) = Counted(MLP(8)), 2 * torch.randn(2, 200, 8, dtype=F64)
    found = tune(func, y0, T, rtol=rtol, atol=rtol)
    assert found.total_calls == func.calls < 20 * 100
    assert found.error == pytest.approx(scaled_error(func, y0, found.settings, rtol), rel=0.1)
    assert found.error <= 1 and scaled_error(func, other, found.settings, rtol) <= 1.2
    func.times.clear()
    NeuralODE(func, **json.loads(json.dumps(found.settings)))(y0, T)
    assert func.calls == found.calls
    for method, stages in (("euler", 1), ("midpoint", 2), ("heun3", 3), ("rk4", 4)):
        cheaper = {
            "method": method,
            "options": {"step_size": 4 / max(int(found.calls / 1.3 / stages), 1)},
        }
        assert scaled_error(func, y0, cheaper, rtol) > 1


def test_torchdiffeq_takes_the_settings():
    func, y0 = MLP(), torch.randn(20, 2, dtype=F64)
    settings = tune(func, y0, T, rtol=1e-2, atol=1e-2).settings
    assert_close(
        torchdiffeq.odeint(func, y0, T, **settings),
        odeint(func, y0, T, **settings),
        rtol=1e-2,
        atol=1e-2,
    )


def test_a_request_on_a_function_of_the_solution():
    y0, kwargs = tensor([[1.0, 0.0]]), {"rtol": 1e-3, "atol": 1e-3, "methods": ["midpoint"]}

    def energy(y):
        return y[-1].square().sum()

    found = tune(oscillator, y0, T, fn=energy, **kwargs)
    assert 0.5 < scaled_error(oscillator, y0, found.settings, 1e-3, energy) <= 1
    assert found.calls < tune(oscillator, y0, T, **kwargs).calls


def test_the_worst_of_several_batches_decides():
    def func(t, y, rate):
        return {"x": rate * oscillator(t, y["x"])}

    y0, kwargs = {"x": tensor([1.0, 0.0])}, {"rtol": 1e-4, "atol": 1e-4, "methods": ["rk4"]}
    both = tune(func, y0, T, args=(1,), batches=[y0, {"args": (3,)}], **kwargs)
    assert both.calls == pytest.approx(tune(func, y0, T, args=(3,), **kwargs).calls, rel=0.1)
    assert both.calls > 2 * tune(func, y0, T, args=(1,), **kwargs).calls


def test_options_go_to_every_candidate():
    found = tune(
        lambda t, y: 1.0 * (t > 1.3) - y,
        tensor([1.0]),
        T,
        rtol=1e-4,
        atol=1e-4,
        options={"jump_t": [1.3]},
    )
    assert {each.method for each in found.candidates} == {"dopri5", "bosh3"}
    assert found.settings["options"] == {"jump_t": [1.3]} and found.calls < 60


def test_it_leaves_no_trace_and_lets_func_call_autograd(capsys):
    net = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).double()
    net[0].bias.grad = grad = torch.ones(2, dtype=F64)

    def func(t, y):
        return -torch.autograd.grad(net(y).cos().sum(), y)[0] / 9 + 0 * torch.rand(1)

    y0, before = (
        torch.randn(9, 2, dtype=F64, requires_grad=True),
        {k: v.clone() for k, v in net.state_dict().items()},
    )
    state = torch.get_rng_state()
    tune(func, y0, T, rtol=1e-2, atol=1e-2)
    assert_close((dict(net.state_dict()), torch.get_rng_state()), (before, state), rtol=0, atol=0)
    assert net[0].bias.grad is grad and net[0].weight.grad is None and capsys.readouterr().err == ""


def test_it_shows_progress_once_it_runs_long(monkeypatch, capsys):
    monkeypatch.setattr(importlib.import_module("torch_gmrk.tuning.tune"), "_QUIET_SECONDS", 0)
    tune(oscillator, tensor([1.0, 0.0]), T, rtol=1e-2, atol=1e-2)
    assert "calls of func" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"rtol": 1e-9, "atol": 1e-9}, "wider dtype"),
        ({"rtol": 1e-5, "atol": 1e-5, "methods": ["euler"]}, "None of euler meets"),
        ({"rtol": 0, "atol": 0}, "both zero"),
        ({"methods": ["rk5"]}, "Did you mean"),
        ({"options": {"step_size": 0.1}}, "chooses the steps itself"),
        ({"fn": lambda y: y.argmax()}, "classes or counts"),
    ],
)
def test_an_impossible_request_is_refused_quickly(kwargs, message):
    func = Counted(oscillator)
    with pytest.raises((SolverError, TypeError, ValueError), match=message):
        tune(func, torch.tensor([1.0, 0.0]), T, **{"rtol": 1e-3, "atol": 1e-3, **kwargs})
    assert func.calls < 5000


def test_the_table_and_the_plot_show_the_candidates():
    found = tune(oscillator, tensor([1.0, 0.0]), T, rtol=1e-3, atol=1e-3)
    lines = repr(found).splitlines()
    (chosen,) = (line for line in lines if line.startswith("*"))
    assert len(lines) == 2 + len(found.candidates) and f" {found.calls} " in chosen
    drawn = {
        line.get_label(): line.get_xydata().tolist() for line in plot_work_precision(found).lines
    }
    plt.close("all")
    assert drawn["chosen"] == [[found.error, found.calls]] and drawn["the request"][0][0] == 1
    assert [found.error, found.calls] in drawn[found.settings["method"]]
