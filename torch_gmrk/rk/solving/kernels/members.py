"""The division of a state into members, which a kernel solves in parallel lanes."""

import math

import torch
from torch import Tensor

from ...inputs.state import Layout, in_shape, leaves

Axes = tuple[int, ...]


class Members:
    """The slices of a state along `axes` of each of its tensors.

    Without any axes, the whole state is one member.

    Attributes:
        shapes: The shapes of one member's tensors.
        size: The number of elements in one member.
        count: The number of members.
    """

    def __init__(self, layout: Layout, axes: Axes) -> None:
        self._layout, self._axes, self._leading = layout, axes, tuple(range(len(axes)))
        self._lengths = [layout.shapes[0][axis] for axis in axes]
        self.count = math.prod(self._lengths)
        self.shapes = tuple(
            tuple(n for i, n in enumerate(shape) if i not in axes) for shape in layout.shapes
        )
        self._sizes = [math.prod(shape) for shape in self.shapes]
        self.size = sum(self._sizes)
        self._in_order = layout.per_sample or not axes
        self._in_order |= axes == self._leading and not layout.structured

    def split(self, y: Tensor) -> Tensor:
        """Rearrange a tensor in the solver's shape for a state to shape (count, size)."""
        if self._in_order:
            return in_shape(y, (self.count, self.size))
        parts = [x.movedim(self._axes, self._leading) for x in leaves(self._layout.split(y))]
        pairs = zip(parts, self._sizes, strict=True)
        return torch.cat([x.reshape(self.count, n) for x, n in pairs], 1)

    def join(self, series: Tensor) -> Tensor:
        """Rearrange a tensor of shape (T, count, size) to (T, layout.batch, layout.size)."""
        layout, length = self._layout, len(series)
        if self._in_order:
            return in_shape(series, (length, layout.batch, layout.size))
        source, target = ([1 + axis for axis in each] for each in (self._leading, self._axes))
        parts = [
            x.reshape(length, *self._lengths, *shape).movedim(source, target).reshape(length, 1, n)
            for x, shape, n in zip(
                series.split(self._sizes, 2), self.shapes, layout.sizes, strict=True
            )
        ]
        return torch.cat(parts, 2)

    def offsets(self) -> list[complex]:
        """Return the position in the flat state of each element of a member.

        The complex number a + bj encodes the position a + b * m for member m.
        """
        shape = self._layout.shape
        rows = self.split(torch.arange(shape.numel(), device="cpu").view(shape))[:2].tolist()
        return [complex(a, b - a) for a, b in zip(rows[0], rows[-1], strict=True)]


def possible_member_axes(layout: Layout) -> list[Axes]:
    """Return the choices of axes that could index the members, in the order to try them.

    These are each axis that has the same length, other than 1, in all tensors of the state, and
    then no axis at all. With per-sample steps the only choice is axis 0.
    """
    if layout.per_sample:
        return [(0,)]
    axes = range(min(map(len, layout.shapes)))
    lengths = [{shape[axis] for shape in layout.shapes} for axis in axes]
    return [*((axis,) for axis in axes if len(lengths[axis]) == 1 and lengths[axis] != {1}), ()]
