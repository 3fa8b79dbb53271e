"""Operations and blocking transfers per step, counted on the tests' simulated accelerator."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import torch
import torchdiffeq
from harness import parser, table

import torch_gmrk

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import simulated_device


def counts(library: Any, end: float, method: str, options: dict[str, Any]) -> Counter[str]:
    """For 16 oscillators, with an output in most steps. `func` itself is two operations."""
    signs, calls = torch.tensor([1.0, -1.0]).to("sim"), []

    def func(t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        calls.append(None)
        return y.flip(1) * signs

    y0 = torch.linspace(0.1, 2, 32).view(16, 2).to("sim")
    t = torch.linspace(0, end, int(4 * end) + 1).to("sim")
    before = Counter(simulated_device.counts)
    library.odeint(func, y0, t, method=method, options=options, rtol=1e-5, atol=1e-6)
    found = simulated_device.counts - before
    found["operations"] -= 2 * len(calls)
    found["attempts"] = len(calls) // (4 if method == "rk4" else 6)
    return found


def per_attempt(library: Any, method: str, **options: Any) -> list[float]:
    """The difference between a long solve and a short one leaves out the set-up."""
    short, long = (counts(library, end, method, options) for end in (10.0, 60.0))
    long.subtract(short)
    transfers = long["reads"] + long["uploads"]
    return [long["operations"] / long["attempts"], transfers / long["attempts"]]


def main() -> None:
    parser(__doc__).parse_args()
    if not hasattr(torch, "sim"):
        simulated_device.install()
    rows: list[list[Any]] = []
    for method in ("rk4", "dopri5"):
        ours, theirs = (per_attempt(library, method) for library in (torch_gmrk, torchdiffeq))
        rows.append([method, ours[0], theirs[0], ours[1], theirs[1]])
    operations, transfers = per_attempt(torch_gmrk, "dopri5", per_sample=True)
    rows.append(["dopri5, per sample", operations, None, transfers, None])
    header = ["solve", "operations", "torchdiffeq's", "blocking transfers", "torchdiffeq's"]
    table("Per attempted step, besides func", header, rows)


if __name__ == "__main__":
    main()
