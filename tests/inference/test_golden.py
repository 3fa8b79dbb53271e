"""Posteriors against dense GP regression in 400-digit arithmetic (data/golden.json)."""

import json
from fractions import Fraction
from pathlib import Path

import pytest
import torch
from oracle import markov_covariance

from torch_gmrk import GMRKStep, odeint_posterior

CASES = json.loads((Path(__file__).parents[1] / "data" / "golden.json").read_text())
FIELDS = {"t - y**2/2": lambda t, y: t - y**2 / 2, "-y/2": lambda t, y: -y / 2}


def name(case):
    parts = [case["mode"], case["method"], *case["parameters"].values(), case["calibration"]]
    return "-".join(map(str, [*parts, len(case["grid"]) - 1]))


def is_corrupt(case):
    """The initial value is observed, so a covariance that is not zero there cannot be right."""
    start = case["t"].index(case["grid"][0])
    return abs(case["covariance"][start][start]) > 1e-30


def exact_covariance(case):
    nodes = [0, *map(Fraction, case["parameters"].values())]
    return markov_covariance(nodes, case["grid"], case["t"], case["mode"] == "smooth")


def expected_covariance(case):
    if is_corrupt(case):
        return exact_covariance(case)
    return torch.tensor(case["covariance"], dtype=torch.float64)


def solve(case, device, dense):
    func, grid = FIELDS[case["field"]], case["grid"]
    y0 = torch.tensor(float(case["y0"]), dtype=torch.float64, device=device)
    parameters = {key: float(Fraction(value)) for key, value in case["parameters"].items()}
    if len(grid) == 2:
        step = GMRKStep(func, case["method"], calibration=case["calibration"], **parameters)
        return step(grid[0], y0, grid[1] - grid[0])(case["t"])
    settings = {key: case[key] for key in ("method", "mode", "calibration")}
    if dense:
        return odeint_posterior(func, y0, grid, options=parameters, dense=True, **settings)(
            case["t"]
        )
    options = {**parameters, "grid_constructor": lambda *_: grid}
    return odeint_posterior(func, y0, case["t"], options=options, **settings)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("case", CASES, ids=name)
def test_posterior_equals_dense_regression(case, dense, device):
    post = solve(case, device, dense)
    mean, covariance = torch.tensor(case["mean"], dtype=torch.float64), expected_covariance(case)
    torch.testing.assert_close(post.mean.cpu(), mean, rtol=0, atol=1e-12)
    floor = 1e-14 * covariance.max()
    torch.testing.assert_close(post.covariance().cpu(), covariance, rtol=1e-8, atol=floor)
    torch.testing.assert_close(post.variance.cpu(), covariance.diag(), rtol=1e-10, atol=1e-30)


def test_only_the_third_order_smoothing_covariances_of_the_file_are_corrupt():
    corrupt = [(case["mode"], case["method"]) for case in CASES if is_corrupt(case)]
    assert corrupt == [("smooth", "gmrk3")] * 3


def test_the_exact_regression_that_stands_in_for_them_reproduces_the_sound_cases():
    cases = [c for c in CASES if c["mode"] in ("smooth", "continue") and not is_corrupt(c)]
    assert len(cases) == 13
    for case in cases:
        expected = expected_covariance(case)
        torch.testing.assert_close(exact_covariance(case), expected, rtol=1e-14, atol=1e-30)
