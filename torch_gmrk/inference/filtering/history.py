"""The rows that a filter has kept, as tables in the order of time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ...common.hints import State
from ...common.tensors import cast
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


@dataclass
class History:
    """What a filter kept at each output time. Rows that a failed member did not reach are NaN.

    Attributes:
        states: The mean, the change that the update made to it ("shift"), and the fields of the
            covariance, the transition and the link.
        innovations: The innovation and its variance; the joint deviance if the innovations are
            correlated; and the noise's stddev if a function gave it.
        zeros: Of shape (N, d), in the dtype of the covariances.
    """

    algebra: Algebra
    t: Tensor
    members: StateMembers
    data: Data | None
    states: Tables
    innovations: Tables
    zeros: Tensor

    def restore(self, function: Callable[..., object], *series: Tensor) -> State:
        """Cast `series` to the state's dtype, and map `function` over the user's structure."""
        return self.members.restore(function, *(cast(x, self.members.layout.dtype) for x in series))

    def means(self) -> Tensor:
        unknown = cast(self.zeros, self.members.layout.work_dtype) + math.nan
        return self.states.table("mean", unknown)

    def shifts(self) -> Tensor:
        """Return the change (T, N, d) that each row's measurement made to the mean."""
        return self.states.table("shift", self.zeros)

    def _tables(self, names: Sequence[str]) -> list[Any]:
        """Return the table of each of `names`, or None for one that the filter did not keep."""
        unknown, states = self.algebra.diagonal(self.zeros + math.nan), self.states
        return [
            states.table(x, self.zeros if x in _VECTORS else unknown) if states.has(x) else None
            for x in names
        ]

    def covariances(self) -> Covariance:
        return Covariance(*self._tables(Covariance._fields))

    def record(self) -> FilterRecord:
        """Return the tables that the smoother needs."""
        link = Link(*self._tables(Link._fields)) if self.states.has("pull") else None
        transition = Transition(*self._tables(Transition._fields))
        return FilterRecord(self.shifts(), link, self.covariances(), transition)

    def finite_rows(self) -> Tensor:
        """Return whether each estimate (T, N) is finite."""
        with torch.no_grad():
            variances = self.states.table("variance", self.zeros + math.nan)
            return (self.means().isfinite() & variances.isfinite()).all(-1)

    def _innovations(self, data: Data) -> tuple[Tensor, Tensor]:
        """Return the innovations and their variances, which are 0 and 1 in rows without data."""
        zeros, table = data.zeros(), self.innovations.table
        return table("innovation", zeros), table("innovation_variance", zeros + 1)

    def noise(self, data: Data) -> Tensor:
        """Return the noise's stddev, (T, N, m) or (1, N, m). It is arbitrary at missing data."""
        if data.stddev is not None:
            return data.stddev
        return self.innovations.table("stddev", data.zeros() + 1)

    def log_likelihood(self, failed: Tensor | None) -> Tensor:
        """Return each member's log-likelihood, with NaN for those marked in `failed` (N,)."""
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

    def residuals(self) -> State:
        """Return the innovations divided by their stddevs, NaN where missing; None without data."""
        if self.data is None:
            return None
        innovation, variance = self._innovations(self.data)
        unknown = self.means()[..., :1].isnan()
        unknown = unknown if self.data.seen is None else unknown | (self.data.seen == 0)
        residuals = (innovation / variance.sqrt()).masked_fill(unknown, math.nan)
        return self.data.members.restore(lambda x: cast(x, self.members.layout.dtype), residuals)
