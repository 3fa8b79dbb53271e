"""Saving the buffers of modules, so that code can run again without updating them twice."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor, nn

from ..common.compat import write_count
from .modules import watching_modules

# A buffer of more elements is copied again only once it has been written to. Smaller ones are
# always copied, since batch norm updates its statistics without counting a write.
_LARGE_BUFFER = 2**14


class _Saved(NamedTuple):
    buffer: Tensor
    writes: int | None
    value: Tensor


def _own_buffers(module: nn.Module) -> dict[str, Tensor]:
    named = module.named_buffers(recurse=False, remove_duplicate=False)
    return {name: x for name, x in named if not (x.requires_grad or nn.parameter.is_lazy(x))}


class SavedBuffers:
    """The values that the buffers of some modules had when `add` was called for each.

    A large buffer that has not changed since an `earlier` save shares that save's copy.
    """

    def __init__(self, earlier: "SavedBuffers | None" = None) -> None:
        self._earlier = {} if earlier is None else earlier._saved
        self._modules: dict[int, tuple[nn.Module, dict[str, Tensor]]] = {}
        self._saved: dict[int, _Saved] = {}

    def add(self, module: nn.Module) -> None:
        buffers = _own_buffers(module)
        if buffers:
            self._modules[id(module)] = module, buffers
        for buffer in buffers.values():
            writes, saved = write_count(buffer), self._earlier.get(id(buffer))
            if saved is None or saved.writes != writes or buffer.numel() <= _LARGE_BUFFER:
                saved = _Saved(buffer, writes, buffer.clone())
            self._saved.setdefault(id(buffer), saved)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Give every module that runs in this block copies of its buffers.

        The copies have the saved values, if there are any. Each module gets its own buffers back
        when the block ends.
        """
        copies: dict[int, Tensor] = {}
        with contextlib.ExitStack() as stack:

            def lend_copies(module: nn.Module) -> None:
                _, buffers = self._modules.get(id(module), (module, _own_buffers(module)))
                for name, buffer in buffers.items():
                    if id(buffer) not in copies:
                        saved = self._saved.get(id(buffer))
                        copies[id(buffer)] = (buffer if saved is None else saved.value).clone()
                    stack.callback(setattr, module, name, getattr(module, name))
                    setattr(module, name, copies[id(buffer)])

            with watching_modules(lend_copies, [module for module, _ in self._modules.values()]):
                yield
