"""A private copy of one of the program's solves, which can be repeated without any effect on it."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.compat import transforms_active
from ..common.graph import needs_grad, without_saved_tensor_hooks
from ..common.hints import Func
from ..common.tensors import has_values, in_forward_mode, upload
from ..errors import StiffnessWarning
from ..inference.derived.estimate import rms
from ..rerun.copies import Copier
from ..rerun.generators import SavedGenerators
from ..rerun.meter import metering
from ..rerun.program_run import ProgramRun, running
from ..rerun.stand_ins import Sharing
from ..rk.inputs.state import leaves, map_leaves
from ..rk.solving.adjoint.parameters import adjoint_parameters
from ..tuning.batch import in_callers_mode
from ..tuning.computation import Computation, Results, relative_error
from .call import Call
from .launcher.advice import flat_settings
from .overrides import overridden


class Unmeasurable(Exception):
    """Raised when a solve's error cannot be measured. The message says why."""


class Unrepeatable(Unmeasurable):
    """Raised when `func` gives different results for the same arguments."""

    def __init__(self) -> None:
        super().__init__("func is random or keeps state, as with dropout in training mode")


class _Measuring(threading.local):
    """A flag for each thread, which can also serve as the pattern of a warnings filter.

    Such a filter matches every message, but only on threads whose flag is set.
    """

    is_active = False

    def match(self, text: str) -> bool:
        return self.is_active


_measuring, _stiffness_raises = _Measuring(), _Measuring()
_FILTERS: list[Any] = [
    ("error", _stiffness_raises, StiffnessWarning, None, 0),
    ("ignore", _measuring, Warning, None, 0),
]
_one_at_a_time = [threading.Lock()]  # since each measurement puts the global generators back


def is_measuring() -> bool:
    """Return whether this thread is in a measurement."""
    return _measuring.is_active


def reset_after_fork() -> None:
    _one_at_a_time[0] = threading.Lock()


@contextlib.contextmanager
def measuring() -> Iterator[None]:
    """Keep what runs inside from the program's meters, runs, checkpoints and warnings.

    `warnings.catch_warnings` would change what happens to the warnings of other threads.
    """
    with _one_at_a_time[0], metering(None), running(None), without_saved_tensor_hooks():
        filters: Any = warnings.filters
        filters[:0], _measuring.is_active = _FILTERS, True
        try:
            yield
        finally:
            _measuring.is_active = False
            for each in _FILTERS:
                with contextlib.suppress(ValueError):  # the filters have been reset
                    filters.remove(each)


@contextlib.contextmanager
def raising_for_stiffness() -> Iterator[None]:
    """Make `StiffnessWarning` an error on this thread. Use it inside `measuring`."""
    _stiffness_raises.is_active = True
    try:
        yield
    finally:
        _stiffness_raises.is_active = False


def check_readable(call: Call) -> None:
    """Raise `Unmeasurable` if the values of this solve cannot be read."""
    if transforms_active() or in_forward_mode() or torch.jit.is_tracing():
        raise Unmeasurable("it runs under torch.func, forward mode or a trace")
    if not all(isinstance(x, Tensor) and has_values(x) for x in leaves(call.y0)):
        raise Unmeasurable("its state has no values to read")


def grouped(outputs: list[Tensor]) -> list[list[Tensor]]:
    """Return each tensor as a group of its own, so that the error is that of the worst."""
    return [[x.detach()] for x in outputs]


def without_rounding(results: Results, count: int) -> list[bool]:
    """Return which of the first `count` groups are more than the rounding of the largest one."""
    sizes = [float(rms(group[0])) for group in results[:count]]
    eps = max(torch.finfo(group[0].dtype).eps for group in results[:count])
    return [not 0 < size < eps * max(sizes) for size in sizes]


