"""The error of a function of a solution, from the signed estimate of the solution's error."""

import math
from collections.abc import Callable
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from ...common.arithmetic import nonzero_floor
from ...common.compat import is_transformed
from ...common.hints import State
from ...common.tensors import cpu_values, has_values, upload
from ...gp.posterior import Posterior, signed_error
from ...rerun.generators import reachable_generators
from ...rerun.program_state import ProgramState
from ...rk.inputs.state import leaves, rebuild
from ..richardson import rounding_share
from .estimate import Estimate, check_same_shapes, make_estimate, result_leaves, rms, widened

# The share of `stddev` that is taken to lie in no known direction.
_UNDIRECTED = 0.2
_FEW_STEPS, _NARROWEST = 16, 0.02  # see `_least_share`
# An estimate is lost if moving the lost elements changes it by this share of its error.
_LOST_SHARE = 0.3


@overload
def propagate(fn: Callable[[State], Tensor | float], post: State) -> Estimate: ...
@overload
def propagate(fn: Callable[[State], State], post: State) -> State: ...
def propagate(fn: Callable[[State], State], post: State) -> State:
    """Return an `Estimate` of `fn(solution)`, such as a loss, a likelihood, an energy or logits.

    The error is `fn(mean) - fn(corrected)`, so it has the direction that real errors share and
    samples lack. The bar adds a margin, from the change of `fn` under two perturbations of random
    sign. `fn` is called five times or so, from the same random state, and has the effects of one
    call. The result is differentiable.

    Args:
        fn: Takes tensors of shape (T, *state), in the structure of `post`. If it returns a
            structure, so does `propagate`.
        post: A `Posterior` with the global calibration, or a structure of them.

    Examples:
        >>> post = odeint_posterior(func, y0, t)
        >>> loss = propagate(lambda y: cross_entropy(head(y[-1]), labels), post)
        >>> loss.mean, loss.stddev, loss.corrected
    """
    parts = leaves(post)
    for part in parts:
        if not isinstance(part, Posterior):
            raise TypeError(
                f"propagate(fn, post) needs a Posterior, got {type(part).__name__}. Solve with "
                "odeint_posterior, or wrap the whole computation in estimate_error."
            )
    corrected = [widened(part.mean) - _finite(signed_error(part).value) for part in parts]
    before = ProgramState([fn], all_generators=False)

    def call(series: list[Tensor]) -> State:
        copies = (x.to(part.mean.dtype, copy=True) for x, part in zip(series, parts, strict=True))
        return fn(rebuild(post, copies))

    def values_at(series: list[Tensor], changes: list[Tensor] | None = None) -> list[Any]:
        series = series if changes is None else list(map(torch.add, series, changes))
        with before.restored():
            found = result_leaves(call(series), "fn")
        check_same_shapes(values, found, "fn")
        return found

    means = [part.mean for part in parts]
    with before.recording():
        result = call(means)
    at_mean = values = result_leaves(result, "fn")
    if _differ(values, values_at(means)):  # fn has a generator of its own
        for generator in reachable_generators([fn]):
            before.generators.add(generator)
        at_mean = values_at(means)
    at_corrected, signs = values_at(corrected), np.random.default_rng(0)
    perturbed = [values_at(corrected, [_perturbation(x, signs) for x in parts]) for _ in range(2)]
    at_lost = None
    if any(map(_may_be_lost, parts)):
        at_lost = values_at(corrected, list(map(_lost_change, parts)))

    least_share = torch.stack([_least_share(part) for part in parts]).amax()
    estimates: list[Estimate | None] = []
    for i, (value, exact) in enumerate(zip(values, at_corrected, strict=True)):
        if value is None:
            estimates.append(None)
            continue
        error, lost = at_mean[i] - exact, None
        slacks = [widened(x[i] - exact).abs() * (_UNDIRECTED / math.sqrt(2)) for x in perturbed]
        slacks = _narrowed(slacks, error, least_share)
        eps = max(torch.finfo(x.dtype).eps for x in (value, *(part.mean for part in parts)))
        slacks.append(widened(value.detach()).abs() * eps)  # fn's own rounding
        if at_lost is not None:
            slacks.append(widened(at_lost[i] - exact).abs())
            lost = slacks[-1] > torch.maximum(_LOST_SHARE * error.abs(), slacks[-2])
        estimates.append(make_estimate(value, error, slacks, lost))
    return rebuild(result, iter(estimates))


