"""Walks over autograd's graph."""

from collections.abc import Container, Sequence
from typing import NamedTuple, TypeGuard

from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

Edge = tuple[Node, int]  # a node of the graph, and which of its outputs


def needs_grad(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.requires_grad


def edge(tensor: Tensor) -> Edge:
    found = get_gradient_edge(tensor)
    return found.node, found.output_nr


class Ancestry(NamedTuple):
    operations: set[Node]
    leaves: list[Tensor]
    ends: set[Edge]  # those that were reached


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
            if hasattr(node, "variable"):
                found.leaves.append(node.variable)
            else:
                found.operations.add(node)
    return found
