"""radau5 in a kernel: one solve beside CVODES and LSODA, and sweeps beside SciPy and diffrax.

CVODES is timed if CasADi is installed, and diffrax with the [jax] extra.
"""

import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import boehm
import numpy as np
import torch
from harness import in_new_process, parser, race, start, table, timed
from peers import with_jax
from scipy.integrate import solve_ivp
from stiff import speed
from stiff_problems import stiff_problems
from torch import Tensor

from torch_gmrk import odeint, odeint_posterior
from torch_gmrk.errors import CompileWarning

CPU, RTOL, ATOL = torch.device("cpu"), 1e-6, 1e-8
VALUES = np.array(list(boehm.OPTIMUM.values()))


def func(t: Tensor, y: Tensor, p: Tensor) -> Tensor:
    return torch.stack(
        boehm.slopes(torch, t, y.unbind(), dict(zip(boehm.OPTIMUM, p.unbind(), strict=True)))
    )


def ours(work: str, compile: bool = True) -> Callable[[], Any]:
    """The gradient is that of the outputs' sum of squares."""
    y0, t, p = (torch.tensor(x, dtype=torch.float64) for x in (boehm.Y0, boehm.T, VALUES))
    given: Any = {"rtol": RTOL, "atol": ATOL, "method": "radau5", "options": {"compile": compile}}

    def run() -> Any:
        if work == "error bars":
            return odeint_posterior(func, y0, t, args=(p,), **given).mean
        trained = p.detach().requires_grad_(work == "gradient")
        y = odeint(func, y0, t, args=(trained,), **given)
        return torch.autograd.grad(y.square().sum(), trained)[0] if work == "gradient" else y

    return run


def cvodes(work: str) -> Callable[[], Any]:
    import casadi

    t, y, p = casadi.SX.sym("t"), casadi.SX.sym("y", 8), casadi.SX.sym("p", 6)
    named = dict(zip(boehm.OPTIMUM, casadi.vertsplit(p), strict=True))
    field = {
        "t": t,
        "x": y,
        "p": p,
        "ode": casadi.vertcat(*boehm.slopes(casadi, t, casadi.vertsplit(y), named)),
    }
    solver = casadi.integrator(
        "solver", "cvodes", field, 0, boehm.T, {"reltol": RTOL, "abstol": ATOL}
    )
    given = casadi.MX.sym("p", 6)
    result = solver(x0=boehm.Y0, p=given)["xf"].T
    result = casadi.gradient(casadi.sumsqr(result), given) if work == "gradient" else result
    function = casadi.Function("run", [given], [result])
    return lambda: function(VALUES).full().squeeze()


def lsoda(rtol: float = RTOL) -> np.ndarray:
    def field(t: float, y: np.ndarray) -> list[float]:
        return boehm.slopes(np, t, y, boehm.OPTIMUM)

    return solve_ivp(field, (0, 240), boehm.Y0, "LSODA", boehm.T, rtol=rtol, atol=rtol / 100).y.T


def single_solves(quick: bool) -> None:
    rows, truth, count = [], lsoda(1e-12), 1 if quick else 10
    for work in ("solution", "gradient")[: 1 if quick else 2]:
        runs = {"kernel": ours(work)} | ({"LSODA": lsoda} if work == "solution" else {})
        runs |= {"CVODES": cvodes(work)} if importlib.util.find_spec("casadi") else {}
        results = {name: np.asarray(run()) for name, run in runs.items()}
        if work == "gradient":
            scaled = [x * VALUES for x in results.values()]
            np.testing.assert_allclose(scaled[0], scaled[-1], atol=1e-3 * abs(scaled[0]).max())
        elif min(results, key=lambda name: abs(results[name] - truth).max()) != "kernel":
            raise SystemExit("The kernel is less accurate than a peer.")
        loops = {name: lambda run=run: [run() for _ in range(count)] for name, run in runs.items()}
        times = {name: x / count for name, x in race(loops, CPU, 0 if quick else 3).items()}
        times["eager"] = timed(ours(work, compile=False), CPU)
        ratios = [
            times[x] / times["kernel"] if x in times else None for x in ("CVODES", "LSODA", "eager")
        ]
        rows.append([work, 1e3 * times["kernel"], *ratios])
    header = ["work", "kernel, ms", "CVODES over it", "SciPy's LSODA", "our eager solve"]
    table(f"One solve of Boehm's model at rtol={RTOL:g}", header, rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--measure", help="used by this script, for a first call's time")
    options = arguments.parse_args()
    warnings.simplefilter("error", CompileWarning)
    if options.measure:
        return print(timed(ours(options.measure), CPU))
    start(CPU)
    single_solves(options.quick)
    if options.quick:
        return None
    speed(stiff_problems()[:4], 4096, with_jax(False), 1, compile=True)
    rows = ([x, *in_new_process(__file__, x)] for x in ("solution", "gradient", "error bars"))
    return table("First call with an empty cache", ["work", "s"], rows)


if __name__ == "__main__":
    main()
