"""What `func` sees besides its arguments, saved so that it can be called again in the same way."""

import contextlib
import functools
import inspect
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from .compat import write_count


def _default_device() -> torch.device:
    return torch.empty(0).device  # `get_default_device` overlooks `with torch.device(...)`


class SavedModes:
    """The autocast settings and the default device, neither of which reaches a backward pass."""

    def __init__(self, device: torch.device) -> None:
        kinds = [kind for kind in {"cpu", device.type} if torch.amp.is_autocast_available(kind)]
        self._autocast = [
            (kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))
            for kind in kinds
        ]
        self._default_device = _default_device()

    def restored(self) -> contextlib.ExitStack:
        """Cached casts of weights are left off: they would tie separate graphs together."""
        stack = contextlib.ExitStack()
        for kind, dtype, enabled in self._autocast:
            if enabled or torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        if _default_device() != self._default_device:
            stack.enter_context(self._default_device)
        return stack


class SavedRandomState:
    """The state of the default generators of the CPU and of `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._of_host = device, torch.get_rng_state()
        self._of_device: Tensor | None = None
        if device.type not in ("cpu", "meta") and torch.get_device_module(device).is_available():
            self._of_device = torch.get_device_module(device).get_rng_state(device)

    def apply(self) -> None:
        torch.set_rng_state(self._of_host)
        if self._of_device is not None:
            torch.get_device_module(self._device).set_rng_state(self._of_device, self._device)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        now = SavedRandomState(self._device)
        self.apply()
        try:
            yield
        finally:
            now.apply()


# A buffer of more elements is copied again only once it has been written to. Smaller ones are
# always copied, since batch norm updates its statistics without counting a write.
_LARGE_BUFFER = 2**14


class SavedBuffers:
    """The values of modules' buffers. Unchanged copies are shared with an `earlier` save."""

    def __init__(self, modules: Iterable[nn.Module], earlier: "SavedBuffers | None" = None) -> None:
        self._places: list[tuple[nn.Module, str, int]] = []
        self._saved: dict[int, tuple[Tensor, int | None, Tensor]] = {}  # buffer, writes, copy
        for module in modules:
            for name, buffer in module.named_buffers(recurse=False, remove_duplicate=False):
                if buffer.requires_grad or nn.parameter.is_lazy(buffer):
                    continue
                self._places.append((module, name, id(buffer)))
                writes = write_count(buffer)
                saved = None if earlier is None else earlier._saved.get(id(buffer))
                if saved is None or saved[1] != writes or buffer.numel() <= _LARGE_BUFFER:
                    saved = buffer, writes, buffer.clone()
                self._saved[id(buffer)] = saved

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """The modules get copies of the saved values, and their own buffers back afterwards."""
        copies = {key: saved[2].clone() for key, saved in self._saved.items()}
        with contextlib.ExitStack() as stack:
            for module, name, key in self._places:
                stack.callback(setattr, module, name, getattr(module, name))
                setattr(module, name, copies[key])
            yield


_SEARCH_DEPTH, _SEARCH_WIDTH = 6, 1000


def reachable_modules(*roots: object) -> list[nn.Module]:
    """The modules that a callable may use: itself, and those a few references away from it."""
    found: dict[int, nn.Module] = {}
    seen: set[int] = set()
    level = list(roots)
    for _ in range(_SEARCH_DEPTH):
        following: list[object] = []
        for value in level[:_SEARCH_WIDTH]:
            if id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, nn.Module):
                found.update((id(module), module) for module in value.modules())
            following += _referents(value)
        level = following
    return list(found.values())


def _referents(value: object) -> list[object]:
    """What `value` refers to, short of numbers, tensors, classes and Python modules."""
    parts: Iterable[object]
    if inspect.isfunction(value):
        names = value.__code__.co_names
        parts = [
            *_closure(value),
            *(value.__defaults__ or ()),
            *(value.__globals__[name] for name in names if name in value.__globals__),
        ]
    elif inspect.ismethod(value):
        parts = [value.__self__, value.__func__]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, dict):
        parts = value.values()
    elif isinstance(value, (tuple, list)):
        parts = value[:_SEARCH_WIDTH]
    else:
        parts = getattr(value, "__dict__", {}).values()
    plain = (type(None), int, float, str, Tensor, type, type(torch))
    return [part for part in parts if not isinstance(part, plain)]


def _closure(function: object) -> Iterator[object]:
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents
