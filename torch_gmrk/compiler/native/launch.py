"""A compiled kernel, and running it on tensors and arrays."""

import array
import ctypes
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array
from ...errors import NotCompiled
from ..scalar.statements import Buffer

_FINISHED, _PAUSED, _BAD_INDEX = 0, 1, 3  # as in memory.h
_SLICE_SECONDS = 0.05  # between two chances for Ctrl-C and for a progress bar
_POINTER = ctypes.c_void_p
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "start": (_POINTER, [_POINTER]),
    "advance": (ctypes.c_int, [_POINTER, ctypes.c_double]),
    "progress": (ctypes.c_double, [_POINTER]),
    "finish": (None, [_POINTER]),
    "free_tapes": (None, [_POINTER, ctypes.c_int64]),
}


def _address(values: Array) -> int:
    return values.ctypes.data


class Tape:
    """What one kernel pushes and another pops: a stack for each block, which C allocates."""

    def __init__(self, kernel: "Kernel", members: int) -> None:
        self._stacks = array.array("q", bytes(16 * kernel.blocks(members)))
        self.address, self.members = self._stacks.buffer_info()[0], members
        weakref.finalize(self, _free, kernel.library, self._stacks)


def _free(library: ctypes.CDLL, stacks: "array.array[int]") -> None:
    library.free_tapes(stacks.buffer_info()[0], len(stacks) // 2)


class Kernel:
    """A loaded library. Any number of threads may run it at once."""

    def __init__(
        self, library: ctypes.CDLL, buffers: Sequence[Buffer], lanes: int, uses_tape: bool
    ) -> None:
        self.library, self._lanes, self._uses_tape = library, lanes, uses_tape
        self._buffers = [(x, np.dtype(x.storage)) for x in buffers]
        for name, (result, parameters) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, parameters

    def blocks(self, members: int) -> int:
        return -(-members // self._lanes)

    def run(
        self,
        members: int,
        slots: Array,
        arguments: Sequence[Tensor],
        buffers: Mapping[str, Array],
        tape: Tape | None = None,
        trained: Sequence[bool] = (),
        report: Callable[[float], None] | None = None,
    ) -> list[Tensor | None]:
        """Run all members, and return the gradients of the arguments that are `trained`.

        Args:
            arguments: Dense CPU tensors in float32 or float64.
            buffers: Arrays of shape (rows, members, width), or (rows, 1, width) if all members
                share them. A last axis of width 1 may be left out.
            report: Is told now and then which share of the work is done.
        """
        assert self._uses_tape == (tape is not None and tape.members == members)
        workers = min(torch.get_num_threads(), self.blocks(members))
        fields, starts, size = list[int](), [], 0
        for i, x in enumerate(arguments):
            starts.append(size if trained and trained[i] else -1)
            fields += x.data_ptr(), x.numel(), x.dtype is torch.float64, starts[-1]
            size += x.numel() if starts[-1] >= 0 else 0
        for buffer, dtype in self._buffers:
            fields += _described(buffer, dtype, buffers[buffer.name], members)
        sums = np.zeros((workers, size)) if size else None
        pointers = (
            _address(slots),
            tape.address if tape else 0,
            0 if sums is None else _address(sums),
        )
        self._finish(array.array("q", [members, workers, *pointers, size, *fields]), report)
        if not trained:
            return []
        total = np.empty(0) if sums is None else sums[0] if workers == 1 else sums.sum(0)
        return [
            None if start < 0 else _like(x, total[start : start + x.numel()])
            for x, start in zip(arguments, starts, strict=True)
        ]

    def _finish(self, request: "array.array[int]", report: Callable[[float], None] | None) -> None:
        library, status = self.library, None
        if job := library.start(request.buffer_info()[0]):
            try:
                while (status := library.advance(job, _SLICE_SECONDS)) == _PAUSED:
                    if report is not None:
                        report(library.progress(job))
            finally:
                library.finish(job)
        if status == _BAD_INDEX:
            raise NotCompiled("func computes an index or an integer that is out of range")
        if status != _FINISHED:
            raise MemoryError("A kernel ran out of memory. Solve fewer members at a time.")


def _like(argument: Tensor, values: Array) -> Tensor:
    """Return values in the order of an argument's memory, as a tensor like it."""
    own = values.astype(np.float32 if argument.dtype is torch.float32 else np.float64)
    if argument.is_contiguous():
        return torch.from_numpy(own.reshape(argument.shape))
    return torch.from_numpy(own).as_strided(argument.shape, argument.stride())


def _described(buffer: Buffer, dtype: np.dtype[Any], values: Array, members: int) -> list[int]:
    """Return a buffer's fields. The kernel checks the rows, and this checks the other axes."""
    (rows, count, *width), strides, size = values.shape, values.strides, dtype.itemsize
    assert values.dtype == dtype and count in (1, members), buffer
    assert (width or [1]) == [buffer.width] and (
        buffer.width == 1 or strides[2] == size or not rows
    )
    assert min(strides) >= 0 and (values.flags.writeable or not buffer.written)
    return [_address(values), rows, strides[0] // size, strides[1] // size * (count > 1)]
