"""Drawing with matplotlib, which is the [plot] extra."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .common.tensors import Array
from .errors import missing_extra
from .gp.kalman.result import StateEstimate
from .gp.posterior import Posterior
from .tuning.result import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_posterior", "plot_work_precision"]

_MOST_CURVES = 32


def plot_posterior(
    posterior: Posterior | StateEstimate,
    ax: "Axes | None" = None,
    *,
    index: Any = None,
    reference: Tensor | Callable[[Tensor], Tensor] | None = None,
    data: Tensor | None = None,
    samples: int = 0,
    width: float = 2.0,
    generator: torch.Generator | None = None,
    **line: Any,
) -> "Axes":
    """Draw the mean, a band around it, and sample paths, one colour per element.

    Args:
        posterior: For smooth curves, solve with `dense=True` and pass `post(many_times)`. It may
            also be a filter's `filtered` or `smoothed`.
        ax: Where to draw; the current axis by default.
        index: The elements of the state to draw, as in `y0[index]`; all by default.
        reference: A solution of shape (T, *state), or a function of `posterior.t` that gives one.
            Everything is drawn relative to it.
        data: Measurements of shape (T, *state) to draw as points, with NaN for the gaps.
        samples: The number of sample paths.
        width: The band's half-width, in standard deviations.
        **line: Passed to `ax.plot` for the mean: `color`, `label` and so on.
    """
    post: Any = posterior
    drawable = isinstance(post, (Posterior, StateEstimate)) and isinstance(post.mean, Tensor)
    if not drawable or post.mean.is_complex():
        raise TypeError(
            "plot_posterior draws one Posterior of a real state; pick one out of a structure."
        )
    if samples and not hasattr(post, "sample"):
        raise ValueError("Filtered states form no paths; draw samples of the smoothed ones.")
    shape, origin = post.mean.shape, torch.zeros_like(post.mean)
    if reference is not None:
        origin = torch.as_tensor(reference(post.t) if callable(reference) else reference).detach()
        if origin.shape != shape:
            raise ValueError(f"reference has shape {tuple(origin.shape)}, expected {tuple(shape)}.")
    if data is not None and (data := torch.as_tensor(data)).shape != shape:
        raise ValueError(
            f"data has shape {tuple(data.shape)}, expected the states' {tuple(shape)}. Fill hidden "
            "elements with NaN."
        )
    order = torch.arange(shape[1:].numel(), device="cpu").view(shape[1:])
    chosen = (order if index is None else order[index]).flatten().tolist()
    if len(chosen) > _MOST_CURVES:
        raise ValueError(f"That would be {len(chosen)} curves; choose some elements with index=.")

    def columns(series: Tensor) -> Array:
        return series.detach().cpu().double().reshape(len(series), -1)[:, chosen].T.numpy()

    t = post.t.reshape(*post.t.shape, *[1] * (len(shape) - post.t.ndim)).expand(shape)
    paths = (
        [columns(path) - columns(origin) for path in post.sample(samples, generator=generator)]
        if samples
        else []
    )
    points = None if data is None else columns(data) - columns(origin)
    ax = _current_axis() if ax is None else ax
    curves = zip(
        columns(t), columns(post.mean) - columns(origin), columns(post.stddev), strict=True
    )
    for i, (times, mean, stddev) in enumerate(curves):
        rows = times.argsort(kind="stable")
        times, mean, band = times[rows], mean[rows], width * stddev[rows]
        colour = ax.plot(times, mean, **line)[0].get_color()
        line.pop("label", None)
        ax.fill_between(times, mean - band, mean + band, color=colour, alpha=0.2, linewidth=0)
        if points is not None:
            ax.plot(times, points[i][rows], ".", color=colour, markersize=4)
        for path in paths:
            ax.plot(times, path[i][rows], color=colour, linestyle="--", linewidth=0.7)
    return ax


def plot_work_precision(tuning: Tuning, ax: "Axes | None" = None) -> "Axes":
    """Draw the calls of `tune`'s candidates against their errors, and mark the request."""
    if not isinstance(tuning, Tuning):
        raise TypeError(f"plot_work_precision draws tune's result, got {type(tuning).__name__}.")
    ax = _current_axis() if ax is None else ax
    solved = [x for x in tuning.candidates if x.error is not None and 0 < x.error < math.inf]
    for method in dict.fromkeys(each.method for each in solved):
        points = sorted((each.calls, each.error or 0.0) for each in solved if each.method == method)
        ax.plot([error for _, error in points], [calls for calls, _ in points], "o-", label=method)
    ax.axvline(1, color="k", linestyle="--", linewidth=1, label="the request")
    ax.plot(tuning.error, tuning.calls, "k*", markersize=16, fillstyle="none", label="chosen")
    ax.set(xscale="log", yscale="log", xlabel="error, in tolerances", ylabel="calls of func")
    ax.legend()
    return ax


def _current_axis() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise missing_extra("torch_gmrk.plot", "matplotlib", "plot") from error
    return pyplot.gca()
