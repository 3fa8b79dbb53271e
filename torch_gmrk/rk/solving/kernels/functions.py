"""A problem's `func`, its jumps and any further functions, as functions of one member."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....common.graph import without_saved_tensor_hooks
from ....compiler.lowering.arguments import Arguments
from ....compiler.lowering.elements import Coupled, Source, TooLarge
from ....compiler.lowering.lower import lower
from ....compiler.scalar.derivatives import reverse_of, with_jacobian
from ....compiler.scalar.expressions import in_order
from ....compiler.scalar.functions import Function
from ....compiler.tracing.capture import Capture, capture
from ....compiler.tracing.replay import Replay
from ....errors import NotCompiled
from ....rerun.program_run import current_run
from ...inputs.knots import current_log, with_log
from ...inputs.problem import Problem
from ...stepping.grid.jump_values import JumpValues
from ...stepping.grid.jumping import jumped
from .members import Axes, Members, possible_member_axes

_LARGEST_MEMBER = 64  # elements; the steps are written out for each of them
_LARGEST_JACOBIAN = 20_000  # operations for one member
_MOST_INDICES = 8  # sets of values for the tensors with which one trace indexes the state

_COUPLED = (
    "the members of the batch are coupled in func. Let each row of y depend on itself alone; only "
    f"a state of up to {_LARGEST_MEMBER} elements with shared steps may be coupled"
)
_TOO_LARGE = (
    f"func is too large for a kernel to pay. Kernels suit members of up to {_LARGEST_MEMBER} "
    "elements and networks of up to some 30,000 weights. A dict of arguments compiles each step "
    "instead"
)
_INDICES = "func indexes y with a tensor that keeps changing. Multiply y by a mask instead"
_HIDDEN = (
    "{} hides a part of its dependence on y from autograd, by detach, no_grad or a custom "
    "backward. Its Jacobian then needs finite differences"
)


class Further(NamedTuple):
    """A user's function besides `func` and the jumps, such as a filter's `observe`.

    Attributes:
        trace: The function to trace, called as `trace(t, x)`.
        users: The user's own callable, which `trace` wraps.
        x: A contiguous example of its argument, with the members' axes first; None for the state.
        result: An example of its result, with the members' axes first.
    """

    name: str
    trace: Callable[[Tensor, Tensor], Tensor]
    users: object
    x: Tensor | None
    result: Tensor


def checked_jacobian(function: Function, name: str) -> Function:
    """Return a function that gives the value of `function` and then its Jacobian.

    Raise `NotCompiled` if autograd would miss a part of the Jacobian, or if it is too large.
    """
    if function.hides_slopes:
        raise NotCompiled(_HIDDEN.format(name))
    found = with_jacobian(function)
    if sum(1 for _ in in_order(found.outputs)) > _LARGEST_JACOBIAN:
        raise NotCompiled(f"the Jacobian of {name} is too large for a kernel to pay")
    return found


class _JumpMap:
    """The state after one jump of each member, as a function without side effects."""

    def __init__(self, problem: Problem) -> None:
        assert problem.jumps is not None
        self._layout, self._args = problem.layout, problem.field.args
        self.update = problem.jumps.given.update
        self.values = JumpValues(problem.jumps.given, problem.layout, many_per_backward=False)

    def trace(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        """Return `y` after the jump whose index in the user's list is `row`."""
        if self.values.by_member:
            members = torch.arange(len(row), device=row.device)
            parts = self.values.of_members(row, row * len(row) + members)
        else:
            parts = self.values.of_jump(row)
        return jumped(self._layout, self.update, self.values, t, y, parts, self._args)


def _in_rows(tensor: Tensor, count: int) -> list[complex]:
    """Return the offsets of a member's elements in a tensor with one row for each member.

    They are encoded as in `Members.offsets`.
    """
    size = tensor.numel() // count
    return [complex(i, size * (count > 1)) for i in range(size)]


