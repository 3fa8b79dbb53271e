"""Computing, in PyTorch, the recorded values that depend on no input.

They are the same in every call of a function, so a kernel gets them as arguments. They may use any
operation, and autograd carries their gradients on.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .record import Node, View, map_views, views_in


class Replay:
    """Computes the values of nodes from a function's captured tensors, each value once."""

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        self._arguments = arguments
        self._values: dict[Node, Tensor] = {}

    def of_node(self, wanted: Node) -> Tensor:
        """Return the node's value, as a tensor with the node's strides."""
        if wanted.op == "argument":
            return self._arguments[wanted.position].contiguous()
        pending = [wanted]
        while wanted not in self._values:
            needed = [x.node for x in views_in(pending[-1].args) if x.node not in self._values]
            if needed:
                pending += needed
            elif (node := pending.pop()) not in self._values:
                self._values[node] = self._computed(node)
        return self._values[wanted]

    def of_view(self, view: View) -> Tensor:
        """Return the view's value, detached if no gradient flows through the view."""
        tensor = self.of_node(view.node)
        if not view.is_whole:
            tensor = tensor.as_strided(
                view.shape, view.strides, view.offset + tensor.storage_offset()
            )
        return tensor if view.flows else tensor.detach()

    def _computed(self, node: Node) -> Tensor:
        if node.op == "argument":
            return self.of_node(node)
        if node.op == "constant":
            return node.like
        args: Any = map_views(node.args, self.of_view)
        if node.op == "write":
            result, target = args["base"].clone(), node.args["target"]
            result.as_strided(target.shape, target.strides, target.offset).copy_(args["value"])
            return result
        # The functional form of `copy_` has no derivative.
        result = args["self"].clone().copy_(args["src"]) if node.name == "copy" else run(node, args)
        if result.stride() == node.strides and result.dtype is node.dtype:
            return result
        return result.new_empty_strided(node.shape, node.strides, dtype=node.dtype).copy_(result)


def run(node: Node, args: dict[str, Any]) -> Tensor:
    """Return the result of the node's operation on these arguments."""
    given = {name: x for name, x in args.items() if name != "self"}
    result = node.op(args["self"], **given) if "self" in args else node.op(**given)
    return result[node.position] if isinstance(result, (tuple, list)) else result
