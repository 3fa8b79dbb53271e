"""`func` as a pure function of the time, the state, and the tensors that it reads.

`torch.compile` finds those tensors, and checks before each solve that its trace still holds. A loop
in a graph cannot repeat side effects, and its backward pass calls `func` again; so a `func` that
changes anything, or draws random numbers, is not captured.
"""

import copy
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

from ...common.compat import is_while_loop, trace_operations, write_count
from ..inputs.field import Field
from ..stepping.compiled import compile_apart, kind_of
from .products import is_better_by_columns

# Each shape of the state needs graphs of its own, and so does each value of a Python number that
# `func` reads. Past these counts the compiled step, which generalises over both, takes over.
_MOST_SHAPES, _MOST_TRACES = 3, 4
_KEPT = 256


class PureFunc:
    """One trace of `func`.

    Attributes:
        loops: The compiled loops that call it; None for one that failed to compile.
        by_columns: The positions of the tensors that a loop should get in column-major order.
        unused: For each trained tensor, whether the result has no gradient with respect to it.
    """

    def __init__(self, graph: GraphModule) -> None:
        self._graph, self._grad_enabled = copy.deepcopy(graph), torch.is_grad_enabled()
        loop = [node for node in self._graph.graph.nodes if is_while_loop(node)][-1]
        loop.target, loop.kwargs = _once, {}
        self._graph.recompile()
        self._roles: list[str] = []  # of the graph's inputs
        self._pure: bool | None = None
        self.loops: dict[object, Any] = {}
        self.by_columns: list[int] = []
        self.unused: list[bool] = []

    def captured(
        self, field: Field, t: Tensor, y: Tensor, inputs: Sequence[Any]
    ) -> list[Tensor] | None:
        """Those of the graph's inputs that are neither `t` nor `y`; None if it is not pure."""
        tensors = [x for x in inputs if x is not t and x is not y]
        if self._pure is None:
            self._roles = ["t" if x is t else "y" if x is y else "other" for x in inputs]
            self._pure = self._is_pure(t, y.detach(), tensors)
            if self._pure:
                copy.copy(field)(t, y)  # for its warnings
        return tensors if self._pure else None

    def _is_pure(self, t: Tensor, y: Tensor, tensors: list[Tensor]) -> bool:
        if any(type(x) not in (Tensor, nn.Parameter) for x in tensors):
            return False
        copies = [x.detach().clone() for x in tensors]
        operations = trace_operations(lambda t, y, *rest: self(rest, t, y), [t, y, *copies])
        tags = [getattr(node.target, "tags", ()) for node in operations.graph.nodes]
        if any(torch.Tag.nondeterministic_seeded in each for each in tags):
            return False
        nodes = operations.graph.find_nodes(op="placeholder")[2:]
        self.by_columns = [i for i, x in enumerate(tensors) if is_better_by_columns(x, nodes[i])]
        writes = list(map(write_count, copies))
        self(copies, t, y)
        # Batch norm updates its statistics without counting a write.
        pairs = zip(copies, tensors, strict=True)
        same = all(torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in pairs)
        return same and writes == list(map(write_count, copies))

    def __call__(
        self, captured: Sequence[Tensor], t: Tensor, y: Tensor, disposable: bool = False
    ) -> Tensor:
        others, named = iter(captured), {"t": t, "y": y}
        with torch.set_grad_enabled(self._grad_enabled):
            return self._graph(*[named[x] if x in named else next(others) for x in self._roles])[0]


def _once(condition: object, body: Callable[..., Any], carried: Any, others: Any) -> Any:
    return body(*carried, *others)


def _in_a_loop(field: Field, t: Tensor, y: Tensor) -> Tensor:
    """`torch.while_loop` refuses a body that changes Python objects."""

    def body(count: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return count + 1, field.trace(t, y).clone(memory_format=torch.contiguous_format)

    start = torch.zeros((), dtype=torch.int64, device=y.device)
    return torch.while_loop(lambda count, y: count < 1, body, (start, y))[1]


class Capture(NamedTuple):
    func: PureFunc
    tensors: list[Tensor]


class _Tracer:
    """A backend of `torch.compile` whose graphs compute nothing, and report their inputs."""

    def __init__(self) -> None:
        self._traces: weakref.WeakSet[PureFunc] = weakref.WeakSet()
        self._thread = threading.local()
        self._refused = False
        self._compiled = compile_apart(
            _in_a_loop, backend=self._backend, fullgraph=True, dynamic=False
        )

    def _backend(self, graph: GraphModule, examples: object) -> Callable[..., Any]:
        if len(self._traces) >= _MOST_TRACES:
            raise RuntimeError("func keeps changing.")
        func = PureFunc(graph)
        self._traces.add(func)

        def report(*inputs: Tensor) -> tuple[None]:
            self._thread.found = func, inputs
            return (None,)

        return report

    def __call__(self, field: Field, t: Tensor, y: Tensor) -> Capture | None:
        if self._refused:
            return None
        try:
            self._compiled(field, t, y)
            func, inputs = vars(self._thread).pop("found")
            tensors = func.captured(field, t, y, inputs)
            return None if tensors is None else Capture(func, tensors)
        except Exception:  # the compiled step takes over, and reports any fault of `func` itself
            self._refused = True
            return None


_TRACERS: dict[object, dict[object, _Tracer]] = {}


def capture(field: Field, t: Tensor, y: Tensor) -> Capture | None:
    """None if `func` is not pure, or cannot be traced whole. `func` has no effect either way."""
    layout, kind = field.layout, kind_of(field.func)
    if kind not in _TRACERS and len(_TRACERS) == _KEPT:
        del _TRACERS[next(iter(_TRACERS))]
    tracers = _TRACERS.setdefault(kind, {})
    form = (*layout.shapes, layout.dtype, layout.device, layout.per_sample, t.dtype)
    if form not in tracers:
        if len(tracers) == _MOST_SHAPES:
            return None
        tracers[form] = _Tracer()
    # A custom autograd function is traced with its backward only if an input needs a gradient.
    y = y.detach().contiguous().requires_grad_(torch.is_grad_enabled())
    return tracers[form](field, t, y)
