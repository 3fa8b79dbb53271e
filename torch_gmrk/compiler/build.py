"""Compiling programs into kernels, for the CPU or for a GPU."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch

from ..errors import NotCompiled
from .native import cuda
from .native.cache import library_for
from .native.launch import HostKernel, Kernel
from .native.printer import Dialect, Printed, source_of
from .native.toolchain import toolchain
from .program import Program

# The driver reserves a thread's local memory for all the threads that a GPU can hold.
_MOST_THREAD_BYTES = 48 * 2**10
_TOO_LARGE = "a member needs more memory than a thread of a GPU should have"
_CPU = torch.device("cpu")


def check_platform(device: torch.device) -> bool:
    """Check that kernels can be built for `device`, and return whether they run on a GPU.

    It raises `NotCompiled` if the device is unsupported or its compiler is missing.
    """
    if cuda.driver_for(device) is not None:
        return True
    toolchain()
    return False


def _printed(program: Program, dialect: Dialect) -> Printed:
    return source_of(
        program.body, program.buffers, program.arguments, dialect, program.has_gradients
    )


def compile_programs(
    programs: Sequence[Program],
    single_member: bool,
    device: torch.device = _CPU,
    dtype_if_large: torch.dtype | None = None,
) -> list[Kernel]:
    """Return a kernel for each program. They are compiled in parallel, or found in the cache.

    Args:
        single_member: Whether to use plain scalars on the CPU, for a batch of one.
        dtype_if_large: The dtype of most values. Give it if the programs are so large that their
            compile time matters. Long branches and loops then become separate C functions, and
            in float64 a block has the lanes of one vector instead of two.
    """
    is_large, parts = dtype_if_large is not None, 1 if dtype_if_large is torch.float64 else 2
    if (driver := cuda.driver_for(device)) is not None:
        printed = [_printed(x, Dialect(None, 0, 1, is_large)) for x in programs]
        if max(x.member_bytes for x in printed) > _MOST_THREAD_BYTES:
            raise NotCompiled(_TOO_LARGE)
        with ThreadPoolExecutor(len(programs)) as pool:
            starts = list(pool.map(driver.load, (x.source for x in printed)))
        pairs = zip(starts, programs, strict=True)
        return [cuda.DeviceKernel(start, device, x.buffers, x.uses_tape) for start, x in pairs]
    tools = toolchain()
    dialect = Dialect(tools, *((0, 1) if single_member else (tools.vector_bytes, parts)), is_large)
    with ThreadPoolExecutor(len(programs)) as pool:
        jobs = [pool.submit(library_for, _printed(x, dialect).source, tools) for x in programs]
    return [
        HostKernel(job.result(), dialect.lanes, x.buffers, x.uses_tape)
        for job, x in zip(jobs, programs, strict=True)
    ]
