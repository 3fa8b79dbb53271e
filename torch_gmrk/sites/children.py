"""Passing the flags of `patch_torchdiffeq` on to the processes that the program starts."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator

from .launcher.exchange import STARTUP, VARIABLE, Exchange, environment_for

_FOLLOW = "import runpy; runpy.run_path(path)['follow'](text)"


class _Follower:
    """When a child of `multiprocessing` unpickles this, it takes on the flags.

    The children of a fork server inherit that server's environment, which may be out of date. But
    each gets a pickle of its parent's configuration, and so of this object.
    """

    def __init__(self, text: str | None) -> None:
        self._text = text

    def __reduce__(self) -> tuple[object, ...]:
        path = os.path.join(STARTUP, "sitecustomize.py")
        return exec, (_FOLLOW, {"path": path, "text": self._text})


def _pass_on(text: str | None) -> None:
    for name, value in environment_for(text, os.environ).items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    getattr(multiprocessing.current_process(), "_config", {})[VARIABLE] = _Follower(text)


@contextlib.contextmanager
def open_to_children(exchange: Exchange) -> Iterator[None]:
    """Make each Python that is started in this block patch torchdiffeq when it imports it."""
    before = os.environ.get(VARIABLE)
    _pass_on(exchange.describe())
    try:
        yield
    finally:
        _pass_on(before)
