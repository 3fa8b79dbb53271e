"""What blocks a GPU: reads and uploads, counted on the simulated device."""

import threading
from collections import Counter

import pytest
import simulated_device
import torch
from fields import MODES, oscillator, settings
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_adjoint, odeint_event, odeint_filter, odeint_posterior
from torch_gmrk.common import tensors


@pytest.fixture
def y0(device):
    if device.type != "sim":
        pytest.skip("it needs --device sim")
    return torch.linspace(0.5, 2, 6).view(3, 2).to(device).requires_grad_()


def counted(run):
    before = Counter(simulated_device.counts)
    result = run()
    counts = simulated_device.counts - before
    return counts["reads"] + counts["uploads"], result


def test_the_device_has_the_rules_of_a_real_one(y0):
    with pytest.raises(RuntimeError, match="same device"):
        y0 + torch.ones(2)
    with simulated_device.like_mps():
        with pytest.raises(TypeError, match="no float64"):
            y0.double()
        with pytest.raises(RuntimeError, match="in one copy"):
            y0.to("cpu", torch.float64)
        assert torch.hypot(1e-30 * y0, 1e-30 * y0).max() == 0
    with simulated_device.quirks(tf32=True):
        assert (y0.T @ y0 - (y0.T[..., None] * y0).sum(1)).abs().max() > 1e-4
    threads = []
    y0.register_hook(lambda _: threads.append(threading.get_ident()))
    assert counted(lambda: (y0 * torch.ones(2).to(y0.device)).sum().backward())[0] == 1
    assert threads != [threading.get_ident()]


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("solve", ["odeint", "posterior", "jumps", "event"])
def test_an_attempt_blocks_once_or_twice_per_sample(solve, per_sample, y0):
    def transfers_and_attempts(end):
        calls, rates = [], torch.tensor([[1.0], [2.0], [3.0]]).to(y0.device)

        def func(t, y):
            calls.append(None)
            return rates * oscillator(t, y)

        t, kwargs = (
            torch.linspace(0, end, 150),
            settings("dopri5", tolerance=1e-4, per_sample=per_sample),
        )
        if solve == "jumps":
            kwargs["options"]["jump_t"] = [0.5, 1.0]
        if solve == "event":
            blocked, _ = counted(
                lambda: odeint_event(func, y0, 0.0, event_fn=lambda t, y: end - t, **kwargs)
            )
        elif solve == "posterior":
            blocked, post = counted(lambda: odeint_posterior(func, y0, t, **kwargs))
            return blocked, post.stats.calls // 6
        else:
            blocked, _ = counted(lambda: odeint(func, y0, t, **kwargs))
        return blocked, len(calls) // 6

    (few, short), (many, long) = transfers_and_attempts(4.1), transfers_and_attempts(24.3)
    assert long - short > 40
    # Locating an event takes a number of reads that varies a little.
    assert many - few <= (1 + per_sample) * (long - short) + (20 if solve == "event" else 0)


@pytest.mark.parametrize("mode", ["odeint", "adjoint", "per sample", *MODES])
def test_after_a_warm_up_a_fixed_step_solve_never_blocks(mode, y0):
    t, kwargs = [0, 0.33, 1], settings("midpoint", 0.07, per_sample=mode == "per sample")

    def train():
        if mode in MODES or mode == "per sample":
            post = odeint_posterior(
                oscillator, y0, t, mode=mode if mode in MODES else "chain", **kwargs
            )
            y = post.mean + post.stddev
        else:
            y = (
                odeint(oscillator, y0, t, **kwargs)
                if mode == "odeint"
                else odeint_adjoint(oscillator, y0, t, adjoint_params=(), **kwargs)
            )
        return torch.autograd.grad(y.sum(), y0)

    expected = train()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensors, "is_capturing", lambda device: mode == "adjoint")
        blocked, found = counted(train)
    assert blocked == 0
    assert_close(found[0].cpu(), expected[0].cpu(), rtol=0, atol=0)


def test_what_a_capture_used_outlives_the_cache_and_a_cold_capture_is_refused(y0, monkeypatch):
    def solve(end):
        return odeint(oscillator, y0, [0, end], **settings("rk4"))

    solve(1.234)
    with monkeypatch.context() as patch:
        patch.setattr(tensors, "is_capturing", lambda device: True)
        solve(1.234)
        with pytest.raises(RuntimeError, match="once before the capture"):
            solve(1.235)
    monkeypatch.setattr(tensors._Uploads, "MOST_ENTRIES", 1)
    assert all(counted(lambda end=end: solve(end))[0] for end in (1.236, 1.237, 1.236))
    assert counted(lambda: solve(1.234))[0] == 0


def test_a_func_that_changes_its_time_does_not_spoil_later_solves(y0):
    def func(t, y):
        return y * t.mul_(2)

    first, second = (odeint(func, y0.detach(), [0, 1], **settings("euler")) for _ in range(2))
    assert torch.equal(first, second)


@pytest.mark.float32
@pytest.mark.parametrize("posterior", [False, True])
def test_a_cuda_graph_replays_a_fixed_step_solve(posterior, device):
    if device.type != "cuda":
        pytest.skip("it needs --device cuda")
    y0, t = torch.ones(3, 2, device=device), torch.linspace(0, 1, 4, device=device)

    def solve():
        kwargs = settings("rk4")
        return (
            odeint_posterior(oscillator, y0, t, **kwargs).stddev
            if posterior
            else odeint(oscillator, y0, t, **kwargs)
        )

    solve()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        replayed = solve()
    y0.mul_(3)
    graph.replay()
    assert_close(replayed, solve())


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_filter_with_fixed_steps_does_not_read_in_its_loop(covariance, per_sample, y0):
    def reads(count):
        data, t = torch.randn(count, 3, 2).to(y0.device), torch.linspace(0, 1, count)
        kwargs = settings("rk4", per_sample=per_sample)
        before = simulated_device.counts["reads"]
        out = odeint_filter(oscillator, y0, t, data, noise_std=0.1, covariance=covariance, **kwargs)
        (out.log_likelihood.sum() + out.smoothed.stddev.sum()).backward()
        return simulated_device.counts["reads"] - before

    assert reads(4) == reads(12)
