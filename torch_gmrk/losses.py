"""Loss terms that use the solver's uncertainty. Both accept a structure of posteriors."""

import math
from typing import Literal, overload

import torch
from torch import Tensor

from .common.arithmetic import hypot
from .common.hints import State
from .errors import unknown
from .gp.observed import observation
from .gp.posterior import Posterior
from .rk.inputs.state import align, leaves, rebuild

__all__ = ["gaussian_nll", "variance_penalty"]

_REDUCTIONS = ("mean", "sum", "none")


def _posteriors(posterior: State) -> list[Posterior]:
    """Return the leaves of a structure, after checking that each is a `Posterior`."""
    parts = leaves(posterior)
    for part in parts:
        if not isinstance(part, Posterior):
            raise TypeError(
                f"posterior must be a Posterior, got {type(part).__name__}. "
                "Solve with odeint_posterior rather than odeint."
            )
    return parts


def _pointwise(
    posterior: Posterior | Tensor, target: Tensor, noise_std: float | Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return each point's loss, with zero for skipped points, and the number of points used."""
    mean = posterior if isinstance(posterior, Tensor) else posterior.mean
    target, noise = observation(mean, target, noise_std, "target")
    stddev = (
        noise.new_zeros(()) if isinstance(posterior, Tensor) else posterior.stddev.to(noise.dtype)
    )
    skipped = target.isnan() | ((stddev == 0) & (noise == 0))
    total = hypot(stddev.masked_fill(skipped, 1), noise)
    residual = (target.masked_fill(skipped, 0) - mean).masked_fill(skipped, 0)
    if residual.is_complex():
        loss = (residual.abs() / total).square() + 2 * total.log() + math.log(math.pi)
    else:
        loss = 0.5 * (residual / total).square() + total.log() + 0.5 * math.log(2 * math.pi)
    return loss.masked_fill(skipped, 0), skipped.logical_not().sum()


@overload
def gaussian_nll(
    posterior: Posterior | Tensor,
    target: Tensor,
    noise_std: float | Tensor | None,
    *,
    reduction: str = ...,
) -> Tensor: ...
@overload
def gaussian_nll(
    posterior: State, target: State, noise_std: State, *, reduction: Literal["mean", "sum"] = ...
) -> Tensor: ...
@overload
def gaussian_nll(posterior: State, target: State, noise_std: State, *, reduction: str) -> State: ...
def gaussian_nll(
    posterior: State, target: State, noise_std: State, *, reduction: str = "mean"
) -> State:
    """Return the negative log density of the targets under N(mean, stddev^2 + noise_std^2).

    Unlike `Posterior.log_prob` it ignores correlation in time, and so costs next to nothing.

    Args:
        posterior: A `Posterior`, or plain states, which count as having no solver variance.
        target: Shape (..., T, *state), with NaN for what was not observed.
        noise_std: A number or a tensor that broadcasts to (T, *state); it may be trainable. Points
            with no variance at all are left out.
        reduction: "mean" over the observed points, "sum", or "none", which gives zeros for the
            points left out.
    """
    if reduction not in _REDUCTIONS:
        raise ValueError(unknown("reduction", reduction, _REDUCTIONS))
    if noise_std is None and any(isinstance(part, Tensor) for part in leaves(posterior)):
        raise ValueError("Plain states have no variance of their own, so they need a noise_std.")
    parts = leaves(posterior)
    _posteriors([part for part in parts if not isinstance(part, Tensor)])
    targets, noises = (
        align(posterior, target, "target"),
        align(posterior, noise_std, "noise_std", True),
    )
    losses, counts = zip(*map(_pointwise, parts, targets, noises), strict=True)
    if reduction == "none":
        return rebuild(posterior, iter(losses))
    total = torch.stack([loss.sum() for loss in losses]).sum()
    return total if reduction == "sum" else total / torch.stack(counts).sum().clamp_min(1)


def variance_penalty(posterior: State) -> Tensor:
    """Return the solver's variance at the last time, averaged over the elements of the state.

    With `calibration="local"` it penalises the trajectory's q-th derivative for no further calls
    of `func`, which makes the field cheaper to solve.
    """
    lasts = [part.stddev.select(0, -1).flatten() for part in _posteriors(posterior)]
    stddev = torch.cat(lasts)
    return stddev.to(torch.promote_types(stddev.dtype, torch.float32)).square().mean()
