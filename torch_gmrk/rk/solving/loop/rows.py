"""The store in which listeners keep tensors at the output times."""

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import Array, upload
from ...inputs.state import Layout


class Rows:
    """Collects named tensors step by step, and returns them as tables in the order of time.

    With per-sample steps, each member reaches an output time in a different step. A row therefore
    comes with its slot: its index in the flattened (T, B) output times. Tables are assembled at the
    end, since writing into a preallocated tensor would make the backward pass quadratic in T.

    Args:
        length: T, the number of output times.
        batch: B, the number of members that have their own steps; 1 with shared steps.
    """

    tensor_attributes = ("_rows", "_slots")

    def __init__(self, length: int, batch: int) -> None:
        self._length, self._batch = length, batch
        self._rows: list[dict[str, Tensor]] = []
        self._slots: list[Array | range] = []

    def keep(
        self, slots: Array | range | None, members: Tensor | None, **values: Tensor | None
    ) -> None:
        """Store those of `values` that are not None.

        Args:
            slots: Where the rows belong. Only `pop_states` with shared steps does without them.
            members: The member of each slot, on the device, whose part of each value is stored.
                If it is None, the values are stored whole.
            values: If `members` is given, their leading axis holds B blocks of equal length.
        """
        row = {name: x for name, x in values.items() if x is not None}
        if members is not None:
            row = {name: self._select(x, members) for name, x in row.items()}
        self._rows.append(row)
        if slots is not None:
            self._slots.append(slots)

    def _select(self, x: Tensor, index: Tensor, blocks: int | None = None) -> Tensor:
        """Return the blocks at `index`, where the leading axis has `blocks` of them, or else B."""
        blocks = blocks or self._batch
        if x.shape[0] == blocks:
            return x.index_select(0, index)
        return x.unflatten(0, (blocks, -1)).index_select(0, index).flatten(0, 1)

    def has(self, name: str) -> bool:
        return bool(self._rows) and name in self._rows[0]

    def table(self, name: str, default: Tensor) -> Tensor:
        """Return a table of shape (T, *default.shape), with `default` in the slots not kept."""
        slots = np.concatenate([np.zeros(0, int), *self._slots])
        total, kept = self._length * self._batch, [row[name] for row in self._rows]
        if len(slots) == total and np.array_equal(slots, np.arange(total)):
            return torch.cat(kept).view(self._length, *default.shape)
        source = np.tile(np.arange(self._batch), self._length)
        source[slots] = self._batch + np.arange(len(slots))
        index = upload(source, default.device)
        table = self._select(torch.cat([default, *kept]), index, self._batch + len(slots))
        return table.view(self._length, *default.shape)

    def pop_states(self, name: str, default: Tensor, layout: Layout) -> Tensor:
        """Return state-shaped rows as a table of shape (R, B, size), and release them.

        With per-sample steps the table has a row for each output time. With shared steps it has
        `default` for the first time and then a row for each call of `keep`, so that the outputs of
        one step share a row; see `output_row_index`.
        """
        if layout.per_sample:
            table = self.table(name, default)
        else:
            kept = [row[name] for row in self._rows] or [default] * (self._length > 1)
            table = torch.stack([default, *kept])
        for row in self._rows:
            del row[name]
        return table.reshape(len(table), layout.batch, layout.size)


def output_row_index(step: Array) -> Array:
    """Return each output's row in `Rows.pop_states` with shared steps, given its step (T, 1)."""
    return np.append(0, np.unique(step[1:, 0], return_inverse=True)[1] + 1)[:, None]
