"""Where an attempt's decisions are held, and how they get to the state's device.

Shared steps are controlled in Python floats, and per-sample steps in NumPy arrays. A loop inside a
graph controls its steps in tensors; its backend is in `rk/stepping/graph/backend.py`.
"""

import abc
import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Mask, Namespace, Numbers, Result
from ....common.tensors import Array, Host, download, host_tensor, upload, upload_together
from ...inputs.problem import Problem
from ...inputs.state import Layout
from ...inputs.times import Times
from ...step import OutputsInStep, Step
from ..grid.namespaces import ARRAYS, FLOATS
from ..grid.outputs import Finder, running_finder
from ..grid.stage_times import StageTimes
from ..grid.stops import Stops


class Choice(NamedTuple):
    """The next attempt, in forward time. A member that is not active stays at its first time.

    Attributes:
        after: Whether the stage times must lie strictly after `t0`.
        before: Whether they must lie strictly before `t1`.
    """

    active: Mask
    t0: Numbers
    t1: Numbers
    on_stop: Mask
    after: Mask
    before: Mask


class Plan(NamedTuple):
    """A choice, with what the device needs to carry it out.

    Attributes:
        times: The stage times.
        h: The signed size.
        end: The time of the step's end, if an event is looked for.
        active: A mask of the active members; None if all are.
    """

    choice: Choice
    times: Sequence[Tensor]
    h: float | Tensor
    end: Tensor | None = None
    active: Tensor | None = None


class Backend(abc.ABC):
    """What an attempt needs to know of the times, the host and the device.

    Attributes:
        xp: The namespace of the values that have an entry for each member.
        start: Each member's first time, in forward time.
        end: Each member's last time, in forward time.
        has_stops: Whether there is any stop but the last time.
        outputs: Finds the output times in a step.
        probes: Finds the further times that a listener has asked for. None if there are none.
        eager: Whether values can be read, so that autograd records only what is computed.
    """

    xp: Namespace
    layout: Layout
    start: Numbers
    end: Numbers
    has_stops: bool
    outputs: Finder
    probes: Finder | None = None
    eager: bool

    def own(self, values: Numbers) -> Numbers:
        """Return an array of shape (B,) as a value of `xp`."""
        return values.item() if self.xp is FLOATS else values

    @abc.abstractmethod
    def plan(self, choice: Choice) -> Plan:
        """Return the stage times and the step size of `choice`, ready for the step function."""

    @abc.abstractmethod
    def next_stop(self, t: Numbers) -> tuple[Numbers, Mask]:
        """Return the first stop after `t`, and whether `t` itself is a break."""

    @abc.abstractmethod
    def read(
        self, norm: Tensor | None, further: Sequence[Tensor], events: Tensor | None
    ) -> tuple[Numbers, Sequence[Numbers], Array | None]:
        """Return the error norm, the `further` values and the event values, in one transfer.

        The first two become floating-point values of `xp`. A missing norm becomes zero.
        """

    @abc.abstractmethod
    def complete(
        self, step: Step, accepted: Mask, choose: Callable[[], Choice]
    ) -> tuple[Step, Plan | None]:
        """Return the step with its masks and weights on the device, and perhaps the next plan."""

    def when(
        self, members: Mask, compute: Callable[[], Result], otherwise: Callable[[], Result]
    ) -> Result:
        """Return `compute()`, or `otherwise()` if the backend can tell that no member is marked."""
        return compute()

    @abc.abstractmethod
    def without_graph(self, y: Tensor) -> AbstractContextManager[object]:
        """Return a context for calls of `func` near `y` that are not differentiated."""

    def replace_rows(self, y: Tensor, members: Mask, scores: Numbers) -> Tensor:
        """Return `y` with the row that has the highest score in place of those of `members`."""
        raise NotImplementedError("only per-sample steps go on after a failure")


