"""The solves that one line of the program makes: their counts, and when they are measured."""

import contextlib
import math
import signal
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from torch import nn

from ..common.compat import in_backward_pass
from ..common.hints import Result, State
from ..rerun.meter import Meter, metering
from ..rerun.stand_ins import CannotCopy, Sharing, TryAgain
from ..rk.inputs.state import leaves
from .call import ON_GRID, Call
from .control import AccuracyControl, OutOfReach
from .launcher.advice import describe
from .launcher.tally import Tally
from .measure import Measurer, can_fuse, may_fuse
from .replica import Replica, Unmeasurable, Unrepeatable, check_readable, measuring

# Measurements thin out until they take this share of the calls.
_REPORT_SHARE, _ACCURACY_SHARE = 0.01, 0.05
_FUSING_SECONDS = 2.0  # the time in solves from which a kernel can save its compile time
_HARDER = 2.0  # a solve with this many times the calls of any earlier one triggers a check
_PAUSE = 400  # solves without a check after a failed search, whose budget is 5% of their calls
_REMEMBERED = 256  # the settings of so many solves are kept, for a checkpoint's second run


class Listener(Protocol):
    def changed(self, tally: Tally) -> None: ...

    def say_once(self, tally: Tally, subject: str, text: str) -> None: ...


def solve_key(call: Call) -> tuple[object, ...]:
    """Return a key that is equal for solves that can share their settings and their tally.

    One line of a library may solve several models, each in training and in evaluation.
    """
    owner = getattr(call.func, "__self__", call.func)
    is_module = isinstance(owner, nn.Module)
    first = next(owner.parameters(), None) if is_module else None
    code = getattr(call.func, "__code__", type(call.func)), is_module and owner.training
    dtypes = tuple(getattr(x, "dtype", None) for x in leaves(call.y0)[:1])
    return call.entry, call.method, call.adjoint, call.has_event, code, dtypes, id(first)


def _reason(error: Exception) -> str:
    """Return why a measurement has failed. An error from a signal handler is the program's own."""
    handlers = {getattr(signal.getsignal(x), "__code__", None) for x in signal.valid_signals()}
    if any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__)):
        raise error
    if isinstance(error, (Unmeasurable, CannotCopy)):
        return str(error)
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0][:200]}"


