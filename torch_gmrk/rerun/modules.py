"""Which modules a piece of code runs, learnt by watching it through a global hook."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import nn

from ..common.compat import GlobalPreHook

Watcher = Callable[[nn.Module], None]


class _ThreadState(threading.local):
    watchers: tuple[Watcher, ...] = ()


_state = _ThreadState()


def announce(objects: Iterable[object]) -> None:
    """Show this thread's watchers the modules, and the owners of methods, among `objects`."""
    for watcher in _state.watchers:
        for each in objects:
            owner = getattr(each, "__self__", each) if not isinstance(each, nn.Module) else each
            if isinstance(owner, nn.Module):
                watcher(owner)


def _before_forward(module: nn.Module, inputs: object) -> None:
    if not torch.compiler.is_compiling():
        announce([module])


_HOOK = GlobalPreHook(_before_forward)


@contextlib.contextmanager
def watching_modules(on_first_sight: Watcher, known: Iterable[object] = ()) -> Iterator[None]:
    """Call `on_first_sight` once for each module, before it or a parent runs on this thread.

    No hook sees a call of a method, or a call inside a compiled function. Such modules are reported
    only if they are in `known`, or are passed to `announce`.
    """
    seen: dict[int, nn.Module] = {}

    def watcher(parent: nn.Module) -> None:
        if id(parent) not in seen:
            for module in parent.modules():
                if id(module) not in seen:
                    seen[id(module)] = module
                    on_first_sight(module)

    with watched_by((*_state.watchers, watcher)), _HOOK.installed():
        announce(list(known))
        yield


@contextlib.contextmanager
def watching_all_threads() -> Iterator[None]:
    """Let this thread's watchers see the modules of the threads that have none."""
    before, _ThreadState.watchers = _ThreadState.watchers, _state.watchers
    try:
        yield
    finally:
        _ThreadState.watchers = before


@contextlib.contextmanager
def watched_by(watchers: tuple[Watcher, ...]) -> Iterator[None]:
    """Replace this thread's watchers inside a block."""
    before, _state.watchers = vars(_state).get("watchers"), watchers
    try:
        yield
    finally:
        if before is None:
            del _state.watchers  # so that the class's default shows again
        else:
            _state.watchers = before
