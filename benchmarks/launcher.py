"""Whole scripts that import only torchdiffeq, under the launcher's --report and --accuracy."""

import itertools
import json
import math
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torchdiffeq
from harness import parser, start, table
from torch.overrides import TorchFunctionMode

from torch_gmrk import patch_torchdiffeq
from torch_gmrk.rk.inputs.state import leaves, map_leaves

SCRIPTS = {
    "Classifier, backpropagation": ("digits.py", "backpropagation"),
    "Classifier, adjoint": ("digits.py", "adjoint"),
    "A flow's likelihood": ("likelihood.py",),
    "Sampler": ("sampler.py",),
    "torchcde": ("controlled.py",),
}
FOLDER, ORIGINAL = Path(__file__).parent / "scripts", torchdiffeq.odeint


class InFloat64(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def widened(x: torch.Tensor) -> torch.Tensor:
            return x.double() if x.dtype is torch.float32 else x

        return func(*map_leaves(args, widened), **(kwargs or {}))


def true_error(found: Any, func: Any, y0: Any, t: torch.Tensor, **_: Any) -> float:
    """Against torchdiffeq at tight tolerances, with all of `func`'s arithmetic in float64."""

    def wide(t: torch.Tensor, y: Any) -> Any:
        with InFloat64():
            return map_leaves(func(t, map_leaves(y, torch.Tensor.detach)), torch.Tensor.detach)

    with torch.no_grad():
        exact = ORIGINAL(
            wide, map_leaves(y0, torch.Tensor.double), t.double(), rtol=1e-10, atol=1e-11
        )
        ours, theirs = (torch.cat([x.flatten() for x in leaves(y)]) for y in (found, exact))
        return float((ours - theirs).norm() / theirs.norm())


def watched(arguments: list[str], output: str, **flags: Any) -> None:
    """Run a script in this process, and find the true error of 20 solves spread over its run."""
    count, errors, excluded = itertools.count(1), [], 0.0
    every = max(int(arguments[1]) // 20, 1)

    def checking(solver: Callable[..., Any]) -> Callable[..., Any]:
        def solve(*args: Any, **kwargs: Any) -> Any:
            nonlocal excluded
            found, began = solver(*args, **kwargs), time.perf_counter()
            if next(count) % every == every // 2:
                errors.append(true_error(found, *args, **kwargs))
                excluded += time.perf_counter() - began
            return found

        return solve

    original, began = ORIGINAL, time.perf_counter()
    patch = patch_torchdiffeq(report_json=output, **flags)
    globals()["ORIGINAL"] = original  # which the patch has replaced
    torchdiffeq.odeint = checking(torchdiffeq.odeint)
    torchdiffeq.odeint_adjoint = checking(torchdiffeq.odeint_adjoint)
    sys.argv = arguments
    with patch:
        runpy.run_path(arguments[0], run_name="__main__")
    (row,), seconds = patch.report.rows, time.perf_counter() - began
    measuring = row["measuring_share"] * seconds
    row["overhead"] = measuring / (seconds - excluded - measuring)
    row["truth"], row["worst"] = math.hypot(*errors) / len(errors) ** 0.5, max(errors)
    Path(output).write_text(json.dumps(row))


def timed(*arguments: object) -> tuple[float, str]:
    """The wall time of a fresh Python, and what it printed."""
    began, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, text=True, capture_output=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def rows(names: list[str], solves: int) -> Iterator[list[object]]:
    for name in names:
        script = FOLDER / SCRIPTS[name][0], solves, *SCRIPTS[name][1:]
        theirs, their_result = timed(*script)
        ours, result = timed("-m", "torch_gmrk", "--accuracy", 1e-3, *script)
        with tempfile.TemporaryDirectory() as folder:
            found = []
            for accuracy in (0, 1e-3):
                timed(__file__, "--watch", Path(folder) / "row", accuracy, *script)
                found.append(json.loads((Path(folder) / "row").read_text()))
        report, tuned = found
        yield [
            name,
            f"{report['error']:.1e}",
            f"{report['truth']:.1e}",
            f"{report['overhead']:.1%}",
            theirs / ours,
            f"{tuned['truth']:.1e}, {tuned['worst']:.1e}",
            f"{float(their_result):.4g}, {float(result):.4g}",
        ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--solves", type=int, default=1000)
    arguments.add_argument("--only", default="", help="a part of the scripts' names")
    arguments.add_argument("--watch", nargs="+", help="for this benchmark's own child processes")
    options = arguments.parse_args()
    if options.watch:
        output, accuracy, *script = options.watch
        watched(script, output, accuracy=float(accuracy) or None)
        return
    start(options.device)
    names = ["Sampler"] if options.quick else [x for x in SCRIPTS if options.only in x]
    header = [
        "script",
        "reported error",
        "true error",
        "--report adds",
        "--accuracy 1e-3: speed-up",
        "true error: RMS, worst",
        "result: theirs, ours",
    ]
    table("Whole scripts", header, rows(names, 1 if options.quick else options.solves))


if __name__ == "__main__":
    main()
