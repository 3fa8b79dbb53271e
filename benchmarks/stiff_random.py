"""radau5 on random stiff fields with switches, kinks and zero starts, against SciPy's BDF."""

import collections
import itertools
import warnings
from typing import Any

import numpy as np
import torch
from harness import parser, start, table
from scipy.integrate import solve_ivp
from torch import Tensor

from torch_gmrk import SolverError, odeint_posterior
from torch_gmrk.errors import CompileWarning

TOLERANCES, BARS = 30, 3  # an error within either multiple passes
TERMS = ("opens", "closes", "exchange", "rectifier", "diode", "drain", "reaction")


def any_field(t: Tensor, y: Tensor, inflows: Tensor, leaks: Tensor, terms: Tensor) -> Tensor:
    """`RandomField.slope` with its terms as data, so that fields of one size share a kernel."""
    t, y, k = t.reshape(()).to(y.dtype), y[0], inflows * 0.2 - leaks * y[0]
    for kind, i, j, rate, level, moment in (row.unbind() for row in terms.unbind()):
        is_i, is_j = (torch.arange(len(y)) == x for x in (i, j))
        here, there = (torch.where(x, y, 0).sum() for x in (is_i, is_j))
        flows = [
            rate * (t < moment) * (level - here),
            rate * (t >= moment) * (level - here),
            rate * (t < moment) * (there - here),
            rate * (level * (moment * t).sin() - here).clip(0, None),
            rate * (there - here).clip(0, None),
            1 - level * here.abs().sqrt(),
            rate**0.5 * (there * there.abs() - here),
        ]
        flow = sum(torch.where(kind == number, x, 0) for number, x in enumerate(flows))
        is_link = (kind == 2) | (kind == 4) | (kind == 6)
        k = k + torch.where(is_i, flow, 0) - torch.where(is_j & is_link, flow, 0)
    return k[None]


