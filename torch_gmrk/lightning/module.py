"""A `LightningModule` that fits trajectories."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..common.hints import TimeLike
from ..losses import gaussian_nll, variance_penalty
from ..nn import NeuralODE
from ..rk.inputs.state import leaves
from .batches import ConversionButForTimes, autograd_allowed, means_of, unpack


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
        if not isinstance(plugin.convert_input, ConversionButForTimes):
            plugin.convert_input = ConversionButForTimes(plugin.convert_input)

    def teardown(self, stage: str) -> None:
        plugin: Any = self.trainer.precision_plugin
        if isinstance(plugin.convert_input, ConversionButForTimes):
            plugin.convert_input = plugin.convert_input.convert

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """The posterior at the batch's times."""
        with autograd_allowed(batch) as batch:
            y0, t, _, args = unpack(batch)
            return self.model.posterior(y0, t, args=args)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            [p for p in self.parameters() if p.requires_grad], self.hparams["lr"]
        )

    def _step(self, batch: Any, stage: str) -> Tensor:
        with autograd_allowed(batch) as batch:
            loss = self._loss(batch)
        if self._trainer is not None:
            y0, _, target, _ = unpack(batch)
            weight = len(leaves(y0)[0])
            if stage != "train":  # the epoch's loss is the mean over all that was observed
                weight = int(sum(part.isnan().logical_not().sum() for part in leaves(target)))
            self.log(
                f"{stage}_loss", loss, batch_size=weight, prog_bar=True, sync_dist=stage != "train"
            )
        return loss

    def _loss(self, batch: Any) -> Tensor:
        y0, t, target, args = unpack(batch)
        noise, penalty = self.log_noise.exp(), self.hparams["penalty"]
        with_variance = self.hparams["solver_variance"]
        posterior = self.model.posterior(y0, t, args=args) if with_variance or penalty else None
        prediction = posterior
        if not with_variance:
            prediction = self.model(y0, t, args=args) if posterior is None else means_of(posterior)
        loss = gaussian_nll(prediction, target, noise)
        return loss + penalty * variance_penalty(posterior) if penalty else loss
