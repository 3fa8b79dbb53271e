"""The rows that a filter has kept, as tables in the order of time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...common.tensors import cast
from ...gp.kalman.algebra import Algebra, Transition
from ...gp.kalman.diagonal import Diagonal
from ...gp.kalman.smoother import FilterRecord
from .data import Data
from .members import StateMembers
from .rows import Rows


@dataclass
class History:
    """The rows that a failed member has not reached are NaN.

    Attributes:
        states: The mean, its shift, the covariance, and the two parts of the transition.
        innovations: The innovation, its spread and, if they are correlated, their deviance.
        zeros: Of shape (N, d), in the dtype of the covariances.
    """

    algebra: Algebra
    t: Tensor
    members: StateMembers
    data: Data | None
    states: Rows
    innovations: Rows
    zeros: Tensor

    def restore(self, function: Callable[..., Any], *series: Tensor) -> Any:
        return self.members.restore(function, *(cast(x, self.members.layout.dtype) for x in series))

    def means(self) -> Tensor:
        return self.states.table(0, cast(self.zeros, self.members.layout.work_dtype) + math.nan)

    def covariances(self) -> Tensor:
        return self.states.table(2, self.algebra.diagonal(self.zeros + math.nan))

    def record(self) -> FilterRecord:
        unknown = self.algebra.diagonal(self.zeros + math.nan)
        transition = Transition(self.states.table(3, unknown), self.states.table(4, unknown))
        return FilterRecord(self.states.table(1, self.zeros), self.covariances(), transition)

    def _innovations(self, data: Data) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(data.stddev[0])
        return self.innovations.table(0, zeros), self.innovations.table(1, zeros + 1)

    def log_likelihood(self, failed: Tensor | None) -> Tensor:
        """`failed` marks those of the N members that were given up."""
        data, total = self.data, self.zeros[:, 0]
        if data is not None:
            if isinstance(self.algebra, Diagonal):
                innovation, spread = self._innovations(data)
                terms = innovation.square() / spread + (2 * math.pi * spread).log()
            else:
                total = self.innovations.table(2, total).sum(0)
                terms = 2 * data.stddev.log() + math.log(2 * math.pi)
                terms = terms.expand(len(data.measured), -1, -1)
            total = total + (terms if data.seen is None else terms * data.seen).sum((0, 2))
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
