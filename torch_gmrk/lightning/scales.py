"""The three scales of a filter, trained as factors on starting values that come from the data."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..common.hints import Func, State, Tree
from ..common.tensors import Array, download, upload
from ..errors import SolverError
from ..inference.filtering.members import Members
from ..rk.inputs.state import leaves, rebuild

# The parameters must exist before the first batch shows the sizes, for optimisers and for DDP. So
# there are this many: one for each element or, in a larger state, one that all elements share.
_FACTORS = 64
_NOISE_FRACTION = 0.3  # the starting noise, as a fraction of the data's stddev
# The starting process noise adds up to the state's size over this many gaps between measurements.
_INTERVALS = 10


class Scale(nn.Module):
    """A standard deviation for each element, `start * exp(log_factor)`, returned by calling it.

    Attributes:
        start: The starting values, as a NumPy array. It is empty until the first training batch.
    """

    def __init__(self, name: str, given: Tree, learn: bool) -> None:
        super().__init__()
        self.name, self.start, self.given = name, np.empty(0), None
        if given is not None:
            self.given = download(torch.as_tensor(given, dtype=torch.float64).detach())
            if self.given.ndim > 1 or not (np.isfinite(self.given) & (self.given >= 0)).all():
                raise ValueError(
                    f"{name} must be a number or one for each element, finite and not negative; "
                    f"got {given!r}."
                )
        size = _FACTORS if self.given is None else self.given.size
        self.log_factor = nn.Parameter(torch.zeros(size), requires_grad=learn or given is None)

    def starting_from(self, guess: Array) -> Array:
        """Return the user's value in the shape of `guess`, or `guess` if none was given."""
        if self.given is None:
            return guess
        if self.given.size not in (1, len(guess)):
            raise ValueError(
                f"{self.name} has {self.given.size} entries, expected one or {len(guess)}."
            )
        return np.broadcast_to(self.given, guess.shape).copy()

    def forward(self, start: Array | None = None) -> Tensor:
        start = self.start if start is None else start
        if not len(start):
            raise RuntimeError(f"{self.name} is set by the first training batch; fit first.")
        logs = self.log_factor[: len(start) if len(start) <= len(self.log_factor) else 1]
        logs = logs.to(torch.promote_types(logs.dtype, torch.float32))
        return upload(start, logs.device, logs.dtype) * logs.exp()

    # Not a buffer, which would keep one shape and be rounded to the model's precision.
    def get_extra_state(self) -> Tensor:
        return torch.from_numpy(self.start.copy())

    def set_extra_state(self, state: Tensor) -> None:
        self.start = download(state).astype(np.float64)


class Starts(NamedTuple):
    """The starting values of the three scales, with one entry for each element."""

    noise_std: Array
    process_std: Array
    y0_std: Array


class FilterScales(nn.Module):
    """The standard deviations of a filter's observation noise, process noise and initial state.

    A scale that is not given is learnt. A given `process_std` is a starting value and is learnt
    too, as is a given `noise_std` with `learn_noise`.
    """

    def __init__(self, noise_std: Tree, learn_noise: bool, process_std: Tree, y0_std: Tree) -> None:
        super().__init__()
        self.noise_std = Scale("noise_std", noise_std, learn_noise)
        self.process_std = Scale("process_std", process_std, True)
        self.y0_std = Scale("y0_std", y0_std, False)

    def each(self) -> tuple[Scale, Scale, Scale]:
        return self.noise_std, self.process_std, self.y0_std

    @property
    def starts(self) -> Starts | None:
        """The starting values, or None before the first training batch has set them."""
        return Starts(*(x.start for x in self.each())) if len(self.y0_std.start) else None

    def start_from(self, starts: Starts) -> None:
        for scale, start in zip(self.each(), starts, strict=True):
            scale.start = start

    def propose(
        self, y0: State, t: Tensor, data: State, solve: Callable[[], State], observe: Func | None
    ) -> Starts:
        """Return starting values that suit the units of this batch.

        `solve()` returns the model's own trajectory, which is used for elements without data.
        """
        stddev, state = _robust_stddev(_table(data)), _state_sizes(y0, t, data, solve, observe)
        gaps = abs(np.diff(download(t), axis=0))
        interval = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        noise = _NOISE_FRACTION * _filled(stddev, state if observe is None else 1.0)
        guesses = noise, state / math.sqrt(_INTERVALS * interval), state
        return Starts(*map(Scale.starting_from, self.each(), guesses))

    def forward(self, starts: Starts, y0: State, data: State) -> dict[str, State]:
        """Return the three scales as keyword arguments of `odeint_filter`."""
        triples = zip(self.each(), starts, (data, y0, y0), strict=True)
        return {scale.name: _like(form, scale(start)) for scale, start, form in triples}


