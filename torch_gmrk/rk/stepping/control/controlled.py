"""The eager loop over controlled steps: an adaptive method's, or any that look for an event.

`attempt.py` makes every decision. What is left here has side effects: callbacks, warnings, errors,
the user's jumps and the record of the grid.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Numbers
from ....common.tensors import Array
from ....common.user_code import warn
from ...inputs.problem import Problem
from ...inputs.times import Times
from ...methods.step_function import StepFunction
from ...step import Step
from ..grid.grid import Grid
from ..grid.jumping import Jumper
from .attempt import Attempter, Carry, Rules
from .backends import HostBackend, PerSampleBackend, SharedBackend
from .controller import Controller, controller_for
from .failure import give_up
from .first_step import select_first_step
from .rest import RestCheck
from .step_function import method_of, step_function_for
from .stepper import Resume, copy_for_replay, snapshot


def rules_of(problem: Problem, event: Callable[[Tensor, Tensor], Tensor] | None = None) -> Rules:
    """Return the rules that the problem's options set for its attempts."""
    return Rules(
        perturb=bool(problem.options.perturb),
        goes_on=problem.options.on_failure == "nan",
        many_stops=problem.stops_at_outputs or problem.jumps is not None or bool(problem.knots),
        read_anywhere=problem.read_anywhere,
        event=event,
    )


def warn_of_unresolved_rest() -> None:
    warn(
        "Some of the state is at rest, and func is not finite close by, so the steps cannot "
        "resolve the gradient. Set options['max_step'] to the fastest time scale."
    )


def _rest_check(problem: Problem) -> RestCheck | None:
    if problem.tolerance is None or not problem.layout.size:
        return None
    step_function = functools.partial(method_of, problem)
    given = problem.field, problem.tolerance, problem.tableau, problem.y0
    return RestCheck(*given, step_function, problem.read_anywhere)


def _check_precision(problem: Problem) -> None:
    """Warn once if `func` computes in half precision, and the tolerance is far below that."""
    field, asked = problem.field, None if problem.tolerance is None else problem.tolerance.loosest

    def is_too_coarse(dtype: torch.dtype) -> bool:
        halved = dtype.itemsize == 2 < problem.layout.dtype.itemsize
        return halved and asked is not None and asked < torch.finfo(dtype).eps / 100

    if field.has_warned_of_precision or not is_too_coarse(field.coarsest_possible()):
        return
    field.has_warned_of_precision = True
    if is_too_coarse(field.precision):
        warn(
            f"The tolerance of {asked:g} is far below the precision of func, which computes in "
            f"{field.precision}. The solver will take many steps and gain nothing. Raise rtol and "
            f"atol to {torch.finfo(field.precision).eps / 10:.0e} or more, or turn autocast off "
            "inside func."
        )


def _first_stage_and_size(
    problem: Problem, backend: HostBackend, controller: Controller
) -> tuple[Tensor | None, Numbers]:
    """Return the slope at the start, or None for a fixed-step method, and the first step size."""
    options, start, stage_times = controller.options, backend.stops.start, backend.stage_times
    if not problem.tableau.adaptive:
        return None, backend.own(np.full_like(start, options.step_size))
    if problem.times.tangent is None and backend.stops.breaks is None:
        t = stage_times.at(start)
    else:
        after = backend.stops.breaks is not None and backend.stops.breaks.holds(start)
        t = stage_times.on_device(backend.times_and_size(start, start, after, False)[0][0])
    k = problem.field(t, problem.y0)
    _check_precision(problem)
    if options.first_step is not None:
        return k, backend.own(np.full_like(start, options.first_step))
    h = backend.own(select_first_step(problem, stage_times, k))
    return k, controller.resolvable(h, backend.start)


