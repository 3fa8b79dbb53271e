"""How a state is cut into the members that a kernel puts into its lanes."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..inputs.state import Layout, in_shape, leaves


class Members:
    """The slices of a state along one axis of each of its tensors, or the whole state as one.

    Attributes:
        shapes: Those of one member's tensors.
        size: Its number of elements.
    """

    def __init__(self, layout: Layout, axis: int | None) -> None:
        self._layout, self._axis = layout, axis
        self.count = 1 if axis is None else layout.shapes[0][axis]
        self.shapes = tuple(
            tuple(n for i, n in enumerate(shape) if i != axis) for shape in layout.shapes
        )
        self._sizes = [math.prod(shape) for shape in self.shapes]
        self.size = sum(self._sizes)
        self._in_order = layout.per_sample or axis is None or not (axis or layout.structured)

    def split(self, y: Tensor) -> Tensor:
        """Return a tensor of the solver's shape as (count, size)."""
        if self._in_order:
            return in_shape(y, (self.count, self.size))
        assert self._axis is not None
        pairs = zip(leaves(self._layout.split(y)), self._sizes, strict=True)
        return torch.cat([x.movedim(self._axis, 0).reshape(self.count, n) for x, n in pairs], 1)

    def join(self, series: Tensor) -> Tensor:
        """Return a tensor of shape (T, count, size) as (T, layout.batch, layout.size)."""
        layout, length = self._layout, len(series)
        if self._in_order:
            return in_shape(series, (length, layout.batch, layout.size))
        assert self._axis is not None
        parts = [
            x.reshape(length, self.count, *shape).movedim(1, 1 + self._axis).reshape(length, 1, n)
            for x, shape, n in zip(
                series.split(self._sizes, 2), self.shapes, layout.sizes, strict=True
            )
        ]
        return torch.cat(parts, 2)

    def offsets(self) -> list[complex]:
        """Return where the elements of member m are in the state, as a + bj for a + b m."""
        shape = self._layout.shape
        rows = self.split(torch.arange(shape.numel(), device="cpu").view(shape))[:2].tolist()
        return [complex(a, b - a) for a, b in zip(rows[0], rows[-1], strict=True)]


def ways_to_cut(layout: Layout) -> Iterator[Members]:
    """Yield those to try, the usual one first. Members with their own steps allow only that."""
    if layout.per_sample:
        yield Members(layout, 0)
        return
    for axis in range(min(map(len, layout.shapes))):
        lengths = {shape[axis] for shape in layout.shapes}
        if len(lengths) == 1 and lengths != {1}:
            yield Members(layout, axis)
    yield Members(layout, None)
