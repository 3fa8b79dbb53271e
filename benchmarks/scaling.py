"""The cost of ten times the batch, the steps or the outputs, backward included."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from harness import PeakMemory, parser, race, start, table
from workloads import MLP

import torch_gmrk

BASE = {"batch": 64, "steps": 20, "outputs": 20}
SOLVES: dict[str, dict[str, Any] | None] = {
    "odeint": None,
    "chain, local": {"calibration": "local"},
    "chain, global": {},
    "per sample, global": {"options": {"per_sample": True}},
    "smooth": {"mode": "smooth"},
    "continue, global": {"mode": "continue"},
}


def training(
    settings: dict[str, Any] | None, device: torch.device, batch: int, steps: int, outputs: int
) -> Callable[[], None]:
    func, y0 = MLP(16, 32).to(device), torch.randn(batch, 16, device=device)
    options = {"step_size": 4 / steps, **(settings or {}).get("options", {})}
    kwargs = {**(settings or {}), "method": "heun3", "options": options}
    t = torch.linspace(0, 4, outputs)

    def run() -> None:
        if settings is None:
            torch_gmrk.odeint(func, y0, t, **kwargs).sum().backward()
        else:
            post = torch_gmrk.odeint_posterior(func, y0, t, **kwargs)
            (post.mean.sum() + post.stddev.sum()).backward()

    return run


def peak(run: Callable[[], None]) -> int:
    with PeakMemory() as meter:
        run()
    return meter.peak


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    rows = []
    for name, settings in list(SOLVES.items())[: 1 if options.quick else None]:
        make = functools.partial(training, settings, options.device)
        runs = {
            "base": make(**BASE),
            **{axis: make(**{**BASE, axis: 10 * n}) for axis, n in BASE.items()},
        }
        times = race(runs, options.device, *((0, 1) if options.quick else (2.0, 7)))
        peaks = {axis: peak(run) for axis, run in runs.items()}
        rows.append(
            [name, *(cost[axis] / cost["base"] for cost in (times, peaks) for axis in BASE)]
        )
    header = [f"{axis}: {cost}" for cost in ("time", "memory") for axis in BASE]
    table(f"Cost of ten times as much, from {BASE}", ["solve", *header], rows)


if __name__ == "__main__":
    main()
