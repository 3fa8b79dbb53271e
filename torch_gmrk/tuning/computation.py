"""Tuning of any computation that takes a solver's settings."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.hints import Func, State
from ..errors import SolverError
from ..inference.derived.estimate import rms, widened
from .batch import TooManyCalls, Trial

Results = Sequence[Sequence[Tensor]]  # groups, such as the outputs and their gradients
# Called with the solver's settings, and a wrapper that it must apply to `func` to count the calls.
Run = Callable[[Mapping[str, Any], Callable[[Func], Func]], Results]


def relative_error(found: Results, exact: Results) -> float:
    """Return the RMS error over the RMS size, for the group in which that ratio is largest.

    Entries that are NaN in both are left out. If an entry is finite in only one, return infinity.
    """
    worst = 0.0
    for ours, theirs in zip(found, exact, strict=True):
        if not ours:
            continue
        a, b = (torch.cat([widened(x).flatten() for x in group]) for group in (ours, theirs))
        if not bool((a.isfinite() == b.isfinite()).all()):
            return math.inf
        error = float(rms(a - b))
        worst = max(worst, error and error / (float(rms(b)) or math.ulp(0.0)))
    return worst


class OutOfBudget(Exception):
    """Raised when the trials of a computation have together used up its budget of calls."""


class Computation:
    """A function of the solver's settings, whose results are compared with `exact`.

    Its scaled error is `relative_error` divided by `accuracy`. Set `exact` before any trial.

    Attributes:
        span: The length of the interval that `step_size` divides.
        spans: How many such intervals the computation solves across.
        calls: All calls of `func` so far.
        budget: The most that `calls` may reach.
        allowed: For each group of results, how many times `accuracy` its error may be.
    """

    def __init__(self, run: Run, accuracy: float, span: float, spans: int = 1) -> None:
        self._run, self.accuracy, self.span, self.spans = run, accuracy, span, spans
        self.exact: Results = ()
        self.allowed: Iterable[float] = itertools.repeat(1.0)
        self.calls, self._limit, self.budget = 0, math.inf, math.inf

    @property
    def scaled_size(self) -> float:
        """The scaled error of a result of zero."""
        return 1 / self.accuracy

    def _counted(self, func: Func) -> Func:
        """Wrap `func` so that it counts its calls, and raises once a limit is reached."""

        def field(t: Tensor, y: State, *args: object) -> State:
            if self.calls >= self.budget:
                raise OutOfBudget
            if self.calls >= self._limit:
                raise TooManyCalls
            self.calls += 1
            return func(t, y, *args)

        return field

    def results(self, settings: Mapping[str, Any], most_calls: float = math.inf) -> Results:
        """Run the computation. Raise `TooManyCalls` if it needs more than `most_calls` calls."""
        self._limit = self.calls + most_calls
        return self._run(settings, self._counted)

    def scaled_error(self, found: Results, exact: Results | None = None) -> float:
        """Return the largest relative error of a group, divided by the error allowed for it."""
        groups = zip(found, exact or self.exact, self.allowed, strict=False)
        errors = (relative_error([a], [b]) / factor for a, b, factor in groups if factor < math.inf)
        return max(errors, default=0.0) / self.accuracy

    def try_out(self, settings: Mapping[str, Any], most_calls: float) -> Trial:
        """Run with `settings`, in at most `most_calls` calls, and compare with `exact`."""
        before = self.calls
        try:
            error = self.scaled_error(self.results(settings, most_calls))
        except TooManyCalls:
            return Trial(self.calls - before, None)
        except SolverError:
            return Trial(self.calls - before, math.inf)
        return Trial(self.calls - before, error, error)
