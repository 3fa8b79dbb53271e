"""Penalising the solver's variance makes a classifier's field cheaper to solve, and more exactly.

Training takes two midpoint steps. Testing uses dopri5, whose calls show how smooth the field is.
"""

import copy

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from digits import SPAN, Classifier, Data, load, train
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_gmrk import losses, odeint, odeint_posterior

COARSE = {"method": "midpoint", "options": {"step_size": 0.5}}
MEASURES = ("held-out accuracy, %", "dopri5's calls", "true error of the training solver")


def run(weight: float, seed: int, epochs: int, data: Data, held: Data) -> list[float]:
    torch.manual_seed(seed)
    model = Classifier().to(data[0].device)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        post = odeint_posterior(model, x, SPAN, calibration="local", **COARSE)
        return cross_entropy(model.head(post.mean[-1]), y) + weight * losses.variance_penalty(post)

    train(model, data, loss, range(epochs), epochs)
    with torch.no_grad():
        test = odeint_posterior(model, held[0], SPAN, rtol=1e-5, atol=1e-6, calibration="local")
        precise = copy.deepcopy(model).cpu().double()
        exact = odeint(precise, held[0].cpu().double(), SPAN, rtol=1e-9)[-1]
        error = (odeint(model, held[0], SPAN, **COARSE)[-1].cpu() - exact).square().mean().sqrt()
        return [100 * model.accuracy(test.mean[-1], held[1]), test.stats.calls, float(error)]


def main() -> None:
    options = arguments(__doc__)
    weights, seeds, epochs = (
        ([0, 10000], 2, 40) if options.quick else ([0, 10, 100, 1000, 10000], 5, 40)
    )
    data, held = load(options.device)
    results = torch.tensor(
        [[run(w, options.seed + i, epochs, data, held) for i in range(seeds)] for w in weights]
    )

    print(f"Means and standard deviations over {seeds} seeds\n\nweight | " + " | ".join(MEASURES))
    for weight, rows in zip(weights, results, strict=True):
        cells = (f"{m:.3g} +- {s:.2g}" for m, s in zip(rows.mean(0), rows.std(0), strict=True))
        print(f"{weight} | " + " | ".join(cells))

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for axis, name, values in zip(axes, MEASURES, results.unbind(2), strict=True):
        axis.plot(values, ".", color="0.6")
        axis.plot(values.mean(1), "o-")
        axis.set_xticks(range(len(weights)), map(str, weights))
        axis.set(title=name, xlabel="weight of the penalty")
    axes[2].set_yscale("log")
    save(figure, options.output, "variance_penalty.png")


if __name__ == "__main__":
    main()