class HostBackend(Backend):
    """What the two eager backends share.

    With `checkpoint` it records what it reads. A replay gets the same values, so that it repeats
    the solve's decisions even if the device's rounding does not.
    """

    eager = True

    def __init__(
        self, problem: Problem, nodes: tuple[float, ...], probes: Times | None, has_event: bool
    ) -> None:
        self.layout, self._field, self._has_event = problem.layout, problem.field, has_event
        self.stops, self._sign = Stops(problem), problem.times.sign
        self.stage_times = StageTimes(self.layout, problem.times, nodes)
        self.start, self.end = self.own(self.stops.start), self.own(self.stops.end)
        self.has_stops = self.stops.table is not None
        tangent_at = self.stops.tangent_at
        self.outputs = running_finder(problem.times, tangent_at, problem.tableau, self.layout)
        self.probes = None if probes is None else running_finder(probes, None, None, self.layout)
        self._recorded: list[tuple[Numbers, Sequence[Numbers], Array | None]] | None = None
        if problem.options.checkpoint:
            self._recorded = []
        self._replayed: int | None = None

    def next_stop(self, t: Numbers) -> tuple[Numbers, Mask]:
        breaks = self.stops.breaks
        return self.own(self.stops.next_after(t)), breaks is not None and self.own(breaks.holds(t))

    def read(
        self, norm: Tensor | None, further: Sequence[Tensor], events: Tensor | None
    ) -> tuple[Numbers, Sequence[Numbers], Array | None]:
        values = self._read(norm, further, events)
        if self._recorded is None:
            return values
        if self._replayed is None:
            self._recorded.append(values)
            return values
        self._replayed += 1
        if self._replayed > len(self._recorded):  # func has changed; the replay will say so
            return values
        return self._recorded[self._replayed - 1]

    def _read(
        self, norm: Tensor | None, further: Sequence[Tensor], events: Tensor | None
    ) -> tuple[Numbers, Sequence[Numbers], Array | None]:
        if norm is not None and not further and events is None:
            return download(norm) if norm.ndim else norm.item(), (), None
        batch = self.layout.batch
        parts = [x.reshape(batch, -1) for x in (norm, *further, events) if x is not None]
        table = download(torch.cat(parts, 1))
        first_event = len(parts) - 1
        return (
            self.own(np.zeros(batch) if norm is None else table[:, 0]),
            [self.own(table[:, 1 + i]) for i in range(len(further))],
            None if events is None else table[:, first_event:],
        )

    def when(
        self, members: Mask, compute: Callable[[], Result], otherwise: Callable[[], Result]
    ) -> Result:
        return compute() if members is True or members.any() else otherwise()

    def for_replay(self) -> Self:
        """Return a copy that replays the values which this backend reads from now on."""
        copied = copy.copy(self)
        if self._replayed is None and self._recorded is not None:
            copied._replayed = len(self._recorded)
        return copied

    def without_graph(self, y: Tensor) -> AbstractContextManager[object]:
        return self._field.without_graph(y.requires_grad)

    def times_and_size(self, t0: Array, t1: Array, after: Mask, before: Mask) -> tuple[Host, Host]:
        """Return the stage times and the signed size of each member's step, on the host."""
        size: Host = (t1 - t0) * self._sign
        tangents = None
        first, last = self.stops.tangent_at(t0), self.stops.tangent_at(t1)
        if first is not None and last is not None:
            size = host_tensor(size) + (last - first) * host_tensor(self._sign)
            tangents = first, last
        times = self.stage_times.of_steps(t0, t1, after, before, tangents)
        return times, size.reshape(self.layout.member_shape)


class SharedBackend(HostBackend):
    """The backend for steps that the whole state shares. Its only transfer reads the error."""

    xp = FLOATS

    def plan(self, choice: Choice) -> Plan:
        (_, t0, t1, _, after, before), stage_times = choice, self.stage_times
        if self.stops.times.tangent is None or self.stops.tangent_at(np.array([t0])) is None:
            times = stage_times.of_shared_step(t0, t1, after, before)
            h: float | Tensor = stage_times.clock.sign * (t1 - t0)
        else:
            on_host, size = self.times_and_size(np.array([t0]), np.array([t1]), after, before)
            times = stage_times.on_device(on_host).unbind()
            h = upload(size, self.layout.device, self.layout.real_dtype)
        return Plan(choice, times, h, stage_times.at(t1) if self._has_event else None)

    def complete(
        self, step: Step, accepted: Mask, choose: Callable[[], Choice]
    ) -> tuple[Step, Plan | None]:
        return step, None


class PerSampleBackend(HostBackend):
    """The backend for per-sample steps. `func` always sees the whole batch.

    An attempt makes one read, of the errors. All that follows from them is then worked out on the
    host, and goes to the device in one upload together with the next attempt's times.
    """

    xp = ARRAYS

    def plan(self, choice: Choice) -> Plan:
        return self._upload(choice)[0]

    def _upload(
        self, choice: Choice, *others: tuple[Host | None, torch.dtype]
    ) -> tuple[Plan, list[Any]]:
        """Return the plan for `choice`, and the `others` on the device, from one upload."""
        layout, dtype = self.layout, self.stage_times.dtype
        before = bool(choice.before.any()) and choice.before
        times, h = self.times_and_size(choice.t0, choice.t1, choice.after, before)
        end = self.stage_times.clock.seen(choice.t1) if self._has_event else None
        own = (times, dtype), (h, layout.real_dtype), (end, dtype), self._mask(choice.active)
        times, h, end, active, *uploaded = upload_together([*own, *others], layout.device)
        if layout.size < 16:  # broadcasting along a short axis is not vectorised
            h = h.expand(layout.shape).clone(memory_format=torch.contiguous_format)
        return Plan(choice, times.unbind(), h, end, active), uploaded

    def _mask(self, members: Array) -> tuple[Array | None, torch.dtype]:
        return None if members.all() else members.reshape(self.layout.member_shape), torch.bool

    def complete(
        self, step: Step, accepted: Mask, choose: Callable[[], Choice]
    ) -> tuple[Step, Plan | None]:
        outputs, probes = step.outputs, step.probes
        plan, (moved, weights, members, probed) = self._upload(
            choose(),
            self._mask(accepted),
            (outputs and outputs.weights, self.layout.real_dtype),
            (outputs and outputs.members, torch.int64),
            (probes and probes.members, torch.int64),
        )
        outputs = outputs and OutputsInStep(weights, 0, members, outputs.slots)
        probes = probes and OutputsInStep(None, 0, probed, probes.slots)
        return step._replace(outputs=outputs, moved=moved, probes=probes), plan

    def replace_rows(self, y: Tensor, members: Mask, scores: Numbers) -> Tensor:
        mask = upload(members.reshape(self.layout.member_shape), y.device)
        return torch.where(mask, y.narrow(0, int(np.argmax(scores)), 1), y)
