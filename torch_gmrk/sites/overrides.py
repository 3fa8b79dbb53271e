"""Settings that replace a program's own: `--set`, and those that tuning has found."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

from ..errors import unknown
from ..rk.inputs.options import Options, as_mapping, checked_option, is_for_adaptive_steps
from ..rk.methods.names import PARAMETERS, is_handed_over, select
from ..rk.solving.adjoint.settings import FORWARD_ONLY

_ARGUMENTS = ("method", "rtol", "atol")
_THEIR_OPTIONS = ("max_order", "max_iters", "solver")  # of the methods that torchdiffeq runs
_PARAMETERS = tuple(name for names in PARAMETERS.values() for name in names)
_FIXED = ("step_size", "grid_constructor", "perturb")
_KEYS = (*_ARGUMENTS, *(x.name for x in dataclasses.fields(Options)), *_PARAMETERS, *_THEIR_OPTIONS)


def check_overrides(overrides: Mapping[str, Any]) -> None:
    for key, value in overrides.items():
        _check_override(key, value)


def _check_override(key: str, value: Any) -> None:
    if key not in _KEYS:
        raise ValueError(unknown("setting", key, _KEYS))
    if key == "method":
        if not is_handed_over(value):
            select(value, {})
    elif key in _ARGUMENTS:
        if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{key} must be a number that is not negative, got {value!r}.")
    elif isinstance(getattr(Options, key, None), bool) and isinstance(value, str):
        raise ValueError(f"{key} must be True or False, got {value!r}.")
    else:
        checked_option(key, value)


def has_step_control(method: str | None) -> bool:
    return "adams" not in str(method) if is_handed_over(method) else select(method, {}).adaptive


def _options_for(method: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those `options` of another method that also apply to `method`."""
    adaptive = has_step_control(method)
    dropped = {"interp", "jacobian", *_PARAMETERS, *_THEIR_OPTIONS, *(_FIXED if adaptive else ())}
    return {
        name: value
        for name, value in options.items()
        if name not in dropped and (adaptive or not is_for_adaptive_steps(name))
    }


def overridden(keywords: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a solver's keywords with the `overrides`, which reach the backward solve too."""
    new = {key: value for key, value in overrides.items() if key not in _ARGUMENTS}
    result = {**keywords, **{key: overrides[key] for key in overrides.keys() - new.keys()}}
    for key in overrides.keys() - new.keys():
        result.pop(f"adjoint_{key}", None)
    for name in ("options", "adjoint_options"):
        if name == "adjoint_options" and keywords.get(name) is None:  # it inherits
            continue
        options = dict(as_mapping(keywords.get(name), name))
        before = keywords.get("adjoint_method") if name == "adjoint_options" else None
        before = before or keywords.get("method")
        if overrides.get("method", before) != before:
            options = _options_for(overrides["method"], options)
        if "step_size" in new:
            options.pop("grid_constructor", None)
        own = {k: v for k, v in new.items() if name == "options" or k not in FORWARD_ONLY}
        result[name] = {**options, **own}
    return result
