"""The comparison of a GPU kernel with the eager solver, before its first result is used.

It covers the start of the solve: that is cheap, and too short for chaos to magnify rounding.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....autograd.jacobian import irregular
from ....errors import NotCompiled, SolverError
from ...inputs.problem import Problem
from .job import KernelJob

# Solves a problem, eagerly or in a kernel as its options say, and returns the tensors to compare.
Results = Callable[[Problem], Sequence[Tensor]]

_MEMBERS, _SHARE = 4, 1 / 16  # how many members are compared, over what fraction of the interval
_DIFFERS = "the kernel's first results on this GPU differ from the eager ones. Please report that"
_UNCHECKED = "the kernel could not be compared with an eager solve"


def _shortened(problem: Problem) -> Problem:
    """Return the problem cut to the start of its interval, unless it has a `grid_constructor`.

    With per-sample steps, all but a few members get an interval of length zero.
    """
    t = problem.times.values
    lengths = t[-1] - t[0]
    moving = np.flatnonzero(lengths > 0)
    chosen = moving[np.linspace(0, len(moving) - 1, _MEMBERS).astype(int)]
    ends = t[0] + _SHARE * lengths * np.isin(np.arange(len(lengths)), chosen)
    if problem.options.grid_constructor is not None:
        ends = t[-1]
    return replace(
        problem,
        times=replace(problem.times, values=np.minimum(t, ends)),
        options=replace(problem.options, progress=False),
        field=problem.field.uncounted(),
    )


def _with_gradients(job: KernelJob, problem: Problem, results: Results) -> list[Tensor]:
    """Return the results and, if the job is differentiated, the gradients of the first one.

    The gradients are with respect to `y0` and the captured tensors. Non-finite values become zero.
    """
    y0 = problem.y0.detach().requires_grad_(job.differentiated)
    found = list(replace(problem, y0=y0).solved_by(results))
    if job.differentiated:
        loss = (found[0].nan_to_num() * irregular(found[0], signed=True)).sum()
        sources = [y0, *(x for x in job.captured if x.requires_grad)]
        found += torch.autograd.grad(loss, sources, retain_graph=True, materialize_grads=True)
    return [x.detach().nan_to_num(0.0, 0.0, 0.0) for x in found]


def verify(job: KernelJob, results: Results) -> None:
    """Raise `NotCompiled` unless the job's kernels give the eager `results`, or did so before.

    The gradients of the first result are compared too. Each tensor's allowed difference is relative
    to its own largest element, plus a floor for the rounding error of the first result.
    """
    kernels = job.kernels()
    if all(x.is_verified is not False for x in kernels):
        return
    short, layout = _shortened(job.problem), job.problem.layout
    eager = replace(short, options=replace(short.options, compile=False))
    level = 0.0 if short.tolerance is None else short.tolerance.level().item()
    allowed = min(torch.finfo(layout.dtype).eps ** 0.4 + 100 * level, 0.1)
    for kernel in kernels:
        kernel.is_verified = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the solve itself will give them
            fused, expected = (_with_gradients(job, x, results) for x in (short, eager))
        has_run = all(x.has_run for x in kernels)
    except SolverError:
        has_run = False
    finally:
        for kernel in kernels:
            kernel.is_verified = False
    if not has_run:
        raise NotCompiled(_UNCHECKED)
    floor = 1e3 * torch.finfo(layout.dtype).eps * expected[0].abs().max().item()
    for ours, theirs in zip(fused, expected, strict=True):
        if (ours - theirs).abs().max().item() > allowed * theirs.abs().max().item() + floor:
            job.withdraw(_DIFFERS)
            raise NotCompiled(_DIFFERS)
    for kernel in kernels:
        kernel.is_verified = True
