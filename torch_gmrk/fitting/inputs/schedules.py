"""The options that may differ by series: jumps, and the times on which steps must end."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ...common.hints import Tree
from ...common.tensors import Array, host_tensor, upload
from ...rk.inputs.jumps import Jumps
from ...rk.inputs.state import map_leaves
from ...rk.stepping.grid.jump_values import is_one_array
from .arrays import Values, as_array, as_times
from .functions import Batched, Names

KEYS = "jumps", "step_t", "jump_t"


def _by_series(t: Values, name: str, count: int) -> Array:
    times = np.atleast_1d(as_times(t, name))
    if times.shape[1:] not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {times.shape}, but there are {count} series. It must have shape "
            f"(K,) or (K, {count}): time comes first."
        )
    return times


class Schedules:
    """Reads the options in `KEYS` once, and returns them for the members of any batch.

    Args:
        example: `t`, `y` and a row of parameters for one member, on which `update` is tried.
    """

    def __init__(
        self, options: Mapping[str, Any], count: int, names: Names, example: tuple[Tensor, ...]
    ) -> None:
        self._stops = {
            key: _by_series(options[key], f"options[{key!r}]", count)
            for key in KEYS[1:]
            if options.get(key) is not None
        }
        self._jumps, self._count, self._device = options.get("jumps"), count, example[1].device
        self.update: Batched | None = None
        if self._jumps is None:
            return
        if not isinstance(self._jumps, Jumps):
            raise TypeError(f"options['jumps'] must be a Jumps, got {type(self._jumps).__name__}.")
        times, (t, y, row) = _by_series(self._jumps.t, "The t of Jumps", count), example
        self._times = times if times.ndim == 2 else np.repeat(times[:, None], count, 1)
        self._values = self._tables(self._jumps.values, times.shape)
        if not len(times):
            self._jumps = None
        elif self._jumps.update is not None:
            value = self._map_values(lambda x: x[0, 0])
            self.update = Batched(self._jumps.update, "update", names, (t, y, value, row))

    def _tables(self, values: Tree, lead: tuple[int, ...]) -> Tree:
        """Return the structure of the values, with a tensor for each array."""
        if isinstance(values, Mapping):
            return {key: self._tables(x, lead) for key, x in values.items()}
        has_update = self._jumps is not None and self._jumps.update is not None
        if has_update and isinstance(values, (tuple, list)) and not is_one_array(values):
            parts = [self._tables(x, lead) for x in values]
            return values._make(parts) if hasattr(values, "_make") else type(values)(parts)
        return None if values is None else self._table(values, lead)

    def _table(self, values: Values, lead: tuple[int, ...]) -> Tensor:
        """Return one array of values with shape (K, B, ...). Those of padding are made finite."""
        is_index = isinstance(values, Tensor) and not values.is_floating_point()
        table = values.cpu().numpy() if is_index else as_array(values, "The values of Jumps")
        table = np.atleast_1d(table)
        if table.shape[: len(lead)] != lead:
            raise ValueError(
                f"The values of Jumps have shape {table.shape}, which must begin with the shape of "
                f"its t, {lead}: time comes first."
            )
        adds_by_series = self._jumps is not None and self._jumps.update is None and table.ndim == 3
        if len(lead) == 1 and not (adds_by_series and table.shape[1] == self._count):
            table = np.repeat(table[:, None], self._count, 1)
        table = table.copy()
        table[np.isnan(self._times)] = 0
        return upload(host_tensor(table), self._device)

    def _map_values(self, function: Callable[[Tensor], Tensor]) -> Tree:
        return None if self._values is None else map_leaves(self._values, function)

    def options_for(self, series: Array) -> dict[str, Any]:
        """Return the options for members that belong to these series."""
        options: dict[str, Any] = {
            key: times if times.ndim == 1 else times[:, series]
            for key, times in self._stops.items()
        }
        if self._jumps is not None:
            index = upload(host_tensor(series), self._device)
            values = self._map_values(lambda x: x.index_select(1, index))
            times, outputs = self._times[:, series], self._jumps.outputs
            options["jumps"] = Jumps(times, values, self.update, outputs=outputs)
        return options
