"""`Param`, and the coordinates in which the optimiser sees the unknowns.

An unknown x has the coordinate z = asinh(x / scale). That is a logarithm far from zero, so steps
are relative and no scaling is needed. It is linear near zero, so x can reach a bound of 0 or change
its sign.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...common.tensors import Array
from .arrays import Values, as_array

NOISE = "noise_std"
_MOST_UNKNOWNS = 200
_WIDEST = 50.0  # the largest magnitude of a coordinate, which only keeps x finite


@dataclass(frozen=True, eq=False)
class Param:
    """An unknown parameter of `fit`.

    Args:
        value: A guess: one number, or one for each series if each has its own unknown. Its order
            of magnitude matters more than its digits.
        lower: A bound that the estimate may reach, or None. Give 0 for a rate or an amount.
        upper: An upper bound that the estimate may reach, or None.
    """

    value: Values
    lower: Values = None
    upper: Values = None


@dataclass(frozen=True)
class Unknown:
    """A checked `Param`. The arrays have shape () if the series share it, and else (B,).

    Attributes:
        typical: Its order of magnitude.
        column: For the noise's stddev, the column of the data that it belongs to.
    """

    name: str
    start: Array
    lower: Array
    upper: Array
    typical: Array
    column: int | None = None


def _read_unknown(name: str, given: Param) -> Unknown:
    lower = as_array(
        -np.inf if given.lower is None else given.lower, f"The lower bound of {name!r}"
    )
    upper = as_array(np.inf if given.upper is None else given.upper, f"The upper bound of {name!r}")
    start = as_array(given.value, f"The value of {name!r}")
    if len({x.shape for x in (start, lower, upper)} - {()}) > 1:
        raise ValueError(f"The value and the bounds of {name!r} have different shapes.")
    start, lower, upper = np.broadcast_arrays(start, lower, upper)
    if not np.isfinite(start).all():
        raise ValueError(f"The start of {name!r} must be finite, got {start}.")
    if not (lower < upper).all():
        raise ValueError(
            f"The lower bound of {name!r}, {lower}, must be below its upper bound, {upper}. To fix "
            "a parameter, give a plain number."
        )
    check_start(name, start, lower, upper)
    width = np.where(np.isfinite(upper - lower), (upper - lower) / 10, 1.0)
    return Unknown(name, start, lower, upper, np.where(start == 0, width, abs(start)))


def check_start(name: str, start: Array, lower: Array, upper: Array) -> None:
    if not ((lower <= start) & (start <= upper)).all():
        raise ValueError(
            f"The start of {name!r}, {start}, is outside its bounds, {lower} to {upper}. Move the "
            "start, or widen the bounds."
        )


def read_params(
    params: Mapping[str, object],
) -> tuple[dict[str, Array], list[Unknown], dict[str, object]]:
    """Return the start values of all numbers, the unknowns among them, and all other objects."""
    if not isinstance(params, Mapping):
        raise TypeError(
            "params must be a dict, such as {'rate': Param(1.0, lower=0), 'dose': 100}, got "
            f"{type(params).__name__}."
        )
    numbers, unknowns, objects = {}, [], dict[str, object]()
    for name, value in params.items():
        if isinstance(value, Param):
            unknowns.append(_read_unknown(name, value))
            numbers[name] = unknowns[-1].start
        elif isinstance(value, (list, tuple)) and any(isinstance(x, Param) for x in value):
            raise TypeError(f"For one {name!r} in each series, give one Param of a list of values.")
        elif value is None or isinstance(value, (str, bool, Mapping)) or callable(value):
            objects[name] = value
        else:
            numbers[name] = as_array(value, f"The parameter {name!r}")
            if np.isnan(numbers[name]).any():
                raise ValueError(f"The known parameter {name!r} holds NaN: {numbers[name]}.")
    if not unknowns:
        raise ValueError(
            "params has no unknown. Wrap the start of each in Param, as in Param(1.0)."
        )
    if (count := sum(x.start.size for x in unknowns)) > _MOST_UNKNOWNS:
        raise ValueError(
            f"fit takes up to {_MOST_UNKNOWNS} unknowns, got {count}. Train a model with more, "
            "such as a neural field, with torch_gmrk.lightning.TrajectoryModule or odeint_filter."
        )
    return numbers, unknowns, objects


class Parameters:
    """The n unknown numbers, and the table of all P parameters for each of the B series.

    Each series depends on G of the unknowns, one for each name. These are its local coordinates.

    Attributes:
        index: Shape (B, G): the position of each local coordinate among the n.
        start, lower, upper: Shape (n,), as coordinates.
        typical: Shape (n,), in the user's units.
        has_one_sign: Shape (n,): whether the bounds keep the unknown on one side of zero.
    """

    def __init__(
        self, numbers: dict[str, Array], unknowns: Sequence[Unknown], count: int, stddevs: int = 0
    ) -> None:
        for name, value in numbers.items():
            if value.shape not in ((), (1,), (count,)):
                raise ValueError(
                    f"The parameter {name!r} has shape {value.shape}, but must be one number or "
                    f"one for each series, and data has {count}. Give each element of a vector its "
                    "own name. For B series, data has shape (T, B, m)."
                )
        self._numbers, self.unknowns, self._stddevs = numbers, list(unknowns), stddevs
        known = [*numbers.values(), *[np.ones(())] * stddevs]
        self._known = np.stack([np.broadcast_to(x, count) for x in known], 1)
        self._columns = [
            list(numbers).index(x.name) if x.column is None else len(numbers) + x.column
            for x in unknowns
        ]
        ends = np.cumsum([x.start.size for x in unknowns])
        self._positions = np.split(np.arange(ends[-1]), ends[:-1])
        self.index = np.stack([np.broadcast_to(x, count) for x in self._positions], 1)

        start, self._low, self._high, self.typical = (
            np.concatenate([getattr(x, field).ravel() for x in unknowns])
            for field in ("start", "lower", "upper", "typical")
        )
        self.has_one_sign = (self._low >= 0) | (self._high <= 0)
        self._scale = self.typical * np.where(self.has_one_sign & (start != 0), 1e-3, 0.25)
        self.start, self.lower, self.upper = map(self.coordinates, (start, self._low, self._high))

    def with_unknowns(self, unknowns: Sequence[Unknown]) -> "Parameters":
        return Parameters(self._numbers, unknowns, len(self.index), self._stddevs)

    def with_noise(self, stddev: Array, floor: Array, is_measured: Array) -> "Parameters":
        """Return these parameters followed by an unknown stddev for each measured column."""
        added = [
            Unknown(NOISE, stddev[j, ...], floor[j, ...], np.array(np.inf), stddev[j, ...], j)
            for j in np.flatnonzero(is_measured).tolist()
        ]
        return Parameters(self._numbers, [*self.unknowns, *added], len(self.index), len(stddev))

    @property
    def size(self) -> int:
        return len(self.start)

    def coordinates(self, values: Array) -> Array:
        """Return the coordinates z of values (..., n) in the user's units."""
        return np.arcsinh(values / self._scale).clip(-_WIDEST, _WIDEST)

    def values(self, z: Array, index: Array | slice = slice(None)) -> Array:
        """Return the unknowns at `index` in the user's units. Bounds are hit exactly."""
        low, high = self._low[index], self._high[index]
        values = (self._scale[index] * np.sinh(z)).clip(low, high)
        values = np.where((z <= self.lower[index]) & np.isfinite(low), low, values)
        return np.where((z >= self.upper[index]) & np.isfinite(high), high, values)

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds in the user's units."""
        return self._low, self._high

    def slopes(self, z: Array) -> Array:
        """Return the derivative of each value in its coordinate."""
        return self._scale * np.cosh(z)

    def table(self, local: Array) -> Array:
        """Turn local coordinates (..., B, G) into all parameters (..., B, P), then any stddevs."""
        table = np.broadcast_to(self._known, (*local.shape[:-1], self._known.shape[1])).copy()
        table[..., self._columns] = self.values(local, self.index)
        return table

    def positions(self) -> dict[str, Array]:
        """Return where each name is among the n, in the shape in which its value was given.

        The stddev of a column without data has the position -1.
        """
        found: dict[str, Array] = {}
        for unknown, place in zip(self.unknowns, self._positions, strict=True):
            if unknown.column is None:
                found[unknown.name] = place.reshape(unknown.start.shape)
            else:
                found.setdefault(NOISE, np.full(self._stddevs, -1))[unknown.column] = place[0]
        return found
