"""Capturing a Python function as a recording of ATen operations, with the tensors that it reads.

`torch.compile` finds those tensors, and checks before each use that its trace still holds. A kernel
cannot repeat side effects, so a function that changes anything, or draws random numbers, is
refused.
"""

import contextlib
import copy
import functools
import random
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import GraphModule
from torch.nn.parameter import is_lazy

from ...common.compat import (
    compile_apart,
    is_custom_function,
    is_while_loop,
    reason_for,
    run_once,
    tracing_plainly,
)
from ...common.hints import Tree
from ...common.objects import Wrapper, get_or_make
from ...errors import NotCompiled
from .record import RANDOM, WRITES, Recorder, Recording
from .scopes import GlobalScopes

# Each value of a Python number that the function reads needs a trace of its own. A failed trace
# costs a second or so, and a new lambda or wrapper would repeat it.
_MOST_TRACES, _MOST_FAILURES = 6, 3
_MOST_TRACERS = 256
_SHAPES = weakref.WeakKeyDictionary[nn.Module, tuple[torch.Size, ...]]()

_SUBCLASS = "func reads a tensor of a subclass, such as a distributed one"
_SWITCHED_OFF = "torch.compile, which traces func, is switched off"
_KEEPS_CHANGING = "func keeps changing. Pass a number that changes between solves as a tensor"


def trace_key(func: object) -> object:
    """Return a key that is equal for functions that may be able to share a trace."""
    if isinstance(func, functools.partial):
        return functools.partial, trace_key(func.func)
    if isinstance(func, Wrapper):
        return type(func), trace_key(func.function), func.variant
    return getattr(func, "__code__", type(func)), _shapes_in(func)


def _shapes_in(func: object) -> tuple[torch.Size, ...]:
    """Return the shapes of a module's parameters when it was first seen. Listing them is slow."""
    if not isinstance(func, nn.Module):
        return ()
    if (shapes := _SHAPES.get(func)) is None:
        shapes = _SHAPES[func] = tuple(p.shape for p in func.parameters() if not is_lazy(p))
    return shapes


class Trace:
    """One trace of a function.

    Attributes:
        recording: Its operations. The arguments are the captured tensors, in their order.
        fault: The reason why the function could not be recorded, or None.
        notes: A cache for what callers derive from the trace.
    """

    def __init__(self, graph: GraphModule) -> None:
        self._graph = copy.deepcopy(graph)
        # For each input of the graph, its position among the function's inputs; None if captured.
        self._roles: list[int | None] | None = None
        self.recording: Recording | None = None
        self.fault: str | None = None
        self.notes: dict[Hashable, Any] = {}

    def captured(self, inputs: Sequence[Tensor], graph_inputs: Sequence[Tensor]) -> list[Tensor]:
        """Return the graph's inputs that the function captures, such as a module's parameters.

        These are the ones that are not among `inputs`. The first call also sets `recording` or
        `fault`.
        """
        if self._roles is None:
            own = {id(x): i for i, x in enumerate(inputs)}
            roles = [own.get(id(x)) for x in graph_inputs]
            try:
                self.recording = self._record(inputs, graph_inputs, roles)
            except NotCompiled as error:
                self.fault = str(error)
            self._roles = roles
        return [x for x, role in zip(graph_inputs, self._roles, strict=True) if role is None]

    def _record(
        self, inputs: Sequence[Tensor], graph_inputs: Sequence[Tensor], roles: list[int | None]
    ) -> Recording:
        """Run the graph once on copies of its inputs, and return the operations that it ran."""
        if any(type(x) not in (Tensor, nn.Parameter) for x in graph_inputs):
            raise NotCompiled(_SUBCLASS)
        with_gradient = torch.is_grad_enabled()
        recorder = Recorder(with_gradient, inputs[1].device)
        graph = self._runnable(recorder)
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            tensors = [x for x, role in zip(graph_inputs, roles, strict=True) if role is None]
            own, others = ([_copy(x) for x in each] for each in (inputs, tensors))
            nodes = [recorder.leaf("input", x) for x in own]
            for i, x in enumerate(others):
                recorder.leaf("argument", x, i)
            remaining = iter(others)
            try:
                with recorder:
                    result = graph(*[next(remaining) if i is None else own[i] for i in roles])[0]
                    recording = Recording(nodes, recorder.view(result))
            except (RuntimeError, IndexError) as error:
                raise NotCompiled(f"func fails when it is traced ({reason_for(error)})") from None
        recorder.release()
        # Batch norm updates its statistics without declaring a write.
        pairs = zip(others, tensors, strict=True)
        if not all(torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in pairs):
            raise NotCompiled(WRITES)
        return recording

    def _runnable(self, recorder: Recorder) -> GraphModule:
        """Return the graph without its loop, and with custom derivatives shown to the recorder."""
        graph = copy.deepcopy(self._graph)
        run_once([node for node in graph.graph.nodes if is_while_loop(node)][-1])
        for part in graph.modules():
            if isinstance(part, GraphModule):
                for node in filter(is_custom_function, part.graph.nodes):
                    node.target = _recording_backward(node.target, recorder)
                part.recompile()
        return graph


def _copy(tensor: Tensor) -> Tensor:
    copied = tensor.detach().clone(memory_format=torch.contiguous_format)
    return copied.requires_grad_(tensor.requires_grad)


