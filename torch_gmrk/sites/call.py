"""One call of a solver by the program, which can be repeated with other settings."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import solve
from ..common.compat import transforms_active
from ..common.hints import Func
from ..common.tensors import Array, download, has_values, in_forward_mode, upload
from ..inference.derived.estimate import rms
from ..rk.adjoint.parameters import adjoint_parameters
from ..rk.autograd.graph import needs_grad
from ..rk.inputs.state import leaves, map_leaves
from ..rk.inputs.times import as_time_tensor
from ..rk.methods.names import DEFAULT_METHOD
from ..rk.rerun.attributes import attributes_restored
from ..rk.rerun.modules import watching_modules
from ..rk.rerun.program_run import ProgramRun, running
from ..rk.rerun.program_state import ProgramState
from ..tuning.batch import in_callers_mode
from ..tuning.computation import Computation, Results, relative_error
from .flags import overridden

Entry = Callable[..., Any]
_DENSE_TIMES = 17
_signature = functools.cache(inspect.signature)


class Unmeasurable(Exception):
    """Its message says why."""


def flat_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """As overrides: the options beside the method and the tolerances."""
    return {**{k: v for k, v in settings.items() if k != "options"}, **settings.get("options", {})}


class Call:
    """Settings are overrides of the program's own, which the empty dict leaves as they are.

    Attributes:
        keywords: All the arguments, by name.
        adjoint: Whether a backward solve may follow.
    """

    def __init__(self, entry: Entry, args: Any, kwargs: Any, overrides: Mapping[str, Any]) -> None:
        keywords = dict(_signature(entry).bind(*args, **kwargs).arguments)
        keywords |= keywords.pop("kwargs", {})
        if isinstance(keywords.get("adjoint_params"), Iterator):
            keywords["adjoint_params"] = tuple(keywords["adjoint_params"])
        self.entry, self.func, self.y0 = entry, keywords["func"], keywords["y0"]
        self.keywords = overridden(keywords, overrides) if overrides else keywords
        self.is_adjoint = solve.odeint_adjoint in (entry, keywords.get("odeint_interface"))
        self.adjoint = self.is_adjoint and torch.is_grad_enabled()
        self.has_event = keywords.get("event_fn") is not None
        self._state: ProgramState | None = None

    @property
    def method(self) -> str:
        return str(self.keywords.get("method") or DEFAULT_METHOD)

    def with_settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        if not settings:
            return dict(self.keywords)
        keywords = dict(self.keywords)
        if self.is_adjoint and keywords.get("adjoint_options") is None:
            keywords["adjoint_options"] = keywords.get("options") or {}
        for name in ("options", "adjoint_options")[: 1 + self.is_adjoint]:
            replaced = ("first_step", "global_tolerance", *["norm"] * (name != "options"))
            given = (keywords.get(name) or {}).items()
            keywords[name] = {k: v for k, v in given if k not in replaced}
        keywords = overridden(keywords, flat_settings(settings))
        if self.is_adjoint:  # so that the steps that were tried serve any loss
            keywords["adjoint_options"] |= {"norm": "seminorm", "rescale": True}
        return keywords

    def solve(self, settings: Mapping[str, Any]) -> Any:
        return self.entry(**self.with_settings(settings))

    @functools.cached_property
    def _times(self) -> Array:
        given = (self.keywords[name] for name in ("t", "t0", "t1") if name in self.keywords)
        return np.concatenate([download(as_time_tensor(x)).ravel() for x in given])

    @property
    def span(self) -> float:
        """The length of the interval; 0 if it ends on an event."""
        return 0.0 if self.has_event else float(self._times.max() - self._times.min())

    @functools.cached_property
    def size(self) -> float:
        """The RMS of `y0`."""
        return float(rms(torch.cat([x.detach().flatten() for x in leaves(self.y0)])))

    def check_readable(self) -> None:
        if transforms_active() or in_forward_mode() or torch.jit.is_tracing():
            raise Unmeasurable("it runs under torch.func, forward mode or a trace")
        if not all(isinstance(x, Tensor) and has_values(x) for x in leaves(self.y0)):
            raise Unmeasurable("its state has no values to read")

    def probe(self, generators: list[object]) -> None:
        """Learn what `func` changes when it runs, and that it gives the same result twice."""
        known, like = [self.func, *leaves(self.keywords.get("args", ()))], leaves(self.y0)[0]
        self._state = state = ProgramState(known, all_generators=False)
        for generator in generators:
            state.generators.add(generator)
        t, slopes = upload(np.array(self._times[0]), like.device, like.dtype.to_real()), []
        func = in_callers_mode(self.func, self.y0)
        with (
            watching_modules(_refuse_if_lazy, known),
            attributes_restored(*known),
            state.restored(),
            state.recording(),
            torch.no_grad(),
        ):
            for _ in range(2):
                y = map_leaves(self.y0, lambda x: x.detach().clone())
                k = func(t.clone(), y, *self.keywords.get("args", ()))
                slopes.append([[x.clone() for x in leaves(k) if isinstance(x, Tensor)]])
        if relative_error(*slopes) > torch.finfo(like.dtype).eps ** 0.5:
            raise Unmeasurable("func is random or keeps state, as with dropout in training mode")

    def computation(self, accuracy: float, gradient_factor: float | None = None) -> Computation:
        """With a `gradient_factor`, the adjoint's gradient may be that many times as wrong."""
        gradients = gradient_factor is not None and self.adjoint
        subject = Computation(functools.partial(self._repeat, gradients), accuracy, self.span or 1)
        subject.allowed = [1.0] * (1 + self.has_event) + [gradient_factor or 1.0] * 2
        return subject

    def refined(self, subject: Computation, settings: Mapping[str, Any]) -> Results:
        """The results with every step cut into parts, as in `estimate_error`."""
        with running(ProgramRun(True, None)):
            found = subject.results(settings)
        if not all(bool(x.isfinite().all()) for group in found for x in group):
            raise Unmeasurable("its result is not finite, even with smaller steps")
        return found

    @contextlib.contextmanager
    def _without_trace(self) -> Iterator[None]:
        assert self._state is not None
        others = self.keywords.get("event_fn"), *leaves(self.keywords.get("args", ()))
        with attributes_restored(self.func, *others), self._state.restored(operations=False):
            yield

    def _repeat(
        self, gradients: bool, settings: Mapping[str, Any], counted: Callable[[Func], Func]
    ) -> Results:
        keywords, sources = self.with_settings(settings), []
        y0 = map_leaves(self.y0, lambda x: x.detach().clone().requires_grad_(gradients))
        for name in keywords.keys() & {"options", "adjoint_options"}:
            quiet = (keywords[name] or {}).items()
            if keywords[name]:
                keywords[name] = {k: v for k, v in quiet if k not in ("progress", "compile")}
        if gradients:
            given = keywords.get("args", ()), keywords.get("adjoint_params")
            sources = [x for x in adjoint_parameters(self.func, *given) if x.is_leaf]
        if self.is_adjoint:
            keywords["adjoint_params"] = sources
        func = counted(self.func if gradients else in_callers_mode(self.func, self.y0))
        with self._without_trace(), torch.set_grad_enabled(gradients):
            found = self.outputs(self.entry(**{**keywords, "func": func, "y0": y0}))
            if gradients:
                found += _gradients(leaves(found), leaves(y0), sources)
        return [[x.detach() for x in group] for group in found]

    def outputs(self, result: Any) -> list[list[Tensor]]:
        """The states and, apart from them, the time until an event."""
        if self.entry is solve.odeint_dense:
            return [leaves(result(np.linspace(self._times[0], self._times[1], _DENSE_TIMES)))]
        if self.has_event:
            return [leaves(result[1]), [result[0] - float(self._times[0])]]
        return [leaves(result)]


def _refuse_if_lazy(module: nn.Module) -> None:
    if any(map(nn.parameter.is_lazy, module.parameters(recurse=False))):
        raise Unmeasurable("a lazy module has not run yet")


def _gradients(
    outputs: list[Tensor], y0: list[Tensor], sources: list[Tensor]
) -> list[list[Tensor]]:
    """Of an irregular weighting of the outputs, which draws on no generator of the program's."""
    generator, outputs = torch.Generator().manual_seed(0), list(filter(needs_grad, outputs))
    weights = [
        upload(torch.randn(x.shape, generator=generator, device="cpu"), x.device).to(x.dtype)
        for x in outputs
    ]
    found = torch.autograd.grad(
        outputs, [*y0, *sources], weights, retain_graph=True, materialize_grads=True
    )
    return [list(group) for group in (found[: len(y0)], found[len(y0) :]) if group]
