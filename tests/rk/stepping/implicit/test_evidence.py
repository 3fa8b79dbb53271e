"""Fields on which a small correction or a small error estimate would mislead."""

import math

import pytest
import torch
from fields import F64, ONE, gradients, linspace, tensor
from hypothesis import given, settings, strategies
from stiff_random import CoupledRectifier, RandomField
from torch.testing import assert_close

from torch_gmrk import (
    SolverError,
    estimate_error,
    odeint,
    odeint_dense,
    odeint_event,
    odeint_posterior,
)

DAMPING = ["radau5", "implicit_euler", "radauIIA3", "radauIIA5"]
SYMMETRIC = ["implicit_midpoint", "gl4", "gl6", "trapezoid"]
every_method = pytest.mark.parametrize("method", DAMPING + SYMMETRIC)
# `narrow` means float32 with per-sample steps. Otherwise it is float64 with shared steps.
both_forms = pytest.mark.parametrize("narrow", [False, True])


def solve(func, y0, end, method, entry=odeint, step=0.05, **options):
    options |= {} if method == "radau5" else {"step_size": step}
    return entry(func, y0, [0, end], method=method, rtol=1e-4, atol=1e-6, options=options)


def end_of(func, end, method, narrow, y0=0.0, entry=odeint, **options):
    y0 = torch.full((2,), y0, dtype=torch.float32 if narrow else F64)
    found = solve(func, y0, end, method, entry, per_sample=narrow, **options)
    return found[-1, 0].item() if entry is odeint else found


def switch(pull):
    return lambda t, y: pull * (t < 1) * (5 - y) - y


@pytest.mark.parametrize("method", DAMPING)
@both_forms
@pytest.mark.parametrize("pull", [1e6, 1e12])
def test_the_state_decays_once_a_switch_has_opened(method, narrow, pull):
    accuracy = 1e-3 if method == "radau5" else 0.02
    assert end_of(switch(pull), 3, method, narrow) == pytest.approx(5 / math.e**2, abs=accuracy)


@pytest.mark.parametrize("method", SYMMETRIC)
def test_a_symmetric_method_passes_the_switch_and_its_bar_shows_an_undamped_transient(method):
    settled = end_of(switch(1e9), 3, method, False, y0=5 / (1 + 1e-9))
    assert settled == pytest.approx(5 / math.e**2, abs=0.02)
    post = end_of(switch(1e9), 3, method, False, entry=odeint_posterior)
    estimate = estimate_error(end_of, switch(1e9), 3, method, False)
    for mean, stddev in ((post.mean[-1, 0], post.stddev[-1, 0]), (estimate.mean, estimate.stddev)):
        assert 0.5 < abs(mean - 5 / math.e**2) < 2 * stddev


def test_a_jump_on_the_grid_does_not_widen_a_gauss_methods_bar():
    post = end_of(
        lambda t, y: 1.0 * (t < 1) - y, 2, "gl4", False, entry=odeint_posterior, step=0.25
    )
    error = abs(post.mean[-1, 0] - (1 - 1 / math.e) / math.e)
    assert 0.5 < post.stddev[-1, 0] / error < 2


def test_one_members_switch_is_not_hidden_by_the_others_corrections():
    opens = tensor([1.0, 9.0, 9.0])

    def func(t, y):
        return 1e9 * (t < opens) * (5 + (t * (opens - 1)).sin() - y) - y**2 / 5

    y = odeint(func, torch.zeros(3, dtype=F64), [0, 3], method="radau5", rtol=1e-4)
    assert y[-1, 0].item() == pytest.approx(5 / 3, abs=1e-3)


RELEASE = math.pi - math.atan(5)  # where sin t starts to fall faster than the leak
PEAK = math.sin(RELEASE) * math.exp(-0.2 * (5 - RELEASE))


def peak_detector(rate):
    return lambda t, y: rate * (t.sin() - y).relu() - 0.2 * y


def float32_peaks(method, rates, **options):
    """Whether one rate converges depends on the CPU's rounding, so many are solved."""
    y0 = torch.zeros_like(rates)
    return solve(peak_detector(rates), y0, 5, method, per_sample=True, **options)[-1]


@every_method
def test_a_peak_detector_holds_its_peak(method):
    assert end_of(peak_detector(1e7), 5, method, False) == pytest.approx(PEAK, abs=0.01)


@every_method
def test_a_peak_detector_converges_within_a_few_ulps_of_its_kink(method):
    found = float32_peaks(method, torch.logspace(4, 6.5, 1000))
    assert (found - PEAK).abs().max() < 0.01


@every_method
def test_a_root_that_rounds_onto_the_kink_is_right_or_refused(method):
    # The state trails the source by about 0.2 / rate, which is a third of an ulp at a rate of 1e7.
    found = float32_peaks(method, torch.logspace(6.5, 7, 50), on_failure="nan")
    assert found.isfinite().all() or method in ("radauIIA3", "radauIIA5", "gl6")
    # The trapezoidal rule takes an explicit slope at the rounded state, so one float32 ulp moves
    # the next state by h / 2 * 1e7 * 6e-8 = 0.015, which the diode then holds.
    assert (found[found.isfinite()] - PEAK).abs().max() < (0.03 if method == "trapezoid" else 0.01)


def test_a_diode_is_seen_to_block_beside_another_stiff_term():
    def func(t, y):
        exchange = 1e5 * (y[0] - y[1])
        return torch.stack([1e7 * (t.sin() - y[0]).relu() - exchange, exchange]) - 0.2 * y

    y = odeint(func, torch.zeros(2, dtype=F64), [0, 5], method="radau5", rtol=1e-5)
    assert_close(y[-1], tensor([PEAK, PEAK]), rtol=1e-3, atol=0)


