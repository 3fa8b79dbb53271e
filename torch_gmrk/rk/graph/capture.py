"""`func` as a pure function of the time, the state, and the tensors that it reads.

`torch.compile` finds those tensors, and checks before each solve that its trace still holds. A loop
in a graph cannot repeat side effects, and its backward pass calls `func` again; so a `func` that
changes anything, or draws random numbers, is not captured.
"""

import contextlib
import copy
import random
import re
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

from ...common.compat import (
    guarding_hooks,
    is_while_loop,
    trace_operations,
    write_count,
)
from ..explicit.compiled import compile_apart
from ..explicit.fallback import NotCompiled, kind_of
from ..inputs.field import Field
from ..inputs.knots import with_log
from .products import is_better_by_columns

# Each shape of the state needs graphs of its own, and so does each value of a Python number that
# `func` reads. A failed trace costs a second or so, and a new lambda or wrapper would repeat it.
_MOST_SHAPES, _MOST_TRACES, _MOST_FAILURES = 3, 4, 3
_KEPT = 256

_RANDOM = "func draws random numbers. Draw them before the solve, or call eval() for dropout"
_WRITES = (
    "func changes a tensor, as batch norm does in training. Call eval(), or normalise by layer"
)
_SUBCLASS = "func reads a tensor of a subclass, such as a distributed one"
_CHANGES = "func keeps changing. Pass a number that changes between solves as a tensor"
_SHAPES = f"this func has been compiled for {_MOST_SHAPES} shapes already. Pad the state to one"


class PureFunc:
    """One trace of `func`.

    Attributes:
        impurity: Why the trace cannot stand for `func` in a loop, if it cannot.
        loops: The compiled loops that call it; for one that failed to compile, the cause.
        by_columns: The positions of the tensors that a loop should get in column-major order.
        unused: For each trained tensor, whether the result has no gradient with respect to it.
    """

    def __init__(self, graph: GraphModule) -> None:
        self._graph, self._grad_enabled = copy.deepcopy(graph), torch.is_grad_enabled()
        loop = [node for node in self._graph.graph.nodes if is_while_loop(node)][-1]
        loop.target, loop.kwargs = _once, {}
        self._graph.recompile()
        self._roles: list[str] = []  # of the graph's inputs
        self.impurity: str | None = None
        self.loops: dict[object, Any] = {}
        self.by_columns: list[int] = []
        self.unused: list[bool] = []

    @property
    def is_checked(self) -> bool:
        return bool(self._roles)

    def captured(self, t: Tensor, y: Tensor, inputs: Sequence[Any]) -> list[Tensor]:
        """Those of the graph's inputs that are neither `t` nor `y`."""
        tensors = [x for x in inputs if x is not t and x is not y]
        if not self.is_checked:
            self._roles = ["t" if x is t else "y" if x is y else "other" for x in inputs]
            self.impurity = self.impurity or self._find_impurity(t, y.detach(), tensors)
        return tensors

    def _find_impurity(self, t: Tensor, y: Tensor, tensors: list[Tensor]) -> str | None:
        if any(type(x) not in (Tensor, nn.Parameter) for x in tensors):
            return _SUBCLASS
        copies = [x.detach().clone() for x in tensors]
        operations = trace_operations(lambda t, y, *rest: self(rest, t, y), [t, y, *copies])
        self._operations = operations
        tags = [getattr(node.target, "tags", ()) for node in operations.graph.nodes]
        if any(torch.Tag.nondeterministic_seeded in each for each in tags):
            return _RANDOM
        nodes = operations.graph.find_nodes(op="placeholder")[2:]
        self.by_columns = [i for i, x in enumerate(tensors) if is_better_by_columns(x, nodes[i])]
        writes = list(map(write_count, copies))
        self(copies, t, y)
        # Batch norm updates its statistics without counting a write.
        pairs = zip(copies, tensors, strict=True)
        same = all(torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in pairs)
        return None if same and writes == list(map(write_count, copies)) else _WRITES

    def __call__(
        self, captured: Sequence[Tensor], t: Tensor, y: Tensor, disposable: bool = False
    ) -> Tensor:
        others, named = iter(captured), {"t": t, "y": y}
        with torch.set_grad_enabled(self._grad_enabled):
            return self._graph(*[named[x] if x in named else next(others) for x in self._roles])[0]

    def by_operations(
        self, captured: Sequence[Tensor], t: Tensor, y: Tensor, disposable: bool = False
    ) -> Tensor:
        """The same value from plain operations, which `torch.cond` can always trace again."""
        return self._operations.forward(t, y.contiguous(), *captured)


def _once(condition: object, body: Callable[..., Any], carried: Any, others: Any) -> Any:
    return body(*carried, *others)


