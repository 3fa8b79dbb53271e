"""Training by the filter: the modules and the callbacks."""

import pytest
import torch
from fields import F64, MLP, linspace, tensor
from lightning.pytorch import callbacks
from regression import regress
from small_fits import make_module, make_trainer, trajectories
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_gmrk import NeuralODE, odeint
from torch_gmrk.lightning import SolverMonitor, SolverTuner, TrajectoryModule

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)
FULL = {"filter": "full"}


class Pendulum(nn.Module):
    """A pendulum whose angle, speed and time can have any units."""

    def __init__(self, gravity, units=(1.0, 1.0), second=1.0):
        super().__init__()
        self.log = nn.Parameter(tensor(gravity).log())
        self.units, self.second = tensor(units), second

    def forward(self, t, y):
        angle, speed = (y / self.units).unbind(-1)
        return torch.stack([speed, -self.log.exp() * angle.sin()], -1) * self.units / self.second


class Gauge(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain, self.offset = gain, nn.Parameter(tensor(0.0))

    def forward(self, t, y):
        return self.gain * (y[..., :1] + self.offset)


def swings(units=(1.0, 1.0), second=1.0, points=25):
    """Return y0, t, the data (angles with noise of 0.05, NaN for the speed) and the true states."""
    y0, t = tensor([[x / 10, 0] for x in range(4, 12)]) * tensor(units), linspace(0, 6, 25) * second
    with torch.no_grad():
        truth = odeint(Pendulum(3.0, units, second), y0, t[:points]).transpose(0, 1)
    noise = torch.randn(truth.shape, dtype=F64, generator=torch.Generator().manual_seed(0))
    y = truth + 0.05 * noise * tensor([units[0], torch.nan])
    return y0, t[:points].expand(8, -1), y, truth


def fit(module, tensors, steps, **settings):
    trainer = make_trainer(max_epochs=steps, precision="64-true", **settings)
    trainer.fit(module, DataLoader(TensorDataset(*tensors), 8))
    return trainer


def test_a_model_filters_through_forward_with_its_own_settings():
    matrix, y0, t = tensor([[0, 1], [-2, -0.1]]), tensor([1, 0]), linspace(0, 2, 5)
    model = NeuralODE(lambda t, y: y @ matrix.T, method="rk4", options={"step_size": 0.02})
    model.calibration, seen, data = "global", [], torch.randn(5, 2, dtype=F64)
    model.register_forward_hook(lambda *arguments: seen.append(arguments[-1]))
    out = model(y0, t, data=data, noise_std=0.3, process_std=0.5)
    exact = regress(matrix, y0, t, data, 0.3, 0.5)
    assert_close(out.log_likelihood, exact.log_likelihood, rtol=1e-5, atol=0)
    assert seen == [out] and out.stats.accepted == 100
    with pytest.raises(TypeError, match="model's attributes"):
        model(y0, t, rtol=1e-3)


def test_the_loss_is_the_exact_likelihood_per_measurement_for_a_structure():
    matrix, t = tensor([[0, 1], [-2, -0.1]]), linspace(0, 2, 5)
    model = NeuralODE(
        lambda t, y: {"x": y["v"], "v": -2 * y["x"] - 0.1 * y["v"]}, options={"max_step": 0.05}
    )
    scales = {"noise_std": [0.25, 0.5], "process_std": [0.0, 0.5], "y0_std": 0.125}
    module = TrajectoryModule(model, **FULL, **scales).double()
    y0, y = tensor([[1, 0]]), torch.randn(1, 5, 2, dtype=F64)
    y[0, 1:4, 1] = torch.nan
    batch = {"x": y0[:, :1], "v": y0[:, 1:]}, t, {"v": y[..., 1:], "x": y[..., :1]}
    exact = regress(matrix, y0[0], t, y[0], *map(tensor, scales.values()))
    assert_close(module.training_step(batch), -exact.log_likelihood / 7, rtol=1e-5, atol=0)
    assert_close(
        module.predict_step(batch).stddev["v"].flatten(), exact.stddev[:, 1], rtol=1e-4, atol=0
    )
    trained = [name for name, p in module.named_parameters() if p.requires_grad]
    assert trained == ["scales.process_std.log_factor"]


def test_one_more_argument_recovers_a_far_start_the_noise_and_the_hidden_speed():
    (*tensors, truth), model = swings(), NeuralODE(Pendulum(11.0), method="rk4")
    module = TrajectoryModule(model, lr=0.05, **FULL)
    trainer = fit(module, tensors, 100)
    assert model.func.log.exp().item() == pytest.approx(3, rel=0.02)
    assert module.scales.noise_std()[0].item() == pytest.approx(0.05, rel=0.2)

    tensors[2][:, 18:] = torch.nan
    (states,) = trainer.predict(module, DataLoader(TensorDataset(*tensors), 8))
    errors = (states.mean - truth.transpose(0, 1)).abs()
    assert (errors < 2 * states.stddev).double().mean() > 0.9 and states.stddev.max() < 0.2


@pytest.mark.parametrize("form", ["full", "diagonal", "observe"])
def test_training_does_not_depend_on_the_units(form):
    found = []
    for units, second in (((1.0, 1.0), 1.0), ((2e4, 3e-3), 1e-3)):
        y0, t, y, _ = swings(units, second, points=6)
        settings = {"filter": form}
        if form == "observe":
            settings, y = {**FULL, "observe": Gauge(1 / second)}, y[..., :1] / second
            settings["observe"].requires_grad_(False)
        model = NeuralODE(Pendulum(9.0, units, second), method="rk4")
        module = TrajectoryModule(model, solver_variance=False, lr=0.05, **settings)
        fit(module, (y0, t, y), 4)
        found.append((model.func.log, module.scales.process_std() / tensor(units) * second**0.5))
    assert_close(*found, rtol=1e-4, atol=0)


def test_a_checkpoint_holds_the_scales_and_the_observer(tmp_path):
    y0, t, y, _ = swings(points=5)
    tensors, path = (y0, t, 10 * y[..., :1] + 1), tmp_path / "half.ckpt"

    def parts():
        return {"model": NeuralODE(Pendulum(4.0), method="rk4"), "observe": Gauge(10)}

    whole, first, resumed = (
        TrajectoryModule(**parts(), lr=0.01, **FULL).double() for _ in range(3)
    )
    fit(whole, tensors, 4)
    fit(first, tensors, 2).save_checkpoint(path)
    trainer = make_trainer(max_epochs=4, precision="64-true")
    trainer.fit(resumed, DataLoader(TensorDataset(*tensors), 8), ckpt_path=path)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert whole.observe.offset > 0.02

    loaded = TrajectoryModule.load_from_checkpoint(path, **parts())
    assert_close(loaded.scales.noise_std().double(), first.scales.noise_std(), rtol=1e-6, atol=0)
    with pytest.raises(ValueError, match="pass it again"):
        TrajectoryModule.load_from_checkpoint(path, model=parts()["model"])


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="needs a newer Lightning")
@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_checkpoint_of_averaged_weights_predicts_as_the_module_in_memory(
    tmp_path, earlier_release
):
    def model():
        return NeuralODE(Pendulum(4.0), method="rk4")

    (y0, t, y, _), path = swings(points=5), tmp_path / "averaged.ckpt"
    module = TrajectoryModule(model(), lr=0.01, **FULL).double()
    if earlier_release:  # which stored the averaged copy's empty starting values
        module.on_save_checkpoint = lambda checkpoint: None
    averaging = callbacks.EMAWeightAveraging(decay=0.5)
    fit(module, (y0, t, y), 3, callbacks=[averaging]).save_checkpoint(path)

    stored = torch.load(path)["state_dict"]
    TrajectoryModule(model(), **FULL).load_state_dict(stored, strict=True)
    if not earlier_release:
        assert_close(stored, module.state_dict(), rtol=0, atol=0)
    loaded = TrajectoryModule.load_from_checkpoint(path, model=model()).double()
    other = y0 / 10, t, y / 10  # would give other starting values
    assert_close(
        loaded.predict_step(other).stddev, module.predict_step(other).stddev, rtol=1e-5, atol=0
    )


