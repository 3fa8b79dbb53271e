"""`accuracy`, against closed forms and tight solves."""

import math

import pytest
import torch
import torchdiffeq
from fields import F64, MLP, ONE, decay, gradients, linspace, tensor
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, patch_torchdiffeq, tune
from torch_gmrk.sites import control


def relative(found, exact):
    return float((found - exact).detach().norm() / exact.detach().norm())


def spin(rate):
    return lambda t, y: rate * torch.stack([y[1], -y[0]])


def spun(y0, rate, t):
    return y0[0] * torch.stack([(rate * t).cos(), -(rate * t).sin()], 1)


@pytest.mark.parametrize("own", [{}, {"method": "euler"}, {"method": "dopri8"}], ids=str)
def test_every_solve_is_accurate_and_near_the_cheapest_and_it_says_so_once(own, capsys, device):
    func, t, calls = MLP().to(device).requires_grad_(False), linspace(0, 3, 3).to(device), []
    with patch_torchdiffeq(accuracy=1e-3) as patch:
        for _ in range(18):
            y0 = torch.randn(16, 2, dtype=F64).to(device)
            found = torchdiffeq.odeint(func, y0, t, **own)
            assert relative(found, odeint(func, y0, t, rtol=1e-6)) < 1e-3
            calls.append(patch.report.rows[0]["calls"])
    best = tune(func, y0, t, rtol=0, atol=1e-3 * float(found.square().mean().sqrt()))
    assert calls[-1] - calls[-2] <= 2.5 * best.calls
    assert capsys.readouterr().err.count("runs with method=") == 1


def test_it_holds_when_the_field_the_times_the_shape_and_the_scale_change():
    cases = [(1 + i / 4, 1, 1.0) for i in range(20)] + [(6, 9, 1.0), (6, 1, 1e-5), (25, 1, 1.0)]
    with patch_torchdiffeq(accuracy=1e-3):
        for i, (rate, end, size) in enumerate(cases):
            y0, t = tensor([size, 0]), linspace(0, end, 3 + i % 4)
            found = torchdiffeq.odeint(spin(rate), y0[:, None].repeat(1, 1 + i % 3), t)
            assert relative(found[..., 0], spun(y0, rate, t)) < (3e-3 if rate == 25 else 1e-3)


def test_a_search_on_an_easy_solve_does_not_undo_what_a_hard_one_showed():
    y0, t = tensor([1, 0]), linspace(0, 3, 4)
    with patch_torchdiffeq(accuracy=1e-3):
        for rate in [20] + [1] * 16 + [20]:
            found = torchdiffeq.odeint(spin(rate), y0, t)
    assert relative(found, spun(y0, 20, t)) < 1.5e-3


def test_a_site_with_few_adaptive_steps_that_are_accurate_is_left_alone(capsys):
    def solve():
        return torchdiffeq.odeint(decay, ONE, tensor([0, 0.01]), method="bosh3", rtol=0.1)

    with patch_torchdiffeq(accuracy=1e-3):
        found = solve()
    with patch_torchdiffeq():
        assert torch.equal(found, solve()) and "keeps its own settings" in capsys.readouterr().err


def test_one_fixed_step_that_is_right_at_first_gets_step_control(capsys):
    y0, t = tensor([1, 0]), tensor([0, 1])
    with patch_torchdiffeq(accuracy=1e-3):
        found = [torchdiffeq.odeint(spin(x), y0, t, method="rk4")[-1, 0] for x in (0.2, 0.4, 5)]
    assert found[-1].item() == pytest.approx(math.cos(5), abs=2e-3)
    assert "only some of them are checked" in capsys.readouterr().err


FINE_GRIDS = {
    "outputs": (linspace(0, 24, 481), {}),
    "step_size": (tensor([0, 24]), {"step_size": 0.05}),
    "constructor": (tensor([0, 24]), {"grid_constructor": lambda *_: linspace(0, 24, 481)}),
}


@pytest.mark.parametrize("grid", FINE_GRIDS)
@pytest.mark.parametrize("height", [50, 0.1])
def test_a_pulse_that_the_programs_grid_resolves_is_not_lost(grid, height):
    (t, options), ends = FINE_GRIDS[grid], [13, 7.5, 19]

    def exact(start):
        return math.exp(-2.4) + 10 * height * -math.expm1(-0.01) * math.exp(0.1 * (start - 23.9))

    with patch_torchdiffeq(accuracy=1e-4):
        for start in ends:
            func = lambda t, y, a=start: height * ((t >= a) & (t < a + 0.1)) - 0.1 * y  # noqa: E731
            y = torchdiffeq.odeint(func, ONE, t, method="rk4", options=options)
            assert y[-1].item() == pytest.approx(exact(start), rel=1e-3)


def test_a_pulse_that_the_programs_tolerance_resolves_is_not_lost():
    def func(t, y):
        return torch.exp(-(((t - 13) / 0.25) ** 2)) - 0.3 * y + torch.cos(t / 5)

    t = tensor([0, 14])
    exact = odeint(func, ONE, t, options={"max_step": 0.05})
    assert relative(torchdiffeq.odeint(func, ONE, t, rtol=1e-9), exact) < 1e-6
    with patch_torchdiffeq(accuracy=1e-2):
        found = [torchdiffeq.odeint(func, ONE, t, rtol=1e-9) for _ in range(20)]
    assert max(relative(y, exact) for y in found) < 1e-2


