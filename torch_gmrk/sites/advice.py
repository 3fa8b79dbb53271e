"""What other settings would do for a solve whose error has been measured."""

from typing import Any

import torch

from ..inference.derived.estimate import rms
from ..rk.inputs.options import SolverSettings
from ..rk.methods.names import TABLEAUS
from ..tuning.computation import Computation
from ..tuning.search import Search
from ..tuning.tune import methods_to_try
from .call import Call

USUAL_ACCURACY = 1e-3  # what the report offers to a solve that is far more accurate, or wrong


def cheapest(
    call: Call, subject: Computation, error: float, most_calls: int
) -> dict[str, Any] | None:
    """The `settings` and `calls` of the cheapest solve with at most this error, if any is found."""
    subject.accuracy = error
    size = float(rms(torch.cat([x.flatten() for x in subject.exact[0]]))) or 1.0
    rtol, atol = (float(f"{x:.1g}") for x in (error, error * size))
    search = Search([subject], SolverSettings(rtol, atol, None, {}), most_calls, loosest=30.0)
    names = methods_to_try(None, dict.fromkeys(call.keywords.get("options") or {}))
    if getattr(TABLEAUS.get(call.method), "implicit", False):
        names = ["radau5", *names]
    for name in names:
        if TABLEAUS[name].adaptive or not call.has_event:
            search.add(name)
    best = search.best
    return None if best is None else {"settings": best.settings, "calls": best.calls}
