"""One step from times that are floats or 0-d tensors, whose values the host may not know."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....common.compat import check_in_graph, value_when_traced
from ....common.hints import Func, Numbers
from ....common.tensors import cast_and_move, has_float64
from ...inputs.field import Field
from ...inputs.options import Options
from ...inputs.refinement import subdivisions
from ...inputs.state import Layout
from ...methods.tableau import Tableau
from ...step import rk_step
from ...stepping.grid.clock import Clock, needs_float64
from ...stepping.implicit.step import ImplicitStep

_TOO_COARSE = (
    "These times are too far from zero for float32, which this graph gives to func. Measure time "
    "from t[0], or use a float64 state."
)


def traced_time_dtype(layout: Layout, start: Numbers, length: Numbers) -> torch.dtype:
    """Return the dtype of `func`'s times, like `time_dtype`, for floats or traced tensors.

    A graph keeps the dtype that suits the times it was traced with. If that is float32 for float64
    tensors of times, the graph checks at run time that it is still precise enough.
    """
    if layout.real_dtype is torch.float64:
        return torch.float64
    if isinstance(start, Tensor) and start.dtype is not torch.float64:
        return layout.real_dtype
    wide = needs_float64(start, length)
    if isinstance(wide, Tensor):
        too_coarse = wide.any()
        wide = value_when_traced(too_coarse)
        if not torch.compiler.is_compiling():
            wide = wide is not False  # in doubt, as under vmap
        elif not wide:
            check_in_graph(too_coarse.logical_not(), _TOO_COARSE)
    return torch.float64 if wide and has_float64(layout.device) else layout.real_dtype


def on_device(value: float | Tensor, layout: Layout, dtype: torch.dtype) -> Tensor:
    """Return `value` as a tensor of `dtype` on the state's device."""
    if isinstance(value, Tensor):
        return cast_and_move(value, layout.device, dtype)
    return torch.full((), value, dtype=dtype, device=layout.device)


class SingleSteps:
    """Steps of one method, in which `func` gets times of `dtype`."""

    def __init__(
        self, field: Field, tableau: Tableau, dtype: torch.dtype, jacobian: str | Func | None = None
    ) -> None:
        self.field, self.tableau, self.dtype = field, tableau, dtype
        self.implicit: ImplicitStep | None = None
        if tableau.implicit:
            self.implicit = ImplicitStep(field, tableau, Options(jacobian=jacobian))

    def take(
        self, t0: Numbers, t1: Numbers, h: float | Tensor, y0: Tensor
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Return the state at `t1` and the stages. `h` is `t1 - t0`, but may be more precise."""
        field, layout = self.field, self.field.layout
        backwards = t1 < t0
        sign = 1.0 - 2.0 * (backwards.to(t1.dtype) if isinstance(t1, Tensor) else backwards)
        clock = Clock(sign * t0, sign * t1, sign, self.dtype)
        nodes = self.tableau.c if self.implicit is None else self.implicit.nodes
        values = clock.of_step(nodes, clock.start, clock.end, False, False)
        times = [on_device(value, layout, self.dtype) for value in values]
        h = on_device(h, layout, layout.real_dtype) if isinstance(h, Tensor) else h
        if self.implicit is not None:
            return self.implicit(times, h, y0, None)[:2]
        func = field.trace if torch.compiler.is_compiling() else field
        return rk_step(func, self.tableau, times, h, y0)

    def refined_end(self, t0: Numbers, t1: Numbers, h: float | Tensor, y: Tensor) -> Tensor:
        """Return the state at `t1` from several smaller steps, for `estimate_error`."""
        parts = subdivisions(self.tableau.order)
        points = [t0 + h * (part / parts) for part in range(parts)] + [t1]
        for part in range(parts):
            y = self.take(points[part], points[part + 1], h / parts, y)[0]
        return y
