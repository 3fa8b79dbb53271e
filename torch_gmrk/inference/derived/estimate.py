"""A value with its error bar."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...common.arithmetic import hypot, nonzero_floor, remove_floor
from ...common.tensors import has_values
from ...gp.posterior import Posterior
from ...rk.inputs.state import leaves

_SHOWN = 4  # the most elements that a repr lists


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A computed value, and how far the solver's error has put it from the exact one.

    Get one from `propagate` or `estimate_error`. All attributes have the value's shape.

    Attributes:
        mean: The value itself.
        error: The signed estimate of `mean` minus the truth.
        corrected: `mean - error`; NaN where it rests on a solution that is lost.
        stddev: The error bar: the size of `error`, plus a margin for what it misses.
    """

    mean: Tensor
    error: Tensor
    corrected: Tensor
    stddev: Tensor

    def __repr__(self) -> str:
        mean, stddev, corrected = (x.detach() for x in (self.mean, self.stddev, self.corrected))
        if not has_values(mean) or not 0 < mean.numel() <= _SHOWN:
            text = f"shape={tuple(mean.shape)}"
            if has_values(mean) and mean.numel():
                text += f", RMS value {rms(mean):.4g}, RMS stddev {rms(stddev):.2g}"
            return f"Estimate({text})"
        columns = (x.flatten().tolist() for x in (mean, stddev, corrected))
        return f"Estimate({'; '.join(map(_describe, *columns))})"


def _describe(mean: float, stddev: float, corrected: float) -> str:
    """Format one element, with the digits that its error bar leaves meaningful and two more."""
    digits = 6
    if 0 < stddev < np.inf and 0 < abs(mean) < np.inf:
        digits = int(np.clip(np.log10(abs(mean)) - np.log10(stddev) + 3, 3, 16))
    return f"{mean:.{digits}g} +- {stddev:.2g}, corrected {corrected:.{digits}g}"


def rms(values: Tensor) -> Tensor:
    """Return the root mean square without overflow. Elements that are not finite count as zero."""
    sizes = widened(values).abs().nan_to_num(0.0, 0.0).flatten()
    peak = nonzero_floor(torch.nn.functional.pad(sizes.detach(), (0, 1)).amax())
    return peak * torch.linalg.vector_norm(sizes / peak) / max(len(sizes), 1) ** 0.5


def widened(values: Tensor) -> Tensor:
    """Return `values` in at least single precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def make_estimate(
    value: Tensor, error: Tensor, slacks: list[Tensor], lost: Tensor | None = None
) -> Estimate:
    """Return an `Estimate` whose stddev is the root of the summed squares of `error` and `slacks`.

    Where any of these is not finite, the stddev is inf. There, and where `lost` is true, the
    corrected value is NaN.
    """
    sizes = [widened(error).abs(), *slacks]
    unknown = functools.reduce(torch.logical_or, [x.isfinite().logical_not() for x in sizes])
    total = functools.reduce(hypot, [nonzero_floor(x.masked_fill(unknown, 0)) for x in sizes])
    stddev = remove_floor(total / 4) * 4  # the floors of all the parts have added up
    stddev = stddev.masked_fill(unknown, torch.inf).masked_fill(value.isnan(), torch.nan)
    corrected = (value - error).masked_fill(unknown if lost is None else unknown | lost, torch.nan)
    return Estimate(value, error, corrected, stddev.to(value.dtype.to_real()))


def result_leaves(result: object, source: str) -> list[Tensor | None]:
    """Return the leaves of a user's result as tensors. `source` names the function in errors."""
    return [None if leaf is None else _as_tensor(leaf, source) for leaf in leaves(result)]


def _as_tensor(leaf: object, source: str) -> Tensor:
    if isinstance(leaf, (float, complex, np.ndarray, np.number, int)):
        leaf = torch.from_numpy(np.array(leaf))
    if not isinstance(leaf, Tensor):
        hint = " Return its mean." if isinstance(leaf, Posterior) else ""
        raise TypeError(
            f"{source} must return tensors or numbers, or tuples, lists and dicts of them, got "
            f"{type(leaf).__name__}.{hint}"
        )
    if not (leaf.is_floating_point() or leaf.is_complex()):
        raise TypeError(
            f"{source} returned {leaf.dtype} values, such as classes or counts, whose error has no "
            "size. Return what they were decided from, for instance the margin between the two "
            "largest logits: a class is safe where that margin is well above its stddev."
        )
    return leaf.to_dense()


def check_same_shapes(first: list[Tensor | None], second: list[Tensor | None], source: str) -> None:
    """Check that two results of the function called `source` have the same shapes."""
    shapes = [[None if x is None else tuple(x.shape) for x in each] for each in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{source} returned the shapes {shapes[0]}, but {shapes[1]} for a more accurate "
            "solution, so the two cannot be compared. Return something whose shape does not "
            "depend on the solution's values."
        )
