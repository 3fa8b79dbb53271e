"""Lowering single elements of recorded tensors to expressions, with the member left symbolic.

An index or an offset is a complex number a + bj, which stands for a + b m in member m. Complex
numbers are used because Python can add, scale and hash them. Lowering a result's elements leads
back to elements of the inputs. If each member needs only its own, the members are independent.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array
from ...errors import NotCompiled
from ..scalar.expressions import Expr, Graph, detached
from ..tracing.record import Node, View, whole
from ..tracing.replay import Replay
from .arguments import Arguments, stored_kind

Index = tuple[complex, ...]
Rule = Callable[["Lowering", Node, Index], Expr]

_KINDS = {torch.float32: "f", torch.float64: "d", torch.int64: "d", torch.int32: "d"}
_DEEPEST = 60  # nested operations, which keeps far from Python's limit on recursion
# These are cheaper to lower than to compute for each launch, even if they depend on no input.
_NEVER_ARGUMENTS = ("write", "zeros", "ones", "empty", "empty_strided")


class Coupled(NotCompiled):
    """A member's result depends on the inputs of another."""


class TooLarge(NotCompiled):
    """A member needs more operations than it is worth writing out."""


class _Deep(Exception):
    """The recursion is too deep. `Lowering.results` lowers this element first, and then retries."""


class Source(NamedTuple):
    """The kernel's arguments, the number of the trace being lowered, and that trace's values."""

    arguments: Arguments
    trace: int
    replay: Replay


def kind_of(dtype: torch.dtype) -> str:
    """Return the kind of expression that holds this dtype, or raise `NotCompiled`."""
    if dtype is not torch.bool and dtype not in _KINDS:
        raise NotCompiled(f"func computes in {dtype}, which kernels lack. Use float32 or float64")
    return _KINDS.get(dtype, "md")


def broadcast(index: Index, shape: Sequence[int]) -> Index:
    """Map an index into a broadcast result to the index into an operand of this shape."""
    own = index[len(index) - len(shape) :]
    return tuple(0 if size == 1 else i for i, size in zip(own, shape, strict=True))


def offset_of(view: View, index: Iterable[complex]) -> complex:
    """Return the offset of a view's element in its node's storage."""
    return view.offset + sum(i * stride for i, stride in zip(index, view.strides, strict=True))


def as_affine(values: Array) -> complex | None:
    """Return a + bj if `values[m]` is a + b m for all members m, and else None."""
    step = values[1] - values[0] if len(values) > 1 else 0
    return complex(values[0], step) if (np.diff(values) == step).all() else None


