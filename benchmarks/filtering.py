"""What `odeint_filter` costs beside `odeint` with a squared error, and how that grows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from harness import PeakMemory, parser, race, start, table
from torch import Tensor, nn

from torch_gmrk import odeint, odeint_filter


@dataclass
class Fit:
    """A field with 32 hidden units and noisy series; `outputs` asks for a decoder."""

    size: int = 2
    batch: int = 16
    times: int = 100
    outputs: int | None = None
    method: str = "rk4"

    def steps(self, device: torch.device) -> dict[str, Callable[[], None]]:
        """A training step for each loss."""
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(self.size, 32), nn.Tanh(), nn.Linear(32, self.size))
        net, decoder = net.to(device), nn.Linear(self.size, self.outputs or 1).to(device)
        t = torch.arange(self.times) / 10
        phases = 6 * torch.rand(self.batch, self.outputs or self.size)
        data = (t.view(-1, 1, 1) + phases).sin()
        data = (data + 0.1 * torch.randn_like(data)).to(device)
        y0 = torch.randn(self.batch, self.size).to(device)
        log_scales = torch.tensor([-2.0, -1.0]).to(device).requires_grad_()
        solver = {"method": self.method, "rtol": 1e-4, "atol": 1e-5}

        def func(t: Tensor, y: Tensor) -> Tensor:
            return net(y)

        def least_squares() -> None:
            (odeint(func, y0, t, **solver) - data).square().mean().backward()

        def likelihood(covariance: str) -> None:
            noise, process = log_scales.exp()
            out = odeint_filter(
                func,
                y0,
                t,
                data,
                noise_std=noise,
                process_std=process,
                observe=(lambda t, y: decoder(y)) if self.outputs else None,
                covariance=covariance,
                **solver,
            )
            (-out.log_likelihood.mean()).backward()

        filters = {name: functools.partial(likelihood, name) for name in ("diagonal", "full")}
        return {"least squares": least_squares, **filters}


def cost(fit: Fit, device: torch.device, seconds: float) -> list[object]:
    times = race(fit.steps(device), device, seconds, 5 if seconds else 1)
    ratios = [times[name] / times["least squares"] for name in ("diagonal", "full")]
    return [fit.method, fit.size, fit.batch, *ratios, times["full"], memory(fit, device)]


def memory(fit: Fit, device: torch.device) -> float:
    """The peak of live tensors with a full covariance, in GB."""
    run = fit.steps(device)["full"]
    with PeakMemory() as meter:
        run()
    return meter.peak / 1e9


def growth(fit: Fit, covariance: str, name: str, device: torch.device, quick: bool) -> list[object]:
    count = getattr(fit, name)
    fits = {"small": fit, "large": replace(fit, **{name: 10 * count})}
    runs = {key: each.steps(device)[covariance] for key, each in fits.items()}
    times, peaks = race(runs, device, 0, 1 if quick else 3), []
    for run in runs.values():
        with PeakMemory() as meter:
            run()
        peaks.append(meter.peak)
    return [covariance, name, 10 * count, times["large"] / times["small"], peaks[1] / peaks[0]]


def main() -> None:
    options = parser(__doc__).parse_args()
    start(device := options.device)
    fits = [Fit(2, 1), Fit(2, 16), Fit(3, 16), Fit(3, 256), Fit(method="dopri5")]
    fits += [Fit(32, 64, 50, method=method) for method in ("rk4", "dopri5")]
    scaled = [
        (Fit(times=50), "diagonal", "times"),
        (Fit(times=50), "full", "times"),
        (Fit(batch=400, times=20), "diagonal", "batch"),
        (Fit(batch=400, times=20), "full", "batch"),
        (Fit(10_000, 1, 20), "diagonal", "size"),
        (Fit(3, 4, 20, outputs=1000), "full", "outputs"),
    ]
    if options.quick:
        fits, scaled = [Fit(times=3)], [(Fit(times=3, outputs=2), "full", "outputs")]
    table(
        "A training step's time over that of odeint with a squared error",
        ["method", "d", "batch", "diagonal", "full", "full, in s", "full, in GB"],
        (cost(fit, device, 0 if options.quick else 3) for fit in fits),
    )
    table(
        "Growth with ten times the work",
        ["covariance", "ten times the", "up to", "time", "memory"],
        [growth(*each, device, options.quick) for each in scaled],
    )


if __name__ == "__main__":
    main()
