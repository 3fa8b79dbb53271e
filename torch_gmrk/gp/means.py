"""The filter's and smoother's means: small linear maps, applied to every element alike."""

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
        """The derivatives at the first time, from h times the first step's stages."""
        return matmul(self._start, scaled_stages)

    def forecast(self, derivatives: Tensor) -> list[Tensor]:
        """What the slots should see, the value's increment up to each, and the final state."""
        return list(matmul(self._forecast, derivatives).split(self._sizes))

    def correction(self, n: int, slot: int, residuals: Tensor) -> Tensor:
        """How the residuals of the earlier slots of step n move the value at `slot`."""
        return matmul(
            self._corrections[n].narrow(0, slot, 1).narrow(1, 0, slot), residuals
        ).squeeze(0)

    def finish(self, n: int, forecast: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The value's increment over step n, and the derivatives in the next step's units."""
        state = matmul(self._update[n], residuals, plus=forecast) * self._rescale[n]
        increment, derivatives = state.split([1, len(state) - 1])
        return increment, derivatives

    def smooth(self, scaled_stages: Tensor, observations: Tensor) -> Tensor:
        """Everything that the smoothed mean needs of each step, given what its slots saw.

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