def _in_a_loop(field: Field, t: Tensor, y: Tensor) -> Tensor:
    """`torch.while_loop` refuses a body that changes Python objects."""

    def body(count: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return count + 1, field.trace(t, y).clone(memory_format=torch.contiguous_format)

    start = torch.zeros((), dtype=torch.int64, device=y.device)
    return torch.while_loop(lambda count, y: count < 1, body, (start, y))[1]


def _signature(graph: GraphModule, examples: Sequence[Any]) -> object:
    """Equal for two traces that compute the same, such as one under `tune` and one outside it."""
    parts = list(graph.modules())
    if any(not isinstance(x, GraphModule) or x.state_dict() for x in parts):
        return object()
    forms = [(type(x), x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in examples]
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    return tuple(x.code for x in parts), tuple(forms), modes


def summary(error: Exception) -> str:
    """The compiler's own reason, without its advice."""
    reason = re.split("graph break/error:|' raised:", str(error))[-1].strip().partition("\n")[0]
    return reason.rstrip(".:")[:200] or type(error).__name__


class Capture(NamedTuple):
    func: PureFunc
    tensors: list[Tensor]


class _Tracer:
    """A backend of `torch.compile` whose graphs compute nothing, and report their inputs.

    It serves one kind of `func`. A failure counts against that `func` alone, until several in a row
    have failed.
    """

    def __init__(self) -> None:
        self._traces: Any = weakref.WeakValueDictionary()
        self._thread = threading.local()
        self._failed: dict[int, tuple[weakref.ref[Any], str]] = {}
        self._failures: list[str] = []  # since the last success
        self._compiled = compile_apart(
            _in_a_loop, backend=self._backend, fullgraph=True, dynamic=False
        )

    def _backend(self, graph: GraphModule, examples: Sequence[Any]) -> Callable[..., Any]:
        signature = _signature(graph, examples)
        func = self._traces.get(signature)
        if func is None:
            if len(self._traces) >= _MOST_TRACES:
                raise NotCompiled(_CHANGES)
            func = self._traces[signature] = PureFunc(graph)

        def report(*inputs: Tensor) -> tuple[None]:
            self._thread.found = func, inputs
            return (None,)

        return report

    def __call__(self, field: Field, t: Tensor, y: Tensor) -> Capture:
        owner = getattr(field.func, "__self__", field.func)  # a method is made anew at each access
        reference, cause = self._failed.get(id(owner), (lambda: None, ""))
        if reference() is owner:
            raise NotCompiled(cause)
        if len(self._failures) >= _MOST_FAILURES:
            raise NotCompiled(self._failures[-1])
        try:
            found = self._trace(field, t, y)
        except Exception as error:  # the eager solve reports any fault of `func` itself
            cause = f"func cannot be traced whole ({summary(error)}). Keep Python state, NumPy, "
            cause += "autograd calls and branches on values out of it"
            cause = _CHANGES if _CHANGES in str(error) else cause
            self._failures.append(cause)
            with contextlib.suppress(TypeError):  # it has no weak references
                self._failed[id(owner)] = weakref.ref(owner), cause
            raise NotCompiled(cause) from None
        self._failures = []
        if found.func.impurity is not None:
            raise NotCompiled(found.func.impurity)
        return found

    def _trace(self, field: Field, t: Tensor, y: Tensor) -> Capture:
        before = random.getstate()
        with guarding_hooks():
            self._compiled(field, t, y)
        func, inputs = vars(self._thread).pop("found")
        # The compiler draws from Python's generator before the graph, and passes the numbers in.
        if (func.impurity or not func.is_checked) and random.getstate() != before:
            random.setstate(before)
            func.impurity = _RANDOM
        return Capture(func, func.captured(t, y, inputs))


_TRACERS: dict[object, dict[object, _Tracer]] = {}


def capture(field: Field, t: Tensor, y: Tensor) -> Capture:
    """Raises `NotCompiled` unless `func` is pure and traceable. `func` has no effect."""
    layout, kind = field.layout, kind_of(field.func)
    if kind not in _TRACERS and len(_TRACERS) == _KEPT:
        del _TRACERS[next(iter(_TRACERS))]
    tracers = _TRACERS.setdefault(kind, {})
    form = (*layout.shapes, layout.dtype, layout.device, layout.per_sample, t.dtype)
    if form not in tracers:
        if len(tracers) == _MOST_SHAPES:
            raise NotCompiled(_SHAPES)
        tracers[form] = _Tracer()
    # A custom autograd function is traced with its backward only if an input needs a gradient.
    y = y.detach().contiguous().requires_grad_(torch.is_grad_enabled())
    found = with_log(None, tracers[form], field, t, y)
    field.rehearse(t, y)
    return found
