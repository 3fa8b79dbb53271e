"""A private copy of a user's function, with everything that it can change.

`copy.deepcopy` shares functions and classes, and so their closures, globals and class attributes.
cloudpickle writes to the original class when it loads one in the same process. So this module has
its own walk. It shares the code and the globals of libraries, and large arrays.
"""

import abc
import contextlib
import copy
import enum
import functools
import io
import logging
import pickle
import threading
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..common.compat import uncompiled, uncompiled_attributes
from ..common.tensors import Array
from ..common.user_code import is_users, is_users_class
from .stand_ins import (
    Absent,
    CannotCopy,
    Globals,
    Module,
    Sharing,
    TryAgain,
    WriteGuard,
    storage_of,
)

_LARGE, _MOST_BYTES, _MOST_OBJECTS = 2**20, 2**28, 500_000
_ATOMS = frozenset({int, float, complex, bool, str, bytes, type(None), range, slice, object})
_IMMUTABLE = (
    *(torch.dtype, torch.device, torch.layout, torch.memory_format, torch.Size, enum.Enum),
    *(np.dtype, np.generic, np.ufunc, types.CodeType, types.EllipsisType),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType),
    *(types.MethodDescriptorType, types.ClassMethodDescriptorType, types.NotImplementedType),
)
_LOCKS = type(threading.Lock()), type(threading.RLock())
_CACHED_FUNCTION = type(functools.cache(len))
_BUILT_IN = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which no class statement sets
# The warning is that of itertools from Python 3.12 on, in a program that makes warnings errors.
_CANNOT_REDUCE = TypeError, RuntimeError, pickle.PickleError, DeprecationWarning
_CLASS_SHELL = "__module__", "__qualname__", "__slots__", "__orig_bases__", "__doc__"


