"""The points from which a fit starts."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from ...common.tensors import Array
from ...errors import unknown
from .arrays import Values, as_array
from .parameters import NOISE, Parameters, check_start

_FACTOR = 4.0


def check_starts(starts: int | Sequence[Mapping[str, Values]], seed: int | None) -> None:
    is_count = isinstance(starts, numbers.Integral) and int(starts) >= 1
    is_list = isinstance(starts, Sequence) and all(isinstance(x, Mapping) for x in starts)
    if not (is_count or (is_list and starts)):
        raise ValueError(f"starts must be a count from 1, or a list of dicts, got {starts!r}.")
    if not (seed is None or (isinstance(seed, numbers.Integral) and int(seed) >= 0)):
        raise ValueError(f"seed must be an integer from 0, or None for any, got {seed!r}.")


def starting_points(
    parameters: Parameters, starts: int | Sequence[Mapping[str, Values]], seed: int | None
) -> Array:
    """Return the coordinates (K, n) of the starts. With a count, the user's guess comes first."""
    if isinstance(starts, Sequence):
        return parameters.coordinates(np.stack([_listed(parameters, x) for x in starts]))
    given, (low, high) = parameters.values(parameters.start), parameters.bounds()
    others, generator = starts - 1, np.random.default_rng(seed)
    # A Latin hypercube. A name has the same place in all series, which tend to be alike.
    strata = generator.permuted(np.tile(np.arange(others), (parameters.index.shape[1], 1)), axis=1)
    by_name = ((strata + generator.random(strata.shape)) / max(others, 1)).T
    share = np.empty((others, parameters.size))
    share[:, parameters.index] = by_name[:, None]

    reach = np.where(
        given == 0, [[-1], [1]] * parameters.typical, [[1 / _FACTOR], [_FACTOR]] * given
    )
    near = np.sort(reach, 0).clip(low, high)
    is_wide = (np.arange(others)[:, None] % 2 == 1) & np.isfinite(high - low)
    first, last = np.where(is_wide, low, near[0]), np.where(is_wide, high, near[1])
    values = np.where(
        first * last > 0, first * (last / first) ** share, first + share * (last - first)
    )
    z = np.concatenate([parameters.start[None], parameters.coordinates(values)])
    return z.clip(parameters.lower, parameters.upper)


def _listed(parameters: Parameters, start: Mapping[str, Values]) -> Array:
    """Return the unknowns' values (n,) for one start that the user has listed."""
    values, positions = parameters.values(parameters.start), parameters.positions()
    for name, given in start.items():
        if name not in positions:
            if name == NOISE:  # so that the `params` of a result can be a start
                continue
            raise ValueError("A start may only set unknowns. " + unknown("name", name, positions))
        place, value = positions[name], as_array(given, f"The start of {name!r}")
        if value.shape not in ((), place.shape):
            raise ValueError(f"A start of {name!r} has shape {value.shape}, not {place.shape}.")
        check_start(name, value, *(x[place] for x in parameters.bounds()))
        values[place] = value
    return values
