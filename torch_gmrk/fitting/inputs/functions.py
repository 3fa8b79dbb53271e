"""The user's functions, which are written for one series, applied to a batch of members."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.compat import as_method
from ...common.hints import Func, Tree
from ...common.objects import Wrapper
from ...common.tensors import cast, host_tensor, upload
from ...errors import unknown
from ...rk.inputs.state import map_leaves
from .parameters import Param


class Names(NamedTuple):
    """The names in the dict `p` that the user's functions receive.

    Attributes:
        order: All names, as the user listed them.
        numbers: The name of each column in a row of parameters.
        objects: The entries that are not numbers.
        used: The names that some function has been seen to read.
        unbatched: The functions that may read further names in branches that they have not taken.
    """

    order: tuple[str, ...]
    numbers: tuple[str, ...]
    objects: dict[str, object]
    used: set[str]
    unbatched: set[str]

    def dict_of(self, row: Tensor) -> dict[str, object]:
        """Return the dict `p` for one row of parameters."""
        numbers = dict(zip(self.numbers, row.unbind(), strict=False))
        return {x: numbers[x] if x in numbers else self.objects[x] for x in self.order}


class MissingParameter(KeyError, ValueError):
    """A function reads a name that `params` lacks."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


class _Recorded(Mapping[str, object]):
    """A `p` that notes which names are read."""

    def __init__(self, reader: str, names: Names, row: Tensor) -> None:
        self._reader, self._entries, self._used = reader, names.dict_of(row), names.used

    def __getitem__(self, name: str) -> object:
        if name not in self._entries:
            raise MissingParameter(
                f"{self._reader} asks for a name that params lacks; add it there. "
                + unknown("parameter", name, map(str, self._entries))
            )
        self._used.add(name)
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def as_vector(result: object, like: Tensor) -> Tensor:
    """Return a tensor, or a list of tensors and numbers, as a vector with the dtype of `like`."""
    if isinstance(result, (list, tuple)):
        return torch.cat([as_vector(x, like) for x in result])
    if isinstance(result, Tensor):
        return cast(result, like.dtype).reshape(-1)
    if isinstance(result, (int, float)):
        return like.new_full((1,), result)
    if isinstance(result, (np.ndarray, np.generic)):
        return upload(host_tensor(np.array(result, np.float64)), like.device).reshape(-1)
    hint = " To fit it, name it in params and read it from p." * isinstance(result, Param)
    raise _BadResult(f"must return a tensor or a list of numbers, got {result!r}.{hint}")


class _BadResult(TypeError):
    """A function's result is not a vector. The caller puts its name before the message."""


class Batched(Wrapper):
    """`function(*args, p)` for each member, called as `batched(*args, rows)`.

    The arguments and the result have the members on axis 0, and `rows` holds their parameters.
    `torch.vmap` makes one call serve all members. If the function does not allow that, it is called
    for one member after another.

    Args:
        example: Arguments for one member, on which the function is tried.

    Attributes:
        first: Its result for the example, as a vector.
        obstacle: Why `torch.vmap` fails, or None.
    """

    def __init__(self, function: Func, name: str, names: Names, example: Sequence[Tree]) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, got {type(function).__name__}.")
        self.function, self._name, self._names = function, name, names
        self.variant = names.order
        self.obstacle: str | None = None
        self.first = self._recorded(*example)
        pair = map_leaves(example, lambda x: torch.stack([x, x]))
        try:
            with warnings.catch_warnings(record=True):
                self(*pair)
        except Exception as error:  # the call above has raised any fault of the function itself
            self.obstacle = str(error).removeprefix("vmap: ").split(". ")[0].strip(". \n")
            names.unbatched.add(name)

    def __call__(self, *arguments: Tree) -> Tensor:
        if self.obstacle is None:
            axes = tuple(None if x is None else 0 for x in arguments)
            return torch.vmap(self._plain, axes)(*arguments)
        count = len(arguments[-1])
        columns = [_members_of(x, count) for x in arguments]
        return torch.stack([self._or_nan(*each) for each in zip(*columns, strict=True)])

    def _plain(self, *arguments: Tree) -> Tensor:
        row, function = arguments[-1], as_method(self.function)
        return as_vector(function(*arguments[:-1], self._names.dict_of(row)), row)

    def _recorded(self, *arguments: Tree) -> Tensor:
        """Call the function for one member, and record which names it reads from `p`."""
        *others, row = map_leaves(arguments, Tensor.clone)
        try:
            return as_vector(self.function(*others, _Recorded(self._name, self._names, row)), row)
        except _BadResult as error:
            raise TypeError(f"{self._name} {error}") from None

    def _or_nan(self, *arguments: Tree) -> Tensor:
        """Call the function for one member, and return NaN if its arithmetic raises.

        Python's arithmetic raises where PyTorch's gives NaN, and that must fail one member only.
        """
        try:
            return self._recorded(*arguments)
        except MissingParameter:
            raise
        except (ArithmeticError, ValueError):
            return torch.full_like(self.first, torch.nan)


def _members_of(argument: Tree, count: int) -> Sequence[Tree]:
    """Split an argument into one detached value for each member, on which NumPy can be used."""
    if isinstance(argument, Tensor):
        return argument.detach().unbind()
    return [map_leaves(argument, partial(_member, i)) for i in range(count)]


def _member(index: int, batch: Tensor) -> Tensor:
    return batch[index].detach()


class WithRows(Wrapper):
    """A `Batched` function with its members' parameters, for a caller that passes none."""

    def __init__(self, function: Batched, rows: Tensor) -> None:
        self.function, self._rows = function, rows

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return as_method(self.function)(t, x, self._rows)
