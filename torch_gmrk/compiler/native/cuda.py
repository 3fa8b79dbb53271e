"""Kernels for NVIDIA's GPUs, with one member in each thread.

NVRTC compiles them, through `cuda.core`. They run on PyTorch's current stream and in its memory.
"""

import functools
import importlib
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import host_tensor, upload
from ...errors import NotCompiled
from ..scalar.statements import Buffer
from .cache import cached
from .launch import Kernel, Request, Table, Tape, check_status

_THREADS = 64  # in a block; a kernel needs many registers, and its threads share nothing
_FIRST_TAPE_WORDS = 256  # for each member; a longer tape costs a second launch, once
_EXTRA = "kernels for a GPU need NVIDIA's cuda.core. Install the extra 'cuda' of torch_gmrk"

# Launches an entry point. It takes the name, the number of blocks, the threads per block, and the
# device address of the C struct `Launch`.
Start = Callable[[str, int, int, int], None]


class Driver(Protocol):
    """The only part that needs a real GPU, so that tests can replace it."""

    def load(self, source: str) -> Start:
        """Compile the source and return a function that launches it, or raise `NotCompiled`."""


def _core() -> ModuleType:
    try:
        return importlib.import_module("cuda.core")
    except ImportError:
        raise NotCompiled(_EXTRA) from None


def compile_cubin(source: str, architecture: str) -> tuple[bytes, str]:
    """Return the machine code for, say, "sm_80", and the assembler's report. It needs no GPU."""
    core, log = _core(), io.StringIO()
    options = core.ProgramOptions(
        arch=architecture,
        std="c++17",
        fma=False,  # as on a CPU, only what the source fuses is fused
        device_as_default_execution_space=True,
        disable_warnings=True,
        ptxas_options="--verbose",
    )
    try:
        compiled = core.Program(source, "c++", options).compile("cubin", logs=log)
        return bytes(compiled.code), log.getvalue()
    except Exception as error:  # the types differ between releases, and NVRTC may be missing
        lines = [x for x in str(error).splitlines() if "error" in x] or [str(error)]
        raise NotCompiled(f"NVRTC failed ({lines[0][-200:]})") from None


class _CudaDriver:
    def __init__(self, device: torch.device) -> None:
        self._core, self._device = _core(), device

    def load(self, source: str) -> Start:
        core, device = self._core, self._device
        architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(device))

        def build(scratch: Path) -> bytes:
            return compile_cubin(source, architecture)[0]

        cubin = cached((source, architecture, core.__version__), ".cubin", build, Path.read_bytes)
        code = core.ObjectCode.from_cubin(cubin)
        entry = functools.cache(code.get_kernel)

        def start(name: str, blocks: int, threads: int, address: int) -> None:
            try:
                with torch.cuda.device(device):
                    core.Device(device.index).set_current()
                    stream = core.Stream.from_handle(torch.cuda.current_stream().cuda_stream)
                    core.launch(
                        stream, core.LaunchConfig(blocks, block=threads), entry(name), address
                    )
            except Exception as error:
                raise NotCompiled(f"the kernel cannot be launched ({error})") from None

        return start


def driver_for(device: torch.device) -> Driver | None:
    """Return the GPU's driver, or None for the CPU. Other devices raise `NotCompiled`."""
    if device.type == "cpu":
        return None
    if device.type != "cuda" or torch.version.hip:
        raise NotCompiled(
            "kernels run on the CPU and on NVIDIA's GPUs only. A dict of arguments compiles each "
            "step instead"
        )
    return _CudaDriver(device)


class _DeviceTape(Tape):
    """A stack of `capacity` words for each member."""

    def __init__(self, members: int, capacity: int, device: torch.device) -> None:
        self.members, self.capacity = members, capacity
        self.sizes = torch.zeros(members, dtype=torch.int64, device=device)
        self.words = torch.empty(capacity, members, dtype=torch.int32, device=device)

    def clear(self, capacity: int) -> None:
        """Empty the stacks, and reallocate them with a new capacity."""
        del self.words
        self.words = self.sizes.new_empty(capacity, self.members, dtype=torch.int32)
        self.capacity = capacity
        self.sizes.zero_()


class DeviceKernel(Kernel):
    """A kernel on a GPU.

    Buffers that are NumPy arrays are copied to the device, or back from it if they are written.
    """

    is_verified: bool | None = False

    def __init__(
        self, start: Start, device: torch.device, buffers: Sequence[Buffer], uses_tape: bool
    ) -> None:
        super().__init__(buffers, uses_tape)
        self._start, self._device, self._capacity = start, device, _FIRST_TAPE_WORDS

    def new_tape(self, members: int) -> Tape:
        return _DeviceTape(members, self._capacity, self._device)

    def _on_device(self, buffer: Buffer, values: Table) -> Tensor:
        if isinstance(values, Tensor):
            return values
        if buffer.written:
            return torch.empty(
                values.shape, dtype=getattr(torch, buffer.storage), device=self._device
            )
        return host_tensor(values).to(self._device)

    def _launch(self, given: Request) -> Table:
        members, slots, arguments, buffers, tape, _, starts, size = given
        device = self._device
        arguments = [upload(x.detach(), device) for x in arguments]
        tables = {x.name: self._on_device(x, buffers[x.name]) for x in self.buffers}
        assert all(x.device == device for x in tables.values())
        gradients = torch.zeros(size, dtype=torch.float64, device=device)
        on_device = upload(slots, device)
        request = [members, 1, on_device.data_ptr(), 0, gradients.data_ptr(), size]
        request += self._described(members, arguments, starts, tables)
        needed = self._attempt(members, len(slots), request, tape)
        if tape is not None and needed > tape.capacity:
            tape.clear(needed)
            self._attempt(members, len(slots), request, tape)
        self._capacity = max(needed + needed // 8, _FIRST_TAPE_WORDS)
        for buffer in self.buffers:
            if buffer.written and isinstance(array := buffers[buffer.name], np.ndarray):
                array[...] = tables[buffer.name].numpy(force=True)
        return gradients

    def _attempt(
        self, members: int, slots: int, request: list[int], tape: _DeviceTape | None
    ) -> int:
        """Launch both entry points, wait, and return how many words the longest stack needed."""
        device = self._device
        shared = torch.empty(2, slots + 1, dtype=torch.float64, device=device)
        status = torch.zeros(1, dtype=torch.int32, device=device)
        fields = [*(x.data_ptr() for x in shared.unbind()), status.data_ptr(), 0, 0, 0]
        if tape is not None:
            fields[3:] = tape.words.data_ptr(), tape.sizes.data_ptr(), tape.capacity
        launch = torch.tensor(fields + request, dtype=torch.int64, device=device)
        for name, count in (("prepare", max(slots, 1)), ("solve", members)):
            self._start(name, -(-count // _THREADS), _THREADS, launch.data_ptr())
        longest = status * 0 if tape is None else tape.sizes.amax(0, keepdim=True)
        found, needed = torch.cat([status.long(), longest.long()]).tolist()
        check_status(found)
        return needed
