"""The settings that keep one kind of solve within a requested error."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from ..common.tolerance_search import ToleranceSearch
from ..errors import SolverError, StiffnessWarning
from ..rk.inputs.options import SolverSettings
from ..rk.methods.names import TABLEAUS
from ..tuning.computation import OutOfBudget
from ..tuning.search import Search
from .call import ON_GRID, Call
from .check import AIM, LEAST_CALLS, Check, rounded
from .replica import Replica, Unmeasurable, raising_for_stiffness

_KEPT = 0.6  # settings are kept while their error is below this share of the requested one
_FIRST_SEARCH = 16  # with fewer solves than this, a search costs more than it saves
_CHECKS_REMEMBERED = 32
_FEWEST_CALLS = 4  # no step with an error estimate takes fewer
# A solve is checked if its interval or its state differs by these factors from all checked ones.
_LONGER, _OTHER_SIZE = 1.5, 4.0
_QUIET_SECONDS = 3.0


class OutOfReach(Unmeasurable):
    """A whole search has failed, so it should not be repeated soon."""


class AccuracyControl:
    """Chooses the settings of one kind of solve, and checks them against references.

    It chooses only adaptive methods, so that the solves between checks still have step control.

    Attributes:
        settings: The tuned settings. They are empty while the program's own are adaptive,
            accurate and no more expensive.
        error: The relative error of the outputs at the last check.
        calls: The calls of `func` that a solve took at the last check.
    """

    def __init__(self, accuracy: float) -> None:
        self.accuracy, self.error, self.calls = accuracy, math.nan, 0
        self.settings: dict[str, Any] = {}
        self._is_stiff, self._search_at = False, float(_FIRST_SEARCH)
        self._options: dict[str, Any] = {}
        self._longest, self._sizes = 0.0, (math.inf, 0.0)
        # For each check, the loosest rtol that would have met the request, if one failed there.
        self._ceilings: deque[float] = deque(maxlen=_CHECKS_REMEMBERED)

    def is_unlike_those_checked(self, call: Call) -> bool:
        least, most = self._sizes
        inside = least / _OTHER_SIZE <= call.size <= most * _OTHER_SIZE
        return call.span > _LONGER * self._longest or not inside

    def check(self, replica: Replica, solves: int, say: Callable[[str], None]) -> int:
        """Tighten the settings if they fail, and look for cheaper ones now and then.

        Return the calls of `func` that this took. A long check is announced through `say`.
        """
        call, began = replica.call, time.perf_counter()
        first = not (self.settings or (self.calls and call.is_adaptive))
        representative = call.span >= self._longest / _LONGER
        self._longest = max(self._longest, call.span)
        self._sizes = min(self._sizes[0], call.size), max(self._sizes[1], call.size)
        self._ceilings.append(self.accuracy)
        is_implicit = getattr(TABLEAUS.get(call.method), "implicit", False)
        check = Check(replica, self.accuracy, self._is_stiff or is_implicit)
        budget = check.subject.budget
        longest = (time.perf_counter() - began) * budget / max(check.own_calls, 1)
        searches = solves >= self._search_at and representative
        if (first or searches) and longest > _QUIET_SECONDS:
            say(
                f"is being tuned. That takes up to {budget:,.0f} calls of func, or {longest:.0f} s."
            )
        try:
            if first or not self._holds(check):
                self._tighten(check, first)
        except OutOfBudget:
            raise OutOfReach(
                f"tuning ran out of its budget of {budget:,.0f} calls of func"
            ) from None
        if searches and self._search_at < math.inf and self.calls > _FEWEST_CALLS:
            self._search_at = 8 * solves
            self._search(check)
        return check.subject.calls

    def fall_back(self, call: Call) -> None:
        """After a failed check, use steps at least as fine as the program's and the tuned ones."""
        if self.settings and not call.is_adaptive:
            self._options[ON_GRID] = True
            self.settings = self.settings | {"options": self.settings["options"] | self._options}
        elif self.settings and call.tolerances()[0] <= self.settings["rtol"]:
            self.settings = {}

    def _try(self, check: Check, settings: Mapping[str, Any]) -> float:
        """Try settings on the checked solve, and return their error divided by the request."""
        error, self.calls, self.error = check.try_out(settings)
        if settings and error > 1:
            self._ceilings[-1] = min(self._ceilings[-1], settings["rtol"] / min(error, 100))
        return error

    def _holds(self, check: Check) -> bool:
        """Return whether the present settings are still accurate enough."""
        try:
            with raising_for_stiffness():
                return self._try(check, self.settings) <= (_KEPT if self.settings else 1)
        except (SolverError, StiffnessWarning, Unmeasurable):
            return False

    def _tighten(self, check: Check, first: bool) -> None:
        """Find tolerances that meet the request with a margin, or keep the program's own."""
        call, rtol = check.call, min(self.settings.get("rtol", math.inf), self.accuracy / 3)
        search, last = ToleranceSearch(AIM, AIM / 3, floor=check.floor / rtol), math.inf
        for factor in search:
            try:
                with raising_for_stiffness():
                    settings, error = self._candidate(check, rtol * float(factor))
            except StiffnessWarning:
                check.is_stiff = self._is_stiff = True
                continue
            # An error that is out of all proportion, or stays, comes from what the steps pass over.
            is_blind = error > 1 and (
                error * self.accuracy > 100 * settings["rtol"] or error > last / 2
            )
            if is_blind and not call.is_adaptive and ON_GRID not in self._options:
                self._options[ON_GRID] = True
                continue
            is_met = error <= AIM or (settings["rtol"] <= 1.5 * check.floor and error <= 1)
            is_cheaper = check.own_calls <= self.calls
            is_final = is_blind and first  # later, it is more likely a rare sensitive input
            if call.is_adaptive and check.own_is_right() and (is_final or is_cheaper):
                self.settings, self._search_at = {}, math.inf if is_final else self._search_at
                self._try(check, {})
                return
            if is_met:
                self.settings = settings
                return
            search.report(error)
            last = error
        raise OutOfReach(
            f"no tolerance brings its error down to {self.accuracy:g}, as with chaos, jumps or "
            "too narrow a dtype"
        )

    def _candidate(self, check: Check, rtol: float) -> tuple[dict[str, Any], float]:
        """Return settings with this `rtol`, and their error divided by the request.

        Adaptive steps that replace a fine grid may hit a short pulse by chance. So they are also
        tried with another first step, whose error may be ten times as large.
        """
        check.prepare_for(rtol)
        settings, lucky = check.request(rtol, self._options), 0.0
        if not (check.call.is_adaptive or self._options) and check.own_calls > LEAST_CALLS:
            shifted = check.request(rtol, {"first_step": check.call.span / math.e or None})
            lucky = check.try_out(shifted)[0] / 10
        return settings, max(self._try(check, settings), lucky)

    def _search(self, check: Check) -> None:
        """Look for cheaper settings, among methods and sizes of the first step.

        A long first step saves the short ones with which an adaptive solve begins. The checked
        solve may be an easy one, so tolerances that failed on others are not tried.
        """
        loosest, subject = check.request(min(self._ceilings), {}), check.subject
        firsts = (
            [rounded(1.05 * check.call.span / n) for n in (1, 3, 10)] if check.call.span else []
        )
        search = Search([subject], SolverSettings(0, 0, None, {}), self.calls - 1, loosest=1.0)
        with contextlib.suppress(OutOfBudget):
            for method in [loosest["method"]] + ["bosh3"] * (not check.is_stiff):
                for own in [{"first_step": x} for x in firsts] or [{}]:
                    options = own | self._options
                    search.request = SolverSettings(loosest["rtol"], loosest["atol"], None, options)
                    search.add(method)
        if search.best is not None and search.best.error is not None:
            self.settings, self.calls = search.best.settings, search.best.calls
            self.error = search.best.error * subject.accuracy
