"""The entry points. docs/options.md describes the methods and the options."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypedDict, TypeVar, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from .common.hints import (
    Args,
    CalibrationLike,
    Func,
    OptionsLike,
    State,
    StateT,
    TimeLike,
    ToleranceLike,
)
from .gp.posterior import Posterior
from .inference.accuracy import infer_within_tolerance, refined_alike, solve_within_tolerance
from .inference.infer import infer, posteriors
from .inference.settings import posterior_settings
from .rerun.program_run import current_run
from .rk.inputs.field import check_args
from .rk.inputs.options import SolverSettings, as_mapping
from .rk.inputs.problem import Problem, define
from .rk.inputs.times import as_time_tensor
from .rk.methods.names import is_handed_over
from .rk.solving.adjoint.adjoint import solve_adjoint
from .rk.solving.adjoint.parameters import adjoint_parameters
from .rk.solving.adjoint.settings import backward_settings
from .rk.solving.drivers.dense_output import solve_dense
from .rk.solving.drivers.entry import outside_graph
from .rk.solving.drivers.solve import solve
from .rk.solving.drivers.traced import (
    is_better_outside_graph,
    solve_traced,
    traceable,
    warn_of_fixed_trace,
)
from .rk.solving.events.gradient import FollowedEvent, link_event_time
from .rk.solving.events.search import EventResult, event_span

Key = TypeVar("Key")


@overload
def odeint(
    func: Func,
    y0: StateT,
    t: TimeLike,
    *,
    rtol: ToleranceLike = ...,
    atol: ToleranceLike = ...,
    method: str | None = ...,
    options: OptionsLike = ...,
    event_fn: None = ...,
    args: Args = ...,
) -> StateT: ...
@overload
def odeint(
    func: Func,
    y0: StateT,
    t: TimeLike,
    *,
    rtol: ToleranceLike = ...,
    atol: ToleranceLike = ...,
    method: str | None = ...,
    options: OptionsLike = ...,
    event_fn: Func,
    args: Args = ...,
) -> tuple[Tensor, StateT]: ...
def odeint(
    func: Func,
    y0: State,
    t: TimeLike,
    *,
    rtol: ToleranceLike = 1e-7,
    atol: ToleranceLike = 1e-9,
    method: str | None = None,
    options: OptionsLike = None,
    event_fn: Func | None = None,
    args: Args = (),
) -> State:
    """Solve dy/dt = func(t, y, *args) with y(t[0]) = y0, as `torchdiffeq.odeint` does.

    Args:
        func: Returns dy/dt in the structure and shape of `y`. Its `t` is a 0-d tensor, or has
            shape (B,) with per-sample steps.
        y0: A real or complex tensor, or nested tuples, lists, named tuples and dicts of them.
        t: Sorted output times, increasing or decreasing, with ties allowed. Shape (T, B) gives each
            member of the batch its own.
        rtol: An adaptive step is accepted if its error is within `atol + rtol * |y|`.
        atol: Like `rtol`, a number, a tensor that broadcasts to the state, or one of those for each
            of its tensors.
        method: "dopri5" (the default), "bosh3", "rk4", "radau5" for stiff problems, "gmrk1",
            "gmrk2", "gmrk3", or any other name that torchdiffeq knows.
        options: For instance `step_size`, `global_tolerance`, `per_sample` or `jumps`.
        event_fn: Stop when `event_fn(t, y)` changes sign; its time has a gradient.
            Use `odeint_event` for a final state whose gradient follows that time.
        args: Further arguments of `func`.

    Returns:
        The solution, of shape (T, *state) and in the structure of `y0`; with `event_fn`, the time
        of the event and the solution at the start and at that time.

    Raises:
        SolverError: If the last time cannot be reached.
    """
    settings = SolverSettings(rtol, atol, method, as_mapping(options))
    if event_fn is not None:
        search = functools.partial(solve, func, y0, t, settings, event_fn, args)
        return outside_graph(_find_event, search, func, y0, t, event_fn, args)
    tracing = torch.compiler.is_compiling() and current_run() is None
    in_graph = (tracing or torch.jit.is_tracing()) and traceable(func, t, settings)
    if in_graph and not (tracing and is_better_outside_graph(y0, t)):
        solution = solve_traced(func, y0, t, settings, args)
        if solution is not None:
            return solution
    if torch.jit.is_tracing():
        warn_of_fixed_trace()
    if settings.options.get("global_tolerance") and not is_handed_over(method):
        return outside_graph(_solve_within_tolerance, func, y0, t, settings, args)
    return outside_graph(solve, func, y0, t, settings, None, args)


def _solve_within_tolerance(
    func: Func, y0: State, t: TimeLike, settings: SolverSettings, args: Args
) -> State:
    return solve_within_tolerance(define(func, y0, t, settings, args), settings)[0]


def _find_event(
    search: Callable[[], EventResult],
    func: Func,
    y0: State,
    t: TimeLike,
    event_fn: Func,
    args: Args,
) -> tuple[Tensor, State]:
    """Run `search`, and return the event's time, with its gradient, and the solution."""
    return link_event_time(func, event_fn, args, as_time_tensor(t)[0], y0, search())


