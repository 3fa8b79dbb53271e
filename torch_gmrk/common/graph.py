"""Walks over autograd's graph."""

import contextlib
from collections.abc import Container, Sequence
from typing import NamedTuple, TypeGuard

from torch import Tensor
from torch.autograd.graph import (
    Node,
    disable_saved_tensors_hooks,
    get_gradient_edge,
    saved_tensors_hooks,
)

from .compat import leaf_of

Edge = tuple[Node, int]  # a node of the graph, and which of its outputs


def needs_grad(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.requires_grad


def edge(tensor: Tensor) -> Edge:
    """Return the edge of autograd's graph through which `tensor` receives its gradient."""
    if tensor.grad_fn is not None:
        return tensor.grad_fn, tensor.output_nr
    found = get_gradient_edge(tensor)
    return found.node, found.output_nr


class Ancestry(NamedTuple):
    """The part of autograd's graph that a walk back from some outputs has visited."""

    operations: set[Node]
    leaves: list[Tensor]
    ends: set[Edge]  # the stopping edges that the walk reached


def ancestry(outputs: Sequence[Tensor], ends: Container[Edge]) -> Ancestry:
    """Walk the graph back from `outputs`, to its leaves and to the edges in `ends`."""
    pending: list = [edge(output) for output in outputs]
    found = Ancestry(set(), [], set())
    seen: set[Node] = set()
    while pending:
        node, _ = link = pending.pop()
        if link in ends:
            found.ends.add(link)
        elif node is not None and node not in seen:
            seen.add(node)
            pending += node.next_functions
            if (leaf := leaf_of(node)) is not None:
                found.leaves.append(leaf)
            else:
                found.operations.add(node)
    return found


def without_saved_tensor_hooks() -> contextlib.AbstractContextManager[None]:
    """Return a context in which the caller's saved-tensor hooks do not apply.

    Use it for a graph that is separate from the surrounding one, which may be checkpointed or
    offloaded.
    """
    try:
        with disable_saved_tensors_hooks(""):  # it raises if there are any
            return contextlib.nullcontext()
    except RuntimeError:
        return saved_tensors_hooks(Tensor.detach, lambda saved: saved)
