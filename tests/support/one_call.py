"""One call of a function of a batch in a kernel, with its vector-Jacobian product."""

import numpy as np
import torch
from torch.testing import assert_close

from torch_gmrk.compiler.build import compile_programs
from torch_gmrk.compiler.lowering.arguments import Arguments
from torch_gmrk.compiler.lowering.elements import Source
from torch_gmrk.compiler.lowering.lower import lower
from torch_gmrk.compiler.program import Program
from torch_gmrk.compiler.tracing.record import Recorder, Recording
from torch_gmrk.compiler.tracing.replay import Replay


def in_kernel(function, x, cotangent, parameters=()):
    """`function(x, *parameters)` for x of shape (B, n), and the gradients of all of them."""
    (members, size), recorder = x.shape, Recorder(follows_autograd=True)
    copies = [each.detach().clone().requires_grad_(each.requires_grad) for each in (x, *parameters)]
    node = recorder.leaf("input", copies[0])
    for i, copy in enumerate(copies[1:]):
        recorder.leaf("argument", copy, i)
    with recorder:
        recording = Recording([node], recorder.view(function(*copies)))
    arguments = Arguments()
    offsets = [complex(i, size * (members > 1)) for i in range(size)]
    lowered = lower(recording, Source(arguments, 0, Replay(parameters)), members, [offsets], 0)

    program = Program(arguments)
    with program.tracing():
        given, g = (program.load(name, 0, (1, size), x.dtype) for name in ("x", "g"))
        everyone = torch.ones(1, dtype=torch.bool)
        value = program.call(lowered, everyone, given, given)
        program.store("value", value)
        program.store("slope", program.pull_back([value], [g], [given], everyone)[0])
    (kernel,) = compile_programs([program], members == 1)

    values = arguments.values([parameters])
    buffers = {"x": x.detach().numpy()[None], "g": cotangent.numpy()[None]}
    buffers |= {name: np.empty_like(buffers["x"]) for name in ("value", "slope")}
    trained = [each.requires_grad for each in values]
    found = kernel.run(members, arguments.fixed()[1], values, buffers, None, trained)
    linked = sum((v * g).sum() for v, g in zip(values, found, strict=True) if g is not None)
    value, slope = (torch.from_numpy(buffers[name][0]) for name in ("value", "slope"))
    return value, [slope, *_gradients(linked, parameters)]


def _gradients(loss, sources):
    sources = [x for x in sources if x.requires_grad]
    if not (sources and getattr(loss, "requires_grad", False)):
        return [torch.zeros_like(x) for x in sources]
    return list(torch.autograd.grad(loss, sources, materialize_grads=True))


def kernel_and_eager(function, x, parameters=()):
    x, cotangent = x.detach().requires_grad_(), torch.rand_like(x) + 0.5
    value = function(x, *parameters)
    eager = value.detach(), _gradients((value * cotangent).sum(), [x, *parameters])
    return in_kernel(function, x, cotangent, parameters), eager


def tolerances(dtype):
    return (
        {"rtol": 1e-10, "atol": 1e-12} if dtype is torch.float64 else {"rtol": 2e-4, "atol": 2e-5}
    )


def check(function, x, parameters=()):
    assert_close(*kernel_and_eager(function, x, parameters), equal_nan=True, **tolerances(x.dtype))
