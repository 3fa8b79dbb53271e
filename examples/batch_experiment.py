"""A million van der Pol oscillators, each with its own steps: where is the solver unsure?"""

import time

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from matplotlib.colors import LogNorm
from torch import Tensor

from torch_gmrk import odeint, odeint_posterior


def van_der_pol(t: Tensor, y: Tensor, mu: Tensor) -> Tensor:
    x, v = y.unbind(1)
    return torch.stack([v, mu * (1 - x * x) * v - x], 1)


def main() -> None:
    options = arguments(__doc__)
    device = options.device
    side = 8 if options.quick else 1000
    stiffness, starts = torch.logspace(-1, 1.3, side), torch.linspace(0.1, 3, side)
    mu, x0 = torch.cartesian_prod(stiffness, starts).unbind(1)
    y0, t = torch.stack([x0, torch.zeros_like(x0)], 1), [0, 20]
    on_cpu = {"per_sample": True, "compile": True}
    each = on_cpu if device.type == "cpu" else {"per_sample": True}

    began = time.perf_counter()
    post = odeint_posterior(
        van_der_pol, y0.to(device), t, rtol=1e-3, atol=1e-5, options=each, args=(mu.to(device),)
    ).to("cpu")
    steps = post.stats.accepted
    print(f"{side**2:,} oscillators on {device} in {time.perf_counter() - began:.1f} s")
    print(f"Steps per member: {steps.min()} to {steps.max()}, median {steps.median()}")

    exact = odeint(van_der_pol, y0.double(), t, rtol=1e-9, options=on_cpu, args=(mu.double(),))
    error, stddev = (post.mean - exact)[-1].norm(dim=1), post.stddev[-1].norm(dim=1)
    close = ((stddev / error).log2().abs() <= 1).float().mean()
    print(f"Error bar within 2x of the true error: {close:.1%} of members")
    print(
        f"True error inside two error bars: {(error <= 2 * stddev).float().mean():.1%} of members"
    )

    print(f"Infinite error bars, where the second solve went unstable: {stddev.isinf().sum()}")

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
    scale = LogNorm(*error.quantile(torch.tensor([0.01, 1.0]).double()).tolist())
    maps = {
        "stddev at t = 20": (stddev.clamp_max(error.max()), scale),
        "true error": (error, scale),
        "steps": (steps, None),
    }
    for axis, (title, (values, norm)) in zip(axes, maps.items(), strict=True):
        figure.colorbar(axis.pcolormesh(stiffness, starts, values.view(side, side).T, norm=norm))
        axis.set(title=title, xscale="log", xlabel="stiffness mu")
    axes[0].set_ylabel("initial x")
    save(figure, options.output, "batch_experiment.png")


if __name__ == "__main__":
    main()
