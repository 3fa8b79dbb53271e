"""Series to fit: five mechanistic systems, and neural fields for two of them.

Many fits run as one batch. States have shape (fits, windows, d), and parameters (fits, ...).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from torch import Tensor


def hodgkin_huxley(xp: Any, y: Sequence[Any], p: Sequence[Any]) -> list[Any]:
    """The squid axon of 1952 under 10 uA/cm2, in mV and ms; `p` holds the three conductances."""
    v, m, h, n = y
    current = 10 - p[0] * m**3 * h * (v - 50) - p[1] * n**4 * (v + 77) - p[2] * (v + 54.4)
    to_m, to_n = -(v + 40) / 10, -(v + 55) / 10
    return [
        current,
        to_m / xp.expm1(to_m) * (1 - m) - 4 * xp.exp(-(v + 65) / 18) * m,
        0.07 * xp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + xp.exp(-(v + 35) / 10)),
        0.1 * to_n / xp.expm1(to_n) * (1 - n) - 0.125 * xp.exp(-(v + 65) / 80) * n,
    ]


@dataclass
class System:
    """`observed` counts the leading elements that are measured, and `substeps` are rk4's."""

    name: str
    slopes: Callable[[Any, Sequence[Any], Sequence[Any]], list[Any]]
    truth: Sequence[float]
    y0: Sequence[float]
    points: int
    end: float
    observed: int
    noise: float
    substeps: int = 1

    @property
    def t(self) -> Tensor:
        return torch.linspace(0, self.end, self.points + 1, dtype=torch.float64)

    def func(self, t: Tensor, y: Tensor, logs: Tensor) -> Tensor:
        return torch.stack(self.slopes(torch, y.unbind(-1), logs.exp()[:, None].unbind(-1)), -1)

    def solution(self, t: Tensor, parameters: Any = None) -> Tensor:
        """By SciPy, of shape (T, d)."""
        p = self.truth if parameters is None else parameters
        found = solve_ivp(
            lambda _, y: self.slopes(np, y, p),
            (0, float(t[-1])),
            self.y0,
            "DOP853",
            t.numpy(),
            rtol=1e-10,
            atol=1e-12,
        )
        return torch.from_numpy(found.y.T.copy())

    def measure(self, states: Tensor, noise: Any = None) -> Tensor:
        data = states + (self.noise if noise is None else noise) * torch.randn_like(states)
        data[..., self.observed :] = torch.nan
        return data

    def best_fit(self, data: Tensor) -> Tensor:
        """Least squares from the truth. The noise alone can put it 10% away from there."""

        def residuals(p: np.ndarray) -> np.ndarray:
            return (self.solution(self.t, p) - data)[:, : self.observed].flatten().numpy()

        return torch.from_numpy(least_squares(residuals, self.truth, diff_step=1e-6, max_nfev=8).x)


PENDULUM = System(
    "Damped pendulum",
    lambda xp, y, p: [y[1], -p[0] * xp.sin(y[0]) - p[1] * y[1]],
    *([3, 0.1], [0.8, 0], 100, 10, 1, 0.1),
)
LOTKA_VOLTERRA = System(
    "Lotka-Volterra",
    lambda xp, y, p: [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])],
    *([1.5, 1, 3, 1], [1, 1], 100, 15, 2, 0.2, 2),
)
FITZHUGH_NAGUMO = System(
    "FitzHugh-Nagumo",
    lambda xp, y, p: [p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), (p[0] - y[0] - p[1] * y[1]) / p[2]],
    *([0.2, 0.2, 3], [-1, 1], 160, 40, 1, 0.05, 3),
)
LORENZ = System(
    "Lorenz-63",
    lambda xp, y, p: [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]],
    *([10, 28, 8 / 3], [-5, -7, 20], 200, 10, 1, 0.3, 2),
)
NEURON = System(
    "Hodgkin-Huxley", hodgkin_huxley, [120, 36, 0.3], [-65, 0.05, 0.6, 0.32], 200, 40, 1, 1.0, 8
)
VAN_DER_POL = System(
    "van der Pol",
    lambda xp, y, p: [y[1], p[0] * (1 - y[0] ** 2) * y[1] - y[0]],
    *([2], [2, 0], 200, 30, 2, 0.0),
)
SYSTEMS = [PENDULUM, LOTKA_VOLTERRA, FITZHUGH_NAGUMO, LORENZ]


def network(t: Tensor, y: Tensor, *weights: Tensor) -> Tensor:
    """An MLP with 32 hidden units for each fit."""
    first, bias, second, offset = weights
    return torch.baddbmm(offset, torch.baddbmm(bias, y, first).tanh(), second)


def initial_weights(count: int, size: int) -> list[Tensor]:
    """As `nn.Linear` draws them."""
    layers = [(size, 32, size), (1, 32, size), (32, size, 32), (1, size, 32)]
    return [
        (2 * torch.rand(count, rows, columns, dtype=torch.float64) - 1) / inputs**0.5
        for rows, columns, inputs in layers
    ]