@pytest.mark.parametrize("end", [3, -3])
@pytest.mark.parametrize(
    "own",
    [
        {"method": "midpoint", "options": {"step_size": 0.1}},
        {"method": "bosh3", "rtol": 0.1, "options": {"jump_t": tensor([-1, 1]), "step_t": [2, -2]}},
        {"method": "euler", "options": {"per_sample": True}},
        {"method": "explicit_adams", "options": {"step_size": 0.5}},
    ],
    ids=lambda own: own["method"],
)
def test_the_programs_options_and_direction_are_kept(own, end, capsys):
    y0, t = torch.ones(2, dtype=F64), linspace(0, end, 4)
    with patch_torchdiffeq(accuracy=1e-4):
        y = torchdiffeq.odeint(lambda t, y: y * t.cos(), y0, t, **own)
    assert relative(y[:, 0], t.sin().exp()) < 1e-4 and "runs with" in capsys.readouterr().err


def test_the_smallest_tensor_of_a_structure_is_accurate_too():
    def func(t, state):
        return -0.01 * state[0], 1e-3 * torch.cos(20 * t).expand(2)

    y0, t = (10 * torch.ones(2, 500, dtype=F64), torch.zeros(2, dtype=F64)), tensor([0, 1])
    with patch_torchdiffeq(accuracy=1e-3):
        _, small = torchdiffeq.odeint(func, y0, t, method="euler")
    assert small[-1, 0].item() == pytest.approx(math.sin(20) / 2e4, rel=1e-3)


def test_tuning_keeps_to_its_budget_and_says_what_it_does(capsys, monkeypatch, all_calls):
    monkeypatch.setattr(control, "_QUIET_SECONDS", 0)

    def solve():
        return torchdiffeq.odeint(spin(2000), tensor([1e-9, 0]), linspace(0, 1, 31), method="rk4")

    with patch_torchdiffeq(accuracy=1e-3):
        found = [solve() for _ in range(4)][-1]
    assert 0.9 * 20 * 120 < len(all_calls) - 4 * 120 <= 20 * 120
    assert_close(found, solve(), rtol=1e-9, atol=0)
    begun, ended = capsys.readouterr().err.splitlines()
    assert "is being tuned" in begun and "keeps its own settings" in ended and "budget" in ended


@pytest.mark.parametrize("weight", [1.0, 1e-7])
def test_the_adjoints_gradient_stays_usable_whatever_the_size_of_the_loss(weight):
    func, t = MLP(), tensor([0, 4])
    y0 = torch.randn(8, 2, dtype=F64, requires_grad=True)

    def gradient(solve, **settings):
        loss = weight * solve(func, y0, t, **settings)[-1].square().sum()
        return torch.cat([x.flatten() for x in gradients(loss, func)])

    exact = gradient(odeint, rtol=1e-9)
    with patch_torchdiffeq(accuracy=1e-3):
        found = [gradient(torchdiffeq.odeint_adjoint, method="euler") for _ in range(17)]
    assert max(relative(x, exact) for x in found) < 5e-3
    assert all(p.grad is None for p in func.parameters()) and y0.grad is None


def test_rescale_makes_the_backward_steps_independent_of_the_losss_size():
    start = (0 * ONE).requires_grad_()
    errors = []
    for options in ({}, {"rescale": True}):
        settings = {"rtol": 1e-4, "atol": 1e-4, "adjoint_params": (), "adjoint_options": options}
        y = odeint_adjoint(lambda t, y: (8 * (y - 1)).sin(), start + 1, [0, 1], **settings)
        errors.append(abs(1e12 * gradients(1e-12 * y[-1].sum(), start)[0] / math.exp(8) - 1))
    assert errors[1] < 2e-3 < 0.1 < errors[0]


def test_an_event_time_is_accurate_and_keeps_its_gradient():
    level = tensor(0.1, requires_grad=True)
    with patch_torchdiffeq(accuracy=1e-4):
        for interface in (torchdiffeq.odeint, torchdiffeq.odeint_adjoint):
            time, _ = torchdiffeq.odeint_event(
                type("Decay", (torch.nn.Module,), {"forward": lambda self, t, y: -y})(),
                ONE,
                tensor(0.0),
                event_fn=lambda t, y: y - level,
                odeint_interface=interface,
                method="euler",
                options={"step_size": 0.5},
            )
            assert time.item() == pytest.approx(math.log(10), rel=1e-4)
            assert gradients(time, level)[0].item() == pytest.approx(-10, rel=1e-3)


def test_a_stiff_site_gets_an_implicit_method():
    with patch_torchdiffeq(accuracy=1e-3) as patch:
        y = torchdiffeq.odeint(lambda t, y: 1e5 * (t.cos() - y), ONE, tensor([0, 2]))
    assert y[-1].item() == pytest.approx(math.cos(2), abs=1e-3)
    assert patch.report.rows[0]["method"] == "radau5"


def test_a_site_that_cannot_be_tuned_keeps_its_settings_and_says_so(capsys):
    def solve():
        torch.manual_seed(0)
        return torchdiffeq.odeint(
            lambda t, y: torch.rand_like(y), ONE, tensor([0, 1]), method="rk4"
        )

    with patch_torchdiffeq(accuracy=1e-3):
        found = solve()
    assert_close(found, solve())
    assert "may miss the accuracy: func is random" in capsys.readouterr().err
