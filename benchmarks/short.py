"""Programs with short solves and few outputs: torchdiffeq's time over ours."""

import functools
from types import ModuleType

import torch
import torchdiffeq
from harness import parser, race, start, table
from programs import Program, programs
from torch import Tensor

import torch_gmrk

PASSES = ("forward", "training", "adjoint")


def one_pass(program: Program, library: ModuleType, kind: str) -> list[Tensor]:
    """The result, and in training the gradients."""
    with torch.set_grad_enabled(kind != "forward"):
        result = program.run(
            library, library.odeint_adjoint if kind == "adjoint" else library.odeint
        )
        if kind == "forward":
            return [result]
        return [result, *torch.autograd.grad(result.square().sum(), [*program.model.parameters()])]


def check_agreement(name: str, ours: list[Tensor], theirs: list[Tensor]) -> None:
    for part in (slice(1), slice(1, None))[: len(ours)]:
        a, b = (torch.cat([x.detach().flatten() for x in each[part]]) for each in (ours, theirs))
        if not (a - b).norm() <= 0.05 * b.norm():
            raise SystemExit(f"{name}: the libraries differ by {(a - b).norm() / b.norm():.2g}.")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="a part of the programs' names")
    arguments.add_argument("--seconds", type=float, default=2.0, help="for each ratio")
    options = arguments.parse_args()
    start(options.device)
    chosen = [each for each in programs(options.device) if options.only in each.name]
    rows = []
    for program in chosen[:1] if options.quick else chosen:
        ratios: list[float | None] = [None] * len(PASSES)
        for i, kind in enumerate(PASSES[: 2 + program.adjoint]):
            runs = {
                library.__name__: functools.partial(one_pass, program, library, kind)
                for library in (torch_gmrk, torchdiffeq)
            }
            check_agreement(program.name, *(run() for run in runs.values()))
            seconds, rounds = (0, 1) if options.quick else (options.seconds, 15)
            times = race(runs, options.device, seconds, rounds)
            ratios[i] = times["torchdiffeq"] / times["torch_gmrk"]
        rows.append([program.name, *ratios])
    table("torchdiffeq's time over ours", ["program", *PASSES], rows)


if __name__ == "__main__":
    main()