@every_method
@both_forms
def test_starts_from_zero_with_a_jacobian_that_is_plain_huge_or_not_finite(method, narrow):
    accuracy = 1e-2 if method == "implicit_euler" else 5e-4
    cases = [
        (lambda t, y: 1 - y, 1 - math.exp(-2)),
        (lambda t, y: 1 - (y * y).sqrt() * y, math.tanh(2)),
    ]
    cases += [(lambda t, y, x=x: 1 - 2 * (y + x).sqrt(), 0.24662) for x in (0, 1e-30, 1e-20)]
    for func, truth in cases:
        assert end_of(func, 2, method, narrow) == pytest.approx(truth, abs=accuracy)


@every_method
@both_forms
def test_a_wrong_jacobian_and_a_constant_branch(method, narrow):
    def huge(t, y):
        return torch.full((2, 1, 1), -5e9)

    found = end_of(lambda t, y: 50 * (t.cos() - y), 2, method, narrow, jacobian=huge)
    assert found == pytest.approx((2500 * math.cos(2) + 50 * math.sin(2)) / 2501, abs=1e-3)

    def branching(t, y):
        return torch.ones_like(y) if t.max() < 1 else torch.where(t < 1, 1, -y)

    assert end_of(branching, 2, method, narrow) == pytest.approx(1 / math.e, abs=0.03)


@pytest.mark.parametrize("rate", [1e4, 1e9])
def test_what_is_read_between_steps_is_controlled(rate):
    def func(t, y):
        return -rate * (y - t.sin()) + t.cos()

    t, kwargs = linspace(0, 10, 101), {"method": "radau5", "rtol": 1e-5, "atol": 1e-7}
    found = [
        odeint(func, 0 * ONE, t, **kwargs),
        odeint(func, 0 * ONE[None], t, options={"per_sample": True}, **kwargs)[:, 0],
        odeint_dense(func, 0 * ONE, 0, 10, **kwargs)(t),
        odeint_posterior(func, 0 * ONE, [0, 10], dense=True, **kwargs)(t).mean,
    ]
    assert_close(found, [t.sin()] * 4, rtol=1e-4, atol=1e-5)
    time, _ = odeint_event(func, 0 * ONE, 0.0, event_fn=lambda t, y: y - 0.9, **kwargs)
    assert time.item() == pytest.approx(math.asin(0.9), abs=1e-4)


@pytest.mark.parametrize(
    ("func", "dtype"),
    [
        (lambda t, y: 1e6 * (5 - y) - y, torch.float32),
        (lambda t, y: torch.as_tensor(1e6 * (5 - y.detach().numpy())) - y, F64),
    ],
)
def test_neither_rounding_nor_a_term_in_numpy_holds_the_steps_down(func, dtype):
    post = odeint_posterior(func, torch.zeros(1, dtype=dtype), [0, 3], method="radau5")
    assert post.mean[-1].item() == pytest.approx(5 / (1 + 1e-6), abs=2e-6)
    assert post.stats.accepted < 120  # SciPy's Radau takes 96


@pytest.mark.parametrize("options", [{}, {"global_tolerance": True}, {"jacobian": "free"}], ids=str)
def test_a_seed_below_atol_grows(options):
    def epidemic(t, y):
        return torch.stack([-0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.1 * y[1]])

    y = odeint(epidemic, tensor([1, 1e-12]), [0, 100], method="radau5", rtol=1e-5, options=options)
    assert y[-1, 0].item() == pytest.approx(0.009277, abs=2e-5 if "jacobian" in options else 2e-6)


def test_an_unstable_equilibrium_that_is_exact_takes_few_steps():
    post = odeint_posterior(lambda t, y: 1e6 * y, 0 * ONE, [0, 1], method="radau5")
    assert post.stats.accepted < 10 and post.mean[-1] == 0


def test_a_term_in_numpy_is_part_of_the_gradient():
    def func(t, y, rate):
        return torch.as_tensor(-30 * y.detach().numpy() ** 3) + rate * (1 - y)

    found = []
    for each in (func, lambda t, y, rate: -30 * y**3 + rate * (1 - y)):
        y0, rate = tensor([1.0], requires_grad=True), tensor(2.0, requires_grad=True)
        y = odeint(each, y0, [0, 0.2], args=(rate,), method="radau5", rtol=1e-6)
        found.append(gradients(y[-1, 0], y0, rate))
    assert_close(*found, rtol=1e-4, atol=0)


@pytest.mark.parametrize("seed", [19, 88, 148])
def test_stiff_links_do_not_hide_the_release_of_a_rectifier(seed):
    field = CoupledRectifier(seed)
    field.dtype = F64
    assert field.outcome().endswith("the tolerance")


def test_a_coupled_rectifier_that_float32_cannot_resolve_is_right_or_refused():
    field = CoupledRectifier(88)  # Its rate is 2e7, and about one rounding in eight is refused.
    assert field.dtype == torch.float32
    assert field.outcome().endswith(("the tolerance", "SolverError"))


def test_a_switch_too_sharp_for_the_clock_is_not_called_a_blow_up():
    def func(t, y):
        return 1 - y + 1e10 * (t >= 2) * (5 - y)

    with pytest.raises(SolverError, match="jump_t"):
        odeint(func, 0 * ONE, [0, 3], method="radau5", rtol=1e-8)
    y = odeint(func, 0 * ONE, [0, 3], method="radau5", rtol=1e-4, options={"jump_t": [2.0]})
    assert y[-1].item() == pytest.approx(5)


@settings(max_examples=8)
@given(strategies.integers(0, 10**6))
def test_a_random_field_is_right_or_covered_or_refused(seed):
    assert RandomField(seed).outcome() != "wrong"
