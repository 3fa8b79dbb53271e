"""The one loop that every solve runs."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import SolverError, missing_extra
from .adaptive import AdaptiveStepper
from .checkpoint import Segment, segment_length
from .fixed import FixedStepper
from .grid import fixed_grid
from .members import MemberStepper
from .problem import Problem
from .readout import MemberReadout, Readout
from .rule import RungeKutta
from .step import Step
from .stepper import Listener, Stepper


def stepper_for(problem: Problem) -> Stepper:
    if problem.tableau.adaptive:
        return MemberStepper(problem) if problem.layout.per_sample else AdaptiveStepper(problem)
    rule = RungeKutta(problem.field, problem.tableau, compile=problem.options.compile)
    return FixedStepper(problem, fixed_grid(problem), rule)


def _march(stepper: Stepper, listeners: Sequence[Listener], turns: Iterable[Any]) -> None:
    for _ in turns:
        step = None if stepper.done else stepper.advance()
        if step is None:
            return
        for listener in listeners:
            listener(step)
        del step  # or its stages would live through the next step


def _replay(stepper: Stepper, listeners: Sequence[Listener], length: int) -> None:
    _march(stepper.fork(), [listener.fork() for listener in listeners], range(length))


def run(problem: Problem, stepper: Stepper, listeners: Sequence[Listener]) -> None:
    """Step until the stepper is done, showing each accepted step to the listeners."""
    with _progress(problem, stepper) as bar:
        if not (problem.options.checkpoint and torch.is_grad_enabled()):
            _march(stepper, [*listeners, *bar], itertools.repeat(None))
            return
        present: list[Any] = []
        for length in map(segment_length, itertools.count()):
            if stepper.done:
                return
            forks = [listener.fork() for listener in listeners]
            replay = functools.partial(_replay, stepper.fork(), forks, length)
            with Segment(replay, problem.layout.device, present).recording():
                _march(stepper, [*listeners, *bar], range(length))


def integrate(problem: Problem, stepper: Stepper, listeners: Sequence[Listener] = ()) -> Tensor:
    """The solution at the output times, of shape (T, B, size)."""
    readout = MemberReadout(problem) if problem.layout.per_sample else Readout(problem)
    try:
        run(problem, stepper, [readout, *listeners])
    except SolverError as error:
        if error.outputs is None:
            error.outputs = problem.layout.unpack_series(readout.result(stepper.t).detach())
        raise
    return readout.result(stepper.t)


@contextlib.contextmanager
def _progress(problem: Problem, stepper: Stepper) -> Iterator[list[Any]]:
    """No listener, or one that shows the time covered by the slowest member."""
    if not problem.options.progress:
        yield []
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise missing_extra("options['progress']", "tqdm", "progress") from error
    start, end = problem.times.values[0], problem.times.values[-1]
    span = float((end - start).max())
    total, layout = None, "t - t0 = {n:.4g} [{elapsed}]"
    if 0 < span < np.inf:
        total, layout = span, "{l_bar}{bar}| t - t0 = {n:.4g}/{total:.4g} [{elapsed}<{remaining}]"
    with tqdm(total=total, bar_format=layout) as bar:

        def show(step: Step) -> None:
            covered = span - np.max(end - stepper.t) if total else np.max(stepper.t - start)
            bar.update(min(max(float(covered), 0.0), span) - bar.n)

        yield [show]
