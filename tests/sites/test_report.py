"""The report on a program that was written for torchdiffeq."""

import json
import math
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torchcde
import torchdiffeq
from fields import F64, MLP, ONE, decay, linspace, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import patch_torchdiffeq
from torch_gmrk.sites import measure, site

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


def test_a_long_run_pays_a_few_percent_and_follows_a_changing_field(all_calls):
    errors = []
    with patch_torchdiffeq(report=True) as patch:
        for rate in np.linspace(0.2, 2, 1000):
            func = lambda t, y, rate=rate: -rate * y  # noqa: E731
            y = torchdiffeq.odeint(func, ONE, T, method="midpoint")
            errors.append(relative(y.flatten(), (-rate * T).exp()))
    (row,) = patch.report.rows
    assert row["calls"] == 8000 and 8000 < len(all_calls) < 1.1 * 8000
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
        ({"sites": ["a.py"]}, "give one of them too"),
        ({"sites": ["a.py:x"], "accuracy": 0.1}, "FILE or FILE:LINE"),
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


def rerun(program, command):
    """Run the program under the patch that a piece of advice gives."""
    with eval(command):
        return program()


def test_each_piece_of_advice_does_what_it_says_and_only_at_its_site():
    exact = (-T).exp()

    def program():
        data = torchdiffeq.odeint(decay, ONE, T, method="dopri8")
        coarse = torchdiffeq.odeint(decay, ONE, T, method="euler", options={"step_size": 0.01})
        return data.flatten(), coarse.flatten()

    with patch_torchdiffeq(report=True) as patch:
        data, coarse = program()
    (row,) = (x for x in patch.report.rows if x["method"] == "euler")
    fix, same = row["advice"]
    assert (
        relative(coarse, exact) == pytest.approx(2.6e-3, rel=0.02) and "0.26% wrong" in fix["text"]
    )
    for advice, limit in (fix, 1e-3), (same, 1.1 * row["error"]):
        again = rerun(program, advice["command"])
        assert torch.equal(again[0], data) and not torch.equal(again[1], coarse)
        assert relative(again[1], exact) < limit


def test_the_settings_of_a_fixed_method_name_no_tolerance():
    with patch_torchdiffeq(report=True) as patch:
        torchdiffeq.odeint(decay, ONE, tensor([0, 0.1]), method="euler", rtol=1e-3, atol=1e-3)
    assert patch.report.rows[0]["settings"] == {"method": "euler", "options": {}}


def test_a_site_in_a_library_shows_the_programs_line_and_can_be_chosen_by_either(capsys):
    path = torchcde.LinearInterpolation(torch.randn(2, 4, 1))

    def program():
        func = lambda t, z: -z.unsqueeze(-1)  # noqa: E731
        return torchcde.cdeint(path, func, torch.ones(2, 1), path.interval, adjoint=False)

    with patch_torchdiffeq(report=True) as patch:
        own = program()
    (row,), line = patch.report.rows, program.__code__.co_firstlineno + 2
    assert "torchcde" in row["site"] and row["caller"] == f"{__file__}:{line}"
    assert f"test_report.py:{line}" in capsys.readouterr().err
    for name, matches in (
        (row["caller"], True),
        ("torchcde/solver.py", True),
        ("cde/solver.py", False),
    ):
        with patch_torchdiffeq(set={"method": "euler"}, sites=[name]):
            assert torch.equal(program(), own) != matches
        assert ("no solve was made at the site" in capsys.readouterr().err) != matches


def test_the_error_of_a_structure_is_that_of_its_worst_tensor():
    def func(t, state):
        return {
            "x": -0.01 * state["x"],
            "log": torch.cos(2 * t).expand(4),
            "zero": 0 * state["log"],
        }

    y0 = {"x": 10 * torch.ones(4, 500), "log": torch.zeros(4), "zero": torch.zeros(4)}
    with patch_torchdiffeq(report=True) as patch:
        y = torchdiffeq.odeint(func, y0, T.float(), method="euler")
    (row,), exact = patch.report.rows, torch.sin(2 * T) / 2
    assert row["error"] == pytest.approx(relative(y["log"][:, 0], exact), rel=0.02)
    assert row["worst_tensor"] == "y['log']" and "y['log']" in repr(patch)


@pytest.mark.parametrize("takes_own_times", [True, False])
def test_a_member_that_is_far_worse_than_the_rest_is_named(takes_own_times):
    rates = torch.ones(5000, 1, dtype=F64).index_fill(0, torch.tensor(123), 30)

    def program():
        def func(t, y):
            return rates * torch.stack([y[:, 1], -y[:, 0]], 1) + (0 if takes_own_times else 0 * t)

        return torchdiffeq.odeint(func, tensor([1, 0]).repeat(5000, 1), T, rtol=1e-3, atol=1e-3)

    def error(y):
        return relative(y[:, 123], torch.stack([torch.cos(30 * T), -torch.sin(30 * T)], 1))

    with patch_torchdiffeq(report=True) as patch:
        y = program()
    member, advice = patch.report.rows[0]["worst_member"], patch.report.rows[0]["advice"][-1]
    assert member["index"] == 123 and member["error"] == pytest.approx(error(y), rel=0.1)
    assert "per_sample" in advice["text"] and bool(advice["command"]) == takes_own_times
    if takes_own_times:
        assert error(rerun(program, advice["command"])) < error(y) / 10


@pytest.mark.parametrize("is_pure", [True, False])
def test_a_kernel_is_advised_where_one_can_be_made(is_pure, monkeypatch, launches):
    monkeypatch.setattr(site, "_FUSING_SECONDS", 0)
    net, times = MLP(), []

    def func(t, y):
        if not is_pure:
            times.append(t)
        return net(t, y)

    def program():
        return torchdiffeq.odeint(
            func, torch.ones(3, 2, dtype=F64), linspace(0, 1, 20), method="rk4"
        )

    with patch_torchdiffeq(report=True) as patch:
        y = program()
    (row,) = patch.report.rows
    assert row["fusable"] == is_pure and not launches and row["reason"] is None
    if is_pure:
        assert_close(rerun(program, row["advice"][-1]["command"]), y)
        assert launches


@pytest.mark.parametrize("method", ["euler", "rk4", "dopri5"])
def test_one_expensive_solve_is_measured_without_a_search(method, monkeypatch, all_calls):
    monkeypatch.setattr(measure, "_SEARCH_SECONDS", 0)
    with patch_torchdiffeq(report=True) as patch:
        torchdiffeq.odeint(decay, ONE, T, method=method)
    (row,) = patch.report.rows
    assert row["error"] > 0 and len(all_calls) <= 7 * row["calls"]
    assert row["settings"]["method"] == method and row["settings_calls_share"] is None
