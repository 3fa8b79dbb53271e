"""`propagate`, against closed forms."""

import math

import pytest
import torch
from fields import F64, MLP, ONE, circle, decay, linspace, oscillator, settings, tensor, wobble
from torch import nn
from torch.testing import assert_close

from torch_gmrk import Estimate, odeint, odeint_posterior, propagate


def test_the_sum_of_equal_decays_gets_the_bar_that_samples_miss(device):
    y0 = torch.ones(256, dtype=F64, device=device)
    post = odeint_posterior(decay, y0, [0, 1], **settings("euler"))
    estimate = propagate(lambda y: y[-1].sum(), post)
    true = 256 * (0.9**10 - math.exp(-1))
    assert torch.equal(estimate.mean, post.mean[-1].sum())
    assert 1 < estimate.stddev / abs(true) < 1.2 and abs(estimate.error / true - 1) < 0.1
    assert torch.equal(estimate.corrected, estimate.mean - estimate.error)
    assert post.sample((100,))[:, -1].sum(1).std() < 0.1 * abs(true)


def test_an_invariant_is_known_far_better_than_its_parts():
    post = odeint_posterior(oscillator, tensor([1.0, 0.0]), [0, 10], **settings("midpoint"))
    energy = propagate(lambda y: y[-1].square().sum(), post)
    assert 0.5 < energy.stddev / abs(energy.mean - 1) < 3


def test_structures_go_in_and_come_out():
    y0 = {"z": torch.ones(3, dtype=torch.complex128), "w": torch.ones((), dtype=torch.complex128)}
    post = odeint_posterior(
        lambda t, y: {"z": 1j * y["z"], "w": -y["w"]}, y0, [0, 1], **settings("heun2")
    )
    found = propagate(
        lambda y: {"a": y["z"][-1] * y["w"][-1], "b": (y["w"][-1].real.item(), None)}, post
    )
    assert isinstance(found["a"], Estimate) and found["b"][1] is None
    for estimate, exact in (
        (found["a"], tensor(1.0) * math.e ** (1j - 1)),
        (found["b"][0], 1 / math.e),
    ):
        ratio = estimate.stddev / (estimate.mean - exact).abs()
        assert ((ratio > 0.9) & (ratio < 1.5)).all()


def test_it_has_the_effects_of_one_call_of_fn():
    head = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.5), nn.Linear(2, 1)).double()
    post, calls = (
        odeint_posterior(MLP(), torch.randn(9, 2, dtype=F64), [0, 1], **settings("rk4")),
        [],
    )

    def fn(y):
        calls.append(None)
        return head(y.mul_(2)[-1]).mean()

    state, mean = torch.get_rng_state(), post.mean.clone()
    first = propagate(fn, post)
    assert len(calls) <= 5 and head[0].num_batches_tracked == 1
    after = torch.get_rng_state()
    assert torch.equal(mean, post.mean) and propagate(fn, post).mean != first.mean
    torch.set_rng_state(state)
    assert fn(mean) == first.mean and torch.equal(after, torch.get_rng_state())
    torch.set_rng_state(state)
    assert torch.equal(first.stddev, propagate(fn, post).stddev)
    assert first.stddev < 1e-5  # the dropout masks were the same


def test_a_bar_can_be_a_loss_term():
    def bar(y0):
        post = odeint_posterior(wobble, y0, [0, 0.4, 1], **settings("midpoint", 0.25))
        estimate = propagate(lambda y: y.square().sum(1), post)
        return estimate.stddev, estimate.corrected

    assert torch.autograd.gradcheck(bar, tensor([1.0, 0.5], requires_grad=True))


def test_rounding_is_covered_in_float32():
    phases, covered = torch.rand(40, 16, dtype=F64) * 6, []
    for phase in phases:
        y0 = circle(phase).float()
        post = odeint_posterior(oscillator, y0, [0, 5])
        exact = odeint(oscillator, y0.double(), [0, 5], rtol=1e-12, atol=1e-12)
        estimate = propagate(lambda y: y[-1].sum(), post)
        covered.append((estimate.mean - exact[-1].sum()).abs() <= 2 * estimate.stddev)
        assert estimate.stddev < 1e-4
    assert sum(covered) >= 39


def test_only_what_rests_on_a_lost_solution_has_no_corrected_value():
    post = odeint_posterior(oscillator, tensor([1.0, 0.0]), [0, 1, 2500], **settings("rk4", 2.5))
    energy = propagate(lambda y: y.square().sum(1), post)
    assert energy.corrected[0] == 1 and energy.corrected[-1].isnan() and energy.stddev[-1] > 0.05


def test_an_infinite_bar_stays_infinite():
    post = odeint_posterior(
        lambda t, y: -y * (math.nan if 0.54 < t < 0.56 else 1),
        ONE,
        linspace(0, 1, 11),
        method="euler",
    )
    estimate = propagate(lambda y: torch.stack([y[3], y[-1]]), post)
    assert estimate.stddev.isinf().tolist() == estimate.corrected.isnan().tolist() == [False, True]


@pytest.mark.parametrize(
    ("fn", "calibration", "message"),
    [
        (lambda y: y.argmax(), "global", "margin between the two largest logits"),
        (lambda y: "text", "global", "must return tensors or numbers"),
        (lambda y: y[y > 0.36], "global", "cannot be compared"),
        (lambda y: y, "local", "calibration='global'"),
    ],
)
def test_misuse_is_explained(fn, calibration, message):
    post = odeint_posterior(decay, ONE, [0, 1], calibration=calibration, **settings("euler"))
    with pytest.raises((TypeError, ValueError), match=message):
        propagate(fn, post)
    with pytest.raises(TypeError, match="needs a Posterior"):
        propagate(fn, post.mean)


def test_the_repr_shows_the_digits_that_count():
    post = odeint_posterior(decay, torch.ones(9, dtype=F64), [0, 1], **settings("euler"))
    assert (
        repr(propagate(lambda y: y[-1, 0], post)) == "Estimate(0.3487 +- 0.021, corrected 0.3692)"
    )
    assert repr(propagate(lambda y: y, post)).startswith("Estimate(shape=(2, 9), RMS value 0.7")
    assert_close(propagate(lambda y: y[0], post).error, torch.zeros(9, dtype=F64))


@pytest.mark.parametrize("kwargs", [settings("rk4", 0.02), settings("heun3", 0.01), {"rtol": 1e-6}])
def test_the_bar_on_an_orbits_energy_is_within_twice_its_error(kwargs):
    def kepler(t, y):
        return torch.cat([y[2:], -y[:2] / y[:2].norm() ** 3])

    def energy(y):
        return y[..., 2:].square().sum(-1) / 2 - 1 / y[..., :2].norm(dim=-1)

    y0 = torch.tensor([0.5, 0, 0, 3**0.5], dtype=F64)
    post = odeint_posterior(kepler, y0, torch.linspace(0, 20, 40, dtype=F64), **kwargs)
    for fn in (energy, lambda y: energy(y[-1]), lambda y: energy(y).mean()):
        found = propagate(fn, post)
        assert 0.5 < found.stddev.norm() / (found.mean + 0.5).norm() < 2
