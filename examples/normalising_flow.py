"""A continuous normalising flow on two moons, whose log-densities come with error bars."""

import copy
import math
from typing import Any

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from matplotlib.colors import LogNorm
from sklearn.datasets import make_moons
from torch import Tensor, nn
from tqdm import trange

from torch_gmrk import odeint, odeint_posterior

SOLVER = {"method": "rk4", "options": {"step_size": 0.2}}


class Flow(nn.Module):
    """Carries data to a standard normal.

    The second part of the state is log N(z) plus the log-determinant so far. It ends as the data's
    log-density, so its error bar includes the effect of the error in z.
    """

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(3, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 2)
        )

    def forward(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        training = torch.is_grad_enabled()
        with torch.enable_grad():
            z = state[0].requires_grad_()
            velocity = self.net(torch.cat([z, t.expand(len(z), 1)], 1))
            divergence = sum(
                torch.autograd.grad(
                    velocity[:, i].sum(), z, retain_graph=True, create_graph=training
                )[0][:, i]
                for i in range(2)
            )
        return velocity, divergence - (z * velocity).sum(1)


def log_density(solve: Any, flow: Flow, x: Tensor, t: Any = (0, 1), **settings: Any) -> Any:
    return solve(flow, (x, -0.5 * x.square().sum(1) - math.log(2 * math.pi)), t, **settings)[1]


def main() -> None:
    options = arguments(__doc__)
    steps, side = (3, 10) if options.quick else (900, 80)
    data = (
        torch.tensor(make_moons(5000, noise=0.08, random_state=0)[0]).float()
        - torch.tensor([0.5, 0.25])
    ) * 1.5
    flow, data = Flow().to(options.device), data.to(options.device)
    optimiser = torch.optim.Adam(flow.parameters(), 2e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="Training"):
        optimiser.zero_grad()
        (
            -log_density(odeint, flow, data[torch.randint(4000, (128,))], **SOLVER)[-1].mean()
        ).backward()
        nn.utils.clip_grad_norm_(flow.parameters(), 1.0)
        optimiser.step()
        schedule.step()

    held, precise = data[4000:], copy.deepcopy(flow).cpu().double()
    xs, ys = torch.linspace(-3, 3, side), torch.linspace(-2, 2, side)
    with torch.no_grad():
        post = log_density(odeint_posterior, flow, held, **SOLVER).to("cpu")
        exact = log_density(odeint, precise, held.cpu().double(), rtol=1e-8, atol=1e-8)[-1]
        points = torch.cartesian_prod(xs, ys).to(options.device)
        plane = log_density(odeint_posterior, flow, points, **SOLVER).to("cpu")
    error, stddev = (post.mean[-1] - exact).abs(), post.stddev[-1]
    print(
        f"Held-out log-density: {post.mean[-1].mean():.3f} by the training solver, "
        f"{exact.mean():.3f} exactly"
    )
    print(
        f"RMS error bar {stddev.square().mean().sqrt():.3g}, "
        f"RMS true error {error.square().mean().sqrt():.3g}"
    )
    print(f"Inside two standard deviations: {(error <= 2 * stddev).float().mean():.1%}")

    figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    maps = [
        ("density", plane.mean[-1].exp(), None),
        ("stddev of the log-density", plane.stddev[-1], LogNorm()),
    ]
    for axis, (title, values, norm) in zip(axes, maps, strict=False):
        figure.colorbar(axis.pcolormesh(xs, ys, values.view(side, side).T, norm=norm))
        axis.set_title(title)
    axes[2].loglog(error, stddev, ".", markersize=2)
    axes[2].axline((1e-2, 1e-2), (1e-1, 1e-1), color="k", linewidth=0.8)
    axes[2].set(title="held-out points", xlabel="true error", ylabel="stddev")
    save(figure, options.output, "normalising_flow.png")


if __name__ == "__main__":
    main()
