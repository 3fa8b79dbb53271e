"""The solves that one line of the program makes: their counts, and when they are measured."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import nn

from ..rk.inputs.state import leaves
from ..rk.rerun.generators import python_and_numpy_generators
from ..rk.rerun.meter import Meter, metering
from ..rk.rerun.program_run import running
from ..tuning.batch import TooManyCalls
from ..tuning.computation import relative_error
from ..tuning.search import MOST_CALLS
from .advice import USUAL_ACCURACY, cheapest
from .call import Call, Unmeasurable
from .control import AccuracyControl
from .flags import Flags
from .report import Tally, describe, short_name
from .turns import Turns

# Measurements thin out until they take this share of the calls.
_REPORT_SHARE, _ACCURACY_SHARE = 0.01, 0.05
_SEARCH_SHARE = 0.02


class Listener(Protocol):
    def changed(self, tally: Tally) -> None: ...

    def say_once(self, subject: str, text: str) -> None: ...


def kind_of(call: Call) -> tuple[object, ...]:
    """One line of a library may solve several models, each in training and in evaluation."""
    owner = getattr(call.func, "__self__", call.func)
    first = next(owner.parameters(), None) if isinstance(owner, nn.Module) else None
    code = getattr(call.func, "__code__", type(call.func))
    like = leaves(call.y0)[:1]
    dtypes = tuple(getattr(x, "dtype", None) for x in like)
    return call.entry, call.method, call.adjoint, call.has_event, code, dtypes, id(first)


class Site(Meter):
    """One kind of solve at one line."""

    def __init__(
        self, where: str, method: str, flags: Flags, turns: Turns, listener: Listener
    ) -> None:
        super().__init__()
        self.tally, self._flags, self._turns, self._listener = (
            Tally(where, method),
            flags,
            turns,
            listener,
        )
        self._control = None if flags.accuracy is None else AccuracyControl(flags.accuracy)
        self._due, self._last, self._search_due = 1, 0, 1
        self._failed, self._next_scan = False, 0.0
        self._generators: list[object] = []

    def after_solve(self) -> None:
        self.tally.calls, self.tally.seconds = self.calls, self.seconds
        self._listener.changed(self.tally)

    def solve(self, call: Call, may_measure: bool) -> Any:
        self.tally.solves += 1
        if may_measure and (self._flags.measures or self._control is not None):
            self._measure_if_due(call)
        settings = {} if self._control is None or self._failed else self._control.settings
        with self._turns.solving(), metering(self):
            return call.solve(settings)

    def _is_due(self, call: Call) -> bool:
        if self.tally.solves >= self._due:
            return True
        control = None if self._failed else self._control
        if control is None:
            return False
        call.check_readable()
        return control.is_unlike_those_checked(call)

    def _measure_if_due(self, call: Call) -> None:
        """Whatever goes wrong here, the program goes on."""
        tally, began, reason = self.tally, time.perf_counter(), None
        try:
            if not self._is_due(call):
                return
            solves, self._due = tally.solves, 2 * tally.solves
            call.check_readable()
            with self._turns.alone(), metering(None), running(None), _without_warnings():
                call.probe(self._known_generators())
                self._measure(call, solves)
        except Unmeasurable as error:
            reason = str(error)
        except TooManyCalls:
            reason = f"it takes more than {MOST_CALLS:,} calls of func"
        except Exception as error:
            reason = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0][:200]}"
        self._failed, tally.reason = reason is not None, reason
        tally.measuring_seconds += time.perf_counter() - began
        if self._control is not None:
            self._announce(self._control)

    def _known_generators(self) -> list[object]:
        """Looking for them takes as long as many solves, so the last ones found often serve."""
        if self.seconds >= self._next_scan:
            began, self._generators = time.perf_counter(), python_and_numpy_generators()
            self._next_scan = self.seconds + (time.perf_counter() - began) / _REPORT_SHARE
        return self._generators

    def _measure(self, call: Call, solves: int) -> None:
        if (control := self._control) is None:
            error, calls, cost = self._report(call, solves)
        else:
            cost = min(control.check(call, solves), 6 * control.calls)  # without any search
            error, calls = control.error, control.calls
            self.tally.chosen = control.settings
            self.tally.same = {"settings": control.settings or _own(call), "calls": calls}
        self.tally.add_sample(error, solves - self._last)
        gap, share = (
            (2.5 * solves**0.8, _REPORT_SHARE) if control is None else (solves, _ACCURACY_SHARE)
        )
        self._last, self._due = solves, solves + math.ceil(min(gap, cost / max(calls, 1) / share))

    def _report(self, call: Call, solves: int) -> tuple[float, int, int]:
        """The error, the calls of the solve, and those of the measurement."""
        subject = call.computation(1.0)
        found = subject.results({})
        calls = subject.calls
        subject.exact = call.refined(subject, {})
        error, cost = relative_error(found, subject.exact), subject.calls
        rounding = max(torch.finfo(x.dtype).eps for x in found[0])
        if solves >= self._search_due and math.isfinite(error):
            same = cheapest(call, subject, max(1.05 * error, rounding / 2), calls - 1)
            self.tally.same = same or {"settings": _own(call), "calls": calls}
            self.tally.searched_calls, self.tally.usual = calls, None
            if error < USUAL_ACCURACY / 30:
                self.tally.usual = cheapest(call, subject, USUAL_ACCURACY, calls - 1)
            # Early in training the field says little, so the advice is renewed a few times.
            waiting = (subject.calls - cost) / max(calls, 1) / _SEARCH_SHARE
            self._search_due = min(solves + int(waiting), 16 * solves)
        return _own_share(error, rounding, cost - calls), calls, cost

    def _announce(self, control: AccuracyControl) -> None:
        tally = self.tally
        if tally.reason is not None:
            text = f"keeps its own settings, and may miss the accuracy: {tally.reason}."
        else:
            choice = f"runs with {describe(control.settings)}" if control.settings else ""
            text = (
                f"{choice or 'keeps its own settings'}: error {control.error:.1e} in "
                f"{control.calls} calls. It is checked and tuned again as the program goes on."
            )
        self._listener.say_once(
            f"{tally.site} {tally.method} {tally.reason is None}",
            f"{short_name(tally.site)} {text}",
        )


def _own_share(difference: float, eps: float, refined_calls: int) -> float:
    """A difference without the refined solve's rounding, which is twice that of the solve itself.

    A step takes some five calls, and its rounding has an RMS of a fifth of `eps`.
    """
    rounding = eps / 5 * math.sqrt(refined_calls / 5)
    return difference * math.sqrt(max(1 - (rounding / max(difference, rounding)) ** 2, 1 / 5))


def _own(call: Call) -> dict[str, Any]:
    """The program's settings, as far as they are plain data."""
    plain = (bool, int, float, str)
    given = {name: call.keywords.get(name) for name in ("rtol", "atol")}
    options = (call.keywords.get("options") or {}).items()
    return {
        "method": call.method,
        **{name: value for name, value in given.items() if isinstance(value, plain)},
        "options": {name: value for name, value in options if isinstance(value, plain)},
    }


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
