"""The settings that keep one kind of solve within a requested error."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ..common.tolerance_search import ToleranceSearch
from ..errors import SolverError, StiffnessWarning
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.state import leaves
from ..rk.inputs.times import as_time_tensor
from ..rk.methods.names import TABLEAUS
from ..tuning.batch import TooManyCalls
from ..tuning.computation import OutOfBudget, Results
from ..tuning.search import MOST_CALLS, Search
from .call import ON_GRID, Call
from .measure import smallest_size
from .replica import Replica, Unmeasurable, raising_for_stiffness

# Shares of the request. The solves between two checks differ from those that were checked.
_AIM, _KEPT = 0.4, 0.6
_GRADIENT_FACTOR = 3.0
_FIRST_SEARCH = 16  # solves; a site that is used less would not earn a search back
_CHECKS_REMEMBERED = 32
_FEWEST_CALLS = 4  # that a step with an error estimate takes
_LONGER, _OTHER_SIZE = 1.5, 4.0  # than any solve that was checked
# A check may take this many times the calls of the program's own solve. One of very few steps
# counts as one of 50 calls, since no accurate solve would fit otherwise.
_BUDGET, _LEAST_CALLS = 20, 50
_QUIET_SECONDS = 3.0
_FINER = 100.0  # the reference's tolerance is this many times as tight as a candidate's


class _Check:
    """One solve, on which settings are compared with a reference.

    The reference's steps end wherever the program's own do, so it sees whatever they see.

    Attributes:
        own: The results with the program's own settings, or None if they fail.
        own_calls: What those took.
        is_stiff: Whether the settings need an implicit method.
    """

    def __init__(self, replica: Replica, accuracy: float, is_stiff: bool) -> None:
        self.replica, self.call, self.accuracy = replica, replica.call, accuracy
        self.subject = subject = replica.for_control(_AIM * accuracy, _GRADIENT_FACTOR)
        self.own: Results | None = None
        self.is_stiff, self._level, self._steps = is_stiff, math.inf, []
        self.floor = max(torch.finfo(x.dtype).eps for x in leaves(self.call.y0)) / 10
        try:
            with raising_for_stiffness():
                self.own, self._steps = subject.results({}, MOST_CALLS), replica.steps
            replica.adopt(subject, self.own)  # for the sizes of the tensors
        except StiffnessWarning:
            self.is_stiff = True
        except (SolverError, TooManyCalls, Unmeasurable):
            self.own = None
        self.own_calls = subject.calls
        subject.budget = _BUDGET * max(self.own_calls, _LEAST_CALLS) - 4  # for the replica's test

    def request(self, rtol: float, options: Mapping[str, Any]) -> dict[str, Any]:
        """`atol` follows the solution's size, since the request is relative."""
        size = smallest_size(self.subject, len(leaves(self.call.y0))) or self.call.size or 1e-6
        atol = rtol * min(size, self.call.size or math.inf) / 3
        method = "radau5" if self.is_stiff else "dopri5"
        return {
            "method": method,
            "rtol": _rounded(rtol),
            "atol": _rounded(atol),
            "options": dict(options),
        }

    def _stops(self) -> dict[str, Any]:
        """Return the options that make steps at least as fine as the program's own."""
        if not self._steps:  # the program's own steps did not reach the end
            return {
                "max_step": min(
                    self.call.span / 20 or math.inf, self.call.options.get("max_step") or math.inf
                )
            }
        times = torch.stack(self._steps).double().cpu()
        if times.ndim == 1 and self.call.options.get("step_t") is not None:
            times = torch.cat(
                [times, as_time_tensor(self.call.options["step_t"]).double().cpu().flatten()]
            )
        return {"step_t": times.unique() if times.ndim == 1 else times}

    def prepare_for(self, rtol: float) -> None:
        """Make sure that the reference is far more accurate than a solve at this tolerance."""
        wanted, call = self.request(max(rtol / _FINER, self.floor), self._stops()), self.call
        if self._level <= 3 * wanted["rtol"]:
            return
        own_rtol, own_atol = call.tolerances()
        is_apart = wanted["rtol"] < 3 * rtol / _FINER
        is_tight = own_rtol <= 3 * wanted["rtol"] and own_atol <= 3 * wanted["atol"]
        loosened = [call.keywords.get(f"adjoint_{x}") for x in ("method", "rtol", "atol")]
        loosened += [call.options.get("min_step"), call.options.get("norm")]
        is_tight &= call.is_adaptive and all(x is None for x in loosened)
        if self.own is not None and is_tight and is_apart:
            self.replica.adopt(self.subject, self.own)
        else:  # where rounding keeps the tolerances close, the steps are cut into parts as well
            self.replica.set_reference(self.subject, wanted, refined=not is_apart)
        self._level = wanted["rtol"]

    def try_out(self, settings: Mapping[str, Any]) -> tuple[float, int, float]:
        """Return the error over the request, the calls, and the relative error of the outputs."""
        subject = self.subject
        self.prepare_for(settings.get("rtol", self.accuracy / 3))
        if not settings and subject.exact is self.own:  # which cannot be its own reference
            self.replica.set_reference(subject, {}, refined=True)
        before = subject.calls
        found = subject.results(settings) if settings else self.own
        if found is None:
            return math.inf, self.own_calls, math.inf
        outputs = subject.accuracy * subject.scaled_error(found[: self.replica.count])
        calls = subject.calls - before if settings else self.own_calls
        return _AIM * subject.scaled_error(found), calls, outputs

    def own_is_right(self) -> bool:
        return self.own is not None and _AIM * self.subject.scaled_error(self.own) <= 0.9


