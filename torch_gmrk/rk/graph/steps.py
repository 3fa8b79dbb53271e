"""The compiled loops over steps: along a grid, under control, and backwards for the gradient.

A forward loop fills a table of shape (steps, 2 + stages, *state): each step's start, its end and
its stages. The outputs are read from that table outside the graph.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...common.compat import has_no_storage
from ..autograd.first_order import refuse_second_derivative
from ..autograd.graph import without_saved_tensor_hooks
from ..explicit.fallback import NotCompiled
from ..grid.clock import Clock
from ..grid.namespaces import TENSORS
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..methods.step import Derivative, rk_step
from ..methods.tableau import Tableau
from ..stepping.controller import Controller
from .attempt import CONTROLS, Attempter, Position
from .capture import Capture, summary
from .compiled_loop import Body, CompiledLoop, Tensors, padded, repeat_eagerly, row_of

_MOST_ROWS, _TABLE_BYTES = 256, 2**23

_NO_SECOND = "A compiled solve has first derivatives only; leave options['compile'] out."


def _step(
    func: Derivative, tableau: Tableau, times: Tensor, h: Tensor, y: Tensor, k: Any, y0: Tensor
) -> list[Tensor]:
    """A row of the table. A member whose size is zero stays, and `func` sees its initial value."""
    if h.ndim == 0:
        y1, stages = rk_step(func, tableau, times.unbind(), h, y, k)
        return [y, y1, *stages]
    y1, stages = rk_step(func, tableau, times.unbind(), h, torch.where(h != 0, y, y0), k)
    return [y, torch.where(h != 0, y1, y), *stages]


class StepLoops:
    """The loops of one solve. Each is compiled once for a trace of `func` and a method."""

    def __init__(self, problem: Problem, capture: Capture, time_dtype: torch.dtype) -> None:
        self._tableau, self._tolerance, self._layout = (
            problem.tableau,
            problem.tolerance,
            problem.layout,
        )
        self._func, self._tensors, self._time_dtype = *capture, time_dtype
        self._trained = [i for i, x in enumerate(capture.tensors) if x.requires_grad]
        needed = bool(self._trained) or problem.y0.requires_grad
        self.differentiated = needed and torch.is_grad_enabled()
        if self.differentiated:  # a program may refill its inputs before the backward pass
            self._tensors = [
                x if x.requires_grad or isinstance(x, nn.Parameter) else x.clone()
                for x in capture.tensors
            ]
        self._constants = [x.detach() for x in (problem.y0.contiguous(), *self._tensors)]
        for i in self._func.by_columns:
            self._constants[1 + i] = self._constants[1 + i].t().contiguous().t()
        row_bytes = problem.y0.nbytes * (2 + len(problem.tableau.c))
        self.capacity = max(1, min(_MOST_ROWS, _TABLE_BYTES // row_bytes))

    def _loop(
        self, kind: object, body: Body, carried: Tensors, constants: Tensors
    ) -> Callable[[int], tuple[Tensors, Tensors]]:
        key, loops = (kind, self._tableau.c, self._tableau.b), self._func.loops
        if key not in loops:
            try:
                with without_saved_tensor_hooks():
                    loops[key] = CompiledLoop(body, carried, constants, self.capacity)
            except Exception as error:
                loops[key] = (
                    f"the compiler failed ({summary(error)}). On a CPU it needs a C++ compiler"
                )
        if isinstance(loops[key], str):
            raise NotCompiled(loops[key])
        return functools.partial(loops[key], carried=carried, constants=constants)

    def along(self, times: Tensor, sizes: Tensor, y: Tensor, k: Tensor | None) -> Tensor:
        """The table of the steps with these times and sizes. `k` is None unless they share it."""

        def body(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            (y, *k), (times, sizes, y0, *tensors) = carried, constants
            func, h = functools.partial(self._func, tensors), row_of(sizes, count)
            row = _step(func, self._tableau, row_of(times, count), h, y, k[0] if k else None, y0)
            return count >= 0, [row[1], row[-1]][: len(carried)], [row]

        carried = [x.detach().contiguous() for x in (y, k) if x is not None]
        constants = [padded(times, self.capacity), padded(sizes, self.capacity), *self._constants]
        return self._loop("along", body, carried, constants)(len(times))[1][0]

    def _controlled_loop(
        self, kind: str, body: Body, carried: Tensors, span: Tensor, controls: Tensor
    ) -> Callable[[int], tuple[Tensors, Tensors]]:
        assert self._tolerance is not None
        rtol, atol = self._tolerance.rtol.contiguous(), self._tolerance.atol.contiguous()
        constants = [span, controls, rtol, atol, *self._constants]
        return self._loop((kind, rtol.shape, atol.shape), body, carried, constants)

    def _controlled_parts(self, constants: Tensors) -> tuple[Attempter, Derivative, Tensor]:
        """The attempter, `func` and `y0`, from the constants of `_controlled_loop`."""
        tolerance: Any = copy.copy(self._tolerance)
        span, controls, tolerance.rtol, tolerance.atol, y0, *tensors = constants
        options = Options(**dict(zip(CONTROLS, controls.unbind(), strict=True)))  # type: ignore[arg-type]
        controller = Controller(options, self._tableau.order, TENSORS)
        start, end, sign = span.unbind()
        clock = Clock(start, end, sign, self._time_dtype)
        attempter = Attempter(self._tableau, tolerance, controller, clock)
        return attempter, functools.partial(self._func, tensors), y0

    def start(self, span: Tensor, controls: Tensor) -> tuple[Position, Tensor]:
        """The first stage, the first attempt's size and `max_step`, from a loop of one turn."""

        def body(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            attempter, func, y0 = self._controlled_parts(constants)
            start = attempter.start(func, y0)
            longest: Any = attempter.controller.options.max_step
            if self.differentiated:
                longest = attempter.longest_step(func, start)
            return count >= 0, [*start, longest], []

        t, y0 = span.select(0, 0), self._constants[0]
        carried = *Position(t, t, t, y0, y0), controls.select(0, 0)
        loop = self._controlled_loop(f"start {self.differentiated}", body, carried, span, controls)
        *position, longest = loop(1)[0]
        return Position(*position), longest

    def controlled(
        self, limit: int, now: Position, span: Tensor, controls: Tensor
    ) -> tuple[Position, Tensors]:
        """Up to `limit` attempts: the time after each, their times and sizes, and their table."""

        def body(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            (attempter, func, y0), before = self._controlled_parts(constants), Position(*carried)
            end = attempter.clock.end
            after, times, size, stages = attempter(func, before, y0, before.t < end)
            active = after.t < end
            going = active.any() & ~(active & ~attempter.can_attempt(after)).any()
            return going, list(after), [[after.t], times, [size], [before.y, after.y, *stages]]

        loop = self._controlled_loop("controlled", body, now, span, controls)
        carried, (ends, times, sizes, table) = loop(limit)
        return Position(*carried), (ends, times, sizes.squeeze(1), table)

    def backwards(self, times: Tensor, sizes: Tensor, table: Tensor, grad: Tensor) -> Tensors:
        """The gradients of the first state and of the trained tensors, given that of the table."""

        def body(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            last, *tables = constants[:5]
            times, h, y, grad = (row_of(table, last - count) for table in tables)
            y0, *tensors = (x.detach() for x in constants[5:])
            inputs = [
                x.requires_grad_() for x in (y.detach(), *(tensors[i] for i in self._trained))
            ]
            with torch.enable_grad():
                func = functools.partial(self._func, tensors)
                row = _step(func, self._tableau, times, h, inputs[0], None, y0)
            grads = list(grad.unbind(0))
            grads[1] = grads[1] + carried[0]
            used = [pair for pair in zip(row, grads, strict=True) if pair[0].requires_grad]
            outputs, seeds = zip(*used, strict=True)
            of_y, *found = torch.autograd.grad(outputs, inputs, seeds, allow_unused=True)
            self._func.unused = [x is None for x in found]
            sums = [x if y is None else x + y for x, y in zip(carried[1:], found, strict=True)]
            return count >= 0, [x.contiguous() for x in (of_y, *sums)], []

        starts, trained = table.select(1, 0), [self._tensors[i] for i in self._trained]
        carried = [x.new_zeros(x.shape) for x in (self._constants[0], *trained)]
        last = torch.scalar_tensor(len(times) - 1, dtype=torch.int64, device=table.device)
        if has_no_storage(grad):  # it stands for many, which generated code cannot take
            constants = [last, times, sizes, starts, grad, *self._constants]
            return repeat_eagerly(body, len(times), carried, constants)
        tables = [padded(x.detach(), self.capacity) for x in (times, sizes, starts, grad)]
        loop = self._loop("backwards", body, carried, [last, *tables, *self._constants])
        return loop(len(times))[0]

    def prepare_backwards(self) -> None:
        """Compile it now, over no steps: in the backward pass it would be too late to fall back."""
        known = self._func.loops.get(("backwards", self._tableau.c, self._tableau.b))
        if not isinstance(known, CompiledLoop):
            y, layout, width = self._constants[0], self._layout, len(self._tableau.c)
            times = y.new_zeros(0, width, *layout.lead, dtype=self._time_dtype)
            table = y.new_zeros(0, 2 + width, *y.shape)
            with torch.no_grad():
                self.backwards(times, y.new_zeros((0, *layout.member_shape)), table, table)

    def linked(self, times: Tensor, sizes: Tensor, table: Tensor, y: Tensor) -> Tensor:
        """`table`, with the derivative that backpropagation through its steps from `y` gives."""
        if not self.differentiated:
            return table
        return _Link.apply(self, times, sizes, table, y, *self._tensors)

    def spread(self, gradients: Tensors) -> list[Tensor | None]:
        """Those of the trained tensors, among all that `func` reads."""
        found: list[Tensor | None] = [None] * len(self._tensors)
        for i, grad, unused in zip(self._trained, gradients, self._func.unused, strict=True):
            found[i] = None if unused else grad
        return found


class _Link(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, loops: StepLoops, times: Tensor, sizes: Tensor, table: Tensor, *inputs: Tensor
    ) -> Tensor:
        table = table.clone()  # or the unused rows would live as long as the graph
        ctx.loops = loops
        ctx.save_for_backward(times, sizes, table, *inputs)  # which notices a later write
        return table

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        times, sizes, table, *inputs = ctx.saved_tensors
        with torch.no_grad():
            of_y, *others = ctx.loops.backwards(times, sizes, table, grads[0])
        found = [
            None if x is None else refuse_second_derivative(x, [*inputs, *grads], _NO_SECOND)
            for x in (of_y, *ctx.loops.spread(others))
        ]
        return None, None, None, None, *found
