"""Classic stiff problems, most from Hairer and Wanner, Solving ODEs II, section IV.10."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from problems import Field, system
from scipy.integrate import solve_ivp
from torch import Tensor


@dataclass
class StiffProblem:
    """`floor` is atol over rtol: the size below which an element counts absolutely."""

    name: str
    field: Field
    start: list[float]
    end: float
    floor: float = 1e-2

    @property
    def y0(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64)

    @property
    def t(self) -> Tensor:
        return torch.linspace(0, 1, 41, dtype=torch.float64) ** 2 * self.end

    def func(self, t: Tensor, y: Tensor) -> Tensor:
        return self.field(torch, t, y)

    def by_scipy(self, rtol: float) -> tuple[Tensor, int]:
        """Radau's solution and its steps."""
        field, tolerances = (
            functools.partial(self.field, np),
            {"rtol": rtol, "atol": rtol * self.floor},
        )
        found = solve_ivp(
            field, (0, self.end), self.start, "Radau", dense_output=True, **tolerances
        )
        return torch.from_numpy(found.sol(self.t.numpy()).T.copy()), len(found.t) - 1

    def reference(self, rtol: float) -> Tensor:
        """From output to output, since SciPy does not control the error between its steps."""
        field, states = functools.partial(self.field, np), [np.array(self.start, dtype=float)]
        for span in itertools.pairwise(self.t.tolist()):
            found = solve_ivp(field, span, states[-1], "Radau", rtol=rtol, atol=rtol * self.floor)
            states.append(found.y[:, -1])
        return torch.from_numpy(np.array(states))

    @functools.cached_property
    def truth(self) -> Tensor:
        return self.reference(1e-12)

    def scaled(self, error: Tensor, rtol: float) -> Tensor:
        return error / (rtol * (self.floor + self.truth.abs()))


def robertson(xp: Any, t: Any, a: Any, b: Any, c: Any) -> list[Any]:
    first, second = 0.04 * a - 1e4 * b * c, 3e7 * b**2
    return [-first, first - second, second]


def hires(xp: Any, t: Any, *y: Any) -> list[Any]:
    binding = 280 * y[5] * y[7] - 1.81 * y[6]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding,
        -binding,
    ]


def oregonator(xp: Any, t: Any, a: Any, b: Any, c: Any) -> list[Any]:
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def brusselator(xp: Any, t: Any, y: Any) -> Any:
    """With diffusion, on 20 points."""
    u, v = y[:20], y[20:]
    laplacian = xp.asarray(np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20)) * (21**2 / 50)
    boundary = xp.asarray(np.eye(20)[0] + np.eye(20)[-1]) * (21**2 / 50)
    return xp.concatenate(
        [
            1 + u**2 * v - 4 * u + laplacian @ u + boundary,
            3 * u - u**2 * v + laplacian @ v + 3 * boundary,
        ]
    )


def stiff_problems() -> list[StiffProblem]:
    wave = (1 + np.sin(2 * np.pi * np.arange(1, 21) / 21)).tolist()
    return [
        StiffProblem("Robertson", system(robertson), [1, 0, 0], 1e4, 1e-5),
        StiffProblem(
            "van der Pol", system(lambda xp, t, x, v: [v, 1000 * (1 - x**2) * v - x]), [2, 0], 2000
        ),
        StiffProblem("HIRES", system(hires), [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, 1e-4),
        StiffProblem("Oregonator", system(oregonator), [1, 2, 3], 360),
        StiffProblem("Brusselator", brusselator, wave + [3] * 20, 10),
        StiffProblem(
            "Prothero-Robinson",
            system(lambda xp, t, y: [xp.cos(t) - 1e6 * (y - xp.sin(t))]),
            [1],
            10,
        ),
        StiffProblem(
            "Kaps", system(lambda xp, t, x, y: [1e4 * (y**2 - x) - 2 * x, x - y - y**2]), [1, 1], 5
        ),
        StiffProblem("flame", system(lambda xp, t, y: [y**2 - y**3]), [1e-3], 2000, 1e-4),
        StiffProblem(
            "Curtiss-Hirschfelder", system(lambda xp, t, y: [-50 * (y - xp.cos(t))]), [0], 20
        ),
    ]
