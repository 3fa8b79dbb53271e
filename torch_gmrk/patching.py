"""Running code that was written for torchdiffeq on our solver, without editing it."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from . import solve
from .rk.methods.original_torchdiffeq import original_torchdiffeq

_ENTRY_POINTS = ("odeint", "odeint_adjoint", "odeint_event", "odeint_dense")
Function = Callable[..., Any]


def _stand_in(function: Function) -> Function:
    """Ours under another identity, so that undoing the patch spares `from torch_gmrk import`."""

    @functools.wraps(function)
    def patched(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    return patched


def _rebind(replacements: Mapping[int, Function]) -> None:
    """Replace functions, by identity, in the globals of all but torchdiffeq's inner modules."""
    for name, module in list(sys.modules.items()):
        if isinstance(module, ModuleType) and not name.startswith("torchdiffeq."):
            namespace = object.__getattribute__(module, "__dict__")  # a lazy module stays unloaded
            for key, value in list(namespace.items()):
                if id(value) in replacements:
                    namespace[key] = replacements[id(value)]


class patch_torchdiffeq:
    """Route torchdiffeq's four entry points to ours, from now on or for a `with` block.

    That includes modules which have already imported them, under any name. It misses a reference
    that was stored elsewhere before the patch, as in an attribute or a default argument; patch
    first, or start the program with `python -m torch_gmrk script.py`.
    """

    def __init__(self) -> None:
        importlib.import_module("torchdiffeq")
        original = original_torchdiffeq()
        names = [name for name in _ENTRY_POINTS if hasattr(original, name)]
        self._pairs = [(getattr(original, x), _stand_in(getattr(solve, x))) for x in names]
        _rebind({id(theirs): ours for theirs, ours in self._pairs})

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        _rebind({id(ours): theirs for theirs, ours in self._pairs})
