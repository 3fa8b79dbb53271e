"""What `func` sees besides its arguments, saved so that it can be called again in the same way."""

import contextlib
import random
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from .compat import write_count
from .program_run import current_run, running
from .reachable import modules_among, reachable

_GENERATORS = (torch.Generator, np.random.Generator)


def _default_device() -> torch.device:
    return torch.empty(0).device  # `get_default_device` overlooks `with torch.device(...)`


class SavedModes:
    """What does not reach a backward pass: autocast, the default device, `estimate_error`."""

    def __init__(self, device: torch.device) -> None:
        kinds = ["cpu"]
        if device.type != "cpu" and torch.amp.is_autocast_available(device.type):
            kinds.append(device.type)
        self._autocast = [
            (kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))
            for kind in kinds
        ]
        self._default_device = _default_device()
        self._run = current_run()

    def restored(self) -> contextlib.ExitStack:
        """Cached casts of weights are left off: they would tie separate graphs together."""
        stack = contextlib.ExitStack()
        for kind, dtype, enabled in self._autocast:
            if enabled or torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        if _default_device() != self._default_device:
            stack.enter_context(self._default_device)
        if self._run is not None or current_run() is not None:
            stack.enter_context(running(self._run, inside_solve=True))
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


class SavedGenerators:
    """Every source of randomness that a program is likely to use.

    These are the default generators of PyTorch, NumPy and Python, and those among `objects`.
    """

    def __init__(self, objects: Iterable[object]) -> None:
        objects = list(objects)
        devices = {torch.device("cpu"), *(x.device for x in objects if isinstance(x, Tensor))}
        if torch.cuda.is_initialized():
            devices.add(torch.device("cuda", torch.cuda.current_device()))
        self._defaults = [SavedRandomState(device) for device in devices]
        self._python, self._numpy = random.getstate(), np.random.get_state()
        self._own_torch = [(x, x.get_state()) for x in objects if isinstance(x, torch.Generator)]
        bits = [x.bit_generator for x in objects if isinstance(x, np.random.Generator)]
        self._own_numpy = [(x, x.state) for x in bits]

    def apply(self) -> None:
        for default in self._defaults:
            default.apply()
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        for generator, state in self._own_torch:
            generator.set_state(state)
        for bit_generator, bit_state in self._own_numpy:
            bit_generator.state = bit_state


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


class SavedProgramState:
    """The generators, buffers and gradients that running some callables may change."""

    def __init__(self, *roots: object) -> None:
        objects = reachable(*roots)
        modules = modules_among(objects)
        tensors = [x for x in objects if isinstance(x, Tensor)]
        tensors += [x for module in modules for x in module.parameters(recurse=False)]
        self._random_sources: list[object] = [x for x in objects if isinstance(x, _GENERATORS)]
        self._random_sources += {x.device: x for x in tensors}.values()
        self._generators = self.generators_now()
        self._buffers = SavedBuffers(modules)
        trainable = {id(x): x for x in tensors if x.requires_grad and x.is_leaf}.values()
        self._grads = [(x, None if x.grad is None else x.grad.clone()) for x in trainable]

    def generators_now(self) -> SavedGenerators:
        return SavedGenerators(self._random_sources)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """The block starts from the saved state, and leaves no trace in the present one."""
        with contextlib.ExitStack() as stack:
            stack.callback(self.generators_now().apply)
            self._generators.apply()
            stack.enter_context(self._buffers.restored())
            for tensor, grad in self._grads:
                stack.callback(setattr, tensor, "grad", tensor.grad)
                tensor.grad = None if grad is None else grad.clone()
            yield
