"""Two training steps. As a script, it is one of two ranks, of FSDP2 or of DDP."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from fields import F64, MLP, settings

from torch_gmrk import odeint


def make_field():
    torch.manual_seed(0)
    return MLP()


class Solved(torch.nn.Module):
    def __init__(self, field, **options):
        super().__init__()
        self.field, self.kwargs = field, settings("midpoint", 0.05, **options)

    def forward(self, y0):
        return odeint(self.field, y0, [0, 1], **self.kwargs)


def train(model, rows):
    """The whole gradients of each step."""
    optimiser, history = torch.optim.SGD(model.parameters(), 0.1), []
    y0 = torch.randn(4, 2, dtype=F64, generator=torch.Generator().manual_seed(1))[rows]
    for _ in range(2):
        optimiser.zero_grad()
        model(y0)[-1].square().mean().backward()
        grads = [p.grad for p in model.parameters()]
        history.append([g.full_tensor() if hasattr(g, "full_tensor") else g.clone() for g in grads])
        optimiser.step()
    return history


def check_two_ranks(kind, folder):
    """Both must get the gradients of one eager process."""
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment = os.environ | loopback | {"TORCH_GMRK_CACHE": str(folder / "cache")}
    ranks = [
        subprocess.Popen([sys.executable, __file__, kind, str(rank), folder], env=environment)
        for rank in (0, 1)
    ]
    try:
        assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    expected = train(Solved(make_field()), slice(None))
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(folder / f"{rank}.pt", weights_only=True), expected)


if __name__ == "__main__":
    from torch import distributed
    from torch.distributed._composable.fsdp import fully_shard  # its place in every release
    from torch.distributed.device_mesh import init_device_mesh

    kind, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    if kind == "fsdp":
        model = Solved(make_field(), checkpoint=True)
        fully_shard(model.field, mesh=init_device_mesh("cpu", (2,)))
    else:
        model = torch.nn.parallel.DistributedDataParallel(Solved(make_field(), compile=True))
    torch.save(train(model, slice(rank, None, 2)), folder / f"{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()
    # Gloo's threads can outlive the group, and abort if they free a tensor as Python shuts down.
    os._exit(0)
