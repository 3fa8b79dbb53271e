"""The adjoint's gradients of the output times, and of the times at which `func` jumps."""

import math

import numpy as np
import torch
from torch import Tensor

from ....common.tensors import host_tensor, upload
from ...inputs.knots import SignalLog
from .record import ForwardRecord
from .system import AdjointSystem


class TimeGradients:
    """Computes the gradients of the output times, from dy(t_i)/dt_i = func(t_i, y(t_i))."""

    def __init__(self, system: AdjointSystem, record: ForwardRecord, log: SignalLog) -> None:
        self._system, self._t, self._jumps, self._log = system, record.t, record.jumps, log
        self._onwards = math.inf if record.t[-1] >= record.t[0] else -math.inf
        self._after_jump = {x.time for x in record.jumps if record.t[x.outputs_before] == x.time}

    def along(self, time: float, y: Tensor, grad: Tensor) -> Tensor:
        """Return the inner product of `func(time, y)` and `grad`.

        Where `func` may be discontinuous, it is evaluated on the side on which the output lies.
        """
        system, now = self._system, host_tensor(time).to(self._system.time_dtype)
        later = time == self._t[0] or time in self._after_jump
        if self._log.knots and not (later and time == self._t[-1]):
            now = torch.nextafter(now, now + (self._onwards if later else -self._onwards))
        slope = system.slope(upload(now, y.device), y.view(system.field.layout.shape))
        return _real_product(slope.flatten(), grad)

    def of_start(self, output: Tensor, grad: Tensor, of_y0: Tensor) -> Tensor:
        """Return the gradient of t[0], which moves both the first output and the initial state."""
        start, jumps = self._t[0], self._jumps
        if not (jumps and jumps[0].outputs_before == 0):
            return self.along(start, output, grad - of_y0)
        y0 = jumps[0].before.detach().flatten()
        return self.along(start, output, grad) - self.along(start, y0, of_y0)


def jump_time_gradient(system: AdjointSystem, state: Tensor, jump: float) -> Tensor:
    """Return the gradient of a time at which `func` jumps, for a solve in increasing time.

    It is the inner product of the adjoint with `func` just below that time minus `func` just above.
    """
    y, adjoint = system.y_and_adjoint(state)
    at = host_tensor(jump).to(system.time_dtype)
    below, above = (
        system.slope(upload(torch.nextafter(at, at + side), y.device), y)
        for side in (-np.inf, np.inf)
    )
    return _real_product(below - above, adjoint)


def _real_product(slope: Tensor, adjoint: Tensor) -> Tensor:
    return ((slope.conj() * adjoint).real if adjoint.is_complex() else slope * adjoint).sum()
