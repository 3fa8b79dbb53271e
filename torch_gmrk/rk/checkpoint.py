"""Backpropagation in square-root memory: forget what a run of steps saved, and replay it later.

`torch.utils.checkpoint` forgets a tensor at once, so a `func` that calls autograd itself (a
normalising flow) would replay its segment at every call. Here tensors are forgotten only when the
segment ends.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..tensors import autocasting


def segment_length(number: int) -> int:
    """Lengths grow, so N steps make about 4 sqrt(N) segments of at most sqrt(N) / 2 steps.

    Short segments suit a step that saves many times the one state that a segment starts from.
    """
    return 1 + number // 8


class Autocast:
    """The autocast settings of the moment, to be entered again in the backward pass."""

    def __init__(self, device: torch.device) -> None:
        kinds = [kind for kind in {"cpu", device.type} if torch.amp.is_autocast_available(kind)]
        self._settings = [
            (kind, torch.get_autocast_dtype(kind), autocasting(torch.device(kind)))
            for kind in kinds
        ]

    def restored(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for kind, dtype, enabled in self._settings:
            if enabled or torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, dtype, enabled))
        return stack


def _random_state(device: torch.device) -> list[tuple[Callable[..., None], tuple[Any, ...]]]:
    """The calls that put the default generators back as they are now."""
    calls: list[Any] = [(torch.set_rng_state, (torch.get_rng_state(),))]
    if device.type not in ("cpu", "meta"):
        module = torch.get_device_module(device)
        if module.is_available():
            calls.append((module.set_rng_state, (module.get_rng_state(device), device)))
    return calls


class _Saved:
    """One tensor that the graph needs, present or forgotten."""

    __slots__ = ("__weakref__", "segment", "signature", "tensor")

    def __init__(self, tensor: Tensor, segment: "Segment") -> None:
        self.tensor: Tensor | None = tensor.detach()
        self.signature, self.segment = _signature(tensor), segment

    def unpack(self) -> Tensor:
        if self.tensor is None:
            self.segment.restore()
        assert self.tensor is not None
        return self.tensor


def _signature(tensor: Tensor) -> int:
    """Enough to notice that a replay went another way, or that a parameter has been changed."""
    version = tensor._version if isinstance(tensor, torch.nn.Parameter) else 0
    base = tensor._base
    if isinstance(base, torch.nn.Parameter):
        version = base._version
    return hash((tensor.shape, tensor.dtype, version))


class Segment:
    """A run of steps whose saved tensors `replay` can make again, in the same order.

    Args:
        present: Shared by a solve's segments: the one whose tensors are in memory, if any.
    """

    def __init__(
        self,
        replay: Callable[[], None],
        device: torch.device,
        present: list[weakref.ref["Segment"]],
    ) -> None:
        self._replay, self._device, self._present = replay, device, present
        self._autocast, self._random = Autocast(device), _random_state(device)
        self._saved: list[weakref.ref[_Saved]] = []

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        def pack(tensor: Tensor) -> _Saved:
            saved = _Saved(tensor, self)
            self._saved.append(weakref.ref(saved))
            return saved

        with saved_tensors_hooks(pack, _Saved.unpack):
            yield
        self._forget()

    def _forget(self) -> None:
        for reference in self._saved:
            if (saved := reference()) is not None:
                saved.tensor = None

    def restore(self) -> None:
        if self._present and (other := self._present.pop()()) is not None:
            other._forget()
        tensors: list[tuple[Tensor, int]] = []

        def pack(tensor: Tensor) -> Tensor:
            tensors.append((tensor.detach(), _signature(tensor)))
            return tensors[-1][0]

        now = _random_state(self._device)
        try:
            for setter, state in self._random:
                setter(*state)
            with torch.enable_grad(), self._autocast.restored(), saved_tensors_hooks(pack, _same):
                self._replay()
        finally:
            for setter, state in now:
                setter(*state)

        pairs = [(ref(), *made) for ref, made in zip(self._saved, tensors, strict=False)]
        if len(tensors) != len(self._saved) or any(
            saved is not None and saved.signature != signature for saved, _, signature in pairs
        ):
            raise RuntimeError(
                "With checkpoint=True, func runs again during backward, and it did something else "
                "than in the forward pass. Do not change func, its parameters or its train/eval "
                "mode between the two, or turn checkpoint off."
            )
        for saved, tensor, _ in pairs:
            if saved is not None:
                saved.tensor = tensor
        tensors.clear()
        self._present.append(weakref.ref(self))


def _same(tensor: Tensor) -> Tensor:
    return tensor
