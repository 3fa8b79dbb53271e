"""Train a neural ODE on handwritten digits, then ask the solver how wrong it is."""

import copy
import statistics
import time
from collections.abc import Callable

import torch
import torchdiffeq
from common import arguments
from digits import SPAN, Classifier, load, train
from torch import Tensor
from torch.nn.functional import cross_entropy
from tqdm import trange

import torch_gmrk

TOLERANCES = {"rtol": 1e-3, "atol": 1e-4}


def main() -> None:
    options = arguments(__doc__)
    epochs = 2 if options.quick else 30
    (images, labels), (held_images, held_labels) = load(options.device)
    model = Classifier().to(options.device)

    def loss(x: Tensor, y: Tensor, odeint: Callable[..., Tensor] = torch_gmrk.odeint) -> Tensor:
        return cross_entropy(model.head(odeint(model, x, SPAN.to(x.device), **TOLERANCES)[-1]), y)

    train(model, (images, labels), loss, trange(epochs, desc="Training", unit="epoch"), epochs)

    t = torch.linspace(0, 1, 5)
    with torch.no_grad():
        post = torch_gmrk.odeint_posterior(model, held_images, t, **TOLERANCES)
        precise = copy.deepcopy(model).cpu().double()
        exact = torch_gmrk.odeint(precise, held_images.cpu().double(), t, rtol=1e-10, atol=1e-10)
        true_loss = cross_entropy(precise.head(exact[-1]), held_labels.cpu())
        found = torch_gmrk.propagate(lambda y: cross_entropy(model.head(y[-1]), held_labels), post)
    error = post.mean.cpu() - exact
    print(f"\nHeld-out accuracy: {model.accuracy(post.mean[-1], held_labels):.1%}")
    print(
        f"\n{'t':>5} {'error bar':>11} {'true error':>11} {'inside 2 sd':>12}   (RMS over features)"
    )
    for now, stddev, true in list(zip(t, post.stddev.cpu(), error, strict=True))[1:]:
        bar, size = stddev.square().mean().sqrt(), true.square().mean().sqrt()
        print(
            f"{now:5.2f} {bar:11.2e} {size:11.2e} {(true.abs() <= 2 * stddev).float().mean():12.1%}"
        )

    times: dict[str, list[float]] = {"torch_gmrk": [], "torchdiffeq": []}
    for _ in range(epochs):
        for library in (torch_gmrk, torchdiffeq):
            began = time.perf_counter()
            loss(images[:128], labels[:128], library.odeint).backward()
            model.head.bias.grad.cpu()  # wait for the device
            times[library.__name__].append(time.perf_counter() - began)
    ours, theirs = (1e3 * statistics.median(each) for each in times.values())
    print(
        f"\nOne training step: {ours:.1f} ms, "
        f"against torchdiffeq's {theirs:.1f} ms ({theirs / ours:.1f}x)"
    )
    print(f"\nHeld-out loss: {found.mean:.7f} +- {found.stddev:.7f}")
    print(f"Corrected:     {found.corrected:.7f}")
    print(f"The truth:     {true_loss:.7f}")


if __name__ == "__main__":
    main()
