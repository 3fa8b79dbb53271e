"""States as users give them (tensors, tuples, lists, dicts) and as the solver sees them."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.arithmetic import autocasting
from ...common.hints import State, Tree
from ...common.tensors import cast, real_dtype, upload


def leaves(tree: Tree) -> list[Any]:
    """Return the leaves of `tree` in order: everything that is not a tuple, a list or a dict."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, (tuple, list)):
        found: list[Any] = []
        for branch in tree:
            found += [branch] if isinstance(branch, Tensor) else leaves(branch)
        return found
    return leaves(list(tree.values())) if isinstance(tree, Mapping) else [tree]


def rebuild(template: Tree, items: Iterator[object]) -> Tree:
    """Return the structure of `template`, with each leaf replaced by the next of `items`."""
    if template is None or isinstance(template, Tensor):
        return next(items)
    if isinstance(template, (tuple, list)):
        branches = [rebuild(branch, items) for branch in template]
        kind: Any = type(template)
        return kind(*branches) if hasattr(template, "_fields") else kind(branches)
    if isinstance(template, Mapping):
        mapping = {key: rebuild(branch, items) for key, branch in template.items()}
        return mapping if type(template) is dict else _same_mapping(template, mapping)
    return next(items)


def map_leaves(tree: Tree, function: Callable[[Tensor], object]) -> Tree:
    """Return `tree` with `function` applied to each of its tensors. Other leaves are kept."""
    if isinstance(tree, Tensor):
        return function(tree)
    return rebuild(tree, (function(x) if isinstance(x, Tensor) else x for x in leaves(tree)))


def _same_mapping(template: Tree, mapping: dict[Hashable, Tree]) -> Tree:
    """Return `mapping` in the type of `template` if that is a dict subclass, else unchanged."""
    if not isinstance(template, dict):
        return mapping
    result = template.copy()
    result.update(mapping)
    return result


def align(template: Tree, tree: Tree, name: str, broadcast: bool = False) -> list[Any]:
    """Return the parts of `tree` that match the leaves of `template`. Raise if they do not match.

    With `broadcast`, one number or tensor may stand for a whole branch.
    """
    if template is None or not isinstance(template, (tuple, list, Mapping)):
        return [tree]
    if broadcast and not isinstance(tree, (Mapping, tuple, list)):
        return [tree] * len(leaves(template))
    if isinstance(template, Mapping):
        if not isinstance(tree, Mapping) or set(tree) != set(template):
            got = f"the keys {list(tree)}" if isinstance(tree, Mapping) else type(tree).__name__
            raise ValueError(f"{name} must be a dict with y0's keys {list(template)}, got {got}.")
        pairs = [(template[key], tree[key]) for key in template]
    else:
        ordered = isinstance(tree, Iterable) and not isinstance(tree, Mapping)
        parts = list(tree) if ordered and getattr(tree, "ndim", None) != 0 else None
        if parts is None or len(parts) != len(template):
            got = type(tree).__name__ if parts is None else str(len(parts))
            raise ValueError(f"{name} must have {len(template)} parts, as y0 has, got {got}.")
        pairs = list(zip(template, parts, strict=True))
    return [leaf for branch, part in pairs for leaf in align(branch, part, name, broadcast)]


def _check_parts(parts: Sequence[Any], per_sample: bool) -> None:
    """Check that the leaves of y0 are dense tensors on one device, with one batch if per sample."""
    if not parts:
        raise ValueError("y0 holds no tensor; pass a tensor, or a tuple, list or dict of tensors.")
    for part in parts:
        if not isinstance(part, Tensor):
            raise TypeError(
                "y0 must be a tensor, or a tuple, list or dict of tensors, "
                f"got {type(part).__name__}. Convert it with torch.as_tensor."
            )
        if part.layout is not torch.strided:
            raise TypeError(f"y0 must be dense, got a {part.layout} tensor; use .to_dense().")
        if part is not parts[0] and part.device != parts[0].device:
            raise ValueError(f"y0 is on both {parts[0].device} and {part.device}; use one device.")
        if per_sample and (part.ndim == 0 or part.shape[0] != parts[0].shape[0]):
            raise ValueError(
                "With per-sample steps, axis 0 of every tensor in y0 is the batch and must have "
                f"one length, got shapes {[tuple(each.shape) for each in parts]}."
            )


