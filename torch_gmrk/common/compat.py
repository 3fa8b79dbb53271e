"""Every use of PyTorch that is unofficial, or that differs between the supported releases.

Look here first after an upgrade. Each function falls back to a safe answer in a release that lacks
what it uses, and `tests/common/test_compat.py` tests both.
"""

import contextlib
import itertools
import re
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.torch_version import TorchVersion
from torch.utils._python_dispatch import TorchDispatchMode

from .objects import Wrapper

Function = TypeVar("Function", bound=Callable[..., Any])

TORCH = TorchVersion(".".join(torch.__version__.split(".")[:2]))
_GRAPH_BREAK_TAKES_A_MESSAGE = TORCH >= "2.7"
_ANY_CHANGE_OF_HOOKS_RECOMPILES = TORCH < "2.8"  # so there our global hook is left in place
_BACKENDS_TRACE_UNANNOUNCED = TORCH < "2.13"
_CHANGING_FLOATS_BECOME_TENSORS = TORCH < "2.10"  # in a trace, even with dynamic=False
# Whether `torch.while_loop` can hold a whole adaptive solve, with its gradient.
HAS_COMPILED_LOOPS = TORCH >= "2.13" and hasattr(torch, "while_loop")
_COPY_NUMBERS = itertools.count()


def _find(path: str) -> Any:
    """Return the attribute at this dotted path below `torch`, or None if there is none."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def is_transformed(value: Tensor) -> bool:
    """Return whether `value` is a wrapper made by vmap or another transform of torch.func."""
    if hasattr(torch.func, "debug_unwrap"):
        return torch.func.debug_unwrap(value, recurse=False) is not value
    if hasattr(torch._C, "_functorch"):
        return torch._C._functorch.is_functorch_wrapped_tensor(value)
    return has_no_storage(value)


def has_no_storage(value: Tensor) -> bool:
    """Return whether `value` has no memory of its own to point to.

    That is true of torch.func's wrappers, and of the gradients in `jacobian(vectorize=True)`.
    """
    try:
        value.data_ptr()
    except RuntimeError:
        return True
    return False


def transforms_active() -> bool:
    """Return whether the caller runs inside a transform of torch.func."""
    if hasattr(torch._C, "_are_functorch_transforms_active"):
        return torch._C._are_functorch_transforms_active()
    return is_transformed(torch.empty(0, device="cpu"))  # this sees every transform but vmap


def transform_depth() -> int:
    """Return how many transforms of torch.func the caller runs inside.

    If some are active but this release cannot count them, assume a deep nest of four.
    """
    if not transforms_active():
        return 0
    level = _find("_C._functorch.maybe_current_level")
    return 4 if level is None else level()


def is_being_compiled() -> bool:
    """Return whether the compiler is tracing the caller.

    In older releases `torch.compiler.is_compiling()` misses the backend's own tracing.
    """
    if torch.compiler.is_compiling():
        return True
    return _BACKENDS_TRACE_UNANNOUNCED and torch._guards.TracingContext.try_get() is not None


def is_fake(tensor: Tensor) -> bool:
    """Return whether `tensor` is a FakeTensor, which has no values and is used for tracing."""
    return any(kind.__name__ == "FakeTensor" for kind in type(tensor).__mro__)


def to_list(values: Tensor) -> Any:
    """Return `values.tolist()`, which older releases refuse under torch.func's `grad` and `jvp`."""
    try:
        return values.tolist()
    except RuntimeError:
        if not transforms_active():
            raise
    if values.ndim == 0:
        return values.item()
    return [to_list(row) for row in values.unbind()]


def write_count(tensor: Tensor) -> int | None:
    """Return how often the tensor has been written in place, or None if that is unknown.

    Inference tensors keep no count.
    """
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def view_base(tensor: Tensor) -> Tensor:
    """Return the tensor of which `tensor` is a view, or else `tensor` itself."""
    base = getattr(tensor, "_base", None)
    return tensor if base is None else base


def module_parameters(module: nn.Module) -> list[Tensor]:
    """Return the module's parameters, which in DataParallel's replicas are plain attributes."""
    if not vars(module).get("_is_replica"):
        return list(module.parameters())
    return [x for part in module.modules() for x in vars(part).values() if isinstance(x, Tensor)]


