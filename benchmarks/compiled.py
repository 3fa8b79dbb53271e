"""Compiled steps on the small MLP, against our eager solve and against diffrax under jit."""

import os
import tempfile
from collections.abc import Callable
from typing import Any

import torch
from harness import parser, race, start, table, timed
from peers import check_accuracy, ours, with_jax
from torch import Tensor
from workloads import Workload, workloads

import torch_gmrk


def whole_loop(work: Workload) -> Callable[[], Tensor]:
    """The whole solve as one graph, through PyTorch's prototype scan, which is not yet public."""
    from torch._higher_order_ops.scan import scan

    def step(y: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
        y = torch_gmrk.odeint(work.func, y, ends, method="rk4")[1].clone()
        return y, y.clone()

    def solve(y0: Tensor, t: Tensor) -> Tensor:
        return torch.cat([y0[None], scan(step, y0, torch.stack([t[:-1], t[1:]], 1))[1]])

    compiled = torch.compile(solve, fullgraph=True, options={"cpp_wrapper": True})
    return lambda: compiled(work.y0, work.t)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--all", action="store_true", help="add dopri5 and the whole-loop form")
    options = arguments.parse_args()
    start(options.device)
    work, jax, rows = workloads(options.device, 4.0)[0], with_jax(options.quick), []
    compile: Any = {"backend": "eager"} if options.quick else True
    cases: dict[str, tuple[str, dict[str, Any]]] = {"rk4, 100 steps": ("rk4", {})}
    if options.all:
        cases |= {
            "dopri5, 100 steps": ("dopri5", {"max_step": 0.04}),
            "dopri5, 4 steps": ("dopri5", {}),
        }
    for case, (method, given) in cases.items():
        solves = {"compile": ours(work, method, compile=compile, **given)}
        if method == "rk4":
            solves["compile, unroll 7"] = ours(work, method, compile=compile, unroll=7)
        if method == "rk4" and options.all:
            solves["whole loop"] = whole_loop(work)
        for train in (False, True):
            runs = {name: work.runner(solve, train) for name, solve in solves.items()}
            first = {name: timed(run, options.device) for name, run in runs.items()}
            runs["eager"] = work.runner(ours(work, method, **given), train)
            if jax and not given:
                import jax_peers

                runs["diffrax"] = jax_peers.diffrax_runner(work, method, train)
            check_accuracy(work, runs)
            times = race(runs, options.device, 0 if options.quick else 6.0)
            for name in solves:
                behind = times[name] / times["diffrax"] if "diffrax" in times else None
                label = [case, "training" if train else "forward", name]
                rows.append([*label, times["eager"] / times[name], behind, first[name]])
    header = [
        "solve",
        "pass",
        "form",
        "eager time / its time",
        "its time / diffrax's",
        "compile, s",
    ]
    table("Compiled solves of the small MLP", header, rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # compile times are from a cold cache
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        main()
