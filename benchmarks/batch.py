"""Per-sample steps against torchode, on van der Pol oscillators of mixed difficulty."""

import functools
from collections.abc import Callable

import torch
from harness import parser, race, start, table
from peers import torchode_solver
from torch import Tensor, nn
from workloads import ATOL, RTOL, Workload

import torch_gmrk


class VanDerPol(nn.Module):
    def __init__(self, batch: int) -> None:
        super().__init__()
        self.mu = nn.Parameter(torch.logspace(-1, 1, batch))

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        x, v = y.unbind(1)
        return torch.stack([v, self.mu * (1 - x * x) * v - x], 1)


def matched(work: Workload, target: float) -> tuple[Callable[[], Tensor], float]:
    """Our solve at the last tolerance, loosening from a tight one, before it errs above `target`.

    The same tolerance would not do: torchdiffeq's error weights, which we use, are not torchode's.
    """
    best = None
    for scale in (0.1 * 1.2**n for n in range(30)):
        settings = {"rtol": scale * RTOL, "atol": scale * ATOL, "options": {"per_sample": True}}
        solve = functools.partial(torch_gmrk.odeint, work.func, work.y0, work.t, **settings)
        if (error := work.error(solve())) > target:
            break
        best = solve, error
    if best is None:
        raise SystemExit(f"No tolerance reaches torchode's error of {target:.1e}.")
    return best


def main() -> None:
    options = parser(__doc__).parse_args()
    device, rows = options.device, []
    start(device)
    for batch in (16,) if options.quick else (16, 256, 4096):
        t = torch.linspace(0, 2 if options.quick else 10, 51, device=device)
        work = Workload("", VanDerPol(batch).to(device), torch.randn(batch, 2).to(device), t)
        given = work.func, work.y0, work.t
        theirs = torchode_solver(*given, RTOL, ATOL)
        target = work.error(theirs())
        ours, error = matched(work, target)
        ratios = []
        for train in (False, True):
            runs = {"ours": work.runner(ours, train), "torchode": work.runner(theirs, train)}
            times = race(runs, device, *((0, 1) if options.quick else (3.0, 5)))
            ratios.append(times["torchode"] / times["ours"])
        rows.append([batch, *ratios, error, target])
    header = ["batch", "forward", "training", "our error", "torchode's error"]
    table("torchode's time over ours, at equal accuracy", header, rows)


if __name__ == "__main__":
    main()