class AccuracyControl:
    """It only chooses adaptive methods, whose steps still follow a solve that is not checked.

    Attributes:
        settings: Empty while the program's own are adaptive, accurate and no more expensive.
        error: The relative error of the outputs at the last check.
        calls: What a solve took then.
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

        It returns the calls of `func` that this took, and can `say` that it will take long.
        """
        call, began = replica.call, time.perf_counter()
        first, representative = not self.calls, call.span >= self._longest / _LONGER
        self._longest = max(self._longest, call.span)
        self._sizes = min(self._sizes[0], call.size), max(self._sizes[1], call.size)
        self._ceilings.append(self.accuracy)
        is_implicit = getattr(TABLEAUS.get(call.method), "implicit", False)
        check = _Check(replica, self.accuracy, self._is_stiff or is_implicit)
        budget = check.subject.budget
        longest = (time.perf_counter() - began) * budget / max(check.own_calls, 1)
        searches = solves >= self._search_at and representative
        if (first or searches) and longest > _QUIET_SECONDS:
            say(
                f"is being tuned. That takes up to {budget:,.0f} calls of func, or {longest:.0f} s."
            )
        try:
            if first or not self._holds(check):
                self._tighten(check)
        except OutOfBudget:
            raise Unmeasurable(
                f"tuning ran out of its budget of {budget:,.0f} calls of func"
            ) from None
        if searches and self._search_at < math.inf and self.calls > _FEWEST_CALLS:
            self._search_at = 8 * solves
            self._search(check)
        return check.subject.calls

    def fall_back(self, call: Call) -> None:
        """After a check has failed, take steps that are as fine as the program's and the tuned."""
        if self.settings and not call.is_adaptive:
            self._options[ON_GRID] = True
            self.settings = self.settings | {"options": self.settings["options"] | self._options}
        elif self.settings and call.tolerances()[0] <= self.settings["rtol"]:
            self.settings = {}

    def _try(self, check: _Check, settings: Mapping[str, Any]) -> float:
        """Return the error over the request."""
        error, self.calls, self.error = check.try_out(settings)
        if settings and error > 1:
            self._ceilings[-1] = min(self._ceilings[-1], settings["rtol"] / min(error, 100))
        return error

    def _holds(self, check: _Check) -> bool:
        try:
            with raising_for_stiffness():
                return self._try(check, self.settings) <= (_KEPT if self.settings else 1)
        except (SolverError, StiffnessWarning, Unmeasurable):
            return False

    def _tighten(self, check: _Check) -> None:
        """Find tolerances that meet the request with a margin."""
        call, rtol = check.call, min(self.settings.get("rtol", math.inf), self.accuracy / 3)
        search, last = ToleranceSearch(_AIM, _AIM / 3, floor=check.floor / rtol), math.inf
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
            is_met = error <= _AIM or (settings["rtol"] <= 1.5 * check.floor and error <= 1)
            is_cheaper = check.own_calls <= self.calls
            if call.is_adaptive and check.own_is_right() and (is_blind or is_cheaper):
                self.settings, self._search_at = {}, math.inf if is_blind else self._search_at
                self._try(check, {})
                return
            if is_met:
                self.settings = settings
                return
            search.report(error)
            last = error
        raise Unmeasurable(
            f"no tolerance brings its error down to {self.accuracy:g}, as with chaos, jumps or "
            "too narrow a dtype"
        )

    def _candidate(self, check: _Check, rtol: float) -> tuple[dict[str, Any], float]:
        """Return settings with their error. Steps that replace a fine grid must not need luck."""
        check.prepare_for(rtol)
        settings, lucky = check.request(rtol, self._options), 0.0
        if not (check.call.is_adaptive or self._options) and check.own_calls > _LEAST_CALLS:
            shifted = check.request(rtol, {"first_step": check.call.span / math.e or None})
            lucky = check.try_out(shifted)[0] / 10
        return settings, max(self._try(check, settings), lucky)

    def _search(self, check: _Check) -> None:
        """A first step that is long saves the short ones with which a solve feels its way.

        The solve at hand may be an easy one, so tolerances that failed on others are not tried.
        """
        loosest, subject = check.request(min(self._ceilings), {}), check.subject
        firsts = (
            [_rounded(1.05 * check.call.span / n) for n in (1, 3, 10)] if check.call.span else []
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


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
