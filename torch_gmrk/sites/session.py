"""All the sites of a patched program, from the patch until its report."""

import atexit
import contextlib
import json
import math
import os
import sys
import time
from types import FrameType
from typing import Any

from ..rk.rerun.program_run import current_run
from .call import Call, Entry
from .flags import Flags
from .processes import Exchange, open_to_children
from .report import Report, Tally
from .site import Site, kind_of
from .turns import Turns

_MOST_KINDS = 32  # at one line; beyond that, the program makes new models as it goes
_SESSIONS: list["Session"] = []


def current_session() -> "Session | None":
    return _SESSIONS[-1] if _SESSIONS else None


class Session:
    """With an `exchange` it is a child's, and leaves the report to the parent."""

    def __init__(self, flags: Flags, exchange: Exchange | None = None) -> None:
        self.flags, self.report, self.is_child = flags, Report(self._read), exchange is not None
        self._resources, self._began = contextlib.ExitStack(), time.monotonic()
        self._exchange = exchange or self._resources.enter_context(open_to_children(flags))
        self._final: tuple[list[Tally], float, float] | None = None
        self._start_counting()
        _SESSIONS.append(self)
        atexit.register(self.close)

    def _start_counting(self) -> None:
        self._sites: dict[str, dict[object, Site]] = {}
        self._turns, self._said = Turns(), set[str]()

    def after_fork(self) -> None:
        self.is_child = True
        self._exchange.start_afresh()
        self._start_counting()

    def solve(self, entry: Entry, args: Any, kwargs: Any, caller: FrameType) -> Any:
        try:
            call = Call(entry, args, kwargs, self.flags.overrides)
            kind = kind_of(call)
        except TypeError:  # the solver says best what is wrong with its arguments
            return entry(*args, **kwargs)
        if self._turns.is_measuring_here:
            return call.solve({})
        where = f"{os.path.abspath(caller.f_code.co_filename)}:{caller.f_lineno}"
        if caller.f_code.co_filename.startswith("<"):
            where = f"{caller.f_code.co_filename}:{caller.f_lineno}"
        kinds = self._sites.setdefault(where, {})
        if kind not in kinds and len(kinds) >= _MOST_KINDS:
            kind = kind[:-1]
        if kind not in kinds:
            kinds.setdefault(kind, Site(where, call.method, self.flags, self._turns, self))
        run = current_run()
        # The second run of `estimate_error` must refine the very solves of the first.
        return kinds[kind].solve(call, may_measure=run is None or not run.refined)

    def changed(self, tally: Tally) -> None:
        if self.is_child and self.flags.measures:
            self._exchange.write(tally)

    def say_once(self, subject: str, text: str) -> None:
        if subject not in self._said and self._exchange.is_first(subject):
            print(f"torch_gmrk: {text}", file=sys.stderr, flush=True)
        self._said.add(subject)

    def _read(self) -> tuple[list[Tally], float, float]:
        if self._final is not None:
            return self._final
        own = [site.tally for kinds in list(self._sites.values()) for site in list(kinds.values())]
        (theirs, their_seconds), seconds = self._exchange.read(), time.monotonic() - self._began
        return own + theirs, seconds, their_seconds + seconds * bool(own) or 1.0

    def close(self) -> None:
        if self not in _SESSIONS:
            return
        _SESSIONS.remove(self)
        atexit.unregister(self.close)
        with self._resources:
            if self.is_child:
                return
            self._final = self._read()
        if self.flags.report:
            print(f"\n{self.report}", file=sys.stderr, flush=True)
        if self.flags.report_json is not None:
            rows = [{key: _finite(x) for key, x in row.items()} for row in self.report.rows]
            self.flags.report_json.write_text(json.dumps(rows, indent=2) + "\n")


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    return sys.float_info.max if value == math.inf else value


def _after_fork() -> None:
    for session in _SESSIONS:
        session.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
