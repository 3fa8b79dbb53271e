"""The rows that a filter has kept, as tables in the order of time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, cast, upload
from ...gp.kalman.algebra import Algebra, Covariance, Link, Transition
from ...gp.kalman.smoother import FilterRecord
from .data import Data
from .members import StateMembers
from .rows import deviance_of

_VECTORS = ("pull", "z_shift")


class Tables(Protocol):
    """Named tables of shape (T, N, ...), as `Rows` gives them."""

    def has(self, name: str) -> bool: ...

    def table(self, name: str, default: Tensor) -> Tensor: ...


class Rows:
    """Keeps named tensors with a leading axis of N members, by slots of the flat (T, B) times.

    They arrive in the order in which the members get there.
    """

    tensor_attributes = ("_rows", "_slots")

    def __init__(self, length: int, batch: int) -> None:
        self._length, self._batch = length, batch
        self._rows: list[dict[str, Tensor]] = []
        self._slots: list[Array | range] = []

    def keep(self, slots: Array | range, members: Tensor | None, **values: Tensor | None) -> None:
        """`members` are those of the slots, on the device; None for all."""
        row = {name: x for name, x in values.items() if x is not None}
        if members is not None:
            blocks = {name: x.unflatten(0, (self._batch, -1)) for name, x in row.items()}
            row = {name: x.index_select(0, members).flatten(0, 1) for name, x in blocks.items()}
        self._rows.append(row)
        self._slots.append(slots)

    def has(self, name: str) -> bool:
        return bool(self._rows) and name in self._rows[0]

    def table(self, name: str, default: Tensor) -> Tensor:
        """Return shape (T, *default.shape), with `default` in the slots that were not kept."""
        slots = np.concatenate([np.zeros(0, int), *self._slots])
        total, kept = self._length * self._batch, [row[name] for row in self._rows]
        if np.array_equal(slots, np.arange(total)):
            return torch.cat(kept).view(self._length, *default.shape)
        source = len(slots) + np.arange(total) % self._batch
        source[slots] = np.arange(len(slots))
        blocks = torch.cat([*kept, default]).unflatten(0, (len(slots) + self._batch, -1))
        table = blocks.index_select(0, upload(source, default.device))
        return table.view(self._length, *default.shape)


@dataclass
class History:
    """The rows that a failed member has not reached are NaN.

    Attributes:
        states: The mean, its shift, and the fields of the covariance, the transition and the link.
        innovations: The innovation and its spread; their deviance if they are correlated, and the
            noise's stddev if a function gave it.
        zeros: Of shape (N, d), in the dtype of the covariances.
    """

    algebra: Algebra
    t: Tensor
    members: StateMembers
    data: Data | None
    states: Tables
    innovations: Tables
    zeros: Tensor

    def restore(self, function: Callable[..., Any], *series: Tensor) -> Any:
        return self.members.restore(function, *(cast(x, self.members.layout.dtype) for x in series))

    def means(self) -> Tensor:
        unknown = cast(self.zeros, self.members.layout.work_dtype) + math.nan
        return self.states.table("mean", unknown)

    def shifts(self) -> Tensor:
        return self.states.table("shift", self.zeros)

    def _tables(self, names: Sequence[str]) -> list[Any]:
        unknown, states = self.algebra.diagonal(self.zeros + math.nan), self.states
        return [
            states.table(x, self.zeros if x in _VECTORS else unknown) if states.has(x) else None
            for x in names
        ]

    def covariances(self) -> Covariance:
        return Covariance(*self._tables(Covariance._fields))

    def record(self) -> FilterRecord:
        link = Link(*self._tables(Link._fields)) if self.states.has("pull") else None
        transition = Transition(*self._tables(Transition._fields))
        return FilterRecord(self.shifts(), link, self.covariances(), transition)

    def finite_rows(self) -> Tensor:
        """Return whether each estimate (T, N) is finite."""
        with torch.no_grad():
            variances = self.states.table("variance", self.zeros + math.nan)
            return (self.means().isfinite() & variances.isfinite()).all(-1)

    def _innovations(self, data: Data) -> tuple[Tensor, Tensor]:
        zeros, table = data.zeros(), self.innovations.table
        return table("innovation", zeros), table("spread", zeros + 1)

    def noise(self, data: Data) -> Tensor:
        """Return the noise's stddev, of shape (T, N, m) or (1, N, m); anything in a gap."""
        if data.stddev is not None:
            return data.stddev
        return self.innovations.table("stddev", data.zeros() + 1)

    def log_likelihood(self, failed: Tensor | None) -> Tensor:
        """`failed` marks those of the N members that were given up."""
        data, total = self.data, self.zeros[:, 0]
        if data is not None:
            joint = (
                self.innovations.table("deviance", total)
                if self.innovations.has("deviance")
                else None
            )
            total = deviance_of(*self._innovations(data), joint, self.noise(data), data.seen).sum(0)
        total = total if failed is None else total.masked_fill(failed, math.nan)
        return cast(total / -2, self.members.layout.work_dtype).reshape(self.members.batch)

    def residuals(self) -> Any:
        if self.data is None:
            return None
        innovation, spread = self._innovations(self.data)
        unknown = self.means()[..., :1].isnan()
        unknown = unknown if self.data.seen is None else unknown | (self.data.seen == 0)
        residuals = (innovation / spread.sqrt()).masked_fill(unknown, math.nan)
        return self.data.members.restore(lambda x: cast(x, self.members.layout.dtype), residuals)
