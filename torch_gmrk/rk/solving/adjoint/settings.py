"""The tolerances, method and norm of the adjoint's backward solve."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....common.hints import Func, OptionsLike, TimeLike, ToleranceLike
from ....errors import unknown
from ...inputs.combinations import ADJOINT, BACKWARD_SOLVE, features_of, refuse_pairs
from ...inputs.options import SolverSettings, as_mapping, parse_options
from ...inputs.state import Layout, leaves
from ...inputs.times import as_time_tensor
from ...inputs.tolerance import as_tolerance, rms
from ...methods.names import DEFAULT_METHOD, is_handed_over, select

FORWARD_ONLY = (
    "norm",
    "progress",
    "compile",
    "unroll",
    "event_direction",
    "global_tolerance",
    "jumps",
)
_BACKWARD_ONLY = ("norm", "rescale")


def backward_settings(
    forward: SolverSettings,
    t: TimeLike,
    rtol: ToleranceLike | None,
    atol: ToleranceLike | None,
    method: str | None,
    given_options: OptionsLike,
) -> SolverSettings:
    """Return the settings of the backward solve, with defaults taken from `forward`.

    Invalid settings raise here, before the forward solve, and not during backward.
    """
    method = forward.method if method is None else method
    if given_options is not None:
        options = dict(as_mapping(given_options, "adjoint_options"))
        if options.get("jumps") is forward.options.get("jumps"):  # one dict was passed for both
            options.pop("jumps", None)
    elif forward.options.keys() - {"global_tolerance", "jumps"} and (method or DEFAULT_METHOD) != (
        forward.method or DEFAULT_METHOD
    ):
        raise ValueError(
            "adjoint_method differs from method, so options cannot serve for both. "
            "Pass adjoint_options too ({} for none)."
        )
    else:
        options = {k: v for k, v in forward.options.items() if k not in FORWARD_ONLY}
        if options.get("jacobian") not in ("dense", "free"):  # the adjoint system has its own
            options.pop("jacobian", None)

    tableau, t_axes = (
        None if is_handed_over(method) else select(method, options),
        as_time_tensor(t).ndim,
    )
    if forward.options or options or t_axes == 2:
        own = None if is_handed_over(forward.method) else select(forward.method, forward.options)
        refuse_pairs(features_of(own, forward.options, t_axes), ADJOINT)
        refuse_pairs(features_of(tableau, options), ADJOINT, BACKWARD_SOLVE)
    norm = options.get("norm")
    if norm is not None and not callable(norm) and norm != "seminorm":
        raise ValueError(unknown("adjoint norm", norm, ["seminorm"]) + " A function works too.")
    if tableau is not None and given_options is not None:
        parse_options(
            {k: v for k, v in options.items() if k not in _BACKWARD_ONLY}, method, tableau
        )
    for name in ("step_t", "jump_t"):  # the backward solve itself is not differentiated
        if options.get(name) is not None:
            options[name] = as_time_tensor(options[name], name).detach()
    rtol = forward.rtol if rtol is None else rtol
    return SolverSettings(rtol, forward.atol if atol is None else atol, method, options)


def for_adjoint_system(
    layout: Layout, forward: SolverSettings, backward: SolverSettings, extras: int
) -> SolverSettings:
    """Return `backward` with its tolerances and norm adapted to the adjoint system.

    That system's state is `(adj_t, y, adj_y, *adj_params)`, with `extras` parameters.
    """
    options = {
        name: value for name, value in backward.options.items() if name not in _BACKWARD_ONLY
    }
    norm = _norm(layout, backward.options.get("norm"), forward.options.get("norm"))
    rtol, atol = (_per_part(each, layout, extras) for each in (backward.rtol, backward.atol))
    return SolverSettings(
        rtol, atol, backward.method, options if norm is None else {**options, "norm": norm}
    )


def _norm(layout: Layout, given: Func | str | None, state_norm: Func | None) -> Func | None:
    """Return the adjoint system's norm, or None if the solver's default is the right one.

    `given` is the norm in the backward options, and `state_norm` the one in the forward options.
    """
    if callable(given):
        return lambda s: given((s[0], *leaves([layout.split(y) for y in s[1:3]]), *s[3:]))
    if given is None and state_norm is None and not layout.structured:
        return None

    def norm(state: Sequence[Tensor]) -> Tensor:
        states = [layout.split(y) for y in state[1:3]]
        parts = [state[0], *(() if given == "seminorm" else state[3:])]
        values = [rms(part) for part in parts + (leaves(states) if state_norm is None else [])]
        if state_norm is not None:
            values += [torch.as_tensor(state_norm(y)).reshape(()).to(values[0]) for y in states]
        return torch.stack(values).amax()

    return norm


def _per_part(tolerance: ToleranceLike, layout: Layout, extras: int) -> ToleranceLike:
    """Convert a tolerance for the state to one for the parts of the adjoint system.

    If it varies over the state, `y` and `adj_y` get it as it is, and the other parts its minimum. A
    scalar, or a sequence with one entry for each part already, is kept.
    """
    if isinstance(tolerance, float):
        return tolerance
    if isinstance(tolerance, (tuple, list)) and len(tolerance) == 3 + extras != len(layout.shapes):
        return tolerance
    if len(leaves(tolerance)) == 1 and getattr(leaves(tolerance)[0], "ndim", 0) == 0:
        return leaves(tolerance)[0]
    broadcast = as_tolerance("The adjoint's tolerance", tolerance, layout)
    return (broadcast.min(), broadcast, broadcast, *[broadcast.min()] * extras)
