"""That `fit` finds the best fit, and says so when the data or the search leave a doubt."""

import _thread
import random
import time
import warnings

import boehm
import decay
import numpy as np
import pytest
import torch
from decay import PARAMS, T, curve, fitted, flat, noisy
from fitting_problems import FITZHUGH_NAGUMO, LORENZ, LOTKA_VOLTERRA, NEURON
from scipy.optimize import curve_fit

from torch_gmrk import Param, SolverError, fit
from torch_gmrk.fitting import search


def said_by(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run()
    assert all(x.filename in (__file__, decay.__file__) for x in caught)
    return result, " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize(
    "system", [LOTKA_VOLTERRA, FITZHUGH_NAGUMO, LORENZ, NEURON], ids=lambda x: x.name
)
def test_a_guess_that_is_4x_off_leads_to_the_truth(system):
    data = system.measure(system.solution(system.t))
    guess = {i: Param(x * 4.0 ** (-1) ** i, lower=0) for i, x in enumerate(system.truth)}
    func = lambda t, y, p: system.slopes(torch, y, list(p.values()))  # noqa: E731
    result, _ = said_by(lambda: fit(func, system.y0, system.t, data, guess))
    errors = (flat(result.params)[: len(guess)] - system.truth) / flat(result.stderr)[: len(guess)]
    assert result.converged and abs(errors).max() < 4
    np.testing.assert_allclose(result.params["noise_std"][0], system.noise, rtol=0.2)


def test_boehms_stiff_model_reaches_its_published_optimum():
    params = {
        k: Param(np.clip(x / 2.5, *boehm.BOUNDS), *boehm.BOUNDS) for k, x in boehm.OPTIMUM.items()
    }
    func, observe = (
        (lambda t, y, p: boehm.slopes(torch, t, y, p)),
        lambda t, y, p: boehm.measured(y),
    )
    result, said = said_by(
        lambda: fit(func, boehm.Y0, boehm.T, boehm.DATA, params, observe=observe)
    )
    assert -138.23 < result.log_likelihood < -138.22 and result.converged
    assert "cannot determine out_hetero and in_homo:" in said
    ratios = flat(result.params) / [*boehm.OPTIMUM.values(), *boehm.NOISE]
    np.testing.assert_allclose(np.delete(ratios, [1, 4]), 1, atol=0.01)
    assert [k for k, x in result.stderr.items() if x.isinf().any()] == ["out_hetero", "in_homo"]
    assert result.interval("out_hetero")[0] == 1e-5


@pytest.mark.parametrize(("time", "size"), [(1e-9, 1e9), (1e7, 1e-12), (1, -1)])
@pytest.mark.parametrize("amount", [5, 0])
def test_units_and_signs_do_not_matter(time, size, amount):
    params = {"rate": Param(1 / time), "amount": Param(amount * size)}
    result, plain = fitted(size * noisy(), time * T, params), fitted()
    units = np.array([1 / time, size, abs(size)])
    np.testing.assert_allclose(flat(result.params) / units, flat(plain.params), rtol=1e-5)
    np.testing.assert_allclose(flat(result.stderr) / abs(units), flat(plain.stderr), rtol=1e-3)


def test_data_without_noise_give_the_truth():
    result, _ = said_by(lambda: fitted(curve(T)))
    np.testing.assert_allclose(flat(result.params), [0.6, 10, 0], atol=1e-5)
    assert result.converged and (result.starts > result.log_likelihood - 50).all()


@pytest.mark.parametrize("stddev", [0.2, 0])
@pytest.mark.parametrize("combine", [torch.mul, torch.add])
def test_unknowns_that_act_only_together_are_named_and_spoil_no_others(combine, stddev):
    params = {"rate": PARAMS["rate"], "a": Param(2, lower=0), "b": Param(3)}
    y0, data = (lambda p: [combine(p["a"], p["b"])]), noisy(stddev=stddev)
    result, said = said_by(lambda: fit(decay.func, y0, T, data, params))
    assert "cannot separate a and b " in said and "not determined" in str(result)
    assert result.stderr["a"] == result.stderr["b"] == np.inf
    if stddev:
        plain = fitted()
        np.testing.assert_allclose(result.stderr["rate"], plain.stderr["rate"], rtol=0.02)
        np.testing.assert_allclose(result.predict(T).stddev, plain.predict(T).stddev, rtol=0.02)
        assert result.interval("a") == (0, np.inf) or combine is torch.mul
        assert result.interval("a")[1] == np.inf and result.converged


@pytest.mark.parametrize("stddev", [0.2, 0])
def test_an_unknown_that_reaches_no_measurement_is_named(stddev):
    def func(t, y, p):  # the hidden element changes the steps, and so the solver's error
        return [-p["rate"] * y[0], p["hidden"] * torch.cos(p["hidden"] * t)]

    params, data = {"rate": PARAMS["rate"], "hidden": Param(3)}, noisy(stddev=stddev)
    result, said = said_by(
        lambda: fit(func, [10, 0], T, data, params, observe=lambda t, y, p: y[0])
    )
    assert "cannot determine hidden:" in said and result.stderr["hidden"] == np.inf
    assert result.stderr["rate"] < 0.02 and result.covariance[1, 1] == np.inf


