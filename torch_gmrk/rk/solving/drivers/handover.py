"""Solves that are handed to torchdiffeq, with our forms of states, times and `args` converted."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ....common.hints import Args, Func, State, TimeLike
from ....common.tensors import Array, has_float64
from ....common.user_code import warn
from ....rerun.meter import current_meter
from ....rerun.modules import announce
from ....rerun.program_run import is_refined
from ...inputs.combinations import HANDED_OVER, KNOTS, OURS_ONLY, features_of, refuse_pairs
from ...inputs.field import call_on_copies, check_args, warn_of_write
from ...inputs.knots import SignalLog, review_signals
from ...inputs.options import SolverSettings
from ...inputs.problem import CALLBACKS
from ...inputs.refinement import refined_settings, subdivided
from ...inputs.state import Layout, leaves, map_leaves, rebuild
from ...inputs.times import as_time_tensor, read_times
from ...methods.original_torchdiffeq import original_torchdiffeq
from ...stepping.grid.stage_times import time_dtype
from ..events.function import signed
from ..events.search import EventResult

_PARTS = 8  # a refined solve cuts each fixed step into this many


def _torchdiffeq_options(options: Mapping[str, Any], t: Tensor) -> dict[str, Any]:
    """Return the options to pass on, after refusing those that torchdiffeq cannot honour."""
    refuse_pairs(features_of(None, options, t.ndim))
    kept = {name: value for name, value in options.items() if name not in OURS_ONLY}
    for name in ("step_t", "jump_t"):  # torchdiffeq reverses only tensors with time
        if kept.get(name) is not None:
            kept[name] = as_time_tensor(kept[name], name)
    return kept


def _without_float64(
    t: Tensor, options: dict[str, Any], method: str | None
) -> tuple[Tensor, dict[str, Any]]:
    """Return `t` and `options` in float32, for a device that has no float64.

    torchdiffeq puts its times on the state's device, in float64 unless it is told otherwise.
    """
    options = map_leaves(options, lambda x: x.float() if x.dtype is torch.float64 else x)
    if "adams" not in str(method) and method != "scipy_solver" and "step_size" not in options:
        options.setdefault("dtype", torch.float32)
    return t.float() if t.dtype is torch.float64 else t, options


def _refined(settings: SolverSettings, layout: Layout) -> SolverSettings:
    """Return much more accurate settings, for the second run of `estimate_error`."""
    refined = refined_settings(settings, layout.func_precision(), _PARTS)
    constructor = settings.options.get("grid_constructor")
    adams = "adams" in str(settings.method)
    if adams:  # its high orders, which more steps would reach, are barely stable
        order = min(settings.options.get("max_order", 5), 5)
        refined = settings._replace(options={**refined.options, "max_order": order})
    on_a_grid = adams or constructor is not None
    if "step_size" in refined.options or not on_a_grid:
        return refined
    finer = subdivided(constructor, _PARTS)
    return refined._replace(options={**refined.options, "grid_constructor": finer})


def solve_with_torchdiffeq(
    func: Func,
    y0: State,
    t: TimeLike,
    settings: SolverSettings,
    event_fn: Func | None,
    args: Args,
) -> State:
    """Return the solution from `torchdiffeq.odeint`, or an `EventResult` if there is `event_fn`.

    A structured state is passed to torchdiffeq as a flat tuple.
    """

    def solve(knots: tuple[Array, ...]) -> State:
        refuse_pairs([HANDED_OVER, KNOTS] if knots else [])
        return _solve(func, y0, t, settings, event_fn, args)

    return SignalLog().run(solve)


def _solve(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, event_fn: Func | None, args: Args
) -> State:
    """Convert the arguments to torchdiffeq's forms, call its `odeint`, and convert the result."""
    torchdiffeq = original_torchdiffeq()
    layout, args, tensor = Layout(y0), check_args(args), as_time_tensor(t)
    if is_refined(layout.func_precision()):
        settings = _refined(settings, layout)
    rtol, atol, method, given = settings
    options = _torchdiffeq_options(given, tensor)
    if time_dtype(layout, read_times(t, None)) is not layout.real_dtype:
        warn(
            f"torchdiffeq runs {method!r}, and rounds func's times to {layout.dtype}, which is too "
            "coarse this far from zero. Measure time from t[0], or use one of our own methods."
        )
    if not has_float64(layout.device):
        tensor, options = _without_float64(tensor, options, method)

    def theirs(tree: State, name: str) -> State:
        return tuple(layout.align(tree, name)) if layout.structured else tree

    def ours(parts: State) -> State:
        return rebuild(layout.template, iter(parts)) if layout.structured else parts

    meter = current_meter()

    def field(t: Tensor, y: State) -> State:
        if meter is not None:
            meter.calls += 1
        k, wrote = call_on_copies(func, t, ours(y), args)
        if wrote:
            warn_of_write()
        review_signals(t, is_first_call=True)
        return map_leaves(theirs(k, "The result of func"), Tensor.clone)

    announce([func, *args])
    for name in CALLBACKS:
        if (callback := getattr(func, name, None)) is not None:
            setattr(field, name, lambda t0, y, dt, call=callback: call(t0, ours(y), dt))
    if callable(norm := options.get("norm")):
        options["norm"] = lambda y: norm(ours(y))
    if layout.structured:
        rtol, atol = (
            theirs(tol, name) if len(leaves(tol)) > 1 else tol
            for name, tol in (("rtol", rtol), ("atol", atol))
        )
    event = None if event_fn is None else lambda t, y: signed(event_fn(t, ours(y)))

    y, tensor = theirs(y0, "y0"), tensor.to(layout.device)
    keywords = {"rtol": rtol, "atol": atol, "method": method, "options": options}
    if len(tensor) > 2 and bool((tensor[1:] == tensor[:-1]).any()):  # torchdiffeq refuses ties
        rows = torch.unique_consecutive(tensor.detach(), return_inverse=True)[1]
        firsts = torch.cat([rows.new_ones(1), rows.diff()]).bool()
        result = torchdiffeq.odeint(field, y, tensor[firsts], event_fn=event, **keywords)
        return rebuild(layout.template, (part[rows] for part in leaves(result)))
    result = torchdiffeq.odeint(field, y, tensor, event_fn=event, **keywords)
    return ours(result) if event_fn is None else EventResult(result[0], ours(result[1]), None)