def test_a_module_that_does_not_filter_stores_what_it_did():
    module = TrajectoryModule(NeuralODE(lambda t, y: -y))
    assert list(module.state_dict()) == ["log_noise"] and module.hparams["noise_std"] == 1.0
    assert list(module.hparams) == ["noise_std", "learn_noise", "solver_variance", "penalty", "lr"]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_validation_before_training_does_not_set_the_scales(precision):
    (y0, t, y), states = trajectories().tensors, []
    for validation in (None, DataLoader(TensorDataset(y0, t, 5 * y), 8)):
        module = make_module(module=FULL, method="rk4")
        trainer = make_trainer(max_epochs=2, precision=precision)
        trainer.fit(module, DataLoader(trajectories(), 8), validation)
        states.append(module.state_dict())
    assert_close(*states, rtol=0, atol=0)
    assert trainer.callback_metrics["val_loss"] > trainer.callback_metrics["train_loss"]


def residuals(module, tensors, **settings):
    keywords = module._filter_keywords(*module._unpack(tensors))
    with torch.no_grad():
        out = module.model(tensors[0], tensors[1][0], **keywords, **settings)
    return out.residuals[..., 0]


def true_error(module, tensors):
    found, exact = (
        residuals(module, tensors),
        residuals(module, tensors, method="dopri5", rtol=1e-9, atol=1e-9, options={}),
    )
    return (found - exact).norm() / exact.norm()