def test_a_rate_that_is_too_fast_for_the_data_has_only_a_lower_limit():
    t, data = T + 1, 0.2 * np.random.default_rng(0).normal(size=21) - 0.1
    params = {"rate": PARAMS["rate"], "amount": 10}
    result, said = said_by(lambda: fitted(data, t, params, t0=0, noise=0.2))
    low, high = result.interval("rate")
    assert "cannot determine rate" in said and result.stderr["rate"] == np.inf
    assert 2 < low < 6 and high == np.inf


def test_an_estimate_on_a_bound_is_the_bound_and_is_named():
    result, said = said_by(lambda: fitted(params=PARAMS | {"rate": Param(0.2, 0, 0.55)}))
    amount = curve_fit(lambda t, amount: curve(t, 0.55, amount), T, noisy())[0][0]
    assert "of rate is on a bound" in said and result.params["rate"] == 0.55 and result.converged
    np.testing.assert_allclose(result.params["amount"], amount, rtol=1e-5)
    low, high = result.interval("rate")
    assert 0.53 < low < high == 0.55


def test_a_bound_of_zero_is_reached():
    result, said = said_by(lambda: fitted(5 + T / 10 + noisy() - curve(T)))
    assert result.params["rate"] == 0 == result.interval("rate")[0] and "on a bound" in said


def waves(**settings):
    """The measurement's phase makes many local maxima, which no filter can remove."""
    params = {"rate": 0, "amount": 1, "w": Param(settings.pop("guess"), lower=0)}
    data = np.sin(3 * T**2) + (noisy() - curve(T)) / 4
    return fitted(data, params=params, observe=lambda t, y, p: torch.sin(p["w"] * t**2), **settings)


def test_a_best_fit_that_one_start_alone_reached_is_doubted(monkeypatch):
    monkeypatch.setattr(search, "_proposals", lambda *_: iter(()))
    result, said = said_by(lambda: waves(guess=3, starts=[{"w": x} for x in (9, 3, 0.7, 14, 20)]))
    assert "Only one of 5 starts" in said and abs(result.params["w"] - 3) < 0.01
    assert result.starts[0] == result.log_likelihood > result.starts[1] + 10
    assert (result.starts.diff() <= 0).all()


def test_a_growing_share_of_the_data_finds_what_the_filter_cannot():
    assert abs(waves(guess=1.2, starts=1).params["w"] - 3) < 0.01


def test_of_equally_good_fits_the_one_nearest_the_guess_is_given():
    def y0(p):
        return [(p["root"] - 5) ** 2]

    for guess, side in (1.5, -1), (9, 1):
        result = fit(decay.func, y0, T, noisy(), {"rate": PARAMS["rate"], "root": Param(guess)})
        np.testing.assert_allclose(result.params["root"], 5 + side * 10**0.5, atol=0.05)
        assert "Other values of root fit as well" in str(result)


def blow_up(t, y, p):
    return p["rate"] * y**2


def test_starts_that_blow_up_drop_out():
    data = 1 / (1 - 0.15 * T) + (noisy() - curve(T)) / 10
    result = fit(blow_up, [1], T, data, {"rate": Param(0.3, lower=0)}, noise=0.02)
    expected = curve_fit(lambda t, rate: 1 / (1 - rate * t), T, data, [0.15])[0][0]
    np.testing.assert_allclose(result.params["rate"], expected, rtol=1e-6)
    assert len(result.starts) == 16


def test_if_no_start_can_be_solved_the_error_says_why():
    with pytest.raises(SolverError, match=r"No start could be solved.*series 0 stopped.*blow up"):
        fit(blow_up, [1], T, noisy(), {"rate": Param(2, lower=1)})


def test_a_fit_that_ends_at_the_edge_of_the_models_domain_has_not_converged():
    observe = lambda t, y, p: y + 0 * torch.sqrt(0.4 - p["rate"])  # noqa: E731
    result, said = said_by(lambda: fitted(params=PARAMS | {"rate": Param(0.2)}, observe=observe))
    assert not result.converged and "has not converged" in said and "has not" in str(result)


def test_a_negative_mean_is_no_way_to_fit_counts_of_zero():
    counts = np.random.default_rng(0).poisson(np.maximum(curve(T) - 2, 0))
    given = {"observe": lambda t, y, p: y - p["cut"], "params": PARAMS | {"cut": Param(0.01)}}
    noise = lambda mean, p: torch.distributions.Poisson(mean)  # noqa: E731
    result, _ = said_by(lambda: fitted(counts, noise=noise, **given))
    assert result.predict(T).mean.min() > -1e-5


def test_a_seed_repeats_the_fit_and_no_global_state_changes():
    def state():
        validates = torch.distributions.Normal(0.0, 1.0)._validate_args
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            validates,
            np.geterr(),
            list(warnings.filters),
        )

    fitted()
    before, runs = state(), [said_by(lambda x=x: waves(guess=2, seed=x))[0] for x in (1, 1, 2)]
    assert state() == before and str(runs[0]) == str(runs[1])
    assert torch.equal(runs[0].starts, runs[1].starts)
    assert not torch.equal(runs[0].starts, runs[2].starts)


def test_ctrl_c_ends_a_fit():
    calls = []

    def observe(t, y, p):
        calls.append(time.monotonic())
        if len(calls) == 6:
            _thread.interrupt_main()
        return y

    with pytest.raises(KeyboardInterrupt):
        fitted(observe=observe)
    assert len(calls) == 6 and torch.is_grad_enabled()


def test_progress_shows_when_it_is_asked_for(capsys):
    fitted(options={"progress": False})
    assert capsys.readouterr().err == ""
    fitted(options={"progress": True})
    assert "evaluations" in capsys.readouterr().err
