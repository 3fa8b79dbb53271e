"""The pairs of features that cannot be combined. docs/options.md shows this table."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from ..methods.tableau import Tableau
from .times import as_time_tensor

ADJOINT, BACKWARD_SOLVE = "odeint_adjoint", "the adjoint's backward solve"
EVENTS, DENSE = "events", "odeint_dense"
HANDED_OVER = "a method that is run by torchdiffeq"
ADAPTIVE, IMPLICIT = "an adaptive method", "an implicit method"
HIGH_ORDER = "a method of order above 3"
PER_SAMPLE, SHARED_STEPS, OWN_TIMES = "per-sample steps", "shared steps", "t of shape (T, B)"
OWN_STOPS, KNOTS = "stops of shape (K, B)", "a Signal of kind 'hold' or 'linear'"
SMOOTH, CONTINUE, RESTART = "mode='smooth'", "mode='continue'", "mode='restart'"
GLOBAL_CALIBRATION = "calibration='global'"
FILTER = "odeint_filter"
TIME_GRADIENTS = "a gradient for the times of its steps"


def option(name: str) -> str:
    """Return the feature name of an option, as error messages and the table spell it."""
    return f"options[{name!r}]"


# The options that turn on a feature which torchdiffeq lacks.
_OUR_FEATURES = (
    "checkpoint",
    "compile",
    "per_sample",
    "on_failure",
    "progress",
    "event_direction",
    "global_tolerance",
    "jumps",
)
OURS_ONLY = (*_OUR_FEATURES, "unroll")  # `unroll` is accepted, and has no effect

# Any of the first features, with any of the second, is refused with this advice.
REFUSED: list[tuple[list[str], list[str], str]] = [
    (
        [HANDED_OVER],
        [OWN_TIMES, OWN_STOPS, KNOTS, FILTER, *map(option, _OUR_FEATURES)],
        "Use 'dopri5', 'bosh3', 'rk4' or another method of torch_gmrk's own.",
    ),
    (
        [option("global_tolerance")],
        [EVENTS, DENSE, BACKWARD_SOLVE, FILTER],
        "It works in the options of odeint, odeint_adjoint and odeint_posterior. Elsewhere, choose "
        "the settings with tune(), or check them with estimate_error().",
    ),
    (
        [option("global_tolerance")],
        [SMOOTH],
        "It cannot measure that mode; use 'chain' or 'continue'.",
    ),
    (
        [ADJOINT],
        [PER_SAMPLE],
        "The members share the parameters' adjoint. Use odeint with options={'checkpoint': True} "
        "to save memory.",
    ),
    (
        [ADJOINT],
        [option("checkpoint")],
        "They are two ways to get gradients. Use odeint with it, or odeint_adjoint without.",
    ),
    (
        [BACKWARD_SOLVE],
        [option("compile")],
        "It calls autograd; leave that out of adjoint_options.",
    ),
    (
        [BACKWARD_SOLVE],
        [option("jumps")],
        "It follows the jumps in options by itself; leave them out of adjoint_options.",
    ),
    (
        [IMPLICIT],
        [option("interp")],
        "Its outputs between steps come from its collocation polynomial; leave the option out.",
    ),
    (
        [option("on_failure")],
        [SHARED_STEPS],
        "'nan' lets the other members of a batch finish, so it needs per_sample=True. With shared "
        "steps, catch SolverError and read its outputs.",
    ),
    (
        [option("step_size")],
        [option("grid_constructor")],
        "They are mutually exclusive; pass one of them.",
    ),
    (
        [SMOOTH, CONTINUE],
        [ADAPTIVE, IMPLICIT, HIGH_ORDER],
        "It needs a fixed-step method of order at most 3, and an explicit one: its gains are "
        "computed from the grid in advance, and at higher orders it loses accuracy and stability. "
        "Use method='gmrk1', 'gmrk2' or 'gmrk3', or mode='chain'.",
    ),
    (
        [SMOOTH, CONTINUE],
        [PER_SAMPLE, option("interp"), option("jumps"), KNOTS],
        "Use mode='chain'.",
    ),
    ([CONTINUE], [option("compile")], "Use mode='chain'."),
    (
        [GLOBAL_CALIBRATION],
        [SMOOTH, RESTART],
        "It needs a mode whose errors add up, 'chain' or 'continue', and this one returns to "
        "certainty at every step. Use calibration='local' with it.",
    ),
    (
        [FILTER],
        [GLOBAL_CALIBRATION],
        "A second solve would not follow the data. Use calibration='local' or a number.",
    ),
    (
        [FILTER],
        [TIME_GRADIENTS],
        "Detach t, step_size, jump_t and the times of jumps. To learn a time scale, multiply "
        "func's result by it.",
    ),
]


def is_on(name: str, value: object) -> bool:
    """Return whether an option's value turns a feature on. `checkpoint=False` does not."""
    if value is None or value is False or name == "unroll":
        return False
    if name in OURS_ONLY and isinstance(value, (int, str, dict)):
        return (name, value) != ("on_failure", "raise") and bool(value)
    return True


def features_of(tableau: Tableau | None, options: Mapping[str, Any], t_axes: int = 1) -> set[str]:
    """Return the features that a solve uses, named as in `REFUSED`.

    `tableau` is None for a method that torchdiffeq runs. `t_axes` is the number of axes of `t`.
    """
    found = {option(name) for name, value in options.items() if is_on(name, value)}
    if tableau is None or tableau.adaptive:  # ours ignore it, and torchdiffeq checks its own
        found.discard(option("step_size"))
    stops = ("step_t", "jump_t") if tableau is None or tableau.adaptive else ()
    own_stops = getattr(options.get("jumps"), "per_member", False) or any(
        as_time_tensor(options[name], name).ndim == 2 for name in stops if option(name) in found
    )
    per_sample = t_axes == 2 or own_stops or option("per_sample") in found
    traits = {
        HANDED_OVER: tableau is None,
        ADAPTIVE: tableau is not None and tableau.adaptive,
        IMPLICIT: tableau is not None and tableau.implicit,
        HIGH_ORDER: tableau is not None and tableau.order > 3,
        OWN_TIMES: t_axes == 2,
        OWN_STOPS: own_stops,
        PER_SAMPLE if per_sample else SHARED_STEPS: True,
    }
    return found | {trait for trait, present in traits.items() if present}


_FIRSTS = {feature for firsts, _, _ in REFUSED for feature in firsts}


def refuse_pairs(features: Iterable[str], *more: str) -> None:
    """Raise a `ValueError`, with its advice, for the first pair of features that is refused."""
    present = {*features, *more}
    for firsts, seconds, advice in () if present.isdisjoint(_FIRSTS) else REFUSED:
        if not (present.isdisjoint(firsts) or present.isdisjoint(seconds)):
            first, second = (next(x for x in each if x in present) for each in (firsts, seconds))
            raise ValueError(f"{first} does not support {second}. {advice}")


def refuse_time_gradients(*tangents: Tensor | None) -> None:
    """Raise if any time that places the steps of `odeint_filter` is being differentiated.

    Each argument is the time tangent of some such times (see `Times`), or None if they have none.
    """
    if any(tangent is not None for tangent in tangents):
        refuse_pairs([FILTER, TIME_GRADIENTS])
