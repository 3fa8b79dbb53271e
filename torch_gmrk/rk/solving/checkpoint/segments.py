"""Backpropagation in square-root memory: a solve is cut into segments, each replayed in backward.

A segment is first taken under autograd like any other code. It is then stored in the first of these
ways that gives exactly backpropagation's result:

1. Its graph is dropped, and one node with named inputs stands for it.
2. `torch.utils.checkpoint` keeps the graph's nodes and drops their tensors. That serves hooks in
   `func`, FSDP, and code whose inputs cannot be seen. It saves less: the nodes are linear in the
   steps, and they fragment the heap.
3. Its graph is kept. This is for a `func` that needs the second way but also calls autograd, since
   each of its own backward passes would replay the segment.
"""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from ....common.graph import ancestry, edge
from ....common.tensors import has_tangent
from ....common.user_code import warn
from ....rerun.buffers import SavedBuffers
from ....rerun.generators import SavedGenerators
from ....rerun.modes import SavedModes
from ....rerun.modules import watching_modules
from ...inputs.knots import current_log, with_log
from ...inputs.problem import Problem
from ...inputs.state import leaves
from ...stepping.control.stepper import snapshot
from .carried import CarriedTensors
from .fingerprint import Fingerprint
from .inputs import InputTracker, Substitution
from .recompute import recomputed

# Called with a list of a stepper and then its listeners, and the most steps to take (None for all).
TakeSteps = Callable[[Sequence[Any], int | None], None]

_CHANGED = (
    "With checkpoint=True, func runs again during backward, and it did something else than in the "
    "forward pass. Do not change func, what it closes over or its train/eval mode between the two "
    "(pass per-call tensors in args), and let it draw from the default generators only. "
    "Or turn checkpoint off."
)
_RETAINED_TOO_LATE = (
    "retain_grad() was called after the solve on a tensor that func or a callback had stored. With "
    "checkpoint=True the gradient no longer passes through that tensor. Call retain_grad() where "
    "the tensor is stored, or turn checkpoint off."
)
_NOTHING_SAVED = (
    "checkpoint=True saves no memory for this func: it calls autograd or torch.func, and also "
    "registers hooks or passes trainable tensors to compiled, scripted or custom autograd code. "
    "The gradients are exact. For less memory, use odeint_adjoint."
)


