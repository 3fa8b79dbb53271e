"""Running code that imports torchdiffeq on our solver."""

import copy
import importlib
import io
import math
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import pytest
import torch
import torchdiffeq
from fields import ONE, decay, linspace, tensor

import torch_gmrk
from torch_gmrk import estimate_error, patch_torchdiffeq

LIBRARY = """
import torch
from torchdiffeq import odeint as integrate
from torchdiffeq._impl.odeint import SOLVERS
from torch_gmrk import odeint as ours

def end(method):
    return integrate(lambda t, y: -y, torch.ones(()), torch.linspace(0, 1, 5), method=method)[-1]
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def module(name):
        (tmp_path / f"{name}.py").write_text(LIBRARY)
        importlib.invalidate_caches()
        monkeypatch.delitem(sys.modules, name, raising=False)
        return importlib.import_module(name)

    return module


def test_a_library_gets_a_bar_and_the_patch_is_undone_everywhere(load):
    theirs, early = dict(vars(torchdiffeq)), load("early_library")
    with pytest.raises(KeyError), patch_torchdiffeq():
        late = load("late_library")
        with patch_torchdiffeq():
            pass
        for library in (early, late):
            estimate = estimate_error(library.end, "euler")
            assert 0.9 < estimate.stddev / abs(estimate.mean - 1 / math.e) < 1.2
            assert abs(library.end("dopri8") - 1 / math.e) < 1e-5
        for name in ("odeint", "odeint_adjoint", "odeint_event", "odeint_dense"):
            assert getattr(torchdiffeq, name).__wrapped__ is getattr(torch_gmrk, name)
        raise KeyError
    assert vars(torchdiffeq) == theirs
    assert early.integrate is late.integrate is theirs["odeint"] and late.ours is torch_gmrk.odeint


def test_the_hand_over_survives_a_users_own_patch(monkeypatch):
    expected = torchdiffeq.odeint(decay, ONE, tensor([0, 1]), method="dopri8")
    monkeypatch.setattr(torchdiffeq, "odeint", torch_gmrk.odeint)
    assert torch.equal(torchdiffeq.odeint(decay, ONE, [0, 1], method="dopri8"), expected)


def test_the_hand_over_works_with_our_package_in_torchdiffeqs_place():
    program = (
        "import sys, torch, torch_gmrk; sys.modules['torchdiffeq'] = torch_gmrk;"
        "from torchdiffeq import odeint;"
        "y = odeint(lambda t, y: -y, torch.ones(()), [0, 1], method='dopri8');"
        "assert abs(y[1] - 0.3678794) < 1e-5 and sys.modules['torchdiffeq'] is torch_gmrk"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_script_runs_on_our_solver_with_its_own_arguments_and_neighbours(tmp_path):
    (tmp_path / "neighbour.py").write_text(LIBRARY)
    (tmp_path / "script.py").write_text(
        "import sys, neighbour\nprint(__name__, sys.argv[1:], neighbour.end('gmrk1'))\nsys.exit(3)"
    )
    command = [sys.executable, "-m", "torch_gmrk", tmp_path / "script.py", "-m", "--help"]
    done = subprocess.run(command, text=True, capture_output=True, check=False)
    assert (done.stdout, done.returncode) == ("__main__ ['-m', '--help'] tensor(0.3164)\n", 3)


def test_a_model_that_holds_the_patched_function_is_saved_and_opens_with_or_without_the_patch():
    model, theirs = torch.nn.Linear(1, 1), [torchdiffeq.odeint]
    with patch_torchdiffeq():
        model.solver = torchdiffeq.odeint
        torch.save(model, stored := io.BytesIO())
        assert copy.deepcopy(model).solver is model.solver
        assert torch.load(io.BytesIO(stored.getvalue()), weights_only=False).solver is model.solver
    assert pickle.loads(pickle.dumps(model)).solver is theirs[0]


def test_a_solve_through_a_reference_from_before_the_patch_is_warned_of():
    stored, t = [torchdiffeq.odeint], tensor([0, 0.5, 1])

    def program():
        return torchdiffeq.odeint(decay, ONE, t) + stored[0](decay, ONE, t, method="euler")

    with patch_torchdiffeq(), pytest.warns(UserWarning, match="ran torchdiffeq itself"):
        estimate_error(program)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ThreadPool])
def test_solves_in_a_thread_pool_get_the_right_bar(kind):
    rates, norm, before = [1.0, 2.0, 3.0], torch.nn.BatchNorm1d(1).double(), dict(vars(kind))

    def end(rate):
        if rate == 1:
            norm(tensor([[0], [1]]))
        return torchdiffeq.odeint(lambda t, y: -rate * y, ONE, linspace(0, 1, 9), method="euler")[
            -1
        ]

    with patch_torchdiffeq(), kind(2) as pool:
        estimate = estimate_error(lambda: sum(pool.map(end, rates)))
    error = estimate.mean - sum(math.exp(-rate) for rate in rates)
    assert 0.9 < estimate.stddev / abs(error) < 1.1 and norm.num_batches_tracked == 1
    assert dict(vars(kind)) == before


def test_solves_on_another_thread_beside_the_programs_own_are_warned_of():
    def program():
        other = threading.Thread(target=torch_gmrk.odeint, args=(decay, ONE, [0, 1]))
        other.start()
        other.join()
        return torch_gmrk.odeint(decay, ONE, [0, 1])

    with pytest.warns(UserWarning, match="Another thread"):
        estimate_error(program)
