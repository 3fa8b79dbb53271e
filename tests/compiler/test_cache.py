"""Compiled libraries on disk."""

import multiprocessing
import os
import stat

import pytest

from torch_gmrk.compiler.native import cache
from torch_gmrk.compiler.native.toolchain import Toolchain, toolchain
from torch_gmrk.errors import NotCompiled


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_GMRK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def builds(monkeypatch):
    made, build = [], Toolchain.build
    monkeypatch.setattr(Toolchain, "build", lambda *given: made.append(build(*given)))
    return made


def answer(number, tools=None):
    source = f"int answer(void) {{ return {number}; }}"
    return cache.library_for(source, tools or toolchain()).answer()


def in_processes(number, count):
    """Their exit codes. A library that this process has loaded must not be damaged."""
    context = multiprocessing.get_context("fork")
    together = context.Barrier(count)

    def work():
        together.wait()
        os._exit(answer(number))

    processes = [context.Process(target=work) for _ in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(60)
    return [process.exitcode for process in processes]


forks = pytest.mark.filterwarnings(
    "ignore:.*fork.*:DeprecationWarning", "ignore:.*fork.*:RuntimeWarning"
)


def test_a_library_is_built_once_for_each_source_compiler_and_cpu(folder, builds):
    tools = toolchain()
    other_flags = tools._replace(command=(*tools.command, "-O1"))
    other_cpu = tools._replace(macros=tools.macros + "\n#define __AVX1024__ 1")
    for _ in range(2):
        assert [answer(1), answer(2), answer(1, other_flags), answer(1, other_cpu)] == [1, 2, 1, 1]
    assert len(builds) == len(list(folder.glob("*/*"))) == 4
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@forks
def test_processes_may_build_one_library_at_once(folder, builds):
    assert in_processes(3, 6) == [3] * 6
    assert answer(3) == 3 and not builds


@forks
@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_a_truncated_library_is_built_again(share, folder, builds):
    assert in_processes(4, 1) == [4]
    (path,) = folder.glob("*/*.so")
    os.truncate(path, int(share * path.stat().st_size))
    assert answer(4) == answer(4) == 4 and len(builds) == 1


@pytest.mark.parametrize("fault", ["others may write", "a link", "a file"])
def test_a_folder_that_is_not_private_is_not_used(fault, folder, tmp_path, builds):
    folder.parent.mkdir()
    (elsewhere := tmp_path / "elsewhere").mkdir()
    elsewhere.chmod(0o777)
    if fault == "others may write":
        elsewhere.rename(folder)
    elif fault == "a link":
        folder.symlink_to(elsewhere)
    else:
        folder.touch()
    assert answer(5) == answer(5) == 5 and len(builds) == 2
    assert not list(tmp_path.rglob("*.so"))


def test_the_libraries_that_were_used_longest_ago_are_removed(folder, builds, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_KEPT", 4)
    for number in range(4):
        answer(number)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    assert [answer(0), answer(4), answer(0)] == [0, 4, 0]
    assert len(builds) == 5 and len(list(folder.iterdir())) == 2


def test_a_failure_of_the_compiler_is_reported(folder):
    with pytest.raises(NotCompiled, match=r"C compiler failed.*error"):
        answer("}")
