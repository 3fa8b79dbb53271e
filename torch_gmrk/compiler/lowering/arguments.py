"""What a kernel's functions read besides their inputs: tensors, and Python numbers.

No value, size or position enters the kernel's source. The source names slots, and tables that are
passed with each launch say which element of which tensor fills a slot. Argument 0 holds the
numbers.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array
from ..scalar.expressions import Expr, Graph, detached
from ..tracing.record import Node, View
from ..tracing.replay import Replay

# The tables of slots. A "shared" slot has one value for all members, an "own" slot one for each.
TABLES = (("shared", "f"), ("shared", "d"), ("own", "f"), ("own", "d"))
_STORED = (torch.float32, torch.float64)  # other dtypes are passed as float64


def stored_kind(dtype: torch.dtype) -> str:
    """Return the kind in which an argument of this dtype reaches the kernel."""
    return "f" if dtype is torch.float32 else "d"


class Arguments:
    """The arguments of one kernel.

    Attributes:
        slots: For each of `TABLES`, one row for each slot: the argument's position, the offset in
            it, and the stride between members.
        sources: The position of each argument but the first, keyed by its trace's number and node.
        assumed: The values of the index tensors that the lowering has relied on, keyed by their
            trace's number and view.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.slots: dict[tuple[str, str], list[tuple[int, int, int]]] = {x: [] for x in TABLES}
        self.sources: dict[tuple[int, Node], int] = {}
        self.assumed: dict[tuple[int, View], Tensor] = {}
        self._numbers: list[float] = []
        self._first_slots: dict[object, int] = {}
        self._fixed: tuple[Tensor, Array] | None = None

    def position(self, trace: int, node: Node) -> int:
        """Return the position of a trace's node among the arguments, adding it if it is new."""
        return self.sources.setdefault((trace, node), len(self.sources) + 1)

    def element(self, position: int, kind: str, offset: complex) -> Expr:
        """Return the element of an argument at an offset a + bj, which is a + b m in member m."""
        table, row = "own" if offset.imag else "shared", (int(offset.real), int(offset.imag))
        return self.graph.node(table, kind, (), self._reserve((table, kind), [(position, *row)]))

    def matrix(self, position: int, kind: str, offsets: Array) -> int:
        """Return the first of the consecutive shared slots that hold these elements."""
        return self._reserve(("shared", kind), [(position, x, 0) for x in offsets.ravel().tolist()])

    def number(self, value: float, kind: str) -> Expr:
        """Return an expression that reads a Python number from argument 0.

        Each use has its own slot, so the source does not depend on which numbers are equal.
        """
        self._numbers.append(float(value))
        return detached(self.element(0, kind, len(self._numbers) - 1))

    def _reserve(self, table: tuple[str, str], rows: list[tuple[int, int, int]]) -> int:
        """Return the first of consecutive slots that hold these rows, adding them if new."""
        key = table, tuple(rows)
        if key not in self._first_slots:
            self._first_slots[key] = len(self.slots[table])
            self.slots[table] += rows
        return self._first_slots[key]

    def changed_by(self, effects: Sequence[Expr]) -> set[int]:
        """Return the positions of the arguments to whose gradients these effects add."""
        found = set()
        for effect in effects:
            if effect.op == "add_to_lookup":
                found.add(effect.data)
            else:
                slot = effect.data.slot if effect.op == "add_outer" else effect.data
                table = "own" if effect.op == "add_to_own" else "shared"
                found.add(self.slots[table, effect.kind][slot][0])
        return found

    def fixed(self) -> tuple[Tensor, Array]:
        """Return the numbers and all tables of slots. Call it only once the lowering is done."""
        if self._fixed is None:
            rows = [row for table in TABLES for row in self.slots[table]]
            with torch.inference_mode(False):
                numbers = torch.from_numpy(np.array(self._numbers, dtype=np.float64))
            self._fixed = numbers, np.array(rows, dtype=np.int64)
        return self._fixed

    def values(self, captured: Sequence[Sequence[Tensor]]) -> list[Tensor] | None:
        """Return the arguments' values, given each trace's captured tensors.

        Return None if one of the `assumed` indices has changed, which makes the kernel invalid.
        """
        replays = [Replay(tensors) for tensors in captured]
        for (trace, view), assumed in self.assumed.items():
            if not torch.equal(replays[trace].of_view(view).cpu(), assumed):
                return None
        found = [self.fixed()[0]]
        for trace, node in self.sources:
            tensor = replays[trace].of_node(node)
            found.append(tensor if node.dtype in _STORED else tensor.double())
        return found