class _PosteriorArguments(TypedDict, total=False):
    rtol: ToleranceLike
    atol: ToleranceLike
    method: str | None
    options: OptionsLike
    args: Args
    mode: str
    calibration: CalibrationLike
    detach_stddev: bool
    dense: bool


@overload
def odeint_posterior(
    func: Func, y0: Tensor, t: TimeLike, **kwargs: Unpack[_PosteriorArguments]
) -> Posterior: ...
@overload
def odeint_posterior(
    func: Func, y0: tuple[Tensor, ...], t: TimeLike, **kwargs: Unpack[_PosteriorArguments]
) -> tuple[Posterior, ...]: ...
@overload
def odeint_posterior(
    func: Func, y0: list[Tensor], t: TimeLike, **kwargs: Unpack[_PosteriorArguments]
) -> list[Posterior]: ...
@overload
def odeint_posterior(
    func: Func, y0: Mapping[Key, Tensor], t: TimeLike, **kwargs: Unpack[_PosteriorArguments]
) -> dict[Key, Posterior]: ...
@overload
def odeint_posterior(
    func: Func, y0: State, t: TimeLike, **kwargs: Unpack[_PosteriorArguments]
) -> State: ...
def odeint_posterior(
    func: Func,
    y0: State,
    t: TimeLike,
    *,
    rtol: ToleranceLike = 1e-7,
    atol: ToleranceLike = 1e-9,
    method: str | None = None,
    options: OptionsLike = None,
    args: Args = (),
    mode: str = "chain",
    calibration: CalibrationLike = None,
    detach_stddev: bool = False,
    dense: bool = False,
) -> State:
    """Solve like `odeint`, and return the solution with error bars.

    The result is a `Posterior`, or one for each tensor of a structured state. Arguments that are
    not listed here are those of `odeint`.

    Args:
        mode: How steps are joined. "chain" adds up their errors and "restart" forgets them; both
            have `odeint`'s result as their mean, bit for bit. "smooth" and "continue" fit one
            process to all steps, for fixed-step methods up to order 3.
        calibration: "global" matches the true error, and takes twice the solve's calls of `func`
            in addition. "local" takes none, and suits penalties. A number or tensor is the prior's
            scale itself. The default is "global" in "chain" and "continue", and "local" otherwise.
        detach_stddev: Give the error bars no gradient, and build no graph for them.
        dense: Keep every step, so that the posterior can be called at other times.
    """

    solver = SolverSettings(rtol, atol, method, as_mapping(options))

    def solve_and_infer(problem: Problem) -> State:
        settings = posterior_settings(problem, mode, calibration, detach_stddev, dense)
        problem = replace(problem, read_anywhere=True) if settings.dense else problem
        if problem.options.global_tolerance:
            return posteriors(problem.layout, *infer_within_tolerance(problem, solver, settings))
        return posteriors(problem.layout, *infer(problem, settings))

    return outside_graph(lambda: define(func, y0, t, solver, args).solved_by(solve_and_infer))


