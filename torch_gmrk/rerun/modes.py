"""The modes that `func` runs in, saved so that a backward pass can call it in the same ones."""

import contextlib

import torch

from .program_run import current_run, running


def _default_device() -> torch.device:
    return torch.empty(0).device  # `get_default_device` overlooks `with torch.device(...)`


class SavedModes:
    """The current autocast settings, default device and `estimate_error` run.

    A backward pass does not inherit these from the forward pass.
    """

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
        """Return a context with the saved modes.

        Autocast's cache of weights is off in it, since that would tie separate graphs together.
        """
        stack = contextlib.ExitStack()
        for kind, dtype, enabled in self._autocast:
            if enabled or torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        if _default_device() != self._default_device:
            stack.enter_context(self._default_device)
        if self._run is not None or current_run() is not None:
            stack.enter_context(running(self._run, inside_solve=True))
        return stack
