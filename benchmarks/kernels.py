"""Kernels on sweeps and on small networks, against our eager solve, diffrax and torchdiffeq."""

import resource
import sys
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torchdiffeq
from harness import in_new_process, parser, race, start, table, timed
from peers import with_jax
from torch import Tensor, nn
from workloads import Sweep, sweeps

from torch_gmrk import odeint, odeint_posterior

CPU, RTOL, ATOL = torch.device("cpu"), 1e-8, 1e-8
NETWORKS = [
    ((2, 50, 2), 16),
    ((4, 32, 32, 4), 64),
    ((8, 64, 64, 8), 256),
    ((16, 128, 128, 16), 256),
]


def sweep_runner(sweep: Sweep, work: str, compile: bool, threads: int = 1) -> Callable[[], Tensor]:
    options = {"per_sample": True, "compile": compile}

    def run() -> Tensor:
        torch.set_num_threads(threads)
        parameter = sweep.parameter.clone().requires_grad_(work == "gradient")
        given: Any = {"rtol": RTOL, "atol": ATOL, "options": options, "args": (parameter,)}
        if work == "error bars":
            y = odeint_posterior(sweep.func, sweep.y0, sweep.t, **given).mean
        else:
            y = odeint(sweep.func, sweep.y0, sweep.t, **given)
        if work == "gradient":
            y.backward(y.detach())
        torch.set_num_threads(1)
        return y.detach()

    return run


def product_runner(threads: int) -> Callable[[], Tensor]:
    """A matrix product shows what a second thread can gain on this machine."""
    matrix = torch.randn(1500, 1500, dtype=torch.float64)

    def run() -> Tensor:
        torch.set_num_threads(threads)
        product = matrix @ matrix
        torch.set_num_threads(1)
        return product

    return run


def check_accuracy(sweep: Sweep, runs: dict[str, Callable[[], Any]]) -> None:
    """The kernel's error must be no larger than any peer's, but for a fifth."""
    options, args = {"per_sample": True}, (sweep.parameter[:256],)
    exact = odeint(
        sweep.func, sweep.y0[:256], sweep.t, rtol=1e-13, atol=1e-13, options=options, args=args
    )
    errors = {
        name: np.linalg.norm(np.asarray(run())[:, :256] - exact.numpy())
        for name, run in runs.items()
    }
    if not errors["kernel"] <= 1.2 * min(errors.values()):
        raise SystemExit(f"The errors on {sweep.name} are not alike: {errors}.")


def thread_gains(sweep: Sweep, work: str, quick: bool) -> list[float]:
    runs = {f"kernel {n}": sweep_runner(sweep, work, True, n) for n in (1, 2)}
    runs |= {f"product {n}": product_runner(n) for n in (1, 2)}
    times = race(runs, CPU, 0, 1 if quick else 11)
    return [times[f"{x} 1"] / times[f"{x} 2"] for x in ("kernel", "product")]


def sweep_table(members: int, quick: bool) -> None:
    jax, rows = with_jax(quick), []
    for sweep in sweeps(members)[: 1 if quick else None]:
        for work in ("solution", "error bars", "gradient")[: 1 if quick else 3]:
            runs = {
                "kernel": sweep_runner(sweep, work, True),
                "eager": sweep_runner(sweep, work, False),
            }
            if jax and work == "solution":
                import jax_peers

                # Its error estimate is Shampine's, like ours, so equal tolerances mean the same.
                runs["diffrax"] = jax_peers.sweep_runner(sweep, RTOL, ATOL)
            if work == "solution":
                check_accuracy(sweep, runs)
            times = race(runs, CPU, 0, 1 if quick else 3)
            peers = ("eager", "diffrax")
            over = [times[x] / times["kernel"] if x in times else None for x in peers]
            gains = thread_gains(sweep, work, quick)
            rows.append([sweep.name, work, 1e3 * times["kernel"], *over, *gains])
    header = ["system", "work", "kernel, ms", "eager over it", "diffrax over it"]
    header += ["gain of two threads", "that of torch.mm"]
    table(f"Per-sample sweeps of {members:,} members", header, rows)


class Network(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        layers = [x for a, b in pairwise(widths) for x in (nn.Linear(a, b), nn.Tanh())]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self.layers(y)


def training_step(
    solve: Callable[..., Tensor], func: nn.Module, y0: Tensor, repeats: int = 1, **options: Any
) -> Callable[[], Tensor]:
    t = torch.linspace(0, 2, 41)

    def run() -> Tensor:
        for _ in range(repeats):
            func.zero_grad()
            solve(func, y0, t, method="rk4", options=options).square().mean().backward()
        return next(func.parameters()).grad.clone()

    return run


def network_table(quick: bool) -> None:
    """Each turn is several steps in a row, as in a training loop."""
    rows, steps = [], 1 if quick else 8
    for widths, batch in NETWORKS[: 1 if quick else None]:
        func, y0 = Network(widths), torch.randn(batch, widths[0])
        runs = {
            "kernel": training_step(odeint, func, y0, steps, compile=True),
            "torchdiffeq": training_step(torchdiffeq.odeint, func, y0, steps),
        }
        torch.testing.assert_close(runs["kernel"](), runs["torchdiffeq"](), rtol=1e-3, atol=1e-5)
        times = race(runs, CPU, 0 if quick else 6.0)
        name = "-".join(map(str, widths))
        rows.append(
            [name, batch, 1e3 * times["kernel"] / steps, times["torchdiffeq"] / times["kernel"]]
        )
    header = ["network", "batch", "kernel, ms", "torchdiffeq over it"]
    table("A training step through 40 rk4 steps, float32", header, rows)


def peak_bytes() -> int:
    """On Linux, `ru_maxrss` starts from the parent's."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measure(case: str) -> None:
    """Print figures that need a new process: a first call's time, or the bars' time and memory."""
    torch.set_num_threads(1)
    if case == "network":
        print(
            timed(training_step(odeint, Network((2, 50, 2)), torch.randn(16, 2), compile=True), CPU)
        )
    elif not case.isdigit():
        print(timed(sweep_runner(sweeps(32768)[0], case, True), CPU))
    else:
        sweep_runner(sweeps(64)[1], "error bars", True)()
        run, before = sweep_runner(sweeps(int(case))[1], "error bars", True), peak_bytes()
        run()
        print((peak_bytes() - before) / 1e6, min(timed(run, CPU) for _ in range(3)))


def overheads() -> None:
    cases = ("network", "solution", "error bars", "gradient")
    rows: list[list[object]] = [
        [f"first call: {x}, s", *in_new_process(__file__, x)] for x in cases
    ]
    func, y0, t = Network((2, 50, 2)), torch.randn(16, 2), torch.tensor([0, 1e-3])
    for method in ("euler", "dopri5"):
        with torch.no_grad():
            run = {
                method: lambda m=method: odeint(func, y0, t, method=m, options={"compile": True})
            }
            rows.append([f"later call: a step of {method}, ms", 1e3 * race(run, CPU, 0.5)[method]])
    table("With an empty cache, and afterwards", ["call", "time"], rows)
    rows = [[members, *in_new_process(__file__, str(members))] for members in (100_000, 1_000_000)]
    table("Error bars on Lotka-Volterra systems, 11 outputs", ["members", "MB", "s"], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--measure", help="used by this script, for figures from a new process")
    options = arguments.parse_args()
    if options.measure:
        return measure(options.measure)
    start(CPU)
    network_table(options.quick)
    sweep_table(256 if options.quick else 32768, options.quick)
    return None if options.quick else overheads()


if __name__ == "__main__":
    main()
