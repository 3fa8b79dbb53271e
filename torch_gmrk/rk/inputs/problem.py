"""An initial value problem with every input normalised: one tensor, and time that increases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...common.graph import without_saved_tensor_hooks
from ...common.hints import Args, Func, Numbers, Result, State, TimeLike
from ...common.tensors import Array, host_tensor
from ...common.user_code import warn
from ...rerun.modules import announce
from ...rerun.program_run import current_run, is_refined
from ..methods.names import reference_for, select, with_interpolation
from ..methods.step_function import StepFunction
from ..methods.tableau import Tableau
from .combinations import KNOTS, PER_SAMPLE, features_of, refuse_pairs
from .field import Field
from .jumps import JumpTimes, read_jumps
from .knots import SignalLog
from .options import Options, SolverSettings, parse_options
from .refinement import subdivisions
from .state import Layout
from .times import Times, as_time_tensor, check_members, read_times, tangent_of
from .tolerance import Tolerance

CALLBACKS = ("callback_step", "callback_accept_step", "callback_reject_step")


class Diverged(NamedTuple):
    """The members whose fixed steps diverge before the last time.

    Attributes:
        reached: The forward time up to which each member's steps are finite.
        causes: The cause of the failure, for each member that failed.
    """

    reached: Array
    causes: dict[int, str]


class SolveAgain(Exception):
    """Asks `Problem.solved_by` to start again, with these changes to the problem."""

    def __init__(self, **changes: Any) -> None:
        super().__init__()
        self.changes = changes


@dataclass(frozen=True)
class Problem:
    """What is to be solved, and how. Make a variant with `dataclasses.replace`.

    Attributes:
        y0: The initial state in the solver's form; see `Layout`.
        t: The output times as a tensor, in the user's direction and shape.
        times: The output times on the host, in forward time.
        given: The options as the user gave them. `options` has them checked.
        tolerance: The error norm, or None for a fixed-step method.
        callbacks: The step callbacks of torchdiffeq that `func` defines, by name.
        jump_tangent: The time tangent of `jump_t`, if it is being differentiated; see `Times`.
        subdivisions: Every step is cut into this many; see `estimate_error`.
        compiles_step: Whether each step is one compiled graph, with the loop in Python.
        knots: The knot times of each signal that `func` is known to call.
        first_output: The output at t[0], if jumps there have changed `y0`; see `at_first_step`.
        read_anywhere: Whether the solution may be interpolated at any time, by dense queries or by
            the search for an event.
        moving: Set by `hold_times`: the original `y0`, the time tangent of the outputs, and a mask
            (T, B) of the outputs whose derivative in time comes from `func`.
        stops_at_outputs: Whether a step must end on each output time, as the filter needs.
        wraps_step: A wrapper for the method's step function, which the filter supplies.
        diverged: The members that an earlier try found to diverge. Their grids are cut short.
        repeats_a_solve: Whether this repeats a finished solve, for instance with smaller steps, and
            so must not fail.
    """

    field: Field
    layout: Layout
    y0: Tensor
    t: Tensor
    times: Times
    tableau: Tableau
    options: Options
    given: Mapping[str, Any]
    tolerance: Tolerance | None
    callbacks: dict[str, Func]
    jump_tangent: Tensor | None = None
    subdivisions: int = 1
    compiles_step: bool = False
    jumps: JumpTimes | None = None
    knots: tuple[Array, ...] = ()
    first_output: Tensor | None = None
    read_anywhere: bool = False
    moving: tuple[Tensor, Tensor, Array] | None = None
    stops_at_outputs: bool = False
    wraps_step: Callable[[StepFunction], StepFunction] | None = None
    diverged: Diverged | None = None
    repeats_a_solve: bool = False

    def refuse_with(self, *features: str) -> None:
        """Raise a `ValueError` if these features cannot be combined with the problem's own."""
        signals = [KNOTS] if self.knots else []
        refuse_pairs(features_of(self.tableau, self.given, self.t.ndim), *features, *signals)

    @property
    def has_breaks(self) -> bool:
        """Whether there are any breaks: times at which `func` or the state may be discontinuous."""
        return self.options.jump_t is not None or self.jumps is not None or bool(self.knots)

    def breaks(self) -> list[Array]:
        """Return the lists of times, each (K,) or (K, B), at which `func` or the state may jump."""
        if not self.has_breaks:
            return []
        jump_t = self.options.jump_t
        own = (self.layout.batch,) if self.layout.per_sample else ()
        lists = [
            x for x in (jump_t, self.jumps and self.jumps.listed, *self.knots) if x is not None
        ]
        # Shared steps end on the knots of all members.
        lists = [x if x.shape[1:] == own else x.ravel() for x in lists]
        # Times outside the interval are dropped, since the adjoint solves many short intervals.
        ends = self.times.values[[0, -1]] * self.times.sign
        return [x if x.ndim == 2 else x[(x >= ends.min()) & (x <= ends.max())] for x in lists]

    def solved_by(
        self, solve: Callable[["Problem"], Result], log: SignalLog | None = None
    ) -> Result:
        """Return `solve(self)`, restarting with an updated problem as often as is needed.

        A solve restarts when `func` calls a signal whose knots were not known, or on `SolveAgain`.
        """
        log = log or SignalLog()
        try:
            return log.run(lambda knots: solve(replace(self, knots=knots) if knots else self))
        except SolveAgain as again:
            changed = replace(self, **again.changes)
        return changed.solved_by(solve, log)

    def notify(self, name: str, t0: Numbers, y: Tensor, size: Numbers) -> None:
        """Call one of torchdiffeq's step callbacks, `callback(t0, y0, dt)`, if `func` has it."""
        if name in self.callbacks:
            dtype = self.t.dtype
            if self.tableau.adaptive:
                dtype = torch.promote_types(
                    self.options.dtype or torch.float64, self.layout.real_dtype
                )
            t0, size = (host_tensor(x).to(dtype) for x in (t0 * self.times.sign, size))
            if self.layout.per_sample:
                t0, size = (x.to(self.layout.real_dtype).to(y.device) for x in (t0, size))
            lead = self.layout.lead
            with without_saved_tensor_hooks():  # a checkpoint's replay calls no callback
                self.callbacks[name](t0.reshape(lead), self.layout.unpack(y), size.reshape(lead))


