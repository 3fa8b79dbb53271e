"""radau5: its accuracy and error bars, and its speed beside SciPy and diffrax."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from harness import PeakMemory, parser, race, start, table
from peers import with_jax
from scipy.integrate import solve_ivp
from stiff_problems import StiffProblem, stiff_problems
from torch import Tensor

from torch_gmrk import odeint, odeint_posterior

RTOL = 1e-5
SAMPLE = 16  # members on which SciPy's loop is timed, and diffrax's tolerance is chosen


def steps_to_end(problem: StiffProblem, rtol: float) -> int:
    """Outputs between steps take more, since their error is controlled too and SciPy's is not."""
    settings = {"method": "radau5", "rtol": rtol, "atol": rtol * problem.floor, "calibration": 1.0}
    return odeint_posterior(problem.func, problem.y0, [0, problem.end], **settings).stats.accepted


def accuracy(problems: list[StiffProblem], tolerances: list[float]) -> None:
    rows, close = [], []
    for problem in problems:
        ratios = []
        for rtol in tolerances:
            post = odeint_posterior(
                problem.func,
                problem.y0,
                problem.t,
                method="radau5",
                rtol=rtol,
                atol=rtol * problem.floor,
            )
            theirs, steps = problem.by_scipy(rtol)
            series = post.mean - problem.truth, theirs - problem.truth, post.stddev
            error, their_error, bar = (float(problem.scaled(x, rtol).norm()) for x in series)
            ratios.append(
                (
                    steps_to_end(problem, rtol) / steps,
                    post.stats.accepted / steps,
                    error / their_error,
                    bar / error,
                )
            )
        to_end, with_outputs, errors, bars = zip(*ratios, strict=True)
        close += [0.5 <= bar <= 2 for bar in bars]
        rows.append(
            [
                problem.name,
                max(to_end),
                max(with_outputs),
                statistics.geometric_mean(errors),
                min(bars),
                max(bars),
            ]
        )
    header = [
        "problem",
        "steps to the end / SciPy's, most",
        "with the outputs",
        "error / SciPy's",
        "stddev / error, least",
        "most",
    ]
    table(
        f"radau5 at rtol {tolerances[0]:g} to {tolerances[-1]:g}, with 40 outputs between steps",
        header,
        rows,
    )
    print(f"\nThe stddev is within 2x of the true error in {sum(close)} of {len(close)} solves.")


class Ensemble:
    """Copies of a problem with their own initial values, each running at its own pace."""

    def __init__(self, problem: StiffProblem, size: int, compile: bool = False) -> None:
        generator = torch.Generator().manual_seed(0)
        jitter = torch.rand(size, 1 + len(problem.start), generator=generator, dtype=torch.float64)
        self.problem, self.paces, self._compile = problem, 0.5 + jitter[:, :1], compile
        self.y0 = problem.y0 * (0.9 + 0.2 * jitter[:, 1:])
        self.exact = self.ours(1e-9, train=False)

    def ours(self, rtol: float, train: bool) -> Tensor:
        problem, paces = self.problem, self.paces.clone().requires_grad_(train)
        options = {"per_sample": True, "compile": self._compile}
        kwargs = {"rtol": rtol, "atol": rtol * problem.floor, "options": options}
        y = odeint(
            lambda t, y: paces * problem.func(t, y.T).T,
            self.y0,
            [0, problem.end],
            method="radau5",
            **kwargs,
        )[-1]
        if train:
            y.sum().backward()
        return y.detach()

    def scipy(self) -> None:
        problem = self.problem
        for y0, pace in zip(self.y0[:SAMPLE].numpy(), self.paces.flatten().tolist(), strict=False):
            field = functools.partial(lambda pace, t, y: pace * problem.field(np, t, y), pace)
            solve_ivp(field, (0, problem.end), y0, "Radau", rtol=RTOL, atol=RTOL * problem.floor)

    def error(self, y: Any) -> float:
        scaled = (torch.from_numpy(np.asarray(y).copy()) - self.exact) / (
            self.problem.floor + self.exact.abs()
        )
        return float(scaled.square().mean(1).sqrt().median())

    def diffrax_rtol(self) -> float:
        """Its loosest tolerance, in factors of two, whose error is at most 1.5 times ours."""
        import jax_peers

        solve = jax_peers.kvaerno(self.problem, self.y0, self.paces, train=False)
        ours, rtol = self.error(self.ours(RTOL, False)), 16 * RTOL
        while rtol > 1e-10 and not self.error(solve(rtol)) <= 1.5 * ours:
            rtol /= 2
        return rtol

    def diffrax_at_our_error(self, train: bool) -> Callable[[], Any]:
        import jax_peers

        rtol = Ensemble(self.problem, SAMPLE, self._compile).diffrax_rtol()
        return functools.partial(jax_peers.kvaerno(self.problem, self.y0, self.paces, train), rtol)


