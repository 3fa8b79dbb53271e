"""An explicit step, including `func`, compiled as one graph that later solves reuse.

The loop over the steps stays in Python.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ....common.compat import compile_apart, global_hook_keys, guarding_hooks
from ....common.objects import get_or_make
from ....compiler.tracing.capture import trace_key
from ...inputs.field import Field
from ...inputs.knots import review_signals
from ...inputs.problem import Problem
from ...inputs.state import map_leaves
from ...inputs.tolerance import Tolerance
from ...methods.tableau import Tableau
from ...step import Attempt
from .step import RungeKutta, attempt

_COMPILED: dict[tuple[object, ...], Callable[..., Any]] = {}
_CACHE_SIZE = 256


def _step(
    field: Field,
    tableau: Tableau,
    tolerance: Tolerance | None,
    times: Tensor,
    sizes: Tensor,
    y: Tensor,
    k0: Tensor | None,
) -> tuple[Tensor, Sequence[Tensor] | Tensor, Tensor | None]:
    """Return the step's end, its stages and its error norm. This is the function that is compiled.

    With "first same as last" the first stage is left out, as the caller has it. Otherwise the
    stages are stacked into one tensor.
    """
    (h,) = sizes.unbind()  # without an axis, each size would be a constant of its own graph
    y1, stages, error = attempt(field.trace, tableau, tolerance, times.unbind(), h, y, k0)
    # Each output costs time in backward, and the stages of a fixed step often go unused.
    return y1, stages[1:] if tableau.fsal else torch.stack(list(stages)), error


class _Stacked(Sequence[Tensor]):
    """One step's stages, which are unbound from the graph's output only if they are read."""

    def __init__(self, stack: Tensor) -> None:
        self._stack, self._rows = stack, tuple[Tensor, ...]()

    def __len__(self) -> int:
        return len(self._stack)

    def __getitem__(self, index: Any) -> Any:
        self._rows = self._rows or self._stack.unbind()
        return self._rows[index]


class CompiledRungeKutta(RungeKutta):
    """Steps eagerly until `func` has been checked once, and through the graph from then on."""

    def __init__(self, problem: Problem, tolerance: Tolerance | None) -> None:
        super().__init__(problem.field, problem.tableau, tolerance)
        self.field, self._compiled = problem.field, _compiled(problem, tolerance is not None)
        self._started = False
        # Checkpointing watches the first step's operations, which it cannot do inside a graph.
        self._start_eagerly = problem.options.checkpoint or not self.fsal

    def _is_ready(self, k0: Tensor | None) -> bool:
        """Return whether the compiled graph can take this step.

        `func` must have had one checked call. With "first same as last", `k0` must be known too,
        since only a stage shows whether later states will need a gradient.
        """
        if self.field.calls == 0 or (self.fsal and k0 is None):
            return False
        return self._started or not self._start_eagerly

    def __call__(
        self, times: Sequence[Tensor], h: float | Tensor, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        if not self._is_ready(k0):
            self._started = True
            return super().__call__(times, h, y, k0)
        if not isinstance(h, Tensor):
            h = torch.full((), h, dtype=self.field.layout.real_dtype, device=y.device)
        # A first state that needs no gradient, when all later ones do, would be a second graph.
        if k0 is not None and k0.requires_grad and not y.requires_grad:
            y = y.detach().requires_grad_()
        given = self.field, self.tableau, self.tolerance, torch.stack(tuple(times))
        with guarding_hooks():
            results = self._compiled(*given, h.unsqueeze(0), y, k0)
        # CUDA graphs, as in mode="reduce-overhead", write each call's outputs over the last one's.
        y1, fresh, error = map_leaves(results, Tensor.clone)
        self.field.count(self.calls)
        review_signals(None)
        return y1, _Stacked(fresh) if k0 is None else [k0, *fresh], error


def _compiled(problem: Problem, controlled: bool) -> Callable[..., Any]:
    """Return the compiled `_step` for this kind of `func`, method and settings, from a cache."""
    func, layout, options = problem.field.func, problem.layout, problem.options
    settings: dict[str, Any] = dict(options.compile) if isinstance(options.compile, Mapping) else {}
    key: tuple[object, ...] = (
        (trace_key(func), global_hook_keys()),
        (problem.tableau.c, problem.tableau.b, controlled),
        (layout.per_sample, layout.dtype, layout.device.type, repr(settings)),
    )
    return get_or_make(_COMPILED, key, lambda: compile_apart(_step, **settings), _CACHE_SIZE)
