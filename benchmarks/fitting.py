"""The filter beside other ways to fit noisy series: far starts, neural fields and bands."""

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from fitting_losses import Fits, Loss
from fitting_problems import (
    FITZHUGH_NAGUMO,
    LORENZ,
    LOTKA_VOLTERRA,
    NEURON,
    SYSTEMS,
    VAN_DER_POL,
    System,
    initial_weights,
    network,
)
from harness import parser, start, table
from torch import Tensor

from torch_gmrk import odeint, odeint_filter

F64, RK4 = torch.float64, {"method": "rk4", "options": {"compile": True}}
Contenders = dict[str, list[Callable[[Fits], Loss]]]  # each with its settings to choose from


def contenders(*windows: int | None) -> Contenders:
    """The `windows` are the filter's."""
    squares = functools.partial(functools.partial, Fits.least_squares)
    return {
        "whole series": [squares()],
        "growing horizon": [squares(growing=True)],
        "windows": [squares(window=n) for n in (5, 20)],
        "multiple shooting": [squares(window=20, learn_starts=True)],
        **{
            name: [functools.partial(Fits.likelihood, covariance=name, window=n) for n in windows]
            for name in ("diagonal", "full")
        },
    }


def mechanistic(system: System, logs: Tensor, data: Tensor, rates: Tensor) -> Fits:
    y0, spread = torch.tensor(system.y0, dtype=F64), system.solution(system.t).std(0)
    step = float(system.t[1]) / system.substeps
    solver = {"method": "rk4", "options": {"step_size": step, "compile": True}}
    return Fits(system.func, [logs], system.t, data, y0, True, spread, rates, solver)


def far_starts(
    system: System, count: int, seconds: float, rates: list[float], windows: list[int | None]
) -> list[object]:
    """How many end within 5% of the best fit, and the median of the worst parameter's error.

    Each contender has its best settings and learning rate. The `windows` are the filter's.
    """
    torch.manual_seed(0)
    data = system.measure(system.solution(system.t))
    best, each_rate = system.best_fit(data), torch.tensor(rates, dtype=F64).repeat_interleave(count)
    factors = 4 ** (2 * torch.rand(count, len(best), dtype=F64) - 1)
    logs = (torch.tensor(system.truth) * factors).log().repeat(len(rates), 1)
    row = [system.name]
    for settings in contenders(*windows).values():
        scores = []
        for loss in settings:
            fits = mechanistic(system, logs, data[:, None], each_rate)
            fits.train(loss(fits), seconds)
            errors = (fits.parameters()[0].detach().exp() / best - 1).abs().amax(1)
            scores += [(int((x < 0.05).sum()), -float(x.median())) for x in errors.split(count)]
        recovered, error = max(scores)
        row.append(f"{recovered} ({-error:.0%})")
    noise = fits.scales["noise_std"]()[errors <= errors.median()][..., : system.observed]
    return [*row, float(noise.detach().median() / system.noise)]


