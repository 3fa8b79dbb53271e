"""A stand-in for the CUDA driver, which runs a GPU kernel's text on the host, thread by thread."""

import ctypes

from torch_gmrk.compiler.native.cache import library_for
from torch_gmrk.compiler.native.toolchain import toolchain

# What NVRTC provides.
SHIM = """
#include <math.h>
#include <string.h>
#define __global__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
static void atomicAdd(double *sum, double value) { *sum += value; }
static void atomicMax(int *most, int value) { if (value > *most) *most = value; }
"""
# The threads run from the last to the first, so that none can rely on their order.
LAUNCH = """
extern "C" void launch(void (*entry)(const Launch *), unsigned blocks, unsigned threads,
                       const Launch *given) {
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--;) entry(given);
}
"""


class HostDriver:
    """Notes each source that it has loaded, and each entry point that it has started."""

    def __init__(self):
        self.sources, self.started = [], []

    def load(self, source):
        self.sources.append(source)
        tools = toolchain()
        words = [x for x in tools.command if not x.startswith("-std=")]
        flags = "-x", "c++", "-std=c++17", "-O1", "-fno-exceptions", "-fno-rtti"
        library = library_for(SHIM + source + LAUNCH, tools._replace(command=(*words, *flags)))

        def start(name, blocks, threads, address):
            self.started.append(name)
            library.launch(getattr(library, name), blocks, threads, ctypes.c_void_p(address))

        return start
