"""Maps over the tensors inside the dataclasses that a posterior is made of."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from torch import Tensor

from ..common.compat import register_pytree_node


def map_tensors(value: Any, function: Callable[[Tensor], object], host: bool = False) -> Any:
    """Return a copy of nested dataclasses and tuples, with `function` applied to each tensor.

    Fields with the metadata `HOST` hold times and what follows from them alone. They are left
    as they are unless `host` is set.
    """
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is tuple:
        return tuple(map_tensors(each, function, host) for each in value)
    if not dataclasses.is_dataclass(value):
        return value
    result = copy.copy(value)
    for field in dataclasses.fields(value):
        if host or not field.metadata.get("host"):
            mapped = map_tensors(getattr(value, field.name), function, host)
            object.__setattr__(result, field.name, mapped)
    return result


class _Skeleton:
    """A value with placeholders for its tensors. It is the context of a pytree node."""

    def __init__(self, value: object) -> None:
        placeholder = Tensor()
        self.value = map_tensors(value, lambda _: placeholder, host=True)

    def __deepcopy__(self, memo: dict[int, object]) -> "_Skeleton":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Skeleton) and _plain(self.value) == _plain(other.value)

    def __hash__(self) -> int:
        return hash(type(self.value))


def _plain(value: object) -> object:
    """Return `value` without its tensors, converted to types that compare by content."""
    if dataclasses.is_dataclass(value):
        return type(value), [_plain(getattr(value, x.name)) for x in dataclasses.fields(value)]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return Tensor if isinstance(value, Tensor) else value


def register_pytree(kind: type) -> None:
    """Let torch.export and torch.func take `kind` apart into tensors and put it back together."""

    def flatten(value: object) -> tuple[list[Tensor], _Skeleton]:
        tensors: list[Tensor] = []
        map_tensors(value, tensors.append, host=True)
        return tensors, _Skeleton(value)

    def unflatten(tensors: Iterable[Tensor], skeleton: _Skeleton) -> object:
        items = iter(tensors)
        return map_tensors(skeleton.value, lambda _: next(items), host=True)

    register_pytree_node(kind, flatten, unflatten)
