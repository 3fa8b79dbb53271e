"""What a copy of a user's function gets in place of globals, modules and shared tensors."""

import enum
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from ..common.compat import DispatchMode, schema_of

_SHARED_GLOBALS = "__builtins__", "__name__", "__file__", "__package__", "__spec__", "__loader__"


class CannotCopy(Exception):
    """Raised when a function cannot be copied, or its copy cannot run. The message says why."""


class Sharing(enum.Enum):
    """What a copier does with large tensors and arrays."""

    AS_FOUND = "they are shared, and operations are watched once one has been found"
    WATCHED = "they are shared, and operations are watched from the start"
    NONE = "they are copied"


class TryAgain(Exception):
    """The copy has come to a large tensor that it cannot share safely. Nothing has changed."""

    def __init__(self, sharing: Sharing) -> None:
        super().__init__()
        self.sharing = sharing


class Absent:
    """Stands for an object that cannot be copied. That matters only if the copy uses it."""

    _kind: type

    def __init__(self, kind: type) -> None:
        object.__setattr__(self, "_kind", kind)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise CannotCopy(f"func uses a {self._kind.__name__} object, which cannot be copied")

    __getattr__ = __setattr__ = __call__ = __bool__ = __len__ = __iter__ = __next__ = _refuse
    __getitem__ = __setitem__ = __contains__ = __enter__ = __exit__ = _refuse


class Globals(dict[str, object]):
    """A module's globals, each of which is copied when it is first read."""

    def __init__(self, original: dict[str, object], copier: Callable[[object], object]) -> None:
        super().__init__({name: original[name] for name in _SHARED_GLOBALS if name in original})
        self._original, self._copy = original, copier

    def __missing__(self, name: str) -> object:
        if name == "print" and name not in self._original:
            return _print_nothing
        return self.setdefault(name, self._copy(self._original[name]))


def _print_nothing(*_: object, **__: object) -> None:
    pass


class Module:
    """One of the user's modules, whose attributes are the copies of its globals."""

    def __init__(self, names: Globals) -> None:
        self.__dict__ = names

    def __getattr__(self, name: str) -> object:
        try:
            return self.__dict__[name]
        except KeyError:
            raise AttributeError(name) from None


class WriteGuard(DispatchMode):
    """Raises `TryAgain` before an operation writes to one of the `storages`, given by address."""

    def __init__(self, storages: set[int]) -> None:
        super().__init__()
        self._storages = storages

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, schema_of(func)
        for i, declared in enumerate(schema.arguments if schema.is_mutable else ()):
            if declared.alias_info is not None and declared.alias_info.is_write:
                value = args[i] if i < len(args) else kwargs.get(declared.name)
                for x in value if isinstance(value, (list, tuple)) else [value]:
                    if isinstance(x, Tensor) and storage_of(x) in self._storages:
                        raise TryAgain(Sharing.NONE)
        return func(*args, **kwargs)


def storage_of(tensor: Tensor) -> int | None:
    """Return the address of a plain dense tensor's memory, and None for any other tensor."""
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
    return tensor.untyped_storage().data_ptr() if is_plain else None
