"""What a filter keeps at each time, in the order in which the members get there."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, upload


class Rows:
    """Keeps tensors with a leading axis of N members, for slots of the flattened (T, B) times."""

    tensor_attributes = ("_rows",)

    def __init__(self, length: int, batch: int) -> None:
        self._length, self._batch = length, batch
        self._rows: list[tuple[Tensor, ...]] = []
        self._slots: list[Array | range] = []

    def keep(self, slots: Array | range, members: Tensor | None, values: Sequence[Tensor]) -> None:
        """`members` are those of the slots, on the device; None for all."""
        if members is not None:
            blocks = (x.unflatten(0, (self._batch, -1)) for x in values)
            values = [x.index_select(0, members).flatten(0, 1) for x in blocks]
        self._rows.append(tuple(values))
        self._slots.append(slots)

    def table(self, column: int, default: Tensor) -> Tensor:
        """Shape (T, *default.shape), with `default` in the slots that were not kept."""
        slots = np.concatenate([np.zeros(0, int), *self._slots])
        total, kept = self._length * self._batch, [row[column] for row in self._rows]
        if np.array_equal(slots, np.arange(total)):
            return torch.cat(kept).view(self._length, *default.shape)
        source = len(slots) + np.arange(total) % self._batch
        source[slots] = np.arange(len(slots))
        blocks = torch.cat([*kept, default]).unflatten(0, (len(slots) + self._batch, -1))
        table = blocks.index_select(0, upload(source, default.device))
        return table.view(self._length, *default.shape)

    def snapshot(self) -> "Rows":
        return Rows(self._length, self._batch)
