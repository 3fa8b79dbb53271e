"""The package as it is installed."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_gmrk
import torch_gmrk.lightning
from torch_gmrk.rk.inputs.options import Options

ROOT = Path(__file__).parent.parent
PROGRAM = """
import sys
for extra in ("lightning", "matplotlib", "tqdm", "sklearn"):
    sys.modules[extra] = None
import pathlib, torch, torch_gmrk
home = pathlib.Path(torch_gmrk.__file__).parent
assert home.parent.name == "site" and (home / "py.typed").exists()
assert (home / "sites" / "startup" / "sitecustomize.py").exists()
post = torch_gmrk.odeint_posterior(lambda t, y: -y, torch.ones(()), [0, 1])
assert abs(post.mean[1] - 0.3678794) < 1e-6
import warnings
warnings.simplefilter("error")
data, params = [1, 0.6, 0.37, 0.22], {"rate": torch_gmrk.Param(1)}
result = torch_gmrk.fit(lambda t, y, p: -p["rate"] * y, [1], range(4), data, params)
assert abs(result.params["rate"] - 0.5) < 0.01
warnings.resetwarnings()
try:
    import torch_gmrk.lightning
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout_without_its_extras(source, tmp_path):
    def run(*command, **kwargs):
        return subprocess.run(
            command, check=True, text=True, stdout=subprocess.PIPE, **kwargs
        ).stdout

    copy = tmp_path / "copy"
    shutil.copytree(
        ROOT / "torch_gmrk", copy / "torch_gmrk", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
        (target,) = copy.glob("dist/*.whl")
    else:
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
            run("git", *step, cwd=copy)
        target = f"git+{copy.as_uri()}"
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path / "site", target)
    (tmp_path / "program.py").write_text(PROGRAM)
    out = run(
        tmp_path / "site" / "bin" / "torch-gmrk",
        "program.py",
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert "[lightning] extra" in out


def test_the_reference_covers_every_public_name_and_option():
    reference, options = ((ROOT / "docs" / x).read_text() for x in ("reference.md", "options.md"))
    modules = {"": torch_gmrk, "losses.": torch_gmrk.losses, "plot.": torch_gmrk.plot}
    modules["lightning."] = torch_gmrk.lightning
    names = [x + name for x, module in modules.items() for name in module.__all__]
    missing = [name for name in names if f"::: torch_gmrk.{name}\n" not in reference]
    assert missing == ["losses", "plot"]
    assert [x.name for x in dataclasses.fields(Options) if f"`{x.name}`" not in options] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {torch_gmrk.__version__}\n" in (ROOT / "CITATION.cff").read_text()
