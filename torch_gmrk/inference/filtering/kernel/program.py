"""The filter's forward program in a kernel. It does what `filter.py` does in an eager solve.

The backward program is derived from its statements; see `compiler/reversible.py`.
"""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ....common.hints import Tree
from ....compiler.reversible import Reversible
from ....gp.kalman.algebra import Covariance, Transition
from ....rk.solving.kernels.programs.forward import StepLoop
from ....rk.solving.kernels.programs.solver import Solver, TimeCursor
from ....rk.solving.kernels.programs.trajectory import SteppedState
from ....rk.step import Step
from .. import rows
from ..data import positive_in_gaps
from ..flow.accuracy import Outlook, variances_of
from ..flow.step import StagesWithTransition
from ..flow.transition import finite_rows
from ..flow.walk import StepTransitions
from .model import NOTES, FilterForm, ProgramModel, values_of
from .step import FilterStep


class _Filter(SteppedState):
    """Writes the statements of the prediction, the update and the jumps.

    Its variables hold the filtered covariance at the last row, and the transition since then.
    """

    def __init__(self, model: ProgramModel) -> None:
        solver, form, zeros, identity = model.solver, model.form, model.zeros, model.identity
        self._model, self._algebra = model, model.algebra
        self._step = FilterStep(model, self._outlook)
        super().__init__(solver, model.y, self._step)
        self._further, self._t = solver.functions.further, model.program.variable(solver.start)
        self._fields = form.fields("noise_std" in self._further)
        self._transition = model.variables(identity)
        self._covariance = model.variables(
            Covariance(identity.noise, identity.noise if form.has_root else None)
        )
        model.assign(model.everyone, self._covariance, self._prior, [model.scales])
        columns = zeros.new_zeros(form.each, form.columns)
        width = sum(map(math.prod, self._fields.values()))
        self._row, self.log_likelihood = model.variables(
            (zeros.new_zeros(form.each, width), zeros[:, 0])
        )
        self._values = model.variables(columns) if form.columns else None
        self._stddev = (
            model.variables(columns) if form.columns and "noise_std" not in self._further else None
        )
        self._jumps = self._of_jumps = None
        if solver.functions.jump is not None:
            self._jumps = TimeCursor(model.program, "jump_times")
            with self._jumps.each(lambda due: due < solver.start):
                pass  # skip the jumps before the first time
            self._unit = torch.diag_embed(zeros + 1)
            self._of_jumps = model.variables(self._unit) if form.updates else None

    def _prior(self, active: Tensor, scales: Tensor) -> Covariance:
        """Return the initial covariance, from `y0_std`."""
        if self._model.form.has_root:
            return Covariance(self._model.identity.noise, self._algebra.diagonal(scales[2]))
        return Covariance(self._algebra.diagonal(scales[2].square()))

    def _predicted(self, covariance: Covariance, transition: Transition) -> Covariance:
        return self._model.bounded(self._algebra.predict(covariance, transition))

    def _outlook(self) -> Outlook:
        covariance, transition = values_of((self._covariance, self._transition))
        variances = variances_of(self._algebra, self._predicted(covariance, transition), transition)
        return Outlook(
            variances, (self.outputs.due.value - self._t.value).to(variances.dtype).view(1, 1)
        )

    def complete(self, step: Step) -> None:
        """Advance the members to the step's end, and apply the updates and the jumps there."""
        model, solver, moved = self._model, self._solver, step.t1 > step.t0
        sources = self._step.end, model.scales, self._transition, self._step.transition
        local = None
        if model.form.scale == "local":
            limits = (
                (solver.tolerance.rtol, solver.tolerance.atol) if solver.form.has_tolerance else ()
            )
            local = step.y0, list(step.stages), limits
        with model.program.when(moved):
            model.assign(moved, (self.y, self._transition), self._moved, sources, (step.h, local))
        self.arrive(step.t1)

    def _moved(
        self,
        active: Tensor,
        end: Tensor,
        scales: Tensor,
        since_row: Transition,
        own: Transition | None,
        h: Tensor,
        local: tuple[Tensor, Sequence[Tensor], Sequence[Tensor]] | None,
    ) -> tuple[Tensor, Transition]:
        """Return the step's end, and the transition since the last row with this step appended.

        For the local calibration, `local` holds the step's start, its stages and the tolerances.
        """
        model, (y0, stages, limits), tolerance = self._model, local or (end, [], ()), None
        if limits:
            tolerance = copy.copy(self._solver.tolerance)
            tolerance.rtol, tolerance.atol = limits
        scale = scales[1] if model.form.scale == "constant" else model.form.scale
        steps = StepTransitions(
            self._solver.tableau, tolerance, model.members, self._algebra, scales[0], scale
        )
        stages = stages if own is None else StagesWithTransition(stages, own)
        transition = steps.of(Step(0, None, None, h, y0, end, stages, None))
        return end, model.bounded(self._algebra.compose(since_row, transition))

    def arrive(self, t: Tensor) -> None:
        """Apply the updates and the jumps at time `t`, in the order that the jumps ask for."""
        self._t.value = t
        if self._jumps is not None and self._solver.form.outputs_after:
            self._jump(self._jumps, t)
        self._reach_rows(t)
        if self._jumps is not None and not self._solver.form.outputs_after:
            self._jump(self._jumps, t)

    def _jump(self, jumps: TimeCursor, t: Tensor) -> None:
        """Apply all jumps at `t`, and append the product of their Jacobians to the transition."""
        model, jumping = self._model, jumps.due.value <= t
        with jumps.each(lambda due: due <= t) as (place, _, members):
            row = torch.where(members, model.program.load("jump_rows", place), -1)
            both = self.y, self._of_jumps
            (is_singular,) = model.assign(
                members, both, self._jumped, both, (self._solver.seen(t), row)
            )
            model.notes.needs_differences |= members & is_singular
        if self._of_jumps is not None:
            with model.program.when(jumping):
                targets = self._transition, self._of_jumps
                model.assign(jumping, targets, self._through_jumps, (*targets, self._covariance))

    def _jumped(
        self, active: Tensor, y: Tensor, earlier: Tensor | None, t: Tensor, row: Tensor
    ) -> tuple[Tensor, ...]:
        """Apply one jump, and return the state, the product of the Jacobians so far, and a flag.

        `earlier` is that product before this jump. If it is None, the jump has no `update` and no
        product is returned. The flag says that the Jacobian is not finite.
        """
        model, jump = self._model, self._solver.functions.jump
        assert jump is not None
        if earlier is None:
            return model.program.call(jump, active, y, t, y, row), active & False
        value, jacobian = model.linearised("update", jump, active, t, y, row)
        jacobian, is_singular = finite_rows(jacobian, value.isfinite())
        return model.members.for_solver(value), jacobian.to(earlier.dtype).bmm(earlier), is_singular

    def _through_jumps(
        self, active: Tensor, since_row: Transition, jacobian: Tensor, covariance: Covariance
    ) -> tuple[Transition, Tensor]:
        """Return the transition with the jumps appended, and the identity for `_of_jumps`."""
        algebra = self._algebra
        own = algebra.of_map(jacobian, algebra.variance(self._predicted(covariance, since_row)))
        return self._model.bounded(algebra.compose(since_row, own)), self._unit

    def _reach_rows(self, t: Tensor) -> None:
        """Predict and update at each row up to `t`, and store the results in "rows"."""
        model, reversible, notes = self._model, self._model.reversible, self._model.notes
        with self.outputs.each(lambda due: due <= t) as (row, due, members):
            seen = None
            if self._values is not None:
                reversible.load(members, self._values, "data", row)
                seen = model.program.load("seen", row, self._values.value.shape, model.form.dtype)
            if self._stddev is not None:
                reversible.load(members, self._stddev, "noise", row)
            state = self.y, self._covariance, self._transition, self.log_likelihood
            sources = *state, self._values, self._stddev
            *flags, shrinkage = model.assign(
                members, (state, self._row), self._updated, sources, (self._solver.seen(due), seen)
            )
            reversible.store(members, [self._row], "rows", row)
            for name, flag in zip(NOTES, flags, strict=False):
                setattr(notes, name, getattr(notes, name) | (members & flag))
            notes.shrinkage = torch.where(
                members, notes.shrinkage.minimum(shrinkage), notes.shrinkage
            )

    def _updated(
        self,
        active: Tensor,
        y: Tensor,
        covariance: Covariance,
        transition: Transition,
        total: Tensor,
        values: Tensor | None,
        stddev: Tensor | None,
        t: Tensor,
        seen: Tensor | None,
    ) -> Tree:
        """Predict and update at one row of data.

        Returns:
            The new mean, covariance, transition and log-likelihood, as one tuple; the row for the
                buffer "rows"; and the values of `NOTES`.
        """
        model, algebra, nobody = self._model, self._algebra, active & False
        mean, covariance = model.members.of(y), self._predicted(covariance, transition)
        kept: dict[str, Tensor] = {"shift": model.zeros}
        link, is_usable = algebra.idle_link(model.zeros), ~nobody
        is_singular, loses, shrinkage = nobody, nobody, None
        if values is not None and seen is not None:
            prediction, jacobian, is_singular = self._prediction(active, t, y, seen > 0)
            if stddev is None:
                shown = positive_in_gaps(prediction, seen > 0)
                given = model.program.call(self._further["noise_std"], active, values, t, shown)
                kept["stddev"] = given = given.where(seen > 0, 1.0)
                stddev = given.where(rows.is_usable(given), 1.0)
                is_usable = rows.is_usable(given).all()
            measurement = rows.measurement_of(values, prediction, jacobian, stddev, seen)
            update = algebra.update(covariance, measurement)
            shift = update.shift.where((seen > 0).any(1, keepdim=True), 0.0)
            mean, covariance, link = mean + shift.to(mean.dtype), update.covariance, update.link
            innovation, variance = measurement.innovation, update.innovation_variance
            deviance = rows.deviance_of(innovation, variance, update.deviance, stddev, seen)
            total = total - deviance / 2
            kept |= {"shift": shift, "innovation": innovation, "innovation_variance": variance}
            loses, shrinkage = rows.loses_digits(variance, stddev).any(), rows.shrinkage_of(update)
        kept |= {"mean": mean, "variance": algebra.variance(covariance).detach()}
        kept |= covariance._asdict() | transition._asdict() | (link._asdict() if link else {})
        row = torch.cat([kept[name].flatten(1).to(total.dtype) for name in self._fields], 1)
        is_broken = ~(mean.isfinite().all() & kept["variance"].isfinite().all() & is_usable)
        state = model.members.for_solver(mean), covariance, model.identity, total
        return (
            state,
            row,
            is_broken,
            is_singular,
            loses,
            total.new_ones(1) if shrinkage is None else shrinkage,
        )

    def _prediction(
        self, active: Tensor, t: Tensor, y: Tensor, seen: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return the predicted measurement, the measurement matrix, and a flag.

        The matrix is None without `observe`. The flag says that it is not finite in a row that has
        data and a finite prediction.
        """
        model = self._model
        if "observe" not in self._further:
            return model.members.of(y), None, active & False
        value, jacobian = model.linearised("observe", self._further["observe"], active, t, y)
        jacobian, is_singular = finite_rows(jacobian, value.isfinite() & seen)
        return value, jacobian.where(seen.unsqueeze(-1), 0.0).to(model.form.dtype), is_singular

    def finish(self) -> None:
        """Write the likelihood and the notes, and NaN for the rows that a member missed."""
        model, zero = self._model, self._solver.zero
        with self.outputs.each(lambda due: due < math.inf) as (row, _, members):
            model.program.store("rows", torch.full_like(self._row.value, math.nan), row, members)
            model.notes.is_broken |= members
        model.reversible.store(model.everyone, [self.log_likelihood], "likelihood", zero)
        model.program.store("notes", torch.stack([zero + getattr(model.notes, x) for x in NOTES]))


def write_filter(solver: Solver, form: FilterForm) -> Reversible:
    """Write the forward program, and return the `Reversible` that can write the backward one."""
    model = ProgramModel(solver, form)
    state = _Filter(model)
    state.arrive(solver.start)
    loop = StepLoop(solver, state)
    with loop.each_attempt() as (_, step):
        state.complete(step)
    assert isinstance(state.step_fn, FilterStep)
    loop.report(state.step_fn.method)
    state.finish()
    return model.reversible
