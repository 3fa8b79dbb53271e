"""One check of `--accuracy`: a reference for a solve, and the errors of settings against it."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from ..errors import SolverError, StiffnessWarning
from ..rk.inputs.state import leaves
from ..rk.inputs.times import as_time_tensor
from ..tuning.batch import TooManyCalls
from ..tuning.computation import Results
from ..tuning.search import MOST_CALLS
from .measure import smallest_size
from .replica import Replica, Unmeasurable, raising_for_stiffness

AIM = 0.4  # the share of the requested error to aim for, since unchecked solves differ
_GRADIENT_FACTOR = 3.0
# A check may take this many times the calls of the program's own solve. One of very few steps
# counts as one of 50 calls, since no accurate solve would fit otherwise.
_BUDGET, LEAST_CALLS = 20, 50
_FINER = 100.0  # the reference's tolerance is this many times as tight as a candidate's


class Check:
    """One solve, on which settings are compared with a reference.

    The reference's steps end wherever the program's own do, so it sees whatever they see.

    Attributes:
        own: The results with the program's own settings, or None if they fail.
        own_calls: The calls of `func` that the program's own settings took.
        is_stiff: Whether the settings need an implicit method.
    """

    def __init__(self, replica: Replica, accuracy: float, is_stiff: bool) -> None:
        self.replica, self.call, self.accuracy = replica, replica.call, accuracy
        self.subject = subject = replica.for_control(AIM * accuracy, _GRADIENT_FACTOR)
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
        subject.budget = _BUDGET * max(self.own_calls, LEAST_CALLS) - 4  # for the replica's test

    def request(self, rtol: float, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return adaptive settings with this `rtol`, and an `atol` for the solution's size."""
        size = smallest_size(self.subject, len(leaves(self.call.y0))) or self.call.size or 1e-6
        atol = rtol * min(size, self.call.size or math.inf) / 3
        method = "radau5" if self.is_stiff else "dopri5"
        return {
            "method": method,
            "rtol": rounded(rtol),
            "atol": rounded(atol),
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
        """Solve with `settings`, and compare with the reference.

        Return the error divided by the requested one, the calls of `func`, and the relative error
        of the outputs alone.
        """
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
        return AIM * subject.scaled_error(found), calls, outputs

    def own_is_right(self) -> bool:
        """Return whether the program's own settings meet the request."""
        return self.own is not None and AIM * self.subject.scaled_error(self.own) <= 0.9


def rounded(value: float) -> float:
    return float(f"{value:.2g}")
