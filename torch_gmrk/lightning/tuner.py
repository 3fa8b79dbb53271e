"""A callback that retunes the solver as training changes the field."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ..common.hints import Args, Func, State, TimeLike, Tree
from ..common.user_code import warn
from ..errors import SolverError
from ..filtering import odeint_filter
from ..nn import NeuralODE
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.state import align, leaves
from ..rk.methods.names import select
from ..tuning.computation import Computation, Results
from ..tuning.result import Tuning
from ..tuning.search import cheapest
from ..tuning.tune import methods_to_try, tune
from .batches import unpack
from .module import TrajectoryModule, filters
from .monitor import measuring

# The options that a tuning replaces, since they belong to one choice of steps. Others are kept.
_REPLACED = (
    "step_size",
    "grid_constructor",
    "perturb",
    "first_step",
    "global_tolerance",
    "unroll",
    "alpha",
    "u",
    "v",
)
_MARKOV_METHODS = ("heun3", "midpoint", "heun2", "euler")


class SolverTuner(Callback):
    """Gives a `NeuralODE` the cheapest solver whose error is a set fraction of the fit's error.

    Before the first optimiser step and then every `every_n_steps`, it runs `tune` on the batch, and
    sets the model's `method`, `rtol`, `atol` and `options`. It logs "solver/tuned_calls". Under
    DDP all ranks take the most expensive of their choices. The settings are saved in checkpoints.

    Args:
        share: The solver's RMS error at any time, over the fit's RMS error. For a module that
            filters, the RMS error of the residuals over their RMS.
        methods: As in `tune`.

    The module must be a `TrajectoryModule`, or else override `model` and `unpack`.
    """

    def __init__(
        self, every_n_steps: int = 100, share: float = 0.1, methods: Iterable[str] | None = None
    ) -> None:
        if every_n_steps < 1 or not 0 < share < math.inf:
            raise ValueError("every_n_steps and share must be positive.")
        self.every_n_steps, self.share = every_n_steps, share
        self.methods = None if methods is None else list(methods)
        self.settings: dict[str, Any] | None = None
        self._tuned_at: int | None = None
        self._process = os.getpid()

    def model(self, module: LightningModule) -> NeuralODE:
        """Return the model to tune."""
        if not isinstance(module, TrajectoryModule):
            raise TypeError(
                f"SolverTuner cannot find the NeuralODE of a {type(module).__name__}. Subclass it "
                "and override model(module) and unpack(module, batch)."
            )
        return module.model

    def unpack(self, module: LightningModule, batch: Tree) -> tuple[State, TimeLike, State, Args]:
        """Return a batch's `y0`, `t`, targets in the shape of the solution, and `args`."""
        return unpack(batch)

    def state_dict(self) -> dict[str, Any]:
        return {"settings": self.settings, "tuned_at": self._tuned_at}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.settings, self._tuned_at = state_dict["settings"], state_dict["tuned_at"]

    def _apply(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Write the tuned settings, if there are any, into the model."""
        if self.settings is not None:
            model = self.model(pl_module)
            model.options = {**_without_steps(model.options), **self.settings["options"]}
            if model.adjoint_options is not None:  # which then inherit nothing from `options`
                kept = _without_steps(model.adjoint_options)
                model.adjoint_options = {**kept, **self.settings["options"]}
            for name in self.settings.keys() - {"options"}:
                setattr(model, name, self.settings[name])

    # A checkpoint has been loaded by the time of each of these.
    on_train_start = on_validation_start = on_test_start = on_predict_start = _apply

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Warn in a forked or spawned worker, from which Lightning takes back only the weights."""
        if self.settings is not None and trainer.is_global_zero and os.getpid() != self._process:
            warn(
                "Training ran in other processes, so the model in the main one keeps its untuned "
                f"solver. Set the tuned settings on it, {self.settings}, or use strategy='ddp'."
            )

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Tree, batch_idx: int
    ) -> None:
        step, last = trainer.global_step, self._tuned_at
        if last is not None and last <= step < last + self.every_n_steps:
            return
        with measuring(trainer, pl_module):
            choices = [self._choose(pl_module, batch)]
        if trainer.world_size > 1:
            mine, choices = choices[0], choices * trainer.world_size
            torch.distributed.all_gather_object(choices, mine)
        self._tuned_at = step
        if None not in choices:
            calls, self.settings = max(filter(None, choices), key=lambda choice: choice[0])
            self._apply(trainer, pl_module)
            pl_module.log(
                "solver/tuned_calls", float(calls), on_step=True, on_epoch=False, batch_size=1
            )

    def _choose(self, module: LightningModule, batch: Tree) -> tuple[int, dict[str, Any]] | None:
        """Return the calls and settings for this rank's batch, or None to keep the current ones."""
        model = self.model(module)
        options = {
            k: v
            for k, v in _without_steps(model.options).items()
            if k not in ("compile", "progress")
        }
        choose = self._for_filter if filters(module) else self._for_solve
        try:
            found = choose(module, batch, options)
        except SolverError as error:
            warn(f"SolverTuner keeps the solver as it is. {error}")
            return None
        if found is None:
            return None
        chosen = {
            name: value for name, value in found.settings["options"].items() if name in _REPLACED
        }
        return found.calls, {**found.settings, "options": chosen}

    def _for_filter(self, module: Any, batch: Tree, options: dict[str, Any]) -> Tuning:
        """Tune the solver on the residuals of the filter.

        A solve without data would be no guide, because the data keep the filter's errors from
        growing.
        """
        y0, t, target, args = module._unpack(batch)
        keywords, model = module._filter_keywords(y0, t, target, args), module.model
        if not isinstance(model.calibration, str):
            keywords.setdefault("calibration", model.calibration)

        def run(settings: Mapping[str, Any], counted: Callable[[Func], Func]) -> Results:
            with torch.no_grad():
                result = odeint_filter(counted(model.func), y0, t, **keywords, **settings)
            return [leaves(result.residuals)]

        gaps = t.detach().diff(dim=0).abs()
        subject = Computation(run, self.share, float(gaps.max()), len(gaps))
        size = float(torch.cat([x.detach().abs().flatten() for x in leaves(y0)]).max()) or 1.0
        stiff = select(model.method, {}).implicit
        tight = max(1e-3 * min(self.share, 0.01), torch.finfo(leaves(y0)[0].dtype).eps)
        exact = {"rtol": tight, "atol": tight * size / 100, "options": options}
        subject.exact = subject.results({"method": "radau5" if stiff else "dopri5", **exact})
        names = methods_to_try(self.methods, options)
        names = ["radau5", *names] if stiff and self.methods is None else names
        return cheapest([subject], SolverSettings(1e-3, 1e-4 * size, None, options), names)

    def _for_solve(
        self, module: LightningModule, batch: Tree, options: dict[str, Any]
    ) -> Tuning | None:
        """Tune the solver to `share` times the fit's error; None if that is zero or not finite."""
        model, (y0, t, target, args) = self.model(module), self.unpack(module, batch)
        states = model(y0, t, args=args)
        pairs = zip(leaves(states), align(states, target, "target"), strict=True)
        squares = torch.cat([(x.detach() - y).abs().float().square().flatten() for x, y in pairs])
        fit_error = math.sqrt(squares.nanmean())
        del states
        if not 0 < fit_error < math.inf:
            return None

        methods = self.methods or (
            _MARKOV_METHODS if model.mode in ("smooth", "continue") else None
        )
        atol = self.share * fit_error
        return tune(
            model.func, y0, t, rtol=0.0, atol=atol, args=args, methods=methods, options=options
        )


def _without_steps(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _REPLACED}
