"""Eager speed against torchdiffeq and against the floor, the same calls of func alone."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import torch
import torchdiffeq
from harness import parser, race, start, table
from torch import Tensor
from workloads import ATOL, RTOL, Workload, workloads

import torch_gmrk

OURS = ("odeint", "local", "global")


def solvers(work: Workload, method: str) -> dict[str, Callable[[], Any]]:
    given, settings = (work.func, work.y0, work.t), {"method": method, "rtol": RTOL, "atol": ATOL}
    return {
        "torchdiffeq": lambda: torchdiffeq.odeint(*given, **settings),
        "odeint": lambda: torch_gmrk.odeint(*given, **settings),
        "local": lambda: work.with_bars(method=method, calibration="local"),
        "global": lambda: work.with_bars(method=method, calibration="global"),
    }


def floor(work: Workload, method: str, train: bool) -> Callable[[], None]:
    settings = {"method": method, "rtol": RTOL, "atol": ATOL, "calibration": 1.0}
    calls = torch_gmrk.odeint_posterior(work.func, work.y0, work.t, **settings).stats.calls
    t, cotangent = work.t[0], work.cotangent[0]

    def run() -> None:
        with torch.set_grad_enabled(train):
            if not train:
                for _ in range(calls):
                    work.func(t, work.y0)
                return
            work.func.zero_grad()
            slopes = [work.func(t, work.y0.detach().requires_grad_()) for _ in range(calls)]
            torch.autograd.backward(slopes, [cotangent] * calls)

    return run


def check_accuracy(work: Workload, runs: dict[str, Callable[[], Tensor]]) -> float:
    """Times are compared only if no contender is less accurate than the first, rounding apart."""
    errors = {name: work.error(run()) for name, run in runs.items()}
    reference = next(iter(errors.values()))
    if any(not error <= 1.25 * reference + 1e-7 for error in errors.values()):
        raise SystemExit(f"Unequal accuracy on {work.name}: {errors}")
    return reference


def eager(works: list[Workload], method: str, device: torch.device, seconds: float) -> None:
    rows: list[list[Any]] = []
    for work in works:
        for train in (False, True):
            runs = {
                name: work.runner(solve, train) for name, solve in solvers(work, method).items()
            }
            error = check_accuracy(work, runs)
            times = race(
                {**runs, "floor": floor(work, method, train)}, device, seconds, 9 if seconds else 1
            )
            ratios = [times["torchdiffeq"] / times[name] for name in OURS]
            label = [work.name, "training" if train else "forward"]
            rows.append(
                [
                    *label,
                    *ratios,
                    times["odeint"] / times["floor"],
                    1e3 * times["torchdiffeq"],
                    error,
                ]
            )
    means = [statistics.geometric_mean(row[i] for row in rows) for i in (2, 3, 4)]
    header = ["workload", "pass", *OURS, "odeint / floor", "torchdiffeq, ms", "its error"]
    rows.append(["geometric mean", "", *means, None, None, None])
    table(f"{method}: torchdiffeq's time over ours", header, rows)


def adjoint(works: list[Workload], device: torch.device, seconds: float) -> None:
    rows = []
    for work in works:
        runs, gradients = {}, []
        for library in (torchdiffeq, torch_gmrk):
            solve = functools.partial(
                library.odeint_adjoint, work.func, work.y0, work.t, rtol=RTOL, atol=ATOL
            )
            runs[library.__name__] = work.runner(solve, train=True)
            runs[library.__name__]()
            gradients.append(torch.cat([p.grad.flatten() for p in work.func.parameters()]))
        gap = float((gradients[0] - gradients[1]).norm() / gradients[0].norm())
        if not gap < 100 * RTOL:
            raise SystemExit(f"The adjoint gradients on {work.name} differ by {gap:.1e}.")
        times = race(runs, device, seconds / 2, 3 if seconds else 1)
        rows.append(
            [work.name, times["torchdiffeq"] / times["torch_gmrk"], 1e3 * times["torchdiffeq"], gap]
        )
    header = ["workload", "ratio", "torchdiffeq, ms", "gradients differ by"]
    table("odeint_adjoint with dopri5: torchdiffeq's time over ours", header, rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--horizon", type=float, default=4.0, help="the length of the interval")
    options = arguments.parse_args()
    start(options.device)
    works, seconds = workloads(options.device, options.horizon), 10.0
    if options.quick:
        works, seconds = works[:1], 0.0
    for method in ("dopri5", "rk4"):
        eager(works, method, options.device, seconds)
    adjoint(works, options.device, seconds)


if __name__ == "__main__":
    main()
