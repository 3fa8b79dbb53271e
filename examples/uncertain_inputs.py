"""Carry an uncertain first state and an uncertain parameter along the flow, beside Monte Carlo.

A parameter is one more element of the state, whose derivative is zero.
"""

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from torch import Tensor

from torch_gmrk import odeint, odeint_filter
from torch_gmrk.plot import plot_posterior


def pendulum(t: Tensor, y: Tensor) -> Tensor:
    angle, speed, gravity = y.unbind(-1)
    return torch.stack([speed, -gravity * angle.sin() - 0.1 * speed, 0 * gravity], -1)


def main() -> None:
    options = arguments(__doc__)
    y0, y0_std = torch.tensor([[0.8, 0.0, 3.0], [0.03, 0.05, 0.1]]).to(options.device)
    t = torch.linspace(0, 40, 21 if options.quick else 401)
    solver = {"method": "rk4", "options": {"step_size": 0.4 if options.quick else 0.1}}
    states = odeint_filter(pendulum, y0, t, y0_std=y0_std, calibration=0, **solver).filtered

    draws = y0 + y0_std * torch.randn(10_000, 3).to(options.device)
    angles = odeint(pendulum, draws, t, **solver)[..., 0].cpu()
    mean, stddev = angles.mean(1), angles.std(1)
    for end in (5, 10, 20, 40):
        errors = (states.stddev[:, 0].cpu() / stddev - 1)[t <= end].abs()
        print(f"Up to t = {end}, the stddev is off by {errors.median():.1%} in the median")

    figure, axis = plt.subplots(figsize=(9, 3.5), layout="constrained")
    plot_posterior(states, axis, index=0, label="one linearised solve")
    axis.plot(t, mean + 2 * stddev, "k:", label="10,000 solves")
    axis.plot(t, mean - 2 * stddev, "k:")
    axis.set(xlabel="t", ylabel="angle, with two stddevs")
    axis.legend()
    save(figure, options.output, "uncertain_inputs.png")


if __name__ == "__main__":
    main()
