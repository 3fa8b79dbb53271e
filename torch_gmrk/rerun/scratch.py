"""Extra calls of a user's function that must not show in its counters, logs and stored results."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from ..common.compat import has_forward_hooks
from ..common.tensors import Array
from .copies import Copier
from .stand_ins import Absent

_MOST_OBJECTS = 2000  # after this many copies, further objects are shared, to bound the time


class _AttributeCopier(Copier):
    """Copies Python state only. Tensors stay the same objects, so gradients reach them.

    What cannot be copied is shared. So is a module with hooks, which may belong to its original, as
    those of lazy and of sharded modules do.
    """

    def __call__(self, value: Any) -> Any:
        is_full = len(self._memo) > _MOST_OBJECTS and id(value) not in self._memo
        return value if is_full else super().__call__(value)

    def _tensor(self, value: Tensor) -> Tensor:
        return value

    def _array(self, value: Array) -> Array:
        return value

    def _resource(self, value: object, kind: type) -> None:
        return None

    def _instance(self, value: Any, kind: type) -> Any:
        if isinstance(value, nn.Module) and has_forward_hooks(value):
            return value
        copied = super()._instance(value, kind)
        return value if type(copied) is Absent else copied


class ScratchCopy:
    """A copy of the user's objects that one of our own objects holds under these names.

    Attributes:
        copies: The copy of each named attribute.
    """

    def __init__(self, holder: object, names: Sequence[str]) -> None:
        self._holder, self._names = holder, names
        self.copies = _AttributeCopier()([getattr(holder, name) for name in names])

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Replace the holder's attributes by the copies inside a block."""
        with contextlib.ExitStack() as stack:
            for name, copied in zip(self._names, self.copies, strict=True):
                stack.callback(setattr, self._holder, name, getattr(self._holder, name))
                setattr(self._holder, name, copied)
            yield
