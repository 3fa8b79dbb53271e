"""Compiled libraries on disk, in a folder that only the user can write to.

Each source, compiler and set of CPU features has a subfolder. A library in it is named by the
digest of its own bytes, so a damaged one is never loaded. It is moved there whole, so that
processes need no lock.
"""

import contextlib
import ctypes
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...errors import NotCompiled
from .toolchain import Toolchain

Loaded = TypeVar("Loaded")

_MOST_KEPT = 2000  # libraries; beyond it, those that were used longest ago are removed


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:40]


def cache_folder() -> Path | None:
    """Return the cache's folder, or None if it cannot be made or others have access to it."""
    if not hasattr(os, "getuid"):  # Windows
        return None
    try:
        given, base = os.environ.get("TORCH_GMRK_CACHE"), os.environ.get("XDG_CACHE_HOME")
        folder = Path(given or Path(base or Path.home() / ".cache") / "torch_gmrk") / "kernels"
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, RuntimeError):
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


def library_for(source: str, tools: Toolchain) -> ctypes.CDLL:
    """Return the loaded library for a C source, compiling it unless it is cached."""

    def build(scratch: Path) -> bytes:
        text, built = scratch / "kernel.c", scratch / "kernel.so"
        text.write_text(source)
        tools.build(text, built)
        return built.read_bytes()

    key = source, tools.command, tools.macros
    return cached(key, ".so", build, lambda path: ctypes.CDLL(str(path)))


def cached(
    key: object, suffix: str, build: Callable[[Path], bytes], load: Callable[[Path], Loaded]
) -> Loaded:
    """Return `load(path)` for the file that is cached under `key`, building it if need be.

    `build` gets a scratch folder and returns the file's bytes. Without a usable cache, the file is
    built in a temporary folder for this process alone.
    """
    folder = cache_folder()
    if folder is not None:
        with contextlib.suppress(OSError):
            entry = folder / _digest(repr(key).encode())
            return _stored(entry, suffix, load) or load(_built(entry, suffix, build))
    try:
        with tempfile.TemporaryDirectory() as scratch:
            return load(_built(Path(scratch) / "kernel", suffix, build))
    except OSError as error:
        raise NotCompiled(
            f"the kernel cannot be stored or loaded ({error}). Set TORCH_GMRK_CACHE to a folder "
            "from which programs may run"
        ) from None


def _stored(entry: Path, suffix: str, load: Callable[[Path], Loaded]) -> Loaded | None:
    """Load an undamaged file from a cache entry and mark it as used, or return None."""
    for path in entry.glob(f"*{suffix}"):
        with contextlib.suppress(OSError):
            if _digest(path.read_bytes()) == path.stem:
                os.utime(entry)
                return load(path)
    return None


def _built(entry: Path, suffix: str, build: Callable[[Path], bytes]) -> Path:
    """Build a file into a cache entry, evict old entries if need be, and return its path."""
    entry.mkdir(0o700, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=entry) as scratch:
        data, written = build(Path(scratch)), Path(scratch) / "result"
        written.write_bytes(data)
        path = written.replace(entry / f"{_digest(data)}{suffix}")
    with contextlib.suppress(OSError):  # another process may be removing the same ones
        entries = list(entry.parent.iterdir())
        if len(entries) > _MOST_KEPT:
            for old in sorted(entries, key=os.path.getmtime)[: -_MOST_KEPT // 2]:
                shutil.rmtree(old, ignore_errors=True)
    return path
