"""Which code is the user's own, as opposed to Python's or a library's, and what it can reach."""

import functools
import gc
import os
import sys
import sysconfig
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import cast

import torch

_INSTALLED = "site-packages", "dist-packages"
_STANDARD = os.path.join(sysconfig.get_path("stdlib"), "")
_OURS = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "")
_NUMBERS = frozenset({int, float, str, bool, type(None)})
_MOST_OBJECTS = 100_000  # `reachable` ends after the nearest so many


@functools.lru_cache(4096)
def _is_library_file(path: str) -> bool:
    return path.startswith((_STANDARD, _OURS)) or any(x in _INSTALLED for x in path.split(os.sep))


def is_users(namespace: Mapping[str, object]) -> bool:
    """Return whether these are the globals of a script, a notebook or a module beside them."""
    name, path = namespace.get("__name__"), namespace.get("__file__")
    if name in ("__main__", "__mp_main__"):
        return True
    if isinstance(path, str):
        return not _is_library_file(path)
    # Built-in and namespace modules have no file, and neither has code that `exec` has run.
    return getattr(sys.modules.get(str(name)), "__dict__", None) is not namespace


def is_users_class(kind: type) -> bool:
    """Return whether the class was defined in the user's own Python code."""
    module = sys.modules.get(str(kind.__module__))
    is_python = bool(kind.__flags__ & 1 << 9) and not kind.__flags__ & 1 << 8  # heap, and mutable
    return is_python and (module is None or is_users(vars(module)))


def warn(warning: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the nearest line of the user's own code that led to it.

    Python shows a warning once for each line, so every solve that has the fault is named. In a
    thread that runs none of the user's code, such as autograd's on a GPU, the line is the caller's.
    """
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and not is_users(frame.f_globals):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, category, stacklevel=2 if frame is None else level)


def reachable(roots: Iterable[object]) -> Iterator[object]:
    """Yield the objects that the user's code can reach from `roots`, the nearest first."""
    waiting, seen = deque(roots), dict[int, object]()
    while waiting and len(seen) < _MOST_OBJECTS:
        each = waiting.popleft()
        if id(each) not in seen:
            seen[id(each)] = each
            yield each
            waiting += [x for x in _referents(each) if type(x) not in _NUMBERS]


def _referents(value: object) -> list[object]:
    """Return the objects that `value` refers to, except the globals and classes of libraries."""
    if type(value) is FunctionType:
        own = [value.__closure__, value.__defaults__, value.__kwdefaults__, value.__dict__]
        names = names_in(value.__code__) if is_users(value.__globals__) else ()
        return own + [value.__globals__.get(name) for name in names]
    if issubclass(type(value), type):
        return gc.get_referents(value) if is_users_class(cast(type, value)) else []
    if issubclass(type(value), ModuleType):
        return list(vars(value).values()) if is_users(vars(value)) else []
    return [] if issubclass(type(value), (torch.Tensor, FrameType)) else gc.get_referents(value)


def names_in(code: CodeType) -> list[str]:
    """Return the names of the globals and attributes that `code`, or code inside it, may read."""
    inner = [x for x in code.co_consts if isinstance(x, CodeType)]
    return [*code.co_names, *(name for x in inner for name in names_in(x))]
