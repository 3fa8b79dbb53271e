"""The filter in a kernel, beside our eager one, cd-dynamax under jit, and least squares.

cd-dynamax is timed if it is installed, with the [jax] extra.
"""

import importlib.util
import warnings
from collections.abc import Callable

import numpy as np
import torch
from fitting_problems import NEURON, SYSTEMS, System
from harness import in_new_process, parser, race, start, table, timed
from kernels import CPU, Network
from torch import Tensor

from torch_gmrk import odeint, odeint_filter
from torch_gmrk.errors import CompileWarning

SCALE = 0.1  # of `process_std` and `y0_std`


def runner(system: System, data: Tensor, logs: Tensor, compile: bool) -> Callable[[], list[Tensor]]:
    """The likelihood and its gradient for each row of `logs`."""
    y0, t = torch.tensor([[system.y0]] * len(logs), dtype=torch.float64), system.t
    rows = data[:, None, None].repeat(1, len(logs), 1, 1)
    options = {"step_size": float(t[1]) / system.substeps, "compile": compile}

    def run() -> list[Tensor]:
        trained = logs.detach().requires_grad_()
        found = odeint_filter(
            system.func,
            y0,
            t,
            rows,
            noise_std=system.noise,
            process_std=SCALE,
            y0_std=SCALE,
            calibration=0,
            method="rk4",
            options=options,
            args=(trained,),
        ).log_likelihood
        return [found.detach(), *torch.autograd.grad(found.sum(), trained)]

    return run


def inputs(system: System, starts: int) -> tuple[Tensor, Tensor]:
    """The data, and the truth with further starts up to 20% off."""
    logs = torch.tensor([system.truth] * starts, dtype=torch.float64).log()
    logs[1:] += 0.4 * (torch.rand_like(logs[1:]) - 0.5)
    return system.measure(system.solution(system.t)), logs


def repeated(run: Callable[[], object], count: int) -> Callable[[], object]:
    """Several calls in a row, as in an optimiser's loop."""
    return lambda: [run() for _ in range(count)]


def likelihood_row(system: System, starts: int, with_peer: bool, seconds: float) -> list[object]:
    (data, logs), results = inputs(system, starts), []
    runs = {"kernel": runner(system, data, logs, True)}
    eager = timed(lambda: results.append(runner(system, data, logs, False)()), CPU)
    torch.testing.assert_close(runs["kernel"](), results[0])
    difference = None
    if with_peer:
        from dynamax_peer import filter_runner

        runs["peer"] = filter_runner(
            system, data, logs, float(system.t[1]) / system.substeps, SCALE
        )
        theirs, ours = runs["peer"]()[1], results[0][1].squeeze(0).numpy()
        shares = np.linalg.norm(ours - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1)
        difference = f"{np.median(shares):.1%}"
    count = 1 if system is NEURON or not seconds else 10
    times = race({name: repeated(run, count) for name, run in runs.items()}, CPU, seconds)
    kernel = times["kernel"] / count
    peer = times["peer"] / times["kernel"] if with_peer else None
    return [system.name, starts, 1e3 * kernel, eager / kernel, peer, difference]


def training_steps() -> dict[str, Callable[[], object]]:
    func, t, data = Network((2, 32, 2)), torch.arange(100) / 10, torch.randn(100, 16, 2)
    log_scales = torch.zeros(2, requires_grad=True)

    def filtered() -> None:
        noise_std, process_std = log_scales.exp()
        scales = {"noise_std": noise_std, "process_std": process_std}
        out = odeint_filter(
            func, data[0], t, data, method="rk4", options={"compile": True}, **scales
        )
        out.log_likelihood.sum().backward()

    def least_squares(compile: bool) -> None:
        y = odeint(func, data[0], t, method="rk4", options={"compile": compile})
        (y - data).square().sum().backward()

    return {
        "the full filter in a kernel": filtered,
        "least squares, eager": lambda: least_squares(False),
        "least squares in a kernel": lambda: least_squares(True),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--measure", help="used by this script, for a first call's time")
    options, systems = arguments.parse_args(), [*SYSTEMS, NEURON]
    warnings.simplefilter("error", CompileWarning)
    if options.measure:
        firsts = {x.name: runner(x, *inputs(x, 32), True) for x in systems}
        return print(timed((firsts | training_steps())[options.measure], CPU))
    start(CPU)
    with_peer = not options.quick and importlib.util.find_spec("cd_dynamax") is not None
    cases = [(x, starts) for x in systems for starts in (1, 32)][: 1 if options.quick else None]
    header = [
        "system",
        "starts",
        "kernel, ms",
        "eager over it",
        "cd-dynamax over it",
        "median difference of gradients",
    ]
    rows = (likelihood_row(*case, with_peer, 0 if options.quick else 2) for case in cases)
    table("The full filter's likelihood and gradient", header, rows)
    if options.quick:
        return None
    times = race(training_steps(), CPU, 3)
    rows = ([name, 1e3 * x] for name, x in times.items())
    table("A training step: 2-32-2, batch 16, 100 measurements", ["loss", "ms"], rows)
    names = systems[1].name, NEURON.name, next(iter(times))
    return table(
        "First call with an empty cache",
        ["work", "s"],
        ([x, *in_new_process(__file__, x)] for x in names),
    )


if __name__ == "__main__":
    main()
