"""How a solve finds the signals that `func` calls, so that its steps can end on their knots.

A `Signal` records each of its calls in the log of the solve that is running on this thread. After
each call of `func` the solve reviews the log, and restarts if it shows knots that were not known.
"""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor

from ...common.compat import is_exporting_strictly
from ...common.hints import Result
from ...common.tensors import Array, is_plain_cpu
from ...common.user_code import warn

_MOST_RESTARTS = 200
_COMPARED_CALLS = 8  # the first calls, in which a signal's argument is compared with `t`


class NewKnots(Exception):
    """Raised to restart a solve, since `func` has called a signal that it did not know of."""


class LoggedSignal(Protocol):
    """What a solve needs to know of a `Signal`.

    Attributes:
        knots: Its times, of shape (K,) or (K, B).
        content: A key that is equal for signals with equal `knots` and `has_stops`.
        has_stops: Whether steps must end on its knots.
    """

    values: Tensor
    knots: Array
    content: tuple[object, ...]
    has_stops: bool


_Caches: TypeAlias = "weakref.WeakKeyDictionary[LoggedSignal, dict[Hashable, Any]]"


class SignalLog:
    """The record of the signals that one solve calls.

    Args:
        knots: The knots that are known from the start.
        stand_ins: Maps the `id` of a signal's values to a tensor that the signal uses instead. The
            adjoint takes its gradients with respect to these.

    Attributes:
        knots: For each signal with stops, its times, of shape (K,) or (K, B).
        called: The calls since the last review: each signal, with its time if that can be kept.
        signals: Each signal's cache; see `remembered`. Signals of nested solves are listed too.
    """

    def __init__(
        self, knots: tuple[Array, ...] = (), stand_ins: dict[int, Tensor] | None = None
    ) -> None:
        self.knots, self._outer = knots, _state.logs[-1]
        self.stand_ins: dict[int, Tensor] | None = stand_ins
        if stand_ins is None and self._outer is not None:
            self.stand_ins = self._outer.stand_ins
        self.called: list[tuple[LoggedSignal, Tensor | None]] = []
        self._signals: _Caches | None = None  # made on demand, since most solves have no signal
        self._contents: set[object] = set()
        self._reviews = 0

    @property
    def signals(self) -> _Caches:
        if self._signals is None:
            self._signals = weakref.WeakKeyDictionary()
        return self._signals

    def seen(self) -> list[LoggedSignal]:
        """Return the signals that have been called and have not been garbage collected."""
        return [] if self._signals is None else list(self._signals)

    def note(self, signal: LoggedSignal, t: Tensor | None) -> None:
        """Record a call of `signal` at the time `t`, for the next `review`."""
        self.called.append((signal, t))

    def remembered(self, signal: LoggedSignal, key: Hashable, make: Callable[[], Result]) -> Result:
        """Return `make()`, which is computed once in this solve for each signal and `key`."""
        known = self.signals.setdefault(signal, {})
        if key not in known:
            known[key] = make()
        return known[key]

    def review(self, t: Tensor | None, is_first_call: bool = False) -> None:
        """Process the signals that `func` called at the time `t`. Raise `NewKnots` to restart.

        A restart is needed for new knots, and for a new signal without stops after the first call.
        """
        called, self.called, restarts = self.called, [], False
        for signal, _ in called:
            if signal.content not in self._contents:
                self._contents.add(signal.content)
                is_new = signal.has_stops and not any(x is signal.knots for x in self.knots)
                self.knots += (signal.knots,) * is_new
                # A signal fills its cache at its first call, which must precede any checkpoint.
                restarts |= is_new or not (is_first_call or signal.has_stops)
            self.add(signal)
        if restarts:
            raise NewKnots
        if t is not None and self._reviews < _COMPARED_CALLS:
            self._reviews += 1
            self._compare_times([(x, given) for x, given in called if given is not None], t)

    def add(self, signal: LoggedSignal) -> None:
        """List `signal` in this log and in the logs of the enclosing solves."""
        self.signals.setdefault(signal, {})
        if self._outer is not None:
            self._outer.add(signal)

    def _compare_times(self, called: list[tuple[LoggedSignal, Tensor]], t: Tensor) -> None:
        """Warn if a signal with stops was called only at times other than the solve's `t`."""
        if not called or not all(map(is_plain_cpu, [t, *(given for _, given in called)])):
            return
        now = t.detach().unique()
        in_time = {x for x, given in called if torch.isin(given, now.to(given.dtype)).all()}
        if any(signal.has_stops and signal not in in_time for signal, _ in called):
            self._reviews = _COMPARED_CALLS
            warn(
                "func calls a Signal with another time than its own t, so the steps cannot end on "
                "the signal's knots, and may miss a short pulse. For a delay, write "
                "Signal(times + delay, values)(t) instead of Signal(times, values)(t - delay)."
            )

    def run(self, solve: Callable[[tuple[Array, ...]], Result]) -> Result:
        """Return `solve(knots)`, restarting it with more knots whenever it meets new ones."""
        for _ in range(_MOST_RESTARTS):
            try:
                return with_log(self, solve, self.knots)
            except NewKnots:
                continue
        raise ValueError(
            f"func has called {_MOST_RESTARTS} signals with different times, one after another. "
            "Make each Signal once, outside func, and join those that follow each other."
        )


class _InGraph:
    """The log of a solve that is traced into the user's graph, where knots are not supported."""

    called, stand_ins = (), None

    def note(self, signal: LoggedSignal, t: Tensor | None) -> None:
        if signal.has_stops:
            raise NewKnots

    def remembered(self, signal: LoggedSignal, key: Hashable, make: Callable[[], Result]) -> Result:
        return make()

    def add(self, signal: LoggedSignal) -> None:
        pass


IN_GRAPH: Any = _InGraph()


class _ThreadState(threading.local):
    def __init__(self) -> None:
        # A stack whose top is the current log. torch 2.5 cannot trace a write to an attribute here.
        self.logs: list[SignalLog | None] = [None]


_state = _ThreadState()


def current_log() -> SignalLog | None:
    """Return the log of the solve that is running on this thread, or None.

    Strict export warns of any write to the thread's state, so there the log is always `IN_GRAPH`.
    """
    return IN_GRAPH if is_exporting_strictly() else _state.logs[-1]


def with_log(log: SignalLog | None, function: Callable[..., Result], *arguments: object) -> Result:
    """Return `function(*arguments)`, with the signals that it calls reporting to `log`."""
    if log is IN_GRAPH and is_exporting_strictly():
        return function(*arguments)
    _state.logs.append(log)
    try:
        return function(*arguments)
    finally:
        _state.logs.pop()


def review_signals(t: Tensor | None, is_first_call: bool = False) -> None:
    """Review the current log, if any signal was called. Call this after each call of `func`."""
    log = _state.logs[-1]
    if log is not None and log.called:
        log.review(t, is_first_call)
