"""Peak memory of a training pass in each gradient mode, and whether repeated solves leak.

Each figure is the growth of a fresh process's peak resident memory (on CUDA, of its allocator's
peak), so it includes the graph's nodes and the allocator's waste.
"""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from harness import PeakMemory, parser, start, table
from workloads import MLP

import torch_gmrk

PASSES: dict[str, tuple[Callable[..., Any], bool]] = {
    "backpropagation": (torch_gmrk.odeint, False),
    "checkpoint": (torch_gmrk.odeint, True),
    "adjoint": (torch_gmrk.odeint_adjoint, False),
    "posterior": (torch_gmrk.odeint_posterior, False),
    "posterior, checkpoint": (torch_gmrk.odeint_posterior, True),
}


def peak(device: torch.device) -> float:
    """In MiB."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def growth(name: str, steps: int, device: torch.device, repeats: int = 0) -> float:
    """The growth over one pass or, after a few to settle, over `repeats` more."""
    torch.set_num_threads(1)
    solve, checkpoint = PASSES[name]
    func, y0 = MLP(64, 128).to(device), torch.randn(256, 64, device=device)

    def run(y0: torch.Tensor, steps: int) -> None:
        options = {"step_size": 1 / steps, "checkpoint": checkpoint}
        y = solve(func, y0, [0, 1], method="rk4", options=options)
        (y if isinstance(y, torch.Tensor) else y.mean + y.stddev).sum().backward()

    for _ in range(repeats or 1):
        run(*((y0, steps) if repeats else (y0[:8], 2)))
    before = peak(device)
    for _ in range(repeats or 1):
        run(y0, steps)
    return peak(device) - before


def held(solve: Callable[..., Any], steps: int, device: torch.device) -> float:
    """These are a few MiB, which resident memory is too coarse to compare."""
    func, y0 = MLP(64, 128).to(device), torch.randn(256, 64, device=device)
    with torch.no_grad(), PeakMemory() as meter:
        solve(func, y0, [0, 1], method="rk4", options={"step_size": 1 / steps})
    return meter.peak / 2**20


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    context = multiprocessing.get_context("spawn")

    def measure(name: str, steps: int, **kwargs: Any) -> float:
        with ProcessPoolExecutor(1, context) as fresh:
            return fresh.submit(growth, name, steps, options.device, **kwargs).result()

    if options.quick:
        print(f"checkpoint, 10 steps: {measure('checkpoint', 10):.0f} MiB")
        return
    rows = [
        [name, measure(name, 100), measure(name, 1000), measure(name, 10, repeats=50)]
        for name in PASSES
    ]
    plain = {False: rows[0][2], True: rows[3][2]}
    rows = [[*row[:3], plain["posterior" in row[0]] / row[2], row[3]] for row in rows]
    header = ["gradient", "100 steps", "1,000 steps", "times below plain", "50 more solves"]
    table("Training the latent MLP with rk4: peak memory in MiB", header, rows)
    solves = torch_gmrk.odeint, torch_gmrk.odeint_posterior
    rows = [
        [solve.__name__, *(held(solve, n, options.device) for n in (100, 1000))] for solve in solves
    ]
    table("Without autograd: peak of live tensors in MiB", ["solve", *header[1:3]], rows)


if __name__ == "__main__":
    main()
