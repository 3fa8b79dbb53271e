"""Find the cheapest solver that gives a trained classifier's logits to three digits."""

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from digits import SPAN, Classifier, load, train
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_gmrk import odeint, odeint_posterior, tune
from torch_gmrk.plot import plot_work_precision


def main() -> None:
    options = arguments(__doc__)
    epochs = 2 if options.quick else 30
    data, (images, labels) = load(options.device)
    model = Classifier().to(options.device)

    def logits(solution: Tensor) -> Tensor:
        return model.head(solution[-1])

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(logits(odeint(model, x, SPAN, rtol=1e-3, atol=1e-4)), y)

    train(model, data, loss, range(epochs), epochs)
    tuning = tune(model, data[0][:256], SPAN, rtol=1e-3, atol=1e-3, fn=logits)
    print(tuning)

    with torch.no_grad():
        default = odeint_posterior(model, images, SPAN)
        tuned, exact = odeint(model, images, SPAN, **tuning.settings), logits(default.corrected)
        error = ((logits(tuned) - exact) / (1e-3 * (1 + exact.abs()))).square().mean().sqrt()
    print(f"\nOn held-out digits the logits' scaled error is {error:.2f}.")
    for name, y, calls in (
        ("Default", default.mean, default.stats.calls),
        ("Tuned", tuned, tuning.calls),
    ):
        print(f"{name}: {calls} calls, accuracy {model.accuracy(y[-1], labels):.1%}")
    print(f"Tuning took {tuning.total_calls} calls.")

    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    plot_work_precision(tuning, axis)
    save(figure, options.output, "choosing_a_solver.png")


if __name__ == "__main__":
    main()
