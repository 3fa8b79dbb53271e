"""Diagonal covariances: each element is a random walk around the solution."""

import torch
from torch import Tensor

from ...common.arithmetic import batched_product_for, safe_sqrt
from .algebra import Covariance, Measurement, Transition, Update
from .whitening import condition_white_noise, log_determinant, whitener


class Diagonal:
    """A step's matrix is one. A jump or a measurement that couples elements keeps the diagonal."""

    def diagonal(self, entries: Tensor) -> Tensor:
        return entries

    def variance(self, covariance: Covariance) -> Tensor:
        return covariance.plain

    def compose(self, first: Transition, second: Transition) -> Transition:
        noise = self.congruence(second.matrix, first.noise, second.noise)
        return Transition(second.matrix * first.matrix, noise)

    def predict(self, covariance: Covariance, transition: Transition) -> Covariance:
        return Covariance(self.congruence(transition.matrix, covariance.plain, transition.noise))

    def congruence(self, matrix: Tensor, covariance: Tensor, plus: Tensor) -> Tensor:
        return torch.addcmul(plus, matrix.square(), covariance)

    def update(self, covariance: Covariance, measurement: Measurement) -> Update:
        (innovation, stddev, seen, jacobian), variance = measurement, covariance.plain
        if jacobian is not None:
            return self._through(jacobian, variance, measurement)
        visible = variance if seen is None else variance * seen
        spread = torch.addcmul(visible, stddev, stddev)
        shift = visible / spread * innovation
        # Unlike 1 - gain, this keeps its digits when the data is far more precise than the state.
        kept = variance * (stddev.square() / spread)
        return Update(shift, Covariance(kept), spread, None)

    def _through(self, jacobian: Tensor, variance: Tensor, measurement: Measurement) -> Update:
        """Return the exact update's diagonal, in time linear in the larger of m and d."""
        product, weights = batched_product_for(variance), measurement.weights().unsqueeze(-1)
        stddev, (rows, size) = safe_sqrt(variance), jacobian.shape[1:]
        design = jacobian * weights * stddev.unsqueeze(1)
        target, squares = measurement.innovation.unsqueeze(-1) * weights, design.square()
        if rows > size:
            mean, root, deviance = condition_white_noise(design, target, product)
            share = root.square().sum(-1)
        else:
            joint = product(design, design.mT)
            rounding = 4 * size * torch.finfo(joint.dtype).eps
            white = whitener(joint + torch.diag_embed(1 + rounding * squares.detach().sum(-1)))
            cross, whitened = product(white, design), product(white, target)
            mean = product(cross.mT, whitened)
            deviance = whitened.square().sum((1, 2)) - 2 * log_determinant(white)
            # Where the difference has lost its digits, the other elements are taken as known.
            share = 1 - cross.square().sum(1)
            share = torch.where(share > 100 * rounding, share, 1 / (1 + squares.sum(1)))
        shift = stddev * mean.squeeze(-1)
        spread = (1 + squares.sum(-1)) * measurement.stddev.square()
        return Update(shift, Covariance(variance * share), spread, deviance)

    def of_map(self, jacobian: Tensor, variance: Tensor) -> Transition:
        own = jacobian.diagonal(dim1=-2, dim2=-1)
        others = (jacobian - torch.diag_embed(own)).square() * variance.unsqueeze(1)
        return Transition(own, others.sum(-1))

    def idle_link(self, zeros: Tensor) -> None:
        return None
