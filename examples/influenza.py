"""Fit an epidemic from poor starts, with confidence intervals and a forecast of held-out days.

The data are the boys confined to bed on each day from 22 January 1978, at an English boarding
school of 763: "Influenza in a boarding school", British Medical Journal (1978), 1:587.

Those who are susceptible, or infectious but not yet in bed, were never counted. Each illness passes
through three stages of both kinds, so that its length varies less than an exponential time. The
state holds logarithms, which keeps it positive, and each count has Poisson's noise.
"""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from torch import Tensor

from torch_gmrk import odeint_filter

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
BOYS, KNOWN_DAYS, STAGES = 763, 11, 3
NAMES = ("Infections per case and day", "Days infectious", "Days in bed")


def epidemic(t: Tensor, logs: Tensor, parameters: Tensor) -> Tensor:
    """For the susceptible, and then each stage."""
    spread, days = parameters[:, :1], parameters[:, 1:]
    boys, leaving = logs.exp(), STAGES / days.repeat_interleave(STAGES, 1)
    force = spread * boys[:, 1 : 1 + STAGES].sum(1, keepdim=True) / BOYS
    rates = torch.cat([force, leaving], 1)
    arriving = torch.nn.functional.pad((rates * boys)[:, :-1], (1, 0))
    return arriving / boys - rates


def in_bed(t: Tensor | None, logs: Tensor) -> Tensor:
    return logs[..., -STAGES:].logsumexp(-1, keepdim=True)


def filtered(counts: Tensor, logs: Tensor) -> Any:
    """`logs` holds those of the three parameters and of the process noise, for each fit."""
    y0 = counts.new_tensor([BOYS - 9, *[2] * STAGES, *[1] * STAGES]).log()
    counts = counts.view(-1, 1, 1).expand(-1, len(logs), 1)
    return odeint_filter(
        epidemic,
        y0.expand(len(logs), -1),
        list(range(len(counts))),
        counts.log(),
        noise_std=counts.rsqrt(),
        process_std=logs[:, 3:].exp(),
        y0_std=0.5 * (y0 < 5),
        observe=in_bed,
        method="rk4",
        options={"step_size": 0.125, "per_sample": True, "on_failure": "nan"},
        args=(logs[:, :3].exp(),),
    )


def descend(loss: Callable[[Tensor], Tensor], logs: Tensor, steps: int) -> None:
    optimiser = torch.optim.Adam([logs], lr=0.15, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(logs).nansum().backward()
        optimiser.step()
        schedule.step()


def main() -> None:
    options = arguments(__doc__)
    like = {"dtype": torch.float64, "device": options.device}
    counts = torch.tensor(IN_BED, **like)
    known = counts.clone()
    known[KNOWN_DAYS:] = torch.nan

    def loss(logs: Tensor) -> Tensor:
        return -filtered(counts[: 3 if options.quick else KNOWN_DAYS], logs).log_likelihood

    starts = torch.cat([2 * 3 ** (2 * torch.rand(16, 3) - 1), torch.full((16, 1), 0.5)], 1)
    logs = starts.log().to(**like).requires_grad_()
    descend(loss, logs, 1 if options.quick else 100)
    losses = loss(logs).detach().nan_to_num(torch.inf)
    best = logs[losses.argmin()].detach()
    close = ((logs - best)[:, :3].abs() < 0.05).all(1)
    print(f"Starts that end within 5% of the best fit: {int(close.sum())} of 16")

    def at_best_noise(parameters: Tensor) -> Tensor:
        return loss(torch.cat([parameters, best[3:]])[None]).sum()

    curvatures, axes = torch.linalg.eigh(
        torch.autograd.functional.hessian(at_best_noise, best[:3]).cpu()
    )
    root = axes / curvatures.abs().sqrt()  # of the covariance of the logarithms
    for name, value, stddev in zip(NAMES, best.cpu(), root.norm(dim=1), strict=False):
        low, middle, high = ((value + x * stddev).exp() for x in (-1.96, 0, 1.96))
        print(f"{name}: {middle:.2f}, 95% from {low:.2f} to {high:.2f}")

    # Bands hold for given parameters. Drawing those too adds their own uncertainty.
    drawn = best.repeat(10 if options.quick else 1000, 1)
    drawn[:, :3] += (torch.randn(len(drawn), 3).double() @ root.T).to(**like)
    paths = filtered(known, drawn).smoothed.sample().cpu()
    levels = torch.tensor([0.025, 0.5, 0.975]).double()
    seen = torch.poisson(in_bed(None, paths)[..., 0].exp().nan_to_num(0.0, 0.0))
    for day in range(KNOWN_DAYS, len(counts)):
        low, middle, high = seen[day].quantile(levels)
        print(f"Day {day + 1}: forecast {middle:.0f} ({low:.0f} to {high:.0f}), seen {IN_BED[day]}")

    figure, axis = plt.subplots(figsize=(9, 4), layout="constrained")
    groups = paths.exp().split([1, STAGES, STAGES], -1)
    days = range(1, len(counts) + 1)
    for name, group in zip(
        ("susceptible (hidden)", "infectious (hidden)", "in bed"), groups, strict=True
    ):
        low, middle, high = group.sum(-1).nanquantile(levels, 1)
        axis.plot(days, middle, label=name)
        axis.fill_between(days, low, high, alpha=0.2)
    axis.plot(days[:KNOWN_DAYS], IN_BED[:KNOWN_DAYS], "k.", label="fitted")
    axis.plot(days[KNOWN_DAYS:], IN_BED[KNOWN_DAYS:], "kx", label="held out")
    axis.set(xlabel="day", ylabel="boys, with 95% bands", yscale="log", ylim=(1, 1000))
    figure.legend(loc="outside right upper")
    save(figure, options.output, "influenza.png")


if __name__ == "__main__":
    main()
