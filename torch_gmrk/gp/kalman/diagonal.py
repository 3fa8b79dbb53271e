"""The prediction and the update for diagonal covariances.

Each element's error is modelled as an independent random walk around the solution.
"""

import torch
from torch import Tensor

from ...common.arithmetic import batched_product_for, safe_sqrt
from .algebra import Covariance, Measurement, Transition, Update
from .whitening import condition_white_noise, log_determinant, whitener


class Diagonal:
    """The `Algebra` that stores each matrix as its diagonal, of shape (N, d).

    A step's transition matrix is the identity. If a jump or a measurement couples elements, only
    the diagonal of the resulting covariance is kept.
    """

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
            return self._update_with_matrix(jacobian, variance, measurement)
        visible = variance if seen is None else variance * seen
        innovation_variance = torch.addcmul(visible, stddev, stddev)
        shift = visible / innovation_variance * innovation
        # Unlike 1 - gain, this keeps its digits when the data is far more precise than the state.
        kept = variance * (stddev.square() / innovation_variance)
        return Update(shift, Covariance(kept), innovation_variance, None)

    def _update_with_matrix(
        self, jacobian: Tensor, variance: Tensor, measurement: Measurement
    ) -> Update:
        """Return the update for a general measurement matrix `jacobian` (N, m, d).

        It is the exact update, of whose covariance only the diagonal is kept. It takes time linear
        in the larger of m and d.
        """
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
            # Where this subtraction cancels, use the variance given all the other elements.
            share = 1 - cross.square().sum(1)
            share = torch.where(share > 100 * rounding, share, 1 / (1 + squares.sum(1)))
        shift = stddev * mean.squeeze(-1)
        innovation_variance = (1 + squares.sum(-1)) * measurement.stddev.square()
        return Update(shift, Covariance(variance * share), innovation_variance, deviance)

    def of_map(self, jacobian: Tensor, variance: Tensor) -> Transition:
        """Keep the Jacobian's diagonal, and treat what the other elements contribute as noise."""
        own = jacobian.diagonal(dim1=-2, dim2=-1)
        others = (jacobian - torch.diag_embed(own)).square() * variance.unsqueeze(1)
        return Transition(own, others.sum(-1))

    def idle_link(self, zeros: Tensor) -> None:
        return None
