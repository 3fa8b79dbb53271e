"""Diagonal covariances: each element is a random walk around the solution."""

import torch
from torch import Tensor

from ...common.arithmetic import safe_divide, safe_sqrt
from .algebra import Measurement, Transition, Update


class Diagonal:
    """The matrix of a forward transition is always one, and is not looked at."""

    def diagonal(self, entries: Tensor) -> Tensor:
        return entries

    def variance(self, covariance: Tensor) -> Tensor:
        return covariance

    def apply(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        return matrix * vectors

    def compose(self, first: Transition, second: Transition) -> Transition:
        return Transition(first.matrix, first.noise + second.noise)

    def predict(self, covariance: Tensor, transition: Transition) -> Tensor:
        return covariance + transition.noise

    def congruence(self, matrix: Tensor, covariance: Tensor, plus: Tensor) -> Tensor:
        return torch.addcmul(plus, matrix.square(), covariance)

    def update(self, covariance: Tensor, measurement: Measurement) -> Update:
        innovation, stddev, seen, _ = measurement
        visible = covariance if seen is None else covariance * seen
        spread = torch.addcmul(visible, stddev, stddev)
        gain = visible / spread
        # Unlike 1 - gain, this keeps its digits when the data is far more precise than the state.
        kept = covariance * (stddev.square() / spread)
        return Update(gain * innovation, kept, spread, None)

    def reverse(self, covariance: Tensor, transition: Transition) -> Transition:
        gain = safe_divide(covariance, covariance + transition.noise)
        return Transition(gain, gain * transition.noise)

    def root(self, covariance: Tensor) -> Tensor:
        return safe_sqrt(covariance)
