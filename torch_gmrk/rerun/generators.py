"""Saving and restoring random generators, so that code which runs again draws the same numbers."""

import contextlib
import functools
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ..common.user_code import reachable

# A random source is a generator, a device for PyTorch's default one there, or one of two modules.
DEFAULT_SOURCES = (torch.device("cpu"), random, np.random)
_KINDS = random.Random, np.random.RandomState, np.random.Generator


def reachable_generators(roots: Iterable[object]) -> list[object]:
    """Return the generators of Python and NumPy that the user's code can reach from `roots`.

    They offer no hook that would show which of them a program draws from.
    """
    found = (x for x in reachable(roots) if issubclass(type(x), _KINDS))
    return [x for x in found if not isinstance(x, random.SystemRandom)]


def _saved(source: Any) -> Callable[[], object]:
    """Return a function that puts `source` back into its present state."""
    if isinstance(source, torch.device):
        if source.type == "cpu":
            source = torch.default_generator
        elif source.type == "meta" or not torch.get_device_module(source).is_available():
            return lambda: None
        else:
            state = torch.get_device_module(source).get_rng_state(source)
            return lambda: torch.get_device_module(source).set_rng_state(state, source)
    if isinstance(source, np.random.Generator):
        state = source.bit_generator.state
        return lambda: setattr(source.bit_generator, "state", state)
    if source is random:
        return functools.partial(random.setstate, random.getstate())
    if isinstance(source, random.Random):  # a subclass may do more than we want
        return functools.partial(random.Random.setstate, source, random.Random.getstate(source))
    state = source.get_state() if isinstance(source, torch.Generator) else source.get_state(False)
    return lambda: source.set_state(state)


class SavedGenerators:
    """The saved states of the default generators (CPU, Python and NumPy) and of `sources`."""

    def __init__(self, sources: Iterable[object] = ()) -> None:
        self._sources: list[object] = []
        self._setters: dict[object, Callable[[], object]] = {}
        for source in (*DEFAULT_SOURCES, *sources):
            self.add(source)

    def add(self, source: object) -> None:
        """Save one more source as it is now, unless it has been saved already."""
        key = source if isinstance(source, torch.device) else id(source)
        if key not in self._setters:
            self._sources.append(source)
            self._setters[key] = _saved(source)

    def now(self) -> "SavedGenerators":
        """Return a new save of the same sources, in their present state."""
        return SavedGenerators(self._sources)

    def apply(self) -> None:
        """Put every source back into its saved state."""
        # Of two names for one generator, that which was saved first has the earlier state.
        for setter in reversed(self._setters.values()):
            setter()

    @contextlib.contextmanager
    def restored(self) -> Iterator["SavedGenerators"]:
        """Run a block from the saved states, and undo its draws afterwards.

        Yield the states that will be put back, so that the block can add further sources.
        """
        present = self.now()
        self.apply()
        try:
            yield present
        finally:
            present.apply()
