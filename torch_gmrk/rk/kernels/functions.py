"""A problem's `func` and jumps, as functions of one member."""

from typing import Any

import torch
from torch import Tensor

from ...compiler.lowering.arguments import Arguments
from ...compiler.lowering.elements import Coupled, Source, TooLarge
from ...compiler.lowering.lower import lower
from ...compiler.scalar.derivatives import reverse_of
from ...compiler.tracing.capture import Capture, capture
from ...compiler.tracing.replay import Replay
from ...errors import NotCompiled
from ..autograd.graph import without_saved_tensor_hooks
from ..grid.jump_values import JumpValues
from ..grid.jumping import jumped
from ..inputs.knots import current_log, with_log
from ..inputs.problem import Problem
from ..rerun.program_run import current_run
from .members import Members, ways_to_cut

_LARGEST_MEMBER = 64  # elements; the steps are written out for each of them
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


class _JumpMap:
    """The state after one jump of each member, as a function without side effects."""

    def __init__(self, problem: Problem) -> None:
        assert problem.jumps is not None
        self._layout, self._args = problem.layout, problem.field.args
        self.update = problem.jumps.given.update
        self.values = JumpValues(problem.jumps.given, problem.layout, many_per_backward=False)

    def trace(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        if self.values.by_member:
            members = torch.arange(len(row), device=row.device)
            parts = self.values.of_members(row, row * len(row) + members)
        else:
            parts = self.values.of_jump(row)
        return jumped(self._layout, self.update, self.values, (t, y, parts), self._args)


class Functions:
    """The lowered functions of a problem, and the kernels that have been made with them.

    Attributes:
        trained: The positions of the arguments that can get a gradient.
    """

    def __init__(self, problem: Problem, captures: list[Capture], members: Members) -> None:
        if members.size > _LARGEST_MEMBER:
            raise TooLarge
        self.members, self.arguments, self.kernels = members, Arguments(), dict[Any, Any]()
        functions, state = [], members.offsets()
        for number, (trace, tensors) in enumerate(captures):
            assert trace.recording is not None
            own = [[1j if x.shape and members.count > 1 else 0] for x in trace.recording.inputs]
            source = Source(self.arguments, number, Replay(tensors))
            functions.append(
                lower(trace.recording, source, members.count, [own[0], state, *own[2:]], 1)
            )
        self.func, self.jump = functions[0], functions[1] if len(functions) > 1 else None
        effects = [x for f in functions for x in reverse_of(f).effects if torch.is_grad_enabled()]
        self.trained = self.arguments.changed_by(effects)


def _lowered(problem: Problem, captures: list[Capture]) -> Functions | str:
    """Return the functions for the first way of cutting the state that works, or else the cause."""
    causes = []
    for members in ways_to_cut(problem.layout):
        try:
            return Functions(problem, captures, members)
        except (Coupled, TooLarge) as error:
            causes.append(_COUPLED if isinstance(error, Coupled) else _TOO_LARGE)
        except NotCompiled as error:
            return str(error)
    return causes[0]


def _captured(problem: Problem, t: Tensor) -> list[Capture]:
    field, layout, jumps = problem.field, problem.layout, problem.jumps
    with_gradient = torch.is_grad_enabled()
    # A custom autograd function is traced with its backward only if an input needs a gradient.
    y = problem.y0.detach().contiguous().requires_grad_(with_gradient)
    form = (*layout.shapes, layout.dtype, layout.per_sample, t.dtype, with_gradient)
    found = [capture(field.trace, (t, y), field.func, form)]
    if jumps is not None and len(jumps.listed):
        jump = _JumpMap(problem)
        row = torch.zeros(layout.lead if jump.values.by_member else (), dtype=torch.int64)
        form += (jumps.listed.shape, jump.values.by_member)
        found.append(capture(jump.trace, (t, y, row), jump.update or _JumpMap.trace, form))
    return found


def functions_of(problem: Problem, t: Tensor) -> tuple[Functions, list[Tensor]]:
    """Return the functions and their arguments' present values. It raises `NotCompiled`.

    `t` is the first time, as `func` sees it.
    """
    with without_saved_tensor_hooks():  # only the first of a checkpoint's two runs would trace
        captures = with_log(None, _captured, problem, t)
    notes = captures[0].trace.notes
    if not notes.get("is quiet") or current_run() is not None:
        has_warned, log = problem.field.rehearse(t, problem.y0), current_log()
        notes["is quiet"] = not (has_warned or log is None or log.seen())

    variants = notes.setdefault(captures[-1].trace if len(captures) > 1 else None, [])
    tensors = [x.tensors for x in captures]
    for number in range(_MOST_INDICES):
        if number == len(variants):
            with without_saved_tensor_hooks():
                variants.append(_lowered(problem, captures))
        if isinstance(variants[number], str):
            raise NotCompiled(variants[number])
        values = variants[number].arguments.values(tensors)
        if values is not None:
            return variants[number], values
    raise NotCompiled(_INDICES)
