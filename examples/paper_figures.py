"""Redraw the three figures of Schober, Duvenaud and Hennig (2014), on x' = -x / 2."""

import matplotlib.pyplot as plt
import square_exponential
import torch
from common import arguments, save
from matplotlib.figure import Figure
from torch import Tensor

from torch_gmrk import GMRKStep, Posterior, odeint_posterior
from torch_gmrk.plot import plot_posterior


def func(t: Tensor, x: Tensor) -> Tensor:
    return -x / 2


def truth(t: Tensor) -> Tensor:
    return torch.exp(-t / 2)


def times(start: float, end: float) -> Tensor:
    return torch.linspace(start, end, 201, dtype=torch.float64)


class Watched:
    """The field, remembering where it was evaluated."""

    def __init__(self) -> None:
        self.points: list[tuple[float, float]] = []

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        self.points.append((float(t), float(x)))
        return func(t, x)


def three_orders(x0: Tensor) -> Figure:
    """Each step's first stages are a step of the order below, which gives the earlier means."""
    figure, axes = plt.subplots(2, 3, figsize=(11, 5), sharex=True, layout="constrained")
    t, h = times(-0.4, 2.6), 2.0
    ladders = [
        [("gmrk1", {})],
        [("gmrk1", {}), ("gmrk2", {"alpha": 1 / 2})],
        [("gmrk1", {}), ("gmrk2", {"alpha": 1 / 3}), ("gmrk3", {"u": 1 / 3, "v": 2 / 3})],
    ]
    for (top, bottom), ladder in zip(axes.T, ladders, strict=True):
        fields = [Watched() for _ in ladder]
        posts = [
            GMRKStep(field, name, **given)(0.0, x0, h)(t).to("cpu")
            for field, (name, given) in zip(fields, ladder, strict=True)
        ]
        final, colours = posts[-1], ["C1", "C2", "C3"][: len(ladder)]
        for axis, origin in ((top, torch.zeros_like(t)), (bottom, final.mean)):
            for count, (post, colour) in enumerate(zip(posts, colours, strict=True), 1):
                axis.plot(t, post.mean - origin, colour, label=f"mean after gradient {count}")
            plot_posterior(final, axis, reference=origin, samples=3, color=colours[-1])
            axis.plot(t, truth(t) - origin, "k", label="true solution")
            for edge in (0, h):
                axis.axvline(edge, color="0.7", linewidth=0.8)
        top.plot(
            *zip(*fields[-1].points, strict=True),
            "o",
            color="C0",
            fillstyle="none",
            label="gradient",
        )
        top.plot(0, 1, "o", color="C0")
        reach = 2.5 * max(final.stddev.max(), (truth(t) - final.mean).abs().max() / 2)
        top.set(title=f"order {len(ladder)}", ylim=(-0.3, 1.4))
        bottom.set(xlabel="t", ylim=(-reach, reach))
    axes[0, 0].set_ylabel("x")
    axes[1, 0].set_ylabel("x minus the final mean")
    figure.legend(*axes[0, 2].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def midpoint(mode: str, end: int, field: Watched, x0: Tensor) -> Posterior:
    post = odeint_posterior(
        field, x0, range(end + 1), method="midpoint", mode=mode, calibration="local", dense=True
    )
    return post(times(0, end)).to("cpu")


def three_continuations(x0: Tensor) -> Figure:
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 5), sharex=True, sharey="row", layout="constrained"
    )
    titles = {
        "restart": "naive chaining",
        "smooth": "smoothing",
        "continue": "probabilistic continuation",
    }
    for (top, bottom), (mode, title) in zip(axes.T, titles.items(), strict=True):
        field = Watched()
        post, first = midpoint(mode, 4, field, x0), midpoint(mode, 1, Watched(), x0)
        nodes, values = torch.tensor(field.points, dtype=torch.float64).T
        observed = slice(0, 1) if mode == "continue" else slice(0, None, 2)
        for axis, origin in ((top, torch.zeros_like), (bottom, truth)):
            plot_posterior(post, axis, reference=origin, color="C2", label="after four steps")
            plot_posterior(first, axis, reference=origin, color="C3", label="after the first")
            axis.plot(
                post.t, truth(post.t) - origin(post.t), "k", linewidth=1, label="true solution"
            )
            points = values - origin(nodes)
            axis.plot(nodes, points, "o", color="C0", fillstyle="none", label="gradient observed")
            axis.plot(nodes[observed], points[observed], "o", color="C0", label="value observed")
        top.set_title(f'{title} (mode="{mode}")', fontsize=10)
        bottom.set(xlabel="t", xticks=range(5))
    axes[0, 0].set_ylabel("x")
    axes[1, 0].set_ylabel("x minus the true solution")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def against_square_exponential(x0: Tensor) -> Figure:
    field = Watched()
    post = midpoint("continue", 4, field, x0)
    t, nodes = post.t, [time for time, _ in field.points]
    candidates = {
        length: square_exponential.solve(func, 1.0, nodes, t, length)
        for length in torch.logspace(-0.5, 2, 26).tolist()
    }
    best = min(candidates, key=lambda length: float((candidates[length][0] - truth(t)).norm()))
    figure, axis = plt.subplots(figsize=(8, 3.2), layout="constrained")
    solvers = {
        "GMRK continuation": (post.mean, post.stddev),
        f"SE kernel, length {best:.3g}": candidates[best],
    }
    for (name, (mean, stddev)), colour in zip(solvers.items(), ("C2", "C1"), strict=True):
        error = (mean - truth(t)).abs()
        inside = (error <= 2 * stddev)[1:].double().mean()
        print(f"{name}: RMS error {error.square().mean().sqrt():.2g}, {inside:.0%} inside 2 sd")
        axis.semilogy(t[1:], error[1:], colour, label=f"{name}: error")
        axis.semilogy(
            t[1:], 2 * stddev[1:], colour, linestyle="--", label="two standard deviations"
        )
    axis.set(xlabel="t", ylim=(1e-5, 0.3))
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def main() -> None:
    options = arguments(__doc__)
    dtype = torch.float32 if options.device.type == "mps" else torch.float64
    folder, x0 = options.output, torch.ones((), dtype=dtype, device=options.device)
    save(three_orders(x0), folder, "paper_orders.png")
    save(three_continuations(x0), folder, "paper_continuations.png")
    save(against_square_exponential(x0), folder, "paper_square_exponential.png")


if __name__ == "__main__":
    main()
