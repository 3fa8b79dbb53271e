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


def gains(problem: Problem, method: str, device: torch.device) -> list[float]:
    """The error of the same method and of rk4 over continuation's, for 1,164 calls each."""
    steps = 1164 // (1 + METHODS.index(method))
    continued = solve(problem, method, "continue", steps, device)
    peers = [
        solve(problem, method, "chain", steps, device),
        solve(problem, "rk4", "chain", 1164 // 4, device),
    ]
    if any(peer.stats.calls != continued.stats.calls for peer in peers):
        raise SystemExit(f"Unequal calls: {[each.stats for each in (continued, *peers)]}.")
    error, *others = ((each.mean.cpu() - problem.truth).norm() for each in (continued, *peers))
    return [float(other / error) for other in others]


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    # The leading problems are those written without constant arrays, which any device can run.
    chosen = problems()[: 2 if options.quick else 15]
    rows = []
    for method in METHODS:
        same, rk4 = zip(*(gains(each, method, options.device) for each in chosen), strict=True)
        medians = statistics.median(same), statistics.median(rk4)
        rows.append([method, medians[0], min(same), medians[1], sum(x <= 1 for x in rk4)])
    header = ["method", "the same method: median", "least", "rk4: median", "rk4 is as good on"]
    table(f"Runge-Kutta's error over continuation's, on {len(chosen)} problems", header, rows)

    few, rows = 10 if options.quick else 500, []
    for mode in ("smooth", "continue"):
        run = functools.partial(solve, chosen[0], "gmrk3", mode, device=options.device)
        runs = {str(steps): functools.partial(run, steps) for steps in (few, 10 * few)}
        times = race(runs, options.device, 0, 5)
        rows.append([mode, times[str(10 * few)] / times[str(few)]])
    table(f"Time for {10 * few} steps over time for {few}", ["mode", "ratio"], rows)


if __name__ == "__main__":
    main()
