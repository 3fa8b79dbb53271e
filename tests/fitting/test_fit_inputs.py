"""Input as people have it, functions as they write them, and errors for what `fit` cannot take."""

import math
import pickle
import warnings
from xml.etree import ElementTree

import decay
import numpy as np
import pandas as pd
import pytest
import torch
from decay import PARAMS, T, assert_is_the_maximum, curve, fitted, flat, noisy
from scipy import stats
from torch import distributions as D

from torch_gmrk import Jumps, Param, Signal, fit
from torch_gmrk.errors import CompileWarning

COUNTS = np.round(100 * noisy())
GAPS = np.where(np.arange(21) % 5 == 2, np.nan, COUNTS)
SHUFFLED = np.random.default_rng(0).permutation(21)
FORMS = {
    "lists": (T.tolist(), [None if math.isnan(x) else int(x) for x in GAPS]),
    "float32": (torch.tensor(T).float(), torch.tensor(GAPS).float().requires_grad_()),
    "masked integers": (T, np.ma.array(COUNTS.astype(int), mask=np.isnan(GAPS))),
    "DataFrame": (pd.Index(T), pd.DataFrame({"level": pd.array(GAPS, dtype="Int64")})),
    "Series": (pd.Series(T, SHUFFLED), pd.Series(GAPS, SHUFFLED)),
    "out of order": (T[SHUFFLED], GAPS[SHUFFLED]),
    "reversed": (T[::-1], GAPS[::-1]),
    "without the gaps": (T[~np.isnan(GAPS)], GAPS[~np.isnan(GAPS)]),
    "one series of a batch": (T[:, None], GAPS[:, None, None]),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_input_gives_the_clean_result(name):
    (t, data), params = FORMS[name], {"rate": Param(1, 0), "amount": Param(torch.tensor(500))}
    before, result, clean = repr((t, data)), fitted(data, t, params), fitted(GAPS, T, params)
    np.testing.assert_allclose(flat(result.params), flat(clean.params), rtol=1e-6)
    order = np.searchsorted(T, np.ravel(t))
    np.testing.assert_allclose(result.residuals.flatten(), clean.residuals[order], atol=1e-4)
    assert result.residuals.shape == np.shape(data) and repr((t, data)) == before


def test_replicates_are_repeated_times_or_further_series():
    data = np.stack([noisy(seed) for seed in range(3)], 1)
    stacked, series = fitted(data.ravel(), T.repeat(3)), fitted(data[..., None])
    for result in stacked, series:
        assert_is_the_maximum(
            result, lambda x: stats.norm.logpdf(data, curve(T, *x[:2])[:, None], x[2]).sum()
        )


def test_a_state_that_is_known_at_the_end_is_solved_backwards():
    result, (rate, amount, _) = fitted(t0=5), flat(fitted().params)
    np.testing.assert_allclose(flat(result.params)[:2], [rate, curve(5, rate, amount)], rtol=1e-5)


def test_the_solves_run_where_the_tensors_are(device):
    seen, gain = set(), torch.ones(1, dtype=torch.float64, device=device)

    def noise(mean, p):
        seen.add(mean.device.type)
        return D.Normal(gain * mean, 0.2)

    data, settings = torch.tensor(noisy()).to(device), {"options": {"compile": False}, "starts": 1}
    result = fitted(data[:4], T[:4], noise=noise, **settings)
    expected = lambda x: stats.norm.logpdf(noisy()[:4], curve(T[:4], *x), 0.2).sum()  # noqa: E731
    assert_is_the_maximum(result, expected)
    assert seen == {device.type}


def superposed(t, times, doses, rate):
    ages = t[:, None] - times
    return np.nansum(np.where(ages > 0, doses * np.exp(-rate * ages), 0), 1)


@pytest.mark.parametrize("with_update", [False, True])
def test_each_series_has_its_own_doses(with_update):
    times = np.array([[0, 1.0, 2.6], [0.4, 3.0, np.nan]])
    doses = np.array([[10, 5.0, 5], [8, 12, np.nan]])

    def levels(rate, volume):
        return (
            np.stack([superposed(T, *x, rate) for x in zip(times, doses, strict=True)], 1) / volume
        )

    data = levels(0.6, 2) + 0.1 * np.random.default_rng(0).normal(size=(21, 2))
    params = {"rate": PARAMS["rate"], "volume": Param(1, lower=0)}
    if with_update:
        update = lambda t, y, value, p: [y[0] + value["dose"] / p["volume"]]  # noqa: E731
        given = {"options": {"jumps": Jumps(times.T, {"dose": doses.T}, update)}}
    else:
        given = {"options": {"jumps": Jumps(times.T, doses.T)}}
        given["observe"] = lambda t, y, p: y / p["volume"]
    result = fit(decay.func, [[0], [0]], T, data, params, **given)
    assert_is_the_maximum(result, lambda x: stats.norm.logpdf(data, levels(*x[:2]), x[2]).sum())


def test_shared_jumps_need_no_values():
    jumps = Jumps([2.1], update=lambda t, y, value, p: y * p["kept"])
    data, params = noisy() * np.where(T > 2.1, 0.5, 1), PARAMS | {"kept": Param(0.8, 0, 1)}
    result = fitted(data, params=params, options={"jumps": jumps})
    solution = lambda x: curve(T, *x[:2]) * np.where(T > 2.1, x[2], 1)  # noqa: E731
    assert_is_the_maximum(result, lambda x: stats.norm.logpdf(data, solution(x), x[3]).sum())


def test_a_signal_drives_each_series_by_its_own_column():
    pump = Signal([0, 2.1], torch.tensor([[1.0, 3.0], [0, 0]]), "hold")

    def func(t, y, p):
        return (pump(t) * torch.stack([1 - p["series"], p["series"]])).sum() - p["rate"] * y

    def levels(rate):
        filled = -np.expm1(-rate * np.minimum(T, 2.1)) / rate
        return np.outer(filled * np.exp(-rate * np.maximum(T - 2.1, 0)), [1, 3])

    data = levels(0.6) + 0.1 * np.random.default_rng(0).normal(size=(21, 2))
    result = fit(func, [0], T, data, {"rate": PARAMS["rate"], "series": [0, 1]})
    assert_is_the_maximum(result, lambda x: stats.norm.logpdf(data, levels(x[0]), x[1]).sum())


def with_a_branch(t, y, p):
    return [-p["rate"] * y[0]] if t < 1 else [-p["later"] * y[0]]


def with_numpy(t, y, p):
    return np.array([-np.where(t.numpy() < 1, p["rate"], p["later"]) * math.fabs(y[0])])


CALLS = []


def with_a_side_effect(t, y, p):
    CALLS.append(None)
    return -torch.where(t < 1, p["rate"], p["later"]) * y


@pytest.mark.parametrize("func", [with_a_branch, with_numpy, with_a_side_effect])
def test_a_field_that_cannot_be_fused_gives_the_same_answer_after_one_warning(func):
    t, data = T[:9], noisy()[:9]
    params = {"rate": Param(0.5), "later": Param(0.5)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(func, [10], t, data, params, starts=2, options={"jump_t": [1]})
    assert [x.category for x in caught] == [CompileWarning] and caught[0].filename == __file__
    solution = lambda x: 10 * np.exp(-x[0] * np.minimum(t, 1) - x[1] * np.maximum(t - 1, 0))  # noqa: E731
    assert_is_the_maximum(result, lambda x: stats.norm.logpdf(data, solution(x), x[2]).sum())


def test_each_different_warning_of_the_solves_is_given_once():
    def func(t, y, p):
        CALLS.append(None)
        warnings.warn(f"Call {len(CALLS)} of func", stacklevel=1)
        return -p["rate"] * y

    options = {"compile": False, "step_size": 0.25, "safety": 0.5, "ifactor": 3}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(func, decay.y0, T[:6], noisy()[:6], PARAMS, starts=1, method="rk4", options=options)
    said = " ".join(str(x.message) for x in caught)
    assert [said.count(x) for x in ("'safety'", "'ifactor'", "of func")] == [1, 1, 1]


def test_a_switch_that_is_not_listed_leaves_the_estimates_right():
    def func(t, y, p):
        return -torch.where(t < 1.1, p["rate"], 3 * p["rate"]) * y

    def solution(x):
        return curve(T + 2 * np.maximum(T - 1.1, 0), *x[:2])

    data = solution([0.2, 10]) + noisy() - curve(T)
    result = fit(func, decay.y0, T, data, PARAMS)
    exact = lambda x: stats.norm.logpdf(data, solution(x), x[2]).sum()  # noqa: E731
    assert_is_the_maximum(result, exact, atol=2e-3)  # the step across it exceeds its tolerance


def test_a_result_can_be_pickled_if_its_functions_can():
    result = fitted()
    assert pickle.loads(pickle.dumps(result)).interval("rate") == result.interval("rate")


def test_a_fit_runs_in_kernels(launches):
    fitted()
    assert len(launches) > 10


def test_the_result_prints_as_a_table_in_a_terminal_and_a_notebook():
    y0, params = (lambda p: [p["<a>"]]), {"rate": PARAMS["rate"], "<a>": Param(5), "kind": "oral"}
    result = fit(decay.func, y0, T, noisy(), params)
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    cells = [[x.text for x in row][:4] for row in page.iter("tr")]
    assert [x.split() for x in str(result).splitlines()[1:4]] == cells[1:]
    assert [row[0] for row in cells[1:]] == list(result.params) == ["rate", "<a>", "noise_std"]
    np.testing.assert_allclose([float(x[1]) for x in cells[1:]], flat(result.params), rtol=1e-3)
    np.testing.assert_allclose([float(x[2]) for x in cells[1:]], flat(result.stderr), rtol=0.05)


def poisson(mean, p):
    return D.Poisson(mean)


BAD = {
    "start of 'rate', -1.0, is outside its bounds": {"params": PARAMS | {"rate": Param(-1, 0)}},
    "must be below its upper bound": {"params": PARAMS | {"rate": Param(1, 1, 1)}},
    "func asks for a name that params lacks.*'rate'.*Did you mean 'rates'": {
        "params": {"rates": Param(1), "amount": 10}
    },
    "observe asks for a name.*'gain'": {"observe": lambda t, y, p: p["gain"] * y},
    "Nothing uses the unknown 'spare'": {"params": PARAMS | {"spare": Param(1)}},
    "no unknown": {"params": {"rate": 1, "amount": 2}},
    "up to 200 unknowns, got 201.*TrajectoryModule": {
        "params": PARAMS | {"amount": Param(np.ones(200))},
        "data": np.ones((21, 200, 1)),
    },
    "'amount' has shape .3,.*one for each series": {"params": PARAMS | {"amount": [1, 2, 3]}},
    "transposed": {"data": np.ones((2, 21))},
    "1 series of 2 columns, but y0 has 1": {"data": np.ones((21, 2))},
    "All of the data are missing": {"data": np.full(21, np.nan)},
    "infinity": {"data": np.full(21, np.inf)},
    "data must hold real numbers": {"data": ["1.0"] * 21},
    "t must hold real numbers.*convert dates": {"t": pd.date_range("2020-01-01", periods=21)},
    "t is NaN in a row that has data": {"t": np.where(T == 1, np.nan, T)},
    "both sides of t0": {"t0": 1},
    "outside the support of Poisson": {"noise": poisson},
    "not finite at any start.*measurement 3 at t=0 ": {
        "noise": poisson,
        "data": [3] * 21,
        "observe": lambda t, y, p: t * y,
    },
    "must return a torch.distributions object": {"noise": lambda mean, p: 0.1 * mean},
    "stddev as noise must be positive": {"noise": 0},
    "noise holds a Param": {"noise": Param(1)},
    "'noise_std' is taken": {"params": PARAMS | {"noise_std": Param(1)}},
    "needs the noise's cdf": {"noise": lambda m, p: D.StudentT(3, m), "censor_below": 1},
    "All of the data are at or below": {"censor_below": 100},
    "censor_below needs process_std=0": {"censor_below": 1, "process_std": 0.1},
    "treats the noise as Gaussian": {"noise": lambda m, p: D.LogNormal(m, 1), "process_std": 0.1},
    "process_std must be 0 or more": {"process_std": -1},
    "2 measurements cannot determine 2 unknowns": {"t": [0, 1], "data": [2, 1]},
    "starts must be a count": {"starts": 0},
    "A start may only set unknowns": {"starts": [{"rat": 1}]},
    "observe must return a tensor or a list": {"observe": lambda t, y, p: None},
    "torchdiffeq's 'dopri8'": {"method": "dopri8"},
    "Unknown method": {"method": "dopri6"},
    "The t of Jumps has shape": {"options": {"jumps": Jumps(np.ones((1, 3)), np.ones((1, 3)))}},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(**BAD[message])


def test_a_func_with_too_few_elements_is_named():
    with pytest.raises(ValueError, match="func returns 1 elements, but y0 has 2"):
        fit(lambda t, y, p: [-p["rate"] * y[0]], [1, 2], T, np.ones((21, 2)), {"rate": Param(1)})


def test_a_second_fit_traces_none_of_the_functions_again():
    given = {
        "observe": lambda t, y, p: 2 * y,
        "noise": lambda mean, p: torch.distributions.Normal(mean, 0.3),
        "options": {"jumps": Jumps([2.1], [0.9], lambda t, y, value, p: value * y)},
        "process_std": 0.1,
        "starts": 1,
    }
    first = fitted(**given)
    # A new trace is now an error, which becomes the warning that the fit runs eagerly.
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert fitted(**given).params == first.params
