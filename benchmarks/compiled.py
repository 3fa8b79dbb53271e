"""Compiled solves, against our eager solve and against diffrax under jit."""

import functools
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from harness import parser, race, start, table, timed
from peers import check_accuracy, ours, with_jax
from workloads import Workload, workloads


def forms(work: Workload, method: str, quick: bool, **given: Any) -> dict[str, Callable[[], Any]]:
    """A dict of settings keeps the loop in Python, and compiles the step alone."""
    if quick:
        return {"step": ours(work, method, compile={"backend": "eager"}, **given)}
    step = {"options": {"cpp_wrapper": work.y0.is_cpu}}
    return {
        "kernel": ours(work, method, compile=True, **given),
        "step": ours(work, method, compile=step, **given),
    }


def with_bars(work: Workload, **options: Any) -> Callable[[], Any]:
    return lambda: work.with_bars(options=options)


def other_solves(device: torch.device) -> None:
    """With error bars, and with a field that is most of the time."""
    small, latent = workloads(device, 4.0)[:2]
    cases = [
        (small, "posterior, dopri5, 100 steps", functools.partial(with_bars, max_step=0.04)),
        (latent, "rk4, 50 steps", functools.partial(ours, method="rk4")),
    ]
    rows = []
    for work, name, solver in cases:
        rows.append([work.name, name])
        solves = {"eager": solver(work), "compiled": solver(work, compile=True)}
        for train in (False, True):
            runs = {form: work.runner(solve, train) for form, solve in solves.items()}
            check_accuracy(work, runs)
            times = race(runs, device, 4.0)
            rows[-1].append(times["eager"] / times["compiled"])
    table(
        "Eager time over that with compile=True", ["workload", "solve", "forward", "training"], rows
    )


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    small, jax, rows = workloads(options.device, 4.0)[0], with_jax(options.quick), []
    cases = [(method, steps) for method in ("rk4", "dopri5") for steps in (100, 30)]
    for method, steps in cases[:1] if options.quick else cases:
        work = replace(small, t=torch.linspace(0, 4, steps + 1).to(options.device))
        given = {"max_step": 4 / steps} if method == "dopri5" else {}
        solves = forms(work, method, options.quick, **given)
        for train in (False, True):
            runs = {name: work.runner(solve, train) for name, solve in solves.items()}
            first = {name: timed(run, options.device) for name, run in runs.items()}
            runs["eager"] = work.runner(ours(work, method, **given), train)
            if jax:
                import jax_peers

                runs["diffrax"] = jax_peers.diffrax_runner(work, method, train, **given)
            check_accuracy(work, runs)
            times = race(runs, options.device, 0 if options.quick else 4.0)
            for name in solves:
                behind = times[name] / times["diffrax"] if "diffrax" in times else None
                label = [f"{method}, {steps} steps", "training" if train else "forward", name]
                rows.append([*label, times["eager"] / times[name], behind, first[name]])
    ratios = ["eager time / its time", "its time / diffrax's"]
    table(
        "Compiled solves of the small MLP", ["solve", "pass", "form", *ratios, "compile, s"], rows
    )
    if not options.quick:
        other_solves(options.device)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # compile times are from a cold cache
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.environ["TORCH_GMRK_CACHE"] = cache
        main()
