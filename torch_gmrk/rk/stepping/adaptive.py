"""The device's side of controlled steps: shared by the whole state, or each member's own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import Array, Host, upload, upload_together
from ..inputs.problem import Problem
from ..methods.step import OutputsInStep, Step
from .controlled import ControlledStepper


class SharedStepper(ControlledStepper):
    def _plan(self) -> None:
        choice, problem, stage_times = self._choose(), self.problem, self._stage_times
        _, t0, t1, on_stop = choice
        if problem.times.shift is None or self._stops.shift_at(np.array([t0])) is None:
            perturb = bool(problem.options.perturb)
            after = perturb or bool(self._stops.jumps_at(t0))
            times = stage_times.of_shared_step(t0, t1, after, perturb or on_stop)
            h: float | Tensor = stage_times.clock.sign * (t1 - t0)
        else:
            on_host, size = self._times_and_size(np.array([t0]), np.array([t1]), on_stop)
            times = stage_times.on_device(on_host).unbind()
            h = upload(size, problem.layout.device, problem.layout.real_dtype)
        self._next = choice, times, h, None if self.event is None else stage_times.at(t1)

    def _move(self, step: Step, accepted: Any, any_finished: bool, keeps_stage: bool) -> Step:
        self._y, self._k = step.y1, step.stages[-1] if keeps_stage else None
        return step


class PerSampleStepper(ControlledStepper):
    """Attempts a step for every active member at once.

    `func` always sees the whole batch. A member that has finished takes steps of size zero from its
    initial value and time; one that has failed takes them from a healthy member's initial value.

    An attempt makes one read, of the errors. All that follows from them is then worked out on the
    host, and goes to the device in one upload together with the next attempt's times.
    """

    def __init__(self, problem: Problem, *args: Any, **kwargs: Any) -> None:
        super().__init__(problem, *args, **kwargs)
        self._inactive_state = problem.y0.detach()

    def _plan(self, *others: tuple[Host | None, torch.dtype]) -> list[Any]:
        """Returns the `others`, which are uploaded with the times."""
        choice, layout, stage_times = self._choose(), self.problem.layout, self._stage_times
        times, h = self._times_and_size(choice.t0, choice.t1, choice.on_stop)
        end = None if self.event is None else stage_times.clock.seen(choice.t1)
        own = (times, stage_times.dtype), (h, layout.real_dtype), (end, stage_times.dtype)
        times, h, end, *uploaded = upload_together([*own, *others], layout.device)
        if layout.size < 16:  # broadcasting along a short axis is not vectorised
            h = h.expand(layout.shape).clone(memory_format=torch.contiguous_format)
        self._next = choice, times.unbind(), h, end
        return uploaded

    def _move(self, step: Step, accepted: Any, any_finished: bool, keeps_stage: bool) -> Step:
        layout, outputs, probes = self.problem.layout, step.outputs, step.probes
        moved, active, weights, members, probed = self._plan(
            (None if accepted.all() else accepted.reshape(layout.member_shape), torch.bool),
            (self._active.reshape(layout.member_shape) if any_finished else None, torch.bool),
            (outputs and outputs.weights, layout.real_dtype),
            (outputs and outputs.members, torch.int64),
            (probes and probes.members, torch.int64),
        )
        self._y = step.y1 if moved is None else torch.where(moved, step.y1, step.y0)
        if active is not None:
            self._y = torch.where(active, self._y, self._inactive_state)
        self._k = None
        if keeps_stage:
            first, last = step.stages[0], step.stages[-1]
            self._k = last if moved is None else torch.where(moved, last, first)
        return step._replace(
            outputs=outputs and OutputsInStep(weights, 0, members, outputs.slots),
            moved=moved,
            probes=probes and OutputsInStep(None, 0, probed, probes.slots),
        )

    def replace_state(self, y: Tensor) -> None:
        if not self._active.all():
            y = torch.where(self._mask(self._active), y, self._inactive_state)
        super().replace_state(y)

    def _fail(self, stuck: Any) -> None:
        super()._fail(stuck)
        if not self.done:
            healthiest = int(np.argmax(self._active * (1 + (self.proposal.shrunk == 1))))
            substitute = self._inactive_state.narrow(0, healthiest, 1)
            self._inactive_state = torch.where(self._mask(stuck), substitute, self._inactive_state)
        self._y = torch.where(self._mask(self._active), self._y, self._inactive_state)
        self._k = None

    def _mask(self, members: Array) -> Tensor:
        layout = self.problem.layout
        return upload(members.reshape(layout.member_shape), layout.device)


def controlled_stepper(problem: Problem, *args: Any, **kwargs: Any) -> ControlledStepper:
    """Takes the arguments of `ControlledStepper`."""
    kind = PerSampleStepper if problem.layout.per_sample else SharedStepper
    return kind(problem, *args, **kwargs)
