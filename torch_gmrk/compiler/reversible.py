"""Programs whose backward pass is derived from their statements.

The forward program pushes, for each operation that it runs, the operation's inputs and then its
number. The backward program pops one number after another and backpropagates through that
operation. So it needs no copy of the forward program's branches and loops, however deeply they are
nested.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .program import Program, Subroutine, Variable

# Writes an operation's backward step, given the mask of the members that ran it and its saved
# tensors.
Undo = Callable[["Reversal", Tensor, list[Tensor]], None]


class _Operation(NamedTuple):
    saved: list[Tensor]  # only their shapes and dtypes count
    undo: Undo


def _by_dtype(tensors: Sequence[Tensor]) -> list[list[int]]:
    """Group the tensors' positions into float32 and all others, leaving out an empty group."""
    single = [x.dtype is torch.float32 for x in tensors]
    groups = [[i for i, x in enumerate(single) if x is wanted] for wanted in (True, False)]
    return [group for group in groups if group]


def _stored_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float32 if tensor.dtype is torch.float32 else torch.float64


class Reversible:
    """Writes differentiable statements into a forward program, and derives the backward program.

    A variable that has a cotangent must be written only through these methods, and starts as a
    constant. If `taped` is false, the methods write plain statements and push nothing.
    """

    def __init__(self, program: Program, taped: bool) -> None:
        self.program, self._taped = program, taped
        self._variables: dict[Variable, Tensor] = {}
        self._operations: list[_Operation] = []
        self._subroutines: dict[object, Subroutine] = {}
        if taped:
            program.push(torch.zeros(1, dtype=torch.float64))

    def variable(self, first: Tensor) -> Variable:
        """Return a variable that has a cotangent."""
        variable = self.program.variable(first)
        self._variables[variable] = first
        return variable

    def record(self, members: Tensor, saved: Sequence[Tensor], undo: Undo) -> None:
        """Put an operation that the caller has just written on the tape.

        In the backward program, `undo` gets the values of `members` and `saved` back.
        """
        if self._taped:
            self._operations.append(_Operation([members, *saved], undo))
            given = [x.to(_stored_dtype(x)) for x in (members, *saved)]
            for group in _by_dtype(given):
                self.program.push(*(given[i] for i in group))
            self.program.push(torch.full((1,), len(self._operations), dtype=torch.float64))

    def assign(
        self,
        members: Tensor,
        targets: Sequence[Variable],
        compute: Callable[..., Sequence[Tensor]],
        sources: Sequence[Variable],
        *constants: Tensor,
    ) -> list[Tensor]:
        """For the `members`, set the targets to the first results of a pure function.

        It is called as `compute(members, *sources, *constants)`. Its further results have no
        derivative, and are returned. Each function is traced once.
        """
        values = [x.value for x in sources]
        if compute not in self._subroutines:
            self._subroutines[compute] = self.program.subroutine(compute, values, constants)
        subroutine = self._subroutines[compute]
        results = self.program.run(subroutine, members, *values, *constants)
        self.program.evaluate(*results)
        for target, result in zip(targets, results, strict=False):
            target.set_where(members, result)

        def undo(reversal: Reversal, members: Tensor, saved: list[Tensor]) -> None:
            reversal.through(subroutine, members, saved, targets, sources)

        self.record(members, [*values, *constants], undo)
        return results[len(targets) :]

    def load(self, members: Tensor, target: Variable, name: str, row: Tensor) -> None:
        """Read a row of a buffer. The backward program writes its cotangent to the same row."""
        like = self._variables[target]
        target.set_where(members, self.program.load(name, row, like.shape, like.dtype))

        def undo(reversal: Reversal, members: Tensor, saved: list[Tensor]) -> None:
            reversal.program.store(name, reversal.take(members, [target])[0], saved[0], members)

        self.record(members, [row], undo)

    def store(self, members: Tensor, sources: Sequence[Variable], name: str, row: Tensor) -> None:
        """Write variables of one dtype side by side into a row of a buffer.

        The backward program reads their cotangents from it, unless the buffer has no rows.
        """
        likes = [self._variables[x] for x in sources]
        self.program.store(name, torch.cat([x.value.flatten() for x in sources]), row, members)

        def undo(reversal: Reversal, members: Tensor, saved: list[Tensor]) -> None:
            program, sizes = reversal.program, [x.numel() for x in likes]
            with program.when(program.rows(name, sum(sizes), likes[0].dtype) > 0):
                parts = program.load(name, saved[0], (sum(sizes),), likes[0].dtype).split(sizes)
                reversal.add(
                    members, sources, [x.view_as(y) for x, y in zip(parts, likes, strict=True)]
                )

        self.record(members, [row], undo)

    def write_backward(self, program: Program) -> None:
        """Write the backward pass into `program`: a loop that pops and undoes operations.

        It ends at the number 0, which the forward program pushes first.
        """
        reversal, number = Reversal(program, self._variables), program.variable(program.pop())
        with program.loop(lambda: number.value > 0, lambda: torch.zeros(1)):
            for own, operation in enumerate(self._operations, 1):
                with program.when(number.value == own):
                    members, *saved = reversal.popped(operation.saved)
                    operation.undo(reversal, members, saved)
            number.value = program.pop()


class Reversal:
    """The cotangents of a forward program's variables, in the backward program."""

    def __init__(self, program: Program, variables: dict[Variable, Tensor]) -> None:
        self.program = program
        self._cotangents = {x: program.variable(torch.zeros_like(y)) for x, y in variables.items()}

    def popped(self, likes: Sequence[Tensor]) -> list[Tensor]:
        """Pop the tensors that `Reversible.record` pushed, in the shapes and dtypes of `likes`."""
        found: dict[int, Tensor] = {}
        for group in reversed(_by_dtype(likes)):
            sizes = [likes[i].numel() for i in group]
            parts = self.program.pop((sum(sizes),), _stored_dtype(likes[group[0]])).split(sizes)
            found |= dict(zip(group, parts, strict=True))
        return [found[i].reshape(x.shape).to(x.dtype) for i, x in enumerate(likes)]

    def take(self, members: Tensor, targets: Sequence[Variable]) -> list[Tensor]:
        """Return and clear the cotangents of variables that the `members` have overwritten."""
        found = [self._cotangents[x].value for x in targets]
        for target in targets:
            self._cotangents[target].set_where(members, 0.0)
        return found

    def add(self, members: Tensor, sources: Sequence[Variable], terms: Sequence[Tensor]) -> None:
        """For the `members`, add each term to the cotangent of its source."""
        for source, term in zip(sources, terms, strict=True):
            cotangent = self._cotangents[source]
            cotangent.set_where(members, cotangent.value + term)

    @staticmethod
    def concerned(members: Tensor, cotangents: Sequence[Tensor]) -> Tensor:
        """Return the mask of the `members` that have a nonzero cotangent.

        The others must be skipped, since their values need not be finite.
        """
        return members & torch.cat([x.flatten() != 0 for x in cotangents]).any()

    def through(
        self,
        subroutine: Subroutine,
        members: Tensor,
        inputs: Sequence[Tensor],
        targets: Sequence[Variable],
        sources: Sequence[Variable],
    ) -> None:
        """Backpropagate through one `Reversible.assign`, from its targets to its sources."""
        cotangents = self.take(members, targets)
        if not sources:
            return
        members = self.concerned(members, cotangents)
        with self.program.when(members):
            self.add(
                members, sources, self.program.run_back(subroutine, members, inputs, cotangents)
            )
