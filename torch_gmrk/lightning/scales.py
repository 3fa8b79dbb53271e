"""The three scales of a filter, trained as factors on starting values that come from the data."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..common.tensors import Array, download, upload
from ..errors import SolverError
from ..inference.filtering.members import Members
from ..rk.inputs.state import leaves, rebuild

# The parameters must exist before the first batch shows the sizes, for optimisers and for DDP. So
# there are this many: one for each element or, in a larger state, one that all elements share.
_FACTORS = 64
_NOISE_SHARE = 0.3  # of the data's spread
_INTERVALS = 10  # between measurements, over which the process noise grows as large as the state


class Scale(nn.Module):
    """A standard deviation for each element: `start * exp(log_factor)`. Calling it gives that.

    Attributes:
        start: On the host; empty until there has been a training batch.
    """

    def __init__(self, name: str, given: Any, learn: bool) -> None:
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
    noise_std: Array
    process_std: Array
    y0_std: Array


class FilterScales(nn.Module):
    """Those that are not given are learnt. So is a given `process_std`, from there on."""

    def __init__(self, noise_std: Any, learn_noise: bool, process_std: Any, y0_std: Any) -> None:
        super().__init__()
        self.noise_std = Scale("noise_std", noise_std, learn_noise)
        self.process_std = Scale("process_std", process_std, True)
        self.y0_std = Scale("y0_std", y0_std, False)

    def each(self) -> tuple[Scale, Scale, Scale]:
        return self.noise_std, self.process_std, self.y0_std

    @property
    def starts(self) -> Starts | None:
        return Starts(*(x.start for x in self.each())) if len(self.y0_std.start) else None

    def start_from(self, starts: Starts) -> None:
        for scale, start in zip(self.each(), starts, strict=True):
            scale.start = start

    def propose(
        self, y0: Any, t: Tensor, data: Any, solve: Callable[[], Any], observe: Any
    ) -> Starts:
        """Starting values in the units of this batch. `solve` gives the model's own trajectory."""
        spread, state = _spread(_table(data)), _state_sizes(y0, t, data, solve, observe)
        gaps = abs(np.diff(download(t), axis=0))
        interval = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        noise = _NOISE_SHARE * _filled(spread, state if observe is None else 1.0)
        guesses = noise, state / math.sqrt(_INTERVALS * interval), state
        return Starts(*map(Scale.starting_from, self.each(), guesses))

    def forward(self, starts: Starts, y0: Any, data: Any) -> dict[str, Any]:
        """The keywords for `odeint_filter`."""
        triples = zip(self.each(), starts, (data, y0, y0), strict=True)
        return {scale.name: _like(form, scale(start)) for scale, start, form in triples}


def fill_missing_starts(state: dict[str, Tensor], source: Mapping[str, Tensor]) -> None:
    """Replace the empty starting values in a `TrajectoryModule`'s state dict with `source`'s."""
    for name in Starts._fields:
        key = f"scales.{name}._extra_state"
        if key in state and key in source and not state[key].numel():
            state[key] = source[key]


def _like(form: Any, values: Tensor) -> Any:
    widths = [part.shape[-1] for part in leaves(form)]
    if sum(widths) != len(values):
        raise ValueError(
            f"The module was trained with {len(values)} elements along the last axis, but this "
            f"batch has {sum(widths)}."
        )
    return rebuild(form, iter(values.split(widths)))


def _table(tree: Any) -> Array:
    """One column for each element of the last axes."""
    parts = [download(x.detach()).reshape(-1, x.shape[-1]) for x in leaves(tree)]
    return np.concatenate(parts, 1).astype(np.float64)


def _spread(table: Array) -> Array:
    """About each column's stddev, whatever its outliers; its size if it is constant; or NaN."""
    table = np.where(np.isfinite(table), table, np.nan)
    centre = np.ma.median(np.ma.masked_invalid(table), 0).filled(np.nan)
    deviations = np.sort(abs(table - centre), 0)
    rank = np.ceil(0.9 * (np.isfinite(table).sum(0) - 1)).astype(int)
    spread = np.take_along_axis(deviations, rank[None], 0)[0] / 1.5
    return _filled(
        spread, _filled(deviations.max(0, initial=0, where=~np.isnan(deviations)), abs(centre))
    )


def _filled(sizes: Array, other: Any) -> Array:
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, other)


def _state_sizes(y0: Any, t: Tensor, data: Any, solve: Callable[[], Any], observe: Any) -> Array:
    """How far each element moves: as the data show or, if it is hidden, as the model says."""
    spread = _spread(_table(data))
    if observe is None and (spread > 0).all():
        return spread
    path = y0
    with contextlib.suppress(SolverError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = solve()
    own = _spread(_table(path))
    own = _filled(own, np.median(own[own > 0]) if (own > 0).any() else 1.0)
    if observe is None:
        return _filled(spread, own)

    members = Members(y0, [part.shape for part in leaves(y0)], "y0")
    flat, changes = members.join(leaves(y0)), []
    for nudge in upload(np.diag(own / 100), flat.device, flat.dtype):
        ends = (members.restore(torch.clone, x) for x in (flat, flat + nudge))
        before, after = (_table(observe(upload(t[0], flat.device, flat.dtype), y)) for y in ends)
        if before.shape[1] != len(spread):
            raise ValueError(
                f"observe gives {before.shape[1]} values for each member, but y has {len(spread)}."
            )
        with np.errstate(all="ignore"):
            changes.append(
                np.nan_to_num(np.median(abs(after - before), 0) / spread, posinf=0).max()
            )
    # A movement that changes the data by their spread; but a slight effect says nothing.
    with np.errstate(all="ignore"):
        implied = own / 100 / np.array(changes)
    return np.where(implied < 100 * own, implied, own)
