"""Steps, `func` included, as one graph that later solves reuse. The loop stays in Python."""

import itertools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.compat import (
    cpu_compile_options,
    global_hook_keys,
    guarding_hooks,
)
from ..inputs.field import Field
from ..inputs.knots import review_signals
from ..inputs.problem import Problem
from ..inputs.state import map_leaves
from ..inputs.tolerance import Tolerance
from ..methods.step import Attempt
from ..methods.tableau import Tableau
from .fallback import kind_of
from .step import RungeKutta, attempt

_COMPILED: dict[tuple[Any, ...], Callable[..., Any]] = {}
_KEPT = 256
_COPIES = itertools.count()


def _steps(
    field: Field,
    tableau: Tableau,
    tolerance: Tolerance | None,
    times: Tensor,
    sizes: Tensor,
    y: Tensor,
    k0: Tensor | None,
) -> tuple[list[Tensor], Any, Tensor | None]:
    """A step for each row of `times` and `sizes`: the ends, the new stages, the last error."""
    fresh: list[Tensor] = []
    ends, error = [], None
    for row, h in zip(times.unbind(), sizes.unbind(), strict=True):
        y, stages, error = attempt(field.trace, tableau, tolerance, row.unbind(), h, y, k0)
        ends.append(y)
        fresh += stages[tableau.fsal :]
        k0 = stages[-1] if tableau.fsal else None
    # Each output costs time in backward, and the stages of a fixed step often go unused.
    return ends, fresh if tableau.fsal else torch.stack(fresh), error


class _Stacked(Sequence[Tensor]):
    """One step's stages, taken out of the graph's output only if a listener looks."""

    def __init__(self, stack: Tensor, rows: list[Tensor], start: int, count: int) -> None:
        self._stack, self._rows, self._start, self._count = stack, rows, start, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if not self._rows:
            self._rows += self._stack.unbind()
        return self._rows[self._start : self._start + self._count][index]


class CompiledRungeKutta(RungeKutta):
    """Steps eagerly until `func` has been checked once, and through the graph from then on."""

    def __init__(self, problem: Problem, tolerance: Tolerance | None) -> None:
        super().__init__(problem.field, problem.tableau, tolerance)
        self.field, self._compiled = problem.field, _compiled(problem, tolerance is not None)
        # CUDA graphs, as in mode="reduce-overhead", write each call's outputs over the last one's.
        self._copies_outputs = problem.options.compile is not True or not problem.y0.is_cpu
        self._started = False
        # Checkpointing watches the first step's operations, which it cannot do inside a graph.
        self._start_eagerly = problem.options.checkpoint or not self.fsal

    def ready(self, k0: Tensor | None) -> bool:
        """Only a stage shows whether the states to come need a gradient."""
        if self.field.calls == 0 or (self.fsal and k0 is None):
            return False
        return self._started or not self._start_eagerly

    def eagerly(self, times: Any, h: Any, y: Tensor, k0: Tensor | None) -> Attempt:
        self._started = True
        return super().__call__(times, h, y, k0)

    def __call__(self, times: Any, h: Any, y: Tensor, k0: Tensor | None) -> Attempt:
        if not self.ready(k0):
            return self.eagerly(times, h, y, k0)
        if not isinstance(h, Tensor):
            h = torch.full((), h, dtype=self.field.layout.real_dtype, device=y.device)
        return self.steps(torch.stack(tuple(times)).unsqueeze(0), h.unsqueeze(0), y, k0)[0]

    def steps(self, times: Tensor, sizes: Tensor, y: Tensor, k0: Tensor | None) -> list[Attempt]:
        """One step for each row of `times` and `sizes`, in one call of the graph."""
        # A first state that needs no gradient, when all later ones do, would be a second graph.
        if k0 is not None and k0.requires_grad and not y.requires_grad:
            y = y.detach().requires_grad_()
        field, count = self.field, self.calls
        with guarding_hooks():
            ends, fresh, error = self._compiled(
                field, self.tableau, self.tolerance, times, sizes, y, k0
            )
        if self._copies_outputs:
            ends, fresh, error = map_leaves((ends, fresh, error), Tensor.clone)
        field.count(count * len(ends))
        review_signals(None)
        if k0 is None:
            rows: list[Tensor] = []
            return [
                (y1, _Stacked(fresh, rows, i * count, count), error) for i, y1 in enumerate(ends)
            ]
        stages = [k0, *fresh]
        return [(y1, stages[i * count : (i + 1) * count + 1], error) for i, y1 in enumerate(ends)]


def _compiled(problem: Problem, controlled: bool) -> Callable[..., Any]:
    """The compiled steps for this kind of `func`, method and settings."""
    func, layout, options = problem.field.func, problem.layout, problem.options
    settings: dict[str, Any] = dict(options.compile) if isinstance(options.compile, Mapping) else {}
    key: tuple[Any, ...] = (
        (kind_of(func), global_hook_keys()),
        (problem.tableau.c, problem.tableau.b, controlled, options.unroll),
        (layout.per_sample, layout.dtype, layout.device.type, repr(settings)),
    )
    if key not in _COMPILED:
        if len(_COMPILED) == _KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        if not settings and layout.device.type == "cpu":
            settings["options"] = cpu_compile_options("tableau")  # which is part of the key
        _COMPILED[key] = compile_apart(_steps, **settings)
    return _COMPILED[key]


def compile_apart(function: Any, **settings: Any) -> Callable[..., Any]:
    """`torch.compile` for a copy of `function`, since it keeps only a few graphs for each."""
    name = f"{function.__name__}_{next(_COPIES)}"
    twin = types.FunctionType(function.__code__.replace(co_name=name), function.__globals__, name)
    return torch.compile(twin, **settings)
