"""One attempt at a controlled step, as a pure function from a `Carry` to the next.

The eager loop calls it, and the loops inside graphs trace it. Values with an entry for each member
belong to the backend's namespace `xp`, and are replaced, never modified. `xp.maybe(members)` is
false only if no member is marked, so it skips work on the host and is no branch in a graph.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Mask, Numbers
from ....common.tensors import Array
from ...methods.step_function import StepFunction
from ...step import Step
from ..grid.outputs import Cursor
from .backends import Backend, Choice, Plan
from .controller import Controller, Proposal
from .rest import Perturbed, Rest, RestCheck, Trial


class Control(NamedTuple):
    """The state of step control, for each member.

    Attributes:
        t: The forward time reached.
        stop: The next time on which a step must end.
        on_break: Whether `func` may be discontinuous at `t`.
        attempts: The number of attempts since the last output, which the budget limits.
        rejected: The number of rejected attempts so far.
        active: Whether the member has neither finished nor failed.
    """

    t: Numbers
    proposal: Proposal
    stop: Numbers
    on_break: Mask
    attempts: Numbers
    rejected: Numbers
    active: Mask
    failed: Mask


class Carry(NamedTuple):
    """All that one attempt hands to the next.

    Attributes:
        y: The state at `control.t`.
        k: The first stage of the next step, if it is known.
        idle: The state that `func` sees for a member that is not active. That is its initial
            value or, once it has failed, that of a healthy member.
        step_fn: The method, with whatever it remembers of earlier steps.
        outputs: The next output time.
        probes: The next of the further times that a listener has asked for.
        rest: What is known of the parts of the state that rest; None until it is needed.
        signs: The signs of the event function, if an event is looked for.
        number: The number of attempts in which a member was accepted.
        plan: The next attempt, if the backend has prepared it.
        step: The step of the last attempt, if any member's was accepted.
    """

    control: Control
    y: Tensor
    k: Tensor | None
    idle: Tensor | None
    step_fn: StepFunction
    outputs: Cursor
    probes: Cursor | None = None
    rest: Rest | None = None
    signs: Any = None
    number: int = 0
    plan: Plan | None = None
    step: Step | None = None


class Rules(NamedTuple):
    """What a solve asks of its steps, besides the tolerance.

    Attributes:
        perturb: Keep the stage times strictly inside every step.
        goes_on: Let the other members finish when one fails.
        many_stops: A step that a stop cuts short keeps its proposal and renews the budget.
        read_anywhere: The solution may be read inside any step.
        follows_flow: Always run the `RestCheck`, since the graph will be differentiated.
        event: Returns the components (B, C) of the event function at a time and a state.
    """

    perturb: bool = False
    goes_on: bool = False
    many_stops: bool = False
    read_anywhere: bool = False
    follows_flow: bool = False
    event: Callable[[Tensor, Tensor], Tensor] | None = None


class _Verdict(NamedTuple):
    """A trial step's outcome: each member's error norm, its event values and its rest check."""

    error: Numbers
    events: Array | None
    rest: Rest | None
    perturbed: Perturbed | None


class Attempter(NamedTuple):
    """Makes the attempts of one solve. It takes torchdiffeq's steps, but ends on the stops."""

    backend: Backend
    controller: Controller
    rest_check: RestCheck | None
    rules: Rules

    def start(
        self, y0: Tensor, k0: Tensor | None, h: Numbers, active: Mask, step_fn: StepFunction
    ) -> Carry:
        """Return the carry before the first attempt, which tries the size `h`."""
        backend, t = self.backend, self.backend.start
        zero = backend.xp.zeros_like(t)
        stop, on_break = backend.next_stop(t) if backend.has_stops else (backend.end, False)
        active = active & (t < backend.end)
        control = Control(t, Proposal(h, zero + 1), stop, on_break, zero, zero, active, zero > 0)
        probes = None if backend.probes is None else backend.probes.start()
        idle = y0.detach() if backend.layout.per_sample else None
        return self.checked(Carry(control, y0, k0, idle, step_fn, backend.outputs.start(), probes))

    def choose(self, control: Control) -> Choice:
        """Return the interval of each member's next attempt."""
        xp, start, active = self.backend.xp, self.backend.start, control.active
        t1, on_stop = self.controller.step_end(control.t, control.proposal, control.stop)
        t0, t1, on_stop = (
            xp.where(active, control.t, start),
            xp.where(active, t1, start),
            on_stop & active,
        )
        if self.rules.perturb:
            return Choice(active, t0, t1, on_stop, active, active)
        after = False if control.on_break is False else control.on_break & active
        return Choice(active, t0, t1, on_stop, after, on_stop)

    def attempt(self, carry: Carry) -> Carry:
        """Attempt a step for every active member, and move those whose step is accepted."""
        backend, xp = self.backend, self.backend.xp
        plan = backend.plan(self.choose(carry.control)) if carry.plan is None else carry.plan
        y0 = carry.y
        if plan.active is not None and carry.idle is not None:
            y0 = torch.where(plan.active, y0, carry.idle)
        step_fn = carry.step_fn.fork(self.rules.read_anywhere or carry.outputs.due < plan.choice.t1)
        y1, stages, norm = step_fn(plan.times, plan.h, y0, carry.k)
        in_graph = backend.eager and step_fn.is_differentiated(y1)

        trial = Trial(plan.times, plan.h, y0, y1, stages)
        verdict = self._assess(carry, plan, trial, norm, in_graph)
        accepted, control = self._judge(carry.control, plan.choice, verdict, in_graph, step_fn)
        if xp.maybe(accepted):
            y1, stages = step_fn.accepted(y1, stages)
        step_fn.judged(accepted)

        step, signs, outputs, probes = None, carry.signs, carry.outputs, carry.probes
        on_break: Mask = False
        if xp.maybe(accepted):
            t0, t1, happened = control.t, xp.where(accepted, plan.choice.t1, control.t), False
            if signs is not None:
                signs, happened = signs.after_step(verdict.events, np.atleast_1d(accepted))
                happened = backend.own(happened)
            control, on_break = self._advance(control, t1, accepted, plan.choice, outputs, happened)
            held, outputs = backend.outputs.find(outputs, t0, t1)
            probed = None
            if backend.probes is not None and probes is not None:
                probed, probes = backend.probes.find(probes, t0, t1)
            step = Step(carry.number, t0, t1, plan.h, y0, y1, stages, held, None, probed)

        # The first stage stands in for the next one until `_move` knows which members moved.
        keeps_stage = step_fn.fsal and not (self.rules.perturb or xp.maybe(on_break))
        k, rest = stages[0] if keeps_stage else None, verdict.rest
        following = self.checked(
            Carry(
                control, carry.y, k, carry.idle, step_fn, outputs, probes, rest, signs, carry.number
            )
        )
        return self._move(following, step, accepted, verdict.perturbed)

    def _assess(
        self, carry: Carry, plan: Plan, trial: Trial, norm: Tensor | None, in_graph: bool
    ) -> _Verdict:
        """Read the error and the event function. Resting members are checked a second time."""
        backend, xp, check, rest = self.backend, self.backend.xp, self.rest_check, carry.rest
        groups = motion = at_end = None
        if check is not None and norm is not None and (in_graph or self.rules.follows_flow):
            groups, motion, rest = check.resting_groups(rest or check.start(), trial, norm)
        if self.rules.event is not None and plan.end is not None:
            with torch.no_grad():
                at_end = self.rules.event(plan.end, trial.y1)
        further = (
            []
            if groups is None or motion is None
            else [backend.layout.pooled(groups.any(1), "max"), motion]
        )
        error, found, events = backend.read(norm, further, at_end)
        if check is None or rest is None or groups is None:
            return _Verdict(error, events, rest, None)

        size, watched = plan.choice.t1 - plan.choice.t0, carry.control.active
        watched = watched & xp.logical_not(rest.given_up)
        limit, rest = check.doubt(xp, rest, size, error, found[1])
        wanted, perturbed = ((found[0] > 0) | (limit < math.inf)) & watched, None
        if xp.maybe(wanted):
            rest = check.prepared(rest)
            perturbed = check.perturbed_step(backend, rest, groups, wanted, limit, trial)
        if perturbed is None:
            return _Verdict(error, events, rest, None)
        other, (flags, reach), _ = backend.read(perturbed.norm, perturbed[1:3], None)
        responds = wanted & (flags > 0)
        rest = check.trusting(xp, rest, limit, responds, size * reach)
        # A long step may overflow, but a short one is not finite only outside func's domain.
        outside = responds & (carry.control.proposal.shrunk < 1e-6)
        worse = responds & xp.logical_not(outside | (other <= error))
        rest = rest._replace(given_up=rest.given_up | outside)
        return _Verdict(xp.where(worse, other, error), events, rest, perturbed)

    def _judge(
        self,
        control: Control,
        choice: Choice,
        verdict: _Verdict,
        in_graph: bool,
        step_fn: StepFunction,
    ) -> tuple[Mask, Control]:
        """Return which members are accepted, and the control with their next proposals.

        An active member that is neither accepted nor rejected will repeat the same attempt.
        """
        xp, judged, wanted = self.backend.xp, control.active, control.proposal
        if in_graph:
            # Using any row of this attempt would send 0 * NaN into shared parameters' gradients.
            not_finite = judged & xp.logical_not(xp.isfinite(verdict.error))
            judged = not_finite if xp.any(not_finite) else judged
        accepted, proposal = self.controller.judge(
            wanted, choice.t1 - choice.t0, verdict.error, judged, step_fn.convergence()
        )
        if verdict.events is not None and np.isnan(verdict.events).any():
            undefined = accepted & self.backend.own(np.isnan(verdict.events).any(1))
            proposal = proposal._replace(shrunk=xp.where(undefined, 0, proposal.shrunk))
            accepted = accepted & xp.logical_not(undefined)
        if self.rules.many_stops:  # a step that was cut short says little about the next
            kept = accepted & choice.on_stop & (proposal.h < wanted.h)
            proposal = proposal._replace(h=xp.where(kept, wanted.h, proposal.h))
        t, _, stop, on_break, attempts, rejected, active, failed = control
        attempts, rejected = attempts + judged, rejected + (judged & xp.logical_not(accepted))
        return accepted, Control(t, proposal, stop, on_break, attempts, rejected, active, failed)

    def _advance(
        self,
        control: Control,
        t: Numbers,
        accepted: Mask,
        choice: Choice,
        outputs: Cursor,
        ended: Mask,
    ) -> tuple[Control, Mask]:
        """Return the control at the time `t`, and the members that have just reached a break.

        `ended` marks the members whose event has happened.
        """
        backend, xp = self.backend, self.backend.xp
        _, proposal, stop, on_break, attempts, rejected, active, failed = control
        arrived = accepted & choice.on_stop
        finished = (arrived & (t == backend.end)) | ended
        renewed, onward = accepted & (outputs.due <= t), arrived & xp.logical_not(finished)
        broke: Mask = False
        if on_break is not False:
            on_break = on_break & xp.logical_not(accepted)
        if backend.has_stops and xp.maybe(onward):
            following, is_break = backend.next_stop(t)
            stop = xp.where(onward, following, stop)
            if is_break is not False:
                broke = onward & is_break
                on_break = on_break | broke
            resolvable = self.controller.resolvable(proposal.h, t)
            proposal = proposal._replace(h=xp.where(onward, resolvable, proposal.h))
            renewed = renewed | onward if self.rules.many_stops else renewed
        attempts, active = xp.where(renewed, 0.0, attempts), active & xp.logical_not(finished)
        return Control(t, proposal, stop, on_break, attempts, rejected, active, failed), broke

    def checked(self, carry: Carry) -> Carry:
        """Return the carry with the members that cannot make another attempt marked as failed."""
        xp, control = self.backend.xp, carry.control
        able = self.controller.can_attempt(control.t, control.proposal, control.attempts)
        stuck = control.active & xp.logical_not(able)
        if not xp.maybe(stuck):
            return carry
        control = control._replace(active=control.active & able, failed=control.failed | stuck)
        if not self.rules.goes_on or carry.idle is None:
            return carry._replace(control=control, plan=None)
        health = control.active * xp.where(control.proposal.shrunk == 1, 2.0, 1.0)
        idle = self.backend.replace_rows(carry.idle, stuck, health)
        return carry._replace(control=control, k=None, idle=idle, plan=None)

    def _move(
        self, carry: Carry, step: Step | None, accepted: Mask, perturbed: Perturbed | None
    ) -> Carry:
        """Return the carry with the tensors of the accepted members at the end of `step`."""
        control, y, k, idle, step_fn, outputs, probes, rest, signs, number, plan, _ = carry
        if step is not None:
            step, plan = self.backend.complete(step, accepted, lambda: self.choose(control))
            y, number = step.select(step.y1, y), number + 1
            k = None if k is None else step.select(step.stages[-1], k)
        if rest is not None and self.rest_check is not None:
            rest = self.rest_check.after(rest, perturbed, accepted, step)
        return Carry(control, y, k, idle, step_fn, outputs, probes, rest, signs, number, plan, step)