class Lowering:
    """Lowers the elements of one recording.

    Args:
        rules: For each operation's name, how to lower an element of its result.
        members: The size of the batch.
        source: With one, tensors that depend on no input become arguments of the kernel. Without
            one, they are lowered too.
        budget: The most elements to lower.

    Attributes:
        known: The expression for each node and offset. The caller enters those of the inputs.
        notes: A cache for what the rules compute once for a whole node or row.
        hidden: The values whose derivative the recorded code has cut off or replaced.
    """

    def __init__(
        self,
        graph: Graph,
        rules: Mapping[str, Rule],
        members: int = 1,
        source: Source | None = None,
        budget: float = float("inf"),
    ) -> None:
        self.graph, self.members, self.source = graph, members, source
        self._rules, self._budget, self._depth = rules, budget, 0
        self.known: dict[tuple[Node, complex], Expr] = {}
        self.notes: dict[object, Any] = {}
        self.hidden: set[Expr] = set()

    def results(self, view: View, indices: Iterable[Index]) -> list[Expr]:
        """Return the expressions for these elements of `view`, however deep the graph is.

        Callers outside the rules must use this instead of `element`.
        """
        found = []
        for index in indices:
            pending = [(view.node, offset_of(view, index))]
            while pending:
                try:
                    self.at(*pending[-1])
                    pending.pop()
                except _Deep as deep:
                    pending.append(deep.args)
            found.append(self.element(view, index))
        return found

    def element(self, view: View, index: Index) -> Expr:
        """Return the expression for one element of `view`, detached if no gradient flows."""
        value = self.at(view.node, offset_of(view, index))
        if view.flows:
            return value
        if view.node.varies and view.node.dtype.is_floating_point:
            self.hidden.add(value)
        return detached(value)

    def at(self, node: Node, offset: complex) -> Expr:
        """Return the element at an offset in the node's storage."""
        if (node, offset) not in self.known:
            if self._depth == _DEEPEST:
                raise _Deep(node, offset)
            self.spend(1)
            self._depth += 1
            try:
                self.known[node, offset] = self._lowered(node, offset)
            finally:
                self._depth -= 1
        return self.known[node, offset]

    def spend(self, operations: float) -> None:
        """Count operations against the budget, and raise `TooLarge` if it is exceeded."""
        self._budget -= operations
        if self._budget < 0:
            raise TooLarge

    def _lowered(self, node: Node, offset: complex) -> Expr:
        if node.op == "input":
            raise Coupled
        if self.is_argument(node) and node.name not in _NEVER_ARGUMENTS:
            assert self.source is not None
            value = self.source.arguments.element(
                self.position(node), stored_kind(node.dtype), offset
            )
            return value.ne(0) if node.dtype is torch.bool else value
        if node.name not in self._rules and not (node.varies or self.source):
            known = self.values(whole(node)).as_strided((), (), int(offset.real)).item()
            return self.graph.constant(known, kind_of(node.dtype))
        if node.name not in self._rules:
            raise NotCompiled(
                f"func uses {node.name}, which kernels lack. Write it with simpler operations"
            )
        kind = kind_of(node.dtype)
        value = self._rules[node.name](self, node, self.unravel(offset, node.shape, node.strides))
        return value if value.is_mask and kind == "md" else value.to(kind)

    def is_argument(self, node: Node) -> bool:
        """Return whether the node's value is computed in PyTorch and passed to the kernel."""
        return self.source is not None and not node.varies

    def position(self, node: Node) -> int:
        """Return the node's position among the kernel's arguments."""
        assert self.source is not None
        return self.source.arguments.position(self.source.trace, node)

    def number(self, value: float, kind: str) -> Expr:
        """Return an expression for a Python number.

        With a source, any number but a boolean is an argument, so that another value needs no new
        kernel.
        """
        if self.source is None or len(kind) > 1:
            return self.graph.constant(value, kind)
        return self.source.arguments.number(value, kind)

    def values(self, view: View) -> Tensor:
        """Return the present values of a tensor that depends on no input."""
        key = "values", view
        if key not in self.notes:
            replay = Replay(()) if self.source is None else self.source.replay
            self.notes[key] = replay.of_view(view).detach().to("cpu", copy=True)
        return self.notes[key]

    def assume(self, view: View) -> Tensor:
        """Return `values(view)`, and have each launch check that they have not changed."""
        if self.source is not None:
            self.source.arguments.assumed[self.source.trace, view] = self.values(view)
        return self.values(view)

    def of_members(self, table: Array, index: Index) -> Array:
        """Return `table[index]` for each member, or just once if the index is the same for all."""
        members = np.arange(self.members if any(i.imag for i in index) else 1)
        return np.atleast_1d(table[tuple(int(i.real) + int(i.imag) * members for i in index)])

    def unravel(self, offset: complex, shape: Sequence[int], strides: Sequence[int]) -> Index:
        """Convert an offset into a dense tensor to an index, or raise `Coupled`.

        The index is extrapolated from those of the first two members. If it is still inside the
        tensor at the last member, it is right for all of them.
        """
        first, second = int(offset.real), int(offset.real + offset.imag)
        index: list[complex] = []
        for size, stride in zip(shape, strides, strict=True):
            start, following = (x // stride % size if size > 1 else 0 for x in (first, second))
            if not 0 <= start + (following - start) * (self.members - 1) < size:
                raise Coupled
            index.append(complex(start, following - start))
        return tuple(index)