def in_shape(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Return `tensor` reshaped, or itself if it already has this shape.

    A needless view would cost as much as an addition, both forward and backward.
    """
    if tensor.shape == shape:
        return tensor
    return tensor.reshape(*shape) if shape else tensor.reshape(())  # a Size is slow to parse


class Layout:
    """The map between a user's state and the one tensor that the solver advances.

    A tensor keeps its shape and memory format. A structure is concatenated to `(size,)`, or to
    `(batch, size)` with per-sample steps. Half precision is carried in float32, since a step's
    increment would often vanish against the state.

    Attributes:
        template: The user's structure, with None for each tensor.
        structured: Whether the state is a structure, and not one tensor.
        shapes: The shape of each leaf.
        batch: The number of members with their own steps, which is 1 for shared steps.
        sizes: The number of elements that one member has in each leaf. `size` is their sum.
        lead: The shape of one number per member: `(batch,)`, or `()` for shared steps.
        member_shape: `lead`, padded with ones so that it broadcasts against the solver's state.
        shape: The shape of the solver's state.
        dtype: The dtype of the state that `func` and the user see.
        work_dtype: The dtype of the solver's state. `real_dtype` is its real counterpart.
    """

    def __init__(self, y0: State, per_sample: bool = False) -> None:
        parts = leaves(y0)
        _check_parts(parts, per_sample)
        self.template = rebuild(y0, iter([None] * len(parts)))
        self.structured = self.template is not None
        self._plain_tuple = self.template == (None,) * len(parts) and type(y0) is tuple
        self.per_sample = per_sample
        self.shapes = [part.shape for part in parts]
        self.batch = parts[0].shape[0] if per_sample else 1
        self.sizes = [math.prod(shape[1:] if per_sample else shape) for shape in self.shapes]
        self.size = sum(self.sizes)
        self.lead = (self.batch,) if per_sample else ()
        self.shape = torch.Size((*self.lead, self.size)) if self.structured else self.shapes[0]
        self.member_shape = (self.batch, *[1] * (len(self.shape) - 1)) if per_sample else ()

        self.device = parts[0].device
        self.dtype = parts[0].dtype
        for part in parts[1:]:
            if part.dtype is not self.dtype:
                self.dtype = torch.promote_types(self.dtype, part.dtype)
        if not (self.dtype.is_floating_point or self.dtype.is_complex):
            raise TypeError(
                f"y0 must be floating point or complex, got {self.dtype}; use .float()."
            )
        if self.dtype is torch.float32 or self.dtype is torch.float64:
            self.work_dtype = self.real_dtype = self.dtype
        else:
            self.work_dtype = torch.promote_types(self.dtype, torch.float32)
            self.real_dtype = real_dtype(self.work_dtype)

    def func_precision(self) -> torch.dtype:
        """Return the coarsest dtype that `func` may compute in: autocast's, or else the state's.

        `Field.precision` tests whether autocast really affects `func`.
        """
        return (
            torch.get_autocast_dtype(self.device.type) if autocasting(self.device) else self.dtype
        )

    def controlled_shapes(self) -> list[torch.Size]:
        """Return the shapes of the tensors that share one step."""
        return [shape[1:] for shape in self.shapes] if self.per_sample else self.shapes

    def pooled(self, values: Tensor, op: str) -> Tensor:
        """Reduce `values` by `op`, "mean" or "max", over all the members that share a step.

        `values` is already reduced over this state, so this returns it unchanged. A kernel
        overrides the method, since its state may be only one of several members with shared steps.
        """
        return values

    def align(self, tree: Tree, name: str) -> list[Any]:
        """Return the parts of `tree` that match the leaves of the state. `name` is for errors."""
        if self._plain_tuple and type(tree) is tuple and len(tree) == len(self.shapes):
            return list(tree)
        return align(self.template, tree, name)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Return the leaves of a state as one tensor of the solver's shape."""
        if not self.structured:
            return parts[0]
        flat = [in_shape(x, (*self.lead, n)) for x, n in zip(parts, self.sizes, strict=True)]
        return torch.cat(flat, -1)

    def pack(self, y: State) -> Tensor:
        """Return a copy of `y` in the solver's form, so that the caller's tensors are safe."""
        joined = cast(self.join(leaves(y)), self.work_dtype)
        return joined if self.structured else joined.clone()

    def split(self, y: Tensor) -> State:
        """Return a tensor of the solver's shape in the user's structure, keeping its dtype."""
        if not self.structured:
            return y
        pairs = zip(y.split_with_sizes(self.sizes, -1), self.shapes, strict=True)
        parts = [in_shape(part, shape) for part, shape in pairs]
        return tuple(parts) if self._plain_tuple else rebuild(self.template, iter(parts))

    def unpack(self, y: Tensor) -> State:
        """Return the solver's state in the user's structure and dtype."""
        return self.split(cast(y, self.dtype))

    def spans(self) -> list[tuple[int, int, torch.Size]]:
        """Return each leaf's offset and length in a member's flat state, and its shape."""
        starts = [sum(self.sizes[:i]) for i in range(len(self.sizes))]
        return list(zip(starts, self.sizes, self.shapes, strict=True))

    def pack_series(self, parts: Sequence[Tensor]) -> Tensor:
        """Join leaves of shape (T, *shape) into (T, size), or per sample (T, batch, size)."""
        pairs = zip(parts, self.sizes, strict=True)
        flat = [part.reshape(part.shape[0], *self.lead, size) for part, size in pairs]
        return cast(torch.cat(flat, -1) if self.structured else flat[0], self.work_dtype)

    def unpack_series(self, series: Tensor) -> State:
        """Return states (T, batch, size) or (T, *shape) in the user's structure and dtype."""
        series, count = cast(series, self.dtype), series.shape[0]
        if not self.structured:
            return in_shape(series, (count, *self.shape)).contiguous()
        parts = [series.narrow(-1, i, n).reshape(count, *shape) for i, n, shape in self.spans()]
        return rebuild(self.template, iter(parts))

    def broadcast(self, value: Tree, name: str) -> Tensor:
        """Return `value` as a real tensor of the solver's shape.

        It may give one number for the whole state, one for each leaf, or one for each element.
        """
        parts = []
        for part, shape in zip(align(self.template, value, name, True), self.shapes, strict=True):
            if not isinstance(part, Tensor):
                part = torch.tensor(part, dtype=torch.float64, device="cpu")
            part = upload(part, self.device, self.real_dtype)
            if self.structured and part.shape == (shape.numel(),):
                part = part.view(shape)  # torchdiffeq takes a tolerance per element flattened
            try:
                parts.append(part.expand(shape))
            except RuntimeError:
                raise ValueError(
                    f"{name} has shape {tuple(part.shape)}, which does not broadcast to the "
                    f"state's shape {tuple(shape)}."
                ) from None
        return self.join(parts)
