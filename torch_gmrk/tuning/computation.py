"""Any computation that takes a solver's settings, as something to tune."""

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
# Given the settings and a wrapper that `func` must go through.
Run = Callable[[Mapping[str, Any], Callable[[Func], Func]], Results]


def relative_error(found: Results, exact: Results) -> float:
    """The RMS error over the RMS size, in the worst group. What is NaN in both is left out."""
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
    """All trials of a computation together have taken the calls that it allows."""


class Computation:
    """Its scaled error is `relative_error` over `accuracy`. Set `exact` before any trial.

    Attributes:
        span: The length of the interval that `step_size` divides.
        spans: How many of those one run covers.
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
        return 1 / self.accuracy

    def _counted(self, func: Func) -> Func:
        def field(t: Tensor, y: State, *args: object) -> State:
            if self.calls >= self.budget:
                raise OutOfBudget
            if self.calls >= self._limit:
                raise TooManyCalls
            self.calls += 1
            return func(t, y, *args)

        return field

    def results(self, settings: Mapping[str, Any], most_calls: float = math.inf) -> Results:
        self._limit = self.calls + most_calls
        return self._run(settings, self._counted)

    def scaled_error(self, found: Results, exact: Results | None = None) -> float:
        groups = zip(found, exact or self.exact, self.allowed, strict=False)
        errors = (relative_error([a], [b]) / factor for a, b, factor in groups if factor < math.inf)
        return max(errors, default=0.0) / self.accuracy

    def try_out(self, settings: Mapping[str, Any], most_calls: float) -> Trial:
        before = self.calls
        try:
            error = self.scaled_error(self.results(settings, most_calls))
        except TooManyCalls:
            return Trial(self.calls - before, None)
        except SolverError:
            return Trial(self.calls - before, math.inf)
        return Trial(self.calls - before, error, error)
