"""Real Lightning runs."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from fields import MLP, gradients
from small_fits import (
    GRADIENT_MODES,
    make_module,
    make_trainer,
    one_step,
    shard,
    trajectories,
    tuned,
)
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_gmrk import NeuralODE, losses, odeint, odeint_posterior
from torch_gmrk.lightning import SolverMonitor, SolverTuner, TrajectoryModule

HERE = Path(__file__).parent
# Lightning's advice on workers, accelerators and loggers does not apply to these tiny runs.
pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)
RK4 = {"method": "rk4", "options": {"step_size": 0.5}}


def loader():
    return DataLoader(trajectories(), 8)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_fit_reduces_the_error_of_its_predictions(precision):
    module, trainer = make_module(**RK4), make_trainer(max_epochs=40, precision=precision)

    def error():
        (post,) = trainer.predict(module, loader())
        return (post.mean - trajectories().tensors[2].transpose(0, 1)).square().mean()

    before = error()
    trainer.fit(module, loader(), loader())
    assert error() < before / 5
    assert trainer.test(module, loader(), verbose=False)[0]["test_loss"] < 0.5


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    whole, first, resumed = (make_module(module={"penalty": 0.5}, **RK4) for _ in range(3))
    make_trainer(max_epochs=4).fit(whole, loader())
    trainer = make_trainer(max_epochs=2)
    trainer.fit(first, loader())
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    make_trainer(max_epochs=4).fit(resumed, loader(), ckpt_path=tmp_path / "half.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_in_format_1_opens_whole_and_resumes():
    path, model = HERE / "data" / "format_1.ckpt", NeuralODE(MLP(dtype=torch.float32), **RK4)
    module = TrajectoryModule.load_from_checkpoint(path, model=model)
    assert_close(module.state_dict(), torch.load(path)["state_dict"], rtol=0, atol=0)
    assert dict(module.hparams) == {
        "noise_std": 1.0,
        "learn_noise": True,
        "solver_variance": True,
        "penalty": 0.5,
        "lr": 0.03,
    }
    trainer = make_trainer(max_epochs=3, callbacks=[SolverTuner()])
    trainer.fit(module, loader(), ckpt_path=path)
    assert trainer.global_step == 3


def test_two_processes_get_the_gradients_of_one_in_every_gradient_mode(tmp_path):
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [sys.executable, HERE / "support" / "small_fits.py", tmp_path]
    subprocess.run(command, check=True, timeout=240, cwd=tmp_path, env=os.environ | loopback)
    easy, hard = (tuned(lambda _, rank=rank: shard(rank))[1] for rank in (0, 1))
    assert (
        [torch.load(tmp_path / f"tuned-{rank}.pt") for rank in (0, 1)] == [hard, hard] != [easy] * 2
    )
    first, second = (torch.load(tmp_path / f"filtered-{rank}.pt") for rank in (0, 1))
    assert_close(first, second, rtol=0, atol=0)
    assert first["scales.process_std.log_factor"][:2].ne(0).all()
    for mode in GRADIENT_MODES:
        (first, few), (second, many) = (
            torch.load(tmp_path / f"{mode}-{rank}.pt") for rank in (0, 1)
        )
        assert few < many
        assert_close(first, second, rtol=0, atol=0)
        alone = [one_step(mode, lambda _, rank=rank: shard(rank))[1] for rank in (0, 1)]
        assert_close(
            first, [(a + b) / 2 for a, b in zip(*alone, strict=True)], rtol=1e-10, atol=1e-12
        )
        whole = one_step("backpropagation", lambda _: DataLoader(trajectories(torch.float64), 8))[1]
        assert_close(first, whole, rtol=1e-3, atol=1e-4)


def test_the_monitor_logs_the_solve_and_warns_only_when_its_error_matters():
    for solver, warned in (({"rtol": 1e-5}, 0), ({"method": "euler", "calibration": "local"}, 1)):
        module, trainer = (
            make_module(**solver),
            make_trainer(max_epochs=20, callbacks=[SolverMonitor(5)]),
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "The solver's error")
            trainer.fit(module, loader())
        assert sum("no longer small" in str(each.message) for each in caught) == warned
        y0, t, _ = trajectories().tensors
        post = odeint_posterior(module.model.func, y0, t.T, **{**solver, "calibration": "global"})
        metrics = trainer.callback_metrics
        assert metrics["solver/calls"] == post.stats.calls and module.model.func.training
        assert metrics["solver/rejected"] == post.stats.rejected.float().mean()
        assert_close(metrics["solver/stddev"], post.variance.mean().sqrt(), rtol=1e-3, atol=0)


def test_the_monitor_logs_the_gradients_error_and_warns_when_it_is_large():
    module = make_module(module={"solver_variance": False, "lr": 0.0}, method="euler")
    trainer = make_trainer(
        max_steps=1, callbacks=[SolverMonitor(threshold=9, gradient_threshold=0.01)]
    )
    with pytest.warns(UserWarning, match="changes the gradient by"):
        trainer.fit(module, loader())
    tight = make_module(module={"solver_variance": False}, rtol=1e-6)
    coarse, exact = (
        torch.cat([x.flatten() for x in gradients(each._loss(trajectories().tensors), each)])
        for each in (module, tight)
    )
    true = (coarse - exact).norm() / exact.norm()
    assert_close(trainer.callback_metrics["solver/gradient_error"], true, rtol=0.1, atol=0)


def test_batches_may_be_dicts_with_args_and_must_be_batch_first():
    y0, t, y = trajectories().tensors
    module = TrajectoryModule(NeuralODE(lambda t, y, rate: rate * y, **RK4))
    rate = torch.ones(8, 1)
    assert module.training_step({"y0": y0, "t": t, "y": y, "args": rate}) == module.training_step(
        (y0, t, y, rate)
    )
    with pytest.raises(ValueError, match=r"batch first, of shape \(8, 4, 2\)"):
        module.training_step((y0, t, y.transpose(0, 1), rate))
    with pytest.raises(ValueError, match="solver_variance=False"):
        TrajectoryModule(NeuralODE(MLP(), adjoint=True))


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
@pytest.mark.parametrize("as_dict", [False, True])
def test_times_keep_their_precision(precision, as_dict):
    t = torch.tensor([100.0, 100.1, 100.3])
    row = torch.ones(2), t, torch.ones(3, 2)
    data = DataLoader([dict(zip(("y0", "t", "y"), row, strict=True)) if as_dict else row] * 4, 4)
    module = TrajectoryModule(NeuralODE(lambda t, y: -y, method="rk4"))
    (post,) = make_trainer(precision=precision).predict(module, data)
    assert torch.equal(post.t, t) and post.mean.element_size() == 2
    assert_close(post.mean[:, 0, 0].float(), (100 - t).exp(), rtol=1e-2, atol=0)


class Descent(nn.Linear):
    def forward(self, t, y):
        with torch.set_grad_enabled(self.enables_grad):
            y = y.requires_grad_()
            return -torch.autograd.grad(super().forward(y).cos().sum(), y, create_graph=True)[0]


def test_validation_and_prediction_work_for_a_func_that_calls_autograd():
    func, (y0, t, _) = Descent(2, 2), trajectories().tensors
    func.enables_grad, module = True, TrajectoryModule(NeuralODE(func, **RK4))
    assert make_trainer().validate(module, loader(), verbose=False)[0]["val_loss"] > 0
    assert_close(make_trainer().predict(module, loader())[0].mean, module(y0, t.T))
    func.enables_grad = False
    with pytest.raises(RuntimeError, match=r"enable_grad.*inference_mode=False"):
        make_trainer().predict(module, loader())


def test_the_validation_loss_is_the_mean_over_what_was_observed():
    y0, t, y = trajectories().tensors
    y = y * torch.arange(8.0).view(8, 1, 1)
    y[:3, 1:], y[3] = torch.nan, torch.nan
    module = make_module(**RK4)
    expected = losses.gaussian_nll(module.model.posterior(y0, t.T), y.transpose(0, 1), 1.0).item()
    for size in (1, 3, 8):
        (found,) = make_trainer().validate(
            module, DataLoader(TensorDataset(y0, t, y), size), verbose=False
        )
        assert found["val_loss"] == pytest.approx(expected, rel=1e-5)


def test_the_monitor_draws_nothing_and_solves_once_per_optimiser_step():
    steps, ends = [], []

    class Counting(SolverMonitor):
        def solve(self, module, batch):
            steps.append(module.global_step)
            return super().solve(module, batch)

    for callbacks in ([], [Counting(2, threshold=9, gradient_threshold=None)]):
        module = make_module(**RK4)
        module.model.func.register_forward_hook(lambda _, __, k: k + 1e-3 * torch.randn_like(k))
        trainer = make_trainer(max_epochs=3, accumulate_grad_batches=4, callbacks=callbacks)
        trainer.fit(module, DataLoader(trajectories(), 1))
        ends.append((torch.rand(1), module.state_dict()))
    assert steps == [1, 2, 4, 6]
    assert_close(*ends, rtol=0, atol=0)


def test_the_tuner_keeps_the_solvers_error_a_share_of_the_fits():
    module, (y0, t, y) = make_module(options={"checkpoint": True}), trajectories().tensors
    tuner, shares, calls = SolverTuner(10, share=0.01), [], []
    tuner.load_state_dict(tuner.state_dict())
    for _ in range(2):
        trainer = make_trainer(max_epochs=41, callbacks=[tuner])
        trainer.fit(module, loader())
        found, exact = module(y0, t.T), odeint(module.model.func, y0, t.T)
        shares.append((found - exact).norm() / (exact - y.transpose(0, 1)).norm())
        calls.append(trainer.callback_metrics["solver/tuned_calls"])
    assert all(1e-4 < share < 0.015 for share in shares) and calls[0] < calls[1]
    assert module.model.options["checkpoint"]


def test_the_tuner_warns_when_the_main_process_will_not_get_its_settings(monkeypatch):
    tuner, process = SolverTuner(), os.getpid()
    monkeypatch.setattr(os, "getpid", lambda: process + 1)  # as after a fork
    with pytest.warns(UserWarning, match="keeps its untuned solver.*method"):
        make_trainer(max_steps=1, callbacks=[tuner]).fit(make_module(), loader())


def test_a_resumed_run_goes_on_with_the_tuned_settings(tmp_path):
    whole, first, resumed = (make_module() for _ in range(3))
    make_trainer(max_epochs=6, callbacks=[SolverTuner(4)]).fit(whole, loader())
    trainer = make_trainer(max_epochs=2, callbacks=[SolverTuner(4)])
    trainer.fit(first, loader())
    trainer.save_checkpoint(tmp_path / "third.ckpt")
    make_trainer(max_epochs=6, callbacks=[SolverTuner(4)]).fit(
        resumed, loader(), ckpt_path=tmp_path / "third.ckpt"
    )
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert repr(resumed.model) == repr(whole.model) != repr(make_module().model)


def test_the_tuner_gives_the_backward_solve_its_steps_too():
    func, y0, t = MLP(), torch.randn(3, 2, dtype=torch.float64), [0, 2]
    model = NeuralODE(func, adjoint=True, adjoint_options={"norm": "seminorm"})
    tuner = SolverTuner()
    tuner.load_state_dict(
        {"settings": {"method": "rk4", "options": {"step_size": 0.1}}, "tuned_at": 0}
    )
    expected = gradients(model(y0, t)[-1].square().sum(), func)
    tuner.on_train_start(None, TrajectoryModule(model, solver_variance=False))
    assert model.adjoint_options == {"norm": "seminorm", "step_size": 0.1}
    assert_close(gradients(model(y0, t)[-1].square().sum(), func), expected, rtol=1e-4, atol=1e-6)


def test_the_tuner_takes_a_compiled_model_to_an_implicit_method(fresh_compiler):
    model = NeuralODE(lambda t, y: 1e5 * (t.cos() - y), method="radau5", rtol=1e-3)
    model.options = {"compile": True}
    tuner, t = SolverTuner(), torch.linspace(0, 2, 5, dtype=torch.float64)
    module, y0 = TrajectoryModule(model), torch.ones(2, 1, dtype=torch.float64)
    _, tuner.settings = tuner._choose(module, (y0, t, t.cos().expand(2, 5)[..., None] + 0.1))
    tuner.on_train_start(None, module)
    assert model.method == "radau5" and abs(model(y0, t)[-1, 0, 0] - t[-1].cos()) < 0.02
