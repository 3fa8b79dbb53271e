"""Copies of the package's own objects, wrappers around the user's functions, and small caches."""

from collections.abc import Callable
from typing import TypeVar

from .hints import Func

Key = TypeVar("Key")
Kind = TypeVar("Kind")


def shallow_copy(original: Kind) -> Kind:
    """Return `copy.copy(original)` for a plain class, in a fifth of the time."""
    copied = object.__new__(type(original))
    vars(copied).update(vars(original))
    return copied


class Wrapper:
    """A callable around a user's function. Traces and warnings are keyed by that function.

    Attributes:
        variant: An extra key, for wrappers of one function that cannot share a trace.
    """

    function: Func
    variant: object = None


def get_or_make(cache: dict[Key, Kind], key: Key, make: Callable[[], Kind], limit: int) -> Kind:
    """Return `cache[key]`, or store `make()` there. A full cache drops its oldest entry."""
    if key not in cache:
        if len(cache) >= limit:
            del cache[next(iter(cache))]
        cache[key] = make()
    return cache[key]