class Copier:
    """A callable that copies an object. What several objects share, their copies share too.

    Files and loggers are replaced by ones that discard what they get, and locks by new ones.

    Call the copies under `guarded`, which stops writes to the tensors that are shared.

    Attributes:
        devices: The devices of the tensors that have been copied or shared so far.
    """

    def __init__(self, sharing: Sharing = Sharing.AS_FOUND) -> None:
        self.devices, self._sharing, self._bytes = set[torch.device](), sharing, 0
        self._memo: dict[int, tuple[object, Any]] = {}  # the original is kept, so that its id stays
        self._storages, self._has_shared_arrays, self._is_unwatched = set[int](), False, False

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Raise `TryAgain` before any write to what is shared.

        Watching the operations is slow, so it is left out while no tensor is shared. But globals
        are copied late, in the middle of a call, and a large one then needs another try.
        """
        self._is_unwatched = not self._storages and self._sharing is not Sharing.WATCHED
        try:
            with contextlib.nullcontext() if self._is_unwatched else WriteGuard(self._storages):
                yield
        except ValueError as error:
            if self._has_shared_arrays and "read-only" in str(error):
                raise TryAgain(Sharing.NONE) from None
            raise
        finally:
            self._is_unwatched = False

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if id(value) not in self._memo:
            if len(self._memo) > _MOST_OBJECTS:
                raise CannotCopy(f"func holds over {_MOST_OBJECTS:,} objects, too many to copy")
            copied = self._copy(value, kind)
            self._memo.setdefault(id(value), (value, copied))
        return self._memo[id(value)][1]

    def _begun(self, value: object, copied: Any) -> Any:
        """Note a copy before it is filled, since its contents may refer to it."""
        self._memo[id(value)] = value, copied
        return copied

    def _each(self, values: Iterable[object]) -> list[Any]:
        # `list` reads a container in one go, so another thread may be changing it.
        return [x if type(x) in _ATOMS else self(x) for x in list(values)]

    def _copy(self, value: Any, kind: type) -> Any:
        """Return the copy of an object that has not been met before, by the rule for its type."""
        if kind in (tuple, frozenset, set):
            return kind(self._each(value))
        if kind is list:
            copied = self._begun(value, [])
            copied += self._each(value)
            return copied
        if kind is dict:
            copied = self._begun(value, {})
            copied.update((self(key), self(x)) for key, x in list(value.items()))
            return copied
        if issubclass(kind, _IMMUTABLE):
            return value
        if issubclass(kind, Tensor):
            return self._tensor(value)
        if issubclass(kind, np.ndarray):
            return self._array(value)
        if (inner := uncompiled(value)) is not value:  # a copy would be compiled anew
            return self(inner)
        if issubclass(kind, type):
            return self._class(value)
        if issubclass(kind, types.ModuleType):
            return Module(self._globals(vars(value))) if is_users(vars(value)) else value
        for attempt in (self._code, self._resource):
            if (copied := attempt(value, kind)) is not None:
                return copied
        return self._instance(value, kind)

    def _is_shared(self, size: int) -> bool:
        if self._sharing is not Sharing.NONE and (size > _LARGE or self._bytes > _MOST_BYTES):
            return True
        self._bytes += size
        return False

    def _tensor(self, value: Tensor) -> Tensor:
        if nn.parameter.is_lazy(value):
            raise CannotCopy("a lazy module has not run yet")
        self.devices.add(value.device)
        with torch.inference_mode(False), torch.no_grad():
            copied = value.detach()
            if storage_of(value) and self._is_shared(value.nbytes):
                if self._is_unwatched:
                    raise TryAgain(Sharing.WATCHED)
                self._storages.add(copied.untyped_storage().data_ptr())
            else:
                copied = copied.clone()
            if type(value) is nn.Parameter:
                copied = nn.Parameter(copied, value.requires_grad)
            elif value.requires_grad:
                copied.requires_grad_()
        vars(self._begun(value, copied)).update(self(vars(value)) if vars(value) else ())
        return copied

    def _array(self, value: Array) -> Array:
        if value.dtype == object:
            copied = self._begun(value, np.empty_like(value))
            for i, x in enumerate(self._each(value.flat)):
                copied.flat[i] = x
        elif self._is_shared(value.nbytes):
            copied, self._has_shared_arrays = value.view(), True
            copied.flags.writeable = False
        else:
            copied = value.copy()
        return copied

    def _globals(self, original: dict[str, Any]) -> Globals:
        if id(original) not in self._memo:
            self._begun(original, Globals(original, self))
        return self._memo[id(original)][1]

    def _class(self, value: type) -> type:
        meta = type(value)
        is_plain = meta in (type, abc.ABCMeta) and not issubclass(value, (tuple, BaseException))
        if not (is_plain and is_users_class(value)):
            return value
        names, bases = dict(vars(value)), tuple(map(self, value.__bases__))
        if id(value) in self._memo:  # a method of a base has named it
            return self._memo[id(value)][1]
        shell = {name: names.pop(name) for name in _CLASS_SHELL if name in names}
        # A first base hides the others' `__init_subclass__`, which may write to a registry.
        quiet = type("Quiet", (), {"__slots__": (), "__init_subclass__": lambda cls: None})
        copied = self._begun(value, meta(value.__name__, (quiet, *bases), shell))
        for name, member in names.items():
            if name != "_abc_impl" and getattr(member, "__objclass__", None) is not value:
                setattr(copied, name, self(member))
        return copied

    def _function(self, value: types.FunctionType) -> types.FunctionType:
        is_own = is_users(value.__globals__)
        if not (is_own or value.__closure__):
            return value
        names = self._globals(value.__globals__) if is_own else value.__globals__
        old = value.__closure__ or ()
        new = [x for x in old if id(x) not in self._memo]
        for cell in new:
            self._begun(cell, types.CellType())
        cells = tuple(self._memo[id(x)][1] for x in old)
        copied = self._begun(value, types.FunctionType(value.__code__, names, None, None, cells))
        copied.__defaults__, copied.__kwdefaults__ = self(
            (value.__defaults__, value.__kwdefaults__)
        )
        vars(copied).update(self(vars(value)))
        for cell in new:
            with contextlib.suppress(ValueError):  # the cell is empty
                self._memo[id(cell)][1].cell_contents = self(cell.cell_contents)
        return copied

    def _code(self, value: Any, kind: type) -> Any:
        """Return the copy of a function, a method or a descriptor, or None for anything else."""
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.MethodType:
            return kind(self(value.__func__), self(value.__self__))
        if kind in (types.BuiltinMethodType, types.MethodWrapperType):
            owner = self(value.__self__)
            if type(owner) is Absent:
                return value if "Capsule" in type(value.__self__).__name__ else owner
            return value if owner is value.__self__ else getattr(owner, value.__name__)
        if kind is _CACHED_FUNCTION:
            return functools.lru_cache(**value.cache_parameters())(self(value.__wrapped__))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        return kind(*self((value.fget, value.fset, value.fdel))) if kind is property else None

    def _resource(self, value: Any, kind: type) -> Any:
        """Return a stand-in for what cannot or must not be copied, or None for anything else."""
        if kind in _LOCKS:
            return threading.RLock()
        if kind is torch.Generator:
            return torch.Generator(value.device).set_state(value.get_state())
        if issubclass(kind, logging.Logger):
            silent = logging.Logger(value.name)
            silent.disabled = True
            return silent
        if issubclass(kind, io.IOBase) and not value.closed and not value.readable():
            return io.StringIO() if isinstance(value, io.TextIOBase) else io.BytesIO()
        if kind is weakref.ReferenceType:
            target = self(value())
            return lambda: target
        return None

    def _instance(self, value: Any, kind: type) -> Any:
        # A finaliser would close what the original still needs, and no thread would answer a wait.
        if hasattr(kind, "__del__") or issubclass(kind, (threading.Condition, threading.Thread)):
            return Absent(kind)
        is_plain_module = issubclass(kind, nn.Module) and not issubclass(
            kind, torch.jit.ScriptModule
        )
        try:
            if hasattr(kind, "__deepcopy__") and not (is_plain_module or is_users_class(kind)):
                return copy.deepcopy(value)
            parts = _parts_of(value, kind)
        except _CANNOT_REDUCE:
            return value if callable(value) else Absent(kind)  # such as a scripted function
        if isinstance(parts, str):  # the name of a global, such as a function written in C
            return value
        make, arguments, state, items, pairs = (*parts, None, None, None)[:5]
        items, pairs = (x and list(x) for x in (items, pairs))
        copied = self._begun(value, self(make)(*self(arguments)))
        if state is not None:
            _set_state(copied, self(state), is_raw=make is object.__new__)
        for item in self._each(items or ()):
            copied.append(item)
        for key, item in pairs or ():
            copied[self(key)] = self(item)
        return copied


def _parts_of(value: Any, kind: type) -> Any:
    """Return what `__reduce__` does. An object of Python alone is taken whole, without its hooks.

    Those hooks are written for storage, and may drop what `func` reads, or refuse.
    """
    if not _is_written_in_python(kind):
        return value.__reduce_ex__(4)
    slots = {
        name: member.__get__(value)
        for base in kind.__mro__
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType) and hasattr(value, name)
    }
    if issubclass(kind, nn.Module):
        own = uncompiled_attributes(value)
    else:
        own = dict(vars(value)) if kind.__dictoffset__ else {}
    return object.__new__, (kind,), (own, slots)


def _is_written_in_python(kind: type) -> bool:
    """Return whether the attributes are all of an instance's state."""
    built_in = (base for base in kind.__mro__ if base.__flags__ & _BUILT_IN)
    if any(base.__basicsize__ > object.__basicsize__ for base in built_in):
        return False  # a base in C has fields, as a function of Cython's does
    try:
        object.__new__(kind)  # which refuses a base in C that has a constructor
    except TypeError:
        return False
    return kind.__itemsize__ == 0


def _set_state(copied: Any, state: Any, is_raw: bool) -> None:
    if not is_raw and hasattr(type(copied), "__setstate__"):
        copied.__setstate__(state)
        return
    own, slots = state if isinstance(state, tuple) else (state, None)
    if own:
        vars(copied).update(own)
    for name, value in (slots or {}).items():
        object.__setattr__(copied, name, value)
