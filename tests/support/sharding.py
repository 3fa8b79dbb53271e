"""Two checkpointed training steps. As a script, it is one of two FSDP2 ranks."""

import sys
from pathlib import Path

import torch
from fields import F64, MLP, settings

from torch_gmrk import odeint


def make_field():
    torch.manual_seed(0)
    return MLP()


def train(field, rows, checkpoint):
    """The whole gradients of each step."""
    optimiser, history = torch.optim.SGD(field.parameters(), 0.1), []
    y0 = torch.randn(4, 2, dtype=F64, generator=torch.Generator().manual_seed(1))[rows]
    for _ in range(2):
        optimiser.zero_grad()
        y = odeint(field, y0, [0, 1], **settings("midpoint", 0.05, checkpoint=checkpoint))
        y[-1].square().mean().backward()
        grads = [p.grad for p in field.parameters()]
        history.append([g.full_tensor() if hasattr(g, "full_tensor") else g for g in grads])
        optimiser.step()
    return history


if __name__ == "__main__":
    from torch import distributed
    from torch.distributed._composable.fsdp import fully_shard  # its place in every release
    from torch.distributed.device_mesh import init_device_mesh

    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    sharded = make_field()
    fully_shard(sharded, mesh=init_device_mesh("cpu", (2,)))
    torch.save(train(sharded, slice(rank, None, 2), checkpoint=True), folder / f"{rank}.pt")
    distributed.destroy_process_group()
