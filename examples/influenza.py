"""Fit an epidemic to counts, with confidence intervals.

The data are the boys confined to bed on each day from 22 January 1978, at an English boarding
school of 763: "Influenza in a boarding school", British Medical Journal (1978), 1:587.

Those who are susceptible, or infectious but not yet in bed, were never counted. Each illness passes
through three stages of both kinds, so that its length varies less than an exponential time.
"""

from typing import Any

import matplotlib.pyplot as plt
import torch
from common import arguments, save

from torch_gmrk import Param, fit
from torch_gmrk.plot import plot_posterior

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def epidemic(t: Any, y: Any, p: Any) -> list[Any]:
    susceptible, infectious, in_bed = y[:1], y[1:4], y[4:]
    infections = p["spread"] * susceptible * infectious.sum() / p["boys"]
    leaving = torch.cat([infections, 3 * infectious / p["days up"], 3 * in_bed / p["days in bed"]])
    return [-infections, leaving[:-1] - leaving[1:]]


def main() -> None:
    options = arguments(__doc__)
    days, counts = range(1, 15), torch.tensor(IN_BED, device=options.device)
    unknown = ["spread", "days up", "days in bed", "first cases"]
    result = fit(
        epidemic,
        lambda p: [p["boys"] - p["first cases"], p["first cases"], 0, 0, 0, 0, 0],
        days,
        counts,
        {name: Param(2, lower=0) for name in unknown} | {"boys": 763},
        observe=lambda t, y, p: y[4:].sum(),
        noise=lambda mean, p: torch.distributions.Poisson(mean),
        t0=0,
    )
    print(result)
    for name in unknown[: 1 if options.quick else None]:
        print("95% interval of {}: {:.2f} to {:.2f}".format(name, *result.interval(name)))
    print(f"RMS of the residuals: {result.residuals.square().mean().sqrt():.2f}")

    figure, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
    plot_posterior(result.predict(torch.linspace(0, 16, 161)), axis, label="fit, with two stddevs")
    axis.plot(days, IN_BED, "k.", label="counted")
    axis.set(xlabel="day", ylabel="boys in bed")
    axis.legend()
    save(figure, options.output, "influenza.png")


if __name__ == "__main__":
    main()
