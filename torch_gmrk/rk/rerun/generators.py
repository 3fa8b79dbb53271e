"""The state of random generators."""

import contextlib
import functools
import gc
import itertools
import operator
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch

# A random source is a generator, a device for PyTorch's default one there, or one of two modules.
DEFAULT_SOURCES = (torch.device("cpu"), random, np.random)


def python_and_numpy_generators() -> list[object]:
    """All that exist. They offer no hook that would show which of them a program draws from."""
    kinds = [random.Random, np.random.RandomState, np.random.Generator]
    for kind in kinds:
        kinds += kind.__subclasses__()
    wanted = {kind for kind in kinds if not issubclass(kind, random.SystemRandom)}
    # No bytecode may run while all objects are held, or another thread could find a tuple that it
    # is still building to be shared. So this is one lazy chain of built-in functions.
    objects = itertools.chain.from_iterable(map(gc.get_objects, [None]))
    groups = itertools.filterfalse(wanted.isdisjoint, itertools.groupby(objects, type))
    return list(itertools.chain.from_iterable(map(operator.itemgetter(1), groups)))


def _saved(source: Any) -> Callable[[], object]:
    """A function that puts `source` back into its present state."""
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
    """The default generators of the CPU, Python and NumPy, and further `sources`."""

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
        """The present state of the same sources."""
        return SavedGenerators(self._sources)

    def apply(self) -> None:
        # Of two names for one generator, that which was saved first has the earlier state.
        for setter in reversed(self._setters.values()):
            setter()

    @contextlib.contextmanager
    def restored(self) -> Iterator["SavedGenerators"]:
        """The block starts from the saved state. It gets the one that will be put back after it."""
        present = self.now()
        self.apply()
        try:
            yield present
        finally:
            present.apply()