def speed_rows(
    problems: list[StiffProblem], size: int, jax: bool, rounds: int, compile: bool
) -> Iterator[list[object]]:
    cpu = torch.device("cpu")
    for train in (False, True):
        label, ratios = f"batch of {size}, {'training' if train else 'forward'}", []
        for problem in problems:
            ensemble = Ensemble(problem, size, compile)
            runs = {"ours": functools.partial(ensemble.ours, RTOL, train)}
            runs |= {} if train else {"scipy": ensemble.scipy}
            if jax and not (train and compile):  # its gradient of a large batch takes too long
                runs["diffrax"] = ensemble.diffrax_at_our_error(train)
            times = race(runs, cpu, 0, rounds)
            if not train:
                times["scipy"] *= size / min(size, SAMPLE)
            ratios.append(
                [
                    times[name] / times["ours"] if name in times else None
                    for name in ("scipy", "diffrax")
                ]
            )
            yield [label, problem.name, *ratios[-1], times["ours"]]
        means = [
            None if None in column else statistics.geometric_mean(column)
            for column in zip(*ratios, strict=True)
        ]
        yield [label, "geometric mean", *means, None]


def speed(
    problems: list[StiffProblem], size: int, jax: bool, rounds: int, compile: bool = False
) -> None:
    table(
        "Their time over ours, with per-sample steps",
        ["solve", "problem", "SciPy", "diffrax", "ours, s"],
        speed_rows(problems, size, jax, rounds, compile),
    )


def single_solves(problems: list[StiffProblem], rounds: int) -> None:
    """With SciPy on a NumPy field, and on the same PyTorch field as we."""
    rows = []
    for problem in problems:
        span, tolerances = (0, problem.end), {"rtol": RTOL, "atol": RTOL * problem.floor}

        def through_torch(t: float, y: np.ndarray, problem: StiffProblem = problem) -> np.ndarray:
            return problem.func(torch.tensor(t, dtype=torch.float64), torch.from_numpy(y)).numpy()

        fields = {"numpy": functools.partial(problem.field, np), "torch": through_torch}
        runs = {
            name: functools.partial(solve_ivp, field, span, problem.start, "Radau", **tolerances)
            for name, field in fields.items()
        }
        runs["ours"] = functools.partial(
            odeint, problem.func, problem.y0, span, method="radau5", **tolerances
        )
        with torch.no_grad():
            times = race(runs, torch.device("cpu"), 0, rounds)
        rows.append([problem.name, *(times["ours"] / times[name] for name in fields)])
    means = map(statistics.geometric_mean, list(zip(*rows, strict=True))[1:])
    header = ["problem", "SciPy with a NumPy field", "with the PyTorch field"]
    table("A single solve: our time over theirs", header, [*rows, ["geometric mean", *means]])


def reaction_diffusion(sides: list[int]) -> None:
    """Allen and Cahn's equation on a periodic square, solved and differentiated with "free"."""
    rows = []
    for side in sides:
        rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

        def func(t: Tensor, u: Tensor, rate: Tensor) -> Tensor:
            around = u.roll(1, 0) + u.roll(-1, 0) + u.roll(1, 1) + u.roll(-1, 1)
            return 25 * (around - 4 * u) + rate * (u - u**3)

        y0, began = torch.randn(side, side, dtype=torch.float64), time.perf_counter()
        with PeakMemory() as meter:
            y = odeint(
                func,
                y0,
                [0, 10],
                args=(rate,),
                method="radau5",
                rtol=1e-3,
                atol=1e-5,
                options={"jacobian": "free"},
            )
            y[-1].square().mean().backward()
        rows.append(
            [side**2, meter.peak / 2**20, meter.peak / y0.nbytes, time.perf_counter() - began]
        )
    table(
        "Reaction-diffusion, forward and backward",
        ["elements", "peak MiB", "peak over the state", "seconds, metered"],
        rows,
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["accuracy", "single", "speed", "memory"])
    options = arguments.parse_args()
    if options.device.type != "cpu":
        arguments.error("the peers of this benchmark run on the CPU")
    start(options.device)
    problems, quick = stiff_problems(), options.quick
    if options.only in (None, "accuracy"):
        accuracy(
            problems[6:7] if quick else problems,
            [1e-3] if quick else [1e-3, 1e-4, 1e-5, 1e-6, 1e-7],
        )
    if options.only in (None, "single"):
        single_solves(problems[6:7] if quick else problems, 1 if quick else 5)
    if options.only in (None, "speed"):
        speed(
            problems[6:7] if quick else problems[:4],
            2 if quick else 256,
            with_jax(quick),
            1 if quick else 3,
        )
    if options.only in (None, "memory"):
        reaction_diffusion([3] if quick else [50, 100])


if __name__ == "__main__":
    main()