def warn_of_tied_jumps(jumps: ArrayLike) -> None:
    """Warn if two times in `jump_t` are equal, since their gradients cannot be told apart."""
    if (np.diff(np.sort(np.atleast_1d(jumps), axis=0), axis=0) == 0).any():
        warn(
            "Some times in jump_t are equal and need a gradient. The solver cannot tell which of "
            "them causes which jump, so the first gets the gradient of all. If they are separate "
            "parameters, start them a little apart."
        )


def define(
    func: Func,
    y0: State,
    t: TimeLike,
    settings: SolverSettings,
    args: Args,
    layout: Layout | None = None,
) -> Problem:
    """Check the arguments of an entry point, and return them as a `Problem`.

    If `layout` is given, `y0` is already in the solver's form.
    """
    rtol, atol, method, given = settings
    tableau = select(method, given)
    parsed = parse_options(given, method, tableau)
    tensor = as_time_tensor(t)
    per_sample = tensor.ndim == 2
    if given:
        refuse_pairs(features := features_of(tableau, given, tensor.ndim))
        per_sample = PER_SAMPLE in features
    tableau = with_interpolation(tableau, parsed.interp)
    if layout is None:
        layout = Layout(y0, per_sample)
        y0 = layout.pack(y0)
    if layout.batch == 0:
        raise ValueError("With per-sample steps the batch needs a member, but y0 has length 0.")
    times = read_times(t, layout.batch if layout.per_sample else None)
    jump_tangent = None
    if parsed.step_t is not None:
        check_members(parsed.step_t, layout.batch, "step_t")
    if parsed.jump_t is not None:
        check_members(parsed.jump_t, layout.batch, "jump_t")
        listed = as_time_tensor(given["jump_t"]).nan_to_num()
        jump_tangent = tangent_of(listed if listed.ndim == 2 else listed.reshape(-1, 1))
    jumps = None if parsed.jumps is None else read_jumps(parsed.jumps, times)
    if jump_tangent is not None and parsed.jump_t is not None:
        warn_of_tied_jumps(parsed.jump_t)
    if jump_tangent is not None and times.tangent is None:
        times = replace(times, tangent=host_tensor(np.zeros_like(times.values)))
    field = Field(func, layout, args, (times, y0))
    announce([func, *field.args, jumps and jumps.given.update])
    tolerance = Tolerance(layout, rtol, atol, parsed.norm) if tableau.adaptive else None
    parts = 1
    if current_run() is not None and is_refined(field.precision):
        if reference_for(tableau) is not tableau:  # Radau's last node must stay before a jump
            tableau, parsed = reference_for(tableau), replace(parsed, perturb=True)
        parts = subdivisions(tableau.order)

    callbacks = {name: getattr(func, name) for name in CALLBACKS if hasattr(func, name)}
    if callbacks and not tableau.adaptive:
        for name in CALLBACKS[1:]:
            if callbacks.pop(name, None) is not None:
                warn(
                    f"{name} is never called by the fixed-step method {method!r}; "
                    "use callback_step."
                )
    compiles_step = bool(parsed.compile) and parsed.compile is not True
    arguments = field, layout, y0, tensor, times, tableau, parsed, given, tolerance, callbacks
    return Problem(*arguments, jump_tangent, parts, compiles_step, jumps)