class _Segment:
    """Up to `length` consecutive steps, with the saved state that is needed to replay them."""

    def __init__(
        self,
        problem: Problem,
        take_steps: TakeSteps,
        participants: Sequence[object],
        length: int,
        buffers: SavedBuffers,
    ) -> None:
        self._take_steps, self._length = take_steps, length
        self._snapshots = [snapshot(x) for x in participants if hasattr(x, "tensor_attributes")]
        self.state = CarriedTensors(self._snapshots).in_graph()
        self._modes = SavedModes(problem.layout.device)
        self._signals = current_log()
        self._generators = SavedGenerators([problem.layout.device])
        self._buffers, self._known = buffers, [problem.field.func, *leaves(problem.field.args)]
        self._precision = problem.layout.func_precision()
        self._fingerprint = Fingerprint()
        self._inputs: list[Tensor] = []
        self._operations = 0
        self._stored_by_func: list[weakref.ref[Tensor]] = []

    def _take(self, participants: Sequence[object], fingerprint: Fingerprint) -> None:
        with_log(self._signals, self._take_steps, [*participants, fingerprint], self._length)
        fingerprint.finish()

    def _take_first_time(self, participants: Sequence[object]) -> None:
        with self._modes.restored(), watching_modules(self._buffers.add, self._known):
            self._take(participants, self._fingerprint)

    def take_tracked(
        self, participants: Sequence[object], tracker: InputTracker, drop: bool
    ) -> bool:
        """Take the steps, and return whether their graph can be dropped.

        If it can and `drop` is set, replace the graph with one node that replays the steps.
        """
        carried = CarriedTensors(participants)
        with tracker:
            self._take_first_time(participants)
        outputs = carried.computed_since(self.state)
        if not outputs or any(map(has_tangent, outputs)):
            return True
        dependencies = tracker.dependencies(outputs)
        if dependencies is None or tracker.bound_to_graph:
            return False
        if not drop:
            return True

        values = [x.detach() for x in outputs]
        carried.replace(outputs, values)
        del outputs
        self._stored_by_func = tracker.release()
        self._inputs = [x for each in dependencies.candidates if (x := each()) is not None]
        self._operations = dependencies.operations
        if self._inputs:
            carried.replace(values, recomputed(self._recompute, values, self._inputs))
        return True

    def _recompute(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Replay the steps from stand-ins for the segment's inputs, and return its outputs."""
        if any(x is not None and x.retains_grad for x in (ref() for ref in self._stored_by_func)):
            raise RuntimeError(_RETAINED_TOO_LATE)
        participants = list(map(snapshot, self._snapshots))
        carried = CarriedTensors(participants)
        carried.replace(self._inputs, inputs)
        start = carried.in_graph()
        self._replay(participants, Substitution(self._inputs, inputs))

        outputs = carried.computed_since(start)
        graph = ancestry(outputs, set(map(edge, inputs)))
        # A leaf that `func` made and stored is an input, but the replay makes its own.
        made_by_func = {id(reference()) for reference in self._stored_by_func}
        pairs = zip(self._inputs, inputs, strict=True)
        needed = {edge(stand_in) for x, stand_in in pairs if id(x) not in made_by_func}
        if not needed <= graph.ends or len(graph.operations) != self._operations:
            raise RuntimeError(_CHANGED)
        return outputs

    def take_with_torch_checkpoint(self, participants: Sequence[object]) -> None:
        """Take the steps under `torch.utils.checkpoint`, the second way in this module's list."""
        first_run = [participants]  # emptied, so that the graph does not keep the stepper alive

        def run() -> None:
            # TorchScript's optimiser changes what a function saves from one call to the next.
            with torch.jit.optimized_execution(False):
                if first_run:
                    self._take_first_time(first_run.pop())
                else:
                    self._replay(list(map(snapshot, self._snapshots)), contextlib.nullcontext())

        with set_checkpoint_early_stop(False):  # a replay is checked at its end
            checkpoint(run, use_reentrant=False, preserve_rng_state=False)

    def _replay(
        self,
        participants: Sequence[object],
        substitution: contextlib.AbstractContextManager[object],
    ) -> None:
        """Repeat the steps with the saved modes, generators and buffers. Raise if they differ."""
        fingerprint = Fingerprint()
        with (
            self._modes.restored(),
            self._generators.restored(),
            self._buffers.restored(),
            substitution,
        ):
            self._take(participants, fingerprint)
        if not self._fingerprint.matches(fingerprint, self._precision):
            raise RuntimeError(_CHANGED)


def _segments(
    problem: Problem, take_steps: TakeSteps, participants: Sequence[Any]
) -> Iterator[_Segment]:
    """Yield segments of growing length until the stepper is done.

    N steps make about 4 sqrt(N) segments, of at most sqrt(N) / 2 steps. They are short because a
    step's graph takes many times the memory of the one state that a segment keeps.
    """
    buffers = None
    for count in itertools.count():
        if participants[0].done:
            return
        buffers = SavedBuffers(buffers)
        yield _Segment(problem, take_steps, participants, 1 + count // 8, buffers)


def run_in_segments(problem: Problem, take_steps: TakeSteps, participants: Sequence[Any]) -> None:
    """Run a stepper, `participants[0]`, and its listeners to the end, with checkpointing."""
    segments = _segments(problem, take_steps, participants)
    expected: dict[int, Tensor] = {}
    differentiates = False
    for index, segment in enumerate(segments):
        tracker = InputTracker(segment.state, expected.values())
        # The first step keeps its graph, since `func` may compute something there and cache it.
        droppable = segment.take_tracked(participants, tracker, drop=index > 0)
        differentiates |= tracker.differentiates
        expected |= tracker.deferred
        if problem.compiles_step or not (droppable or tracker.deferred):
            break

    if differentiates and not participants[0].done:
        warn(_NOTHING_SAVED)
        take_steps(participants, None)
    for segment in segments:
        segment.take_with_torch_checkpoint(participants)
