"""A unit-variance Gauss-Markov process at sorted times: its covariance, samples and density.

At time j the process is `own_j * s_j[0] + inherited_j * a_j`. The vector s is the whitened value
and derivatives of the current step's error, with s_j = A_j s_(j-1) + noise; the scalar a is the
whitened sum of earlier steps' errors. Every state has the identity as its covariance, so each A is
a contraction and nothing ill-conditioned is ever inverted.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import hypot, matmul, nonzero_floor, safe_divide, safe_sqrt
from ..common.tensors import Array, host_tensor, upload


class Accumulation(NamedTuple):
    """The standard deviations with which the errors of successive steps add up.

    The last three fields broadcast to (T, B, size).

    Attributes:
        step: Shape (T, B): the index of the step that contains each time.
        end: Shape (T, B, d), on the host: the correlation of s with the error at its step's end.
        carried: The stddev of the summed errors of all earlier steps.
        within: The stddev of this step's error at this time.
        full: The stddev of this step's error at the step's end.
    """

    step: Array
    end: Tensor
    carried: Tensor
    within: Tensor
    full: Tensor


class _Moves(NamedTuple):
    """The scalar coefficients of the process at each time j.

    The process is `own * s_j[0] + inherited * a_j`, and the sum of the earlier steps' errors
    follows `a_j = keep * a_(j-1) + handed * (end . s_(j-1)) + rest * noise`.
    """

    own: Tensor
    inherited: Tensor
    keep: Tensor
    handed: Tensor
    rest: Tensor
    end: Tensor


@dataclass
class Chain:
    """The process at T sorted times for each of B members.

    Attributes:
        transition: The transition matrices A, of shape (T, B, d, d), on the host. The first is
            zero.
        tied: Shape (T, B): whether each time equals the one before.
        order: The indices that sort the requested times; None if they were already sorted.
        accumulation: How errors add up over steps; None if the process has no term a.
    """

    transition: Tensor
    tied: Array
    order: Array | None
    accumulation: Accumulation | None = None

    def __post_init__(self) -> None:
        if self.tied.any():
            same = host_tensor(np.eye(self.transition.shape[-1]))
            self.transition = torch.where(
                host_tensor(self.tied)[..., None, None], same, self.transition
            )

    def _moves(self, like: Tensor) -> _Moves:
        count, batch, d, _ = self.transition.shape
        if self.accumulation is None:
            zero = like.new_zeros(count, batch, 1)
            return _Moves(zero + 1, zero, zero, zero, zero, zero.expand(count, batch, d))
        step, end, *sizes = self.accumulation
        dtype = torch.promote_types(sizes[0].dtype, like.dtype)
        carried, within, full = (size.to(dtype) for size in sizes)
        total, end = hypot(nonzero_floor(carried), within), _previous(end)
        fresh = upload((np.diff(step, axis=0, prepend=-1) > 0)[..., None], total.device)
        explained = upload(end.square().sum(-1, keepdim=True), total.device, dtype)
        keep = torch.where(fresh, safe_divide(_previous(carried), carried), 1.0)
        handed = safe_divide(_previous(full) * fresh, carried)
        known = keep.square() + handed.square() * explained
        rest = safe_sqrt(1 - known, 4 * torch.finfo(sizes[0].dtype).eps)
        excess = known.detach().clamp_min(1).sqrt()  # keeps Var a <= 1 despite rounding
        moves = (within / total, carried / total, keep / excess, handed / excess, rest, end)
        return _Moves(*(upload(each, like.device, like.dtype) for each in moves))

    def correlation(self, like: Tensor) -> Tensor:
        """Return the correlation matrices over time, which broadcast to (B, size, T, T)."""
        count, batch, d, _ = self.transition.shape
        first = host_tensor(np.eye(d, 1)).expand(batch, d, 1)
        columns, lines = first[..., :0], []
        for j, move in enumerate(self.transition.unbind()):
            columns = torch.cat([move @ columns, first], 2)
            lines.append(torch.nn.functional.pad(columns[:, 0], (0, count - 1 - j)))
        lower = torch.stack(lines, 1).unsqueeze(1)  # [j, i] for i <= j
        if self.accumulation is not None:
            step, end, *sizes = self.accumulation
            carried, within, full = (size.permute(1, 2, 0).unsqueeze(2) for size in sizes)
            total = hypot(nonzero_floor(carried), within)
            later = host_tensor(step.T[:, None, :, None] > step.T[:, None, None, :])
            passed_on = upload(later * end[..., 0].T[:, None, None], total.device, total.dtype)
            own = within / total
            common = (carried / total * carried + own * full * passed_on).tril() / total.mT
            lower = common + own * own.mT * upload(lower, total.device, total.dtype)
        return upload(lower + lower.tril(-1).mT, like.device, like.dtype)

    def sample(self, count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw `count` paths for each element of `like` (T, B, size), as (T, B, size, count)."""
        _, batch, size = like.shape
        d = self.transition.shape[-1]
        unexplained = host_tensor(np.eye(d) * (1 + 1e-13)) - self.transition @ self.transition.mT
        factors = torch.linalg.cholesky(unexplained) * host_tensor(~self.tied)[..., None, None]
        moves = [each.unsqueeze(-1) for each in self._moves(like)]
        matrices = upload(torch.cat([self.transition, factors], -1).mT, like.device, like.dtype)

        def draw(*shape: int) -> Tensor:
            source = like.device if generator is None else generator.device
            noise = torch.randn(shape, dtype=like.dtype, device=source, generator=generator)
            return noise.to(like.device)

        s, a = like.new_zeros(batch, size * count, d), like.new_zeros(batch, size, count)
        path = []
        for matrix, own, inherited, keep, handed, rest, end in zip(matrices, *moves, strict=True):
            if self.accumulation is not None:
                a = keep * a + handed * matmul(s, end).view(a.shape) + rest * draw(*a.shape)
            s = matmul(torch.cat([s, draw(*s.shape)], 2), matrix)
            path.append(own * s.select(2, 0).reshape(a.shape) + inherited * a)
        return torch.stack(path)

    def log_density(self, residual: Tensor, stddev: Tensor, noise: Tensor) -> Tensor:
        """Return the log density of `stddev * process + noise * white` at `residual`.

        A Kalman filter computes it as the sum of the log densities of the innovations.

        `residual` has shape (T, B, size, count), with NaN where nothing was observed; the others
        broadcast to it. The result has shape (B, size, count).
        """
        missing = residual.isnan()
        if self.tied.any():
            missing = missing | (self._repeats(missing) & (noise == 0))
        infinite = stddev.isinf()
        missing = missing | infinite | ((stddev == 0) & (noise == 0))
        stddev, noise = stddev.masked_fill(missing, 0), noise.masked_fill(missing, 1)
        total = hypot(stddev, noise)
        signal, scaled = stddev / total, residual.masked_fill(missing, 0) / total
        white = (noise / total).square()

        own, inherited, keep, handed, _, end = self._moves(residual)
        transition = upload(self.transition, residual.device, residual.dtype)
        d = transition.shape[-1] + 1
        transition = torch.nn.functional.pad(transition, (1, 0, 1, 0))
        axis = torch.eye(d, dtype=residual.dtype, device=residual.device)
        inheriting, owning = axis.select(0, 0), axis.select(0, 1)
        end = torch.nn.functional.pad(end, (1, 0))

        # The filter's state is (a, s), and its covariance is the identity minus `reduction`.
        # Below, `innovation` and `gain` are both divided by the innovation's stddev.
        mean, reduction = residual.new_zeros(1, 1, 1, d, 1), residual.new_zeros(1, 1, 1, d, d)
        floor, terms = 64 * torch.finfo(residual.dtype).eps, []
        weights = (each.unsqueeze(-1) for each in (own, inherited, keep, handed))
        for line in zip(transition, end, *weights, signal, white, scaled, strict=True):
            move, end_j, own_j, inherited_j, keep_j, handed_j, signal_j, white_j, value = line
            top = keep_j * inheriting + handed_j * end_j.unsqueeze(1)
            move = (move.unsqueeze(1) + inheriting.unsqueeze(1) * top.unsqueeze(2)).unsqueeze(2)
            # Shrinking `reduction` by a few ulps keeps the covariance positive despite rounding.
            mean = matmul(move, mean)
            reduction = matmul(matmul((1 - floor / 4) * move, reduction), move.mT)
            loading = (own_j * owning + inherited_j * inheriting).unsqueeze(2)
            measurement = loading * signal_j.unsqueeze(-1)  # the one row of the measurement matrix
            cross = measurement - (reduction * measurement.unsqueeze(-2)).sum(-1)
            innovation_std = ((cross * measurement).sum(-1) + white_j).clamp_min(floor).sqrt()
            innovation = (value - (measurement * mean.squeeze(-1)).sum(-1)) / innovation_std
            gain = (cross / innovation_std.unsqueeze(-1)).unsqueeze(-1)
            mean = mean + gain * innovation.view(*innovation.shape, 1, 1)
            reduction = torch.addcmul(reduction, gain, gain.mT)
            terms.append(0.5 * innovation.square() + innovation_std.log())
        costs = torch.stack(terms) + total.log() + 0.5 * math.log(2 * math.pi)
        costs = costs.masked_fill(missing, 0)
        return -costs.masked_fill(infinite & (residual == residual), math.inf).sum(0)

    def _repeats(self, missing: Tensor) -> Tensor:
        """Return a mask of the entries whose time already has an earlier observation."""
        tied = upload(self.tied[..., None, None], missing.device)
        seen, repeats = torch.zeros_like(missing.select(0, 0)), []
        for same, gap in zip(tied, missing, strict=True):
            repeats.append(same & seen)
            seen = repeats[-1] | gap.logical_not()
        return torch.stack(repeats)


class Correlation(Protocol):
    """A compact form of a posterior's correlation in time. The `Chain` is built only on demand."""

    def chain(self) -> Chain: ...


def _previous(series: Tensor) -> Tensor:
    """Return the series delayed by one time, with zeros first."""
    first = torch.zeros_like(series.narrow(0, 0, 1))
    return torch.cat([first, series.narrow(0, 0, len(series) - 1)])


def sorting(step: Array, position: Array) -> Array | None:
    """Return the indices that sort each column by time, or None if all are sorted already."""
    order = np.lexsort((position, step), axis=0)
    return None if (order == np.arange(len(order))[:, None]).all() else order


def neighbours(step: Array, position: Array) -> tuple[Array, Array, Array]:
    """Compare each of the sorted times (T, B) with the one before it.

    Returns whether the two lie in the same step, whether they are equal, and the index of the
    previous time. A time that is the first in its step gets its own index instead.
    """
    together = np.diff(step, axis=0, prepend=-1) == 0
    tied = together & (np.diff(position, axis=0, prepend=np.nan) == 0)
    return together, tied, np.arange(len(step))[:, None] - together
