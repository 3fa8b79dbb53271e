"""The part of `calibration.py` that scores backpropagation's gradients, beside torchdiffeq's."""

import statistics
from collections.abc import Callable

import numpy as np
import torch
import torchdiffeq
from harness import table
from problems import Problem, problems
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torch import Tensor

import torch_gmrk

RTOL, ATOL = 1e-6, 1e-8
_LARGEST_GROWTH = 1e4  # of a perturbation; beyond it no gradient can be within a few tolerances


def by_backpropagation(
    odeint: Callable[..., Tensor], func: Callable, y0: Tensor, end: float
) -> Tensor:
    """The gradient of the end's sum in a constant forcing."""
    forcing = torch.zeros_like(y0, requires_grad=True)
    t = torch.tensor([0, end], dtype=torch.float64)
    y = odeint(lambda t, y: func(t, y) + forcing, y0, t, rtol=RTOL, atol=ATOL)
    return torch.autograd.grad(y[-1].sum(), forcing)[0]


def by_differences(problem: Problem) -> Tensor:
    def end(forcing: np.ndarray) -> float:
        def field(t: float, y: np.ndarray) -> np.ndarray:
            return problem.field(np, t, y) + forcing

        span = (0, problem.end)
        return (
            solve_ivp(field, span, problem.start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1].sum()
        )

    return torch.tensor([(end(x) - end(-x)) / 2e-7 for x in 1e-7 * np.eye(len(problem.start))])


def at_rest(problem: Problem) -> tuple[Callable, Tensor, Tensor]:
    """The field at time zero, shifted to rest at the problem's end; that state; the gradient."""
    zero, y = torch.zeros((), dtype=torch.float64), problem.truth[-1]
    slope, size = problem.func(zero, y), len(y)
    system = np.zeros((2 * size, 2 * size))
    system[:size, :size] = torch.autograd.functional.jacobian(lambda y: problem.func(zero, y), y)
    system[:size, size:] = np.eye(size)
    with np.errstate(all="ignore"):  # an unstable rest overflows, and is left out
        exact = torch.from_numpy(expm(problem.end * system)[:size, size:].sum(0))
    return lambda t, y: problem.func(zero, y) - slope, y, exact


def report(quick: bool) -> None:
    errors: dict[tuple[str, str], list[float]] = {}
    for problem in [each for each in problems() if each.smooth][:: 22 if quick else 1]:
        cases = {
            "usual": (problem.func, problem.y0, by_differences(problem)),
            "rest": at_rest(problem),
        }
        for start, (func, y0, exact) in cases.items():
            for library in (torch_gmrk, torchdiffeq) if exact.norm() < _LARGEST_GROWTH else ():
                found = by_backpropagation(library.odeint, func, y0, problem.end)
                error = ((found - exact).norm() / exact.norm() / RTOL).nan_to_num(torch.inf)
                errors.setdefault((start, library.__name__), []).append(float(error))
    rows = [
        [*key, len(found), statistics.median(found), max(found), sum(x <= 100 for x in found)]
        for key, found in errors.items()
    ]
    header = ["start", "library", "problems", "median", "worst", "within 100"]
    table(f"The relative error of dopri5's gradient, over rtol = {RTOL:g}", header, rows)
