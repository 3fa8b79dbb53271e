"""A meter for each thread, from which a report learns what solves cost without wrapping `func`."""

import contextlib
import threading
import time
from collections.abc import Iterator


class Meter:
    """The calls of `func` and the seconds of all solves made under it, backward ones included."""

    def __init__(self) -> None:
        self.calls, self.seconds = 0, 0.0

    def after_solve(self) -> None:
        """Called when a metered solve has ended. A subclass can pass the new totals on."""


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.meter: Meter | None = None


_state = _ThreadState()


def current_meter() -> Meter | None:
    return _state.meter


@contextlib.contextmanager
def metering(meter: Meter | None) -> Iterator[None]:
    """Count the calls and the time of this block on `meter`. None pauses the counting of calls."""
    before, _state.meter, began = _state.meter, meter, time.perf_counter()
    try:
        yield
    finally:
        _state.meter = before
        if meter is not None and meter is not before:
            meter.seconds += time.perf_counter() - began
            meter.after_solve()