class ControlledStepper:
    """Repeats `Attempter.attempt` until a step is accepted.

    Args:
        signs: The `SignChanges` of an event function, at the start.
        finished: The members that are to take no step.
    """

    tensor_attributes = ("carry", "_points")

    def __init__(
        self,
        problem: Problem,
        signs: Any = None,
        finished: Array | None = None,
        keep_grid: bool = False,
        probes: Times | None = None,
    ) -> None:
        step_fn = step_function_for(problem, problem.tolerance)
        kind = PerSampleBackend if problem.layout.per_sample else SharedBackend
        backend = kind(problem, step_fn.nodes, probes, signs is not None)
        controller = controller_for(problem.tableau, problem.options, backend.xp)
        rules = rules_of(problem, None if signs is None else signs.function)
        self.problem, self._backend = problem, backend
        self._attempter = Attempter(backend, controller, _rest_check(problem), rules)

        active = backend.start < backend.end
        active = active if finished is None else active & backend.own(~finished)
        k, h = None, backend.start
        if backend.xp.any(active):
            k, h = _first_stage_and_size(problem, backend, controller)
        self.carry = self._attempter.start(problem.y0, k, h, active, step_fn)
        if signs is not None:
            self.carry = self.carry._replace(signs=signs)
        self._jumper = None if problem.jumps is None else Jumper(problem)
        self.failures: dict[int, str] = {}
        self._reported, self._may_warn = False & active, True
        self._points = [backend.start] if keep_grid else None

    @property
    def t(self) -> Numbers:
        return self.carry.control.t

    @property
    def step_fn(self) -> StepFunction:
        return self.carry.step_fn

    @property
    def done(self) -> bool:
        """Whether no member is active, and every failure has been reported."""
        control = self.carry.control
        return not self._backend.xp.any(control.active | (control.failed ^ self._reported))

    def advance(self) -> Step | None:
        xp, step = self._backend.xp, None
        while step is None:
            control = self.carry.control
            if xp.any(control.failed ^ self._reported):
                self._report_failures()
            if not xp.any(control.active):
                return None
            attempt = self._with_callbacks if self.problem.callbacks else self._attempter.attempt
            carry = attempt(self.carry)
            # The step is taken out, or its stages would live through the next attempt.
            self.carry, step = Carry(*carry[:-1]), carry.step
            if carry.rest is not None and self._may_warn and xp.maybe(carry.rest.given_up):
                self._may_warn = False
                warn_of_unresolved_rest()
        if self._points is not None:
            self._points.append(step.t1)
        return step if self._jumper is None else self._jump(self._jumper, step)

    def _jump(self, jumper: Jumper, step: Step) -> Step:
        """Apply the jumps at the end of a step. One may carry a member across its event."""
        carry, backend, t = self.carry, self._backend, np.atleast_1d(step.t1)
        members, signs = jumper.times.at(t) & (t > step.t0), carry.signs
        members = members if signs is None else members & ~signs.crossed.any(1)
        if not members.any():
            return step
        y = jumper(carry.y, t, members, self.tangent_at(t))
        carry = carry._replace(y=y, k=None, step_fn=carry.step_fn.restarted(backend.own(members)))
        if signs is not None:
            with torch.no_grad():
                values = signs.function(backend.stage_times.at(t), y)
            signs, happened = signs.after_jump(backend.read(None, (), values)[2], members)
            control = carry.control._replace(active=carry.control.active & backend.own(~happened))
            carry = carry._replace(control=control, signs=signs, plan=None)
        self.carry = carry
        return step._replace(jumped=y)

    def _with_callbacks(self, carry: Carry) -> Carry:
        """Make one attempt, and call the user's callbacks before and after it."""
        problem, before, xp = self.problem, carry.control, self._backend.xp
        choice = self._attempter.choose(before)
        size = choice.t1 - choice.t0
        problem.notify("callback_step", before.t, carry.y, size)
        following = self._attempter.attempt(carry)
        after = following.control
        accepted, rejected = after.t > before.t, after.rejected > before.rejected
        for name, who in (("callback_accept_step", accepted), ("callback_reject_step", rejected)):
            if xp.any(who):
                problem.notify(name, before.t, carry.y, size * who)
        return following

    def _report_failures(self) -> None:
        """Raise or, with `on_failure="nan"`, note the cause for each new failure."""
        carry, failed = self.carry, self.carry.control.failed
        given = self._attempter.controller, carry.control, carry.y, carry.idle
        causes = give_up(self.problem, *given, failed ^ self._reported)
        self.failures, self._reported = self.failures | causes, failed

    def resume(self, given: Resume) -> None:
        if given.y is not None:
            self.carry = self.carry._replace(y=given.y, k=None)
        if given.context is not None:
            self.carry = self.carry._replace(step_fn=self.step_fn.informed(given.context))

    def grid(self) -> Grid:
        assert self._points is not None
        return self._backend.stops.grid(np.reshape(self._points, (len(self._points), -1)))

    def tangent_at(self, t: Array) -> Tensor | None:
        return self._backend.stops.tangent_at(t)

    def rejected(self) -> Array:
        return np.atleast_1d(self.carry.control.rejected).astype(int)

    def snapshot(self) -> Self:
        """Return a copy that repeats this one's decisions, without its callbacks and warnings."""
        copied = copy_for_replay(self)
        copied.problem, copied._may_warn = replace(self.problem, callbacks={}), False
        copied._backend = self._backend.for_replay()
        copied._attempter = self._attempter._replace(backend=copied._backend)
        copied.carry = self.carry._replace(step_fn=snapshot(self.carry.step_fn))
        return copied
