"""One call of a solver by the program, which can be made with other settings."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import solve
from ..common.hints import State
from ..common.tensors import Array, download
from ..inference.derived.estimate import rms
from ..rk.inputs.state import leaves
from ..rk.inputs.times import as_time_tensor
from ..rk.methods.names import DEFAULT_METHOD
from .launcher.advice import flat_settings
from .overrides import has_step_control, overridden

Entry = Callable[..., Any]
# An option in tuned settings: adaptive steps must be no longer than the program's fixed ones.
ON_GRID = "on_own_grid"
_DENSE_TIMES = 17
_signature = functools.cache(inspect.signature)


class Call:
    """An entry point, with the arguments that the program has passed to it.

    Methods that take `settings` treat them as overrides of the program's own. An empty dict changes
    nothing.

    Attributes:
        keywords: All the arguments, by name.
        adjoint: Whether a backward solve may follow.
    """

    def __init__(self, entry: Entry, keywords: dict[str, Any]) -> None:
        self.entry, self.keywords = entry, keywords
        self.func, self.y0 = keywords["func"], keywords["y0"]
        self.is_adjoint = solve.odeint_adjoint in (entry, keywords.get("odeint_interface"))
        self.adjoint = self.is_adjoint and torch.is_grad_enabled()
        self.has_event = keywords.get("event_fn") is not None

    @classmethod
    def bound(
        cls,
        entry: Entry,
        args: Sequence[object],
        kwargs: Mapping[str, object],
        overrides: Mapping[str, Any],
    ) -> "Call":
        """Return the call `entry(*args, **kwargs)`, with the `overrides` of `--set` applied."""
        keywords = dict(_signature(entry).bind(*args, **kwargs).arguments)
        keywords |= keywords.pop("kwargs", {})
        if isinstance(keywords.get("adjoint_params"), Iterator):
            keywords["adjoint_params"] = tuple(keywords["adjoint_params"])
        return cls(entry, overridden(keywords, overrides) if overrides else keywords)

    @property
    def method(self) -> str:
        return str(self.keywords.get("method") or DEFAULT_METHOD)

    @property
    def options(self) -> Mapping[str, Any]:
        return self.keywords.get("options") or {}

    @property
    def is_adaptive(self) -> bool:
        return has_step_control(self.method)

    def tolerances(self) -> tuple[float, float]:
        """Return the loosest of the program's `rtol`, and of its `atol`."""
        given = self.keywords.get("rtol", 1e-7), self.keywords.get("atol", 1e-9)
        rtol, atol = (max(float(torch.as_tensor(x).max()) for x in leaves(each)) for each in given)
        return rtol, atol

    def own_settings(self) -> dict[str, Any]:
        """Return the program's settings, as far as its method uses them and they are plain data."""
        plain = (bool, int, float, str)
        given = {name: self.keywords.get(name) for name in ("rtol", "atol") if self.is_adaptive}
        return {
            "method": self.method,
            **{name: value for name, value in given.items() if isinstance(value, plain)},
            "options": {name: x for name, x in self.options.items() if isinstance(x, plain)},
        }

    def _grid_options(self) -> dict[str, Any]:
        """Return options that keep adaptive steps within the program's fixed steps."""
        if self.options.get("step_size") is not None:
            return {"max_step": float(self.options["step_size"])}
        grid = as_time_tensor(self.keywords.get("t", self._times))
        if (constructor := self.options.get("grid_constructor")) is not None:
            grid = constructor(self.func, self.y0, grid)
        return {"step_t": grid.detach()}

    def with_settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keywords with tuned settings, which replace the program's way of stepping."""
        if not settings:
            return dict(self.keywords)
        keywords, overrides = dict(self.keywords), flat_settings(settings)
        if overrides.pop(ON_GRID, False):
            overrides |= self._grid_options()
        if self.is_adjoint and keywords.get("adjoint_options") is None:
            keywords["adjoint_options"] = self.options
        for name in ("options", "adjoint_options")[: 1 + self.is_adjoint]:
            replaced = (
                "first_step",
                "min_step",
                "global_tolerance",
                *["norm"] * (name != "options"),
            )
            given = (keywords.get(name) or {}).items()
            keywords[name] = {k: v for k, v in given if k not in replaced}
        keywords = overridden(keywords, overrides)
        if self.is_adjoint:  # so that the steps that were tried serve any loss
            keywords["adjoint_options"] |= {"norm": "seminorm", "rescale": True}
        return keywords

    def solve(self, settings: Mapping[str, State]) -> Any:
        return self.entry(**self.with_settings(settings))

    @functools.cached_property
    def _times(self) -> Array:
        given = (self.keywords[name] for name in ("t", "t0", "t1") if name in self.keywords)
        return np.concatenate([download(as_time_tensor(x)).ravel() for x in given])

    @property
    def ends(self) -> tuple[float, float]:
        """The first time and the last. With an event, they are the same."""
        return float(self._times[0]), float(self._times[0 if self.has_event else -1])

    @property
    def span(self) -> float:
        """The length of the interval; 0 if it ends on an event."""
        return 0.0 if self.has_event else float(self._times.max() - self._times.min())

    @functools.cached_property
    def size(self) -> float:
        """The RMS of `y0`."""
        return float(rms(torch.cat([x.detach().flatten() for x in leaves(self.y0)])))

    def outputs(self, result: State) -> list[Tensor]:
        """Return each tensor of the states, and then the time until an event if there is one."""
        if self.entry is solve.odeint_dense:
            return leaves(result(np.linspace(*self.ends, _DENSE_TIMES)))
        if self.has_event:
            return [*leaves(result[1]), result[0] - self.ends[0]]
        return leaves(result)
