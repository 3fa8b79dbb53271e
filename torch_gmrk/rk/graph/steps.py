"""The compiled loops over steps: along a grid, under control, and backwards for the gradient.

A forward loop fills a table of shape (steps, 2 + stages, *state): each step's start, its end and
its stages. The outputs are read from that table outside the graph.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from ..stepping.attempt import Carry, Rules
from ..stepping.controller import Controller
from .backend import CONTROLS, TracedAttempts, TracedBackend, tensors_of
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


class Settings(NamedTuple):
    """What a controlled loop is told of its solve. The tensors are float64.

    Attributes:
        span: Each member's first and last forward time, and its direction.
        controls: The values of `CONTROLS`.
        tables: The stops and then the breaks, as far as there are any.
    """

    span: Tensor
    controls: Tensor
    tables: list[Tensor]
    rules: Rules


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
        return self._loop(("along", len(carried)), body, carried, constants)(len(times))[1][0]

    def _controlled_loop(
        self, kind: str, body: Body, carried: Tensors, settings: Settings
    ) -> Callable[[int], tuple[Tensors, Tensors]]:
        constants = self._controlled_constants(settings)
        shapes = tuple(x.shape for x in constants[: 4 + len(settings.tables)])
        return self._loop((kind, shapes, settings.rules), body, carried, constants)

    def _controlled_constants(self, settings: Settings) -> list[Tensor]:
        assert self._tolerance is not None
        rtol, atol = self._tolerance.rtol.contiguous(), self._tolerance.atol.contiguous()
        return [settings.span, settings.controls, rtol, atol, *settings.tables, *self._constants]

    def attempts(self, settings: Settings, constants: Tensors | None = None) -> TracedAttempts:
        """Return the attempts of a solve; inside a loop's body, on the `constants` that it got."""
        tolerance: Any = copy.copy(self._tolerance)
        constants = self._controlled_constants(settings) if constants is None else constants
        (span, controls, tolerance.rtol, tolerance.atol), count = (
            constants[:4],
            len(settings.tables),
        )
        (stops, breaks), (y0, *tensors) = (
            [*constants[4:][:count], None, None][:2],
            constants[4 + count :],
        )
        numbers: Any = dict(zip(CONTROLS, controls.unbind(), strict=True))
        options = Options(**numbers, max_num_steps=math.inf)  # the host keeps the budget
        controller = Controller(options, self._tableau.order, TENSORS)
        start, end, sign = span.unbind()
        clock = Clock(start, end, sign, self._time_dtype)
        backend = TracedBackend(self._layout, clock, self._tableau.c, (stops, breaks, None), True)
        func, plain = (
            functools.partial(x, tensors) for x in (self._func, self._func.by_operations)
        )
        return TracedAttempts(
            func, y0, self._tableau, tolerance, controller, backend, settings.rules, plain
        )

    def start(self, settings: Settings, first_step: float | None) -> Carry:
        """Return the first carry. Its stage and its size come from a loop of one turn."""

        def body(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            attempts = self.attempts(settings, constants)
            return count >= 0, list(attempts.first_stage_and_size(attempts.func)), []

        t, y0 = settings.span.select(0, 0), self._constants[0]
        k, h = self._controlled_loop("start", body, (y0, t), settings)(1)[0]
        h = h if first_step is None else torch.full_like(h, first_step)
        return self.attempts(settings).start(y0, k, h, t == t)

    def controlled(self, limit: int, now: Carry, settings: Settings) -> tuple[Carry, Tensors]:
        """Make up to `limit` attempts, and stop early if a member fails.

        Returns the carry, the time after each attempt, their times and sizes, and their table. A
        member that did not move has a size of zero, and its first time for all its stages.
        """

        def body(count: Tensor, carried: Tensors, constants: Tensors) -> Any:
            attempts = self.attempts(settings, constants)
            before = attempts.restore(now, carried)
            after = attempts.attempter.attempt(before)
            step, failed = after.step, after.control.failed ^ before.control.failed
            assert step is not None and step.moved is not None
            moved, first = step.t1 > step.t0, attempts.backend.seen(attempts.backend.start)
            times = [torch.where(moved, t, first) for t in step.times]
            size, *stages = (torch.where(step.moved, x, 0.0) for x in (step.h, *step.stages))
            going = after.control.active.any() & ~failed.any()
            return (
                going,
                tensors_of(after),
                [[step.t1], times, [size], [before.y, after.y, *stages]],
            )

        loop = self._controlled_loop("controlled", body, tensors_of(now), settings)
        carried, (ends, times, sizes, table) = loop(limit)
        return self.attempts(settings).restore(now, carried), (ends, times, sizes.squeeze(1), table)

    def idle_at(self, y: Tensor) -> None:
        """From now on, and in the backward pass, `func` sees `y` for members that do not move."""
        self._constants[0] = y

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
