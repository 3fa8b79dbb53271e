"""An initial value problem with every input normalised: one tensor, and time that increases."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.hints import Args, Func, State, TimeLike
from ...common.tensors import Array, host_tensor
from ..autograd.graph import without_saved_tensor_hooks
from ..methods.names import reference_for, select, with_interpolation
from ..methods.tableau import Tableau
from ..rerun.modules import announce
from ..rerun.program_run import current_run, is_refined
from .combinations import features_of, refuse_pairs
from .field import Field
from .options import Options, SolverSettings, parse_options
from .refinement import subdivisions
from .state import Layout
from .times import Times, as_time_tensor, read_times, shift_of
from .tolerance import Tolerance

CALLBACKS = ("callback_step", "callback_accept_step", "callback_reject_step")


@dataclass
class Problem:
    field: Field
    layout: Layout
    y0: Tensor
    t: Tensor  # as the user gave it
    times: Times
    tableau: Tableau
    options: Options
    given: Mapping[str, Any]  # the options as the user gave them
    tolerance: Tolerance | None
    callbacks: dict[str, Callable[..., Any]]
    jump_shift: Tensor | None = None  # carries the derivative of `jump_t`; see `Times`
    subdivisions: int = 1  # every step is cut into this many; see `estimate_error`
    compiles_step: bool = False  # whether each step is one graph, with the loop in Python
    read_anywhere: bool = False  # by dense queries or by the search for an event
    moving: tuple[Tensor, Tensor, Array] | None = None  # see `hold_times`
    stops_at_outputs: bool = False  # whether a step must end on each output time
    follows_flow: bool = (
        False  # whether the steps must resolve the linearised flow, as for a gradient
    )
    repeats_a_solve: bool = False  # with smaller steps, so that it must not fail

    def refuse_with(self, *features: str) -> None:
        """Raise if these cannot go with the problem's own."""
        refuse_pairs(features_of(self.tableau, self.given, self.t.ndim), *features)

    def notify(self, name: str, t0: Any, y: Tensor, size: Any) -> None:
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


def warn_of_tied_jumps(jumps: Any) -> None:
    if len(np.unique(jumps)) < np.size(jumps):
        warnings.warn(
            "Some times in jump_t are equal and need a gradient. The solver cannot tell which of "
            "them causes which jump, so the first gets the gradient of all. If they are separate "
            "parameters, start them a little apart.",
            stacklevel=2,
        )


def define(
    func: Func,
    y0: State,
    t: TimeLike,
    settings: SolverSettings,
    args: Args,
    layout: Layout | None = None,
) -> Problem:
    """Check the arguments of an entry point and bring them into the solver's form.

    With a `layout`, `y0` is in the solver's form already.
    """
    rtol, atol, method, given = settings
    tableau = select(method, given)
    parsed = parse_options(given, method, tableau)
    tensor = as_time_tensor(t)
    if given:
        refuse_pairs(features_of(tableau, given, tensor.ndim))
    tableau = with_interpolation(tableau, parsed.interp)
    parsed.per_sample = bool(parsed.per_sample or tensor.ndim == 2)
    if layout is None:
        layout = Layout(y0, parsed.per_sample)
        y0 = layout.pack(y0)
    if layout.batch == 0:
        raise ValueError("With per-sample steps the batch needs a member, but y0 has length 0.")
    times = read_times(t, layout.batch if layout.per_sample else None)
    jump_shift = None
    if parsed.jump_t is not None:
        jump_shift = shift_of(as_time_tensor(given["jump_t"], "jump_t").reshape(-1))
    if jump_shift is not None:
        warn_of_tied_jumps(parsed.jump_t)
    if jump_shift is not None and times.shift is None:
        times.shift = host_tensor(np.zeros_like(times.values))
    field = Field(func, layout, args)
    announce([func, *field.args])
    tolerance = Tolerance(layout, rtol, atol, parsed.norm) if tableau.adaptive else None
    parts = 1
    if current_run() is not None and is_refined(layout.func_precision()):
        if reference_for(tableau) is not tableau:  # whose last node must stay short of a jump
            tableau, parsed.perturb = reference_for(tableau), True
        parts = subdivisions(tableau.order)

    callbacks = {name: getattr(func, name) for name in CALLBACKS if hasattr(func, name)}
    if callbacks and not tableau.adaptive:
        for name in CALLBACKS[1:]:
            if callbacks.pop(name, None) is not None:
                warnings.warn(
                    f"{name} is never called by the fixed-step method {method!r}; "
                    "use callback_step.",
                    stacklevel=3,
                )
    problem = Problem(
        field, layout, y0, tensor, times, tableau, parsed, given, tolerance, callbacks
    )
    problem.jump_shift, problem.subdivisions = jump_shift, parts
    problem.compiles_step = bool(parsed.compile) and (
        parsed.compile is not True or parsed.unroll > 1
    )
    return problem
