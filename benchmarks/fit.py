"""`fit` beside SciPy's least_squares on solve_ivp with a NumPy field, from the same starts."""

import contextlib
import itertools
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import boehm
import numpy as np
import torch
from fitting_problems import NEURON, SYSTEMS, System
from harness import in_new_process, parser, race, start, table
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from torch_gmrk import Param, fit
from torch_gmrk.errors import CompileWarning

CPU, TOLERANCES, QUIET = torch.device("cpu"), {"rtol": 1e-7, "atol": 1e-9}, {"progress": False}


def clocked(run: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return run(*arguments), time.perf_counter() - began


def scipy_fit(predict: Callable[[np.ndarray], Any], data: Any, guess: Any, **more: Any) -> Any:
    """Least squares in the logarithms. A solve that fails counts as a large error."""

    def residuals(logs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            errors = (predict(np.exp(logs)) - data).ravel()
        return np.nan_to_num(errors, nan=1e3, posinf=1e3, neginf=1e3)

    return least_squares(residuals, np.log(guess), max_nfev=100, **more)


def solved(field: Any, y0: Any, t: np.ndarray, method: str) -> np.ndarray:
    """A solve is given up after 100,000 calls, or one that has turned stiff would take minutes."""
    calls = itertools.count()

    def limited(t: float, y: np.ndarray) -> Any:
        if next(calls) > 100_000:
            raise TimeoutError
        return field(t, y)

    with contextlib.suppress(TimeoutError):
        y = solve_ivp(limited, (t[0], t[-1]), y0, method, t, **TOLERANCES).y.T
        if len(y) == len(t):
            return y
    return np.full((len(t), len(y0)), np.nan)


class Contest:
    """Both fit the same noisy series, whose stddev they know. They return the log-likelihood."""

    def __init__(self, system: System) -> None:
        self.system, self.t = system, system.t.numpy()
        self.data = system.measure(system.solution(system.t)).numpy()
        self.constant = np.isfinite(self.data).sum() * np.log(system.noise * np.sqrt(2 * np.pi))

    def ours(self, guess: np.ndarray, starts: int = 16) -> float:
        system, params = self.system, {f"p{i}": Param(x, lower=0) for i, x in enumerate(guess)}
        given = {"noise": system.noise, "starts": starts, "options": QUIET}
        func = lambda t, y, p: system.slopes(torch, y, list(p.values()))  # noqa: E731
        return fit(func, system.y0, self.t, self.data, params, **given).log_likelihood

    def scipy(self, guess: np.ndarray) -> float:
        system = self.system

        def predict(p: np.ndarray) -> np.ndarray:
            y = solved(lambda t, y: system.slopes(np, y, p), system.y0, self.t, "RK45")
            return y[:, : system.observed]

        cost = scipy_fit(predict, self.data[:, : system.observed], guess).cost
        return -cost / system.noise**2 - self.constant


def far_starts(system: System, count: int, peer_count: int) -> list[object]:
    contest, truth = Contest(system), np.array(system.truth, float)
    guesses = truth * 4 ** np.random.default_rng(0).uniform(-1, 1, (count, len(truth)))
    # Near enough that the noise decides, and by each solver, since chaos magnifies their errors.
    best = min(contest.ours(truth), contest.scipy(truth)) - 0.5
    contest.ours(guesses[0]), contest.ours(guesses[0], 1)
    runs = [
        [clocked(contest.ours, x) for x in guesses],
        [clocked(contest.ours, x, 1) for x in guesses],
    ]
    runs.append([clocked(contest.scipy, x) for x in guesses[:peer_count]])
    found = [f"{sum(value > best for value, _ in each)} of {len(each)}" for each in runs]
    ours, _, theirs = (
        statistics.median(seconds for _, seconds in each[:peer_count]) for each in runs
    )
    return [system.name, *found, ours, theirs / ours]


def boehm_fit(starts: list[dict[str, float]]) -> Any:
    params = {name: Param(value, *boehm.BOUNDS) for name, value in starts[0].items()}
    return fit(
        lambda t, y, p: boehm.slopes(torch, t, y, p),
        boehm.Y0,
        boehm.T,
        boehm.DATA,
        params,
        observe=lambda t, y, p: boehm.measured(y),
        starts=starts,
        options=QUIET,
    )


def boehm_by_scipy(guess: dict[str, float]) -> float:
    """It is given the optimum's stddevs, which `fit` must find."""

    def predict(values: np.ndarray) -> np.ndarray:
        p = dict(zip(guess, values, strict=True))
        y = solved(lambda t, y: boehm.slopes(np, t, y, p), boehm.Y0, boehm.T, "LSODA")
        return np.array(boehm.measured(y.T)).T / boehm.NOISE

    given = {"bounds": np.log(boehm.BOUNDS), "diff_step": 1e-4}
    errors = scipy_fit(predict, boehm.DATA / boehm.NOISE, list(guess.values()), **given).fun
    variances = ((errors.reshape(-1, 3) * boehm.NOISE) ** 2).mean(0)
    return -len(boehm.T) / 2 * (np.log(2 * np.pi * variances) + 1).sum()


def boehm_starts(count: int) -> list[dict[str, float]]:
    factors = 3 ** np.random.default_rng(0).uniform(-1, 1, (count, 6))
    values = (factors * list(boehm.OPTIMUM.values())).clip(*boehm.BOUNDS)
    return [dict(zip(boehm.OPTIMUM, row, strict=True)) for row in values]


def stiff_fit(count: int) -> None:
    starts = boehm_starts(count)
    boehm_fit(starts)
    result, ours = clocked(boehm_fit, starts)
    values, theirs = clocked(lambda: [boehm_by_scipy(x) for x in starts])
    unknown = ", ".join(name for name, x in result.stderr.items() if x.isinf().any())
    rows = [
        [
            "fit",
            f"{result.log_likelihood:.3f}",
            int((result.starts > -138.23).sum()),
            ours,
            unknown,
        ],
        ["SciPy", f"{max(values):.3f}", sum(x > -138.23 for x in values), theirs, None],
    ]
    header = ["", "best log-likelihood", "starts above -138.23", "s", "named as undetermined"]
    table(
        f"Boehm's model from {count} starts; SciPy takes {theirs / ours:.0f} times as long",
        header,
        rows,
    )


def absorption(series: int, times: int) -> Callable[[], Any]:
    """Oral doses that differ by series, with three shared unknowns."""
    t, doses = np.linspace(0.25, 24, times)[:, None], np.linspace(1, 2, series)
    levels = doses / 0.5 * 1.5 / (1.5 - 0.1) * (np.exp(-0.1 * t) - np.exp(-1.5 * t))
    data = (levels + 0.1 * np.random.default_rng(0).normal(size=levels.shape))[..., None]
    params = {"ka": Param(1, 0), "ke": Param(0.05, 0), "volume": Param(1, 0), "dose": doses}
    return lambda: fit(
        lambda t, y, p: [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]],
        lambda p: [p["dose"], 0],
        t[:, 0],
        data,
        params,
        observe=lambda t, y, p: y[1] / p["volume"],
        t0=0,
        options=QUIET,
    )


def peak_memory(run: Callable[[], Any]) -> float:
    """The peak of NumPy's arrays and Python's objects, in MiB. Tensors are freed batch by batch."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def scaling() -> None:
    rows = []
    for name, sizes in {
        "10 to 100 series": [(10, 20), (100, 20)],
        "100 to 1,000 series": [(100, 20), (1000, 20)],
        "100 to 1,000 measurements": [(1, 100), (1, 1000)],
        "1,000 to 10,000 measurements": [(1, 1000), (1, 10000)],
    }.items():
        runs = {str(size): absorption(*size) for size in sizes}
        small, large = race(runs, CPU, 0, 3).values()
        less, more = map(peak_memory, runs.values())
        rows.append([name, large / small, more / less, large, more])
    table("Ten times the data", ["from", "time", "memory", "then s", "and MiB"], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--measure", help="used by this script, for a first call's time")
    arguments.add_argument("--only", choices=["far", "stiff", "scaling", "first"])
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", CompileWarning)
    if options.measure:
        run = (
            absorption(1, 20)
            if options.measure == "absorption"
            else lambda: boehm_fit(boehm_starts(32))
        )
        return print(clocked(run)[1])
    start(CPU)
    if options.only in (None, "far"):
        cases = [(SYSTEMS[0], 1, 1)] if options.quick else [(x, 40, 8) for x in (*SYSTEMS, NEURON)]
        header = ["system", "fit", "with starts=1", "SciPy", "fit, s", "SciPy's time over it"]
        table("Best fits from a guess up to 4x off", header, (far_starts(*x) for x in cases))
    if options.quick:
        return None
    if options.only in (None, "stiff"):
        stiff_fit(32)
    if options.only in (None, "scaling"):
        scaling()
    if options.only in (None, "first"):
        rows = ([x, *in_new_process(__file__, x)] for x in ("absorption", "Boehm"))
        table("First call with an empty cache", ["model", "s"], rows)
    return None


if __name__ == "__main__":
    main()
