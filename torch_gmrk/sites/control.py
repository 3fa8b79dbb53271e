"""The settings that keep one kind of solve within a requested error."""

import math
import warnings
from collections import deque
from collections.abc import Mapping
from typing import Any

import torch

from ..errors import SolverError, StiffnessWarning
from ..inference.derived.estimate import rms
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.state import leaves
from ..rk.methods.names import TABLEAUS
from ..tuning.batch import TooManyCalls
from ..tuning.computation import Computation, Results, relative_error
from ..tuning.search import MOST_CALLS, Search
from .call import Call, Unmeasurable

# Shares of the request. The solves between two checks differ from those that were checked.
_AIM, _KEPT = 0.4, 0.6
_GRADIENT_FACTOR = 3.0
_MOST_ROUNDS = 6
_FIRST_SEARCH = 16  # solves; a site that is used less would not earn a search back
_CHECKS_REMEMBERED = 32
_FEWEST_CALLS = 4  # that a step with an error estimate takes
_LONGER, _OTHER_SIZE = 1.5, 4.0  # than any solve that was checked


class AccuracyControl:
    """It only chooses adaptive methods, whose steps still follow a solve that is not checked.

    Attributes:
        settings: Empty while the program's own are accurate, and no dearer.
        error: The relative error of the outputs at the last check.
        calls: What a solve took then.
    """

    def __init__(self, accuracy: float) -> None:
        self.accuracy, self.error, self.calls = accuracy, math.nan, 0
        self.settings: dict[str, Any] = {}
        self._stiff, self._search_at = False, _FIRST_SEARCH
        self._longest, self._sizes = 0.0, (math.inf, 0.0)
        # For each check, the loosest rtol that would have met the request, if one failed there.
        self._ceilings: deque[float] = deque(maxlen=_CHECKS_REMEMBERED)

    def is_unlike_those_checked(self, call: Call) -> bool:
        least, most = self._sizes
        inside = least / _OTHER_SIZE <= call.size <= most * _OTHER_SIZE
        return call.span > _LONGER * self._longest or not inside

    def check(self, call: Call, solves: int) -> int:
        """Tighten the settings if they fail, and look for cheaper ones now and then.

        Returns the calls of `func` that this took.
        """
        subject = call.computation(_AIM * self.accuracy, _GRADIENT_FACTOR)
        first, representative = not self.calls, call.span >= self._longest / _LONGER
        self._longest = max(self._longest, call.span)
        self._sizes = min(self._sizes[0], call.size), max(self._sizes[1], call.size)
        self._ceilings.append(self.accuracy)
        self._stiff |= getattr(TABLEAUS.get(call.method), "implicit", False)
        if first or not self._holds(call, subject):
            self._tighten(call, subject)
            self._prefer_own(call, subject)
            self._search_at = min(self._search_at, max(2 * solves, _FIRST_SEARCH))
        if solves >= self._search_at and representative and self.calls > _FEWEST_CALLS:
            self._search(call, subject)
            self._search_at = 8 * solves
        return subject.calls

    def _measure(self, call: Call, subject: Computation, settings: Mapping[str, Any]) -> float:
        """The error over the request. It leaves a more accurate solution in `subject`."""
        before = subject.calls
        found = subject.results(settings, MOST_CALLS)
        self.calls = subject.calls - before
        subject.exact = call.refined(subject, settings)
        error = self._note(call, subject, found)
        if settings and error > 1:
            self._ceilings[-1] = min(self._ceilings[-1], settings["rtol"] / min(error, 100))
        return error

    def _note(self, call: Call, subject: Computation, found: Results) -> float:
        outputs = 1 + call.has_event
        self.error = relative_error(found[:outputs], subject.exact[:outputs])
        return _AIM * subject.scaled_error(found)

    def _holds(self, call: Call, subject: Computation) -> bool:
        try:
            return self._measure(call, subject, self.settings) <= (_KEPT if self.settings else 1)
        except (SolverError, TooManyCalls, Unmeasurable):
            return False

    def _request(self, call: Call, subject: Computation, rtol: float) -> dict[str, Any]:
        """`atol` follows the solution's size, since the request is relative."""
        parts = [x.flatten() for x in subject.exact[0]] if subject.exact else []
        size = float(rms(torch.cat(parts))) if parts else call.size
        atol = rtol * min(size or 1e-6, call.size or math.inf) / 3
        method = "radau5" if self._stiff else "dopri5"
        return {"method": method, "rtol": _rounded(rtol), "atol": _rounded(atol), "options": {}}

    def _tighten(self, call: Call, subject: Computation) -> None:
        rtol = min(self.settings.get("rtol", math.inf), self.accuracy / 3)
        floor = max(torch.finfo(x.dtype).eps for x in leaves(call.y0)) / 10
        for _ in range(_MOST_ROUNDS):
            settings = self._request(call, subject, rtol)
            with warnings.catch_warnings():
                warnings.simplefilter("error", StiffnessWarning)
                try:
                    error = self._measure(call, subject, settings)
                except StiffnessWarning:
                    self._stiff = True
                    continue
            if error <= _AIM or (rtol <= floor and error <= 1):
                self.settings = settings
                return
            if rtol <= floor:
                break
            rtol = max(rtol * max(_AIM / 3 / error, 1e-3), floor)
        raise Unmeasurable(
            f"no tolerance brings its error down to {self.accuracy:g}, as with chaos, jumps or "
            "too narrow a dtype"
        )

    def _prefer_own(self, call: Call, subject: Computation) -> None:
        before = subject.calls
        try:
            found = subject.results({}, self.calls)
        except (SolverError, TooManyCalls):
            return
        if _AIM * subject.scaled_error(found) <= 0.9:
            self.settings, self.calls = {}, subject.calls - before
            self._note(call, subject, found)

    def _search(self, call: Call, subject: Computation) -> None:
        """A first step that is long saves the short ones with which a solve feels its way.

        The solve at hand may be an easy one, so tolerances that failed on others are not tried.
        """
        loosest = self._request(call, subject, min(self._ceilings))
        firsts = [_rounded(1.05 * call.span / n) for n in (1, 3, 10)] if call.span else []
        search = Search([subject], SolverSettings(0, 0, None, {}), self.calls - 1, loosest=1.0)
        for method in [loosest["method"]] + ["bosh3"] * (not self._stiff):
            for options in [{"first_step": x} for x in firsts] or [{}]:
                search.request = SolverSettings(loosest["rtol"], loosest["atol"], None, options)
                search.add(method)
        if search.best is not None:
            self.settings, self.calls = search.best.settings, search.best.calls
            self._note(call, subject, subject.results(self.settings))


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
