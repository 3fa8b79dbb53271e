"""Fit the three rate constants of Robertson's stiff reaction network to noisy measurements."""

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from torch import Tensor
from tqdm import trange

from torch_gmrk import odeint, odeint_posterior, propagate

TRUE_RATES = torch.tensor([0.04, 1e4, 3e7])
SCALES = torch.tensor([1, 3e-5, 1])  # of the three concentrations
NOISE = 0.02
SOLVER = {"method": "radau5", "rtol": 1e-3, "atol": 1e-8}


def kinetics(t: Tensor, y: Tensor, rates: Tensor) -> Tensor:
    """A -> B, B + C -> A + C and 2 B -> B + C."""
    a, b, c = y.unbind()
    first, second = rates[0] * a - rates[1] * b * c, rates[2] * b**2
    return torch.stack([-first, first - second, second])


def main() -> None:
    options = arguments(__doc__)
    y0, scales, true = (
        x.to(options.device) for x in (torch.tensor([1.0, 0, 0]), SCALES, TRUE_RATES)
    )
    t = torch.cat([torch.zeros(1), torch.logspace(-4, 4, 40)])
    exact = odeint(kinetics, y0, t, args=(true,), method="radau5", rtol=1e-5, atol=1e-10)
    data = exact + NOISE * scales * torch.randn_like(exact)

    def loss(y: Tensor) -> Tensor:
        return ((y - data) / scales).square().mean()

    guess = true * torch.tensor([8, 0.1, 0.15]).to(true.device)
    log_rates, history, steps = guess.log().requires_grad_(), [], 2 if options.quick else 200
    optimiser = torch.optim.Adam([log_rates], 0.2, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="Fitting"):
        history.append((log_rates.detach().exp() / true).cpu())
        optimiser.zero_grad()
        loss(odeint(kinetics, y0, t, args=(log_rates.exp(),), **SOLVER)).backward()
        optimiser.step()
        schedule.step()

    rates = log_rates.detach().exp()
    post = odeint_posterior(kinetics, y0, t, args=(rates,), dense=True, **SOLVER)
    for name, values in (("True", true), ("Guessed", guess), ("Fitted", rates)):
        print(f"{name} rates:", *(f"{x:.3g}" for x in values.tolist()))
    print(f"Loss: {propagate(loss, post)}; the noise alone gives {loss(exact):.3g}")
    print(f"One solve takes {post.stats.accepted} steps and {post.stats.jacobians} Jacobians.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    fine = post(torch.logspace(-4, 4, 300))
    for i, name in enumerate(("A", "B / 3e-5", "C")):
        left.semilogx(t[1:], data[1:, i].cpu() / SCALES[i], ".", color=f"C{i}")
        left.semilogx(fine.t, fine.mean[:, i].cpu() / SCALES[i], color=f"C{i}", label=name)
    left.set(xlabel="t", ylabel="concentration", title="measurements and the fit")
    right.semilogy(torch.stack(history), label=["k1", "k2", "k3"])
    right.axhline(1, color="k", linewidth=0.8)
    right.set(xlabel="gradient step", title="fitted over true rate")
    left.legend()
    right.legend()
    save(figure, options.output, "stiff_kinetics.png")


if __name__ == "__main__":
    main()