class Functions:
    """The lowered functions of a problem, and a cache of the kernels that call them.

    Attributes:
        further: The functions that are neither `func` nor the jumps, by name.
        trained: The positions of the arguments that can get a gradient.
        precision: The dtype whose rounding `func`'s result carries.
        kernels: For each form and variant of a solve, its kernels or the reason that it has none.
    """

    def __init__(
        self,
        captures: list[Capture],
        further: Sequence[Further],
        members: Members,
        precision: torch.dtype,
    ) -> None:
        if members.size > _LARGEST_MEMBER:
            raise TooLarge
        self.members, self.arguments, self.kernels = members, Arguments(), dict[Any, Any]()
        functions, state, count = [], members.offsets(), members.count
        layouts: list[tuple[list[complex], list[complex] | None]] = [(state, None)] * (
            len(captures) - len(further)
        )
        layouts += [
            (state if f.x is None else _in_rows(f.x, count), _in_rows(f.result, count))
            for f in further
        ]
        for number, ((trace, tensors), (given, results)) in enumerate(
            zip(captures, layouts, strict=True)
        ):
            assert trace.recording is not None
            own = [[1j if x.shape and count > 1 else 0] for x in trace.recording.inputs]
            source = Source(self.arguments, number, Replay(tensors))
            functions.append(
                lower(trace.recording, source, count, [own[0], given, *own[2:]], 1, results)
            )
        first = len(functions) - len(further)
        self.func, self.jump = functions[0], functions[1] if first > 1 else None
        self.further = {f.name: x for f, x in zip(further, functions[first:], strict=True)}
        # These functions need not be defined where data are missing.
        for function in self.further.values():
            function.guarded = True
        effects = [x for f in functions if torch.is_grad_enabled() for x in reverse_of(f).effects]
        self.trained, self.precision = self.arguments.changed_by(effects), precision

    @cached_property
    def with_jacobian(self) -> Function:
        """A lowered function that returns the value of `func` and then its Jacobian."""
        return checked_jacobian(self.func, "func")


def _lowered(
    captures: list[Capture],
    further: Sequence[Further],
    candidates: list[Members],
    precision: torch.dtype,
) -> Functions | str:
    """Lower the functions with the first of the `candidates` for the members that works.

    If none does, return the reason as a string.
    """
    causes = []
    for members in candidates:
        try:
            return Functions(captures, further, members, precision)
        except (Coupled, TooLarge) as error:
            causes.append(_COUPLED if isinstance(error, Coupled) else _TOO_LARGE)
        except NotCompiled as error:
            return str(error)
    return causes[0]


def _captured(problem: Problem, t: Tensor, further: Sequence[Further]) -> list[Capture]:
    """Trace `func`, then the jumps if there are any, and then the `further` functions."""
    field, layout, jumps = problem.field, problem.layout, problem.jumps
    with_gradient = torch.is_grad_enabled()
    # A custom autograd function is traced with its backward only if an input needs a gradient.
    y = problem.y0.detach().clone(memory_format=torch.contiguous_format)
    y.requires_grad_(with_gradient)
    form = (*layout.shapes, layout.dtype, layout.per_sample, t.dtype, with_gradient)
    found = [capture(field.trace, (t, y), field.func, form)]
    if jumps is not None and len(jumps.listed):
        jump = _JumpMap(problem)
        row = y.new_zeros(layout.lead if jump.values.by_member else (), dtype=torch.int64)
        own = (*form, jumps.listed.shape, jump.values.by_member)
        found.append(capture(jump.trace, (t, y, row), jump.update or _JumpMap.trace, own))
    for name, trace, users, x, result in further:
        x = y if x is None else x.detach().requires_grad_(with_gradient)
        try:
            found.append(capture(trace, (t, x), users, (*form, name, result.shape), result))
        except NotCompiled as error:
            raise NotCompiled(str(error).replace("func ", f"{name} ", 1)) from None
    return found


def functions_of(
    problem: Problem, t: Tensor, further: Sequence[Further], member_axes: tuple[Axes, ...] | None
) -> tuple[Functions, list[Tensor], list[Tensor]]:
    """Return the lowered functions, their arguments' values, and the tensors that they capture.

    The arguments are computed from the captured tensors. `t` is the first time, as `func` sees it.
    `member_axes` lists the axes to try for the members; None tries all. Raise `NotCompiled` if a
    function cannot be lowered.
    """
    with without_saved_tensor_hooks():  # only the first of a checkpoint's two runs would trace
        captures = with_log(None, _captured, problem, t, further)
    notes, log = captures[0].trace.notes, current_log()
    if not notes.get("is quiet") or current_run() is not None or (log is not None and log.called):
        has_warned = problem.field.rehearse(t, problem.y0)
        notes["is quiet"] = not (has_warned or log is None or log.seen())
        notes["precision"] = problem.field.precision

    variants = notes.setdefault((member_axes, *(x.trace for x in captures[1:])), [])
    tensors = [x.tensors for x in captures]
    for number in range(_MOST_INDICES):
        if number == len(variants):
            candidates = [
                Members(problem.layout, x)
                for x in member_axes or possible_member_axes(problem.layout)
            ]
            with without_saved_tensor_hooks():
                variants.append(_lowered(captures, further, candidates, notes["precision"]))
        if isinstance(variants[number], str):
            raise NotCompiled(variants[number])
        values = variants[number].arguments.values(tensors)
        if values is not None:
            return variants[number], values, [x for each in tensors for x in each]
    raise NotCompiled(_INDICES)
