"""An ODE-RNN (Rubanova, Chen and Duvenaud, 2019) on series that each have their own times.

Between measurements a hidden state follows a learnt field, and at each one a GRU updates it. The
whole batch is one solve. The model is trained to predict each measurement from the state before it.
"""

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from torch import Tensor, nn
from tqdm import trange

from torch_gmrk import Jumps, odeint

END, NOISE = 10.0, 0.05


class ODERNN(nn.Module):
    def __init__(self, size: int = 16) -> None:
        super().__init__()
        self.field = nn.Sequential(nn.Linear(size, 64), nn.Tanh(), nn.Linear(64, size))
        self.cell, self.readout = nn.GRUCell(1, size), nn.Linear(size, 1)

    def forward(self, times: Tensor, values: Tensor, t: Tensor) -> Tensor:
        """Return the prediction at `t` (T, B), given the measurements (K, B) before each time."""
        jumps = Jumps(times, values.unsqueeze(-1), lambda t, h, x: self.cell(x, h))
        h0 = values.new_zeros(values.shape[1], self.cell.hidden_size)
        t = torch.cat([torch.zeros_like(t[:1]), t])
        h = odeint(
            lambda t, h: self.field(h), h0, t, rtol=1e-3, atol=1e-4, options={"jumps": jumps}
        )
        return self.readout(h[1:]).squeeze(-1)


def draw_series(count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return 15 to 30 noisy samples of each of some waves, padded with NaN, and the waves."""
    times = END * torch.rand(30, count)
    times[torch.arange(30)[:, None] >= torch.randint(15, 31, (count,))] = torch.nan
    times = times.sort(0).values
    waves = torch.rand(3, count) * torch.tensor([[1.0], [1.0], [6.3]]) + torch.tensor(
        [[0.5], [1], [0]]
    )
    return times, (wave(times, waves) + NOISE * torch.randn_like(times)).to(device), waves


def wave(t: Tensor, waves: Tensor) -> Tensor:
    amplitude, frequency, phase = waves
    return amplitude * (frequency * t + phase).sin()


def residuals(model: ODERNN, times: Tensor, values: Tensor) -> Tensor:
    """Return the errors of the predictions of all measurements but each series' first three."""
    predicted = model(times, values, times.nan_to_num(END))[3:]
    return (predicted - values[3:].nan_to_num())[~values[3:].isnan()]


def main() -> None:
    options = arguments(__doc__)
    model, steps = ODERNN().to(options.device), 3 if options.quick else 600
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="Training"):
        optimiser.zero_grad()
        residuals(model, *draw_series(64, options.device)[:2]).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()

    times, values, waves = draw_series(256, options.device)
    t = torch.linspace(0, END, 400)[:, None]
    with torch.no_grad():
        error = residuals(model, times, values).square().mean().sqrt()
        predicted = model(times[:, :2], values[:, :2], t.expand(-1, 2)).cpu()
    last = values.cpu().diff(dim=0)[2:].square().nanmean().sqrt()
    print(f"Held-out RMS error: {error:.3f}; repeating the last measurement gives {last:.3f}")

    figure, axes = plt.subplots(2, figsize=(8, 4.5), sharex=True, layout="constrained")
    for i, axis in enumerate(axes):
        axis.plot(t, wave(t, waves)[:, i], color="0.7", label="truth")
        axis.plot(t, predicted[:, i], label="prediction from earlier measurements")
        axis.plot(times[:, i], values[:, i].cpu(), "k.", label="measurements")
    axes[1].set(xlabel="t")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, options.output, "ode_rnn.png")


if __name__ == "__main__":
    main()
