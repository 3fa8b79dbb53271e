"""The command, and the child processes of a program that it runs."""

import json
import os
import shlex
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


SAVES = """
import atexit, pickle, threading, time
class Model: pass
def save(): print(type(pickle.loads(pickle.dumps(Model()))).__name__)
atexit.register(save)
threading.Thread(target=lambda: (time.sleep(0.2), save())).start()
"""
SCRIPTS = {
    "names": "import sys; print(sys.argv, sys.path, __file__, __name__, __package__, dir())",
    "modules": "import sys; print({'torch', 'torch_gmrk', 'json', 'argparse'} & set(sys.modules))",
    "late saves": SAVES,
    "another directory": "import os; os.chdir('/'); print(open(__file__).read(6))",
    "a traceback": "def fail(): raise KeyError(1)\nfail()",
    "a syntax error": "def (",
    "an exit with words": "import sys; sys.exit('words')",
    "an interrupt": "import signal; signal.raise_signal(signal.SIGINT)",
    "standard input": "import sys, inspect; print(input(), len(inspect.stack()), sys.flags)",
    "a neighbour that hides a standard module": "import textwrap; print(textwrap.OWN)",
    "a forked child that exits": "import os, sys\nif os.fork(): os.wait(); print('parent')",
}
LAUNCHER = "-m", "torch_gmrk"


def python(folder, *words, **variables):
    environment = os.environ | {"TMPDIR": str(folder)} | variables
    given = {"cwd": folder, "env": environment, "input": "typed", "timeout": 120, "check": False}
    done = subprocess.run([sys.executable, *words], text=True, capture_output=True, **given)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.skipif(os.name != "posix", reason="elsewhere the program shares the launcher's Python")
@pytest.mark.parametrize(
    "start", [["code/script.py"], ["-m", "code.script"]], ids=["file", "module"]
)
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_runs_as_under_python(name, start, tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "__init__.py").touch()
    (tmp_path / "code" / "script.py").write_text(SCRIPTS[name])
    if "neighbour" in name:
        (tmp_path / "code" / "textwrap.py").write_text("OWN = 1")
    expected = python(tmp_path, "-uB", *start, "a", "--report")
    assert expected != (0, "", "")
    for flags in [], ["--report-json", "rows"]:
        assert python(tmp_path, "-uB", *LAUNCHER, *flags, *start, "a", "--report") == expected
    assert (tmp_path / "rows").read_text() == "[]\n" and not list(tmp_path.glob("torch_gmrk-*"))


def test_an_isolated_python_runs_the_program_in_the_launchers_process(tmp_path):
    solves = "import torch, torchdiffeq; torchdiffeq.odeint(lambda t, y: y, torch.ones(1), [0, 1])"
    (tmp_path / "script.py").write_text(SAVES + solves)
    code, out, err = python(tmp_path, "-E", *LAUNCHER, "--report", "script.py")
    assert (code, out) == (0, "Model\nModel\n") and "script.py:7  1" in err


TRAINS = """
import atexit, os
os.environ["OMP_NUM_THREADS"] = "1"
import torch
from torchdiffeq import odeint

t = torch.linspace(0, 1, 3)
def solve():
    data = odeint(lambda t, y: -y, torch.ones(()), t, method="dopri8")[-1]
    coarse = odeint(lambda t, y: -y, torch.ones(()), t, method="euler")[-1]
    print(data.item(), round(coarse.item(), 3))

print(torch.get_num_threads())
solve()
os.chdir("/")
atexit.register(solve)
"""


def test_advice_can_be_pasted_and_late_solves_count(tmp_path):
    (tmp_path / "my script.py").write_text(TRAINS)
    _, out, err = python(
        tmp_path, *LAUNCHER, "--report", "my script.py", "a b", OMP_NUM_THREADS="2"
    )
    threads, data, coarse, *_ = out.split()
    assert (threads, coarse) == ("1", "0.25") and "my script.py:10  2" in err
    (command,) = (x for x in err.splitlines() if "script.py:10' --accuracy" in x)
    words = shlex.split(command)
    assert words[0] == sys.executable and words[-2:] == ["my script.py", "a b"]
    assert python(tmp_path, *words[1:])[1].split()[1:3] == [data, "0.368"]


CHILDREN = """
import multiprocessing, subprocess, sys, time

def solve():
    import torch
    from torchdiffeq import odeint
    print(round(odeint(lambda t, y: -y, torch.ones(()), torch.tensor([0.0, 1]))[-1].item(), 3))

if __name__ == "__main__":
    if sys.argv[1] == "child":
        solve()
    elif sys.argv[1] == "leaves":
        subprocess.Popen([sys.executable, __file__, "child"])
        multiprocessing.get_context("spawn").Process(target=solve).start()
    else:
        import contextlib, torch_gmrk
        multiprocessing.set_forkserver_preload(["torchdiffeq"])
        for method in ("euler", "midpoint", None):
            patch = method and torch_gmrk.patch_torchdiffeq(set={"method": method})
            with patch or contextlib.nullcontext():
                worker = multiprocessing.get_context("forkserver").Process(target=solve)
                worker.start()
                worker.join()
"""


def test_children_that_the_program_does_not_wait_for_keep_the_flags(tmp_path):
    (tmp_path / "script.py").write_text(CHILDREN)
    found = python(tmp_path, *LAUNCHER, "--set", "method=midpoint", "script.py", "leaves")
    assert found == (0, "0.5\n0.5\n", "")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_the_children_of_a_fork_server_get_the_flags_of_the_present_block(tmp_path):
    (tmp_path / "script.py").write_text(CHILDREN)
    assert python(tmp_path, "script.py", "blocks") == (0, "0.0\n0.5\n0.368\n", "")