class GlobalPreHook:
    """A forward pre-hook on all modules, installed for as long as any thread asks for it."""

    # Compiled modules warn of any global hook, although this one changes nothing.
    _FILTER = ("ignore", re.compile(r"Using `torch.compile\(module\)` when"), UserWarning, None, 0)

    keys: ClassVar[set[int]] = set()

    def __init__(self, hook: Callable[..., None]) -> None:
        self._hook, self._users, self._lock = hook, 0, threading.Lock()
        self._handle: Any = None

    def _install(self) -> None:
        # Compiled code is guarded on the keys of the hooks, so each new one would compile it again.
        if hasattr(self._handle, "hooks_dict_ref"):
            self._handle.hooks_dict_ref()[self._handle.id] = self._hook
        else:
            hook = self._only_while_used() if _ANY_CHANGE_OF_HOOKS_RECOMPILES else self._hook
            self._handle = nn.modules.module.register_module_forward_pre_hook(hook)
            self.keys.add(self._handle.id)

    def _only_while_used(self) -> Callable[..., None]:
        """Return a hook that can stay registered, because it does nothing while it has no users.

        Dynamo is told to skip it: strict export fails if the hook is compiled by itself.
        """

        def hook(module: nn.Module, inputs: object) -> None:
            if not torch.compiler.is_compiling() and self._users:
                self._hook(module, inputs)

        if skip_code := _find("_dynamo.eval_frame.skip_code"):
            skip_code(hook.__code__)
        return hook

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Keep the hook active inside this block. Blocks may nest, and may overlap in threads."""
        filters: Any = warnings.filters  # `catch_warnings` would make others' warnings repeat
        with self._lock:
            self._users += 1
            if self._users == 1 and not (self._handle and _ANY_CHANGE_OF_HOOKS_RECOMPILES):
                self._install()
            filters.insert(0, self._FILTER)
        try:
            yield
        finally:
            with self._lock, contextlib.suppress(ValueError):  # the filters have been reset
                self._users -= 1
                if self._users == 0 and not _ANY_CHANGE_OF_HOOKS_RECOMPILES:
                    self._handle.remove()
                filters.remove(self._FILTER)


_GLOBAL_HOOKS = [
    f"_global_{x}_hooks" for x in ("forward", "forward_pre", "backward", "backward_pre")
]


def global_hook_keys() -> tuple[int, ...]:
    """Return the keys of the user's global module hooks, without those of `GlobalPreHook`.

    Compiled code does not notice when the first such hook is added, so callers must check.
    """
    tables = [getattr(nn.modules.module, name, ()) for name in _GLOBAL_HOOKS]
    return tuple(key for table in tables for key in table if key not in GlobalPreHook.keys)


@contextlib.contextmanager
def _dynamo_settings(**wanted: bool) -> Iterator[None]:
    """Change Dynamo's configuration for a block, skipping the settings that this release lacks.

    It is faster than `config.patch`.
    """
    config = _find("_dynamo.config")
    earlier = {name: getattr(config, name, value) for name, value in wanted.items()}
    changed = [name for name in wanted if earlier[name] != wanted[name]]
    for name in changed:
        setattr(config, name, wanted[name])
    try:
        yield
    finally:
        for name in changed:
            setattr(config, name, earlier[name])


def guarding_hooks() -> contextlib.AbstractContextManager[None]:
    """Return a context in which compiled code is guarded against module hooks added later."""
    return _dynamo_settings(skip_nnmodule_hook_guards=False)


def tracing_plainly() -> contextlib.AbstractContextManager[None]:
    """Return a context for tracing a function into one plain graph.

    It guards against new hooks as `guarding_hooks` does. It also stops DDP from splitting the
    graph, and keeps Python floats constant.
    """
    wanted = {"skip_nnmodule_hook_guards": False}
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        wanted["optimize_ddp"] = False
    if _CHANGING_FLOATS_BECOME_TENSORS:
        wanted["specialize_float"] = True
    return _dynamo_settings(**wanted)


@contextlib.contextmanager
def without_argument_validation() -> Iterator[None]:
    """Turn off the checks of `torch.distributions` for a block. The flag has no public getter."""
    distribution = torch.distributions.Distribution
    before = getattr(distribution, "_validate_args", __debug__)
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        distribution.set_default_validate_args(before)


def graph_break(message: str) -> None:
    """Leave a compiled graph. With `fullgraph=True`, the error shows `message` where it can."""
    if not hasattr(torch._dynamo, "graph_break"):
        return  # the caller's `torch.compiler.disable` leaves it too, without the message
    if _GRAPH_BREAK_TAKES_A_MESSAGE:
        torch._dynamo.graph_break(msg=message)
    else:
        torch._dynamo.graph_break()  # torch_gmrk cannot trace this solve; torch 2.7 says why.


def check_in_graph(condition: Tensor, message: str) -> None:
    """Make the graph being traced raise `message` when it runs, unless `condition` holds."""
    if hasattr(torch, "_assert_async"):
        torch._assert_async(condition, message)
    else:
        assert condition, message  # which the compiler turns into a check in the graph


def uncompiled(value: Any) -> Any:
    """Return the module or function that `torch.compile` has wrapped, or else `value`."""
    optimised = getattr(sys.modules.get("torch._dynamo"), "OptimizedModule", ())
    if issubclass(type(value), optimised):
        return value._orig_mod
    if type(value) is types.FunctionType and not getattr(value, "_torchdynamo_disable", False):
        return vars(value).get("_torchdynamo_orig_callable", value)
    return value


def uncompiled_attributes(module: nn.Module) -> dict[str, Any]:
    """Return a copy of `vars(module)` without the compiled call that `Module.compile` adds.

    That call is bound to `module`, so a copy of the module that kept it would run the original.
    """
    return {name: x for name, x in vars(module).items() if name != "_compiled_call_impl"}


def has_forward_hooks(module: nn.Module) -> bool:
    """Return whether the module itself has forward hooks or pre-hooks; True if that is unknown."""
    return any(getattr(module, name, True) for name in ("_forward_hooks", "_forward_pre_hooks"))


def is_custom_node(node: object) -> bool:
    """Return whether a node of autograd's graph is the backward of an `autograd.Function`."""
    return isinstance(node, _find("autograd.function.BackwardCFunction") or object)


