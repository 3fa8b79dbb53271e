"""The search over methods, step counts and tolerances."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from torch import Tensor

from ..common.hints import ToleranceLike
from ..common.tolerance_search import ToleranceSearch
from ..errors import SolverError
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.refinement import scale_tolerance
from ..rk.inputs.state import map_leaves
from ..rk.methods.names import select
from .batch import Trial
from .result import Candidate, Tuning

MOST_CALLS = 200_000
_TRIALS = 6  # trials of a fixed-step method before its search turns to bisection


class Subject(Protocol):
    """What is tuned: a `Batch` or a `Computation`."""

    span: float
    spans: int
    calls: int

    @property
    def scaled_size(self) -> float: ...

    def try_out(self, settings: Mapping[str, Any], most_calls: float) -> Trial: ...


class Search:
    """The search for the cheapest settings that meet the request on all batches.

    Methods are added one at a time. The best candidate so far limits the calls of later trials.

    Args:
        loosest: The largest multiple of the request's tolerances to try.
    """

    def __init__(
        self,
        batches: Sequence[Subject],
        request: SolverSettings,
        most_calls: int = MOST_CALLS,
        loosest: float = math.inf,
    ) -> None:
        self._budget, self._loosest = most_calls, loosest
        self.batches, self.request = batches, request
        self.candidates: list[Candidate] = []
        self.best: Candidate | None = None

    @property
    def _most_calls(self) -> int:
        return self._budget if self.best is None else self.best.calls - 1

    def add(self, method: str) -> None:
        """Search the step sizes or tolerances of one method, and update `best`."""
        tableau = select(method, {})
        if tableau.adaptive:
            self._search_tolerances(method, tableau.order)
        else:
            self._search_steps(method, tableau.order, len(tableau.c))

    def _try(self, settings: dict[str, Any], most_calls: float) -> Trial:
        """Try settings on each batch, record them as a candidate, and return the worst case.

        It stops at the first batch that rules the settings out.
        """
        worst = Trial(0, 0.0, 0.0)
        for batch in self.batches:
            calls, error, bound = batch.try_out(settings, most_calls)
            error = None if error is None else max(error, worst.error or 0.0)
            worst = Trial(max(calls, worst.calls), error, max(bound, worst.bound))
            if worst.bound > 1:
                break
        self.candidates.append(Candidate(settings, worst.calls, worst.error))
        if worst.bound <= 1 and worst.calls <= self._most_calls:
            self.best = self.candidates[-1]
        return worst

    def _search_steps(self, method: str, order: int, stages: int) -> None:
        """Search for the fewest fixed steps that meet the request, using error ~ steps^-order."""
        span = max(batch.span for batch in self.batches) or 1.0
        too_few, most = 0, self._most_calls // (stages * self.batches[0].spans)
        steps = min(most, 4) if self.best is None else max(most // 4, min(most, 4))
        for trial in range(4 * _TRIALS):
            if too_few >= most:
                return
            options = {**self.request.options, "step_size": span / steps}
            error = self._try({"method": method, "options": options}, math.inf).bound
            if error <= 1:
                most = steps - 1
            else:
                too_few = steps
            expected = steps * error ** (1 / order)
            # Steps too large to be stable have errors that say nothing of smaller ones.
            stable = self._is_small(error)
            if stable and error > 1 and expected > 1.5 * most:
                return
            if error <= 1 and expected > 0.97 * steps and steps > 30:
                return
            guess = (
                expected if stable and trial < _TRIALS else min(4 * steps, (too_few + most + 1) / 2)
            )
            if not stable and self.best is not None and self.best.method != method:
                guess = most
            steps = min(max(math.ceil(guess), too_few + 1), most)

    def _is_small(self, error: float) -> bool:
        """Return whether a scaled error is at most the size of the solution."""
        return error <= max(batch.scaled_size for batch in self.batches)

    def _search_tolerances(self, method: str, order: int) -> None:
        """Search for the loosest multiple of the request's tolerances that meets it."""
        rtol, atol, _, options = self.request
        search = ToleranceSearch(1.0, 0.9, loosest=self._loosest, order=order)
        for round_, factor in enumerate(map(float, search)):
            tolerances = [_plain(scale_tolerance(x, factor)) for x in (rtol, atol)]
            settings = {
                "method": method,
                "rtol": tolerances[0],
                "atol": tolerances[1],
                "options": dict(options),
            }
            calls, measured, error = self._try(settings, 1.5 * self._most_calls)
            # If much looser tolerances do not make it cheap enough, nothing does.
            if measured is None and (round_ > 0 or self._loosest < 30):
                return
            if measured is not None and error > 1 and calls >= self._most_calls:
                return
            search.report(0.0 if measured is None else error)


def cheapest(subjects: Sequence[Subject], request: SolverSettings, methods: list[str]) -> Tuning:
    """Return the cheapest settings among `methods`, or raise `SolverError` if none is accurate.

    The search for tolerances starts from those of the `request`.
    """
    search = Search(subjects, request)
    for name in methods:
        search.add(name)
    best, total = search.best, sum(subject.calls for subject in subjects)
    if best is None or best.error is None:
        raise SolverError(
            f"None of {', '.join(methods)} meets this request within {MOST_CALLS:,} calls of func. "
            "Raise rtol and atol, or allow a method of higher order.",
            cause="budget",
        )
    return Tuning(best.settings, best.calls, best.error, search.candidates, total)


def _plain(tolerance: ToleranceLike) -> ToleranceLike:
    """Return a tolerance as plain data: Python floats for scalars, and copies of other tensors."""
    if isinstance(tolerance, (float, int)):
        return float(f"{tolerance:.12g}")
    return map_leaves(tolerance, lambda x: x.item() if x.ndim == 0 else Tensor.clone(x))
