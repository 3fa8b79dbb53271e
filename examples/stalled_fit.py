"""From the same poor start, least squares stalls at a wrong period and the filter does not."""

from typing import Any

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from torch import Tensor

from torch_gmrk import odeint, odeint_filter
from torch_gmrk.plot import plot_posterior


def pendulum(t: Tensor, y: Tensor, gravity: Tensor) -> Tensor:
    return torch.stack([y[1], -gravity * y[0].sin()])


def main() -> None:
    options = arguments(__doc__)
    y0, t = torch.tensor([0.8, 0.0]).to(options.device), torch.linspace(0, 12, 61)
    data = odeint(pendulum, y0, t, args=(3.0,)) + 0.1 * torch.randn(61, 2).to(options.device)
    data[:, 1] = data[45:] = torch.nan  # the speed is hidden, and the end is a forecast

    def solve(logs: Tensor) -> Tensor:
        return odeint(pendulum, y0, t, method="rk4", args=(logs[0].exp(),))

    def condition(logs: Tensor) -> Any:
        gravity, process_std = logs.exp()
        keywords = {"noise_std": 0.1, "process_std": process_std, "args": (gravity,)}
        return odeint_filter(pendulum, y0, t, data, method="rk4", **keywords)

    losses = {
        "Least squares": lambda logs: (solve(logs) - data)[:45, 0].square().sum(),
        "odeint_filter": lambda logs: -condition(logs).log_likelihood,
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
    for axis, (name, loss) in zip(axes, losses.items(), strict=True):
        logs = torch.tensor([10.0, 1.0]).log().to(options.device).requires_grad_()
        optimiser = torch.optim.Adam([logs], lr=0.1, betas=(0.8, 0.9))
        for _ in range(2 if options.quick else 60):
            optimiser.zero_grad()
            loss(logs).backward()
            optimiser.step()
        print(title := f"{name}: gravity {logs[0].exp():.2f}, truth 3")
        axis.set(title=title, xlabel="t")
        if axis is axes[0]:
            axis.plot(t, solve(logs)[:, 0].detach().cpu(), "C3", t, data[:, 0].cpu(), "C3.", ms=4)
            axis.set_ylabel("angle")
        else:
            plot_posterior(condition(logs).smoothed, axis, index=0, data=data)
    save(figure, options.output, "stalled_fit.png")


if __name__ == "__main__":
    main()
