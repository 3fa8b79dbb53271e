"""`odeint_filter` on random models, against the exact filter or a tightly solved extended one.

Each model is drawn in units of about one, and is then rewritten in random units of state and time.
A case is right if its log-likelihood and bands are within 1e-3, and its means within a hundredth
of a stddev. The solver's own error, of up to 100 tolerances, may come on top of both.
"""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from filter_reference import Array, Estimates, Flow, estimate, linear_flow, linearised_flow
from harness import parser, start, table

from torch_gmrk import SolverError, odeint_filter

LINEAR = ("stable", "marginal", "stiff", "at rest")
KINDS = (*LINEAR, "nonlinear")
OUTCOMES = ("right", "warned", "raised", "wrong")
FLOOR = 1e-5  # 100 times the default rtol


@dataclass
class Model:
    """`func(t, y, xp)` and `observe(y, xp)` run with NumPy or with PyTorch as `xp`."""

    func: Callable[[Any, Any, Any], Any]
    flow: Flow
    y0: Array
    process_std: Array
    longest: float
    methods: tuple[str, ...] = ("dopri5", "dopri5", "dopri5", "bosh3", "radau5")


def scales(draw: np.random.Generator, low: float, high: float, size: int, zeros: float) -> Array:
    return 10 ** draw.uniform(low, high, size) * (draw.random(size) >= zeros)


def linear_matrix(draw: np.random.Generator, kind: str, size: int) -> Array:
    if kind == "marginal" and draw.random() < 0.5:
        return np.diag(draw.uniform(0.3, 1.5, size - 1), 1)  # a chain of integrators
    rates = {"marginal": np.zeros(size), "stiff": scales(draw, -1, 5, size, 0.1)}
    blocks = np.diag(-rates.get(kind, scales(draw, -1, 1, size, 0.1)))
    for i in range(0, size - 1, 2):
        if kind == "marginal" or draw.random() < 0.5:
            blocks[i, i + 1] = 10 ** draw.uniform(-0.5, 0.7)
            blocks[i + 1, i] = -blocks[i, i + 1]
    basis = np.linalg.qr(draw.normal(size=(size, size)))[0] * draw.uniform(0.5, 2, size)
    return blocks if draw.random() < 0.3 else basis @ blocks @ np.linalg.inv(basis)


def linear_model(draw: np.random.Generator, kind: str) -> Model:
    size = int(draw.integers(1, 5))
    matrix, process_std = linear_matrix(draw, kind, size), scales(draw, -2, 0, size, 0.3)
    centre, y0 = draw.normal(size=(2, size)) * (draw.random((2, 1)) < 0.7)

    def func(t: Any, y: Any, xp: Any) -> Any:
        return xp.asarray(matrix) @ (y - xp.asarray(centre))

    flow = linear_flow(matrix, -matrix @ centre, process_std)
    model = Model(func, flow, centre if kind == "at rest" else y0, process_std, longest=10.0)
    model.methods = ("radau5",) if kind == "stiff" else model.methods
    return model


def nonlinear_model(draw: np.random.Generator) -> Model:
    (a, b), choice = draw.uniform(0.5, 3, 2), draw.integers(4)
    size = 2 if choice else int(draw.integers(1, 5))
    inner, outer = draw.normal(size=(2, size, size))

    def func(t: Any, y: Any, xp: Any) -> Any:
        if choice == 0:
            return xp.asarray(outer) @ xp.tanh(xp.asarray(inner) @ y + xp.sin(a * t)) - y / b
        if choice == 1:  # a pendulum
            return xp.stack([y[1], -3 * a * xp.sin(y[0]) - y[1] / (3 * b)])
        if choice == 2:  # van der Pol
            return xp.stack([y[1], a * (1 - y[0] ** 2) * y[1] - b * y[0]])
        return xp.stack([a * (1 - xp.exp(y[1])), b * (xp.exp(y[0]) - 1)])  # Lotka-Volterra's logs

    process_std, y0 = scales(draw, -2.5, -1, size, 0.3), draw.uniform(-1, 1, size)
    flow = linearised_flow(lambda t, y: func(t, y, np), process_std)
    return Model(func, flow, y0 * (draw.random() < 0.8), process_std, longest=2.0)


