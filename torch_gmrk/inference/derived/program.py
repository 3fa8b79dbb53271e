"""The error of a whole program, from running it again with every solve refined."""

import contextlib
from collections import deque
from collections.abc import Callable
from typing import Any, ParamSpec, overload

import torch
from torch import Tensor

from ...common.arithmetic import nonzero_floor
from ...common.user_code import warn
from ...rerun.generators import SavedGenerators
from ...rerun.modules import watching_all_threads
from ...rerun.program_run import ProgramRun, running, running_on_all_threads, solves_outside_runs
from ...rerun.program_state import ProgramState
from ...rk.inputs.state import leaves, rebuild
from .estimate import Estimate, check_same_shapes, make_estimate, result_leaves, rms, widened

Arguments = ParamSpec("Arguments")

# The second run's own error, as a share of the first's.
_REMAINING = 0.1
# Up to this many ulps, the difference between the runs is taken to be rounding.
_ROUNDING_ULPS = 30


@overload
def estimate_error(
    program: Callable[Arguments, Tensor | float],
    /,
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Estimate: ...
@overload
def estimate_error(
    program: Callable[Arguments, Any], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Any: ...
def estimate_error(program: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Return an `Estimate` of whatever `program(*args, **kwargs)` returns, in the same structure.

    The program may make any number of solves, with events, gradients, the adjoint and torchdiffeq's
    methods. It runs as it is, and then again with every solve made much more accurate, which
    takes about five times the calls of `func`.

    Both runs make the same random draws outside `func`. Afterwards the generators, and the `.grad`s
    and the buffers of the modules that the program calls stand as after one run. Every other side
    effect happens twice, so keep optimiser steps, files and iterators out of the program.

    Raises:
        ValueError: If the program makes no solve with torch_gmrk.
    """
    before = ProgramState([program, *leaves((args, kwargs))])
    # A refined solve makes more draws inside `func`, so each is followed by the first run's state.
    states: deque[SavedGenerators] = deque()
    first = ProgramRun(False, lambda: states.append(before.generators.now()))
    second = ProgramRun(True, lambda: states.popleft().apply() if states else None)
    elsewhere = solves_outside_runs()
    try:
        with before.recording(), running(first):
            result = program(*args, **kwargs)
        on_other_threads = solves_outside_runs() > elsewhere
        # A program that makes no solve on this thread has handed them all to others.
        delegates = on_other_threads and first.precision is None
        missed = _missed(first, on_other_threads and not delegates)
        _check_has_solved(first.precision is not None or delegates, missed)
        # The second run may overwrite what the first returned.
        values = [x if x is None else x.clone() for x in result_leaves(result, "program")]
        with before.restored(), running(second), contextlib.ExitStack() as stack:
            if delegates:
                stack.enter_context(running_on_all_threads(second))
                stack.enter_context(watching_all_threads())
            refined = result_leaves(program(*args, **kwargs), "program")
        precision = first.precision or second.precision
        _check_has_solved(precision is not None, missed)
        assert precision is not None
    finally:
        first.after_solve = second.after_solve = None  # a later backward pass is no part of a run
    check_same_shapes(values, refined, "program")
    if missed:
        warn(f"The error bar may leave some solves out. {missed}")
    if _start_differently(first, second):
        warn(
            "The program does not repeat itself: its first solve began differently in the second "
            "run, so the error bar includes that difference. Keep optimiser steps, iterators and "
            "unseeded generators out of the program, and pass what they give as arguments."
        )
    pairs = zip(values, refined, strict=True)
    estimates = [None if a is None or b is None else _compare(a, b, precision) for a, b in pairs]
    return rebuild(result, iter(estimates))


def _check_has_solved(has_solved: bool, missed: str | None) -> None:
    if not has_solved:
        raise ValueError(
            "The program made no solve with torch_gmrk, so there is no solver error to estimate. "
            f"{missed or 'If it calls torchdiffeq, call patch_torchdiffeq() first.'}"
        )


def _missed(run: ProgramRun, on_other_threads: bool) -> str | None:
    """Return a message that says why some solves may have escaped `run`, or None if none did."""
    if run.used_torchdiffeq:
        return (
            "The program ran torchdiffeq itself. Call patch_torchdiffeq() before anything stores "
            "a reference to its functions, or start the program with `python -m torch_gmrk`."
        )
    if on_other_threads:
        return (
            "Another thread made solves meanwhile. If they belong to the program, make all of its "
            "solves on this thread, or all on others."
        )
    return None


def _start_differently(first: ProgramRun, second: ProgramRun) -> bool:
    """Return whether the two runs' first calls of `func` differ by more than rounding.

    Some rounding is allowed because device kernels need not be deterministic.
    """
    calls = first.first_call or [], second.first_call or []
    if first.precision is None or [len(call) for call in calls] != [3, 3]:
        return False
    times, states, slopes = zip(*calls, strict=True)
    share = torch.finfo(first.precision).eps ** 0.5
    compared = [states, slopes] if torch.equal(*times) else [states]
    return any(a.shape != b.shape or bool(rms(a - b) > share * rms(a)) for a, b in compared)


def _compare(value: Tensor, refined: Tensor, precision: torch.dtype) -> Estimate:
    """Return the `Estimate` of `value`, given the same result from the `refined` run.

    One element's difference may vanish by chance, so the margin on its error bar comes from the
    differences of the whole tensor.
    """
    error = value - refined
    eps = max(torch.finfo(precision).eps, torch.finfo(value.dtype).eps)
    size = torch.maximum(widened(value).abs(), widened(error).abs()).detach()
    typical_size, typical_error = nonzero_floor(rms(size)), rms(error)
    rounding = torch.minimum(typical_error, _ROUNDING_ULPS * eps * typical_size).detach()
    # Elements far smaller than the rest, such as the tail of a decay, have smaller errors too.
    share = (10 * size / typical_size).clamp(max=1)
    slacks = [share * _REMAINING * typical_error, share * rounding, 2 * eps * size]
    return make_estimate(value, error, slacks)
