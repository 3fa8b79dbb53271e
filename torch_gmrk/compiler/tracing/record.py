"""Recording the ATen operations that a piece of code runs, as a graph without side effects.

A node stands for the contents of a storage at one time. An operation's arguments are views of
nodes, so view operations leave no trace, and a write makes a new node for the same storage.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.compat import DispatchMode, schema_of
from ...common.hints import Tree
from ...errors import NotCompiled

RANDOM = "func draws random numbers. Draw them before the solve, or call eval() for dropout"
WRITES = "func changes a tensor, as batch norm does in training. Call eval(), or normalise by layer"
_READS_VALUES = "func turns a tensor's values into a Python number or a shape. Use torch.where"


@dataclass(eq=False)
class Node:
    """The result of an operation, or a leaf.

    Attributes:
        op: An ATen operation, or one of "input", "argument", "constant", "write" and "custom".
            A "write" replaces part of a tensor; "custom" is a custom autograd function's result.
        args: The operation's arguments by name, with a `View` for each tensor.
        like: The tensor that was computed. It gives the shape, the strides and the dtype.
        varies: Whether it depends on an input, as opposed to arguments and constants alone.
        position: Which of the operation's results it is; for an argument, which argument.
    """

    op: Any
    args: dict[str, Any]
    like: Tensor
    varies: bool
    position: int = 0

    def __post_init__(self) -> None:
        self.shape, self.strides = tuple(self.like.shape), self.like.stride()
        self.dtype = self.like.dtype
        self.name: str = self.op if isinstance(self.op, str) else self.op.overloadpacket.__name__


class View(NamedTuple):
    """A strided view of a node's storage, as an operation saw it.

    `flows` says whether a gradient passes through the view to the node.
    """

    node: Node
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    flows: bool

    @property
    def numel(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return (self.shape, self.strides, self.offset) == (self.node.shape, self.node.strides, 0)


class Recording(NamedTuple):
    """A recorded function: the node of each input, and the view that it returned."""

    inputs: list[Node]
    result: View


def whole(node: Node, flows: bool = True) -> View:
    """Return the view that has the node's own shape and strides."""
    return View(node, node.shape, node.strides, 0, flows)


def map_views(value: Tree, function: Callable[[Any], Tree], kind: type = View) -> Tree:
    """Apply `function` to each instance of `kind` in nested dicts, lists and tuples.

    The result has the same structure, with lists in the place of tuples.
    """
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, dict):
        return {name: map_views(x, function, kind) for name, x in value.items()}
    if isinstance(value, (tuple, list)):
        return [map_views(x, function, kind) for x in value]
    return value


def views_in(value: object) -> list[View]:
    """Return all the views in an operation's arguments."""
    found: list[View] = []
    map_views(value, found.append)
    return found


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _functional_form(op: Any) -> Any:
    """Return the operation that computes what the in-place `op` writes."""
    packet = getattr(torch.ops.aten, op.overloadpacket.__name__.removesuffix("_"), None)
    names = [x.name for x in schema_of(op).arguments]
    kinds = [str(x.type) for x in schema_of(op).arguments]
    for overload in packet.overloads() if packet is not None else ():
        schema = schema_of(candidate := getattr(packet, overload))
        own = [x.name for x in schema.arguments], [str(x.type) for x in schema.arguments]
        if own == (names, kinds) and not schema.is_mutable:
            return candidate
    raise NotCompiled(f"func uses {op}, which kernels lack. Write it without `out` or in-place")