class RandomField:
    """One to three leaking compartments, and one to three further terms of rates up to 1e8."""

    def __init__(self, seed: int) -> None:
        draw = np.random.default_rng(seed)
        self.size = size = int(draw.integers(1, 4))
        self.leaks, self.inflows = 10 ** draw.uniform(-1, 0.5, size), draw.uniform(0.1, 1, size)
        self.y0 = draw.uniform(0, 2, size) * (draw.random(size) < 0.5)
        self.t = np.append(0, np.sort(draw.uniform(0.5, 6, 3)))
        self.terms = [
            (
                str(draw.choice(TERMS)),
                *map(int, np.resize(draw.permutation(size), 2)),
                *map(float, (10 ** draw.uniform(2, 8), *draw.uniform(0.5, 3, 2))),
            )
            for _ in range(draw.integers(1, 4))
        ]
        self.rtol = float(10 ** -draw.uniform(3, 7))
        self.dtype = torch.float32 if self.rtol > 1e-4 and draw.random() < 0.5 else torch.float64
        self.per_sample = bool(draw.random() < 0.25)

    def slope(self, xp: Any, t: Any, y: Any) -> Any:
        k = [self.inflows[i] * 0.2 - self.leaks[i] * y[i] for i in range(self.size)]
        for kind, i, j, rate, level, moment in self.terms:
            flow = 0 * y[i]  # from j to i
            if kind in ("opens", "closes"):
                k[i] = k[i] + rate * ((t < moment) == (kind == "opens")) * (level - y[i])
            elif kind == "rectifier":
                k[i] = k[i] + rate * (level * xp.sin(moment * t) - y[i]).clip(0, None)
            elif kind == "drain":
                k[i] = k[i] + 1 - level * xp.sqrt(abs(y[i]))
            elif kind == "exchange":
                flow = rate * (t < moment) * (y[j] - y[i])
            elif kind == "diode":
                flow = rate * (y[j] - y[i]).clip(0, None)
            else:
                flow = rate**0.5 * (y[j] * abs(y[j]) - y[i])
            k[i] = k[i] + flow
            k[j] = k[j] - flow
        return xp.stack(k)

    def as_tensors(self) -> list[Tensor]:
        """The arguments of `any_field`. A term of no kind pads."""
        rows = [[TERMS.index(kind), *others] for kind, *others in self.terms]
        rows += [[-1, 0, 0, 0, 0, 0]] * (3 - len(rows))
        return [torch.tensor(x, dtype=self.dtype) for x in (self.inflows, self.leaks, rows)]

    def by_scipy(self, rtol: float) -> np.ndarray | None:
        """Restarted at each switch, with steps too short to miss a rectifier's peak."""
        switches = [x[-1] for x in self.terms if x[-1] < self.t[-1]]
        states, calls = {0.0: self.y0}, itertools.count()
        for t0, t1 in itertools.pairwise(sorted({*self.t, *switches})):

            def field(s: float, y: np.ndarray, t0: float = t0, t1: float = t1) -> np.ndarray:
                if next(calls) > 20_000:
                    raise TimeoutError
                return self.slope(np, np.float64(min(t0 + s, np.nextafter(t1, 0))), y)

            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    found = solve_ivp(
                        field,
                        (0, t1 - t0),
                        states[t0],
                        "BDF",
                        rtol=rtol,
                        atol=rtol / 100,
                        max_step=0.02,
                    )
            except TimeoutError:
                return None
            if not found.success:
                return None
            states[t1] = found.y[:, -1]
        return np.array([states[t] for t in self.t])

    def outcome(self, compile: bool = False) -> str:
        # LSODA is no reference here: it can stay on a rectifier's source after the release.
        truth = self.by_scipy(max(self.rtol * 1e-4, 1e-10))
        if truth is None:
            return "no reference"

        def func(t: Tensor, y: Tensor) -> Tensor:
            return self.slope(torch, t.reshape(()), y.squeeze(0)).unsqueeze(0)

        try:
            post = odeint_posterior(
                any_field if compile else func,
                torch.tensor(self.y0[None], dtype=self.dtype),
                self.t,
                rtol=self.rtol,
                atol=self.rtol / 10,
                method="radau5",
                options={"per_sample": self.per_sample, "max_num_steps": 5000, "compile": compile},
                args=self.as_tensors() if compile else (),
            )
        except SolverError:
            return "SolverError"
        error, bar = abs(post.mean.squeeze(1).numpy() - truth), post.stddev.squeeze(1).numpy()
        scaled = error / (self.rtol * (0.1 + abs(truth)))
        for multiple in (1, 10, TOLERANCES):
            if (close := scaled <= multiple).all():
                return f"within {multiple} x the tolerance"
        return f"within {BARS} stddevs" if (close | (error <= BARS * bar)).all() else "wrong"


class CoupledRectifier(RandomField):
    """Two compartments that a rectifier charges, with two stiff links that can hide its release."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed + 10**7)
        draw = np.random.default_rng(seed)
        self.size, self.y0 = 2, np.zeros(2)
        self.leaks, self.inflows = 10 ** draw.uniform(-1, 0, 2), draw.uniform(0.1, 1, 2)
        rate, (level, moment) = 10 ** draw.uniform(6, 8), draw.uniform(0.5, 3, 2).tolist()
        self.terms = [("rectifier", 1, 0, rate, level, moment / 2)]
        for kind in draw.choice(["diode", "reaction", "exchange"], 2):
            i, rate = int(draw.integers(2)), 10 ** draw.uniform(5, 8)
            self.terms.append((str(kind), i, 1 - i, rate, draw.uniform(0.5, 3, 2)[0], np.inf))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", type=int, default=2000, help="a fifth as many are coupled")
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    arguments.add_argument("--compile", action="store_true", help="solve in kernels")
    options = arguments.parse_args()
    warnings.simplefilter("error", CompileWarning)
    start(options.device)
    for family, count in ((CoupledRectifier, options.cases // 5), (RandomField, options.cases)):
        seeds = collections.defaultdict(list)
        for seed in range(options.first, options.first + (1 if options.quick else count)):
            seeds[family(seed).outcome(options.compile)].append(seed)
        rows = [[name, len(found), found[:12]] for name, found in sorted(seeds.items())]
        table(f"radau5 on {family.__name__}", ["outcome", "cases", "first seeds"], rows)


if __name__ == "__main__":
    main()
