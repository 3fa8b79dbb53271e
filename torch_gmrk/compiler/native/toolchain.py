"""The C compiler, and what it can do on this CPU."""

import ctypes
import functools
import itertools
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from ...errors import NotCompiled

# Implicit fused multiply-adds are off, so that every kernel rounds an expression the same way and
# a b - b a stays zero.
_FLAGS = ("-std=gnu11", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing")
_LINKING = ("-shared", "-fPIC", "-pthread", "-w")
_TIMEOUT = 600  # seconds
_INSTALL = "Install gcc or clang, or name one in the environment variable CC"


class Toolchain(NamedTuple):
    """A working C compiler, with its flags.

    Attributes:
        macros: Its predefined macros, which name its version and the CPU's features.
        vector_bytes: The width of the SIMD vectors to use.
        vector_math: The GNU C library's vector functions (libmvec), if they are available.
    """

    command: tuple[str, ...]
    macros: str
    vector_bytes: int
    vector_math: ctypes.CDLL | None

    def vector_symbol(self, name: str, arity: int, element_bytes: int) -> str | None:
        """Return the symbol of a function of the C library for whole vectors, if there is one."""
        lanes, isa = self.vector_bytes // element_bytes, {16: "b", 32: "d", 64: "e"}
        symbol = f"_ZGV{isa[self.vector_bytes]}N{lanes}{'v' * arity}_{name}"
        return symbol if hasattr(self.vector_math, symbol) else None

    def build(self, source: Path, library: Path) -> None:
        libraries = ["-lm"] if self.vector_math is None else ["-l:libmvec.so.1", "-lm"]
        _run([*self.command, *_LINKING, str(source), "-o", str(library), *libraries])


def _run(command: list[str]) -> str:
    """Run the compiler and return its output. A failure raises `NotCompiled`."""
    try:
        done = subprocess.run(command, input="", capture_output=True, text=True, timeout=_TIMEOUT)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NotCompiled(f"the C compiler cannot be run ({error}). {_INSTALL}") from None
    if done.returncode:
        lines = [*done.stderr.splitlines(), f"status {done.returncode}"]
        line = next((x for x in lines if "error" in x), lines[0])
        raise NotCompiled(f"the C compiler failed ({line[-200:]}). {_INSTALL}")
    return done.stdout


def toolchain() -> Toolchain:
    """Return the compiler that `CC` names, or else the system's, or raise `NotCompiled`."""
    found = _probed(os.environ.get("CC", ""), os.environ.get("PATH"))
    if isinstance(found, str):
        raise NotCompiled(found)
    return found


@functools.cache
def _probed(named: str, path: str | None) -> Toolchain | str:
    """Return the toolchain for these values of `CC` and `PATH`, or the reason why there is none."""
    if sys.platform == "win32":
        return "kernels need Linux or macOS"
    words = shlex.split(named) or [next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")]
    if (program := shutil.which(name := words[0], path=path)) is None:
        return f"there is no C compiler{f' called {name}' * bool(named)}. {_INSTALL}"
    # The user's flags come last, so that they override ours. A wrapper's compiler comes before.
    wrapped = list(itertools.takewhile(lambda word: not word.startswith("-"), words[1:]))
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    native = ["-march=native"] * is_x86
    command = (program, *wrapped, *_FLAGS, *native, *words[1 + len(wrapped) :])
    try:
        macros = "\n".join(sorted(_run([*command, "-dM", "-E", "-x", "c", "-"]).splitlines()))
    except NotCompiled as error:
        return str(error)
    names = set(macros.split())
    if "__GNUC__" not in names:
        return f"{name} is neither gcc nor clang. {_INSTALL}"
    width = 32 if {"__AVX2__", "__FMA__"} <= names else 16
    width = 64 if {"__AVX512F__", "__AVX512DQ__"} <= names else width
    return Toolchain(command, macros, width, _vector_math() if is_x86 else None)


def _vector_math() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None
