"""Keeps a measurement apart from the solves of other threads, whose modules it may share."""

import contextlib
import threading
from collections.abc import Iterator

from .call import Unmeasurable

# A solve may itself wait for a thread that is held up here, so no wait is for ever.
_PATIENCE = 30.0  # seconds


class Turns:
    """Any number of solves may run at once, or one measurement."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._solving: list[int] = []  # their threads
        self._measuring: int | None = None

    @property
    def is_measuring_here(self) -> bool:
        return self._measuring == threading.get_ident()

    @contextlib.contextmanager
    def solving(self) -> Iterator[None]:
        me = threading.get_ident()
        with self._changed:
            self._changed.wait_for(lambda: not self._measuring or me in self._solving, _PATIENCE)
            self._solving.append(me)
        try:
            yield
        finally:
            with self._changed:
                self._solving.remove(me)
                self._changed.notify_all()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        me, busy = threading.get_ident(), Unmeasurable("other threads keep solving")
        try:
            with self._changed:
                if not self._changed.wait_for(lambda: not self._measuring, _PATIENCE):
                    raise busy
                self._measuring = me
                if not self._changed.wait_for(lambda: set(self._solving) <= {me}, _PATIENCE):
                    raise busy
            yield
        finally:
            with self._changed:
                self._measuring = None if self._measuring == me else self._measuring
                self._changed.notify_all()
