"""The values of the times that `func` sees, in every kind of solve.

Times here are floats, arrays or tensors, and in forward time until they are handed to `func`.
"""

from collections.abc import Sequence

import torch

from ....common.hints import Mask, Numbers
from ....common.tensors import Array
from .namespaces import namespace_of

# float32 times are kept while their spacing is finer than this share of the solved interval.
_RESOLUTION = 2.0**-16
_LATEST = 1e38  # replaces the infinite end of an event search, within the range of float32


def needs_float64(start: Numbers, length: Numbers) -> Mask:
    """Return whether an interval is too far from zero, for its length, to use float32 times."""
    return (length > 0) & (2.0**-23 * abs(start) > _RESOLUTION * length)


class Clock:
    """Converts forward times to the times that `func` sees.

    Those are never outside the interval from `start` to `end`, even after rounding to `dtype`.
    """

    def __init__(self, start: Numbers, end: Numbers, sign: Numbers, dtype: torch.dtype) -> None:
        self.start, self.end, self.sign, self.dtype = start, end, sign, dtype
        self._low, self._high = start, end
        if dtype is not torch.float64 and getattr(start, "dtype", None) is not dtype:
            xp = namespace_of(start)
            end = xp.minimum(end, _LATEST)
            low, high = xp.to_float32(start), xp.to_float32(end)
            self._low = xp.where(low < start, self.beside(low, 1), low)
            self._high = xp.where(high > end, self.beside(high, -1), high)

    def rounded(self, t: Numbers) -> Numbers:
        """Return `t` rounded to the precision of `dtype`."""
        return t if self.dtype is torch.float64 else namespace_of(t).to_float32(t)

    def beside(self, t: Numbers, side: int) -> Numbers:
        """Return the next time in `dtype` above `t` (`side` = 1) or below it (`side` = -1).

        This stands in for `nextafter`, which ONNX lacks.
        """
        eps, least = (2.0**-52, 5e-324) if self.dtype is torch.float64 else (2.0**-23, 2.0**-149)
        t = self.rounded(t)
        return self.rounded(t + side * (0.6 * eps * abs(t) + least))

    def seen(self, t: Numbers) -> Numbers:
        """Return the forward time `t` as `func` sees it: clipped to the interval, and signed."""
        xp = namespace_of(t)
        return self.sign * xp.minimum(xp.maximum(t, self._low), self._high)

    def of_step(
        self, nodes: Sequence[float | Array], t0: Numbers, t1: Numbers, after: Mask, before: Mask
    ) -> list[Numbers]:
        """Return the time that `func` sees at each of a step's `nodes`. A node may be an array.

        Where `after` or `before` is set, the times stay strictly inside that end of the step, on
        one side of a discontinuity.
        """
        xp, low, high, size = namespace_of(t0), self._low, self._high, t1 - t0
        if after is not False:
            low = xp.where(after, xp.maximum(self.beside(t0, 1), low), low)
        if before is not False:
            high = xp.where(before, xp.minimum(self.beside(t1, -1), high), high)
        times = [xp.where(c == 1, t1, t0 + c * size) for c in nodes]
        return [self.sign * xp.minimum(xp.maximum(t, low), high) for t in times]