def test_the_monitor_measures_the_solvers_share_of_the_residuals():
    tensors, scales = swings(points=10)[:3], {"noise_std": 0.05, "process_std": 0.05}
    model = NeuralODE(Pendulum(3.0), method="euler")
    module = TrajectoryModule(model, solver_variance=False, lr=0.0, **FULL, **scales)
    with pytest.warns(UserWarning, match="The solver's error"):
        metrics = fit(module, tensors, 1, callbacks=[SolverMonitor()]).callback_metrics
    exact = residuals(module, tensors, method="dopri5").square().mean().sqrt()
    assert_close(metrics["solver/stddev"] / exact, true_error(module, tensors), rtol=0.2, atol=0)
    assert metrics["solver/calls"] == 9 and metrics["solver/gradient_error"] > 0.2


def test_the_tuner_gives_the_filter_steps_that_just_meet_its_share():
    tensors, calls = swings(points=6)[:3], []
    for share in (0.05, 1e-4):
        model = NeuralODE(Pendulum(3.0))
        module = TrajectoryModule(model, noise_std=0.05, process_std=0.05, lr=0.0, **FULL)
        trainer = fit(module, tensors, 1, callbacks=[SolverTuner(share=share)])
        assert share / 100 < true_error(module, tensors) < 1.2 * share
        calls.append(trainer.callback_metrics["solver/tuned_calls"])
    assert calls[0] < calls[1]


def test_diagonal_predictions_say_that_their_bands_ignore_the_flow():
    with pytest.warns(UserWarning, match="ignore the flow"):
        make_module(module={"filter": "diagonal"}).predict_step(trajectories().tensors)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"filter": True}, ValueError, "full, diagonal"),
        ({"process_std": 1.0}, ValueError, "need a filter"),
        ({**FULL, "y0_std": -1}, ValueError, "not negative"),
        ({**FULL, "process_std": [1, 1, 1]}, ValueError, "expected one or 2"),
        ({**FULL, "observe": nn.Linear(2, 2)}, TypeError, r"observe\(t, y\)"),
        ({**FULL, "observe": lambda t, y: y[:, :1]}, ValueError, "gives 1 values"),
    ],
)
def test_bad_settings_are_named(settings, error, words):
    with pytest.raises(error, match=words):
        module = TrajectoryModule(NeuralODE(MLP(dtype=torch.float32)), **settings)
        module.training_step(trajectories().tensors)


def test_the_diagonal_form_trains_through_an_observer():
    y0, t, y, _ = swings(points=5)
    model = NeuralODE(Pendulum(4.0), method="rk4")
    module = TrajectoryModule(model, lr=0.01, filter="diagonal", observe=Gauge(10)).double()
    fit(module, (y0, t, 10 * y[..., :1] + 1), 4)
    assert module.observe.offset > 0.02


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_filter_in_half_precision_has_nearly_the_loss_that_it_has_in_single(precision):
    losses = []
    for each in ("32-true", precision):
        torch.manual_seed(0)
        module, data = make_module(module=FULL, method="rk4"), DataLoader(trajectories(), 8)
        trainer = make_trainer(max_epochs=2, precision=each)
        trainer.fit(module, data)
        losses.append(float(trainer.callback_metrics["train_loss"]))
    assert losses[1] == pytest.approx(losses[0], abs=0.1)
