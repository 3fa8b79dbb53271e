"""What a stepper does with a step once it has chosen it: eagerly, or fused by torch.compile."""

import copy
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from .field import Field
from .step import Derivative, rk_step
from .tableau import Tableau
from .tolerance import Tolerance

Attempt = tuple[Tensor, Sequence[Tensor], Tensor | None]  # y1, the stages, the error norm


class Rule(Protocol):
    field: Field
    nodes: tuple[float, ...]
    fsal: bool
    fused: bool  # if so, `times` is one tensor and `h` is a tensor

    def __call__(self, times: Any, h: float | Tensor, y: Tensor, k0: Tensor | None) -> Attempt: ...

    def fork(self) -> Self: ...


def _attempt(
    func: Derivative,
    tableau: Tableau,
    tolerance: Tolerance | None,
    times: Any,
    h: float | Tensor,
    y0: Tensor,
    k0: Tensor | None,
) -> Attempt:
    y1, stages = rk_step(func, tableau, times, h, y0, k0)
    if tolerance is None or tableau.error_sum is None:
        return y1, stages, None
    with torch.no_grad():
        return y1, stages, tolerance.error(tableau.error_sum, h, y0, y1, stages)


class RungeKutta:
    """A tableau's step, with its error norm if there is a tolerance to meet."""

    held = ()

    def __init__(
        self,
        field: Field,
        tableau: Tableau,
        tolerance: Tolerance | None = None,
        compile: bool | Mapping[str, Any] = False,
    ) -> None:
        self.field, self.tableau, self.tolerance = field, tableau, tolerance
        self.nodes, self.fsal = tableau.c, tableau.fsal
        self.fused = bool(compile)
        self._compiled = _compiled(self, compile) if compile else _fused_attempt
        self._calls = len(tableau.c) - tableau.fsal

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None) -> Attempt:
        field, tableau = self.field, self.tableau
        if field.careful or (self.fsal and k0 is None):
            times = times.unbind() if self.fused else times
            return _attempt(field, tableau, self.tolerance, times, h, y, k0)
        field.calls += self._calls
        if not self.fused:
            if self.tolerance is None:
                return *rk_step(field.evaluate, tableau, times, h, y, k0), None
            return _attempt(field.evaluate, tableau, self.tolerance, times, h, y, k0)
        # A first state that needs no gradient, when all later ones do, would be a second graph.
        if k0 is not None and k0.requires_grad and not y.requires_grad:
            y = y.detach().requires_grad_()
        # h gets an axis because Dynamo starts over when it takes a 0-d tensor for a Python float.
        y1, stages, error = self._compiled(
            field, tableau, self.tolerance, times, h.unsqueeze(0), y, k0
        )
        return y1, (stages if k0 is None else [k0, *stages]), error

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.field = copy.copy(self.field)
        return twin


def _fused_attempt(
    field: Field,
    tableau: Tableau,
    tolerance: Tolerance | None,
    times: Tensor,
    h: Tensor,
    y0: Tensor,
    k0: Tensor | None,
) -> Attempt:
    y1, stages, error = _attempt(
        field.evaluate, tableau, tolerance, times.unbind(), h.squeeze(0), y0, k0
    )
    return y1, (stages if k0 is None else stages[1:]), error


_COMPILED: dict[tuple[Any, ...], Callable[..., Attempt]] = {}


def _compiled(rule: RungeKutta, settings: Any) -> Callable[..., Attempt]:
    """The compiled step for this kind of `func` and method."""
    func, layout = rule.field.func, rule.field.layout
    settings = dict(settings) if isinstance(settings, Mapping) else {}
    if not settings and layout.device.type == "cpu":
        settings["options"] = {"cpp_wrapper": True}  # Python between kernels costs more than they
    kind: Any = getattr(func, "__code__", type(func))
    shapes = tuple(p.shape for p in func.parameters()) if isinstance(func, torch.nn.Module) else ()
    key: tuple[Any, ...] = (
        kind,
        shapes,
        rule.nodes,
        rule.tolerance is None,
        layout.per_sample,
        layout.dtype,
    )
    key = (*key, repr(settings))
    if key not in _COMPILED:
        if len(_COMPILED) >= 256:
            del _COMPILED[next(iter(_COMPILED))]
        # torch.compile keeps only a few graphs per code object, so each key gets code of its own.
        name = f"fused_step_{hash(key) % 2**32:08x}"
        function = types.FunctionType(
            _fused_attempt.__code__.replace(co_name=name), globals(), name
        )
        _COMPILED[key] = torch.compile(function, **settings)
    return _COMPILED[key]
