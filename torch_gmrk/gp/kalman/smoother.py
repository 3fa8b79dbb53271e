"""Kalman smoothers: the state's means and variances given all the data, and samples of paths.

Both smoothers work with deviations from the filtered means, so they never amplify the rounding
errors of those means.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...common.arithmetic import safe_divide, safe_sqrt
from .algebra import Algebra, Covariance, Link, Transition
from .full import Full, diagonal_of


class FilterRecord(NamedTuple):
    """What the filter has stored for the smoother. Every tensor has a leading axis of T times.

    Attributes:
        shift: The update's correction of the mean: the gain times the innovation.
        link: The update's other by-products; None for diagonal covariances.
        covariance: The filtered covariance, after the update.
        transition: The transition from the previous time. The first one is not used.
    """

    shift: Tensor
    link: Link | None
    covariance: Covariance
    transition: Transition


class Smoother(Protocol):
    """The backward pass over a `FilterRecord`.

    Attributes:
        draws: The number of standard normal arrays (N, d) that one sampled path needs.
    """

    draws: int

    def corrections(self) -> Tensor:
        """Return the smoothed means minus the filtered ones, of shape (T, N, d)."""

    def variances(self) -> Tensor:
        """Return the smoothed variances, of shape (T, N, d)."""

    def draw(self, white: Tensor) -> Tensor:
        """Return S sampled paths minus the filtered means, of shape (S, T, N, d).

        `white` is standard normal noise of shape (S, draws, N, d).
        """


def smoother_for(algebra: Algebra, record: FilterRecord) -> Smoother:
    return FullSmoother(algebra, record) if isinstance(algebra, Full) else DiagonalSmoother(record)


class DiagonalSmoother:
    """The Rauch-Tung-Striebel smoother, applied to each element separately."""

    def __init__(self, record: FilterRecord) -> None:
        variance, (matrix, noise) = record.covariance.plain, (x[1:] for x in record.transition)
        before = variance[:-1]
        predicted = torch.addcmul(noise, matrix.square(), before)
        share = safe_divide(before, predicted)
        self._gains, self._shifts = share * matrix, record.shift[1:]
        # The variance of each state given the next state; at the end, the filtered variance.
        self._given = torch.cat([torch.where(predicted == 0, before, share * noise), variance[-1:]])
        self.draws = len(variance)

    @staticmethod
    def _backwards(gains: Tensor, terms: Tensor) -> Tensor:
        """Return x with x[i] = terms[i] + gains[i] x[i + 1], along the axis -3."""
        *earlier, last = terms.unbind(-3)
        rows = [last]
        for gain, term in zip(gains.unbind()[::-1], earlier[::-1], strict=True):
            rows.append(torch.addcmul(term, gain, rows[-1]))
        return torch.stack(rows[::-1], -3)

    def _pulls(self) -> Tensor:
        """Return the smoother's gain times the next update's correction, and zero at the end."""
        return torch.cat([self._gains * self._shifts, torch.zeros_like(self._given[:1])])

    def corrections(self) -> Tensor:
        return self._backwards(self._gains, self._pulls())

    def variances(self) -> Tensor:
        return self._backwards(self._gains.square(), self._given)

    def draw(self, white: Tensor) -> Tensor:
        return self._backwards(self._gains, self._pulls() + safe_sqrt(self._given) * white)


class FullSmoother:
    """The Bryson-Frazier smoother, extended to the two parts u and z of a `Covariance`.

    The recursion for u is the usual one, and z is mapped back through each update by its `Link`.

    It inverts no covariance. Covariances are nearly singular whenever the process noise reaches
    only some elements, and the Rauch-Tung-Striebel gains would then amplify their rounding errors.
    """

    def __init__(self, algebra: Full, record: FilterRecord) -> None:
        assert record.link is not None
        self._algebra, self._record, self._link = algebra, record, record.link
        columns = (x.unbind() for x in record.link if x is not None)
        self._links = [Link(*row) for row in zip(*columns, strict=True)]
        self._plain, self._matrices = record.covariance.plain, record.transition.matrix.unbind()
        factor, self._zeros = record.covariance.factor, torch.zeros_like(record.shift[0])
        self._factors = None if factor is None else factor.unbind()
        self.draws = 2 * len(self._links) + 1

    def _deviations(self, z: Tensor, pulls: list[Tensor] | None) -> Tensor:
        """Run the backward recursion, and return the path minus the filtered means.

        Args:
            z: The value of z after the last update, of shape (N, d) or (S, N, d).
            pulls: For each time, the vector to use as `Link.pull`. With None the data are left out,
                and the result is only the part of the path that is linear in `z`.
        """
        apply, factors, plain = self._algebra.apply, self._factors, self._plain.unbind()
        rows, later = [], torch.zeros_like(z)  # the gradient of the later data's log-likelihood
        for i, link in reversed(list(enumerate(self._links))):
            row, later = apply(plain[i], later), apply(link.kept.mT, later)
            later = later if pulls is None else later + pulls[i]
            if factors is not None:
                assert link.z_pull is not None and link.z_matrix is not None
                row, later = row + apply(factors[i], z), later - apply(link.z_pull, z)
                z = apply(link.z_matrix, z)
                z = z if pulls is None or link.z_shift is None else z + link.z_shift
            rows.append(row)
            later = apply(self._matrices[i].mT, later)
        return torch.stack(rows[::-1], -3)

    def corrections(self) -> Tensor:
        return self._deviations(self._zeros, [link.pull for link in self._links])

    def variances(self) -> Tensor:
        algebra, product, plain = self._algebra, self._algebra.product, self._plain
        later, rows = torch.zeros_like(plain[0]), []  # the information in the later data
        for link, matrix in zip(self._links[::-1], self._matrices[::-1], strict=True):
            rows.append(later)
            later = algebra.add_product(link.information, product(link.kept.mT, later), link.kept)
            later = product(product(matrix.mT, later), matrix)
        gained = product(plain.flatten(0, 1), torch.cat(rows[::-1])).view_as(plain)
        filtered = diagonal_of(plain)
        variances = torch.maximum(filtered - (gained * plain).sum(-1), algebra.rounding * filtered)
        if self._factors is None:
            return variances
        axes = algebra.diagonal(self._zeros + 1).transpose(0, 1)
        return variances + self._deviations(axes, None).square().sum(0)

    def draw(self, white: Tensor) -> Tensor:
        """Sample paths by simulating the filter's errors and smoothing them too.

        This is the simulation smoother of Durbin and Koopman (2002).
        """
        apply, plain, count = self._algebra.apply, self._plain, len(self._links)
        # The first error is drawn from the filtered covariance, so it needs no update.
        noise = torch.cat([plain[:1], self._record.transition.noise[1:]])
        roots = self._algebra.root(torch.cat([noise, self._link.precision]).flatten(0, 1))
        shocks = apply(roots, white[:, 1:].flatten(1, 2)).unflatten(1, (2 * count, -1)).unbind(1)
        errors, pulls = [shocks[0]], [self._links[0].pull]
        rows = self._links, self._matrices, plain.unbind(), shocks[:count], shocks[count:]
        for link, matrix, after, process, measured in list(zip(*rows, strict=True))[1:]:
            error = apply(matrix, errors[-1]) + process
            pulls.append(link.pull - apply(link.information, error) - apply(link.kept.mT, measured))
            errors.append(apply(link.kept, error) - apply(after, measured))
        return torch.stack(errors, 1) + self._deviations(white[:, 0], pulls)
