"""Autograd graphs that are thrown away, and built again when their gradient is needed."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from ..inputs.state import leaves

Edge = tuple[Any, int]  # a node of the graph, and which of its outputs
Compute = Callable[[Sequence[Tensor]], Sequence[Tensor]]


def is_input(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def edge(tensor: Tensor) -> Edge:
    found = get_gradient_edge(tensor)
    return found.node, found.output_nr


def age(node: Any) -> int:
    """Autograd numbers its nodes in the order in which they are made."""
    return node._sequence_nr()


def now() -> int:
    """The age of a node made at this moment."""
    return age(torch.zeros((), device="cpu", requires_grad=True).neg().grad_fn)


class Ancestry(NamedTuple):
    size: int
    leaves: list[Tensor]
    ends: list[Edge]


def ancestry(outputs: Sequence[Tensor], is_end: Callable[[Edge], bool]) -> Ancestry:
    """Walk the graph back from `outputs`, to its leaves and to the edges at which it `is_end`."""
    pending, seen = [edge(output) for output in outputs], set()
    found: list[Tensor] = []
    ends: dict[Edge, None] = {}
    while pending:
        link = pending.pop()
        node = link[0]
        if node is None or node in seen:
            continue
        if is_end(link):
            ends[link] = None
            continue
        seen.add(node)
        pending += node.next_functions
        if hasattr(node, "variable"):
            found.append(node.variable)
    return Ancestry(len(seen) - len(found), found, list(ends))


class Spy(TorchFunctionMode):
    """Finds the tensors behind edges older than `start`, which the graph itself does not keep."""

    def __init__(self, start: int) -> None:
        super().__init__()
        self.start = start
        self.found: dict[Edge, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for x in leaves((args, kwargs)):
            if isinstance(x, Tensor) and x.grad_fn is not None and age(x.grad_fn) < self.start:
                self.found[x.grad_fn, x.output_nr] = x
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def _isolated(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Let an inner backward pass end at `tensors`, as if they were leaves without hooks.

    The outer pass takes their gradients on from there, and runs their hooks, once.
    """
    with contextlib.ExitStack() as stack:
        for tensor in tensors:
            if tensor.grad_fn is not None:
                stack.enter_context(tensor.grad_fn.register_prehook(lambda g: (None,) * len(g)))
            if hooks := tensor._backward_hooks:
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
        yield


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, compute: Compute, values: list[Tensor], fixed: list[Tensor], *inputs: Tensor
    ) -> Any:
        ctx.compute, ctx.fixed = compute, fixed
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        compute, fixed, inputs = ctx.compute, ctx.fixed, ctx.saved_tensors
        state = inputs[: len(inputs) - len(fixed)]
        wanted = [i for i, grad in enumerate(grads) if grad is not None]
        seeds: Any = [grads[i] for i in wanted]

        def pull(free: Sequence[Tensor], create_graph: bool) -> Sequence[Any]:
            start, given = free[: len(inputs) - len(fixed)], free[len(inputs) - len(fixed) :]
            with torch.enable_grad():
                outputs = compute(start) if wanted else []
            pairs = [
                (outputs[i], x)
                for i, x in zip(wanted, given, strict=True)
                if outputs[i].requires_grad
            ]
            if not pairs:
                return [None] * len(inputs)
            roots, weights = zip(*pairs, strict=True)
            with _isolated(fixed):
                # The graph is kept because parts of it may lie outside, and be needed again.
                return torch.autograd.grad(
                    roots, [*start, *fixed], weights, True, create_graph, allow_unused=True
                )

        results = list(pull([*(x.detach().requires_grad_() for x in state), *seeds], False))
        found = [i for i, result in enumerate(results) if result is not None]
        if torch.is_grad_enabled() and found:  # the gradient is itself recomputed when needed

            def gradient(free: Sequence[Tensor]) -> list[Tensor]:
                pulled = pull(free, True)
                return [pulled[i] for i in found]

            linked = recomputed(gradient, [results[i] for i in found], [*state, *seeds], fixed)
            for i, result in zip(found, linked, strict=True):
                results[i] = result
        return None, None, None, *results


def recomputed(
    compute: Compute, values: list[Tensor], free: Sequence[Tensor], fixed: list[Tensor]
) -> Sequence[Tensor]:
    """`values`, with the derivatives that `compute(free)` gives them, in a single node.

    `fixed` lists what else they depend on: tensors that `compute` finds for itself.
    """
    return _Recomputed.apply(compute, values, fixed, *free, *fixed)