@overload
def odeint_adjoint(
    func: Func,
    y0: StateT,
    t: TimeLike,
    *,
    rtol: ToleranceLike = ...,
    atol: ToleranceLike = ...,
    method: str | None = ...,
    options: OptionsLike = ...,
    event_fn: None = ...,
    adjoint_rtol: ToleranceLike | None = ...,
    adjoint_atol: ToleranceLike | None = ...,
    adjoint_method: str | None = ...,
    adjoint_options: OptionsLike = ...,
    adjoint_params: Iterable[Tensor] | None = ...,
    args: Args = ...,
) -> StateT: ...
@overload
def odeint_adjoint(
    func: Func,
    y0: StateT,
    t: TimeLike,
    *,
    rtol: ToleranceLike = ...,
    atol: ToleranceLike = ...,
    method: str | None = ...,
    options: OptionsLike = ...,
    event_fn: Func,
    adjoint_rtol: ToleranceLike | None = ...,
    adjoint_atol: ToleranceLike | None = ...,
    adjoint_method: str | None = ...,
    adjoint_options: OptionsLike = ...,
    adjoint_params: Iterable[Tensor] | None = ...,
    args: Args = ...,
) -> tuple[Tensor, StateT]: ...
def odeint_adjoint(
    func: Func,
    y0: State,
    t: TimeLike,
    *,
    rtol: ToleranceLike = 1e-7,
    atol: ToleranceLike = 1e-9,
    method: str | None = None,
    options: OptionsLike = None,
    event_fn: Func | None = None,
    adjoint_rtol: ToleranceLike | None = None,
    adjoint_atol: ToleranceLike | None = None,
    adjoint_method: str | None = None,
    adjoint_options: OptionsLike = None,
    adjoint_params: Iterable[Tensor] | None = None,
    args: Args = (),
) -> State:
    """Solve like `odeint`, with gradients from the continuous adjoint method.

    Its memory does not grow with the number of steps.

    Gradients reach `y0`, `t`, the tensors in `args`, `adjoint_params`, the values of the signals
    that `func` calls, and all that `Jumps` depend on. The first forward and the first backward
    call of `func` are checked for other tensors that need one.

    Args:
        adjoint_params: By default the parameters of `func`, and of the modules in `args`.
        adjoint_options: The options of the backward solve. Like `adjoint_rtol`, `adjoint_atol`
            and `adjoint_method`, they default to those of the forward solve.
            `{"norm": "seminorm"}` often saves steps.
    """

    def solve_with_adjoint() -> State:
        forward, extra = SolverSettings(rtol, atol, method, as_mapping(options)), check_args(args)
        backward = backward_settings(
            forward, t, adjoint_rtol, adjoint_atol, adjoint_method, adjoint_options
        )
        parameters = adjoint_parameters(func, extra, adjoint_params)

        def refining(
            func: Func, y0: State, own: SolverSettings, other: SolverSettings
        ) -> tuple[State, SolverSettings]:
            problem = define(func, y0, t, own, extra)
            solution, refined = solve_within_tolerance(problem, own)
            return solution, refined_alike(other, problem, refined)

        refines = forward.options.get("global_tolerance") and event_fn is None
        task = func, y0, t, event_fn, extra, forward, backward, parameters
        return solve_adjoint(*task, refining if refines else None)

    if event_fn is None:
        return outside_graph(solve_with_adjoint)
    return outside_graph(_find_event, solve_with_adjoint, func, y0, t, event_fn, args)


def odeint_event(
    func: Func,
    y0: StateT,
    t0: TimeLike,
    *,
    event_fn: Func,
    reverse_time: bool = False,
    odeint_interface: Callable[..., Any] = odeint,
    args: Args = (),
    **kwargs: Any,
) -> tuple[Tensor, StateT]:
    """Solve from `t0` until `event_fn(t, y)` changes sign, with gradients through that time.

    Gradients also reach tensors that `event_fn` closes over. With `options={"per_sample": True}`,
    `event_fn` returns shape (B,) and each member stops at its own event.

    Returns:
        The time of the event, and the solution at `t0` and at that time.
    """

    def solve_and_link() -> tuple[Tensor, State]:
        t, extra = event_span(t0, reverse_time), {"args": args} if check_args(args) else {}
        event = FollowedEvent(event_fn)
        time, solution = odeint_interface(func, y0, t, event_fn=event, **extra, **kwargs)
        if event.linked:  # our own entry points have already attached the time's gradient
            return time, solution
        return link_event_time(func, event, args, t[0], y0, EventResult(time, solution, None))

    return outside_graph(solve_and_link)


def odeint_dense(
    func: Func,
    y0: StateT,
    t0: TimeLike,
    t1: TimeLike,
    *,
    rtol: ToleranceLike = 1e-7,
    atol: ToleranceLike = 1e-9,
    method: str | None = None,
    options: OptionsLike = None,
    args: Args = (),
) -> Callable[[TimeLike], StateT]:
    """Solve from `t0` to `t1`, and return the solution as a function of time.

    The function gives shape (*state) for one time, and (T, *state) for T times in any order. With
    one of torchdiffeq's methods, each query solves again.
    """
    settings = SolverSettings(rtol, atol, method, as_mapping(options))
    return outside_graph(solve_dense, func, y0, t0, t1, settings, args)
