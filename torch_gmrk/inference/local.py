"""`calibration="local"`, the paper's rule: sigma is the q-th derivative of a step's mean.

Squares are never formed, so the result has the dtype's whole range.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ..common.arithmetic import hypot, hypot_for, nonzero_floor, remove_floor
from ..common.hints import Numbers
from ..common.tensors import Array, host_tensor, take_rows, upload
from ..gp.kernel import Nodes, end_stddev
from ..gp.stepwise import Stepwise, share_of_end
from ..rk.inputs.problem import Problem
from ..rk.methods.tableau import Tableau
from ..rk.solving.loop.dense import DenseOutput
from ..rk.solving.loop.rows import Rows, output_row_index
from ..rk.step import Step, combine
from ..rk.stepping.control.stepper import Stepper
from .solution import ErrorBars, Query


def step_error(tableau: Tableau, stages: Sequence[Tensor], h: Numbers, unit: float) -> Tensor:
    """Return `unit * sigma * |h|^(q + 1/2)` for one step, up to its sign."""
    terms = tableau.top_derivative
    top = combine(terms, stages)
    return (top.abs() if top.is_complex() else top) * (abs(h) ** 1.5 * (terms.weight * unit))


@dataclass
class LocalScale:
    """The error bars of the local calibration.

    `full` is the stddev of each step's own error at its end. `carried` is that of the summed errors
    of all earlier steps, or None if errors do not accumulate. Both have a row for each step or, if
    `at_outputs`, the rows of `Rows.pop_states`.
    """

    nodes: Nodes
    carried: Tensor | None
    full: Tensor
    at_outputs: bool = False
    per_sample: bool = False

    @classmethod
    def of_dense_output(cls, dense_output: DenseOutput, accumulate: bool) -> Self:
        tableau, like = dense_output.tableau, dense_output.stages.real
        sizes = torch.nn.functional.pad(host_tensor(dense_output.grid.sizes()), (0, 0, 0, 1))
        h = upload(sizes[: len(like), :, None], like.device, like.dtype)
        full = step_error(tableau, dense_output.stages.unbind(2), h, end_stddev(tableau.nodes))
        if not accumulate:
            return cls(tableau.nodes, None, full)
        errors, add = full.unbind(), hypot_for(full)
        carried = [nonzero_floor(torch.zeros_like(errors[0]))]
        for error in errors[:-1]:
            carried.append(add(carried[-1], error))
        return cls(tableau.nodes, torch.stack(carried), full)

    def at(self, query: Query, mean: Tensor) -> ErrorBars:
        where = query.where
        rows: Array | None = where.step
        if self.at_outputs:
            rows = None if self.per_sample else output_row_index(where.step)
        full = self.full if rows is None else take_rows(self.full, rows)
        share = share_of_end(self.nodes, where.position, where.theta).unsqueeze(-1)
        within = full * upload(share, full.device, full.dtype)
        place = self.nodes, where.step, where.position, where.theta
        if self.carried is None:
            return ErrorBars(within.abs(), Stepwise(*place))
        carried = nonzero_floor(self.carried)
        carried = carried if rows is None else take_rows(carried, rows)
        stddev = remove_floor(hypot(carried, within))
        return ErrorBars(stddev, Stepwise(*place, None, carried, full))


@dataclass
class _GridTotals:
    """The stddev of the summed errors, for outputs that all lie on grid points."""

    nodes: Nodes
    totals: Tensor  # in the rows of `Rows.pop_states`

    def at(self, query: Query, mean: Tensor) -> ErrorBars:
        where = query.where
        totals = take_rows(self.totals, output_row_index(where.step))
        # Seen as the start of the next step, a grid point has inherited all its error.
        step, start = where.step + (where.position == 1), np.zeros_like(where.position)
        nothing = totals.new_zeros(()).expand_as(totals)
        correlation = Stepwise(self.nodes, step, start, start, None, totals, nothing)
        return ErrorBars(remove_floor(totals), correlation)


class StepScales:
    """A listener that accumulates the stddev of the step errors, and keeps it at the outputs.

    Unlike the listeners that keep states, it has to work in every step when errors accumulate. If
    all outputs lie on a fixed grid, it keeps only the total, which halves its memory.
    """

    tensor_attributes = ("_carried", "_output_rows")

    def __init__(self, problem: Problem, stepper: Stepper, accumulate: bool, detach: bool) -> None:
        self.layout, self.tableau, self.detach = problem.layout, problem.tableau, detach
        self._unit = end_stddev(problem.tableau.nodes)
        self._zeros = torch.zeros_like(problem.y0, dtype=problem.layout.real_dtype)
        self._hypot = hypot_for(self._zeros)
        self._carried = nonzero_floor(self._zeros) if accumulate else None
        self._on_grid = accumulate and not (self.tableau.adaptive or self.layout.per_sample)
        if self._on_grid:
            grid, times = stepper.grid(), problem.times.values[1:]
            self._on_grid = grid.tangent is None and bool(np.isin(times, grid.points[1:]).all())
        self._output_rows = Rows(len(problem.times.values), problem.layout.batch)

    def __call__(self, step: Step) -> None:
        carried, outputs = self._carried, step.outputs
        if carried is None and outputs is None:
            return
        stages, h = step.stages, step.h
        if self.detach:
            stages, h = [k.detach() for k in stages], h.detach() if isinstance(h, Tensor) else h
        full = step_error(self.tableau, stages, h, self._unit)
        if step.moved is not None:
            full = torch.where(step.moved, full, 0.0)
        if carried is not None:
            self._carried = self._hypot(carried, full)
        if outputs is not None:
            kept = {"total": self._carried} if self._on_grid else {"full": full, "carried": carried}
            self._output_rows.keep(outputs.slots, outputs.members, **kept)

    def uncertainty(self) -> LocalScale | _GridTotals:
        """Return the error bars from what was kept. Call it only once."""

        def table(name: str) -> Tensor:
            return self._output_rows.pop_states(name, self._zeros, self.layout)

        if self._on_grid:
            return _GridTotals(self.tableau.nodes, table("total"))
        full, carried = table("full"), None if self._carried is None else table("carried")
        return LocalScale(self.tableau.nodes, carried, full, True, self.layout.per_sample)


def average_scale(dense_output: DenseOutput) -> tuple[Tensor, float]:
    """Return the root mean square of sigma over the steps, as a tensor (1, size) and a factor.

    The two are to be multiplied. The factor stays a Python float, whose range is wider.
    """
    tableau, like = dense_output.tableau, dense_output.stages.real
    sizes = abs(dense_output.grid.points[1:] - dense_output.grid.points[:-1])
    longest, q = float(sizes.max()), tableau.order
    factors = (longest / host_tensor(dense_output.grid.sizes()).abs()) ** (q - 1)
    tops = step_error(tableau, dense_output.stages.unbind(2), 1.0, 1.0)
    tops = tops * upload(factors[..., None], like.device, like.dtype)
    peak = nonzero_floor(tops.detach().abs().amax(0))
    unit = longest ** (1 - q) / len(sizes) ** 0.5
    return peak * torch.linalg.vector_norm(tops / peak, dim=0), unit
