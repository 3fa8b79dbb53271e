"""Posteriors against dense GP regression in 900-digit arithmetic (data/golden.json)."""

import json
from fractions import Fraction
from pathlib import Path

import pytest
import torch
from fields import tensor
from oracle import markov_covariance

from torch_gmrk import GMRKStep, odeint_posterior

CASES = json.loads((Path(__file__).parents[1] / "data" / "golden.json").read_text())
FIELDS = {"t - y**2/2": lambda t, y: t - y**2 / 2, "-y/2": lambda t, y: -y / 2}


def name(case):
    parts = [case["mode"], case["method"], *case["parameters"].values(), case["calibration"]]
    return "-".join(map(str, [*parts, len(case["grid"]) - 1]))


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
    mean, covariance = tensor(case["mean"]), tensor(case["covariance"])
    torch.testing.assert_close(post.mean.cpu(), mean, rtol=0, atol=1e-12)
    floor = 1e-14 * covariance.max()
    torch.testing.assert_close(post.covariance().cpu(), covariance, rtol=1e-8, atol=floor)
    torch.testing.assert_close(post.variance.cpu(), covariance.diag(), rtol=1e-10, atol=1e-30)


def test_the_exact_regression_of_the_other_tests_reproduces_the_file():
    cases = [case for case in CASES if case["mode"] in ("smooth", "continue")]
    assert len(cases) == 16
    for case in cases:
        nodes = [0, *map(Fraction, case["parameters"].values())]
        exact = markov_covariance(nodes, case["grid"], case["t"], case["mode"] == "smooth")
        torch.testing.assert_close(exact, tensor(case["covariance"]), rtol=1e-14, atol=1e-30)
