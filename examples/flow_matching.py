"""A flow-matching model of the digits, whose test log-likelihood comes with an error bar."""

import math
from typing import Any

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from digits import load
from torch import Tensor, nn
from tqdm import trange

from torch_gmrk import odeint, odeint_posterior, propagate

METHODS = {"euler": [4, 8, 16, 32, 64], "midpoint": [4, 8, 16, 32]}


class Velocity(nn.Module):
    """Carries noise at t = 0 to images at t = 1."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(65, 192), nn.SiLU(), nn.Linear(192, 192), nn.SiLU(), nn.Linear(192, 64)
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.net(torch.cat([x, t.expand(*x.shape[:-1], 1)], -1)) - x

    def with_divergence(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        jacobians = torch.vmap(torch.func.jacrev(lambda x: self(t, x)))(state[0])
        return self(t, state[0]), jacobians.diagonal(dim1=1, dim2=2).sum(1)


def dequantise(images: Tensor) -> Tensor:
    """Spreads the 17 grey levels over [-2, 2]."""
    return (16 * images + torch.rand_like(images)) * (4 / 17) - 2


def train(images: Tensor, steps: int) -> Velocity:
    model = Velocity().to(images.device)
    optimiser = torch.optim.Adam(model.parameters(), 4e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="Training"):
        data = dequantise(images[torch.randint(len(images), (256,))])
        noise, t = torch.randn_like(data), torch.rand_like(data[:, :1])
        optimiser.zero_grad()
        (model(t, noise.lerp(data, t)) - (data - noise)).square().mean().backward()
        optimiser.step()
        schedule.step()
    return model


def mean_log_likelihood(solution: tuple[Tensor, Tensor]) -> Tensor:
    noise, log_volume = (part[-1] for part in solution)
    return (log_volume - 0.5 * noise.square().sum(1) - 32 * math.log(2 * math.pi)).mean()


@torch.no_grad()
def solve_backwards(solve: Any, model: Velocity, x: Tensor, **settings: Any) -> Any:
    return solve(model.with_divergence, (x, x.new_zeros(len(x))), [1, 0], **settings)


def main() -> None:
    options = arguments(__doc__)
    (images, _), (held_images, _) = load(options.device)
    model = train(images, 20 if options.quick else 4000)
    x = dequantise(held_images[: 4 if options.quick else 100])
    tight = float(mean_log_likelihood(solve_backwards(odeint, model, x, rtol=1e-6, atol=1e-6)))
    print(f"Mean test log-likelihood by a tight solve: {tight:.3f} nats")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    print("method | steps | value | error bar | true error | corrected")
    for axis, (method, counts) in zip(axes, METHODS.items(), strict=True):
        rows = []
        for count in counts[: 2 if options.quick else None]:
            settings = {"method": method, "options": {"step_size": 1 / count}}
            post = solve_backwards(odeint_posterior, model, x, **settings)
            found = propagate(mean_log_likelihood, post)
            value, bar, corrected = map(float, (found.mean, found.stddev, found.corrected))
            figures = (f"{x:.3f}" for x in (value, bar, value - tight, corrected))
            print(method, count, *figures, sep=" | ")
            rows.append((count, value, bar, corrected))
        steps, values, bars, corrections = zip(*rows, strict=True)
        axis.axhline(tight, color="k", linewidth=0.8, label="tight solve")
        axis.errorbar(steps, values, bars, fmt="o", capsize=3, label="value and one stddev")
        axis.plot(steps, corrections, "x", markersize=8, label="corrected")
        axis.set_xscale("log", base=2)
        axis.set(title=method, xlabel="steps", xticks=steps, xticklabels=steps)
    axes[0].set_ylabel("mean test log-likelihood, nats")
    axes[0].legend()
    save(figure, options.output, "flow_matching.png")


if __name__ == "__main__":
    main()
