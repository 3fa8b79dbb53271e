"""The times and the data of a fit, sorted by time and with an axis for the series."""

import copy

import numpy as np

from ...common.tensors import Array
from .arrays import Values, as_array, as_times


def read_times(t: Values) -> Array:
    """Return `t` with shape (T,) or (T, B). NaN is padding."""
    times = np.atleast_1d(as_times(t, "t"))
    if times.ndim not in (1, 2) or not times.size:
        raise ValueError(
            f"t must have shape (T,), or (T, B) for B series with their own times, got shape "
            f"{times.shape}."
        )
    if np.isinf(times).any() or np.isnan(times).all(0).any():
        raise ValueError("t must be finite, with at least one time in each series. Pad with NaN.")
    return times


class Timeline:
    """Times in the order in which a solve from `t0` meets them.

    Attributes:
        t0: Shape (B,).
        times: Shape (1 + T, B): `t0` and then the sorted times. Padding repeats the last time.
        is_padding: Shape (T, B), in the user's order.
    """

    def __init__(self, t: Array, t0: Array | None, count: int) -> None:
        columns = t.reshape(len(t), -1)
        if columns.shape[1] not in (1, count):
            raise ValueError(
                f"t has shape {t.shape}, but there are {count} series. It must have shape (T,) or "
                f"(T, {count}): time comes first."
            )
        columns = np.broadcast_to(columns, (len(t), count))
        first, last = np.nanmin(columns, 0), np.nanmax(columns, 0)
        self.t0 = first if t0 is None else _read_start(t0, count)
        if (inside := (first < self.t0) & (self.t0 < last)).any():
            i = inside.argmax()
            raise ValueError(
                f"The times run from {first[i]:g} to {last[i]:g}, on both sides of "
                f"t0={self.t0[i]:g}, at which the state is y0. Leave out the earlier times, or fit "
                "from an earlier t0."
            )
        backwards = first < self.t0
        self.is_padding = np.isnan(columns)
        filled = np.where(self.is_padding, np.where(backwards, first, last), columns)
        self._order = np.argsort(np.where(backwards, -filled, filled), 0, kind="stable")
        self.times = np.concatenate([self.t0[None], np.take_along_axis(filled, self._order, 0)])

    def for_prediction(self, t: Array) -> "Timeline":
        """Return the timeline of other times, from the same `t0` and in the same direction."""
        other = Timeline(t, self.t0, len(self.t0))
        if (opposed := (other.times[-1] - self.t0) * (self.times[-1] - self.t0) < 0).any():
            raise ValueError(
                f"The fit starts at t0={self.t0[opposed][0]:g}, so it cannot predict on the other "
                "side of that time. Fit from an earlier t0."
            )
        return other

    def sort(self, values: Array) -> Array:
        """Turn (T, B, m) in the user's order into (B, T, m) in the solver's."""
        return np.take_along_axis(values, self._order[..., None], 0).swapaxes(0, 1).copy()

    def unsort(self, values: Array) -> Array:
        """Undo `sort`: return (T, B, m) in the user's order, with NaN for the padding."""
        restored = np.take_along_axis(values.swapaxes(0, 1), self._order.argsort(0)[..., None], 0)
        return np.where(self.is_padding[..., None], np.nan, restored)


def _read_start(t0: Array, count: int) -> Array:
    if t0.shape not in ((), (1,), (count,)) or not np.isfinite(t0).all():
        raise ValueError(
            f"t0 must be one finite time, or one for each of {count} series, got {t0}."
        )
    return np.broadcast_to(t0, count)


def count_series(t: Array, data: Array, others: list[int]) -> int:
    """Return the number B of series in the data.

    `others` are the numbers of series for which `y0` and the parameters are given. They tell
    whether the second of two axes counts series or columns.
    """
    if data.ndim not in (1, 2, 3) or len(data) != len(t):
        hint = " It seems transposed: time comes first." * (len(t) in data.shape[1:])
        raise ValueError(
            f"data has shape {data.shape}, but t has {len(t)} times, so it must have shape "
            f"({len(t)},), ({len(t)}, m) or, for B series, ({len(t)}, B, m).{hint}"
        )
    if data.ndim == 3 or (data.ndim == 2 and data.shape[1] in (*t.shape[1:], *others)):
        return data.shape[1]
    return 1


class Data:
    """The measurements.

    Attributes:
        shape: The shape in which the user gave them.
        values: Shape (B, T, m), sorted by time, with NaN for gaps. A censored value is its limit.
        is_seen: Where `values` is not NaN.
        has_columns: Whether `shape` has an axis for the columns.
        is_censored: Where the measurement was at or below its limit.
    """

    def __init__(self, data: Array, timeline: Timeline, censor_below: Values) -> None:
        self.shape, self.timeline = data.shape, timeline
        if np.isinf(data).any():
            raise ValueError("data holds infinity. Write NaN for what was not measured.")
        if np.isnan(data).all():
            raise ValueError("All of the data are missing (NaN or masked), so nothing can be fit.")
        table = data.reshape(*timeline.is_padding.shape, -1)
        self.has_columns = data.ndim == 3 or (data.ndim == 2 and table.shape[1] == 1)
        if (~np.isnan(table) & timeline.is_padding[..., None]).any():
            raise ValueError("t is NaN in a row that has data. Give its time, or make it NaN too.")
        values = timeline.sort(table)
        limits = self.like_data(np.nan if censor_below is None else censor_below, "censor_below")
        self.is_seen, self.is_censored = ~np.isnan(values), values <= limits
        self.values = np.where(self.is_censored, limits, values)
        if (self.is_censored == self.is_seen).all():
            raise ValueError("All of the data are at or below censor_below, so nothing can be fit.")

    def like_data(self, value: Values, name: str) -> Array:
        """Broadcast an argument to the user's data, and return it with the shape of `values`."""
        given = as_array(value, name)
        try:
            broadcast = np.broadcast_to(given, self.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {given.shape}, which does not broadcast to the data's shape "
                f"{self.shape}. Give one number, or one for each column."
            ) from None
        return self.timeline.sort(broadcast.reshape(*self.timeline.is_padding.shape, -1))

    def first(self, share: float) -> "Data":
        """Return the first `share` of each series, with gaps for the rest, which is not solved."""
        part, rows = copy.copy(self), self.is_seen.any(-1).cumsum(1)
        is_kept = rows <= np.ceil(share * rows[:, -1:])
        part.is_seen, part.is_censored = (
            x & is_kept[..., None] for x in (self.is_seen, self.is_censored)
        )
        part.timeline = copy.copy(self.timeline)
        last = np.minimum(np.arange(len(self.timeline.times))[:, None], is_kept.sum(1))
        part.timeline.times = np.take_along_axis(self.timeline.times, last, 0)
        return part

    def column_mean(self, values: Array) -> Array:
        """Return the mean over each column's measurements: (..., B, T, m) to (..., m)."""
        total = np.where(self.is_seen, values, 0).sum((-3, -2))
        return total / np.maximum(self.is_seen.sum((0, 1)), 1)

    def sizes(self) -> Array:
        """Return each column's root mean square, or 1 where that is 0."""
        rms = np.sqrt(self.column_mean(self.values**2))
        return np.where(rms > 0, rms, 1.0)

    def stddevs(self) -> Array:
        """Return each column's standard deviation, or its size where that is 0."""
        stddev = np.sqrt(self.column_mean((self.values - self.column_mean(self.values)) ** 2))
        return np.where(stddev > 1e-12 * self.sizes(), stddev, self.sizes())
