"""The `options` dictionary, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.compat import to_list
from ...common.hints import Func, OptionsLike, TimeLike, ToleranceLike
from ...common.tensors import Array
from ...common.user_code import warn
from ...errors import unknown
from ..methods.names import DEFAULT_METHOD, PARAMETERS
from ..methods.tableau import Tableau
from .combinations import OURS_ONLY
from .jumps import Jumps, TapedJumps
from .times import as_time_tensor

ADAPTIVE_BUDGET = 100_000  # attempts between two outputs, or before an event
FIXED_BUDGET = 10_000_000  # steps in a grid

_COMMON = ("max_num_steps", "norm", "interp", "dtype")
_JACOBIANS = ("dense", "batched", "free")
_FIXED = ("step_size", "grid_constructor", "perturb")
_POSITIVE = ("first_step", "max_step", "safety", "ifactor", "dfactor")
_ADAPTIVE = (*_POSITIVE, "min_step", "step_t", "jump_t")


class SolverSettings(NamedTuple):
    """The arguments of an entry point that say how to solve."""

    rtol: ToleranceLike
    atol: ToleranceLike
    method: str | None
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Options:
    """The checked options of a solve, with their defaults. docs/options.md describes each."""

    step_size: float | Tensor | None = None
    grid_constructor: Func | None = None
    perturb: bool = False
    first_step: float | None = None
    min_step: float = 0.0
    max_step: float = math.inf
    step_t: Array | None = None
    jump_t: Array | None = None
    jumps: Jumps | TapedJumps | None = None
    safety: float = 0.9
    ifactor: float = 10.0
    dfactor: float = 0.2
    max_num_steps: float | None = None
    norm: Func | None = None
    interp: str | None = None
    dtype: torch.dtype | None = None
    checkpoint: bool = False
    compile: bool | Mapping[str, Any] = False
    unroll: int = 1  # accepted, and without effect
    per_sample: bool = False
    on_failure: str = "raise"
    progress: bool = False
    global_tolerance: bool = False
    jacobian: str | Func | None = None
    event_direction: Array | None = None


_DEFAULTS = Options()


def as_mapping(options: OptionsLike, name: str = "options") -> Mapping[str, Any]:
    """Return the user's options as a mapping, which is empty for None."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"{name} must be a dict, got {type(options).__name__}.")
    return options or {}


def is_for_adaptive_steps(name: str) -> bool:
    return name in _ADAPTIVE


def parse_options(given: Mapping[str, Any], method: str | None, tableau: Tableau) -> Options:
    """Check the options that this method takes, and warn of the ones that it ignores."""
    if not given:
        return _DEFAULTS
    method = method or DEFAULT_METHOD
    names: tuple[str, ...] = (*(_ADAPTIVE if tableau.adaptive else _FIXED), *_COMMON, *OURS_ONLY)
    names += ("jacobian",) * tableau.implicit
    parameters = PARAMETERS.get(method, ())
    checked = {}
    for name, value in given.items():
        if name in names:
            if value is not None:
                checked[name] = checked_option(name, value)
        elif name not in parameters:
            warn(_unused(name, method, [*names, *parameters]))
    options = Options(**checked)
    if options.min_step > options.max_step:
        raise ValueError(f"min_step={options.min_step} exceeds max_step={options.max_step}.")
    if options.dfactor >= 1 or options.ifactor < 1:
        raise ValueError(
            "Steps must be able to shrink and to recover: dfactor must be below 1 and ifactor at "
            f"least 1, got dfactor={options.dfactor} and ifactor={options.ifactor}."
        )
    return options


def _unused(name: str, method: str, valid: list[str]) -> str:
    """Return the warning for an option that `method` does not take."""
    takers = {
        **dict.fromkeys(_FIXED, "the fixed-step methods"),
        **dict.fromkeys(_ADAPTIVE, "the adaptive methods"),
        "jacobian": "the implicit methods",
        **{each: repr(family) for family, names in PARAMETERS.items() for each in names},
    }
    if name in takers:
        return f"The option {name!r} is ignored by {method!r}; it is for {takers[name]}."
    return unknown("option", name, valid) + " It is ignored."


def checked_option(name: str, value: Any) -> Any:
    """Check one option's value, and return it in the form that `Options` stores."""
    if name == "step_size":
        if not 0 < number(name, value) < math.inf:
            raise ValueError(
                f"step_size must be positive and finite, also in reverse time, got {value!r}."
            )
        return value  # a tensor keeps its gradient and its precision
    if name in (*_POSITIVE, "min_step", "max_num_steps"):
        size = number(name, value)
        if not (size > 0 or (size == 0 and name == "min_step")):
            raise ValueError(f"{name} must be positive, got {value!r}.")
        return size
    if name == "unroll" and not (isinstance(value, int) and value >= 1):
        raise ValueError(f"unroll must be a whole number of steps, at least 1, got {value!r}.")
    if name in ("step_t", "jump_t"):
        return _stop_times(name, value)
    if name == "jumps" and not isinstance(value, (Jumps, TapedJumps)):
        raise TypeError(
            f"jumps must be a torch_gmrk.Jumps, got {type(value).__name__}. For times at which "
            "func jumps, and not the state, use options['jump_t']."
        )
    if name == "event_direction":
        return _directions(value)
    if name in ("norm", "grid_constructor") and not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}.")
    if name == "dtype" and getattr(value, "is_floating_point", None) is not True:
        raise TypeError(f"dtype must be a floating-point torch.dtype, got {value!r}.")
    if name == "jacobian" and not (callable(value) or value in _JACOBIANS):
        raise ValueError(unknown(name, value, _JACOBIANS) + " A function of (t, y) works too.")
    if name == "on_failure" and value not in ("raise", "nan"):
        raise ValueError(unknown("on_failure", value, ["raise", "nan"]))
    return value


def number(name: str, value: Any) -> float:
    """Return a number or a one-element tensor as a float. `name` is for the error message."""
    try:
        return float(value.item() if isinstance(value, (torch.Tensor, np.ndarray)) else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one number, got {value!r}.") from None


def _stop_times(name: str, value: TimeLike) -> Array:
    """Return `step_t` or `jump_t` as an array of shape (K,), or (K, B) padded with NaN."""
    value = as_time_tensor(value, name)
    times = np.array(to_list(value), dtype=np.float64)
    if times.ndim > 2 or (times.ndim < 2 and np.isnan(times).any()):
        raise ValueError(
            f"{name} must be a one-dimensional list of times without NaN, or have shape (K, B) for "
            "each member's own times, where NaN pads."
        )
    return times.reshape(value.shape or (1,))


def _directions(value: TimeLike) -> Array:
    """Return `event_direction` as an array of -1, 0 and 1."""
    try:
        directions = np.array(to_list(as_time_tensor(value)), dtype=np.float64)
    except TypeError:
        directions = np.array(np.nan)
    if np.isnan(directions).any():
        raise ValueError(
            "event_direction must be 1 for a rising event_fn, -1 for a falling one or 0 for "
            f"either, or one of those for each of its components; got {value!r}."
        )
    return np.sign(directions)
