"""All the sites of a patched program, from the patch until its report."""

import atexit
import contextlib
import os
import sys
from collections.abc import Mapping, Sequence
from types import FrameType

from ..common.hints import State
from ..common.user_code import is_users
from ..rerun.program_run import current_run
from .call import Call, Entry
from .children import open_to_children
from .launcher.exchange import Exchange
from .launcher.flags import Flags
from .launcher.report import Reading, Report, finish, name_of
from .launcher.tally import Tally
from .replica import is_measuring, reset_after_fork
from .site import Site, solve_key

_MOST_KINDS = 32  # with more kinds of solve at one line, models are no longer told apart
_SESSIONS: list["Session"] = []
Place = tuple[str, str | None]  # a site, and the program's own line if that is another


def current_session() -> "Session | None":
    return _SESSIONS[-1] if _SESSIONS else None


def close_inherited_sessions() -> None:
    for session in [x for x in _SESSIONS if x.is_child]:
        session.close()


class Session:
    """Routes each solve to its `Site`, and gives the report when it is closed.

    With an `exchange`, it belongs to a child process: it uses the parent's flags, and leaves the
    report to the parent.
    """

    def __init__(self, flags: Flags, exchange: Exchange | None = None) -> None:
        self.flags, self.is_child = flags, exchange is not None
        self.report, self._resources = Report(self._read, flags), contextlib.ExitStack()
        self._exchange = exchange or Exchange.create(flags)
        self._final: Reading | None = None
        self._start_counting()
        _SESSIONS.append(self)
        if not self.is_child:
            self._resources.enter_context(open_to_children(self._exchange))
            atexit.register(self.close)

    def _start_counting(self) -> None:
        self._sites: dict[Place, dict[object, Site]] = {}
        self._applies: dict[Place, bool] = {}
        self._said = set[str]()

    def after_fork(self) -> None:
        self.is_child = True
        self._exchange.start_afresh()
        self._start_counting()

    def _line_of(self, frame: FrameType) -> str:
        file = frame.f_code.co_filename
        if not file.startswith("<"):
            file = os.path.normpath(os.path.join(self.flags.folder, file))
        return f"{file}:{frame.f_lineno}"

    def _place_of(self, site: FrameType) -> Place:
        frame: FrameType | None = site
        while frame is not None and not is_users(frame.f_globals):
            frame = frame.f_back
        return self._line_of(site), None if frame in (None, site) else self._line_of(frame or site)

    def _is_chosen(self, place: Place) -> bool:
        """Return whether the overrides and the accuracy apply at this place."""
        if place not in self._applies:
            matching = self.flags.matching(*place)
            for site in matching:
                self._exchange.is_first(f"site {site}")  # which tells the report of the match
            self._applies[place] = bool(matching) or not self.flags.sites
        return self._applies[place]

    def solve(
        self, entry: Entry, args: Sequence[object], kwargs: Mapping[str, object], caller: FrameType
    ) -> State:
        """Make the program's call `entry(*args, **kwargs)`, which comes from the frame `caller`."""
        place = self._place_of(caller)
        is_chosen = self._is_chosen(place)
        overrides = dict(self.flags.overrides) if is_chosen else {}
        try:
            call = Call.bound(entry, args, kwargs, overrides)
            kind = solve_key(call)
        except TypeError:  # the solver says best what is wrong with its arguments
            return entry(*args, **kwargs)
        if is_measuring():
            return call.solve({})
        kinds = self._sites.setdefault(place, {})
        if kind not in kinds and len(kinds) >= _MOST_KINDS:
            kind = kind[:-1]
        if kind not in kinds:
            tally = Tally(place[0], call.method, place[1], overrides)
            accuracy = self.flags.accuracy if is_chosen else None
            kinds.setdefault(kind, Site(tally, accuracy, self.flags.measures, self))
        run = current_run()
        # The second run of `estimate_error` must refine the very solves of the first.
        return kinds[kind].solve(call, may_measure=run is None or not run.refined)

    def changed(self, tally: Tally) -> None:
        if self.is_child and self.flags.measures:
            self._exchange.write(tally)

    def say_once(self, tally: Tally, subject: str, text: str) -> None:
        """Print a message about a site, unless some process has printed one on this `subject`."""
        name = name_of(tally.site, tally.caller, self.flags.folder)
        subject = f"{tally.site} {tally.caller} {tally.method} {subject}"
        if subject not in self._said and self._exchange.is_first(subject):
            print(f"torch_gmrk: {name} {text}", file=sys.stderr, flush=True)
        self._said.add(subject)

    def _read(self) -> Reading:
        own = [site.tally for kinds in list(self._sites.values()) for site in list(kinds.values())]
        return self._final or self._exchange.read(own)

    def close(self) -> None:
        if self not in _SESSIONS:
            return
        _SESSIONS.remove(self)
        atexit.unregister(self.close)
        self._resources.close()
        self._final = self._read()
        if self.is_child:
            self._exchange.close(removes=False)
        else:
            finish(self._exchange, self._final)


def _after_fork() -> None:
    reset_after_fork()
    for session in _SESSIONS:
        session.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
