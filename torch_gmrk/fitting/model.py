"""The user's model, solved for many tables of parameters at once.

A table has shape (B, P): all parameters for each series. Each of its rows is a member of a batch.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.hints import Func
from ..common.tensors import Array, download, host_tensor, upload
from ..filtering import odeint_filter
from ..gp.kalman.result import FilterResult
from ..solve import odeint
from .inputs.functions import Batched, Names, WithRows
from .inputs.schedules import Schedules
from .solver import Solver

_NOT_FOR_THE_FILTER = "global_tolerance", "interp"


class Model:
    """The user's `func`, `y0`, `observe` and jumps, wrapped so that they take batches.

    Args:
        table: The start values, on whose first row the functions are tried.

    Attributes:
        size: The number of elements in the state.
        columns: The number of elements in a measurement.
        example: `t`, `y` and the row of parameters at the start of the first series.
    """

    def __init__(
        self,
        func: Func,
        y0: Array | Func,
        observe: Func | None,
        options: Mapping[str, Any],
        names: Names,
        table: Array,
        t0: float,
        device: torch.device,
    ) -> None:
        self.names, self.device, self.count = names, device, len(table)
        t, row = self.tensor(np.array(t0)), self.tensor(table[0])
        self._y0: Batched | Array
        if callable(y0):
            self._y0 = Batched(y0, "y0", names, [row])
            y = self._y0.first
        else:
            self._y0 = np.broadcast_to(y0, (self.count, y0.shape[-1]))
            y = self.tensor(self._y0[0])
        self.example, self.size = (t, y, row), len(y)
        self.func = Batched(func, "func", names, self.example)
        self.observe = None if observe is None else Batched(observe, "observe", names, self.example)
        self.columns = self.size if self.observe is None else len(self.observe.first)
        self._schedules = Schedules(options, self.count, names, self.example)
        for name, function in ("func", self.func), ("update", self._schedules.update):
            if function is not None and len(function.first) != self.size:
                raise ValueError(
                    f"{name} returns {len(function.first)} elements, but y0 has {self.size}. It is "
                    "written for one series, and must return one for each element of y."
                )

    def tensor(self, values: Array) -> Tensor:
        return upload(host_tensor(np.array(values)), self.device)

    def own(self, rows: Tensor) -> Tensor:
        """Return rows of parameters without the noise's stddevs, so that one trace serves a fit."""
        return rows[:, : len(self.names.numbers)].contiguous()

    def obstacle(self) -> str | None:
        """Return why the solves cannot run in a kernel, if the functions already show that."""
        for name, function in ("func", self.func), ("update", self._schedules.update):
            if function is not None and function.obstacle is not None:
                return (
                    f"{name} cannot be batched ({function.obstacle}). Use torch.where for branches "
                    "and PyTorch's functions for NumPy's, and return a list"
                )
        return None

    def _in_batches(
        self,
        tables: Array,
        times: Array,
        solver: Solver,
        strict: bool,
        solve: Callable[[Array, Tensor, dict[str, Any]], list[Tensor]],
    ) -> list[Array]:
        """Join the results of `solve(series, rows, keywords)`, which have the members on axis 0.

        The joined results have the leading shape of `tables`. `times` has shape (1 + T, B).
        """
        members, parts = tables.reshape(-1, tables.shape[-1]), []
        for chosen, size in solver.batches(len(members)):
            count = chosen.stop - chosen.start
            index = chosen.start + np.minimum(np.arange(size), count - 1)
            series, rows = index % self.count, self.tensor(members[index])
            t = times[:, series]
            t[:, count:] = t[0, count:]  # so that padding takes no steps
            keywords: dict[str, Any] = solver.arguments(strict) | {
                "t": t,
                "args": (self.own(rows),),
            }
            keywords["options"] |= self._schedules.options_for(series)
            with solver.evaluating():
                y0 = self._y0(rows) if callable(self._y0) else self.tensor(self._y0[series])
                results = solve(series, rows, keywords | {"func": self.func, "y0": y0})
            parts.append([download(x[:count]) for x in results])
        joined = (np.concatenate(each) for each in zip(*parts, strict=True))
        return [x.reshape(*tables.shape[:-1], *x.shape[1:]) for x in joined]

    def states(self, tables: Array, times: Array, solver: Solver, strict: bool = False) -> Array:
        """Return the solutions after `times[0]`, of shape (..., B, T, d), with NaN for failures."""

        def solve(series: Array, rows: Tensor, keywords: dict[str, Any]) -> list[Tensor]:
            return [odeint(**keywords)[1:].transpose(0, 1)]

        return self._in_batches(tables, times, solver, strict, solve)[0]

    def measure(self, states: Array, tables: Array, times: Array, solver: Solver) -> Array:
        """Return `observe` of states (..., B, T, d), with shape (..., B, T, m)."""
        if self.observe is None:
            return states
        return self.at_each_time(self.observe, [times[1:].T[..., None], states], tables, solver)

    def at_each_time(
        self, function: Batched, arrays: list[Array], tables: Array, solver: Solver
    ) -> Array:
        """Apply `function(t, *others, p)` to arrays that broadcast to (..., B, T, their width)."""
        lead = np.broadcast_shapes(*(x.shape[:-1] for x in arrays), (*tables.shape[:-1], 1))
        t, *others = (
            self.tensor(np.broadcast_to(x, (*lead, x.shape[-1]))).flatten(0, -2)
            for x in (*arrays, tables[..., None, :])
        )
        with solver.evaluating():
            return download(function(t.squeeze(1), *others)).reshape(*lead, -1)

    def filtered(
        self,
        tables: Array,
        times: Array,
        solver: Solver,
        strict: bool,
        data: Array,
        scales: Callable[[Array, Tensor], dict[str, Any]],
        read: Callable[[FilterResult], list[Tensor]],
    ) -> list[Array]:
        """Return `read` of the filter's result. `scales(series, rows)` gives further keywords."""

        def solve(series: Array, rows: Tensor, keywords: dict[str, Any]) -> list[Tensor]:
            for name in _NOT_FOR_THE_FILTER:
                keywords["options"].pop(name, None)
            is_padding = (keywords["t"][0] == keywords["t"][-1]) & (times[0] < times[-1])[series]
            measured = np.where(is_padding[:, None], np.nan, with_first_row(data, series, np.nan))
            observe = None if self.observe is None else WithRows(self.observe, self.own(rows))
            keywords |= {"data": self.tensor(measured), "observe": observe, "calibration": 0}
            return read(odeint_filter(**keywords, **scales(series, rows)))

        return self._in_batches(tables, times, solver, strict, solve)


def with_first_row(values: Array, series: Array, first: float) -> Array:
    """Turn (B, T, m) into (1 + T, members, m), with `first` in the row for `t0`."""
    rows = values[series].swapaxes(0, 1)
    return np.concatenate([np.full_like(rows[:1], first), rows])
