"""Fitting trajectories with Lightning, which is the [lightning] extra."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .common.hints import TimeLike
from .common.saved_context import SavedGenerators
from .errors import missing_extra
from .gp.posterior import Posterior
from .inference.derived.estimate import rms, widened
from .inference.derived.program import estimate_error
from .losses import gaussian_nll, variance_penalty
from .nn import NeuralODE
from .rk.inputs.state import align, leaves, map_leaves, rebuild
from .rk.inputs.times import as_time_tensor

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise missing_extra("torch_gmrk.lightning", "lightning", "lightning") from error

__all__ = ["SolverMonitor", "TrajectoryModule"]


class TrajectoryModule(LightningModule):
    """Fits a `NeuralODE` to observed trajectories by Gaussian likelihood.

    A batch is a tuple `(y0, t, y, *args)`, or a dict with the keys "y0", "t", "y" and optionally
    "args". It is batch first, as a `DataLoader` collates it: `y0` is (B, *state), `y` is
    (B, T, *state) with NaN for what was not observed, and `t` is (B, T), or (T,) if shared. Members
    with different times take their own steps.

    Args:
        model: The field and its solver's settings. It is not stored among the hyperparameters, so
            pass it again to `load_from_checkpoint`.
        noise_std: The observation noise, or its starting value: a number, or one per element.
        learn_noise: Train the noise too.
        solver_variance: Add the solver's variance to the noise in the likelihood.
        penalty: The weight of `variance_penalty`; it suits a model with `calibration="local"`.
        lr: Adam's learning rate.

    With `solver_variance=False` and no penalty only states are needed, which is what a model with
    `adjoint=True` requires.
    """

    log_noise: Tensor

    def __init__(
        self,
        model: NeuralODE,
        *,
        noise_std: Any = 1.0,
        learn_noise: bool = False,
        solver_variance: bool = True,
        penalty: float = 0.0,
        lr: float = 1e-3,
    ) -> None:
        super().__init__()
        if not isinstance(model, NeuralODE):
            raise TypeError(
                f"model must be a NeuralODE, got {type(model).__name__}; wrap the field."
            )
        if model.adjoint and (solver_variance or penalty):
            raise ValueError(
                "The adjoint gives no gradient of the error bars. Pass solver_variance=False and "
                "penalty=0, or build the model with options={'checkpoint': True} instead."
            )
        noise = torch.as_tensor(noise_std, dtype=torch.get_default_dtype()).detach()
        if not bool((noise > 0).all()):
            raise ValueError(f"noise_std must be positive, got {noise_std!r}.")
        self.save_hyperparameters(
            {
                "noise_std": noise.tolist(),
                "learn_noise": learn_noise,
                "solver_variance": solver_variance,
                "penalty": penalty,
                "lr": lr,
            }
        )
        self.model = model
        self.log_noise = nn.Parameter(noise.log(), requires_grad=learn_noise)

    def forward(self, y0: Any, t: TimeLike, *args: Any) -> Any:
        """The states at `t`, time first."""
        return self.model(y0, t, args=args)

    def setup(self, stage: str) -> None:
        plugin: Any = self.trainer.precision_plugin
        if not isinstance(plugin.convert_input, _ConversionButForTimes):
            plugin.convert_input = _ConversionButForTimes(plugin.convert_input)

    def teardown(self, stage: str) -> None:
        plugin: Any = self.trainer.precision_plugin
        if isinstance(plugin.convert_input, _ConversionButForTimes):
            plugin.convert_input = plugin.convert_input.convert

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """The posterior at the batch's times."""
        with _autograd_allowed(batch) as batch:
            y0, t, _, args = _unpack(batch)
            return self.model.posterior(y0, t, args=args)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            [p for p in self.parameters() if p.requires_grad], self.hparams["lr"]
        )

    def _step(self, batch: Any, stage: str) -> Tensor:
        with _autograd_allowed(batch) as batch:
            loss = self._loss(batch)
        if self._trainer is not None:
            y0, _, target, _ = _unpack(batch)
            weight = len(leaves(y0)[0])
            if stage != "train":  # the epoch's loss is the mean over all that was observed
                weight = int(sum(part.isnan().logical_not().sum() for part in leaves(target)))
            self.log(
                f"{stage}_loss", loss, batch_size=weight, prog_bar=True, sync_dist=stage != "train"
            )
        return loss

    def _loss(self, batch: Any) -> Tensor:
        y0, t, target, args = _unpack(batch)
        noise, penalty = self.log_noise.exp(), self.hparams["penalty"]
        with_variance = self.hparams["solver_variance"]
        posterior = self.model.posterior(y0, t, args=args) if with_variance or penalty else None
        prediction = posterior
        if not with_variance:
            prediction = self.model(y0, t, args=args) if posterior is None else _means(posterior)
        loss = gaussian_nll(prediction, target, noise)
        return loss + penalty * variance_penalty(posterior) if penalty else loss


class _ConversionButForTimes:
    """Lightning casts a whole batch to the model's precision before any hook sees it."""

    def __init__(self, convert: Callable[[Any], Any]) -> None:
        self.convert = convert

    def __call__(self, batch: Any) -> Any:
        converted = self.convert(batch)
        if isinstance(batch, Mapping) and "t" in batch:
            return {**converted, "t": batch["t"]}
        if isinstance(batch, (tuple, list)) and len(batch) >= 3:
            parts = [converted[0], batch[1], *converted[2:]]
            kind: Any = type(converted)
            return kind(*parts) if hasattr(converted, "_fields") else kind(parts)
        return converted