def compile_apart(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Apply `torch.compile` to a renamed copy of `function`, which must have no closure.

    Dynamo keeps only a few graphs for each code object. The copy has a cache of its own.
    """
    name = f"{function.__name__}_{next(_COPY_NUMBERS)}"
    code = function.__code__.replace(co_name=name)
    return torch.compile(types.FunctionType(code, function.__globals__, name), **settings)


def as_method(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the `__call__` of one of our wrappers, and any other function as it is.

    Torch 2.5 and 2.7 trace again for each new object that is called, but not for its methods.
    """
    # Torch 2.5 cannot trace `isinstance` of a function that was defined inside the compiled code.
    # Only a trace asks for the name, since `hasattr` runs a user's `__getattr__`.
    if torch.compiler.is_compiling() and hasattr(function, "__name__"):
        return function
    return function.__call__ if isinstance(function, Wrapper) else function


def reason_for(error: BaseException) -> str:
    """Return an error's reason in one line, without Dynamo's preamble and advice."""
    if "Scroll up" in str(error) and error.__cause__ is not None:  # as in torch 2.5
        error = error.__cause__
    reason = re.split("graph break/error:|' raised:", str(error))[-1].strip().partition("\n")[0]
    return reason.removeprefix("HOP: ").rstrip(".:")[:200] or type(error).__name__


def leaf_of(node: Node) -> Tensor | None:
    """Return the leaf whose gradient an autograd node accumulates, or None for any other node."""
    return getattr(node, "variable", None)


def in_backward_pass() -> bool:
    """Return whether autograd is running this code, as when it recomputes a checkpoint."""
    task = _find("_C._current_graph_task_id")
    return task is not None and task() != -1


def schema_of(operation: Any) -> Any:
    """Return the names, types and defaults of an ATen operation's arguments."""
    return operation._schema


class DispatchMode(TorchDispatchMode):
    """A base class that intercepts ATen operations. It is documented, but in a private module."""


def is_custom_function(node: torch.fx.Node) -> bool:
    """Return whether a node of Dynamo's graph applies a custom autograd function."""
    return node.op == "call_function" and "autograd_function_apply" in str(node.target)


def run_once(loop: torch.fx.Node) -> None:
    """Make a `while_loop` of Dynamo's graph run its body exactly once."""
    loop.target, loop.kwargs = _once, {}


def _once(
    condition: object,
    body: Callable[..., Sequence[Tensor]],
    carried: Sequence[Tensor],
    others: Sequence[Tensor],
) -> Sequence[Tensor]:
    return body(*carried, *others)


def _constant_when_compiled(function: Function) -> Function:
    """Mark `function` as `torch.compiler.assume_constant_result` does.

    That decorator would import Dynamo, which takes a second.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


@_constant_when_compiled
def graph_must_be_whole() -> bool:
    """Return whether the caller is being traced by `torch.export` or with `fullgraph=True`."""
    tracer = getattr(_find("_dynamo.symbolic_convert.tls"), "current_tx", None)
    return bool(_is_exporting() or getattr(tracer, "one_graph", False))


def is_exporting_strictly() -> bool:
    """Return whether the caller is being traced by `torch.export` with `strict=True`."""
    return torch.compiler.is_dynamo_compiling() and _is_exporting()


@_constant_when_compiled
def _is_exporting() -> bool:
    return bool(getattr(torch.compiler, "is_exporting", lambda: False)())


@_constant_when_compiled
def is_exporting_to_onnx() -> bool:
    """Return `torch.onnx.is_in_onnx_export()`, which Dynamo would otherwise take to be false."""
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


@_constant_when_compiled
def value_when_traced(flag: Tensor) -> bool | None:
    """Return the value of a boolean tensor, or None if it cannot be read.

    Under Dynamo this is its value for the example inputs with which the graph is traced.
    """
    if is_fake(flag) or flag.is_meta or has_no_storage(flag) or torch.jit.is_tracing():
        return None
    return bool(flag)


def is_while_loop(node: torch.fx.Node) -> bool:
    """Return whether a node of Dynamo's graph is a `torch.while_loop`."""
    return node.op == "call_function" and node.target is torch.ops.higher_order.while_loop


def register_pytree_node(
    kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]
) -> None:
    """Let torch.export and torch.func take `kind` apart into tensors and put it back together."""
    pytree = _find("utils._pytree")
    if not hasattr(pytree, "register_pytree_node"):
        return  # they then refuse `kind` as an output

    def with_keys(value: object) -> tuple[list[tuple[object, Tensor]], object]:
        tensors, context = flatten(value)
        return [(pytree.SequenceKey(i), x) for i, x in enumerate(tensors)], context

    name = f"torch_gmrk.{kind.__name__}"
    pytree.register_pytree_node(
        kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys
    )