def _recording_backward(apply: Callable[..., Tree], recorder: Recorder) -> Callable[..., Tree]:
    """Wrap a custom autograd function so that `recorder` also records its backward pass."""

    def applied(*args: object, **kwargs: object) -> Tree:
        own = [x.clone() if isinstance(x, Tensor) else x for x in args]
        inputs = [x for x in own if isinstance(x, Tensor) and x.requires_grad]
        results = apply(*own, **kwargs)
        listed = [results] if isinstance(results, Tensor) else list(results)
        trained = [i for i, x in enumerate(listed) if isinstance(x, Tensor) and x.requires_grad]
        if len(trained) > 1:
            raise NotCompiled("func has a custom autograd function with several results")
        for i in trained:
            listed[i] = recorder.with_custom_backward(listed[i], inputs)
        return listed[0] if isinstance(results, Tensor) else tuple(listed)

    return applied


def _in_a_loop(function: Callable[..., Tensor], like: Tensor, *inputs: Tensor) -> Tensor:
    """Call `function(*inputs)` in a `torch.while_loop` of one iteration.

    The loop is there because Dynamo refuses a loop body that changes Python objects, which proves
    that the function does not. `like` has the shape and dtype of the result.
    """
    if not torch.compiler.is_dynamo_compiling():
        raise NotCompiled(_SWITCHED_OFF)

    t, y, *others = inputs
    is_carried = like is y

    def body(count: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        result = function(t, last if is_carried else y, *others)
        return count + 1, result.clone(memory_format=torch.contiguous_format)

    start = torch.zeros((), dtype=torch.int64, device=y.device)
    first = y if is_carried else torch.zeros(like.shape, dtype=like.dtype, device=like.device)
    return torch.while_loop(lambda count, last: count < 1, body, (start, first))[1]


def _signature(graph: GraphModule, examples: Sequence[Tensor]) -> object:
    """Return a key that is equal for two graphs that compute the same on the same kind of input.

    A trace made under `tune` can then serve outside it. A graph that holds modules or tensors of
    its own equals no other.
    """
    parts = list(graph.modules())
    if any(not isinstance(x, GraphModule) or x.state_dict() for x in parts):
        return object()
    forms = [(type(x), x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in examples]
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    return tuple(x.code for x in parts), tuple(forms), modes


class Capture(NamedTuple):
    """A function's trace, and the tensors that the function captures in this call."""

    trace: Trace
    tensors: list[Tensor]


class _Tracer:
    """Traces functions through a `torch.compile` backend whose graphs only report their inputs.

    One tracer serves one kind of function and one shape. A function that has failed is not tried
    again. After several failures in a row, no other function is tried either.
    """

    def __init__(self) -> None:
        self._traces = weakref.WeakValueDictionary[object, Trace]()
        self._thread = threading.local()
        self._failed: dict[int, tuple[weakref.ref[object], str]] = {}
        self._failures: list[str] = []  # since the last success
        self._compiled = compile_apart(
            _in_a_loop, backend=self._backend, fullgraph=True, dynamic=False
        )

    def _backend(self, graph: GraphModule, examples: Sequence[Tensor]) -> Callable[..., object]:
        signature = _signature(graph, examples)
        trace = self._traces.get(signature)
        if trace is None:
            if len(self._traces) >= _MOST_TRACES:
                raise NotCompiled(_KEEPS_CHANGING)
            trace = self._traces[signature] = Trace(graph)

        scopes = GlobalScopes()

        def report(*inputs: Tensor) -> tuple[None]:
            self._thread.found = trace, scopes, inputs
            return (None,)

        return report

    def __call__(
        self, function: Callable[..., Tensor], inputs: Sequence[Tensor], like: Tensor, owner: object
    ) -> Capture:
        """Return the trace of `function(*inputs)`. A failure is remembered for its `owner`."""
        reference, cause = self._failed.get(id(owner), (lambda: None, ""))
        if reference() is owner:
            raise NotCompiled(cause)
        if len(self._failures) >= _MOST_FAILURES:
            raise NotCompiled(self._failures[-1])
        before = random.getstate()
        try:
            with tracing_plainly():
                self._compiled(function, like, *inputs)
        except Exception as error:  # the eager solve reports any fault of `func` itself
            if str(error) == _SWITCHED_OFF:
                raise
            cause = f"func cannot be traced whole ({reason_for(error)}). Keep Python state, "
            cause += "NumPy, autograd calls and branches on values out of it"
            cause = _KEEPS_CHANGING if _KEEPS_CHANGING in str(error) else cause
            self._failures.append(cause)
            with contextlib.suppress(TypeError):  # it has no weak references
                self._failed[id(owner)] = weakref.ref(owner), cause
            raise NotCompiled(cause) from None
        self._failures = []
        trace, scopes, graph_inputs = vars(self._thread).pop("found")
        # Dynamo draws from Python's generator before the graph, and passes the numbers in.
        if trace.recording is None and random.getstate() != before:
            random.setstate(before)
            trace.fault = RANDOM
        scopes.check(function)
        tensors = [] if trace.fault else trace.captured(inputs, graph_inputs)
        if trace.fault:
            raise NotCompiled(trace.fault)
        return Capture(trace, tensors)


_TRACERS: dict[Hashable, _Tracer] = {}


def capture(
    function: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    user_function: object,
    form: Hashable,
    like: Tensor | None = None,
) -> Capture:
    """Return the trace of `function(t, y, ...)`, without any side effect.

    It raises `NotCompiled` unless the function is pure and traceable.

    Args:
        inputs: Examples of `t`, `y` and any further arguments.
        user_function: The user's callable inside `function`. Traces and failures are keyed by it.
        form: The rest of that key. Calls of different forms have separate limits on their traces.
        like: A tensor with the result's shape and dtype. The default is `y`.
    """
    tracer = get_or_make(_TRACERS, (trace_key(user_function), form), _Tracer, _MOST_TRACERS)
    # A bound method is a new object at each access, so its instance identifies it.
    owner = getattr(user_function, "__self__", user_function)
    return tracer(function, inputs, inputs[1] if like is None else like, owner)
