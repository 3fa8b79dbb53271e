"""Warnings name the user's line, however deep in the package they arise."""

import ast
import concurrent.futures
import warnings
from pathlib import Path

import pytest
import torch

import torch_gmrk
from torch_gmrk import NeuralODE, odeint, odeint_posterior
from torch_gmrk.common import user_code

T = torch.linspace(0, 1, 3)
IGNORED = {"method": "rk4", "options": {"safety": 0.5}}


def decay(t, y):
    return -y


def overwrites(t, y):
    return y.neg_()


def branches(t, y):
    return -y if y.sum().item() > 0 else y


@pytest.mark.parametrize(
    ("solve", "words"),
    [
        (lambda: odeint(decay, torch.ones(2), T, **IGNORED), "is ignored"),
        (lambda: odeint_posterior(decay, torch.ones(2), T, **IGNORED), "is ignored"),
        (lambda: NeuralODE(decay, **IGNORED)(torch.ones(2), T), "is ignored"),
        (lambda: odeint(overwrites, torch.ones(2), T), "writes into y"),
        (lambda: odeint(branches, torch.ones(2), T, options={"compile": True}), "no effect"),
    ],
    ids=["odeint", "posterior", "module", "inside a step", "kernel"],
)
def test_a_warning_names_the_line_of_the_solve(solve, words):
    with pytest.warns(UserWarning, match=words) as caught:
        solve()
    assert {(x.filename, x.lineno) for x in caught} == {(__file__, solve.__code__.co_firstlineno)}


def test_each_solve_with_a_fault_is_named_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            odeint(decay, torch.ones(2), T, **IGNORED)
            odeint(decay, torch.ones(3), T, **IGNORED)
    first, second = caught
    assert second.lineno == first.lineno + 1


def test_a_thread_without_the_users_code_names_the_packages_line():
    with (
        pytest.warns(UserWarning, match="is ignored") as caught,
        concurrent.futures.ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(odeint, decay, torch.ones(2), T, **IGNORED).result()
    assert Path(caught[0].filename).is_relative_to(Path(torch_gmrk.__file__).parent)


def test_no_module_counts_the_stack_level_by_hand():
    calling = {
        path
        for path in Path(torch_gmrk.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn"
    }
    assert calling == {Path(user_code.__file__)}
