"""Finding the tensors that a segment of steps depends on, and substituting others for them.

`func` may close over any tensor. While steps are taken, each one that needs a gradient and comes
from outside is replaced by an alias, so the graph shows where the steps begin. A replay replaces
the same tensors by fresh leaves, so its backward pass ends there and fires no hook of the user's.
"""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ....common.compat import is_being_compiled, is_transformed, transforms_active
from ....common.graph import ancestry, edge
from ....common.hints import Tree

_VIEW_PROPERTIES = {"T", "mT", "H", "mH", "real", "imag"}
_BOUND_TO_THE_GRAPH = {"register_hook", "retain_grad", "backward"}


def _reads_or_sets_an_attribute(function: Any) -> bool:
    """Return whether a torch function only accesses an attribute, other than a view like `.T`."""
    name = getattr(function, "__name__", "")
    if name == "__get__":
        return getattr(function.__self__, "__name__", "") not in _VIEW_PROPERTIES
    return name in ("__set__", "requires_grad_")


def _writes_into_first(function: object) -> bool:
    """Return whether a torch function modifies its first argument in place."""
    name = getattr(function, "__name__", "")
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def _replaced(value: Tree, replace: Callable[[Tensor], Tensor]) -> Tree:
    """Apply `replace` to each tensor in nested plain tuples, lists and dicts."""
    if isinstance(value, Tensor):
        return replace(value)
    if type(value) in (tuple, list):
        return type(value)([_replaced(each, replace) for each in value])
    if type(value) is dict:
        return {key: _replaced(each, replace) for key, each in value.items()}
    return value


class Substitution(TorchFunctionMode):
    """A torch function mode that passes `new[i]` in place of `old[i]` while grad mode is on."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        super().__init__()
        self._table = dict(zip(map(id, old), new, strict=True))

    def _replace(self, tensor: Tensor) -> Tensor:
        return self._table.get(id(tensor), tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_being_compiled() or _reads_or_sets_an_attribute(func):
            return func(*args, **kwargs)
        if torch.is_grad_enabled() or func is torch.autograd.grad:
            args = [_replaced(each, self._replace) for each in args]
            kwargs = kwargs and _replaced(kwargs, self._replace)
        return func(*args, **kwargs)


class _Alias(torch.autograd.Function):
    """The identity. Unlike a view, its result does not keep its input alive."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return grads[0]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0]


class Dependencies(NamedTuple):
    """The tensors that some outputs were computed from, and the number of graph nodes between.

    The `candidates` that are still alive after the graph has been freed are the true inputs. The
    others were leaves that `func` created for its own use.
    """

    candidates: list[weakref.ref[Tensor]]
    operations: int


class InputTracker(TorchFunctionMode):
    """A torch function mode that finds the inputs of a segment starting from the tensors `state`.

    Attributes:
        bound_to_graph: Whether something was attached to the graph, such as a hook.
        differentiates: Whether `func` called autograd or torch.func.
        deferred: Tensors first met inside torch.func, where no alias can be made. The next tracker
            should be told to expect them.
    """

    def __init__(self, state: Sequence[Tensor], expected: Iterable[Tensor]) -> None:
        super().__init__()
        self.bound_to_graph = self.differentiates = False
        self.deferred: dict[int, Tensor] = {}
        self._state = {id(x): x for x in state}
        self._made: dict[int, weakref.ref[Tensor]] = {}
        self._aliases: dict[int, tuple[weakref.ref[Tensor], Tensor]] = {}
        self._alias_nodes: set[object] = set()
        for tensor in expected:
            self._replace(tensor)

    def _was_made_here(self, tensor: Tensor) -> bool:
        reference = self._made.get(id(tensor))
        return reference is not None and reference() is tensor

    def _note_as_made(self, tensor: Tensor) -> Tensor:
        self._made[id(tensor)] = weakref.ref(tensor)
        return tensor

    def _replace(self, tensor: Tensor) -> Tensor:
        """Return the alias of an outside tensor that needs a gradient, and others unchanged."""
        if not tensor.requires_grad or self._was_made_here(tensor) or id(tensor) in self._state:
            return tensor
        known = self._aliases.get(id(tensor))
        if known is not None and known[0]() is tensor:
            return known[1]
        if transforms_active():
            if not is_transformed(tensor):
                self.deferred[id(tensor)] = tensor
            return tensor
        alias = self._note_as_made(_Alias.apply(tensor))
        self._aliases[id(tensor)] = weakref.ref(tensor), alias
        self._alias_nodes.add(alias.grad_fn)
        return alias

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_being_compiled() or _reads_or_sets_an_attribute(func):
            return func(*args, **kwargs)
        self.differentiates |= func is torch.autograd.grad or transforms_active()
        writes = torch.is_grad_enabled() and bool(args) and _writes_into_first(func)
        if getattr(func, "__name__", "") in _BOUND_TO_THE_GRAPH:
            self.bound_to_graph = True
        elif torch.is_grad_enabled() and func is not torch.autograd.grad:
            # A write into an alias would move the point at which the steps are taken to begin.
            args = [*args[:writes], *[_replaced(each, self._replace) for each in args[writes:]]]
            kwargs = kwargs and _replaced(kwargs, self._replace)
        result = func(*args, **kwargs)
        if writes and getattr(args[0], "grad_fn", None) is not None:
            self._note_as_made(args[0])
        elif not (args and result is args[0]):
            _replaced(result, self._note_as_made)
        return result

    def dependencies(self, outputs: Sequence[Tensor]) -> Dependencies | None:
        """Return what `outputs` depend on, or None if a tensor entered the graph unseen.

        A replay could not replace such a tensor. It can enter through a custom autograd function,
        TorchScript or compiled code. The results of such code also look as if they came from
        outside, but by now each of them has been freed or is one of the outputs.
        """
        ends = {edge(x): x for x in self._state.values()}
        output_ids = set(map(id, outputs))
        for reference, alias in self._aliases.values():
            original = reference()
            if original is not None and id(original) not in output_ids:
                ends[edge(alias)] = original
        graph = ancestry(outputs, ends)
        if not all(map(self._was_made_here, graph.leaves)):
            return None
        candidates = [x for link, x in ends.items() if link in graph.ends] + graph.leaves
        operations = len(graph.operations - self._alias_nodes)
        return Dependencies(list(map(weakref.ref, candidates)), operations)

    def release(self) -> list[weakref.ref[Tensor]]:
        """Drop all references to the graph. Return the tensors made here that are still alive."""
        self._aliases.clear()
        self._alias_nodes.clear()
        made, self._made = self._made, {}
        return [reference for reference in made.values() if reference() is not None]
