"""What the report learns from one solve: its error, cheaper settings, and whether it can fuse."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import solve
from ..common.hints import State
from ..inference.derived.estimate import rms, widened
from ..rerun.stand_ins import TryAgain
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.problem import define
from ..rk.inputs.state import leaves
from ..rk.methods.names import TABLEAUS
from ..rk.solving.kernels.choice import grid_for_kernel, prepare_kernel
from ..rk.solving.kernels.run import KernelRun
from ..tuning.computation import Computation, Results, relative_error
from ..tuning.search import Search
from ..tuning.tune import methods_to_try
from .call import Call
from .launcher.advice import USUAL_ACCURACY, WASTEFUL
from .launcher.tally import Tally
from .replica import Replica, Unrepeatable, grouped

# A search takes some three times as long as the measurement. It is made if that is at most a
# second, or this share of the time that the site's solves have taken.
_SEARCH_SECONDS, _SHARE = 1.0, 0.1
_STANDS_OUT = 5.0  # a member is reported if its error is this many times the RMS error


class Measurer:
    """Measures solves that the program has just made, and writes what it finds into the tally."""

    def __init__(self, tally: Tally) -> None:
        self._tally, self._search_due = tally, 1

    def measure(self, replica: Replica, outputs: list[Tensor]) -> tuple[float, int]:
        """Return the error of the `outputs`, and the calls that it took to find."""
        call, began = replica.call, time.perf_counter()
        subject, found = replica.for_report(), grouped(outputs)
        tableau = TABLEAUS.get(call.method)
        if tableau is not None and tableau.order == 1 and not tableau.implicit:
            replica.set_reference(subject, {"method": "rk4"})  # a quarter of the calls of its parts
        else:
            replica.set_reference(subject, {}, refined=True)
        error, cost, tally = subject.scaled_error(found), subject.calls, self._tally
        rounding = max(torch.finfo(x.dtype).eps for x in outputs)
        is_quick = 3 * (time.perf_counter() - began) < max(_SEARCH_SECONDS, _SHARE * tally.seconds)
        searches = is_quick and tally.solves >= self._search_due
        if searches or error > USUAL_ACCURACY / 10:
            # The difference is the solver's error only if the copy repeats the program's result.
            repeated = subject.scaled_error(subject.results({}), found)
            if math.isfinite(error) and repeated > max(error / 4, rounding**0.5):
                raise Unrepeatable
        if error >= tally.worst:
            tally.tensor = _worst_tensor(call, subject, found)
        member = _worst_member(replica, subject, found)
        if member is not None and member["error"] >= (tally.member or member)["error"]:
            tally.member = member
        tally.same = tally.same or {"settings": call.own_settings(), "calls": 0}
        if searches and math.isfinite(error):
            self._search(call, subject, max(1.05 * error, rounding / 2), subject.calls - cost)
        return _own_share(error, rounding, cost), cost

    def _search(self, call: Call, subject: Computation, error: float, calls: int) -> None:
        """Find the cheapest settings for this `error`, which the program reaches in `calls`."""
        tally, before = self._tally, subject.calls
        own = {"settings": call.own_settings(), "calls": calls}
        tally.same, tally.searched_calls = cheapest(call, subject, error, calls - 1) or own, calls
        tally.usual = (
            cheapest(call, subject, USUAL_ACCURACY, calls - 1) if error < WASTEFUL else None
        )
        # Early in training the field says little, so the advice is renewed a few times.
        waiting = int(50 * (subject.calls - before) / max(calls, 1))
        self._search_due = min(tally.solves + waiting, 16 * tally.solves)


def smallest_size(subject: Computation, count: int) -> float:
    """Return the RMS of the smallest among the first `count` tensors that matter, or 0."""
    pairs = zip(subject.exact[:count], subject.allowed, strict=False)
    sizes = [float(rms(group[0])) for group, allowed in pairs if allowed < math.inf]
    return min(filter(None, sizes), default=0.0)


def cheapest(
    call: Call, subject: Computation, error: float, most_calls: int
) -> dict[str, Any] | None:
    """Return the `settings` and `calls` of the cheapest solve found with at most this error."""
    subject.accuracy, size = error, smallest_size(subject, len(leaves(call.y0))) or 1.0
    rtol, atol = (float(f"{x:.1g}") for x in (error, error * size))
    search = Search([subject], SolverSettings(rtol, atol, None, {}), most_calls, loosest=30.0)
    names = methods_to_try(None, dict.fromkeys(call.options))
    if getattr(TABLEAUS.get(call.method), "implicit", False):
        names = ["radau5", *names]
    for name in names:
        if TABLEAUS[name].adaptive or not call.has_event:
            search.add(name)
    best = search.best
    return None if best is None else {"settings": best.settings, "calls": best.calls}


def _own_share(difference: float, eps: float, refined_calls: int) -> float:
    """Return a difference without the refined solve's rounding, which is twice the solve's own.

    A step takes some five calls, and its rounding has an RMS of a fifth of `eps`.
    """
    rounding = eps / 5 * math.sqrt(refined_calls / 5)
    return difference * math.sqrt(max(1 - (rounding / max(difference, rounding)) ** 2, 1 / 5))


def _names(tree: State, prefix: str = "y") -> Iterator[str]:
    """Yield a name such as y[0]['x'] for each tensor of a structure."""
    if isinstance(tree, Tensor):
        yield prefix
    else:
        for key, branch in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _names(branch, f"{prefix}[{key!r}]")


def _worst_tensor(call: Call, subject: Computation, found: Results) -> str | None:
    """Return the name of the tensor with the largest error, or None for a plain state."""
    if isinstance(call.y0, Tensor):
        return None
    groups = zip(found, subject.exact, subject.allowed, strict=False)
    errors = [relative_error([a], [b]) / allowed for a, b, allowed in groups]
    return [*_names(call.y0), "the event's time"][int(np.nanargmax(errors))]


def _worst_member(replica: Replica, subject: Computation, found: Results) -> dict[str, Any] | None:
    """Return the member along axis 0 whose error is far above the RMS, if there is one.

    Its error is relative to its own size, or to the tensor's if that is larger.
    """
    call, worst = replica.call, None
    for y0, (ours,), (exact,), allowed in zip(
        leaves(call.y0), found, subject.exact, subject.allowed, strict=False
    ):
        size = float(rms(exact))
        if y0.ndim == 0 or not size or allowed == math.inf:
            continue
        errors, sizes = (
            (widened(x) / size).abs().square().transpose(0, 1).flatten(1).mean(1).sqrt()
            for x in (ours - exact, exact)
        )
        shares = (errors / sizes.clamp(min=1)).nan_to_num(0.0, math.inf)
        error = float(shares.max())
        if error > max(_STANDS_OUT * float(rms(errors)), worst[0] if worst else 0):
            worst = error, int(shares.argmax())
    if worst is None or call.options.get("per_sample"):
        return None
    return {"index": worst[1], "error": worst[0], "per_sample": _takes_own_times(replica)}


def _takes_own_times(replica: Replica) -> bool:
    """Return whether the solve would work as it is with `per_sample`."""
    call = replica.call
    lengths = {x.shape[:1] for x in leaves(call.y0)}
    if call.is_adjoint or not call.is_adaptive or call.method not in TABLEAUS or len(lengths) > 1:
        return False
    times = np.linspace(*call.ends, *lengths.pop())
    try:
        with replica.contained():
            (own,), (first,), (last,) = map(replica.slope, (times, times[0, ...], times[-1, ...]))
        expected = [[x[0] for x in first] + [x[-1] for x in last]]
        same_shapes = [x.shape for x in own] == [x.shape for x in first]
        return (
            same_shapes and relative_error([[x[i] for i in (0, -1) for x in own]], expected) < 1e-3
        )
    except TryAgain:
        raise
    except Exception:  # func is written for one time
        return False


def may_fuse(call: Call) -> bool:
    """Return whether anything that is quick to see speaks for a kernel."""
    is_plain = call.entry is solve.odeint or (
        call.entry is solve.odeint_adjoint and not call.adjoint
    )
    is_small = all(math.prod(x.shape[1:]) <= 64 for x in leaves(call.y0))
    has_kernels = call.method in TABLEAUS and not (call.has_event or call.options.get("compile"))
    return is_plain and is_small and has_kernels


def can_fuse(replica: Replica) -> bool:
    """Trace and lower the copy as a solve with `compile=True` would. It takes some seconds."""
    call, keywords = replica.call, replica.call.keywords
    tolerances = keywords.get("rtol", 1e-7), keywords.get("atol", 1e-9)
    settings = SolverSettings(*tolerances, call.method, {**call.options, "compile": True})
    with replica.contained(guarded=False):  # a trace refuses writes by itself
        problem = define(call.func, call.y0, keywords["t"], settings, keywords.get("args", ()))
        return (
            problem.solved_by(lambda x: prepare_kernel(x, grid_for_kernel(x), KernelRun))
            is not None
        )
