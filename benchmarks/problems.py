"""Non-stiff test problems. Each field takes its array library, so that every solver can run it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn

import torch_gmrk

Field = Callable[[Any, Any, Any], Any]


@dataclass
class Problem:
    name: str
    field: Field
    start: list[float]
    end: float
    smooth: bool = True

    @property
    def y0(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64)

    @property
    def t(self) -> Tensor:
        return torch.linspace(0, self.end, 98, dtype=torch.float64)

    def func(self, t: Tensor, y: Tensor) -> Tensor:
        return self.field(torch, t, y)

    @functools.cached_property
    def truth(self) -> Tensor:
        """SciPy's DOP853 at its tightest tolerance."""
        field, t = functools.partial(self.field, np), self.t.numpy()
        solution = solve_ivp(
            field, (0, self.end), self.start, "DOP853", t, rtol=2.3e-14, atol=1e-15
        )
        return torch.from_numpy(solution.y.T.copy())


def system(equations: Callable[..., list[Any]]) -> Field:
    return lambda xp, t, y: xp.stack(equations(xp, t, *y))


def arenstorf(xp: Any, t: Any, x: Any, y: Any, u: Any, v: Any) -> list[Any]:
    moon = 0.012277471
    earth = 1 - moon
    near, far = earth / ((x + moon) ** 2 + y**2) ** 1.5, moon / ((x - earth) ** 2 + y**2) ** 1.5
    return [u, v, x + 2 * v - near * (x + moon) - far * (x - earth), y - 2 * u - (near + far) * y]


def kepler(xp: Any, t: Any, x: Any, y: Any, u: Any, v: Any) -> list[Any]:
    pull = (x**2 + y**2) ** -1.5
    return [u, v, -pull * x, -pull * y]


def pleiades(xp: Any, t: Any, y: Any) -> Any:
    places = y[:14].reshape(2, 7)
    gaps = places[:, None, :] - places[:, :, None]
    pull = xp.asarray(np.arange(1.0, 8)) * ((gaps**2).sum(0) + xp.asarray(np.eye(7))) ** -1.5
    return xp.concatenate([y[14:], (gaps * pull).sum(2).reshape(14)])


def heat(xp: Any, t: Any, y: Any) -> Any:
    return xp.asarray(np.eye(10, k=1) + np.eye(10, k=-1) - 2 * np.eye(10)) @ y


def trained(activation: nn.Module) -> Field:
    """A 2-32-2 network, fitted to a cubic spiral."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 32), activation, nn.Linear(32, 2)).double()
    matrix = torch.tensor([[-0.1, 2.0], [-2.0, -0.1]], dtype=torch.float64)
    starts, t = 3 * torch.rand(256, 2, dtype=torch.float64) - 1.5, [0, 0.1]
    targets = torch_gmrk.odeint(lambda t, y: y**3 @ matrix, starts, t)
    optimiser = torch.optim.Adam(net.parameters(), 0.03)
    for _ in range(300):
        optimiser.zero_grad()
        fit = torch_gmrk.odeint(lambda t, y: net(y), starts, t, method="rk4")
        (fit - targets).square().mean().backward()
        optimiser.step()
    weights = [parameter.detach().numpy() for parameter in net.parameters()]

    def field(xp: Any, t: Any, y: Any) -> Any:
        w1, b1, w2, b2 = map(xp.asarray, weights)
        z = w1 @ y + b1
        return w2 @ (xp.tanh(z) if isinstance(activation, nn.Tanh) else z * (z > 0)) + b2

    return field


# fmt: off
_PLEIADES = [3, 3, -1, -3, 2, -2, 2, 3, -3, 2, 0, 0, -4, 4,
             0, 0, 0, 0, 0, 1.75, -1.5, 0, 0, 0, -1.25, 1, 0, 0]
_SYSTEMS: list[tuple[str, Callable[..., list[Any]], list[float], float]] = [
    ("decay", lambda xp, t, y: [-y], [1], 10),
    ("logistic", lambda xp, t, y: [y * (1 - y)], [0.02], 10),
    ("forced growth", lambda xp, t, y: [y * xp.cos(t)], [1], 20),
    ("oscillator", lambda xp, t, x, v: [v, -x], [1, 0], 20),
    ("pendulum", lambda xp, t, x, v: [v, -xp.sin(x)], [2.5, 0], 15),
    ("Duffing", lambda xp, t, x, v: [v, 0.4 * xp.cos(t) - 0.2 * v - x - x**3], [1, 0], 20),
    ("Lotka-Volterra", lambda xp, t, x, y: [1.5 * x - x * y, x * y - 3 * y], [1, 1], 10),
    ("FitzHugh-Nagumo", lambda xp, t, v, r: [3 * (v - v**3 / 3 + r), (0.2 - v - 0.2 * r) / 3],
     [-1, 1], 20),
    ("van der Pol", lambda xp, t, x, v: [v, 2 * (1 - x**2) * v - x], [2, 0], 15),
    ("Brusselator", lambda xp, t, x, y: [1 + x**2 * y - 4 * x, 3 * x - x**2 * y], [1.5, 3], 20),
    ("Lorenz", lambda xp, t, x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z],
     [1, 1, 1], 3),
    ("Roessler", lambda xp, t, x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)], [1, 1, 0], 25),
    ("rigid body", lambda xp, t, x, y, z: [y * z, -x * z, -0.51 * x * y], [0, 1, 1], 12),
    ("SIR", lambda xp, t, s, i: [-0.5 * s * i, (0.5 * s - 0.1) * i], [0.99, 0.01], 60),
    ("Kepler", kepler, [0.5, 0, 0, 3**0.5], 13),
    ("Arenstorf", arenstorf, [0.994, 0, 0, -2.00158510637908], 17.0652165601580),
]
_ROUGH: list[tuple[str, Callable[..., list[Any]], list[float], float]] = [
    ("one-sided spring", lambda xp, t, x, v: [v, -x - 3 * x * (x > 0)], [1, 0], 15),
    ("quadratic drag", lambda xp, t, x, v: [v, -x - 0.3 * v * abs(v)], [2, 0], 15),
    ("square wave", lambda xp, t, x, v: [v, xp.sign(xp.cos(1.3 * t)) - x - v], [1, 0], 15),
]
# fmt: on


def problems() -> list[Problem]:
    return [
        *(Problem(name, system(equations), *rest) for name, equations, *rest in _SYSTEMS),
        Problem("Pleiades", pleiades, _PLEIADES, 3),
        Problem("heat", heat, [1] + [0] * 9, 8),
        Problem("tanh network", trained(nn.Tanh()), [1.3, 0], 8),
        Problem("ReLU network", trained(nn.ReLU()), [1.3, 0], 8, smooth=False),
        *(
            Problem(name, system(equations), *rest, smooth=False)
            for name, equations, *rest in _ROUGH
        ),
    ]