class Recorder(DispatchMode):
    """Records the operations that run inside it.

    Args:
        follows_autograd: Whether a gradient passes only where autograd would pass one. If not, it
            passes everywhere.
        device: The device that tensors may be on, besides the CPU.

    Attributes:
        paused: While it is set, operations run without being recorded.
    """

    def __init__(self, follows_autograd: bool, device: torch.device | None = None) -> None:
        super().__init__()
        self._follows_autograd, self._device = follows_autograd, device
        # Each node keeps its tensor, so no address is used twice.
        self._current: dict[int, Node] = {}
        self._read_only: set[Node] = set()
        self._nodes: list[Node] = []
        self.paused = False

    def release(self) -> None:
        """Free the recorded tensors, apart from constants. Nothing more can be recorded."""
        for node in self._nodes:
            if node.op != "constant":
                node.like = torch.empty(0, device="cpu")

    def leaf(self, op: str, tensor: Tensor, position: int = 0) -> Node:
        """Declare a tensor with a storage of its own to be an "input" or an "argument"."""
        node = self.define(tensor, Node(op, {}, tensor, op == "input", position))
        self._read_only.add(node)
        return node

    def define(self, tensor: Tensor, node: Node) -> Node:
        """Make `node` stand for the present contents of the tensor's storage, and return it."""
        self._current[_address(tensor)] = node
        self._nodes.append(node)
        return node

    def view(self, tensor: Tensor) -> View:
        """Return `tensor` as a view of its storage's node. An unknown tensor is a constant."""
        is_here = tensor.is_cpu or tensor.device == self._device
        if tensor.layout is not torch.strided or tensor.is_complex() or not is_here:
            raise NotCompiled("func uses a sparse or complex tensor, or one on another device")
        node = self._current.get(_address(tensor)) if tensor.numel() else None
        if node is None:  # it was made from Python numbers
            copy = tensor.detach().clone()
            return whole(Node("constant", {}, copy, False), False)
        if node.dtype is not tensor.dtype:
            raise NotCompiled("func views a tensor as another dtype")
        flows = not self._follows_autograd or (torch.is_grad_enabled() and tensor.requires_grad)
        return View(node, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()), flows)

    def __torch_dispatch__(
        self, func: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, schema, name = kwargs or {}, schema_of(func), func.overloadpacket.__name__
        if self.paused:
            return func(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotCompiled(RANDOM)
        if name == "lift_fresh":
            self.define(args[0], Node("constant", {}, args[0].clone(), False)).args["own"] = args[0]
        if func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)

        given = {x.name: x.default_value for x in schema.arguments}
        given |= dict(zip(given, args, strict=False)) | kwargs
        named = map_views(given, self.view, Tensor)
        varies = any(x.node.varies for x in views_in(named))
        result = func(*args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags or (
            torch.Tag.dynamic_output_shape in func.tags and name != "index"
        ):
            raise NotCompiled(_READS_VALUES)
        if schema.is_mutable:
            self._write(_functional_form(func), named, args[0], varies)
            return result
        for i, tensor in enumerate(result if isinstance(result, (tuple, list)) else [result]):
            # Some views are not declared as such.
            if (
                isinstance(tensor, Tensor)
                and tensor.numel()
                and _address(tensor) not in self._current
            ):
                self.define(tensor, Node(func, named, tensor, varies, i))
        return result

    def _write(self, op: Any, named: dict[str, Any], tensor: Tensor, varies: bool) -> None:
        """Record an in-place write into `tensor`, where `op` is its out-of-place form."""
        target: View = named["self"]
        if target.node in self._read_only:
            raise NotCompiled(WRITES)
        if not tensor.numel():
            return
        if self._follows_autograd and target.node.like.requires_grad and not target.flows:
            raise NotCompiled("func writes into a tensor behind autograd's back")
        value = Node(op, named, tensor if target.is_whole else torch.empty_like(tensor), varies)
        if not target.is_whole:
            self._nodes.append(value)
            parts = {"target": target, "base": whole(target.node), "value": whole(value)}
            value = Node("write", parts, target.node.like, varies)
        self.define(tensor, value)

    def with_custom_backward(self, result: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """Record the backward pass of a custom autograd function, and return a copy of `result`.

        The copy's node holds the gradients of `inputs` as functions of a placeholder cotangent, the
        "seed".
        """
        seed = torch.zeros_like(result)
        parts = {"value": self.view(result), "inputs": [self.view(x) for x in inputs]}
        parts["seed"] = whole(self.leaf("input", seed))
        grads = torch.autograd.grad(result, inputs, seed, retain_graph=True, allow_unused=True)
        parts["grads"] = map_views(grads, self.view, Tensor)
        copy = result.clone()
        self.define(copy, Node("custom", parts, copy, True))
        return copy
