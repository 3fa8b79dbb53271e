"""The ways to fit a series, each trained by Adam for a given wall time."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_gmrk import odeint, odeint_filter

Variable = Callable[[], Tensor]
Loss = Callable[[float], Tensor]  # of each fit, given the share of the time that has passed


@dataclass
class Fits:
    """A batch of independent fits.

    Attributes:
        data: Shape (T, fits or 1, d), with NaN for hidden elements.
        y0: The first state if it is `exact`, and else a guess for the hidden elements.
        spread: The size of each element.
        rates: Each fit's learning rate.
        scales: A filter's `noise_std` and `process_std`, once there is one.
        shared: Whether all members move together, as one fit to all their data.
    """

    func: Callable[..., Tensor]
    starts: list[Tensor]
    t: Tensor
    data: Tensor
    y0: Tensor
    exact: bool
    spread: Tensor
    rates: Tensor
    solver: dict[str, Any]
    scales: dict[str, Variable] = field(default_factory=dict)
    shared: bool = False

    def __post_init__(self) -> None:
        self._trained: list[Tensor] = []
        self._parameters = [self._variable(start, self.rates) for start in self.starts]

    def _variable(self, start: Tensor, rate: Tensor | float) -> Variable:
        """Adam ignores scale, so a factor on a variable acts as its learning rate."""
        steps = torch.zeros_like(start, memory_format=torch.contiguous_format).requires_grad_()
        self._trained.append(steps)
        if isinstance(rate, Tensor):
            rate = rate.view(-1, *[1] * (start.ndim - 1))
        return lambda: start + rate * (steps.mean(0) if self.shared else steps)

    def parameters(self) -> tuple[Tensor, ...]:
        return tuple(each() for each in self._parameters)

    def _windows(self, length: int, overlap: int) -> tuple[Tensor, Tensor]:
        """Their first states (fits, W, d), and their data (T, fits, W, d)."""
        data = self.data.expand(-1, len(self.rates), -1)
        data = data.unfold(0, length + overlap, length).permute(3, 1, 0, 2)
        y0 = data[0].where(data[0].isfinite(), self.y0)
        if self.exact:
            y0[:, 0] = self.y0
        return y0, data

    def _unknown(self, y0: Tensor) -> Tensor:
        """The size of each window's first state, or 0 where it is exact."""
        return self.spread * (torch.arange(y0.shape[1]) >= self.exact)[:, None]

    def least_squares(
        self, window: int | None = None, growing: bool = False, learn_starts: bool = False
    ) -> Loss:
        """Windows start on the data. With learnt starts that must join, it is multiple shooting."""
        first, data = self._windows(window or len(self.t) - 1, 1)
        free = self._unknown(first) * (learn_starts or window is None or data[0].isnan())
        shift = self._variable(torch.zeros_like(first), 0.03)

        def loss(progress: float) -> Tensor:
            length = min(len(data), 5 + int(len(data) * progress / 0.8)) if growing else len(data)
            y0 = first + free * shift()
            y = self.solve(y0, self.t[:length])
            errors = (y - data[:length].nan_to_num()) * data[:length].isfinite() / self.spread
            gaps = (y[-1, :, :-1] - y0[:, 1:]) / self.spread * (free[..., 1:, :] > 0)
            return errors.square().sum((0, 2, 3)) + gaps.square().sum((1, 2))

        return loss

    def likelihood(self, covariance: str, window: int | None = None, **keywords: Any) -> Loss:
        """The scales start as `TrajectoryModule`'s do, and are learnt."""
        first, data = self._windows(window or len(self.t), 0)
        # A fixed guess for a window's hidden start would bias the fit, so that is learnt.
        free = self._unknown(first) * data[0].isnan()
        shift, zeros = self._variable(torch.zeros_like(first), 0.1), torch.zeros_like(first[:, :1])
        noise, process = (self._variable(zeros, 0.2) for _ in "12")
        per_root_time = self.spread / (10 * self.t[1]).sqrt()
        self.scales = {
            "noise_std": lambda: 0.3 * self.spread * noise().exp(),
            "process_std": lambda: per_root_time * process().exp(),
        }

        def loss(progress: float) -> Tensor:
            y0 = first + free * shift()
            given = {"y0_std": self._unknown(y0), "covariance": covariance, **keywords}
            out = self.filter(y0, self.t[: len(data)], data, **given)
            return -out.log_likelihood.view(len(y0), -1).sum(1)

        return loss

    def _for_each_window(self, y0: Tensor) -> list[Tensor]:
        """The parameters for `y0` (fits, W, d) as (fits W, 1, d). A kernel has one batch axis."""
        return [x.repeat_interleave(y0.shape[1], 0) for x in self.parameters()]

    def solve(self, y0: Tensor, t: Tensor) -> Tensor:
        flat, args = y0.reshape(-1, 1, y0.shape[-1]), self._for_each_window(y0)
        return odeint(self.func, flat, t, args=args, **self.solver).view(len(t), *y0.shape)

    def filter(self, y0: Tensor, t: Tensor, data: Tensor, **keywords: Any) -> Any:
        """The results have the batch shape (fits W, 1)."""

        def flat(x: Any) -> Any:
            return x.expand(y0.shape).reshape(-1, 1, y0.shape[-1]) if torch.is_tensor(x) else x

        own = {name: scale() for name, scale in self.scales.items()} | keywords
        given = {**self.solver, **{name: flat(x) for name, x in own.items()}}
        rows = data.expand(len(t), *y0.shape).flatten(1, 2).unsqueeze(2)
        return odeint_filter(self.func, flat(y0), t, rows, args=self._for_each_window(y0), **given)

    def train(self, loss: Loss, seconds: float = math.inf, most_steps: float = math.inf) -> None:
        """With a cosine schedule, and each fit's gradient normalised."""
        optimiser = torch.optim.Adam(self._trained, betas=(0.8, 0.95))
        loss(1.0)  # which compiles its kernels
        began, steps = time.perf_counter(), 0
        progress = 0.0
        while progress < 1:
            optimiser.param_groups[0]["lr"] = math.cos(progress * math.pi / 2) ** 2
            grads = torch.autograd.grad(loss(progress).nansum(), self._trained)
            rows = [grad.nan_to_num(0.0, 0.0, 0.0).flatten(1) for grad in grads]
            norms = torch.cat(rows, 1).norm(dim=1, keepdim=True) + 1e-300
            for variable, row in zip(self._trained, rows, strict=True):
                variable.grad = (row / norms).view_as(variable)
            optimiser.step()
            steps += 1
            progress = max((time.perf_counter() - began) / seconds, steps / most_steps)
