"""The examples, the benchmarks and the code in the docs all run, in their short forms."""

import importlib.util
import json
import re
import runpy
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import memory
import pytest
import torch

ROOT = Path(__file__).parent.parent
FITS = "influenza", "lynx", "phenobarbital", "theophylline"
pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:The solver's error"),
    pytest.mark.filterwarnings("ignore:__array:DeprecationWarning"),  # tensors in matplotlib
]


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def script(path, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((ROOT / path).parent)
        monkeypatch.setattr(sys, "argv", [path, "--quick", *arguments])
        spec = importlib.util.spec_from_file_location(Path(path).stem, ROOT / path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)  # where tracing looks for globals
        spec.loader.exec_module(module)
        module.main()
        return capsys.readouterr().out

    return script


def numbers(text, label):
    line = next(line for line in text.splitlines() if line.strip().startswith(label))
    return [float(x) for x in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line.strip()[len(label) :])]


def test_the_quickstart_learns_and_its_bars_match_the_error(run, device):
    out = run("examples/quickstart.py", "--device", str(device))
    bar, error, _ = numbers(out, "1.00")
    assert numbers(out, "Held-out accuracy")[0] > 80 and 0.5 < bar / error < 2
    (loss, bar), (truth,) = (
        numbers(out.replace("+-", ""), "Held-out loss:"),
        numbers(out, "The truth:"),
    )
    assert abs(loss - truth) <= 2 * bar < 1e-2


def test_the_variance_penalty_cuts_calls_by_two_fifths_and_keeps_the_accuracy(run, tmp_path):
    out = run("examples/variance_penalty.py")
    plain, penalised = numbers(out, "0 |"), numbers(out, "10000 |")
    assert penalised[0] >= plain[0] and penalised[2] <= 0.6 * plain[2] and penalised[4] < plain[4]
    assert (tmp_path / "figures" / "variance_penalty.png").exists()


@pytest.mark.parametrize(
    ("name", "pictures", "says"),
    [
        ("theophylline", 1, "own absorption and volume"),
        ("phenobarbital", 1, "from 155 measurements"),
        ("influenza", 1, "95% interval of spread"),
        ("lynx", 1, "Held-out years"),
        ("stalled_fit", 1, "odeint_filter: gravity"),
        ("uncertain_inputs", 1, "Up to t = 40"),
        ("choosing_a_solver", 1, "Tuned: "),
        ("stiff_kinetics", 1, "Fitted rates"),
        ("flow_matching", 1, "by a tight solve"),
        ("normalising_flow", 1, "RMS error bar"),
        ("batch_experiment", 1, "64 oscillators"),
        ("ode_rnn", 1, "Held-out RMS error"),
        ("paper_figures", 3, "SE kernel"),
    ],
)
def test_an_example_draws_its_pictures(name, pictures, says, run, tmp_path, device):
    if device.type == "sim" and name in FITS:
        pytest.skip("the simulated device has no kernels; tests/fitting runs a small fit on it")
    if device.type == "sim" and name == "flow_matching":
        pytest.skip("torch.func does not know the simulated device")
    if device.type == "sim" and name == "ode_rnn":
        pytest.skip("the simulated device lacks the fused kernel that GRUCell uses off the CPU")
    out = run(f"examples/{name}.py", "--device", str(device))
    assert says in out and "nan" not in out.replace(str(tmp_path), "")
    assert [plt.imread(path).std() > 0 for path in tmp_path.glob("figures/*.png")] == [
        True
    ] * pictures


def test_the_launchers_example_reports_eulers_error_on_a_rotation(tmp_path):
    flags = "--report-json", str(tmp_path / "rows.json")
    command = [sys.executable, "-m", "torch_gmrk", *flags, "train.py"]
    subprocess.run(command, cwd=ROOT / "examples", check=True, capture_output=True, timeout=300)
    rows = {row["method"]: row for row in json.loads((tmp_path / "rows.json").read_text())}
    k, turn = torch.arange(9), 1j * torch.pi / 8
    exact = ((1 + turn) ** k - (turn * k).exp()).abs().square().mean().sqrt()
    assert rows["euler"]["error"] == pytest.approx(float(exact), rel=0.1)
    page = (ROOT / "docs" / "launcher.md").read_text()
    for method, row in rows.items():
        assert re.search(rf"\n{Path(row['site']).name} +{row['solves']} +{method} ", page)


@pytest.mark.parametrize("length", [0.5, 2.0, 10.0])
def test_the_square_exponential_kernel_does_not_give_eulers_method(length):
    solve = runpy.run_path(str(ROOT / "examples" / "square_exponential.py"))["solve"]
    mean = solve(lambda t, x: -x / 2, 1.0, [0.0], torch.ones(1), length)[0]
    euler, damping = 1 - 1 / 2, torch.tensor(-0.5 / length**2, dtype=torch.float64).exp()
    torch.testing.assert_close(mean[0], damping * euler)
    assert abs(mean[0] - euler) > 1e-3


@pytest.mark.parametrize(
    "name",
    [
        "accuracy",
        "stiff",
        "stiff_random",
        "filtering",
        "filter_random",
        "fit",
        "fitting",
        "launcher",
        "short",
        "speed",
        "peers",
        "compiled",
        "kernels",
        "filter_kernels",
        "stiff_kernels",
        "gpu_kernels",
        "batch",
        "scaling",
        "continuation",
        "calibration",
        "jumps",
    ],
)
def test_a_benchmark_passes_its_accuracy_checks_and_prints_a_table(name, run):
    if name == "gpu_kernels":
        pytest.importorskip("cuda.core")
    assert "| --- |" in run(f"benchmarks/{name}.py")


def test_the_memory_benchmark_measures_a_fresh_process(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["memory.py", "--quick"])
    memory.main()
    assert numbers(capsys.readouterr().out, "checkpoint, 10 steps:")[0] >= 0


def test_the_transfer_benchmark_counts_on_the_simulated_device(run, device):
    if device.type != "sim":
        pytest.skip("it needs --device sim")
    ours, theirs = numbers(run("benchmarks/transfers.py"), "| dopri5 |")[2:4]
    assert ours < 1.5 < theirs


PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text, module = page.read_text(), types.ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # where tracing looks for globals
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, vars(module))
    plt.close("all")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for script in re.findall(r"python ((?:examples|benchmarks)/\w+\.py)", text):
        assert (ROOT / script).exists(), script
    for goal in re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE):
        assert f"\n{goal}:" in (ROOT / "Makefile").read_text(), goal
