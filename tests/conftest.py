import gc
import os

import pytest
import simulated_device
import torch
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # each full collection walks all that PyTorch has imported
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="run only the tests that take a device, on this one: sim, cuda or mps"
    )


def pytest_configure(config):
    if config.getoption("device") == "sim" and simulated_device.AVAILABLE:
        simulated_device.install()


def pytest_collection_modifyitems(config, items):
    if config.getoption("device") is not None:
        items[:] = [item for item in items if "device" in item.fixturenames]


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
