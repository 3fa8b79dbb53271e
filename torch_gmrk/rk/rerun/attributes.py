"""The Python state next to `func`: counters, logs, and noise that it draws once and keeps."""

import contextlib
import functools
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

from torch import nn

from .modules import watching_modules

_MISSING = object()
_MOST_ITEMS = 100_000  # of a container that is copied
# Those that `nn.Module` keeps for itself.
_MODULES_OWN = frozenset(vars(nn.Module()))


class _Saver:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack, self._seen = stack, set[int]()

    def save(self, owner: Any) -> None:
        """An object's attributes or a function's variables, and the containers among them."""
        if id(owner) in self._seen or isinstance(owner, (type, types.ModuleType)):
            return
        self._seen.add(id(owner))
        if isinstance(owner, nn.modules.lazy.LazyModuleMixin):  # its first call completes it
            return
        if isinstance(owner, types.MethodType):
            self.save(owner.__self__)
            self.save(owner.__func__)
        elif isinstance(owner, functools.partial):
            self.save(owner.func)
        elif isinstance(owner, types.FunctionType):
            self._variables(owner)
        elif callable(owner):
            self.save(getattr(type(owner), "forward", type(owner).__call__))
        if isinstance(attributes := getattr(owner, "__dict__", None), dict):
            self._contents(attributes)
            for name in attributes.keys() - _MODULES_OWN:
                self._contents(attributes[name])

    def _variables(self, function: types.FunctionType) -> None:
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                self._stack.callback(setattr, cell, "cell_contents", cell.cell_contents)
                self._contents(cell.cell_contents)
        for name in function.__code__.co_names:
            if (value := function.__globals__.get(name, _MISSING)) is not _MISSING:
                self._stack.callback(function.__globals__.__setitem__, name, value)
                self._contents(value)

    def _contents(self, value: Any) -> None:
        if isinstance(value, (list, deque, dict, set)) and len(value) <= _MOST_ITEMS:
            self._stack.callback(_put_back, value, _items(value))


def _items(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _put_back(container: Any, items: list[Any]) -> None:
    if list(map(id, _items(container))) == list(map(id, items)):
        return
    container.clear()
    if isinstance(container, dict):
        for key, value in zip(items, items[len(items) // 2 :], strict=False):
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(items)


@contextlib.contextmanager
def attributes_restored(*known: object) -> Iterator[None]:
    """Those of the `known` objects and of every module that runs are put back after the block."""
    with contextlib.ExitStack() as stack:
        saver = _Saver(stack)
        for each in known:
            saver.save(each)
        with watching_modules(saver.save, known):
            yield
