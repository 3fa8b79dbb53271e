"""The smoother of Rauch, Tung and Striebel, and draws of whole paths."""

from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import Algebra, Transition


class FilterRecord(NamedTuple):
    """A filter's rows, each with a leading axis of T times.

    Attributes:
        shift: What the measurement added to the mean.
        covariance: After the measurement.
        transition: From the time before. The first is not used.
    """

    shift: Tensor
    covariance: Tensor
    transition: Transition


class Smoother:
    """It works in deviations from the filtered means, so their rounding is never amplified."""

    def __init__(self, algebra: Algebra, record: FilterRecord) -> None:
        self._algebra, self._last = algebra, record.covariance[-1]
        self._shifts, self._zeros = record.shift[1:], torch.zeros_like(record.shift[0])
        self._lead = self._shifts.shape[:2]
        forwards = Transition(*(x[1:].flatten(0, 1) for x in record.transition))
        self._backwards = algebra.reverse(record.covariance[:-1].flatten(0, 1), forwards)

    def _from_the_end(self, flat: Tensor) -> tuple[Tensor, ...]:
        return flat.unflatten(0, self._lead).unbind()[::-1]

    def _deviations(self, last: Tensor, noises: tuple[Tensor, ...] | None = None) -> Tensor:
        rows, gains = [last], self._from_the_end(self._backwards.matrix)
        for i, (gain, shift) in enumerate(zip(gains, self._shifts.unbind()[::-1], strict=True)):
            row = self._algebra.apply(gain, rows[-1] + shift)
            rows.append(row if noises is None else row + noises[i])
        return torch.stack(rows[::-1], -3)

    def corrections(self) -> Tensor:
        """The smoothed means less the filtered ones, of shape (T, N, d)."""
        return self._deviations(self._zeros)

    def variances(self) -> Tensor:
        algebra, covariance = self._algebra, self._last
        rows = [algebra.variance(covariance)]
        for gain, noise in zip(*map(self._from_the_end, self._backwards), strict=True):
            covariance = algebra.congruence(gain, covariance, noise)
            rows.append(algebra.variance(covariance))
        return torch.stack(rows[::-1])

    def draw(self, white: Tensor) -> Tensor:
        """Paths less the filtered means, from white noise of shape (S, T, N, d)."""
        algebra, (last, *earlier) = self._algebra, white.unbind(1)[::-1]
        roots = self._from_the_end(algebra.root(self._backwards.noise))
        noises = tuple(map(algebra.apply, roots, earlier))
        return self._deviations(algebra.apply(algebra.root(self._last), last), noises)
