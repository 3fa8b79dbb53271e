"""The statements of a kernel. A block of members runs them together, one member in each lane."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .expressions import Expr


class Buffer(NamedTuple):
    """A table of shape (rows, members, width) that the caller supplies.

    Attributes:
        storage: The NumPy name of its elements' type.
        written: Whether the kernel may write to it.
    """

    name: str
    width: int
    storage: str
    written: bool


class Workspace(NamedTuple):
    """An array of `size` values of one kind for each member, which only routines read and write."""

    number: int
    kind: str
    size: int


@dataclass(eq=False)
class Statement:
    """One of the operations below, which reads `inputs` and defines `results`.

    - "evaluate" computes the inputs now, so that a branch or a loop that follows need not.
    - "read" and "write" access variables; `data` has the variables' numbers.
    - "load" takes a row, and "store" a row, a mask and the values; `data` is the buffer's number.
    - "push" and "pop" access the block's tape.
    - "pool" combines each input over all members; `data` is "sum" or "max".
    - "routine" calls a `Routine`. `data` has the routine, its kind and its arrays. Each array is a
      `Workspace`, a list of values, or a call that stands for its results.
    - "if" runs `body` if its input holds for any member of the block.
    - "loop" repeats `body`, up to a "break" whose input holds for no member.
    - "pause" lets the caller regain control, now and then.
    """

    op: str
    inputs: list[Expr] = field(default_factory=list)
    results: list[Expr] = field(default_factory=list)
    data: Any = None
    body: list["Statement"] = field(default_factory=list)