@torch.no_grad()
def forecast(fits: Fits, states: Tensor, data: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
    """Each fit's RMS error on held-out pieces (T, W, d), and how much of them its bands cover.

    A forecast starts from the true state. If that is partly hidden, every fit gets the filter to
    find its own from the 40 measurements before.
    """
    count, t, seen = len(fits.rates), fits.t[1] * torch.arange(41 + horizon), data[0, 0].isfinite()
    past, future = data[:, None].repeat(1, count, 1, 1), states[41:, None, :, seen]
    past[41:] = torch.nan
    noise = (data - states).nan_to_num().std((0, 1)) + 1.0 * ~seen
    choices = [{}] if fits.scales else [{"noise_std": noise, "process_std": x} for x in (0.03, 0.3)]
    errors = []
    for scales in choices:
        found = fits.filter(past[0].nan_to_num(), t, past, y0_std=1.0, **scales).filtered
        y, stddev = (x.view(past.shape)[41:, ..., seen] for x in (found.mean, found.stddev))
        covered = ((y - future).abs() < 2 * stddev).double().mean((0, 2, 3))
        if seen.all():
            y0 = states[40].expand(count, -1, -1)
            y = fits.solve(y0, t[40:])[1:]
        errors.append((y - future).square().mean((0, 2, 3)).sqrt().nan_to_num(torch.inf))
    return torch.stack(errors).amin(0), covered


def neural(system: System, noise: float, horizon: int, seconds: float) -> list[object]:
    """The median over three draws of noise and weights, in units of the spread.

    The scales of "full" are then fitted again, on 100 points that the field has not seen.
    """
    torch.manual_seed(0)
    length, rates = (
        system.points + 1,
        torch.tensor([0.01, 0.03, 0.1], dtype=F64).repeat_interleave(3),
    )
    states = system.solution(system.t[1] * torch.arange(length + 500))
    states, size = (states - states.mean(0)) / states.std(0), states.shape[1]
    data = system.measure(states[:, None].expand(-1, 3, -1), noise).repeat(1, 3, 1)
    pieces = (x[length + 100 :].unfold(0, 41 + horizon, 9) for x in (states, data[:, 0]))
    held_out = [*(x.permute(2, 0, 1) for x in pieces), horizon]
    weights = [torch.cat([x] * 3) for x in initial_weights(3, size)]
    t, zeros = torch.arange(max(length, 100), dtype=F64) / 10, torch.zeros(size, dtype=F64)
    blank = Fits(network, weights, t[:length], data[:length], zeros, False, zeros + 1, rates, RK4)
    row = [f"{system.name}, {system.observed} of {size} observed, noise {noise:.0%}"]
    for settings in contenders(25 if system.observed == size else 50).values():
        errors = []
        for loss in settings:
            fits = replace(blank, scales={})
            fits.train(loss(fits), seconds)
            error, covered = forecast(fits, *held_out)
            errors.append(error.view(3, 3).median(1).values)
        row.append(float(torch.cat(errors).min()))

    trained = [x.detach() for x in fits.parameters()]
    again = replace(fits, starts=trained, t=t[:100], data=data[length:][:100], rates=0 * rates)
    again.train(again.likelihood("full", 50), seconds)
    both = covered, forecast(again, *held_out)[1]
    return [*row, *(percent(x.view(3, 3)[errors[0].argmin()]) for x in both)]


def percent(covered: Tensor) -> str:
    return f"{covered.double().mean():.1%}"


def with_future(system: System, count: int, process: float) -> tuple[Tensor, Tensor, Tensor]:
    """Times, paths (T, count, d) with process noise, and data that stop ten rows before the end.

    Paths that the noise sends out of bounds, as when a population turns negative, are left out.
    """
    t, parts = system.t[1] * torch.arange(system.points + 11), 20
    exact = system.solution(t)
    states = exact[:, None].repeat(1, count, 1)
    logs, h = torch.tensor([system.truth] * count, dtype=F64).log(), float(t[1]) / parts
    kick, y = process * exact.std(0) * (h / float(t[1])) ** 0.5, states[0, :, None]
    for row in range(1, len(t) if process else 0):
        for _ in range(parts):
            y = odeint(system.func, y, [0, h], method="rk4", args=(logs,))[-1]
            y = y + kick * torch.randn_like(y)
        states[row] = y[:, 0]
    states = states[:, (states.abs() < 2 * exact.abs().max()).all(2).all(0)]
    data = system.measure(states)
    data[system.points + 1 :] = torch.nan
    return t, states, data


def fitted(system: System, data: Tensor, steps: int, shared: bool = False, **keywords: Any) -> Fits:
    """One fit for each series, or one that is `shared`, from the true parameters."""
    logs = torch.tensor([system.truth] * data.shape[1], dtype=F64).log()
    fits = mechanistic(system, logs, data[: system.points + 1], torch.full_like(logs[:, 0], 0.2))
    fits.shared = shared
    fits.train(fits.likelihood("full", **keywords), most_steps=steps)
    return fits


def coverage(found: Any, states: Tensor, data: Tensor) -> str:
    """Of the values that were not measured."""
    mean, stddev = (x[1:, :, 0, : states.shape[-1]] for x in (found.mean, found.stddev))
    return percent(((mean - states[1:]).abs() < 2 * stddev)[data[1:].isnan()])


def with_parameters(system: System, fits: Fits, t: Tensor, data: Tensor) -> Any:
    """The filter with the parameters as further elements of the state, each uncertain by 20%."""
    size = len(system.y0)

    def joint(t: Tensor, y: Tensor) -> Tensor:
        return padded(system.func(t, y[..., :size], y[:, 0, size:]), 0.0)

    def padded(x: Tensor, value: float) -> Tensor:
        return torch.nn.functional.pad(x, (0, len(system.truth)), value=value)

    y0, logs = fits.y0.expand(data.shape[1], 1, -1), fits.parameters()[0]
    return odeint_filter(
        joint,
        torch.cat([y0, logs[:, None]], -1),
        t,
        padded(data[:, :, None], torch.nan),
        noise_std=padded(fits.scales["noise_std"](), 1.0),
        process_std=padded(fits.scales["process_std"](), 0.0),
        y0_std=padded(0 * fits.y0, 0.2),
        **fits.solver,
    )


def bands(system: System, process: float, count: int, steps: int) -> list[object]:
    """A fit to each series, read in three ways, and one fit to them all."""
    torch.manual_seed(0)
    t, states, data = with_future(system, count, process)
    fits, shared = fitted(system, data, steps), fitted(system, data, steps, shared=True)
    series = fits.y0.expand(data.shape[1], 1, -1), t, data[:, :, None]
    true_std = process * system.solution(t).std(0) / t[1].sqrt()
    with torch.no_grad():
        found = [
            fits.filter(*series, noise_std=system.noise, process_std=true_std),
            fits.filter(*series),
            with_parameters(system, fits, t, data),
            shared.filter(*series),
        ]
        true, *learnt = (coverage(x.smoothed, states, data) for x in found)
    return [system.name, process, true if process else "no width", *learnt]


def coarse(system: System, method: str, count: int, steps: int) -> Iterator[list[object]]:
    """One step between measurements, with and without its own variance."""
    torch.manual_seed(0)
    t, states, data = with_future(system, count, 0.0)
    solver = {"method": method, "options": {"compile": True}}
    for calibration in (0, "local"):
        fits = fitted(system, data, steps, calibration=calibration, **solver)
        with torch.no_grad():
            y0 = fits.y0.expand(count, 1, -1)
            out = fits.filter(y0, t, data[:, :, None], calibration=calibration, **solver)
            errors = fits.parameters()[0].exp() / torch.tensor(system.truth) - 1
        yield [
            f"{system.name}, {method}",
            calibration,
            f"{errors.abs().amax(1).nanmedian():.1%}",
            float(out.log_likelihood.nanmedian()),
            coverage(out.smoothed, states, data),
        ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["starts", "neuron", "neural", "bands", "coarse"])
    arguments.add_argument("--seconds", type=float, default=3.0, help="for each fit in a contest")
    options = arguments.parse_args()
    if options.device.type != "cpu":
        arguments.error("this benchmark runs on the CPU")
    start(options.device)
    warnings.filterwarnings("ignore", "The filter is not finite")  # for a start that diverges
    names, seconds, count, systems = list(contenders(None)), options.seconds, 32, SYSTEMS
    fields = [
        (VAN_DER_POL, 0.2, 25),
        (VAN_DER_POL, 0.03, 25),
        (replace(LORENZ, points=600, end=18, observed=3), 0.15, 15),
        (replace(VAN_DER_POL, observed=1), 0.15, 25),
    ]
    steps, solves = (
        80,
        [(LOTKA_VOLTERRA, "euler"), (LOTKA_VOLTERRA, "midpoint"), (FITZHUGH_NAGUMO, "heun3")],
    )
    if options.quick:
        seconds, count, systems = 1e-3, 2, [replace(SYSTEMS[0], points=20, end=2)]
        fields = [(replace(VAN_DER_POL, points=50, end=7), 0.2, 5)]
        steps, solves = 1, [(systems[0], "euler")]

    title = "Of {} starts up to 4x off, those recovered (median error)"
    header = ["system", *names, "full's noise_std over the truth"]
    if options.only in (None, "starts"):
        rows = (
            far_starts(
                x, count, seconds, [0.03, 0.1, 0.3], [10, 20, 40] if x.points > 100 else [None]
            )
            for x in systems
        )
        table(title.format(count), header, rows)
    if options.only in (None, "neuron") and not options.quick:
        table(
            title.format(8),
            header,
            [far_starts(NEURON, 8, 5 * seconds, [0.1, 0.3], [20, 50, None])],
        )
    if options.only in (None, "neural"):
        rows = (neural(*each, seconds * 2 / 3) for each in fields)
        header = ["data", *names, "inside full's 2 sd", "with scales from held-out data"]
        table("Forecast error of a neural field", header, rows)
    if options.only in (None, "bands"):
        table(
            "Hidden and future values inside two stddevs",
            [
                "system",
                "process noise in the data",
                "true scales",
                "learnt scales",
                "and parameters in the state",
                "one fit to all series",
            ],
            (bands(each, process, count, steps) for each in systems for process in (0.02, 0.0)),
        )
    if options.only in (None, "coarse"):
        table(
            "A coarse solver; medians over the series",
            ["solve", "calibration", "worst parameter's error", "log likelihood", "inside 2 sd"],
            (row for each in solves for row in coarse(*each, count, steps)),
        )


if __name__ == "__main__":
    main()
