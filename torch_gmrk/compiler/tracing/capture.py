"""A Python function as a recording, with the tensors that it reads.

`torch.compile` finds those tensors, and checks before each use that its trace still holds. A kernel
cannot repeat side effects, so a function that changes anything, or draws random numbers, is
refused.
"""

import contextlib
import copy
import functools
import itertools
import random
import re
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import GraphModule
from torch.nn.parameter import is_lazy

from ...common.compat import (
    is_custom_function,
    is_while_loop,
    run_once,
    tracing_plainly,
)
from ...common.objects import Wrapper
from ...errors import NotCompiled
from .record import RANDOM, WRITES, Recorder, Recording

# Each value of a Python number that the function reads needs a trace of its own. A failed trace
# costs a second or so, and a new lambda or wrapper would repeat it.
_MOST_TRACES, _MOST_FAILURES = 6, 3
_KEPT = 256
_COPIES = itertools.count()
_SHAPES = weakref.WeakKeyDictionary[nn.Module, tuple[torch.Size, ...]]()

_SUBCLASS = "func reads a tensor of a subclass, such as a distributed one"
_SWITCHED_OFF = "torch.compile, which traces func, is switched off"
_CHANGES = "func keeps changing. Pass a number that changes between solves as a tensor"


def compile_apart(function: Any, **settings: Any) -> Callable[..., Any]:
    """`torch.compile` for a copy of `function`, since it keeps only a few graphs for each."""
    name = f"{function.__name__}_{next(_COPIES)}"
    twin = types.FunctionType(function.__code__.replace(co_name=name), function.__globals__, name)
    return torch.compile(twin, **settings)


def kind_of(func: object) -> object:
    """Return what functions have in common if one trace may serve them."""
    if isinstance(func, functools.partial):
        return functools.partial, kind_of(func.func)
    if isinstance(func, Wrapper):
        return type(func), kind_of(func.function), func.variant
    return getattr(func, "__code__", type(func)), _shapes_in(func)


def _shapes_in(func: object) -> tuple[torch.Size, ...]:
    """Return the shapes that a module's parameters had at first, since listing them is slow."""
    if not isinstance(func, nn.Module):
        return ()
    if (shapes := _SHAPES.get(func)) is None:
        shapes = _SHAPES[func] = tuple(p.shape for p in func.parameters() if not is_lazy(p))
    return shapes


class Trace:
    """One trace of a function.

    Attributes:
        recording: Its operations. The arguments are the captured tensors, in their order.
        fault: Why there is no recording, if there is none.
        notes: Whatever the trace's users have derived from it.
    """

    def __init__(self, graph: GraphModule) -> None:
        self._graph = copy.deepcopy(graph)
        self._roles: list[int | None] | None = None  # which of the inputs each of the graph's is
        self.recording: Recording | None = None
        self.fault: str | None = None
        self.notes: dict[Hashable, Any] = {}

    def captured(self, inputs: Sequence[Tensor], of_graph: Sequence[Tensor]) -> list[Tensor]:
        """Return those of the graph's inputs that are not the function's own."""
        if self._roles is None:
            own = {id(x): i for i, x in enumerate(inputs)}
            roles = [own.get(id(x)) for x in of_graph]
            try:
                self.recording = self._record(inputs, of_graph, roles)
            except NotCompiled as error:
                self.fault = str(error)
            self._roles = roles
        return [x for x, role in zip(of_graph, self._roles, strict=True) if role is None]

    def _record(
        self, inputs: Sequence[Tensor], of_graph: Sequence[Tensor], roles: list[int | None]
    ) -> Recording:
        if any(type(x) not in (Tensor, nn.Parameter) for x in of_graph):
            raise NotCompiled(_SUBCLASS)
        with_gradient = torch.is_grad_enabled()
        recorder = Recorder(with_gradient, inputs[1].device)
        graph = self._runnable(recorder)
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            tensors = [x for x, role in zip(of_graph, roles, strict=True) if role is None]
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
                raise NotCompiled(f"func fails when it is traced ({summary(error)})") from None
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


def _recording_backward(apply: Callable[..., Any], recorder: Recorder) -> Callable[..., Any]:
    def applied(*args: Any, **kwargs: Any) -> Any:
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
    """`torch.while_loop` refuses a body that changes Python objects. The result is `like` this."""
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


def _signature(graph: GraphModule, examples: Sequence[Any]) -> object:
    """Equal for two traces that compute the same, such as one under `tune` and one outside it."""
    parts = list(graph.modules())
    if any(not isinstance(x, GraphModule) or x.state_dict() for x in parts):
        return object()
    forms = [(type(x), x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in examples]
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    return tuple(x.code for x in parts), tuple(forms), modes


def summary(error: BaseException) -> str:
    """Return the compiler's own reason, without its advice."""
    if "Scroll up" in str(error) and error.__cause__ is not None:  # as in torch 2.5
        error = error.__cause__
    reason = re.split("graph break/error:|' raised:", str(error))[-1].strip().partition("\n")[0]
    return reason.removeprefix("HOP: ").rstrip(".:")[:200] or type(error).__name__


class Capture(NamedTuple):
    trace: Trace
    tensors: list[Tensor]


class _Tracer:
    """A backend of `torch.compile` whose graphs compute nothing, and report their inputs.

    It serves one kind of function and one shape. A failure counts against that function alone,
    until several in a row have failed.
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
        trace = self._traces.get(signature)
        if trace is None:
            if len(self._traces) >= _MOST_TRACES:
                raise NotCompiled(_CHANGES)
            trace = self._traces[signature] = Trace(graph)

        def report(*inputs: Tensor) -> tuple[None]:
            self._thread.found = trace, inputs
            return (None,)

        return report

    def __call__(
        self, function: Callable[..., Tensor], inputs: Sequence[Tensor], like: Tensor, owner: object
    ) -> Capture:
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
            cause = f"func cannot be traced whole ({summary(error)}). Keep Python state, NumPy, "
            cause += "autograd calls and branches on values out of it"
            cause = _CHANGES if _CHANGES in str(error) else cause
            self._failures.append(cause)
            with contextlib.suppress(TypeError):  # it has no weak references
                self._failed[id(owner)] = weakref.ref(owner), cause
            raise NotCompiled(cause) from None
        self._failures = []
        trace, of_graph = vars(self._thread).pop("found")
        # Dynamo draws from Python's generator before the graph, and passes the numbers in.
        if trace.recording is None and random.getstate() != before:
            random.setstate(before)
            trace.fault = RANDOM
        tensors = [] if trace.fault else trace.captured(inputs, of_graph)
        if trace.fault:
            raise NotCompiled(trace.fault)
        return Capture(trace, tensors)


_TRACERS: dict[Hashable, _Tracer] = {}


def capture(
    function: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    users: object,
    form: Hashable,
    like: Tensor | None = None,
) -> Capture:
    """Return the trace of `function(t, y, ...)`. It has no effect.

    It raises `NotCompiled` unless the function is pure and traceable.

    Args:
        users: The user's callable inside `function`, by which traces and failures are filed.
        form: Whatever else tells calls apart that should not count as changes of one function.
        like: A tensor like the result, unless that is like `y`.
    """
    key = kind_of(users), form
    if key not in _TRACERS:
        if len(_TRACERS) == _KEPT:
            del _TRACERS[next(iter(_TRACERS))]
        _TRACERS[key] = _Tracer()
    # A method is made anew at each access.
    owner = getattr(users, "__self__", users)
    return _TRACERS[key](function, inputs, inputs[1] if like is None else like, owner)
