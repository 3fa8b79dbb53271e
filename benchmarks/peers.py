"""torchode, diffrax under jit and probdiffeq, against our eager solves."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torchode
from harness import parser, race, start, table
from workloads import ATOL, RTOL, Workload, workloads

import torch_gmrk


def torchode_solver(
    func: Callable[..., Any], y0: torch.Tensor, t: torch.Tensor, rtol: float, atol: float
) -> Callable[[], Any]:
    term = torchode.ODETerm(func)
    control = torchode.IntegralController(atol=atol, rtol=rtol, term=term)
    solver = torchode.AutoDiffAdjoint(
        torchode.Dopri5(term), control, backprop_through_step_size_control=False
    )
    problem = torchode.InitialValueProblem(y0, t_eval=t.expand(len(y0), -1))
    return lambda: solver.solve(problem).ys.transpose(0, 1)


def ours(work: Workload, method: str, **options: Any) -> Callable[[], Any]:
    settings = {"method": method, "rtol": RTOL, "atol": ATOL, "options": options}
    return lambda: torch_gmrk.odeint(work.func, work.y0, work.t, **settings)


def contenders(work: Workload, method: str, train: bool, jax: bool) -> dict[str, Callable[[], Any]]:
    runs = {"ours": work.runner(ours(work, method), train)}
    if method == "dopri5":
        runs["torchode"] = work.runner(
            torchode_solver(work.func, work.y0, work.t, RTOL, ATOL), train
        )
    if jax:
        import jax_peers

        runs["diffrax"] = jax_peers.diffrax_runner(work, method, train)
        if method == "dopri5" and not train:
            runs["probdiffeq"] = jax_peers.probdiffeq_runner(work)
            runs["posterior"] = work.runner(work.with_bars, train)
    return runs


def check_accuracy(work: Workload, runs: dict[str, Callable[[], Any]]) -> None:
    """The controllers differ, so equal accuracy means that all are within ten tolerances."""
    for name, run in runs.items():
        y = run()
        error = work.error(y if isinstance(y, torch.Tensor) else torch.from_numpy(np.array(y)))
        if not error < 10 * RTOL:
            raise SystemExit(f"{name} has a relative error of {error:.1e} on {work.name}.")


def with_jax(quick: bool) -> bool:
    found = not quick and all(map(importlib.util.find_spec, ("diffrax", "probdiffeq")))
    if not found:
        print("diffrax and probdiffeq are left out; they come with the [jax] extra.")
    return found


def main() -> None:
    options = parser(__doc__).parse_args()
    start(options.device)
    jax = with_jax(options.quick)
    works, rows = workloads(options.device, 4.0), []
    for work in works[:1] if options.quick else works:
        for method in ("dopri5", "rk4"):
            for train in (False, True):
                label, runs = (
                    [work.name, method, "training" if train else "forward"],
                    contenders(work, method, train, jax),
                )
                check_accuracy(work, runs)
                times = race(runs, options.device, *((0, 1) if options.quick else (1.0, 3)))

                def over(name: str, base: str, times: dict[str, float] = times) -> float | None:
                    return times[name] / times[base] if name in times else None

                rows.append(
                    [
                        *label,
                        over("torchode", "ours"),
                        over("diffrax", "ours"),
                        over("probdiffeq", "posterior"),
                    ]
                )
    header = ["workload", "method", "pass"]
    table("Their time over our eager time", [*header, "torchode", "diffrax", "probdiffeq"], rows)


if __name__ == "__main__":
    main()