def fill_missing_starts(state: dict[str, Tensor], source: Mapping[str, Tensor]) -> None:
    """Replace the empty starting values in a `TrajectoryModule`'s state dict with `source`'s."""
    for name in Starts._fields:
        key = f"scales.{name}._extra_state"
        if key in state and key in source and not state[key].numel():
            state[key] = source[key]


def _like(form: State, values: Tensor) -> State:
    """Split a vector into the structure of `form`, by the lengths of its tensors' last axes."""
    widths = [part.shape[-1] for part in leaves(form)]
    if sum(widths) != len(values):
        raise ValueError(
            f"The module was trained with {len(values)} elements along the last axis, but this "
            f"batch has {sum(widths)}."
        )
    return rebuild(form, iter(values.split(widths)))


def _table(tree: State) -> Array:
    """Return a structure's tensors as one matrix, with a column for each entry of a last axis."""
    parts = [download(x.detach()).reshape(-1, x.shape[-1]) for x in leaves(tree)]
    return np.concatenate(parts, 1).astype(np.float64)


def _robust_stddev(table: Array) -> Array:
    """Return an estimate of each column's standard deviation that is robust to outliers.

    It comes from the 90% quantile of the deviations from the median. If that is zero, the largest
    deviation is used, and for a constant column its magnitude. A column without data gives NaN.
    """
    table = np.where(np.isfinite(table), table, np.nan)
    centre = np.ma.median(np.ma.masked_invalid(table), 0).filled(np.nan)
    deviations = np.sort(abs(table - centre), 0)
    rank = np.ceil(0.9 * (np.isfinite(table).sum(0) - 1)).astype(int)
    stddev = np.take_along_axis(deviations, rank[None], 0)[0] / 1.5
    return _filled(
        stddev, _filled(deviations.max(0, initial=0, where=~np.isnan(deviations)), abs(centre))
    )


def _filled(sizes: Array, other: Array | float) -> Array:
    """Return `sizes` where they are positive and finite, and `other` elsewhere."""
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, other)


def _state_sizes(
    y0: State, t: Tensor, data: State, solve: Callable[[], State], observe: Func | None
) -> Array:
    """Estimate how much each element of the state varies.

    The estimate comes from the data where they show the element, and otherwise from the model's own
    trajectory. With `observe`, the data's variation is converted to the state's units by finite
    differences.
    """
    stddev = _robust_stddev(_table(data))
    if observe is None and (stddev > 0).all():
        return stddev
    path = y0
    with contextlib.suppress(SolverError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = solve()
    own = _robust_stddev(_table(path))
    own = _filled(own, np.median(own[own > 0]) if (own > 0).any() else 1.0)
    if observe is None:
        return _filled(stddev, own)

    members = Members(y0, [part.shape for part in leaves(y0)], "y0")
    flat, changes = members.join(leaves(y0)), []
    for nudge in upload(np.diag(own / 100), flat.device, flat.dtype):
        ends = (members.restore(torch.clone, x) for x in (flat, flat + nudge))
        before, after = (_table(observe(upload(t[0], flat.device, flat.dtype), y)) for y in ends)
        if before.shape[1] != len(stddev):
            raise ValueError(
                f"observe gives {before.shape[1]} values for each member, but y has {len(stddev)}."
            )
        with np.errstate(all="ignore"):
            changes.append(
                np.nan_to_num(np.median(abs(after - before), 0) / stddev, posinf=0).max()
            )
    # `implied` is the change in an element that moves the observations by their stddev. If the
    # element barely affects them, that is huge and meaningless, so the model's own size is used.
    with np.errstate(all="ignore"):
        implied = own / 100 / np.array(changes)
    return np.where(implied < 100 * own, implied, own)
