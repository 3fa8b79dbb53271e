import gc
import os
import signal

import pytest
import simulated_device
import slow
import torch
from hypothesis import settings

from torch_gmrk.compiler.native.launch import Kernel
from torch_gmrk.compiler.tracing import capture
from torch_gmrk.rk.inputs import knots
from torch_gmrk.rk.stepping.explicit import fallback

os.environ.setdefault("MPLBACKEND", "Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts by ignoring it
torch.set_num_threads(1)
gc.set_threshold(50_000)  # each full collection walks all that PyTorch has imported
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="run only the tests that take a device, on this one: sim, cuda or mps"
    )
    parser.addoption("--all-pairs", action="store_true", help="the whole conformance suite")
    parser.addoption("--slow", action="store_true", help="also run the slowest tests")
    parser.addoption("--only-slow", action="store_true", help="run only what --slow adds")


def pytest_configure(config):
    os.environ.setdefault("TORCH_GMRK_CACHE", str(config.rootpath / ".pytest_cache" / "torch_gmrk"))
    if config.getoption("device") == "sim" and simulated_device.AVAILABLE:
        simulated_device.install()


def pytest_collection_modifyitems(config, items):
    on_a_device = config.getoption("device") is not None
    if config.getoption("only_slow"):
        items[:] = list(slow.left_out(items, on_a_device))
    elif not config.getoption("slow"):
        for item in slow.left_out(items, on_a_device):
            item.add_marker(pytest.mark.skip(reason="it needs --slow"))
    if on_a_device:
        items[:] = [item for item in items if "device" in item.fixturenames]


def pytest_collection_finish():
    gc.freeze()  # so that the tests for leaks need not walk what has been imported


@pytest.fixture
def device(request):
    name = request.config.getoption("device") or "cpu"
    if name == "sim" and not simulated_device.AVAILABLE:
        pytest.skip("this release of PyTorch has no backends in Python")
    if name == "mps" and "float32" not in request.keywords:
        pytest.skip("MPS has no float64")
    return torch.device(name)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_log_is_left():
    """A compiled graph repeats the solver's writes to this state, and could leave a wrong one."""
    yield
    assert knots.current_log() is None


@pytest.fixture
def fresh_compiler(monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr(capture, "_TRACERS", {})
    monkeypatch.setattr(fallback, "_WARNED", set())


@pytest.fixture
def launches(monkeypatch, fresh_compiler):
    """The kernel of each launch that has run to its end."""
    launched, run = [], Kernel.run

    def noted(self, *args, **kwargs):
        found = run(self, *args, **kwargs)
        launched.append(self)
        return found

    monkeypatch.setattr(Kernel, "run", noted)
    return launched
