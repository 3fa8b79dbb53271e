"""The objects that a callable may use, found without calling it."""

import contextlib
import functools
import inspect
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

_SEARCH_DEPTH, _SEARCH_WIDTH = 6, 1000


def reachable(*roots: object) -> list[object]:
    """The roots, and whatever is a few references away from them."""
    found: dict[int, object] = {}
    level = list(roots)
    for _ in range(_SEARCH_DEPTH):
        following: list[object] = []
        for value in level[:_SEARCH_WIDTH]:
            if id(value) not in found:
                found[id(value)] = value
                following += [] if isinstance(value, Tensor) else _referents(value)
        level = following
    return list(found.values())


def modules_among(objects: Iterable[object]) -> list[nn.Module]:
    """The modules and all their submodules, each once."""
    parents = [x for x in objects if isinstance(x, nn.Module)]
    return list({id(module): module for parent in parents for module in parent.modules()}.values())


def _referents(value: object) -> list[object]:
    """What `value` refers to, short of numbers, classes and Python modules."""
    parts: Iterable[object]
    if inspect.isfunction(value):
        names = value.__code__.co_names
        parts = [
            *_closure(value),
            *(value.__defaults__ or ()),
            *(value.__globals__[name] for name in names if name in value.__globals__),
        ]
    elif inspect.ismethod(value):
        parts = [value.__self__, value.__func__]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, dict):
        parts = value.values()
    elif isinstance(value, (tuple, list)):
        parts = value[:_SEARCH_WIDTH]
    else:
        parts = getattr(value, "__dict__", {}).values()
    plain = (type(None), int, float, str, type, type(torch))
    useful = (part for part in parts if not isinstance(part, plain))
    return [part for part in useful if not (isinstance(part, (dict, set)) and not part)]


def _closure(function: object) -> Iterator[object]:
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents
