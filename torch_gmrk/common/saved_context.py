"""The global state that `func` sees, captured so that the backward pass can call it again."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor


class Autocast:
    """The autocast settings of the moment."""

    def __init__(self, device: torch.device) -> None:
        kinds = [kind for kind in {"cpu", device.type} if torch.amp.is_autocast_available(kind)]
        self._settings = [
            (kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))
            for kind in kinds
        ]

    def restored(self) -> contextlib.ExitStack:
        """Cached casts of weights are left off: they would tie separate graphs together."""
        stack = contextlib.ExitStack()
        for kind, dtype, enabled in self._settings:
            if enabled or torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        return stack


class RandomState:
    """The state of the default generators of the CPU and of `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._host = device, torch.get_rng_state()
        self._own: Tensor | None = None
        if device.type not in ("cpu", "meta") and torch.get_device_module(device).is_available():
            self._own = torch.get_device_module(device).get_rng_state(device)

    def _apply(self) -> None:
        torch.set_rng_state(self._host)
        if self._own is not None:
            torch.get_device_module(self._device).set_rng_state(self._own, self._device)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        now = RandomState(self._device)
        self._apply()
        try:
            yield
        finally:
            now._apply()
