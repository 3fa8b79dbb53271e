"""A small Lightning fit. As a script, it takes one step on two processes in each gradient mode."""

import sys
from pathlib import Path

import lightning
import torch
from fields import MLP, oscillator
from torch.utils.data import DataLoader, TensorDataset

from torch_gmrk import NeuralODE, odeint
from torch_gmrk.lightning import SolverTuner, TrajectoryModule

GRADIENT_MODES = {
    "backpropagation": {},
    "checkpoint": {"options": {"checkpoint": True}},
    "adjoint": {"adjoint": True},
}


def trajectories(dtype=torch.float32):
    """Eight series. The odd ones last longer, so a rank that gets them takes more steps."""
    y0 = torch.randn(8, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))
    t = torch.linspace(0, 1, 4, dtype=dtype) * torch.tensor([0.5, 3] * 4, dtype=dtype)[:, None]
    return TensorDataset(y0, t, odeint(oscillator, y0, t.T).transpose(0, 1))


def make_module(dtype=torch.float32, module=(), **solver):
    torch.manual_seed(0)
    settings = {"solver_variance": not solver.get("adjoint"), "lr": 0.03, **dict(module)}
    return TrajectoryModule(NeuralODE(MLP(dtype=dtype), **solver), learn_noise=True, **settings).to(
        dtype
    )


def make_trainer(**kwargs):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return lightning.Trainer(accelerator="cpu", **{**quiet, **kwargs})


class Gradients(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.steps = []
        module.model.func.callback_accept_step = lambda *_: self.steps.append(None)

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.values = [parameter.grad.clone() for parameter in module.parameters()]


def one_step(mode, data, **kwargs):
    seen, module = Gradients(), make_module(torch.float64, rtol=1e-5, **GRADIENT_MODES[mode])
    trainer = make_trainer(max_steps=1, precision="64-true", callbacks=[seen], **kwargs)
    trainer.fit(module, data(trainer.global_rank))
    return trainer.global_rank, seen.values, len(seen.steps)


def shard(rank):
    return DataLoader(TensorDataset(*(x[rank::2] for x in trajectories(torch.float64).tensors)), 4)


def filtered(data, **kwargs):
    """Two steps by the filter."""
    module = make_module(torch.float64, {"filter": "full"}, method="rk4")
    trainer = make_trainer(max_steps=2, precision="64-true", **kwargs)
    trainer.fit(module, data(trainer.global_rank))
    return trainer.global_rank, module.state_dict()


def tuned(data, **kwargs):
    module, tuner = make_module(torch.float64), SolverTuner(share=1e-4, methods=["rk4"])
    trainer = make_trainer(max_steps=1, precision="64-true", callbacks=[tuner], **kwargs)
    trainer.fit(module, data(trainer.global_rank))
    return trainer.global_rank, module.model.options["step_size"]


if __name__ == "__main__":
    for mode in GRADIENT_MODES:
        strategy = lightning.pytorch.strategies.DDPStrategy(process_group_backend="gloo")
        rank, *result = one_step(
            mode, shard, devices=2, strategy=strategy, use_distributed_sampler=False
        )
        torch.save(result, Path(sys.argv[1]) / f"{mode}-{rank}.pt")
    strategy = lightning.pytorch.strategies.DDPStrategy(process_group_backend="gloo")
    rank, size = tuned(shard, devices=2, strategy=strategy, use_distributed_sampler=False)
    torch.save(size, Path(sys.argv[1]) / f"tuned-{rank}.pt")
    strategy = lightning.pytorch.strategies.DDPStrategy(process_group_backend="gloo")
    rank, state = filtered(shard, devices=2, strategy=strategy, use_distributed_sampler=False)
    torch.save(state, Path(sys.argv[1]) / f"filtered-{rank}.pt")
