"""Carries a program's run into the tasks that it gives to thread pools.

Python has no hook for that, so the pools' methods are wrapped for as long as any run lasts.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from typing import Any

from .modules import current_watchers, watched_by
from .program_run import current_run, running

_POOL_METHODS = (
    "apply_async",
    "map",
    "map_async",
    "starmap",
    "starmap_async",
    "imap",
    "imap_unordered",
)
_METHODS = [(ThreadPoolExecutor, "submit"), *((ThreadPool, name) for name in _POOL_METHODS)]
_LOCK, _WRAPPED = threading.Lock(), contextlib.ExitStack()
_users = 0


def _in_this_run(task: Callable[..., Any]) -> Callable[..., Any]:
    run, watchers = current_run(), current_watchers()
    if run is None:
        return task
    run.note_first_call()  # tasks start in any order, so none can be compared between the runs

    def carried(*args: Any, **kwargs: Any) -> Any:
        with running(run, inside_solve=True), watched_by(watchers):
            return task(*args, **kwargs)

    return carried


def _wrap(pool: type, name: str) -> None:
    method = getattr(pool, name)

    @functools.wraps(method)
    def carrying(self: object, /, *args: Any, **kwargs: Any) -> Any:
        if args:
            args = (_in_this_run(args[0]), *args[1:])
        elif "func" in kwargs:
            kwargs["func"] = _in_this_run(kwargs["func"])
        return method(self, *args, **kwargs)

    if name in vars(pool):
        _WRAPPED.callback(setattr, pool, name, method)
    else:
        _WRAPPED.callback(delattr, pool, name)
    setattr(pool, name, carrying)


@contextlib.contextmanager
def following_pools() -> Iterator[None]:
    global _users
    with _LOCK:
        _users += 1
        for pool, name in _METHODS if _users == 1 else ():
            _wrap(pool, name)
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _WRAPPED.close()