class Case:
    """A model with its measurements, its units and its solver."""

    def __init__(self, seed: int) -> None:
        draw, self.kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        is_linear = self.kind in LINEAR
        self.model = model = linear_model(draw, self.kind) if is_linear else nonlinear_model(draw)
        size, count = len(model.y0), int(draw.integers(2, 10))
        gaps = model.longest * scales(draw, draw.choice([-5, -1]), 0, count - 1, 0.05)
        self.t, self.method = np.append(0.0, gaps.cumsum()), str(draw.choice(model.methods))
        outputs = int(draw.integers(1, size + 3)) if draw.random() < 0.5 else None
        self.design = None if outputs is None else draw.normal(size=(outputs, size))
        self.noise_std = scales(draw, -3, -0.5, outputs or size, 0.0)
        self.y0_std = scales(draw, -3, 0 if is_linear else -1, size, 0.3) * (draw.random() < 0.8)
        self.data = self._measurements(draw)
        if is_linear and draw.random() < 0.25:
            self.y0_std = np.full(size, self.noise_std.min() * 10 ** draw.uniform(3, 8))
        spread = draw.choice([0, 9]), draw.choice([0, 3])
        self.units = 10 ** (spread[0] * draw.uniform(-1, 1, draw.choice([1, size]))) * np.ones(size)
        self.data_units = self.units if outputs is None else scales(draw, -9, 9, outputs, 0.0)
        self.time_unit = float(10 ** (spread[1] * draw.uniform(-1, 1)))

    def observe(self, y: Any, xp: Any = np) -> Any:
        if self.design is None:
            return y
        return xp.asarray(self.design) @ (y if self.kind in LINEAR else y + xp.sin(y) / 2)

    def _measurements(self, draw: np.random.Generator) -> Array:
        """A draw from the linearised model, with gaps."""
        states = [self.model.y0 + self.y0_std * draw.normal(size=len(self.y0_std))]
        for interval in itertools.pairwise(self.t):
            mean, _, noise = self.model.flow(states[-1], *interval)
            states.append(draw.multivariate_normal(mean, noise, check_valid="ignore"))
        data = np.array([self.observe(y) for y in states])
        data += self.noise_std * draw.normal(size=data.shape)
        data[draw.random(data.shape) < draw.choice([0, 0.3])] = np.nan
        data[draw.random(len(data)) < draw.choice([0, 0.4])] = np.nan
        return data

    def reference(self) -> Estimates:
        given = self.t, self.data, self.noise_std, self.y0_std, self.observe
        return estimate(self.model.flow, self.model.y0, *given)

    def solved(self) -> Estimates:
        """The package's result, back in units of about one."""
        units, data_units = torch.tensor(self.units), torch.tensor(self.data_units)
        clock, model = self.time_unit, self.model

        def observe(t: Any, y: Any) -> Any:
            return self.observe(y / units, torch) * data_units

        out = odeint_filter(
            lambda t, y: model.func(t / clock, y / units, torch) * units / clock,
            torch.tensor(model.y0) * units,
            torch.tensor(self.t) * clock,
            torch.tensor(self.data) * data_units,
            noise_std=torch.tensor(self.noise_std) * data_units,
            process_std=torch.tensor(model.process_std) * units / clock**0.5,
            y0_std=torch.tensor(self.y0_std) * units,
            observe=None if self.design is None else observe,
            method=self.method,
        )
        total = out.log_likelihood.item() + (np.log(self.data_units) * ~np.isnan(self.data)).sum()
        series = out.filtered.mean, out.filtered.stddev, out.smoothed.mean, out.smoothed.stddev
        return Estimates(total, *((x / units).numpy() for x in series))


def mismatches(found: Estimates, exact: Estimates) -> Array:
    """Return those of the log-likelihood, the bands and the means, over what is allowed."""
    of_total = abs(found.log_likelihood - exact.log_likelihood) / max(abs(exact.log_likelihood), 1)
    means, stddevs = np.array(exact[1::2]), np.array(exact[2::2])
    floor = FLOOR * max(np.abs(exact.filtered_mean).max(), 1)
    of_bands = np.abs(np.array(found[2::2]) - stddevs) / (
        np.hypot(1.001 * stddevs, floor) - stddevs
    )
    of_means = np.abs(np.array(found[1::2]) - means) / (1e-2 * stddevs + floor)
    return np.array([of_total / 1e-3, of_bands.max(), of_means.max()])


def outcome(case: Case) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = case.solved()
        except SolverError:
            return "raised"
    if (mismatches(found, case.reference()) <= 1).all():
        return "right"
    return "warned" if caught else "wrong"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", type=int, default=2000)
    arguments.add_argument("--first-seed", type=int, default=0)
    options = arguments.parse_args()
    start(options.device)
    counts: Counter[tuple[str, str]] = Counter()
    for seed in range(
        options.first_seed, options.first_seed + (5 if options.quick else options.cases)
    ):
        case = Case(seed)
        counts[case.kind, (found := outcome(case))] += 1
        if found != "right":
            print(f"Seed {seed} ({case.kind}, {case.method}): {found}", flush=True)
    rows = [[kind, *(counts[kind, each] for each in OUTCOMES)] for kind in KINDS]
    table("Random models against the reference", ["model", *OUTCOMES], rows)


if __name__ == "__main__":
    main()