class Site(Meter):
    """One kind of solve at one line.

    With an accuracy, a copy is checked before the program's solve. For a report alone, the copy is
    made after it, and measures the program's own result.
    """

    def __init__(
        self, tally: Tally, accuracy: float | None, measures: bool, listener: Listener
    ) -> None:
        super().__init__()
        self.tally, self._listener, self._sharing = tally, listener, Sharing.AS_FOUND
        self._control = None if accuracy is None else AccuracyControl(accuracy)
        self._measurer = Measurer(tally) if measures and accuracy is None else None
        self._due, self._last, self._most_calls = 1, 0, 0
        self._has_failed, self._may_fuse = False, measures
        self._recent: deque[tuple[object, dict[str, Any]]] = deque(maxlen=_REMEMBERED)

    def after_solve(self) -> None:
        self.tally.calls, self.tally.seconds = self.calls, self.seconds
        self._listener.changed(self.tally)

    def solve(self, call: Call, may_measure: bool) -> State:
        """Make the program's solve, with the check before it or the measurement after it."""
        self.tally.solves += 1
        is_repeat, settings, before = in_backward_pass(), {}, self.calls
        may_measure = may_measure and not is_repeat
        if self._control is not None:
            settings = self._tuned(call, self._control, may_measure, is_repeat)
        with metering(self):
            result = call.solve(settings)
        if self._control is not None:
            if 0 < _HARDER * self._most_calls < self.calls - before:
                self._due = 0
            self._most_calls = max(self._most_calls, self.calls - before)
        if may_measure and self._measurer is not None and self.tally.solves >= self._due:
            with self._attempt():
                self._measure(call, result, self._measurer)
        if may_measure and self._may_fuse and self.seconds > _FUSING_SECONDS and self.calls > 50:
            self._look_for_kernel(call)
        return result

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[None]:
        """Run a measurement. If it fails, record the reason and let the program go on."""
        tally, began = self.tally, time.perf_counter()
        try:
            with measuring():
                yield
        except Exception as error:
            pause = _PAUSE if isinstance(error, OutOfReach) else 0
            tally.reason, self._due = _reason(error), 2 * tally.solves + pause
        tally.measuring_seconds += time.perf_counter() - began
        self._listener.changed(tally)

    def _on_a_copy(self, call: Call, use: Callable[[Replica], Result]) -> Result:
        """Return `use(replica)`, with a new copy whenever large tensors must be shared anew."""
        check_readable(call)
        while True:
            try:
                return use(Replica(call, self._sharing))
            except TryAgain as again:
                self._sharing = again.sharing

    def _note(self, error: float, gap: float) -> None:
        """Record a measurement, and put the next one `gap` solves later."""
        tally = self.tally
        tally.add_sample(error, max(tally.solves - self._last, 1))
        tally.reason, self._last, self._due = None, tally.solves, tally.solves + math.ceil(gap)

    def _measure(self, call: Call, result: State, measurer: Measurer) -> None:
        solves = self.tally.solves
        if solves >= self._due:  # unless another thread has just done it
            error, cost = self._on_a_copy(call, lambda x: measurer.measure(x, call.outputs(result)))
            calls = max(self.calls / solves, 1)
            self._note(error, min(2.5 * solves**0.8, cost / calls / _REPORT_SHARE))

    def _look_for_kernel(self, call: Call) -> None:
        self._may_fuse, reason = False, self.tally.reason
        if reason is None and may_fuse(call):
            with self._attempt():
                self.tally.is_fusable = self._on_a_copy(call, can_fuse)
            self.tally.reason = None

    def _tuned(
        self, call: Call, control: AccuracyControl, may_check: bool, is_repeat: bool
    ) -> dict[str, Any]:
        """Return the settings for a solve. A checkpoint's second run gets those of its first."""
        try:
            check_readable(call)
            key = call.size, call.ends
        except Exception:  # such a solve is not checked
            key = None
        if is_repeat:
            for entry in reversed(self._recent.copy()):
                if entry[0] == key:
                    self._recent.remove(entry)
                    return entry[1]

        def is_due() -> bool:
            is_new = (
                key is not None and not self._has_failed and control.is_unlike_those_checked(call)
            )
            return self.tally.solves >= self._due or is_new

        if may_check and is_due():
            with self._attempt():
                if is_due():  # unless another thread has just done it
                    self._check(call, control)
            self._announce(control)
        self._recent.append((key, control.settings))
        return control.settings

    def _check(self, call: Call, control: AccuracyControl) -> None:
        tally, solves = self.tally, self.tally.solves

        def say(text: str) -> None:
            self._listener.say_once(tally, "tuning", text)

        try:
            cost = self._on_a_copy(call, lambda x: control.check(x, solves, say))
        except Exception as error:
            self._has_failed = True
            if isinstance(error, Unrepeatable):  # step control would chase its noise
                control.settings = {}
            control.fall_back(call)
            tally.chosen = control.settings or None
            raise
        self._has_failed, tally.chosen = False, control.settings
        tally.same = {
            "settings": _shown(control.settings) or call.own_settings(),
            "calls": control.calls,
        }
        # A search is not counted, since few checks have one.
        self._note(
            control.error, min(solves, min(cost / max(control.calls, 1), 6) / _ACCURACY_SHARE)
        )

    def _announce(self, control: AccuracyControl) -> None:
        """Tell the user, once, which settings the site runs with."""
        tally, settings = self.tally, control.settings
        choice = f"runs with {describe(_shown(settings))}" if settings else "keeps its own settings"
        if settings.get("options", {}).get(ON_GRID):
            choice += ", within the program's own steps"
        if tally.reason is not None:
            text = f"{choice}, and may miss the accuracy: {tally.reason}."
        else:
            text = (
                f"{choice}. On the solve that was checked, that gave an error of "
                f"{control.error:.1e} in {control.calls} calls. Later solves have step control, "
                "and only some of them are checked."
            )
        self._listener.say_once(tally, str(tally.reason is None), text)


def _shown(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings as keywords that `odeint` takes."""
    options = {k: v for k, v in settings.get("options", {}).items() if k != ON_GRID}
    return settings and settings | {"options": options}
