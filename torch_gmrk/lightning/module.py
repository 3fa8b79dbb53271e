"""A `LightningModule` that fits trajectories."""

import inspect
from typing import Any, TypeGuard

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..common.hints import Args, Func, State, TimeLike, Tree
from ..common.user_code import warn
from ..errors import unknown
from ..gp.kalman.result import FilterResult
from ..losses import gaussian_nll, variance_penalty
from ..nn import NeuralODE
from ..rerun.program_state import ProgramState
from ..rk.inputs.state import align, leaves, rebuild
from .batches import ConversionExceptTimes, autograd_allowed, means_of, unpack
from .scales import FilterScales, Starts, fill_missing_starts

_NOT_STORED = "given"  # stands for `observe` among the hyperparameters
# The least learning rate of the scales. Their logarithms have far to go, whatever suits the field.
_SCALES_LR = 0.05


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
            Without it a filter learns the noise, and the other losses take 1.
        learn_noise: Train the noise even though it is given.
        solver_variance: Add the solver's variance to the noise in the likelihood.
        penalty: The weight of `variance_penalty`; it suits a model with `calibration="local"`.
        lr: Adam's learning rate. A filter's scales get at least 0.05.
        filter: "full" or "diagonal": train by `odeint_filter` with this covariance, and predict
            its smoothed states. The arguments below need it.
        process_std: Where the process noise starts; by default from the data. It is always learnt,
            but a zero stays zero.
        y0_std: The uncertainty of `y0`, if it is known; 0 for an exact one. By default it is
            learnt.
        observe: `observe(t, y)` gives what the batch's `y` measures, of shape (B, m). A module is
            trained too. Like `model`, pass it again to `load_from_checkpoint`.

    Attributes:
        log_noise: The logarithm of the noise; only without a filter.
        scales: Only with a filter: `scales.noise_std()`, `scales.process_std()` and
            `scales.y0_std()` give the present values, one for each element.

    With `solver_variance=False`, no penalty and no filter only states are needed, which is what a
    model with `adjoint=True` requires.
    """

    log_noise: Tensor
    scales: FilterScales

    def __init__(
        self,
        model: NeuralODE,
        *,
        noise_std: Tree = None,
        learn_noise: bool = False,
        solver_variance: bool = True,
        penalty: float = 0.0,
        lr: float = 1e-3,
        filter: str | None = None,
        process_std: Tree = None,
        y0_std: Tree = None,
        observe: Func | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, NeuralODE):
            raise TypeError(
                f"model must be a NeuralODE, got {type(model).__name__}; wrap the field."
            )
        _check_filter(model, filter, process_std, y0_std, observe)
        if model.adjoint and (solver_variance or penalty):
            raise ValueError(
                "The adjoint gives no gradient of the error bars. Pass solver_variance=False and "
                "penalty=0, or build the model with options={'checkpoint': True} instead."
            )
        given = 1.0 if noise_std is None else noise_std
        noise = torch.as_tensor(given, dtype=torch.get_default_dtype()).detach()
        if not bool((noise > 0).all()):
            raise ValueError(f"noise_std must be positive, got {noise_std!r}.")
        stored = {
            "noise_std": noise.tolist(),
            "learn_noise": learn_noise,
            "solver_variance": solver_variance,
            "penalty": penalty,
            "lr": lr,
        }
        self.model = model
        if filter is None:
            self.log_noise = nn.Parameter(noise.log(), requires_grad=learn_noise)
        else:
            self.scales = FilterScales(noise_std, learn_noise, process_std, y0_std)
            self.observe = observe
            stored |= {"filter": filter, "observe": None if observe is None else _NOT_STORED}
            for scale in self.scales.each():
                stored[scale.name] = None if scale.given is None else scale.given.tolist()
        self.save_hyperparameters(stored)

    @property
    def _covariance(self) -> str | None:
        """The filter's covariance, "full" or "diagonal"; None without a filter."""
        return self.hparams.get("filter") if hasattr(self, "scales") else None

    def _has_trainer(self) -> bool:
        """Return False in a plain training loop, where Lightning refuses to give a trainer."""
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    def forward(self, y0: State, t: TimeLike, *args: Any) -> State:
        """Return the states at `t`, with time on the first axis."""
        return self.model(y0, t, args=args)

    def setup(self, stage: str) -> None:
        plugin: Any = self.trainer.precision_plugin
        if not isinstance(plugin.convert_input, ConversionExceptTimes):
            plugin.convert_input = ConversionExceptTimes(plugin.convert_input)

    def teardown(self, stage: str) -> None:
        plugin: Any = self.trainer.precision_plugin
        if isinstance(plugin.convert_input, ConversionExceptTimes):
            plugin.convert_input = plugin.convert_input.convert

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the scales' starting values, also when the weights are an averaged copy's.

        Weight averaging copies the module before the first batch has set those values, and then
        updates only the copy's parameters and buffers. It saves the state dict of that copy.
        """
        if self._covariance is not None:
            own = self.scales.state_dict(prefix="scales.")
            fill_missing_starts(checkpoint.get("state_dict", {}), own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Recover the scales' starting values if averaged weights were saved without them.

        Earlier releases did that. Lightning keeps the unaveraged state too, which has the values.
        """
        unaveraged = checkpoint.get("current_model_state", {})
        fill_missing_starts(checkpoint.get("state_dict", {}), unaveraged)

    def training_step(self, batch: Tree, batch_idx: int = 0) -> Tensor:
        if self._covariance is not None and self.scales.starts is None:
            starts = self._starts(*self._unpack(batch))
            if self._has_trainer():
                starts = self.trainer.strategy.broadcast(starts)
            self.scales.start_from(starts)
        return self._step(batch, "train")

    def validation_step(self, batch: Tree, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "val")

    def test_step(self, batch: Tree, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step(batch, "test")

    def predict_step(self, batch: Tree, batch_idx: int = 0, dataloader_idx: int = 0) -> State:
        """Return the posterior at the batch's times or, with a filter, the smoothed states.

        Both have `t`, `mean` and `stddev`. The smoothed states are conditioned on the batch's `y`,
        and rows of NaN in it are interpolated or forecast.
        """
        with autograd_allowed(batch) as batch:
            y0, t, target, args = self._unpack(batch)
            if self._covariance is None:
                return self.model.posterior(y0, t, args=args)
            if self._covariance == "diagonal" and batch_idx == 0:
                warn(
                    "The bands of filter='diagonal' ignore the flow. For bands to report, predict "
                    "with load_from_checkpoint(path, model=model, filter='full')."
                )
            return self._filtered(y0, t, target, args).smoothed

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr, trained = self.hparams["lr"], [p for p in self.parameters() if p.requires_grad]
        # In float16, Adam's usual eps is zero, as is its second moment for a gradient below 0.01.
        eps = 1e-2 if any(p.dtype is torch.float16 for p in trained) else 1e-8
        if self._covariance is None:
            return torch.optim.Adam(trained, lr, eps=eps)
        scales = set(self.scales.parameters())
        groups: list[dict[str, Any]] = [
            {"params": [p for p in trained if p not in scales]},
            {"params": [p for p in trained if p in scales], "lr": max(lr, _SCALES_LR)},
        ]
        return torch.optim.Adam(groups, lr, eps=eps)

    def _unpack(self, batch: Tree) -> tuple[State, Tensor, State, Args]:
        if self._covariance is None:
            return unpack(batch)
        y0, t, target, args = unpack(batch, of_states=self.observe is None)
        if any(part.ndim < 2 for part in leaves(y0)):
            raise ValueError(
                "A filter needs y0 of shape (B, d) and y of shape (B, T, d). For one element, add "
                "that last axis with [..., None]."
            )
        if self.observe is None:  # a dict's parts in the order of y0's
            target = rebuild(y0, iter(align(y0, target, "y")))
        return y0, t, target, args

    def _starts(self, y0: State, t: Tensor, target: State, args: Args) -> Starts:
        """Return the scales' starting values; before training sets them, ones for this batch."""
        if self.scales.starts is not None:
            return self.scales.starts

        def solve() -> State:
            return self.model(y0, t, args=args)

        with ProgramState([self], all_generators=False).restored():
            return self.scales.propose(y0, t, target, solve, self.observe)

    def _filter_keywords(self, y0: State, t: Tensor, target: State, args: Args) -> dict[str, Any]:
        """Return the keyword arguments with which the model filters this batch."""
        scales = self.scales(self._starts(y0, t, target, args), y0, target)
        own = {"data": target, "observe": self.observe, "covariance": self._covariance}
        if not self.hparams["solver_variance"]:
            own["calibration"] = 0
        return {**scales, **own, "args": args}

    def _filtered(self, y0: State, t: Tensor, target: State, args: Args) -> FilterResult:
        return self.model(y0, t, **self._filter_keywords(y0, t, target, args))

    def _step(self, batch: Tree, stage: str) -> Tensor:
        """Return the batch's loss, and log it as "train_loss", "val_loss" or "test_loss"."""
        with autograd_allowed(batch) as batch:
            loss = self._loss(batch)
        if self._has_trainer():
            y0, _, target, _ = self._unpack(batch)
            weight = len(leaves(y0)[0])
            if stage != "train":  # the epoch's loss is the mean over all that was observed
                weight = int(_observed(target))
            self.log(
                f"{stage}_loss", loss, batch_size=weight, prog_bar=True, sync_dist=stage != "train"
            )
        return loss

    def _loss(self, batch: Tree) -> Tensor:
        """Return the negative log likelihood per observed value, plus any penalty."""
        y0, t, target, args = self._unpack(batch)
        penalty = self.hparams["penalty"]
        if self._covariance is not None:
            total = self._filtered(y0, t, target, args).log_likelihood.sum()
            loss = -total / _observed(target).clamp_min(1)
            if penalty:
                loss = loss + penalty * variance_penalty(self.model.posterior(y0, t, args=args))
            return loss
        with_variance = self.hparams["solver_variance"]
        posterior = self.model.posterior(y0, t, args=args) if with_variance or penalty else None
        prediction = posterior
        if not with_variance:
            prediction = self.model(y0, t, args=args) if posterior is None else means_of(posterior)
        loss = gaussian_nll(prediction, target, self.log_noise.exp())
        return loss + penalty * variance_penalty(posterior) if penalty else loss


def filters(module: LightningModule) -> TypeGuard[TrajectoryModule]:
    """Return whether a module is a `TrajectoryModule` with a filter."""
    return isinstance(module, TrajectoryModule) and module._covariance is not None


def _observed(target: State) -> Tensor:
    """Return the number of target values that are not NaN."""
    return torch.stack([part.isnan().logical_not().sum() for part in leaves(target)]).sum()


def _check_filter(
    model: NeuralODE,
    covariance: str | None,
    process_std: object,
    y0_std: object,
    observe: Func | None,
) -> None:
    """Raise an error if the filter's arguments do not fit each other or the model."""
    if covariance is None:
        if not (process_std is None and y0_std is None and observe is None):
            raise ValueError("process_std, y0_std and observe need a filter; pass filter='full'.")
        return
    if covariance not in ("full", "diagonal"):
        raise ValueError(unknown("filter", covariance, ["full", "diagonal"]))
    if model.adjoint:
        raise ValueError(
            "The filter has no adjoint. Build the model with options={'checkpoint': True} instead."
        )
    if observe is None:
        return
    if observe == _NOT_STORED:
        raise ValueError("This module had an observe; pass it again to load_from_checkpoint.")
    try:
        inspect.signature(getattr(observe, "forward", observe)).bind("t", "y")
    except TypeError:
        raise TypeError(
            f"observe is called as observe(t, y), which {observe!r} does not allow. Wrap it in a "
            "module whose forward takes both."
        ) from None
    except ValueError:  # a built-in function may have no signature
        pass
