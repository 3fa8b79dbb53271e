"""The report on a program that was written for torchdiffeq."""

import json
import math
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torchdiffeq
from fields import F64, MLP, ONE, decay, linspace, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import patch_torchdiffeq

T = linspace(0, 2, 5)


def relative(found, exact):
    return float((found - exact).norm() / exact.norm())


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "euler"},
        {"rtol": 1e-3},
        {"method": "rk4"},
        {"method": "adaptive_heun", "rtol": 0.01},
    ],
    ids=str,
)
def test_a_row_has_the_counts_the_error_and_settings_that_are_as_good(settings, device):
    times, y0, exact = T.to(device), ONE.to(device), (-T).exp().to(device).view(5, *ONE.shape)
    calls = []

    def func(t, y):
        calls.append(None)
        return -y

    with patch_torchdiffeq(report=True) as patch:
        for _ in range(3):
            y = torchdiffeq.odeint(func, y0, times, **settings)
    (row,) = patch.report.rows
    assert row["site"].startswith(f"{__file__}:") and row["solves"] == 3
    assert row["calls"] == len(calls) and 0 < row["time_share"] < 1
    assert row["error"] == pytest.approx(relative(y, exact), rel=0.1)
    calls.clear()
    with patch_torchdiffeq():
        other = torchdiffeq.odeint(func, y0, times, **row["settings"])
    assert relative(other, exact) < 1.3 * row["error"] and len(calls) <= row["calls"] / 3


def test_it_ends_with_what_to_do_also_after_an_interrupt(capsys, tmp_path):
    path = tmp_path / "report.json"
    with (
        pytest.raises(KeyboardInterrupt),
        patch_torchdiffeq(report=True, report_json=path) as patch,
    ):
        wrong = torchdiffeq.odeint(decay, ONE, T, method="euler")
        torchdiffeq.odeint(decay, ONE, T, method="euler", options={"step_size": 1e-2})
        torchdiffeq.odeint(decay, ONE, T)
        raise KeyboardInterrupt
    text = " ".join(capsys.readouterr().err.split())
    assert text == " ".join(repr(patch.report).split())
    assert relative(wrong.flatten(), (-T).exp()) == pytest.approx(0.16, abs=0.01)
    assert "This euler solve is 16% wrong" in text and "The same error takes" in text
    assert "If an error of 0.001 will do" in text
    assert json.loads(path.read_text()) == patch.report.rows


def test_events_dense_output_and_the_backward_solve_are_measured_and_counted():
    func, coarse, calls = MLP(), {"method": "euler", "options": {"step_size": 0.25}}, []
    func.register_forward_hook(lambda *_: calls.append(None))
    with patch_torchdiffeq(set={"interp": None}) as counted:
        y = torchdiffeq.odeint_adjoint(func, torch.ones(2, dtype=F64), T, **coarse)
        y.sum().backward()
    assert counted.report.rows[0]["calls"] == len(calls) == 16

    with patch_torchdiffeq(report=True) as patch:
        time, _ = torchdiffeq.odeint_event(
            decay, ONE, tensor(0.0), event_fn=lambda t, y: y - 0.5, **coarse
        )
        dense = torchdiffeq.odeint_dense(decay, ONE, tensor(0.0), tensor(2.0), **coarse)
    event, inside = sorted(patch.report.rows, key=lambda row: row["site"])
    assert event["error"] == pytest.approx(abs(time / math.log(2) - 1).item(), rel=0.15)
    times = linspace(0, 2, 100)
    assert inside["error"] == pytest.approx(
        relative(dense(times).flatten(), (-times).exp()), rel=0.2
    )


class Busy(nn.Module):
    """It counts, logs, keeps statistics, draws noise once for a solve, and takes a divergence."""

    def __init__(self, dropout):
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(dropout), nn.Linear(4, 2)
        )
        self.calls, self.times, self.noise, self.rng = 0, [], None, [np.random.default_rng(0)]

    def forward(self, t, y):
        self.calls += 1
        self.times.append(t.item())
        if self.noise is None:
            self.noise = torch.randn_like(y) * self.rng[0].random() * random.random()
        with torch.enable_grad():
            k = self.net(y.requires_grad_())
            (product,) = torch.autograd.grad(k, y, self.noise, create_graph=True)
        return k + 0.1 * product


@pytest.mark.parametrize("entry", ["odeint", "odeint_adjoint"])
@pytest.mark.parametrize("dropout", [0.0, 0.5])
@pytest.mark.filterwarnings("ignore:The adjoint's reconstruction")
def test_measuring_leaves_no_trace(entry, dropout):
    ends = []
    for report in (False, True):
        torch.manual_seed(0)
        random.seed(0)
        func = Busy(dropout)
        with patch_torchdiffeq(report=report) as patch:
            for _ in range(2):
                func.noise, solve = None, getattr(torchdiffeq, entry)
                y = solve(func, torch.randn(8, 2), tensor([0, 0.3]), method="midpoint")
                y[-1].square().sum().backward()
        draws = torch.rand(1), random.random(), func.rng[0].random()
        grads = [p.grad for p in func.parameters()]
        ends.append((y, grads, func.state_dict(), func.calls, func.times, draws))
    assert_close(*ends, rtol=0, atol=0)
    (row,) = patch.report.rows
    assert "dropout" in row["reason"] if dropout else row["error"] > 0


