"""The means of the Gauss-Markov filter and smoother whose gains `gains.py` computes.

The same small matrices apply to every element of the state. A slot is one of a step's O
observations, and its residual is the observed value minus that predicted from the step's start.
"""

import numpy as np
import torch
from torch import Tensor

from ..common.arithmetic import matmul
from ..common.tensors import host_tensor, upload
from .gains import Gains, functionals, slots
from .white_noise import stage_derivatives


class MeanFilter:
    """Carries the scaled derivatives (h x', ..., h^q x^(q)), of shape (q, size), across steps.

    The value itself stays outside and receives increments, so it is rounded once per step.
    """

    def __init__(self, gains: Gains, like: Tensor) -> None:
        nodes, observed = gains.nodes, slots(gains.nodes, gains.values)
        self.gains, self.device, self._dtype = gains, like.device, like.dtype
        d, width = len(nodes) + 1, len(observed)
        places = [(theta, 0) for theta, _ in observed]
        on_state, on_noise, _ = functionals(
            nodes, [*observed, *places, *((1.0, k) for k in range(d))]
        )
        self._sizes = [width, width, d]
        self._start = self._upload(host_tensor(stage_derivatives(nodes)[1:]))
        self._forecast = self._upload(on_state[:, 1:])
        rescale = (gains.ratios[:, None] ** host_tensor(np.arange(1.0 * d)))[..., None]
        self._rescale, self._update = (self._upload(x).unbind() for x in (rescale, gains.update))

        values = slice(width, 2 * width)
        noise = on_noise[values].expand(len(gains.factor), -1, -1)
        rows = torch.cat([on_state[values] @ gains.factor, noise], 2)
        corrections = (rows @ gains.rotation[..., :width]).tril(-1) @ gains.whitening
        self._corrections = self._upload(corrections).unbind()

    def _upload(self, matrices: Tensor) -> Tensor:
        return upload(matrices, self.device, self._dtype)

    def start(self, scaled_stages: Tensor) -> Tensor:
        """Return the scaled derivatives at the first time, from h times the first step's stages."""
        return matmul(self._start, scaled_stages)

    def forecast(self, derivatives: Tensor) -> list[Tensor]:
        """Predict a step from the scaled derivatives at its start.

        Returns:
            The predicted observation at each slot (O, size), the value's increment up to each slot
                (O, size), and the state at the step's end (q + 1, size), whose first row is an
                increment.
        """
        return list(matmul(self._forecast, derivatives).split(self._sizes))

    def correction(self, n: int, slot: int, residuals: Tensor) -> Tensor:
        """Return the update of the value at `slot` by the residuals of step n's earlier slots."""
        return matmul(
            self._corrections[n].narrow(0, slot, 1).narrow(1, 0, slot), residuals
        ).squeeze(0)

    def finish(self, n: int, forecast: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Update the predicted end of step n with the residuals of all its slots.

        Returns the value's increment over the step, and the derivatives scaled for the next step.
        """
        state = matmul(self._update[n], residuals, plus=forecast) * self._rescale[n]
        increment, derivatives = state.split([1, len(state) - 1])
        return increment, derivatives

    def smooth(self, scaled_stages: Tensor, observations: Tensor) -> Tensor:
        """Run the filter and the smoother, and return each step's coefficients for `mean_weights`.

        Args:
            observations: Shape (N, O, size): h times slopes, and the increment of the value.

        Returns:
            Shape (N, q + O + d, size): the filtered derivatives, the residuals, and the smoothed
            mean of the next u.
        """
        derivatives, filtered = self.start(scaled_stages), []
        for n, seen in enumerate(observations.unbind()):
            expected, _, final = self.forecast(derivatives)
            residuals = seen - expected
            filtered.append((derivatives, residuals))
            derivatives = self.finish(n, final, residuals)[1]

        gains, width, d = self.gains, self._sizes[0], self._sizes[2]
        back = gains.rotation[:, :d]
        back = torch.cat([back[..., :width] @ gains.whitening, back[..., width:]], 2)
        back = back * (gains.ratios.roll(1) ** (0.5 - d))[:, None, None]
        onward, rows = derivatives.new_zeros(d, derivatives.shape[1]), []
        for matrix, (start, residuals) in zip(
            self._upload(back).unbind()[::-1], filtered[::-1], strict=True
        ):
            rows.append(torch.cat([start, residuals, onward]))
            onward = matmul(matrix, rows[-1].narrow(0, d - 1, width + d))
        return torch.stack(rows[::-1])
