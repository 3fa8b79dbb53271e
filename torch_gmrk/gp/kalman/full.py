"""Full covariances, in forms that stay positive and have finite gradients when singular.

A square-root filter would need a QR factorisation, whose gradient is not finite at a singular
covariance. Instead every covariance is a sum of terms A P A^T (Joseph's form), and a bound on the
rounding of each is added to its diagonal.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from ...common.arithmetic import batched_product_for, safe_sqrt
from ...common.tensors import is_differentiated
from .algebra import Measurement, Transition, Update


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    """(L L^T)^-1 `right` for the Cholesky factor L."""
    return solve_triangular(factor.mT, solve_triangular(factor, right, upper=False), upper=True)


class Full:
    """For `size` coupled elements, in the dtype and on the device of `like`."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.identity = torch.eye(size, dtype=like.dtype, device=like.device)
        self._rounding = 4 * (size + 1) * torch.finfo(like.dtype).eps
        self.product = batched_product_for(like)

    def add_product(self, plus: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return torch.baddbmm(plus, a, b) if self.product is torch.bmm else plus + self.product(a, b)

    def diagonal(self, entries: Tensor) -> Tensor:
        return torch.diag_embed(entries)

    def variance(self, covariance: Tensor) -> Tensor:
        return covariance.diagonal(dim1=-2, dim2=-1)

    def apply(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        return (matrix * vectors.unsqueeze(-2)).sum(-1)

    def congruence(self, matrix: Tensor, covariance: Tensor, plus: Tensor) -> Tensor:
        """It is never below the exact result."""
        bound = self.apply(matrix.detach().square(), self.variance(covariance.detach()))
        plus = plus.add(torch.diag_embed(bound), alpha=self._rounding)
        return self.add_product(plus, self.product(matrix, covariance), matrix.mT)

    def compose(self, first: Transition, second: Transition) -> Transition:
        return Transition(
            self.product(second.matrix, first.matrix), self.predict(first.noise, second)
        )

    def predict(self, covariance: Tensor, transition: Transition) -> Tensor:
        return self.congruence(transition.matrix, covariance, transition.noise)

    def update(self, covariance: Tensor, measurement: Measurement) -> Update:
        innovation, stddev, seen, jacobian = measurement
        weights = (stddev.reciprocal() if seen is None else seen / stddev).unsqueeze(-1)
        # In units of the noise, a gap is a row of zeros.
        design = (self.identity if jacobian is None else jacobian) * weights
        target = innovation.unsqueeze(-1) * weights
        few = design.shape[1] <= design.shape[2] + 1
        update = (self._condition if few else self._condition_on_many)(covariance, design, target)
        return update._replace(spread=update.spread * stddev.square())

    def _condition(self, covariance: Tensor, design: Tensor, target: Tensor) -> Update:
        """Given `target = design x + e` for white noise e."""
        product, count = self.product, design.shape[1]
        white = torch.eye(count, dtype=design.dtype, device=design.device)
        joint = self.congruence(design, covariance, white)
        factor = cholesky_ex(joint)[0]
        both = torch.cat([product(design, covariance), target], -1)
        cross, whitened = solve_triangular(factor, both, upper=False).split(design.shape[2], -1)
        gain = solve_triangular(factor.mT, cross, upper=True).mT
        deviance = whitened.square().squeeze(-1).add(self.variance(factor).log(), alpha=2).sum(-1)
        kept = self.identity - product(gain, design)
        after = self.congruence(kept, covariance, product(gain, gain.mT))
        shift = product(gain, target).squeeze(-1)
        return Update(shift, torch.lerp(after, after.mT, 0.5), self.variance(joint), deviance)

    def _condition_on_many(self, covariance: Tensor, design: Tensor, target: Tensor) -> Update:
        """The same in time linear in the rows, by rotating all that they say into d + 1 of them."""
        product, rows = self.product, torch.cat([design, target], -1)
        basis = torch.linalg.qr(rows.detach()).Q
        inside = product(basis.mT, rows)
        shift, after, _, deviance = self._condition(covariance, inside[..., :-1], inside[..., -1:])
        spread = 1 + (product(design, covariance) * design).sum(-1).clamp_min(0)
        if not is_differentiated(rows):
            return Update(shift, after, spread, deviance)

        # The other rows are zero, but their derivatives are not. Conditioning on them to first
        # order in their squares makes the first three derivatives exact with a constant basis.
        assert deviance is not None
        change = rows - rows.detach()
        outside = change - product(basis, product(basis.mT, change))
        design, misfit = outside[..., :-1], outside[..., -1] - self.apply(outside[..., :-1], shift)
        gained = product(after, product(design.mT, design))
        return Update(
            shift + self.apply(after, self.apply(design.mT, misfit)),
            after - product(gained, after),
            spread,
            deviance + misfit.square().sum(-1) + self.variance(gained).sum(-1),
        )

    def _factor(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the correlations, and the stddevs as a column."""
        stddev = safe_sqrt(self.variance(covariance)).unsqueeze(-1)
        unit = stddev.masked_fill(stddev == 0, 1)
        correlation = covariance / unit / unit.mT
        correlation = correlation + self.identity * ((stddev == 0) + self._rounding)
        return cholesky_ex(torch.lerp(correlation, correlation.mT, 0.5))[0], stddev

    def reverse(self, covariance: Tensor, transition: Transition) -> Transition:
        product, (matrix, noise) = self.product, transition
        factor, stddev = self._factor(self.predict(covariance, transition))
        unit = stddev.masked_fill(stddev == 0, 1)
        gain = (_solve(factor, product(matrix, covariance) / unit) / unit).mT
        passed = self.congruence(gain, noise, torch.zeros_like(noise))
        kept = self.identity - product(gain, matrix)
        return Transition(gain, self.congruence(kept, covariance, passed))

    def root(self, covariance: Tensor) -> Tensor:
        factor, stddev = self._factor(covariance)
        return stddev * factor
