"""How `estimate_error` reaches the solves inside a program: the run that this thread is in."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from ..common.compat import is_transformed


@dataclass
class ProgramRun:
    """One of the two runs of a program.

    Attributes:
        refined: Whether every solve is to be made much more accurate.
        after_solve: Called after each outermost solve, forward or backward.
        precision: The coarsest dtype of any solve so far; None if there has been none.
        first_call: The time, the state and the slope of the first solve's first call of `func`.
        used_torchdiffeq: Whether torchdiffeq has run outside any solve of ours.
    """

    refined: bool
    after_solve: Callable[[], None] | None
    precision: torch.dtype | None = None
    first_call: list[torch.Tensor] | None = None
    used_torchdiffeq: bool = False

    def note_first_call(self, *tensors: torch.Tensor) -> None:
        if self.first_call is None:
            self.first_call = [x.detach().clone() for x in tensors if not is_transformed(x)]

    def note_solve(self, precision: torch.dtype) -> None:
        if self.precision is None or torch.finfo(precision).eps > torch.finfo(self.precision).eps:
            self.precision = precision


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.run: ProgramRun | None = None
        self.inside_solve = False


_state = _ThreadState()
_solves_outside_runs = 0
_on_all_threads: list[ProgramRun] = []


def solves_outside_runs() -> int:
    """Return how many solves, on any thread, have so far belonged to no `ProgramRun`."""
    return _solves_outside_runs


def note_operation_by(package: str | None) -> None:
    """Record that `package` has called PyTorch, to detect solves that torchdiffeq makes."""
    if (
        _state.run is not None
        and not _state.inside_solve
        and str(package).startswith("torchdiffeq")
    ):
        _state.run.used_torchdiffeq = True


def current_run() -> ProgramRun | None:
    return _state.run or (_on_all_threads[-1] if _on_all_threads else None)


def is_refined(precision: torch.dtype) -> bool:
    """Report a solve to the current run, if there is one, and ask whether to refine it."""
    run = current_run()
    if run is None:
        return False
    run.note_solve(precision)
    return run.refined


@contextlib.contextmanager
def running(run: ProgramRun | None, inside_solve: bool = False) -> Iterator[None]:
    """Make `run` this thread's current run inside a block."""
    before = _state.run, _state.inside_solve
    _state.run, _state.inside_solve = run, inside_solve
    try:
        yield
    finally:
        _state.run, _state.inside_solve = before


@contextlib.contextmanager
def running_on_all_threads(run: ProgramRun) -> Iterator[None]:
    """Count the solves of every thread that is in no run of its own as part of this one."""
    _on_all_threads.append(run)
    try:
        yield
    finally:
        _on_all_threads[:] = [x for x in _on_all_threads if x is not run]


def solving(run: ProgramRun | None) -> contextlib.AbstractContextManager[None]:
    """Return the context in which a solve of `run` takes place. None counts it as outside runs."""
    global _solves_outside_runs
    _solves_outside_runs += run is None
    return contextlib.nullcontext() if run is None and _state.run is None else _solving(run)


@contextlib.contextmanager
def _solving(run: ProgramRun | None) -> Iterator[None]:
    outermost = not _state.inside_solve
    try:
        with running(run, inside_solve=True):
            yield
    finally:
        if outermost and run is not None and run.after_solve is not None:
            run.note_first_call()  # those of later solves rightly differ between the runs
            run.after_solve()
