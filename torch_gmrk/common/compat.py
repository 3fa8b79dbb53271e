"""Every use of PyTorch that is unofficial, or that differs between the supported releases.

Look here first after an upgrade. `tests/common/test_compat.py` tests each function.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.torch_version import TorchVersion
from torch.utils import _pytree

TORCH = TorchVersion(".".join(torch.__version__.split(".")[:2]))
_GRAPH_BREAK_TAKES_A_MESSAGE = TORCH >= "2.7"
_BACKENDS_TRACE_UNANNOUNCED = TORCH < "2.13"
HAS_COMPILED_LOOPS = TORCH >= "2.13"  # `torch.while_loop`, with a body that writes into tables


def is_transformed(value: Tensor) -> bool:
    """Whether `value` is a wrapper made by vmap or another transform of torch.func."""
    if hasattr(torch.func, "debug_unwrap"):
        return torch.func.debug_unwrap(value, recurse=False) is not value
    return torch._C._functorch.is_functorch_wrapped_tensor(value)


def transforms_active() -> bool:
    """Whether the caller runs inside a transform of torch.func."""
    if hasattr(torch._C, "_are_functorch_transforms_active"):
        return torch._C._are_functorch_transforms_active()
    return is_transformed(torch.empty(0, device="cpu"))  # this sees every transform but vmap


def is_being_compiled() -> bool:
    """`torch.compiler.is_compiling()`, which in older releases misses the backend's own tracing."""
    if torch.compiler.is_compiling():
        return True
    return _BACKENDS_TRACE_UNANNOUNCED and torch._guards.TracingContext.try_get() is not None


def is_fake(tensor: Tensor) -> bool:
    """Whether `tensor` is a stand-in without values, such as export and compile trace with."""
    return any(kind.__name__ == "FakeTensor" for kind in type(tensor).__mro__)


def to_list(values: Tensor) -> Any:
    """`values.tolist()`, which older releases refuse under torch.func's `grad` and `jvp`."""
    try:
        return values.tolist()
    except RuntimeError:
        if not transforms_active():
            raise
    if values.ndim == 0:
        return values.item()
    return [to_list(row) for row in values.unbind()]


def write_count(tensor: Tensor) -> int | None:
    """How often the tensor has been written in place. Inference tensors do not count."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def view_base(tensor: Tensor) -> Tensor:
    """The tensor of which `tensor` is a view, or itself."""
    base = getattr(tensor, "_base", None)
    return tensor if base is None else base


def module_parameters(module: nn.Module) -> list[Tensor]:
    """`module.parameters()`, also for DataParallel's replicas, where they are plain attributes."""
    if not vars(module).get("_is_replica"):
        return list(module.parameters())
    return [x for part in module.modules() for x in vars(part).values() if isinstance(x, Tensor)]


class GlobalPreHook:
    """A forward pre-hook on all modules, installed for as long as any thread asks for it."""

    # Compiled modules warn of any global hook, although this one changes nothing.
    _FILTER = ("ignore", re.compile(r"Using `torch.compile\(module\)` when"), UserWarning, None, 0)

    def __init__(self, hook: Callable[..., None]) -> None:
        self._hook, self._users, self._lock = hook, 0, threading.Lock()
        self._handle: Any = None

    def _install(self) -> None:
        # Compiled code is guarded on the keys of the hooks, so each new one would compile it again.
        if hasattr(self._handle, "hooks_dict_ref"):
            self._handle.hooks_dict_ref()[self._handle.id] = self._hook
        else:
            self._handle = nn.modules.module.register_module_forward_pre_hook(self._hook)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        filters: Any = warnings.filters  # `catch_warnings` would make others' warnings repeat
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._install()
            filters.insert(0, self._FILTER)
        try:
            yield
        finally:
            with self._lock, contextlib.suppress(ValueError):  # the filters have been reset
                self._users -= 1
                if self._users == 0:
                    self._handle.remove()
                filters.remove(self._FILTER)


def graph_break(message: str) -> None:
    """Leave a compiled graph. With `fullgraph=True`, the error shows `message` where it can."""
    if _GRAPH_BREAK_TAKES_A_MESSAGE:
        torch._dynamo.graph_break(msg=message)
    else:
        torch._dynamo.graph_break()  # torch_gmrk cannot trace this solve; torch 2.7 says why.


def _lean_cpu_code() -> dict[str, Any]:
    """Inductor's options for small CPU graphs, as far as this release has them.

    There Python and checks between kernels cost more than the kernels do.
    """
    import torch._inductor

    known = torch._inductor.list_options()
    wanted = {"cpp_wrapper": True, "size_asserts": False, "alignment_asserts": False}
    return {name: value for name, value in wanted.items() if name in known}


def cpu_compile_options(unguarded_prefix: str) -> dict[str, Any]:
    """Options under which no argument whose name starts with `unguarded_prefix` is checked."""

    def needed(guards: Sequence[Any]) -> list[bool]:
        return [not guard.name.startswith(unguarded_prefix) for guard in guards]

    return _lean_cpu_code() | ({"guard_filter_fn": needed} if TORCH >= "2.8" else {})


def generate_code(graph: torch.fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
    """What the default backend of `torch.compile` makes of `graph`. It checks no input."""
    import torch._inductor

    on_cpu = all(x.is_cpu for x in examples)
    return torch._inductor.compile(graph, examples, _lean_cpu_code() if on_cpu else None)


def trace_operations(
    function: Callable[..., Any], inputs: Sequence[Any], decompositions: Any = None
) -> torch.fx.GraphModule:
    """The operations that `function` runs, those of autograd included. None is executed."""
    from torch.fx.experimental.proxy_tensor import make_fx

    inputs = _pytree.tree_map(lambda x: x.detach(), list(inputs))  # no two may be one object
    return make_fx(function, decompositions, "fake", _allow_non_fake_inputs=True)(*inputs)


def graph_must_be_whole() -> bool:
    """Whether the caller is being traced by `torch.export` or with `fullgraph=True`."""
    if not HAS_COMPILED_LOOPS:
        return False
    if torch.compiler.is_exporting():
        return True
    from torch._dynamo.symbolic_convert import tls

    tracer = getattr(tls, "current_tx", None)
    return bool(getattr(tracer, "one_graph", False))


# What `torch.compiler.assume_constant_result` does, without the second that importing Dynamo takes.
vars(graph_must_be_whole)["_dynamo_marked_constant"] = True


def is_while_loop(node: torch.fx.Node) -> bool:
    return node.op == "call_function" and node.target is torch.ops.higher_order.while_loop


def register_pytree_node(
    kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]
) -> None:
    """Let torch.export and torch.func take `kind` apart into tensors and put it back together."""

    def with_keys(value: Any) -> tuple[list[Any], Any]:
        tensors, context = flatten(value)
        return [(_pytree.SequenceKey(i), x) for i, x in enumerate(tensors)], context

    name = f"torch_gmrk.{kind.__name__}"
    _pytree.register_pytree_node(
        kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys
    )
