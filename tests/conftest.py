import gc
import os

import pytest
import simulated_device
import torch
from hypothesis import settings

from torch_gmrk.rk.explicit import fallback
from torch_gmrk.rk.graph import capture, compiled_loop, steps

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # each full collection walks all that PyTorch has imported
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

# The longest tests, which would push `.ci/run` past ten minutes. `make test-all` runs them.
SLOW = {
    "test_the_tuner_keeps_the_solvers_error_a_share_of_the_fits",
    "test_two_fsdp_processes_get_the_gradients_of_one",
    "test_random_mixtures_of_habits",
    "test_generated_code_trains_as_the_eager_solve_does",
    "test_it_serves_other_batches_and_times_with_the_eager_gradient[fullgraph]",
    "test_it_serves_other_batches_and_times_with_the_eager_gradient[strict export]",
    "test_gradcheck_in_the_state_the_times_args_and_a_closure[radau5]",
    "test_a_func_that_autograd_cannot_differentiate_gets_differences[enable_grad-free]",
    "test_diffusion_solves_and_differentiates_in_memory_linear_in_the_state",
    "test_radau5_is_level_with_scipy_and_knows_its_error[van der Pol]",
    "test_stiff_links_do_not_hide_the_release_of_a_rectifier[88]",
    "test_dense_output_events_checkpoints_and_the_adjoint[gl4]",
    "test_checkpointed_memory_grows_as_the_root_of_the_steps[stddev]",
    "test_a_fixed_grid_makes_a_constant_number_of_copies[('continue', None, False)]",
    "test_a_failure_of_the_backward_solve_says_that_it_is_one[adaptive_heun]",
    "test_ten_thousand_tiny_steps_stay_stable_in_float32[continue]",
    "test_it_installs_and_runs_outside_the_checkout_without_its_extras[git]",
    "test_the_variance_penalty_cuts_calls_by_two_fifths_and_keeps_the_accuracy",
    *(
        f"test_a_benchmark_passes_its_accuracy_checks_and_prints_a_table[{name}]"
        for name in ("accuracy", "calibration", "continuation", "launcher", "speed", "stiff")
    ),
}


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="run only the tests that take a device, on this one: sim, cuda or mps"
    )
    parser.addoption("--all-pairs", action="store_true", help="the whole conformance suite")
    parser.addoption("--slow", action="store_true", help="also run the slowest tests")


def pytest_configure(config):
    if config.getoption("device") == "sim" and simulated_device.AVAILABLE:
        simulated_device.install()


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.name in SLOW and not config.getoption("slow"):
            item.add_marker(pytest.mark.skip(reason="it needs --slow"))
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


@pytest.fixture
def fresh_compiler(monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr(capture, "_TRACERS", {})
    monkeypatch.setattr(fallback, "_WARNED", set())


@pytest.fixture
def loops(monkeypatch, fresh_compiler):
    """For each compiled loop that was made, the turns that it has taken.

    The traced body is repeated in Python, since generating code takes some 20 seconds a graph.
    """
    turns = []

    def compile_repeat(body):
        index = len(turns)
        turns.append(0)

        def repeat(limit, carried, constants, tables):
            count, going = torch.tensor(0), True
            while going and count < limit:
                going, carried, rows = body(count, list(carried), constants)
                for table, row in zip(tables, rows, strict=True):
                    table[count * len(row) : (count + 1) * len(row)] = torch.stack(row)
                count, turns[index] = count + 1, turns[index] + 1
            return count, going, *carried

        return repeat

    monkeypatch.setattr(compiled_loop, "compile_repeat", compile_repeat)
    monkeypatch.setattr(steps, "_MOST_ROWS", 7)  # so that a solve takes several runs
    return turns