@contextlib.contextmanager
def _autograd_allowed(batch: Any) -> Iterator[Any]:
    """Turn inference mode into `no_grad`, which a `func` that calls autograd can leave."""
    if torch.is_grad_enabled():
        yield batch
        return
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield map_leaves(batch, lambda x: x.clone() if x.is_inference() else x)
    except RuntimeError as error:
        if not any(words in str(error).lower() for words in ("require grad", "inference tensor")):
            raise
        raise RuntimeError(
            "func calls autograd, which is off during validation and prediction. Inside func, use "
            "`with torch.enable_grad():` and `y.requires_grad_()`. If func holds tensors made in "
            "inference mode, also pass inference_mode=False to the Trainer."
        ) from error


def _means(posterior: Any) -> Any:
    return rebuild(posterior, (part.mean for part in leaves(posterior)))


def _unpack(batch: Any) -> tuple[Any, Any, Any, tuple[Any, ...]]:
    """A batch as the solver takes it: y0, t and the targets with time first, and args."""
    if isinstance(batch, Mapping) and {"y0", "t", "y"} <= batch.keys():
        args = batch.get("args", ())
        batch = (
            batch["y0"],
            batch["t"],
            batch["y"],
            *(args if isinstance(args, (tuple, list)) else [args]),
        )
    if not isinstance(batch, (tuple, list)) or len(batch) < 3:
        raise ValueError("A batch must be (y0, t, y, *args), or a dict with 'y0', 't' and 'y'.")
    y0, t, y, *args = batch
    t = as_time_tensor(t)
    if t.ndim == 2:
        t = t[0] if not t.requires_grad and bool((t == t[0]).all()) else t.T
    for start, series in zip(leaves(y0), align(y0, y, "y"), strict=True):
        if series.shape != (len(start), len(t), *start.shape[1:]):
            raise ValueError(
                f"y must be batch first, of shape {(len(start), len(t), *start.shape[1:])} for "
                f"these y0 and t, got {tuple(series.shape)}."
            )
    return y0, t, rebuild(y, (series.transpose(0, 1) for series in leaves(y))), tuple(args)


class SolverMonitor(Callback):
    """Logs what solves cost and how wrong they are, and warns when that starts to matter.

    Every `every_n_steps` optimiser steps it solves the batch once more, without autograd and with
    the global calibration, whatever the model trains with. It logs "solver/calls",
    "solver/accepted", "solver/rejected", "solver/stddev" and "solver/fit_error"; the last two are
    root mean squares over the observed points. It also logs "solver/gradient_error", the norm of
    the error that the solver causes in the loss's gradient, over the gradient's norm.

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

    def solve(self, module: LightningModule, batch: Any) -> tuple[Any, Any]:
        """The calibrated posterior for a batch, and the targets in the shape of its mean."""
        if not isinstance(module, TrajectoryModule):
            raise TypeError(
                f"SolverMonitor cannot solve a batch of a {type(module).__name__}. Subclass it and "
                "override solve(module, batch) to return a posterior and its targets."
            )
        y0, t, target, args = _unpack(batch)
        mode = "continue" if module.model.mode == "continue" else "chain"
        return module.model.posterior(y0, t, args=args, mode=mode, calibration="global"), target

    def loss(self, module: LightningModule, batch: Any) -> Tensor:
        """The loss whose gradient is watched: a `TrajectoryModule`'s own, or the squared error."""
        if isinstance(module, TrajectoryModule) and type(self).solve is SolverMonitor.solve:
            return module._loss(batch)
        posterior, target = self.solve(module, batch)
        return gaussian_nll(_means(posterior), target, 1.0)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._step_before = trainer.global_step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not _is_due(self._step_before, trainer.global_step, self.every_n_steps):
            return
        with _measuring(trainer, pl_module):
            with torch.no_grad():
                metrics = _metrics(*self.solve(pl_module, batch))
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

    def _gradient_error(self, module: LightningModule, batch: Any) -> dict[str, float]:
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
            warnings.warn(f"{message} Take smaller steps or tighten the tolerances.", stacklevel=1)


def _is_due(before: int, now: int, every: int) -> bool:
    """After the first optimiser step and every few. A batch that only accumulates takes none."""
    return now > before and (before == 0 or now // every > before // every)


@contextlib.contextmanager
def _measuring(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """In eval mode an extra solve draws no dropout masks and moves no running statistics."""
    modes = [(part, part.training) for part in module.modules()]
    generators = SavedGenerators([torch.empty(0, device=module.device)])
    module.eval()
    try:
        with trainer.precision_plugin.forward_context():
            yield
    finally:
        generators.apply()
        for part, training in modes:
            part.training = training


def _metrics(posterior: Any, target: Any) -> dict[str, float]:
    parts: list[Posterior] = leaves(posterior)
    stddevs, errors = [], []
    for part, values in zip(parts, align(posterior, target, "target"), strict=True):
        seen = ~(values.isnan() | part.mean.isnan())
        stddevs.append(part.stddev[seen].float())
        errors.append((part.mean - values)[seen].abs().float())
    stats = parts[0].stats
    return {
        "calls": float(stats.calls),
        "accepted": float(torch.as_tensor(stats.accepted).float().mean()),
        "rejected": float(torch.as_tensor(stats.rejected).float().mean()),
        "stddev": float(torch.cat(stddevs).square().mean().sqrt()),
        "fit_error": float(torch.cat(errors).square().mean().sqrt()),
    }
