"""Running code that was written for torchdiffeq on our solver, without editing it."""

import functools
import importlib
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from . import solve
from .rk.inputs.options import as_mapping
from .rk.methods.original_torchdiffeq import original_torchdiffeq
from .sites.launcher.exchange import Exchange
from .sites.launcher.flags import Flags
from .sites.launcher.report import Report
from .sites.overrides import check_overrides
from .sites.session import Session, close_inherited_sessions, current_session

_ENTRY_POINTS = ("odeint", "odeint_adjoint", "odeint_event", "odeint_dense")
_BETWEEN = ("torch_gmrk", "torch")  # packages whose frames may lie between a site and its solver
Function = Callable[..., Any]


class _StandIn:
    """Ours under another identity, so that undoing the patch spares `from torch_gmrk import`."""

    def __init__(self, function: Function) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        session = current_session()
        if session is None or not session.flags:
            return self._function(*args, **kwargs)
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._in_session)(session, args, kwargs)
        return self._in_session(session, args, kwargs)

    def _in_session(
        self, session: Session, args: tuple[object, ...], kwargs: dict[str, Any]
    ) -> Any:
        if isinstance(interface := kwargs.get("odeint_interface"), _StandIn):
            kwargs["odeint_interface"] = interface._function
        caller = sys._getframe(1)
        while caller.f_back and str(caller.f_globals.get("__name__")).split(".")[0] in _BETWEEN:
            caller = caller.f_back
        return session.solve(self._function, args, kwargs, caller)

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle names torchdiffeq's function, so it opens with the patch and without."""
        return pkgutil.resolve_name, (f"torchdiffeq:{self._function.__name__}",)

    def __deepcopy__(self, memo: object) -> "_StandIn":
        return self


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

    The keywords mean what the launcher's flags do. With any of them, child processes are patched
    too. An error is the RMS error of a solve's outputs over their RMS size, in their worst tensor.

    Args:
        report: Measure each site's cost and error, and print them on stderr at the end.
        report_json: Measure likewise, and write the rows to this file at the end.
        accuracy: Run each site with the cheapest settings found whose error is at most this.
        set: Overrides of `method`, `rtol`, `atol` or options.
        sites: Limit `accuracy` and `set` to these sites, each "FILE" or "FILE:LINE".

    Examples:
        >>> with patch_torchdiffeq(report=True) as patch:
        ...     train()
        >>> patch.report
    """

    def __init__(
        self,
        *,
        report: bool = False,
        report_json: str | os.PathLike[str] | None = None,
        accuracy: float | None = None,
        set: Mapping[str, Any] | None = None,
        sites: Iterable[str] | str | None = None,
    ) -> None:
        path = None if report_json is None else Path(report_json)
        chosen = [sites] if isinstance(sites, (str, os.PathLike)) else list(sites or ())
        flags = Flags(bool(report), path, accuracy, dict(as_mapping(set, "set")), chosen)
        check_overrides(flags.overrides)
        importlib.import_module("torchdiffeq")
        original = original_torchdiffeq()
        names = [name for name in _ENTRY_POINTS if hasattr(original, name)]
        self._pairs = [(getattr(original, x), _StandIn(getattr(solve, x))) for x in names]
        _rebind({id(theirs): ours for theirs, ours in self._pairs})
        outer = current_session()
        # A spawned child runs the top of its parent's script again.
        inherited = outer is not None and outer.is_child and outer.flags == flags
        self._own = Session(flags) if flags and not inherited else None
        self._session = self._own or outer

    @property
    def report(self) -> Report:
        """The solves so far. Its repr is the printed report, and `rows` is the JSON's list."""
        if self._session is None or not self._session.flags:
            raise AttributeError("There is no report; pass report=True to patch_torchdiffeq.")
        return self._session.report

    def __repr__(self) -> str:
        return repr(self.report) if hasattr(self, "report") else "patch_torchdiffeq()"

    def __enter__(self) -> "patch_torchdiffeq":
        return self

    def __exit__(self, *exception: object) -> None:
        _rebind({id(ours): theirs for theirs, ours in self._pairs})
        if self._own is not None:
            self._own.close()


def follow_parent(text: str | None) -> None:
    """Patch this process with the flags of the launcher or the program that started it."""
    close_inherited_sessions()
    if text is not None:
        exchange = Exchange.inherited(text)
        Session(exchange.flags, exchange)
        patch_torchdiffeq()