def _differ(first: list[Tensor | None], second: list[Tensor | None]) -> bool:
    """Return whether two results differ by more than nondeterministic rounding can explain.

    Tensors whose values cannot be read, as under vmap, count as equal.
    """
    pairs = [(a, b) for a, b in zip(first, second, strict=True) if a is not None and b is not None]
    readable = [
        (a.detach(), b.detach()) for a, b in pairs if has_values(a) and not is_transformed(a)
    ]
    return any(bool(rms(a - b) > 8 * torch.finfo(a.dtype).eps * rms(a)) for a, b in readable)


def _finite(values: Tensor) -> Tensor:
    return values.masked_fill(values.isfinite().logical_not(), 0)


def _narrowed(slacks: list[Tensor], error: Tensor, least_share: Tensor) -> list[Tensor]:
    """Return `slacks`, scaled down towards the size of `error` if they outweigh it.

    Real errors stay near the level surfaces of a conserved quantity, and random directions do not.
    The factor is never below `least_share`.
    """
    total = nonzero_floor(rms(torch.stack(slacks)).detach() * len(slacks) ** 0.5)
    share = (rms(error).detach() / total).clamp_max(1)
    return [x * torch.maximum(share, upload(least_share, x.device, share.dtype)) for x in slacks]


def _rounding(post: Posterior) -> Tensor:
    """Return the rounding error of the mean, divided by `_UNDIRECTED` so that it counts in full."""
    mean, steps = widened(post.mean.detach()), signed_error(post).steps
    share = rounding_share(mean.dtype, post.mean.dtype, steps) * (steps > 0) / _UNDIRECTED
    shape = (len(mean), -1, *[1] * (mean.ndim - 2))[: mean.ndim]
    return mean.abs() * upload(share.reshape(shape), mean.device, mean.dtype.to_real())


def _least_share(post: Posterior) -> Tensor:
    """Return the smallest factor by which `_narrowed` may scale the slacks.

    It is large if rounding dominates, since rounding errors have no direction, and if there are few
    steps, since those estimate the error's direction poorly.
    """
    rounding, steps = rms(_rounding(post)), max(int(signed_error(post).steps.max(initial=0)), 1)
    share = 2 * rounding / nonzero_floor(rounding + rms(post.stddev.detach()))
    return share.clamp_min(max(_FEW_STEPS / steps, _NARROWEST)).clamp_max(1).float()


def _perturbation(post: Posterior, signs: np.random.Generator) -> Tensor:
    """Return a change of the solution with the size of its stddev and random signs.

    An element has the same sign at all times, because its error persists.
    """
    mean, size = post.mean, _finite(widened(post.stddev) + _rounding(post))

    def random_signs() -> Tensor:
        drawn = signs.integers(0, 2, mean.shape[1:], dtype=np.int8) * 2 - 1
        return upload(drawn, mean.device, size.dtype)

    if mean.is_complex():
        return size * torch.complex(random_signs(), random_signs()) / math.sqrt(2)
    return size * random_signs()


def _may_be_lost(post: Posterior) -> bool:
    """Return False only if the solution is known to be nowhere lost, with no infinite stddev."""
    infinite = cpu_values(post.stddev.isinf().any())
    return signed_error(post).lost is not None or infinite is None or bool(infinite)


def _lost_change(post: Posterior) -> Tensor:
    """Return a change of the corrected solution that shows whether `fn` reads lost elements.

    It is half a stddev in the direction of the correction where the solution is lost, NaN where the
    stddev is infinite, and zero elsewhere.
    """
    estimate = signed_error(post)
    change = torch.zeros_like(estimate.value)
    if estimate.lost is not None:
        direction = _finite(estimate.value.detach()).sgn()
        direction = direction + (direction == 0)
        change = direction * estimate.lost * _finite(widened(post.stddev)) / -2
    return change.masked_fill(post.stddev.isinf(), torch.nan)
