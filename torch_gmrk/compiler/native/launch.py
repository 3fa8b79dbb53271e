"""A compiled kernel, and running it on tensors and arrays on the CPU."""

import abc
import array
import ctypes
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array
from ...errors import NotCompiled
from ..scalar.statements import Buffer

Table: TypeAlias = Array | Tensor  # the values of a buffer

_FINISHED, _PAUSED, _BAD_INDEX = 0, 1, 3  # as in memory.h
_SLICE_SECONDS = 0.05  # between two chances for Ctrl-C and for a progress bar
_POINTER = ctypes.c_void_p
_SIGNATURES: dict[str, tuple[type | None, list[type]]] = {
    "start": (_POINTER, [_POINTER]),
    "advance": (ctypes.c_int, [_POINTER, ctypes.c_double]),
    "progress": (ctypes.c_double, [_POINTER]),
    "finish": (None, [_POINTER]),
    "free_tapes": (None, [_POINTER, ctypes.c_int64]),
}


def check_status(status: int | None) -> None:
    """Raise the error for a kernel's status, unless it finished. None means it could not start."""
    if status == _BAD_INDEX:
        raise NotCompiled("func computes an index or an integer that is out of range")
    if status != _FINISHED:
        raise MemoryError("A kernel ran out of memory. Solve fewer members at a time.")


class Tape:
    """The stacks of values that a forward kernel pushes and its backward kernel pops."""

    members: int


class Request(NamedTuple):
    """The inputs of one launch, as in `Kernel.run`, and where its gradients go.

    Attributes:
        starts: The offset of each argument's gradient in one flat vector, or -1 if it has none.
        size: The length of that vector.
    """

    members: int
    slots: Array
    arguments: Sequence[Tensor]
    buffers: Mapping[str, Table]
    tape: Any  # from the kernel's own `new_tape`, or None
    report: Callable[[float], None] | None
    starts: Sequence[int]
    size: int


class Kernel(abc.ABC):
    """A loaded program. Any number of threads may run it at once.

    Attributes:
        is_verified: False while its results have yet to be compared with eager ones, and None
            during that comparison.
    """

    is_verified: bool | None = True
    has_run = False

    def __init__(self, buffers: Sequence[Buffer], uses_tape: bool) -> None:
        self.buffers, self._uses_tape = buffers, uses_tape
        self._dtypes = [(np.dtype(x.storage), getattr(torch, x.storage)) for x in buffers]

    @abc.abstractmethod
    def new_tape(self, members: int) -> Tape: ...

    def run(
        self,
        members: int,
        slots: Array,
        arguments: Sequence[Tensor],
        buffers: Mapping[str, Table],
        tape: Tape | None = None,
        trained: Sequence[bool] = (),
        report: Callable[[float], None] | None = None,
    ) -> list[Tensor | None]:
        """Run all members, and return the gradients of the arguments that are `trained`.

        Args:
            slots: The tables of slots, from `Arguments.fixed`.
            arguments: Dense tensors in float32 or float64.
            buffers: Arrays, or tensors on the kernel's device, of shape (rows, members, width); or
                (rows, 1, width) if all members share them. A last axis of width 1 may be left out.
            report: Called now and then with the fraction of the work that is done.
        """
        assert self._uses_tape == (tape is not None and tape.members == members)
        starts, size = [], 0
        for i, x in enumerate(arguments):
            starts.append(size if trained and trained[i] else -1)
            size += x.numel() if starts[-1] >= 0 else 0
        total = self._launch(
            Request(members, slots, arguments, buffers, tape, report, starts, size)
        )
        self.has_run = True
        return [
            None if start < 0 else _like(x, total[start : start + x.numel()])
            for x, start in zip(arguments, starts if trained else (), strict=False)
        ]

    @abc.abstractmethod
    def _launch(self, given: Request) -> Table:
        """Run the kernel, and return all gradients as one float64 vector."""

    def _described(
        self,
        members: int,
        arguments: Sequence[Tensor],
        starts: Sequence[int],
        buffers: Mapping[str, Table],
    ) -> list[int]:
        """Return the fields of the C struct `Request` that describe arguments and buffers.

        The kernel checks the rows of a buffer, and this checks the other axes.
        """
        fields: list[int] = []
        for x, start in zip(arguments, starts, strict=True):
            fields += x.data_ptr(), x.numel(), x.dtype is torch.float64, start
        for buffer, dtypes in zip(self.buffers, self._dtypes, strict=True):
            values = buffers[buffer.name]
            if isinstance(values, Tensor):
                address, strides, size = values.data_ptr(), values.stride(), 1
                assert values.dtype is dtypes[1], buffer
            else:
                address, strides, size = values.ctypes.data, values.strides, values.itemsize
                assert values.dtype == dtypes[0] and (values.flags.writeable or not buffer.written)
            rows, count, *width = values.shape
            assert count in (1, members) and (width or [1]) == [buffer.width], buffer
            assert min(strides) >= 0 and (buffer.width == 1 or strides[2] == size or not rows)
            fields += address, rows, strides[0] // size, strides[1] // size * (count > 1)
        return fields


def _like(argument: Tensor, values: Table) -> Tensor:
    """Return flat `values`, which are in the order of an argument's memory, as a tensor like it."""
    if isinstance(values, Tensor):
        own = values.to(argument.device, argument.dtype, copy=True)
    else:
        own = torch.from_numpy(values.astype("f4" if argument.dtype is torch.float32 else "f8"))
    return own.as_strided(argument.shape, argument.stride())


class _HostTape(Tape):
    """A stack for each block, which C allocates."""

    def __init__(self, library: ctypes.CDLL, members: int, blocks: int) -> None:
        self._stacks = array.array("q", bytes(16 * blocks))
        self.address, self.members = self._stacks.buffer_info()[0], members
        weakref.finalize(self, _free, library, self._stacks)


def _free(library: ctypes.CDLL, stacks: "array.array[int]") -> None:
    library.free_tapes(stacks.buffer_info()[0], len(stacks) // 2)


class HostKernel(Kernel):
    """A library for the CPU, whose blocks have `lanes` members."""

    def __init__(
        self, library: ctypes.CDLL, lanes: int, buffers: Sequence[Buffer], uses_tape: bool
    ) -> None:
        super().__init__(buffers, uses_tape)
        self.library, self._lanes = library, lanes
        for name, (result, parameters) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, parameters

    def _blocks(self, members: int) -> int:
        return -(-members // self._lanes)

    def new_tape(self, members: int) -> Tape:
        return _HostTape(self.library, members, self._blocks(members))

    def _launch(self, given: Request) -> Table:
        members, slots, arguments, buffers, tape, report, starts, size = given
        workers = min(torch.get_num_threads(), self._blocks(members))
        sums = np.zeros((workers, size))
        pointers = slots.ctypes.data, tape.address if tape else 0, sums.ctypes.data if size else 0
        fields = self._described(members, arguments, starts, buffers)
        self._finish(array.array("q", [members, workers, *pointers, size, *fields]), report)
        return sums[0] if workers == 1 else sums.sum(0)

    def _finish(self, request: "array.array[int]", report: Callable[[float], None] | None) -> None:
        """Run a request to its end, in short slices between which Python can handle Ctrl-C."""
        library, status = self.library, None
        if handle := library.start(request.buffer_info()[0]):
            try:
                while (status := library.advance(handle, _SLICE_SECONDS)) == _PAUSED:
                    if report is not None:
                        report(library.progress(handle))
            finally:
                library.finish(handle)
        check_status(status)
