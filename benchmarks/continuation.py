"""Continuation's error against Runge-Kutta's at equal calls of func, and its cost in steps."""

import functools
import statistics

import torch
from harness import parser, race, start, table
from problems import Problem, problems

import torch_gmrk

METHODS = ("gmrk1", "gmrk2", "gmrk3")


def solve(
    problem: Problem, method: str, mode: str, steps: int, device: torch.device
) -> torch_gmrk.Posterior:
    settings = {"method": method, "options": {"step_size": problem.end / steps}, "mode": mode}
    return torch_gmrk.odeint_posterior(
        problem.func, problem.y0.to(device), problem.t, calibration=1.0, **settings
    )


def gain(problem: Problem, method: str, device: torch.device) -> float:
    """Runge-Kutta's error over continuation's, for 1,164 calls each."""
    steps = 1164 // (1 + METHODS.index(method))
    chained, continued = (
        solve(problem, method, mode, steps, device) for mode in ("chain", "continue")
    )
    if chained.stats.calls != continued.stats.calls:
        raise SystemExit(f"Unequal calls: {chained.stats} and {continued.stats}.")
    return float(
        (chained.mean.cpu() - problem.truth).norm() / (continued.mean.cpu() - problem.truth).norm()
    )


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    # The leading problems are those written without constant arrays, which any device can run.
    chosen = problems()[: 2 if options.quick else 15]
    rows = [[p.name, *(gain(p, method, options.device) for method in METHODS)] for p in chosen]
    rows.append(["median", *(statistics.median(row[i] for row in rows) for i in (1, 2, 3))])
    table("Runge-Kutta's error over continuation's", ["problem", *METHODS], rows)

    few, rows = 10 if options.quick else 500, []
    for mode in ("smooth", "continue"):
        run = functools.partial(solve, chosen[0], "gmrk3", mode, device=options.device)
        runs = {str(steps): functools.partial(run, steps) for steps in (few, 10 * few)}
        times = race(runs, options.device, 0, 5)
        rows.append([mode, times[str(10 * few)] / times[str(few)]])
    table(f"Time for {10 * few} steps over time for {few}", ["mode", "ratio"], rows)


if __name__ == "__main__":
    main()
