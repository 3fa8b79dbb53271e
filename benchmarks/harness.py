"""Timing and reporting for all benchmarks."""

import argparse
import gc
import itertools
import operator
import os
import platform
import random
import statistics
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--device", type=torch.device, default="cpu")
    arguments.add_argument(
        "--quick", action="store_true", help="a short run that only checks the script"
    )
    return arguments


def start(device: torch.device) -> None:
    """Use one thread, and print what the figures were measured on."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    elif info.exists():
        models = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = models[0].split(":")[1].strip() if models else name
    print(
        f"{name} ({device}, one thread), "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )


def timed(run: Callable[[], object], device: torch.device) -> float:
    def wait() -> None:
        if device.type != "cpu":
            torch.get_device_module(device).synchronize()

    wait()
    began = time.perf_counter()
    run()
    wait()
    return time.perf_counter() - began


def race(
    contenders: Mapping[str, Callable[[], object]],
    device: torch.device,
    seconds: float,
    rounds: int = 5,
) -> dict[str, float]:
    """Median times, from at least `rounds` rounds in which the contenders take turns at random.

    Each round is first scaled to the typical round's pace, since a shared machine's speed drifts.
    """
    for run in contenders.values():
        run()
    gc.collect()
    gc.freeze()  # or a collection's time would depend on what happens to be imported
    times: dict[str, list[float]] = {name: [] for name in contenders}
    shuffler = random.Random(0)  # whoever follows another library starts with cold caches
    deadline, done = time.perf_counter() + seconds, 0
    while done < rounds or time.perf_counter() < deadline:
        for name in shuffler.sample(list(contenders), len(contenders)):
            times[name].append(timed(contenders[name], device))
        done += 1
    gc.unfreeze()
    paces = [statistics.geometric_mean(each) for each in zip(*times.values(), strict=True)]
    scales = [statistics.median(paces) / pace for pace in paces]
    return {
        name: statistics.median(map(operator.mul, each, scales)) for name, each in times.items()
    }


def in_new_process(script: str, case: str) -> list[float]:
    """The numbers that `script --measure case` prints, with an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"TORCH_GMRK_CACHE": cache}
        command = [sys.executable, script, "--measure", case]
        return list(map(float, subprocess.check_output(command, env=environment).split()))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table; floats get three significant digits, and None a dash."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
        return "-" if value is None else str(value)

    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by tensors made inside the block, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.live: set[int] = set()
        self.total = self.peak = 0

    def release(self, key: int, size: int) -> None:
        self.live.discard(key)
        self.total -= size

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if id(storage) not in self.live:
                self.live.add(id(storage))
                self.total += storage.nbytes()
                weakref.finalize(storage, self.release, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.total)
        return result
