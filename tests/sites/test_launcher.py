"""The command, and the child processes of a program that it runs."""

import json
import os
import subprocess
import sys

import pytest

from torch_gmrk.__main__ import main

PROGRAM = """
import multiprocessing, subprocess, sys, time
import torch
from torchdiffeq import odeint

def solve():
    end = odeint(lambda t, y: -y, torch.ones(()), torch.tensor([0.0, 1.0]))[-1]
    print(round(end.item(), 4), flush=True)

if __name__ == "__main__":
    solve()
    if sys.argv[1:] != ["child"]:
        print(sys.argv[1:], flush=True)
        workers = [multiprocessing.get_context(x).Process(target=solve) for x in ("fork", "spawn")]
        for worker in workers:
            worker.start()
        subprocess.run([sys.executable, __file__, "child"], check=True)
        unrelated = "import sys; assert sys.own_start and 'torch' not in sys.modules"
        subprocess.run([sys.executable, "-c", unrelated], check=True)
        for worker in workers:
            worker.join()
        raise KeyError("the program's own")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_children_get_the_flags_and_are_in_the_report_after_an_exception(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "sitecustomize.py").write_text("import sys; sys.own_start = True")
    paths = os.pathsep.join([str(tmp_path / "own"), *filter(None, sys.path)])
    flags = ["--report", "--report-json=rows", "--set", "method=gmrk1", "--set", "step_size=0.25"]
    done = subprocess.run(
        [sys.executable, "-m", "torch_gmrk", *flags, "program.py", "--", "--report"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths, "TMPDIR": str(tmp_path / "own")},
        text=True,
        capture_output=True,
        timeout=120,
        check=False,
    )
    assert done.stdout.count("0.3164") == 4 and "['--', '--report']" in done.stdout, done.stderr
    assert done.returncode == 1 and done.stderr.count("torch_gmrk: 4 solves") == 1
    assert done.stderr.index("the program's own") < done.stderr.index("program.py:7  4")
    (row,) = json.loads((tmp_path / "rows").read_text())
    assert (row["site"], row["solves"], row["calls"]) == (f"{tmp_path / 'program.py'}:7", 4, 16)
    assert not list((tmp_path / "own").glob("torch_gmrk-*"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--reprot"], "--reprot"),
        (["--acc=0.1"], "--acc"),
        (["--set", "step_sise=0.1"], "Did you mean 'step_size'"),
        (["--set", "rtol"], "KEY=VALUE"),
        (["--set", "rtol=small"], "must be a number"),
        (["--accuracy", "0"], "between 0 and 1"),
    ],
)
def test_a_mistake_is_an_error_before_the_program_starts(
    flags, words, monkeypatch, capsys, tmp_path
):
    (tmp_path / "program.py").write_text("raise KeyError")
    monkeypatch.setattr(sys, "argv", ["torch-gmrk", *flags, str(tmp_path / "program.py")])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert words in capsys.readouterr().err