def test_a_failed_measurement_says_why_and_the_program_goes_on():
    table = {0.0: -1.0, 0.5: -2.0, 1.0: 0.0, 1.5: 1.0}
    with patch_torchdiffeq(report=True) as patch:
        y = torchdiffeq.odeint(lambda t, y: table[t.item()] + 0 * y, ONE, T, method="euler")
        solve = torch.vmap(lambda y0: torchdiffeq.odeint(decay, y0, T, method="euler"))
        assert solve(torch.ones(3))[0, -1] == 0.5**4
        with pytest.raises(TypeError, match="metod"):
            torchdiffeq.odeint(decay, ONE, T, metod="euler")
    assert y[-1] == 0 and [row["error"] for row in patch.report.rows] == [None, None]
    assert "Not measured: KeyError" in repr(patch) and "torch.func" in repr(patch)


def test_a_long_run_pays_a_few_percent_and_follows_a_changing_field():
    counter, errors = iter(range(10**9)), []
    with patch_torchdiffeq(report=True) as patch:
        for rate in np.linspace(0.2, 2, 1000):
            func = lambda t, y, rate=rate: -rate * y * (next(counter) >= 0)  # noqa: E731
            y = torchdiffeq.odeint(func, ONE, T, method="midpoint")
            errors.append(relative(y.flatten(), (-rate * T).exp()))
    (row,) = patch.report.rows
    assert row["calls"] == 8000 and 8000 < next(counter) < 1.1 * 8000
    assert 0.5 < row["error"] / np.sqrt(np.mean(np.square(errors))) < 2


def test_threads_share_a_site():
    func = MLP()
    with patch_torchdiffeq(report=True) as patch, ThreadPoolExecutor(3) as pool:

        def solve(y0):
            return torchdiffeq.odeint(func, y0, T, method="midpoint")

        starts = torch.randn(12, 2, dtype=F64)
        found = torch.stack(list(pool.map(solve, starts)), 1)
    assert_close(found, solve(starts))
    (row,) = patch.report.rows
    assert (row["solves"], row["calls"], row["reason"]) == (12, 96, None)


def test_set_overrides_the_backward_solve_too_and_drops_what_no_longer_applies():
    func, y0, grads = MLP(), torch.ones(2, dtype=F64), []
    given = {"method": "dopri5", "options": {"first_step": 0.1}, "adjoint_options": {"max_step": 1}}
    with patch_torchdiffeq(set={"method": "heun3", "step_size": 0.25}):
        found = torchdiffeq.odeint_adjoint(func, y0, T, adjoint_method="bosh3", **given)
    expected = torchdiffeq.odeint_adjoint(func, y0, T, method="heun3", options={"step_size": 0.25})
    grads = [torch.autograd.grad(y.sum(), list(func.parameters())) for y in (found, expected)]
    assert_close((found, grads[0]), (expected, grads[1]))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"set": {"rtoll": 1}}, "Did you mean 'rtol'"),
        ({"set": {"method": "dopri"}}, "Did you mean"),
        ({"set": {"step_size": -1}}, "positive"),
        ({"set": {"checkpoint": "no"}}, "True or False"),
        ({"accuracy": 5}, "between 0 and 1"),
        ({"accuracy": 1e-3, "set": {"rtol": 1}}, "chooses rtol itself"),
        ({"report_json": "nowhere/report.json"}, "cannot be written"),
    ],
)
def test_a_bad_keyword_is_refused_before_anything_is_patched(keywords, words):
    theirs = [torchdiffeq.odeint]
    with pytest.raises(ValueError, match=words):
        patch_torchdiffeq(**keywords)
    assert torchdiffeq.odeint is theirs[0]


def test_a_result_that_is_not_finite_has_no_error():
    with patch_torchdiffeq(report=True) as patch:
        torchdiffeq.odeint(lambda t, y: (-y).sqrt(), ONE, T, method="rk4")
    assert patch.report.rows[0]["error"] is None and "not finite" in repr(patch)


def test_a_lazy_module_is_left_to_the_program_to_initialise():
    draws = []
    for report in (False, True):
        torch.manual_seed(0)
        layer = nn.LazyLinear(2)
        with patch_torchdiffeq(report=report) as patch:
            for _ in range(2):
                torchdiffeq.odeint(lambda t, y, f=layer: f(y), torch.ones(2), T, method="euler")
        draws.append((torch.rand(1), layer.weight, layer.in_features))
    assert_close(*draws, rtol=0, atol=0)
    assert patch.report.rows[0]["error"] > 0
