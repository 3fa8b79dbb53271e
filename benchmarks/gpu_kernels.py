"""Kernels for CUDA: their registers and spills, and with `--device cuda` their time.

The first table needs the [cuda] extra, but no GPU. A thread has at most 255 registers.
"""

import re
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from fitting_problems import LOTKA_VOLTERRA
from harness import parser, race, start, table
from kernels import Network
from stiff_problems import robertson
from torch import Tensor

from torch_gmrk import odeint, odeint_filter, odeint_posterior
from torch_gmrk.compiler.native import cuda
from torch_gmrk.errors import CompileWarning

ARCHITECTURES = ("sm_80", "sm_90")
Work = Callable[[bool], Tensor]  # of the option "compile"; a result with a graph is differentiated


def kinds_of_work(count: int, device: torch.device) -> dict[str, Work]:
    like: Any = {"dtype": torch.float64, "device": device}
    logs = torch.tensor(LOTKA_VOLTERRA.truth, **like).log() + torch.rand(count, 4, **like) / 5
    y0, data = torch.ones(count, 1, 2, **like), torch.ones(51, count, 1, 2, **like)
    t, trained = torch.linspace(0, 5, 51, dtype=torch.float64), logs.clone().requires_grad_()
    network, inputs = Network((2, 50, 2)).to(device), torch.randn(count, 2, device=device)
    mixture = torch.tensor([1, 0, 0], **like).repeat(count, 1)

    def sweep(entry: Callable[..., Any], logs: Tensor, compile: bool) -> Any:
        options = {"per_sample": True, "compile": compile}
        return entry(LOTKA_VOLTERRA.func, y0, t[::5], options=options, args=(logs,))

    def kinetics(t: Tensor, y: Tensor) -> Tensor:
        return torch.stack(robertson(torch, t, *y.unbind(1)), 1) * trained[:, :1].exp()

    def filtered(compile: bool) -> Tensor:
        given: Any = {"method": "rk4", "options": {"compile": compile}, "args": (trained,)}
        return odeint_filter(
            LOTKA_VOLTERRA.func, y0, t, data, noise_std=1, process_std=1, **given
        ).log_likelihood

    return {
        "a sweep with dopri5": lambda compile: sweep(odeint, logs, compile),
        "with error bars": lambda compile: sweep(odeint_posterior, logs, compile).stddev,
        "with a gradient": lambda compile: sweep(odeint, trained, compile),
        "a 2-50-2 network with rk4": lambda compile: odeint(
            network, inputs, t, method="rk4", options={"compile": compile}
        ),
        "the full filter with rk4": filtered,
        "Robertson's problem with radau5": lambda compile: odeint(
            kinetics,
            mixture,
            [0, 100],
            rtol=1e-4,
            method="radau5",
            options={"per_sample": True, "compile": compile},
        ),
    }


class _Sources:
    """A driver that keeps the sources, and refuses to start them."""

    def __init__(self) -> None:
        self.listed: list[str] = []

    def load(self, source: str) -> Any:
        self.listed.append(source)

        def refuse(*_: object) -> None:
            raise cuda.NotCompiled("there is no GPU")

        return refuse


def resources(name: str, work: Work) -> list[list[object]]:
    sources, rows = _Sources(), []
    with mock.patch.object(cuda, "driver_for", lambda _: sources), warnings.catch_warnings():
        warnings.simplefilter("ignore", CompileWarning)
        work(True)
    for source in sorted(sources.listed, key=lambda x: "#define GRADIENTS 1" in x):
        began = time.perf_counter()
        reports = [cuda.compile_cubin(source, x)[1] for x in ARCHITECTURES]
        seconds = (time.perf_counter() - began) / len(reports)
        patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
        figures = [
            ", ".join(str(combine(map(int, re.findall(pattern, x)))) for x in reports)
            for pattern, combine in zip(patterns, (max, sum, max), strict=True)
        ]
        rows.append(
            [name, "backward" if "#define GRADIENTS 1" in source else "forward", *figures, seconds]
        )
    return rows


def times(name: str, work: Work, device: torch.device) -> list[object]:
    def run(compile: bool) -> None:
        if (result := work(compile)).requires_grad:
            result.sum().backward()

    found = race({"kernel": lambda: run(True), "eager": lambda: run(False)}, device, 1, 3)
    return [name, 1e3 * found["kernel"], found["eager"] / found["kernel"]]


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    small = list(kinds_of_work(2, torch.device("cpu")).items())[: 1 if options.quick else None]
    header = ["work", "kernel", "registers", "spilled bytes", "stack bytes", "s to compile"]
    table(
        f"NVRTC for {' and '.join(ARCHITECTURES)}",
        header,
        (row for x in small for row in resources(*x)),
    )
    if options.device.type == "cuda":
        warnings.simplefilter("error", CompileWarning)
        rows = (times(*x, options.device) for x in kinds_of_work(32768, options.device).items())
        table("32,768 members", ["work", "kernel, ms", "eager over it"], rows)


if __name__ == "__main__":
    main()
