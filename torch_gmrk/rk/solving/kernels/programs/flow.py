"""Branches, loops and variables of a program, for code that also runs eagerly.

`rk/stepping/grid/namespaces.py` describes the interface. The body of a branch or a loop is traced
once. In the kernel it runs for a whole block of members if its condition holds for any of them.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace

import torch
from torch import Tensor

from .....common.hints import Tree
from .....compiler.program import Program
from ....inputs.state import leaves, map_leaves
from ....stepping.grid.namespaces import TENSORS
from .solver import Solver


class Structure:
    """A nested structure of tensors, with each tensor held in a variable of the program."""

    def __init__(self, program: Program, first: Tree) -> None:
        self._like = first
        self._variables = [program.variable(x) for x in _tensors(first)]

    def get(self) -> Tree:
        remaining = iter(self._variables)
        return map_leaves(self._like, lambda _: next(remaining).value)

    def set(self, new: Tree, members: Tensor | None = None) -> None:
        """Replace the values of these members; by default, of all."""
        for variable, value in zip(self._variables, _tensors(new), strict=True):
            if members is None:
                variable.value = value
            else:
                variable.set_where(members, value)


def _tensors(tree: Tree) -> list[Tensor]:
    return [x for x in leaves(tree) if isinstance(x, Tensor)]


class Variables:
    """A namespace whose attributes are variables of the program.

    An assignment changes only the members in the mask `members()`, or all if that is None.
    """

    def __init__(
        self, program: Program, first: dict[str, Tree], members: Callable[[], Tensor | None]
    ) -> None:
        structures = {name: Structure(program, x) for name, x in first.items()}
        vars(self).update(_structures=structures, _members=members)

    def __getattr__(self, name: str) -> Tree:
        return self._structures[name].get()

    def __setattr__(self, name: str, value: Tree) -> None:
        self._structures[name].set(value, self._members())


def control_flow(solver: Solver) -> SimpleNamespace:
    """Return the namespace `TENSORS`, extended with `branch`, `loop`, `each` and `variables`.

    A call of `func` in a body is counted only for the members that meet the body's condition.
    """
    program = solver.program

    def branch(members: Tensor, unless: Tensor | None = None) -> Iterator[None]:
        if unless is not None:
            wanted = program.variable(members)
            with program.when(unless):
                wanted.value = members & False
            members = wanted.value
        with program.when(members), solver.only(members):
            yield

    def loop(condition: Callable[[], Tensor]) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(solver.only(stack.enter_context(program.loop(condition))))
            yield

    def each(values: Iterable[float], condition: Callable[[], Tensor]) -> Iterator[Tensor]:
        listed, index = list(values), program.variable(solver.zero)
        for _ in loop(lambda: condition() & (index.value < len(listed))):
            number, value = index.value, solver.zero + listed[0]
            for i, other in enumerate(listed[1:], 1):
                value = torch.where(number == i, other, value)
            yield value.reshape(())  # without an axis, it does not widen float32
            index.value = number + 1

    def variables(**first: Tree) -> Variables:
        return Variables(program, first, lambda: None)

    return SimpleNamespace(
        **vars(TENSORS), branch=branch, loop=loop, each=each, variables=variables
    )
