"""Kernels for CUDA. Their source is compiled by NVRTC and, without a GPU, run on the host."""

import importlib.util
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fields import F64, MLP, gradients, linspace, settings, tensor
from gpu_on_host import HostDriver
from torch.testing import assert_close

from torch_gmrk import Jumps, Signal, SolverError, odeint, odeint_filter, odeint_posterior
from torch_gmrk.compiler.native import cuda
from torch_gmrk.errors import CompileWarning

BATCH = 70  # which fills one block of threads, and a part of another
needs_nvrtc = pytest.mark.skipif(
    not (importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.core")),
    reason="it needs the extra 'cuda'",
)


@pytest.fixture
def driver(monkeypatch, fresh_compiler):
    driver = HostDriver()
    monkeypatch.setattr(cuda, "driver_for", lambda device: driver)
    return driver


def training(device, compile):
    """Fixed steps in float32, with products that are loops."""
    torch.manual_seed(0)
    func, y0 = MLP(4, torch.float32).to(device), torch.randn(BATCH, 4).to(device).requires_grad_()
    y = odeint(func, y0, [0, 0.33, 2], **settings("rk4", 0.04, compile=compile))
    return y, gradients(y.sin().sum(), func, y0)


def sweep(device, compile):
    """Each member's own steps, parameter and times, with jumps and a signal."""
    rate = linspace(0.5, 2, BATCH).to(device).requires_grad_()
    doses, inflow = (tensor(x).to(device).requires_grad_() for x in ([1, 0.5], [0, 1, 0.3]))
    signal, t = Signal([0, 0.7, 2], inflow), tensor([0, 0.5, 2])[:, None] * linspace(0.7, 1, BATCH)
    options = settings("bosh3", compile=compile, jumps=Jumps([0.02, 1.2], doses))
    y0 = torch.ones(BATCH, dtype=F64, device=device)
    y = odeint(lambda t, y: signal(t) - rate * y**2, y0, t, **options)
    return y, gradients(y.sum(), rate, doses, inflow)


@torch.no_grad()
def bars(device, compile):
    torch.manual_seed(0)
    func, y0 = MLP().to(device), torch.randn(BATCH, 2, dtype=F64).to(device)
    options = settings("bosh3", tolerance=1e-4, per_sample=True, compile=compile)
    posts = [
        odeint_posterior(func, y0, [0, 1, 3], calibration=x, **options) for x in ("global", "local")
    ]
    return [(post.mean, post.stddev, post.stats.accepted) for post in posts]


def table(device, compile):
    """Error bars with a gradient, for which the kernel keeps all stages."""
    rate = linspace(0.5, 2, BATCH).to(device).requires_grad_()
    y0, options = torch.ones_like(rate), settings("midpoint", compile=compile)
    post = odeint_posterior(lambda t, y: -rate * y**2, y0, [0, 0.25, 2], **options)
    return post.stddev, gradients(post.stddev.sum(), rate)


def stiff(device, compile):
    """The solve is tighter than the comparison, since a member's eager steps can differ.

    An eager batch takes a perturbed step for all its members if one of them rests, and that changes
    the others' next guesses for Newton's method.
    """
    rate = (10 ** linspace(1, 4, BATCH)).to(device).requires_grad_()

    def func(t, y):
        return torch.stack([rate * (y[:, 1] ** 2 - y[:, 0]), y[:, 0] - 2 * y[:, 1]], 1)

    y0, options = (
        torch.ones(BATCH, 2, dtype=F64, device=device),
        {"per_sample": True, "compile": compile},
    )
    y = odeint(func, y0, [0, 0.4, 1], rtol=1e-6, method="radau5", options=options)
    return y, gradients(y.sum(), rate)


def filtered(device, compile):
    torch.manual_seed(0)
    func, y0 = MLP().to(device), torch.randn(BATCH, 2, dtype=F64).to(device)
    data, scale = (
        torch.randn(5, BATCH, 1, dtype=F64).to(device),
        tensor(0.3).to(device).requires_grad_(),
    )
    data[2, ::3] = torch.nan
    out = odeint_filter(
        func,
        y0,
        linspace(0, 1, 5),
        data,
        noise_std=scale,
        process_std=scale,
        observe=lambda t, y: y.sin().sum(1, keepdim=True),
        **settings("bosh3", tolerance=1e-3, per_sample=True, compile=compile),
    )
    return out.log_likelihood, out.smoothed.stddev, gradients(out.log_likelihood.sum(), func, scale)


KINDS = pytest.mark.parametrize("kind", [training, sweep, bars, table, stiff, filtered])


def check(kind, device):
    tolerances = {"rtol": 1e-3, "atol": 1e-4} if kind is training else {"rtol": 1e-5, "atol": 1e-9}
    assert_close(kind(device, True), kind(device, False), **tolerances)


@KINDS
def test_a_kernels_text_gives_the_eager_results_on_the_host(kind, driver):
    check(kind, "cpu")
    assert driver.started and "pthread" not in "".join(driver.sources)


@KINDS
def test_a_kernel_gives_the_eager_results_on_a_gpu(kind, device, launches):
    if device.type != "cuda":
        pytest.skip("it needs --device cuda")
    check(kind, device)
    assert launches


@needs_nvrtc
@KINDS
def test_nvrtc_compiles_a_kernel_for_two_architectures(kind, driver):
    kind("cpu", True)
    jobs = [(source, name) for source in driver.sources for name in ("sm_80", "sm_90")]
    with ThreadPoolExecutor(2) as pool:
        built = list(pool.map(lambda job: cuda.compile_cubin(*job), jobs))
    for (_, name), (cubin, report) in zip(jobs, built, strict=True):
        assert cubin.startswith(b"\x7fELF") and f"'solve' for '{name}'" in report
    assert built


def decayed(compile=True, end=1.0, **options):
    rate = linspace(0.5, 2, BATCH).requires_grad_()
    y0, kwargs = torch.ones(BATCH, dtype=F64), settings("euler", 0.01, compile=compile, **options)
    y = odeint(lambda t, y: -rate * y, y0, [0, end], **kwargs)
    return y, gradients(y.sum(), rate)


def test_only_the_first_use_is_checked_and_a_longer_tape_costs_one_more_launch(driver):
    counts = []
    for end in (0.5, 0.5, 5, 5):
        assert_close(decayed(end=end), decayed(False, end))
        counts.append(driver.started.count("solve") - sum(counts))
    assert counts == [4, 2, 3, 2]


@pytest.mark.parametrize(
    "fault",
    [(" = fma_d(", " = 1.01 * fma_d("), ("(double)(value))", "1.01 * (value))")],
    ids=["values", "gradients"],
)
def test_a_kernel_that_differs_from_the_eager_solver_is_never_used(fault, driver, monkeypatch):
    load = driver.load
    monkeypatch.setattr(driver, "load", lambda source: load(source.replace(*fault)))
    with pytest.warns(CompileWarning, match="differ from the eager ones") as caught:
        first, launched = decayed(), len(driver.started)
        assert_close([first, decayed()], [decayed(False)] * 2, rtol=0, atol=0)
    assert len(caught) == 1 and len(driver.started) == launched


def test_shared_adaptive_steps_say_what_to_pass_instead(driver):
    y0 = torch.ones(BATCH, 1, dtype=F64)
    with pytest.warns(CompileWarning, match="per_sample"):
        y = odeint(lambda t, y: -y, y0, [0, 1], options={"compile": True})
    assert torch.equal(y, odeint(lambda t, y: -y, y0, [0, 1])) and not driver.started


def test_failures_and_bad_indices_are_reported_as_on_a_cpu(driver):
    y0, options = linspace(0.1, 2, BATCH), {"compile": True, "per_sample": True}
    y = odeint(lambda t, y: y**2, y0, [0, 1], rtol=1e-4, options=options | {"on_failure": "nan"})
    assert torch.equal(y[1].isnan(), y0 > 1)
    with pytest.raises(SolverError, match="blow up"):
        odeint(lambda t, y: y**2, y0, [0, 1], rtol=1e-4, options=options)
    rates = linspace(1, 2, 3)
    with warnings.catch_warnings(), pytest.raises(IndexError):
        warnings.filterwarnings("ignore", ".*out of range", CompileWarning)
        odeint(
            lambda t, y: -rates[(t + 0 * y).long()] * y,
            y0,
            [0, 5],
            **settings("euler", compile=True),
        )


def test_without_cuda_core_the_warning_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.core", None)
    with pytest.raises(cuda.NotCompiled, match="extra 'cuda'"):
        cuda.driver_for(torch.device("cuda", 0))


def test_another_device_runs_eagerly_after_a_warning(device, fresh_compiler):
    if device.type in ("cpu", "cuda"):
        pytest.skip("it has kernels")
    y0 = torch.ones(3, device=device)
    with pytest.warns(CompileWarning, match="NVIDIA's GPUs only"):
        y = odeint(lambda t, y: -y, y0, [0, 1], **settings("euler", compile=True))
    assert torch.equal(y, odeint(lambda t, y: -y, y0, [0, 1], **settings("euler")))