class Replica:
    """A copy of a `Call`, for use inside `measuring`.

    Making it raises `Unrepeatable` unless `func` gives the same result twice.

    Attributes:
        call: The copy.
        count: The number of its outputs' tensors.
        steps: The times at which the steps of the last repeat began.
    """

    def __init__(self, original: Call, sharing: Sharing) -> None:
        self._copy, self.steps = Copier(sharing), list[Tensor]()
        copied = {name: self._copy(x) for name, x in original.keywords.items() if name != "y0"}
        self.call = call = Call(original.entry, copied | {"y0": original.y0})  # it is only read
        self.count = len(leaves(call.y0)) + call.has_event
        self._copy.devices |= {x.device for x in leaves(call.y0)}
        eps = max(torch.finfo(x.dtype).eps for x in leaves(call.y0))
        with self.contained():
            for time in dict.fromkeys(call.ends):
                if (
                    relative_error(self.slope(np.array(time)), self.slope(np.array(time)))
                    > eps**0.5
                ):
                    raise Unrepeatable

    @contextlib.contextmanager
    def contained(self, guarded: bool = True) -> Iterator[None]:
        """Return the context for calls of the copy, which restores the global generators."""
        generators = SavedGenerators(self._copy.devices)
        try:
            with self._copy.guarded() if guarded else contextlib.nullcontext():
                yield
        finally:
            generators.apply()

    def slope(self, times: np.ndarray) -> Results:
        """Return the copy's slope at `y0`."""
        call, like = self.call, leaves(self.call.y0)[0]
        func, y = (
            in_callers_mode(call.func, call.y0),
            map_leaves(call.y0, lambda x: x.detach().clone()),
        )
        with torch.no_grad():
            k = func(
                upload(times, like.device, like.dtype.to_real()), y, *call.keywords.get("args", ())
            )
        return [[x.clone() for x in leaves(k) if isinstance(x, Tensor)]]

    def for_report(self) -> Computation:
        """Return the solve as something to tune, with settings that act as `--set` does."""
        return self._computation(
            lambda x: overridden(self.call.keywords, flat_settings(x)), 1.0, False
        )

    def for_control(self, accuracy: float, gradient_factor: float) -> Computation:
        """Return the solve as something to tune for `--accuracy`.

        The adjoint's gradient may have `gradient_factor` times the error of the outputs.
        """
        subject = self._computation(self.call.with_settings, accuracy, self.call.adjoint)
        subject.allowed = [1.0] * self.count + [gradient_factor] * 2
        return subject

    def _computation(
        self,
        keywords: Callable[[Mapping[str, Any]], dict[str, Any]],
        accuracy: float,
        gradients: bool,
    ) -> Computation:
        def run(settings: Mapping[str, Any], counted: Callable[[Func], Func]) -> Results:
            with self.contained():
                return self._repeat(keywords(settings), counted, gradients)

        subject = Computation(run, accuracy, self.call.span or 1)
        subject.allowed = [1.0] * self.count
        return subject

    def set_reference(
        self, subject: Computation, settings: Mapping[str, Any], refined: bool = False
    ) -> None:
        """Solve for `subject.exact`. If `refined`, each step is cut into parts."""
        with running(ProgramRun(True, None) if refined else None):
            self.adopt(subject, subject.results(settings))

    def adopt(self, subject: Computation, exact: Results) -> None:
        """Make `exact` the subject's reference. Tensors that are mere rounding are not compared."""
        if not all(bool(x.isfinite().all()) for group in exact for x in group):
            raise Unmeasurable("its result is not finite, even with smaller steps")
        counts = without_rounding(exact, self.count)
        subject.exact, others = exact, list(subject.allowed)[self.count :]
        subject.allowed = [1.0 if x else np.inf for x in counts] + others

    def _repeat(
        self, keywords: dict[str, Any], counted: Callable[[Func], Func], gradients: bool
    ) -> Results:
        """Solve the copy, and return its outputs and, with `gradients`, their gradients."""
        call, sources, steps = self.call, [], []
        y0 = map_leaves(call.y0, lambda x: x.detach().clone().requires_grad_(gradients))
        for name in keywords.keys() & {"options", "adjoint_options"}:
            if keywords[name] is not None:
                quiet = keywords[name].items()
                keywords[name] = {k: v for k, v in quiet if k not in ("progress", "compile")}
        if gradients:
            given = keywords.get("args", ()), keywords.get("adjoint_params")
            sources = adjoint_parameters(call.func, *given)
        if call.is_adjoint:
            keywords["adjoint_params"] = sources
        func: Any = counted(call.func if gradients else in_callers_mode(call.func, call.y0))
        func.callback_step = lambda t0, y0, dt: steps.append(t0.detach())
        with torch.set_grad_enabled(gradients):
            found = call.outputs(call.entry(**{**keywords, "func": func, "y0": y0}))
            self.steps = steps
            return grouped(found) + (_gradients(found, leaves(y0), sources) if gradients else [])


def _gradients(
    outputs: list[Tensor], y0: list[Tensor], sources: list[Tensor]
) -> list[list[Tensor]]:
    """Return the gradients of a fixed random weighting of the outputs, for `y0` and `sources`.

    The weights come from a generator of our own, so the program's draws are not affected.
    """
    generator, outputs = torch.Generator().manual_seed(0), list(filter(needs_grad, outputs))
    weights = [
        upload(torch.randn(x.shape, generator=generator, device="cpu"), x.device).to(x.dtype)
        for x in outputs
    ]
    found = torch.autograd.grad(outputs, [*y0, *sources], weights, materialize_grads=True)
    return [list(group) for group in (found[: len(y0)], found[len(y0) :]) if group]
