"""Copies of the package's own objects, and wrappers around the user's functions."""

from typing import Any, TypeVar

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

    function: Any
    variant: object = None
