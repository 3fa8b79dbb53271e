"""The filter's step inside a kernel. It does what `flow/step.py` does in an eager solve."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ....common.hints import Mask, Numbers, Tree
from ....compiler.reversible import Reversal
from ....gp.kalman.algebra import Transition
from ....gp.kalman.exponential import Piece, doubled, finished, first_piece, taylor_terms
from ....rk.methods.step_function import Convergence, StepFunction
from ....rk.solving.kernels.programs.algebra import pull_back_stages
from ....rk.solving.kernels.programs.forward import own_step_function
from ....rk.step import Attempt, combine, rk_step
from ..flow import accuracy, transition
from ..flow.accuracy import Outlook
from .model import ProgramModel, values_of


def _choose(chosen: Tensor, first: Tree, second: Tree) -> Tree:
    """Return `first` for the `chosen` members and else `second`, for named tuples of matrices."""
    pairs = zip(first, second, strict=True)
    return type(first)(*(torch.where(chosen.view(-1, 1, 1), *pair) for pair in pairs))


class FilterStep(StepFunction):
    """A step function that leaves the step's end and its transition in differentiable variables.

    Args:
        outlook: Returns the `Outlook` at the step's start.

    Attributes:
        method: The step function of the solve's method.
        end: The variable that holds the mean at the step's end.
        transition: The variables that hold the step's transition, without the solver's own error.
            It is None for diagonal covariances.
    """

    def __init__(self, model: ProgramModel, outlook: Callable[[], Outlook]) -> None:
        solver, tableau = model.solver, model.solver.tableau
        self._model, self._solver, self._tableau, self._outlook = model, solver, tableau, outlook
        self._algebra: Any = model.algebra
        self.method = own_step_function(solver)
        self.nodes, self._nodes = self.method.nodes, transition.jacobian_nodes(tableau)
        state, matrix = torch.zeros_like(model.y.value), model.identity.matrix
        self.end = model.variables(state)
        self._stages: Any = (
            model.variables(torch.stack([state] * len(tableau.c), 1)) if tableau.implicit else None
        )
        self.transition = model.variables(model.identity) if model.form.full else None
        self._scaled: Any = None
        if model.form.full and (tableau.adaptive or tableau.implicit):
            self._scaled = model.variables(state.new_zeros(len(self._nodes), *matrix.shape))
            self._piece = model.variables(Piece(matrix, matrix, matrix))
        if model.form.full and tableau.adaptive:
            self._coarse = model.variables(model.identity)

    def fork(self, read_inside: Mask = False) -> Self:
        self.method = self.method.fork(read_inside)
        return self

    def convergence(self) -> Convergence | None:
        return self.method.convergence()

    def judged(self, accepted: Mask) -> None:
        self.method.judged(accepted)

    def __call__(
        self, times: Sequence[Tensor], h: Numbers, y: Tensor, k0: Tensor | None
    ) -> Attempt:
        """Write the statements of one attempt, which set `end` and `transition`."""
        model, solver, tableau = self._model, self._solver, self._tableau
        members = solver.active
        model.program.evaluate(members, h, *times)
        norm = self._solve_stages(times, h, y) if tableau.implicit else None
        targets = self.end, self._scaled or self.transition
        sources = model.y, self._stages, model.scales
        listed, is_singular = model.assign(members, targets, self._step, sources, (h, times))
        y1, stages = self.end.value, listed.unbind(1)
        solver.calls.value += members * (
            len(self._nodes) * model.form.full if tableau.implicit else len(stages)
        )
        if not tableau.implicit and tableau.error_sum is not None:
            norm = solver.tolerance.error(tableau.error_sum, h, y, y1, stages)
        if norm is not None and model.form.full:
            members = members & (norm <= model.program.load("limits", 1))
            norm = torch.where(members, torch.maximum(norm, self._controlled(members, h)), norm)
        elif self._scaled is not None:
            weights = torch.tensor([*tableau.b, 1.0], dtype=model.form.dtype).expand(
                model.form.each, -1
            )
            self._exponential(members, h, weights)
            model.assign(
                members, self.transition, self._of_implicit_step, (self._scaled, self._piece)
            )
        model.notes.needs_differences |= members & is_singular
        return y1, stages, norm

    def _solve_stages(self, times: Sequence[Tensor], h: Tensor, y: Tensor) -> Tensor | None:
        """Set the stages of an implicit step, and return its error norm."""
        model, members = self._model, self._solver.active
        y1, listed, norm = self.method(times, h, y, None)
        stages = torch.stack(
            list(listed if norm is None else self.method.accepted(y1, listed)[1]), 1
        )
        self._stages.set_where(members, stages)

        def undo(reversal: Reversal, members: Tensor, saved: list[Tensor]) -> None:
            (y, stages, h, *times), (cotangent,) = saved, reversal.take(members, [self._stages])
            members = reversal.concerned(members, [cotangent])
            with reversal.program.when(members):
                solver = self._solver.in_program(reversal.program)
                with solver.only(members):
                    found = pull_back_stages(solver, times, h, y, stages, cotangent)
                reversal.add(members, [model.y], [found])

        model.reversible.record(members, [y, stages, h, *times[: 1 + len(self._tableau.c)]], undo)
        return norm

    def _rate(self, scales: Tensor, h: Tensor) -> Tensor:
        """Return the variance that the process noise adds over the step."""
        return scales[0] * self._model.members.step_sizes(h, scales.dtype).abs()

    def _step(
        self,
        active: Tensor,
        y: Tensor,
        solved: Tensor | None,
        scales: Tensor,
        h: Tensor,
        times: Sequence[Tensor],
    ) -> Tree:
        """Compute the step, given the `solved` stages if the method is implicit.

        Returns:
            The step's end; for full covariances, the transition of a fixed explicit step or else h
                times the Jacobians; the stages; and whether a Jacobian is not finite although its
                slope is.
        """
        model, tableau, func = self._model, self._tableau, self._solver.functions.func
        calls: list[tuple[Tensor, Tensor]] = []

        def slope(t: Tensor, x: Tensor, disposable: bool = False) -> Tensor:
            if not model.form.full or len(calls) == len(self._nodes):
                return model.program.call(func, active, x, t, x)
            calls.append(model.linearised("func", func, active, t, x))
            return model.members.for_solver(calls[-1][0])

        if solved is None:
            y1, stages = rk_step(slope, tableau, times, h, y)
        else:
            stages = list(solved.unbind(1))
            y1 = combine(tableau.step_sum, stages, y, h)
            for t, x in transition.jacobian_points(tableau, times, h, y, stages) * model.form.full:
                slope(t, x)
        if not calls:
            return y1, torch.stack(stages, 1), active & False
        values, jacobians = map(torch.stack, zip(*calls, strict=True))
        sizes = model.members.step_sizes(h, model.form.dtype)
        scaled, is_singular = transition.scaled_jacobians(values, jacobians, sizes)
        found: Tensor | Transition = scaled
        if self._scaled is None:
            found = transition.of_explicit_step(
                self._algebra, tableau, scaled, self._rate(scales, h)
            )
        return y1, found, torch.stack(stages, 1), is_singular

    def _of_implicit_step(self, active: Tensor, scaled: Tensor, piece: Piece) -> Transition:
        tableau: Any = self._tableau
        matrix = transition.implicit_jacobian(
            self._algebra, tableau, scaled.to(self._model.form.dtype)
        )
        return Transition(matrix, finished(self._algebra, piece).noise)

    def _controlled(self, members: Tensor, h: Tensor) -> Tensor:
        """Set the transition of an adaptive step, and return the norm of its error."""
        model, xp, tableau = self._model, self._model.xp, self._tableau
        now = xp.variables(errors=model.zeros[:, 0])
        for _ in xp.branch(members):
            outlook, scaled = self._outlook(), self._scaled.value
            model.program.evaluate(*outlook)
            is_short = torch.zeros(model.form.each, dtype=torch.bool)
            if not tableau.implicit:
                variances = outlook.variances + self._rate(model.scales.value, h)
                now.errors, is_short = accuracy.error_if_short(tableau, scaled, variances)
            for _ in xp.branch(long := members & ~is_short.all()):
                self._by_exponentials(long, h, transition.mesh_levels(scaled.to(model.form.dtype)))
                fine, coarse = values_of((self.transition, self._coarse))
                length = model.members.step_sizes(h, model.form.dtype).abs()
                errors = accuracy.error_of_exponentials(
                    self._algebra, fine, coarse, outlook, length
                )
                now.errors = torch.where(is_short, now.errors, errors)
            for _ in () if tableau.implicit else xp.branch(short := members & is_short.any()):
                sources = self._scaled, model.scales, self.transition
                model.assign(short, self.transition, self._of_short_step, sources, (h, is_short))
        squares = self._solver.layout.pooled(now.errors.square().mean(0, keepdim=True), "mean")
        return (squares.sqrt() / model.program.load("limits", 0)).to(h.dtype)

    def _of_short_step(
        self,
        active: Tensor,
        scaled: Tensor,
        scales: Tensor,
        other: Transition,
        h: Tensor,
        is_short: Tensor,
    ) -> Transition:
        """Return the step's own transition where `is_short` is true, and else `other`."""
        if len(is_short) == 1:
            return transition.of_explicit_step(
                self._algebra, self._tableau, scaled, self._rate(scales, h)
            )
        scaled = scaled.where(is_short.view(-1, 1, 1), 0.0)
        own = transition.of_explicit_step(
            self._algebra, self._tableau, scaled, self._rate(scales, h)
        )
        return _choose(is_short, own, other)

    def _by_exponentials(self, members: Tensor, h: Tensor, levels: Tensor) -> None:
        """Set the fine and the coarse transition, piece by piece, from the buffer "meshes"."""
        model, both = self._model, (self.transition, self._coarse)
        model.assign(members, both, self._identities, ())
        model.program.evaluate(levels)
        index, shape = model.program.variable(self._solver.zero), (1, len(self._nodes) + 1)
        for _ in model.xp.loop(
            lambda: members & (index.value < transition.piece_count(levels.amax()))
        ):
            going, number = self._solver.active, index.value
            rows = (levels * transition.MOST_PIECES + number).split(1)
            weights = torch.cat([model.program.load("meshes", row, shape) for row in rows])
            self._exponential(going, h, weights.to(model.form.dtype))
            is_coarse = transition.is_coarse(number)
            for target, wanted in zip(both, (going & ~is_coarse, going & is_coarse), strict=True):
                with model.program.when(wanted):
                    model.assign(wanted, target, self._followed_by, (target, self._piece))
            index.value = number + 1

    def _identities(self, active: Tensor) -> tuple[Transition, Transition]:
        return self._model.identity, self._model.identity

    def _followed_by(self, active: Tensor, first: Transition, piece: Piece) -> Transition:
        return self._algebra.compose(first, finished(self._algebra, piece))

    def _exponential(self, members: Tensor, h: Tensor, weights: Tensor) -> None:
        """Set `_piece` to the transition of one piece of the step, by scaling and squaring.

        `weights` (each, S + 1) has the weights of the S Jacobians, and then the piece's width.
        """
        model, sources = self._model, (self._scaled, self._model.scales)
        (doublings,) = model.assign(members, self._piece, self._first_piece, sources, (h, weights))
        left = model.program.variable(doublings)
        for _ in model.xp.loop(lambda: members & (left.value > 0).any()):
            model.assign(
                self._solver.active, self._piece, self._doubled, [self._piece], [left.value]
            )
            left.value -= 1

    def _first_piece(
        self, active: Tensor, scaled: Tensor, scales: Tensor, h: Tensor, weights: Tensor
    ) -> tuple[Piece, Tensor]:
        given = scaled.to(scales.dtype), self._rate(scales, h), weights.unsqueeze(1)
        generator, rate = transition.generators(self._algebra, *given)
        terms = taylor_terms(self._algebra, generator)
        return first_piece(self._algebra, terms, terms.doublings, rate), terms.doublings

    def _doubled(self, active: Tensor, piece: Piece, left: Tensor) -> Piece:
        found = doubled(self._algebra, piece, left.view(-1, 1, 1))
        return found if len(left) == 1 else _choose(left > 0, found, piece)
