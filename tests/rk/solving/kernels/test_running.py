"""A kernel as a piece of native code: its source, its threads, Ctrl-C and its progress."""

import _thread
import contextlib
import math
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fields import F64, MLP, gradients, settings, tensor
from sharding import check_two_ranks
from torch import nn
from torch.testing import assert_close

from torch_gmrk import odeint
from torch_gmrk.compiler import build
from torch_gmrk.compiler.native import launch
from torch_gmrk.rk.stepping.grid.progress import Progress

PER_SAMPLE = pytest.mark.parametrize("per_sample", [False, True])


@contextlib.contextmanager
def threads(count):
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)


def trained(func, y0, per_sample, compile=True):
    y = odeint(
        func,
        y0,
        [0, 0.4, 3],
        **settings("bosh3", 0.1, 1e-5, per_sample=per_sample, compile=compile),
    )
    return y, gradients(y.sin().sum(), y0, func)


@PER_SAMPLE
def test_threads_give_results_that_repeat_to_the_bit(per_sample, launches, monkeypatch):
    func, y0 = MLP(), torch.randn(1001, 2, dtype=F64).requires_grad_()
    alone = trained(func, y0, per_sample)
    assert_close(alone, trained(func, y0, per_sample, False), rtol=1e-6, atol=1e-9)
    with threads(3):
        first = trained(func, y0, per_sample)
        monkeypatch.setattr(launch, "_SLICE_SECONDS", 1e-4)  # so that blocks pause and go on
        for _ in range(3):
            assert_close(trained(func, y0, per_sample), first, rtol=0, atol=0)
    assert torch.equal(first[0], alone[0]) and len(launches) == 10
    assert_close(first, alone, rtol=1e-11, atol=0)


def test_several_threads_may_use_one_kernel(launches):
    funcs, y0 = [MLP() for _ in range(8)], torch.randn(200, 2, dtype=F64).requires_grad_()
    expected = [trained(func, y0, True) for func in funcs]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda func: trained(func, y0, True), funcs))
    assert_close(found, expected, rtol=0, atol=0)
    assert len(launches) == 32


def test_two_ddp_processes_build_their_kernels_at_once_and_train_as_one(tmp_path):
    check_two_ranks("ddp", tmp_path)
    assert len(list(tmp_path.glob("cache/kernels/*"))) == 2


def rotating(t, y):
    return torch.stack([y[:, 1], -y[:, 0]], 1)


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@PER_SAMPLE
@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_ends_a_solve_that_would_take_days(per_sample, launches, monkeypatch):
    y0 = torch.ones(100, 2, dtype=F64)
    options = {"compile": True, "per_sample": per_sample, "max_num_steps": 10**15}
    before = odeint(rotating, y0, [0, 1], options=options)
    # The timer starts with the kernel, since a garbage collection can delay that by any time.
    timer, finish = threading.Timer(0.3, _thread.interrupt_main), launch.HostKernel._finish
    with threads(2), monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(launch.HostKernel, "_finish", lambda *given: timer.start() or finish(*given))
        odeint(rotating, y0, [0, 1e12], options=options)
    assert any(entry.path.name == "launch.py" for entry in caught.traceback)
    assert torch.equal(odeint(rotating, y0, [0, 1], options=options), before)


@PER_SAMPLE
def test_progress_rises_during_a_solve(per_sample, launches, monkeypatch, capsys):
    shares, show = [], Progress.show_share
    monkeypatch.setattr(Progress, "show_share", lambda bar, x: shares.append(x) or show(bar, x))
    monkeypatch.setattr(launch, "_SLICE_SECONDS", 1e-5)
    options = {"compile": True, "per_sample": per_sample, "progress": True}
    y = odeint(rotating, torch.ones(100, 2, dtype=F64), [0, 100 * math.pi], options=options)
    assert_close(y[1], y[0], rtol=1e-3, atol=0)
    assert shares == sorted(shares) and shares[0] < 0.2 and 0.8 < shares[-2] <= shares[-1] == 1
    assert "100%" in capsys.readouterr().err and len(launches) == 1


def test_no_name_and_no_number_of_the_users_enters_the_source(launches, monkeypatch):
    class Unmistakable(nn.Module):
        def __init__(self):
            super().__init__()
            self.add_module("unmistakable */ layer", nn.Linear(2, 2).double())

        def forward(self, t, unmistakable_state):
            (layer,), (y,) = self.children(), unmistakable_state.values()
            return {"unmistakable key": layer(y) * 0.123456}

    sources, library_for = [], build.library_for
    monkeypatch.setattr(build, "library_for", lambda *x: sources.append(x[0]) or library_for(*x))
    y0 = {"unmistakable key": tensor([[1.0, 2.0]] * 3)}
    odeint(Unmistakable(), y0, [0, 1], **settings("euler", compile=True))
    assert len(sources) == 2
    for text in ("unmistakable", "0.123456", (0.123456).hex()[:10]):
        assert text not in "".join(sources).lower()
