"""Backpropagation in square-root memory: each run of steps drops its graph, and is replayed later.

`torch.utils.checkpoint` does not serve here. Its reentrant form gives no gradient to the tensors
that `func` closes over. Its other form keeps every node of the graph, which is linear in the steps
and fragments the heap so badly that little resident memory is saved.

A segment runs under autograd like any other code, so its graph shows exactly what it depends on.
If a dependency cannot be named as a tensor, the segment simply keeps its graph.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...common.saved_context import Autocast, RandomState
from ...common.tensors import is_transformed
from ..inputs.state import leaves, rebuild
from .recompute import Ancestry, Spy, age, ancestry, edge, is_input, now, recomputed

March = Callable[[Sequence[Any], int], None]  # takes this many steps with a stepper and listeners

_CHANGED = (
    "With checkpoint=True, func runs again during backward, and it did something else than in the "
    "forward pass. Do not change func, what it closes over or its train/eval mode between the two "
    "(pass per-call tensors in args), or turn checkpoint off."
)


class _Holdings:
    """The tensors that `actors` hold in the attributes that they name in `tensor_attributes`.

    A list is a log that only grows, so only its entries from now on count.
    """

    def __init__(self, actors: Sequence[Any]) -> None:
        self._places: list[tuple[Any, str, int | None]] = []
        pending = list(actors)
        while pending:
            actor = pending.pop()
            for name in getattr(actor, "tensor_attributes", ()):
                value = getattr(actor, name)
                if hasattr(value, "snapshot"):
                    pending.append(value)
                else:
                    self._places.append((actor, name, len(value) if type(value) is list else None))

    def _values(self) -> Iterator[Any]:
        for actor, name, start in self._places:
            yield getattr(actor, name) if start is None else getattr(actor, name)[start:]

    def tensors(self) -> list[Tensor]:
        """Those that need a gradient."""
        return list({id(x): x for x in leaves(list(self._values())) if is_input(x)}.values())

    def made_since(self, start: int) -> list[Tensor]:
        """Those computed since `start`, in an order that a replay repeats."""
        made = [x for x in self.tensors() if x.grad_fn is not None and age(x.grad_fn) > start]
        return sorted(made, key=lambda x: (age(x.grad_fn), x.output_nr))

    def swap(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        table = dict(zip(map(id, old), new, strict=True))
        for (actor, name, start), value in zip(self._places, self._values(), strict=True):
            value = rebuild(value, (table.get(id(x), x) for x in leaves(value)))
            if start is None:
                setattr(actor, name, value)
            else:
                getattr(actor, name)[start:] = value


def _graph_since(start: int, outputs: Sequence[Tensor]) -> Ancestry:
    ages = range(start, now())  # each thread counts for itself, so other nodes may be any age
    return ancestry(outputs, lambda e: age(e[0]) not in ages and not hasattr(e[0], "variable"))


class _Segment:
    """A run of steps, with what it takes to repeat it."""

    def __init__(
        self, march: March, actors: Sequence[Any], length: int, device: torch.device, spying: bool
    ) -> None:
        self._march, self._length, self._spying = march, length, spying
        self._forks = [actor.snapshot() for actor in actors]
        self._autocast, self._random = Autocast(device), RandomState(device)
        self._state = _Holdings(self._forks).tensors()

    def _conditions(self) -> contextlib.ExitStack:
        stack = self._autocast.restored()
        if (
            self._spying and self._forks[0].step_fn.compiled
        ):  # the spy cannot see into compiled code
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        return stack

    def run(self, actors: Sequence[Any], given: Sequence[Tensor]) -> bool:
        """Take the steps and drop their graph. Returns False if it had to be kept."""
        holdings, start = _Holdings(actors), now()
        spy = Spy(start)
        with self._conditions(), spy if self._spying else contextlib.nullcontext():
            self._march(actors, self._length)
        made = holdings.made_since(start)
        if not made or any(
            is_transformed(x) or forward_ad.unpack_dual(x).tangent is not None for x in made
        ):
            return True
        graph, known = _graph_since(start, made), {edge(x): x for x in given} | spy.found
        free = set(map(edge, self._state))
        ends = [link for link in graph.ends if link not in free]
        if not all(link in known for link in ends):
            return False

        values, self._size = [x.detach() for x in made], (len(made), graph.size)
        candidates = [weakref.ref(leaf) for leaf in graph.leaves if edge(leaf) not in free]
        holdings.swap(made, values)
        del made, graph  # the leaves that func made for itself go with them
        survivors = [leaf for reference in candidates if (leaf := reference()) is not None]
        self._fixed = [known[link] for link in ends] + survivors
        holdings.swap(values, recomputed(self._replay, values, self._state, self._fixed))
        return True

    def _replay(self, state: Sequence[Tensor]) -> list[Tensor]:
        actors = [actor.snapshot() for actor in self._forks]
        holdings, start = _Holdings(actors), now()
        holdings.swap(self._state, state)
        with self._conditions(), self._random.restored():
            self._march(actors, self._length)
        made = holdings.made_since(start)
        graph = ancestry(made, set(map(edge, self._fixed)).__contains__)
        # A view may be a time on which func set requires_grad; the replay has made its own.
        used = set(graph.ends)
        missing = any(edge(x) not in used for x in self._fixed if x._base is None)
        if missing or (len(made), graph.size) != self._size:
            raise RuntimeError(_CHANGED)
        return made


def march_in_segments(march: March, actors: Sequence[Any], args: Any, device: torch.device) -> None:
    """Run a stepper, `actors[0]`, and its listeners to the end.

    Segments lengthen as they go, so that N steps make about 4 sqrt(N) of them, of at most
    sqrt(N) / 2 steps: a step's graph holds many times the one state that a segment keeps.
    """
    given, count, spying = list(filter(is_input, leaves(args))), 0, False
    while not actors[0].done:
        segment = _Segment(march, actors, 1 + count // 8, device, spying)
        spying |= not segment.run(actors, given)
        count += 1
