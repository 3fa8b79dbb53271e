"""The values of `Jumps`, checked against the state and read row by row."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....autograd.rows import RowReader
from ....common.hints import Tree
from ....common.tensors import host_tensor, upload
from ...inputs.jumps import Jumps
from ...inputs.state import Layout, align, leaves, rebuild
from ...inputs.times import as_time_tensor


def is_one_array(value: Tree) -> bool:
    """Return whether `value` is an array or nested lists of numbers, and not a structure."""
    return not isinstance(value, dict) and not any(
        x is None or isinstance(x, Tensor) or (x is not value and np.ndim(x)) for x in leaves(value)
    )


def _as_tensor(value: Tree, layout: Layout) -> Tensor:
    """Return `value` as a tensor.

    Floating-point numbers and arrays get the state's precision. Integers keep their dtype, since
    they may be indices.
    """
    try:
        if isinstance(value, (tuple, list)) and value and isinstance(value[0], Tensor):
            value = torch.stack(list(value))
        if not isinstance(value, Tensor):
            value = host_tensor(value)
            if value.is_floating_point():
                return upload(value, layout.device, layout.dtype.to_real())
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"The values of Jumps must be tensors, arrays or lists of numbers, got {value!r}."
        ) from None
    return value


def _as_increment(part: Tensor, lead: int, shape: torch.Size, layout: Layout) -> Tensor:
    """Return values that will be added to a leaf of this `shape`, reshaped to broadcast to it.

    `lead` is the number of leading axes of `part` that index the jumps: 1 for (K,) and 2 for (K,
    B).
    """
    target, own = shape[lead - 1 :], part.shape[lead:]
    pairs = zip(own[::-1], target[::-1], strict=False)
    if len(own) > len(target) or any(a not in (1, b) for a, b in pairs):
        whose = "one member's" if lead == 2 else "the"
        raise ValueError(
            f"The values of Jumps have shape {tuple(part.shape)}, so each has shape {tuple(own)}, "
            f"which does not broadcast to {whose} state's shape {tuple(target)}."
        )
    if part.is_complex() and not layout.dtype.is_complex:
        raise TypeError(f"The values of Jumps are {part.dtype}, but y0 is real; make it complex.")
    part = part.reshape((*part.shape[:lead], *[1] * (len(target) - len(own)), *own))
    return upload(part, layout.device, layout.work_dtype)


class JumpValues:
    """The values of each jump.

    Args:
        many_per_backward: See `RowReader`.

    Attributes:
        by_member: Whether each member gets its own row. If not, all get the same.
    """

    def __init__(self, jumps: Jumps, layout: Layout, many_per_backward: bool = True) -> None:
        self._many_per_backward = many_per_backward
        lead, adds = tuple(torch.atleast_1d(as_time_tensor(jumps.t)).shape), jumps.update is None
        if adds:
            self._template = layout.template
            given = align(layout.template, jumps.values, "The values of Jumps")
        elif is_one_array(jumps.values):
            self._template, given = None, [jumps.values]
        else:
            given = leaves(jumps.values)
            self._template = rebuild(jumps.values, iter([None] * len(given)))
        self.by_member = layout.per_sample and (adds or jumps.per_member)
        self._device, self._tables = layout.device, []
        for i, value in enumerate(given):
            part = None if value is None else _as_tensor(value, layout)
            if part is not None:
                part = _with_leading_shape(part, lead)
                part = _as_increment(part, len(lead), layout.shapes[i], layout) if adds else part
                part = part if part.device == layout.device else upload(part, layout.device)
            self._tables.append(part if part is None else self._table(part))

    def _table(self, part: Tensor) -> tuple[RowReader, bool]:
        """Return a reader, and whether it has a row for each pair of a jump and a member."""
        if not self.by_member:
            return RowReader(part, self._many_per_backward), False
        return RowReader(part.flatten(0, 1), self._many_per_backward), part.shape[1] > 1

    def of_jump(self, row: int | Tensor) -> list[Tensor | None]:
        """Return the leaves of one jump's value."""
        if not isinstance(row, Tensor):
            row = torch.full((), row, dtype=torch.int64, device=self._device)
        return [table and table[0].select(row.reshape(1)).squeeze(0) for table in self._tables]

    def of_members(self, rows: Tensor, pairs: Tensor) -> list[Tensor | None]:
        """Return the leaves for each member's own jump; `pairs` is `rows * B + member`."""
        return [table and table[0].select(pairs if table[1] else rows) for table in self._tables]

    def structured(self, parts: Sequence[Tensor | None]) -> Tree:
        """Return the leaves of one jump's value in the structure that the user gave."""
        return rebuild(self._template, iter(parts))


def _with_leading_shape(part: Tensor, lead: tuple[int, ...]) -> Tensor:
    """Return `part`, after checking that its shape begins with `lead`, that of the jumps' times."""
    if part.ndim == 0 and lead == (1,):  # one jump, given as a number
        return part.reshape(1)
    if part.shape[: len(lead)] != lead:
        raise ValueError(
            f"The values of Jumps have shape {tuple(part.shape)}, which must begin with the shape "
            f"of its t, {lead}: time comes first."
        )
    return part
