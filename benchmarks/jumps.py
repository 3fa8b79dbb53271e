"""Jumps and signals: an ODE-RNN against torchdiffeq's loop, and the cost of many jumps or knots."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torchdiffeq
from harness import PeakMemory, parser, race, start, table, timed
from torch import Tensor, nn

from torch_gmrk import Jumps, Signal, odeint

TOLERANCES = {"rtol": 1e-3, "atol": 1e-4}


class ODERNN(nn.Module):
    """Both methods return each series' hidden state after its last measurement, at t = 1."""

    def __init__(self, size: int = 20) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(size, 50), nn.Tanh(), nn.Linear(50, size))
        self.cell = nn.GRUCell(4, size)

    def field(self, t: Tensor, h: Tensor) -> Tensor:
        return self.net(h)

    def in_one_call(self, times: Tensor, values: Tensor, **settings: Any) -> Tensor:
        jumps = Jumps(times, values, lambda t, h, x: self.cell(x, h), outputs="after")
        h = values.new_zeros(values.shape[1], self.cell.hidden_size)
        options = {**settings.pop("options", {}), "jumps": jumps}
        return odeint(self.field, h, [0.0, 1.0], options=options, **settings)[1]

    def over_the_union(
        self, union: Tensor, values: Tensor, seen: Tensor, **settings: Any
    ) -> Tensor:
        h = values.new_zeros(values.shape[1], self.cell.hidden_size)
        for i, (x, mask) in enumerate(zip(values, seen, strict=True)):
            h = torchdiffeq.odeint(self.field, h, union[i : i + 2], **settings)[1]
            h = torch.where(mask, self.cell(x, h), h)
        return h


def ode_rnn(batch: int, count: int, slots: int, device: torch.device, seconds: float) -> list[Any]:
    """Each series has `count` measurements, at times that are multiples of 1 / `slots`."""
    model = ODERNN().to(device)
    ticks = 1 + torch.rand(slots, batch).argsort(0)[:count].sort(0).values
    values = torch.randn(count, batch, 4, device=device)
    union = torch.cat([ticks.flatten(), torch.tensor([slots])]).unique()
    rows, members = torch.searchsorted(union, ticks).to(device), torch.arange(batch, device=device)
    spread = values.new_zeros(len(union), batch, 4).index_put((rows, members), values)
    seen = spread.abs().sum(-1, keepdim=True) > 0
    grid = torch.cat([torch.zeros(1), union / slots]).to(device)

    def train(solve: Callable[[], Tensor]) -> Tensor:
        gradients = torch.autograd.grad(solve().square().sum(), [*model.parameters()])
        return torch.cat([x.flatten() for x in gradients])

    row: list[Any] = [batch, count, len(union)]
    # Our fixed steps are no longer than a series' mean gap, and theirs are the union's gaps.
    for settings in (TOLERANCES, {"method": "rk4", "options": {"step_size": 1 / count}}):
        solves = {
            "ours": functools.partial(model.in_one_call, ticks / slots, values, **settings),
            "theirs": functools.partial(model.over_the_union, grid, spread, seen, **settings),
        }
        runs = {name: functools.partial(train, solve) for name, solve in solves.items()}
        ours, theirs = (run() for run in runs.values())
        if not (ours - theirs).norm() <= 1e-3 * theirs.norm():
            raise SystemExit(
                f"The gradients differ by {(ours - theirs).norm() / theirs.norm():.2g}."
            )
        times = race(runs, device, seconds, 3 if seconds else 1)
        row.append(times["theirs"] / times["ours"])
    return row


def many(kind: str, count: int, device: torch.device) -> Callable[[], None]:
    """Return a training step through `count` jumps or knots of eight members."""
    shared = torch.arange(count, dtype=torch.float64) / 10
    times = shared[:, None] + torch.rand(8) / 20 if "own" in kind else shared
    values = torch.randn(count, 8, 4, device=device, requires_grad=True)

    def train() -> None:
        y0, t = torch.zeros(8, 4, device=device), [0.0, count / 10]
        if "jumps" in kind:
            y = odeint(
                lambda t, y: -y, y0, t, options={"jumps": Jumps(times, values)}, **TOLERANCES
            )
        else:
            u, options = Signal(times, values, kind.split()[0]), {"per_sample": "own" in kind}
            y = odeint(lambda t, y: u(t) - y, y0, t, options=options, **TOLERANCES)
        torch.autograd.grad(y.square().sum(), values)

    return train


def main() -> None:
    options = parser(__doc__).parse_args()
    device = options.device
    start(device)
    shapes = [(32, 20, 10**5), (64, 50, 2880), (64, 20, 100)]
    shapes, seconds = ([(4, 3, 100)], 0.0) if options.quick else (shapes, 8.0)
    header = ["series", "measurements each", "times in the union", "dopri5", "rk4"]
    rows = [ode_rnn(*shape, device, seconds) for shape in shapes]
    table("An ODE-RNN's training step: the time of torchdiffeq's loop over ours", header, rows)

    counts, rows = (5, 10) if options.quick else (1000, 10_000), []
    for kind in ("jumps", "jumps, own times", "hold", "linear with own times", "cubic"):
        runs, peaks = [many(kind, count, device) for count in counts], []
        runs[0]()
        seconds_of = [timed(run, device) for run in runs]
        for run in runs:
            with PeakMemory() as meter:
                run()
            peaks.append(meter.peak)
        rows.append([kind, *seconds_of, *(b / a for a, b in (seconds_of, peaks))])
    header = ["kind", *(f"{count:,}: seconds" for count in counts), "time ratio", "memory ratio"]
    table("A training step through many jumps or knots", header, rows)


if __name__ == "__main__":
    main()
