"""A callback that watches the solver's error during training."""

import contextlib
from collections.abc import Iterator

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from ..common.hints import State, Tree
from ..common.user_code import warn
from ..gp.posterior import Posterior
from ..inference.derived.estimate import rms, widened
from ..inference.derived.program import estimate_error
from ..losses import gaussian_nll
from ..rerun.generators import SavedGenerators
from ..rk.inputs.state import align, leaves
from ..stats import Stats
from .batches import means_of, unpack
from .module import TrajectoryModule, filters


class SolverMonitor(Callback):
    """Logs the cost and the error of solves, and warns when the error starts to matter.

    Every `every_n_steps` optimiser steps it solves the batch once more, without autograd and with
    the global calibration, whatever the model trains with. It logs "solver/calls",
    "solver/accepted", "solver/rejected", "solver/stddev" and "solver/fit_error"; the last two are
    root mean squares over the observed points. It also logs "solver/gradient_error", the norm of
    the error that the solver causes in the loss's gradient, over the gradient's norm.

    For a module that filters, the stddev and the fit's error are those of the filter's residuals,
    which are in units of the predicted stddevs.

    Args:
        threshold: Warn, once, when the stddev exceeds this share of the fit's error.
        gradient_threshold: Warn, once, when the gradient's relative error exceeds this. Measuring
            it takes some six times the calls and the memory of a training step; None leaves it out.

    The module must be a `TrajectoryModule`, or else override `solve`.
    """

    def __init__(
        self,
        every_n_steps: int = 10,
        threshold: float = 0.1,
        gradient_threshold: float | None = 0.2,
    ) -> None:
        if (
            every_n_steps < 1
            or not threshold > 0
            or not (gradient_threshold is None or gradient_threshold > 0)
        ):
            raise ValueError("every_n_steps and the thresholds must be positive.")
        self.every_n_steps, self.threshold = every_n_steps, threshold
        self.gradient_threshold = gradient_threshold
        self._warned: set[str] = set()
        self._step_before = 0

    def solve(self, module: LightningModule, batch: Tree) -> tuple[State, State]:
        """Return the calibrated posterior for a batch, and the targets in the shape of its mean."""
        if not isinstance(module, TrajectoryModule):
            raise TypeError(
                f"SolverMonitor cannot solve a batch of a {type(module).__name__}. Subclass it and "
                "override solve(module, batch) to return a posterior and its targets."
            )
        y0, t, target, args = unpack(batch)
        mode = "continue" if module.model.mode == "continue" else "chain"
        return module.model.posterior(y0, t, args=args, mode=mode, calibration="global"), target

    def loss(self, module: LightningModule, batch: Tree) -> Tensor:
        """Return the loss whose gradient is monitored.

        This is a `TrajectoryModule`'s own loss. If `solve` is overridden, it is the squared error
        of the posterior's mean, as a Gaussian negative log likelihood with unit noise.
        """
        if isinstance(module, TrajectoryModule) and type(self).solve is SolverMonitor.solve:
            return module._loss(batch)
        posterior, target = self.solve(module, batch)
        return gaussian_nll(means_of(posterior), target, 1.0)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Tree, batch_idx: int
    ) -> None:
        self._step_before = trainer.global_step

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: Tree,
        batch_idx: int,
    ) -> None:
        if not is_due(self._step_before, trainer.global_step, self.every_n_steps):
            return
        with measuring(trainer, pl_module):
            with torch.no_grad():
                metrics = self._metrics(pl_module, batch)
            if self.gradient_threshold is not None:
                metrics |= self._gradient_error(pl_module, batch)
        logged = {f"solver/{name}": value for name, value in metrics.items()}
        pl_module.log_dict(logged, on_step=True, on_epoch=False, batch_size=1)

        if metrics["stddev"] > self.threshold * metrics["fit_error"]:
            self._warn_once(
                "stddev",
                f"The solver's error ({metrics['stddev']:.2g}) is no longer small beside the fit's "
                f"({metrics['fit_error']:.2g}), so the field may be learning its mistakes.",
            )
        if metrics.get("gradient_error", 0) > (self.gradient_threshold or 0):
            self._warn_once(
                "gradient",
                f"The solver's error changes the gradient by {metrics['gradient_error']:.0%}, so "
                "training follows the discrete steps rather than the differential equation.",
            )

    def _metrics(self, module: LightningModule, batch: Tree) -> dict[str, float]:
        if not (filters(module) and type(self).solve is SolverMonitor.solve):
            return solver_metrics(*self.solve(module, batch))
        stats = []

        def residuals() -> Tensor:
            result = module._filtered(*module._unpack(batch))
            stats.append(result.stats)
            return torch.cat([part[~part.isnan()] for part in leaves(result.residuals)])

        estimate = estimate_error(residuals)
        return _summary(stats[0], estimate.stddev, estimate.mean)

    def _gradient_error(self, module: LightningModule, batch: Tree) -> dict[str, float]:
        """Return the gradient's relative error as a metric, or no metric without a gradient."""
        parameters = [p for p in module.parameters() if p.requires_grad]

        def gradient() -> Tensor | None:
            with torch.enable_grad():
                loss = self.loss(module, batch)
            if not loss.requires_grad:
                return None
            grads = torch.autograd.grad(loss, parameters, allow_unused=True)
            used = [widened(grad.to_dense()).flatten() for grad in grads if grad is not None]
            return torch.cat(used) if used else None

        estimate = estimate_error(gradient) if parameters else None
        if estimate is None:
            return {}
        return {"gradient_error": float(rms(estimate.error) / rms(estimate.corrected))}

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            warn(f"{message} Take smaller steps or tighten the tolerances.")


def is_due(before: int, now: int, every: int) -> bool:
    """Return whether a batch took the first optimiser step, or reached a multiple of `every`.

    `before` and `now` are the global step before and after the batch. They are equal if the batch
    only accumulated gradients.
    """
    return now > before and (before == 0 or now // every > before // every)


@contextlib.contextmanager
def measuring(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Set up an extra solve that leaves training undisturbed, in the trainer's precision.

    The module is put in eval mode, so that it draws no dropout masks and updates no running
    statistics. Its modes and the random generators are restored afterwards.
    """
    modes = [(part, part.training) for part in module.modules()]
    generators = SavedGenerators([module.device])
    module.eval()
    try:
        with trainer.precision_plugin.forward_context():
            yield
    finally:
        generators.apply()
        for part, training in modes:
            part.training = training


def solver_metrics(posterior: State, target: State) -> dict[str, float]:
    """Return a solve's counts, and its RMS stddev and fit error over the observed points."""
    parts: list[Posterior] = leaves(posterior)
    stddevs, errors = [], []
    for part, values in zip(parts, align(posterior, target, "target"), strict=True):
        seen = ~(values.isnan() | part.mean.isnan())
        stddevs.append(part.stddev[seen].float())
        errors.append((part.mean - values)[seen].abs().float())
    return _summary(parts[0].stats, torch.cat(stddevs), torch.cat(errors))


def _summary(stats: Stats, stddevs: Tensor, errors: Tensor) -> dict[str, float]:
    return {
        "calls": float(stats.calls),
        "accepted": float(torch.as_tensor(stats.accepted).float().mean()),
        "rejected": float(torch.as_tensor(stats.rejected).float().mean()),
        "stddev": float(stddevs.float().square().mean().sqrt()),
        "fit_error": float(errors.float().square().mean().sqrt()),
    }
