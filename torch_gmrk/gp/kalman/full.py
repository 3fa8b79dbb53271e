"""The prediction and the update for full covariance matrices.

The covariances stay positive semidefinite, and have finite gradients even when they are singular. A
square-root filter would need a QR factorisation, whose gradient is not finite at a singular
covariance. Instead, the covariance that stems from process noise is a sum of terms A P A^T
(Joseph's form), with a bound on each term's rounding error added to the diagonal. Only the initial
uncertainty is kept as a square root, whose update has full rank. This is de Jong's augmented filter
(1991), with the augmented state rescaled to unit covariance after each update.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...common.arithmetic import batched_product_for, safe_sqrt
from ...common.linalg import cholesky_ex, qr
from ...common.tensors import is_differentiated
from .algebra import Covariance, Link, Measurement, Transition, Update
from .whitening import condition_white_noise, log_determinant, whitener

Pure = Callable[..., Sequence[Tensor]]  # a function of tensors alone


def diagonal_of(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


class Full:
    """The `Algebra` of `size` coupled elements, in the dtype and on the device of `like`.

    Attributes:
        rounding: A bound on the relative rounding error of a product A P A^T.
        product: The batched matrix product.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.identity = torch.eye(size, dtype=like.dtype, device=like.device)
        self.rounding = 4 * (size + 1) * torch.finfo(like.dtype).eps
        self.product = batched_product_for(like)

    def computed(self, function: Pure, *given: Tensor) -> Sequence[Tensor]:
        """Return `function(*given)`. A subclass may recompute it in the backward pass."""
        return function(*given)

    def add_product(self, plus: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """Return `plus + a b` for batches of matrices."""
        return torch.baddbmm(plus, a, b) if self.product is torch.bmm else plus + self.product(a, b)

    def diagonal(self, entries: Tensor) -> Tensor:
        return torch.diag_embed(entries)

    def variance(self, covariance: Covariance) -> Tensor:
        plain, factor = diagonal_of(covariance.plain), covariance.factor
        return plain if factor is None else plain + factor.square().sum(-1)

    def apply(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        """Return each member's matrix times its vectors, which have shape (N, d) or (S, N, d)."""
        if vectors.ndim == 2:
            return self.product(matrix, vectors.unsqueeze(-1)).squeeze(-1)
        return self.product(matrix, vectors.permute(1, 2, 0)).permute(2, 0, 1)

    def congruence(self, matrix: Tensor, covariance: Tensor, plus: Tensor) -> Tensor:
        """Return `plus + matrix covariance matrix^T`.

        The covariance may be given as a diagonal, of shape (N, d). With a full one the terms may
        cancel, so a bound on the rounding error is added to the result's diagonal.
        """
        if covariance.ndim == 2:
            return self.add_product(plus, matrix * covariance.unsqueeze(1), matrix.mT)
        bound = self.apply(matrix.detach().square(), diagonal_of(covariance.detach()))
        total = self.add_product(plus, self.product(matrix, covariance), matrix.mT)
        return total.addcmul(self.identity_like(total), bound.unsqueeze(-1), value=self.rounding)

    def identity_like(self, matrix: Tensor) -> Tensor:
        size = matrix.shape[-1]
        if size == len(self.identity):
            return self.identity
        return torch.eye(size, dtype=matrix.dtype, device=matrix.device)

    def compose(self, first: Transition, second: Transition) -> Transition:
        noise = self.congruence(second.matrix, first.noise, second.noise)
        return Transition(self.product(second.matrix, first.matrix), noise)

    def predict(self, covariance: Covariance, transition: Transition) -> Covariance:
        (plain, factor), (matrix, noise) = covariance, transition
        factor = None if factor is None else self.product(matrix, factor)
        return Covariance(self.congruence(matrix, plain, noise), factor)

    def of_map(self, jacobian: Tensor, variance: Tensor) -> Transition:
        return Transition(jacobian, torch.zeros_like(jacobian.detach()))

    def update(self, covariance: Covariance, measurement: Measurement) -> Update:
        weights, jacobian = measurement.weights().unsqueeze(-1), measurement.jacobian
        target = measurement.innovation.unsqueeze(-1) * weights
        if jacobian is None:
            update = self.condition(covariance, weights, target, selects=True)
        elif jacobian.shape[1] <= jacobian.shape[2] + 1:
            update = self.condition(covariance, jacobian * weights, target)
        else:
            update = self._condition_on_many(covariance, jacobian * weights, target)
        return update._replace(
            innovation_variance=update.innovation_variance * measurement.stddev.square()
        )

    def condition(
        self, covariance: Covariance, design: Tensor, target: Tensor, selects: bool = False
    ) -> Update:
        """Return the update for the measurement `target = design x + e`, with standard normal e.

        Here x is the state minus its predicted mean. The result's innovation variance is in the
        units of `target`.

        Args:
            covariance: The predicted covariance.
            design: Shape (N, m, d): the measurement matrix, divided by the noise's stddev.
            target: Shape (N, m, 1): the innovation, divided by the noise's stddev.
            selects: Whether the measurement matrix is diagonal. `design` then holds only its
                diagonal, with shape (N, d, 1).
        """
        product, (plain, factor) = self.product, covariance
        observed = torch.mul if selects else product
        cross = observed(design, plain)
        if selects:
            joint = torch.addcmul(self.identity, cross, design.mT)
        else:
            joint = self.congruence(design, plain, self.identity_like(design.mT))
        white = whitener(joint)
        gain = product(product(white, cross).mT, white)
        add_product = torch.addcmul if selects else self.add_product
        kept = add_product(self.identity, gain, -design.mT if selects else -design)
        after = self.congruence(kept, plain, product(gain, gain.mT))
        after, innovation_variance = torch.lerp(after, after.mT, 0.5), diagonal_of(joint)
        whitened, deviance = product(white, target), -2 * log_determinant(white)
        seen = white * design.mT if selects else product(white, design)
        precision = self.identity * design.square() if selects else product(design.mT, design)
        matrices = kept, product(seen.mT, seen), precision
        if factor is None:
            link = Link(product(seen.mT, whitened).squeeze(-1), *matrices)
            deviance = deviance + whitened.square().sum((1, 2))
            shift = product(gain, target).squeeze(-1)
            return Update(shift, Covariance(after), innovation_variance, deviance, link)

        effect = observed(design, factor)
        white_effect = product(white, effect)
        mean, root, of_factor = condition_white_noise(white_effect, whitened, product)
        shift = product(gain, target - product(effect, mean)) + product(factor, mean)
        pull = product(seen.mT, whitened - product(white_effect, mean))
        z_pull = product(seen.mT, product(white_effect, root))
        return Update(
            shift.squeeze(-1),
            Covariance(after, product(kept, product(factor, root))),
            innovation_variance + effect.square().sum(-1),
            deviance + of_factor,
            Link(pull.squeeze(-1), *matrices, mean.squeeze(-1), root, z_pull),
        )

    def _condition_on_many(self, covariance: Covariance, design: Tensor, target: Tensor) -> Update:
        """Return the result of `condition` for m > d + 1 measurements, in time linear in m.

        A QR factorisation rotates the measurements so that all but d + 1 of them are zero. The
        rotation is held constant under differentiation, so the zero rows still have derivatives.
        """
        product, rows, (plain, factor) = self.product, torch.cat([design, target], -1), covariance
        basis = qr(rows.detach())[0]
        inside = product(basis.mT, rows)
        innovation_variance = 1 + (product(design, plain) * design).sum(-1).clamp_min(0)
        if factor is not None:
            innovation_variance = innovation_variance + product(design, factor).square().sum(-1)
        update = self.condition(covariance, inside[..., :-1], inside[..., -1:])
        update = update._replace(innovation_variance=innovation_variance)
        if not is_differentiated(rows):
            return update
        change = rows - rows.detach()
        outside = change - product(basis, product(basis.mT, change))
        design = outside[..., :-1]
        return self._with_zero_rows(
            update, design, outside[..., -1] - self.apply(design, update.shift)
        )

    def _with_zero_rows(self, update: Update, design: Tensor, misfit: Tensor) -> Update:
        """Return `update` after further measurements whose values are zero, but have derivatives.

        `design` is their measurement matrix and `misfit` their innovation. The result is exact to
        first order in the squares of these, so its first three derivatives are exact.
        """
        product, apply = self.product, self.apply
        (plain, factor), link = update.covariance, update.link
        assert update.deviance is not None and link is not None
        information, pull, kept = product(design.mT, design), apply(design.mT, misfit), link.kept
        gained, shift = product(plain, information), update.shift + apply(plain, pull)
        deviance = update.deviance + misfit.square().sum(-1) + diagonal_of(gained).sum(-1)
        link = link._replace(
            pull=link.pull + apply(kept.mT, pull),
            kept=kept - product(gained, kept),
            information=link.information + product(kept.mT, product(information, kept)),
            precision=link.precision + information,
        )
        if factor is not None:
            assert link.z_shift is not None and link.z_matrix is not None
            assert link.z_pull is not None
            informed, mean = product(information, factor), apply(factor.mT, pull)
            inner = product(factor.mT, informed)
            root = self.identity - inner / 2
            link = link._replace(
                pull=link.pull - apply(link.z_pull, mean),
                z_shift=link.z_shift + apply(link.z_matrix, mean),
                z_matrix=product(link.z_matrix, root),
                z_pull=product(link.z_pull, root) + product(kept.mT, informed),
            )
            shift, deviance = shift + apply(factor, mean), deviance + diagonal_of(inner).sum(-1)
            factor = product(factor, root) - product(gained, factor)
        covariance = Covariance(plain - product(gained, plain), factor)
        return Update(shift, covariance, update.innovation_variance, deviance, link)

    def idle_link(self, zeros: Tensor) -> Link:
        none, one = self.diagonal(zeros), self.diagonal(zeros + 1)
        return Link(zeros, one, none, none, zeros, one, none)

    def root(self, covariance: Tensor) -> Tensor:
        """Return L with L L^T = `covariance` up to rounding. The covariance may be singular."""
        stddev = safe_sqrt(diagonal_of(covariance)).unsqueeze(-1)
        unit = stddev.masked_fill(stddev == 0, 1)
        correlation = covariance / unit / unit.mT + self.identity * ((stddev == 0) + self.rounding)
        return stddev * cholesky_ex(torch.lerp(correlation, correlation.mT, 0.5))[0]
