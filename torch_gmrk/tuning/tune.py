"""`tune`, the public entry point of the search for a solver."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from ..common.hints import Args, Func, OptionsLike, State, TimeLike, ToleranceLike
from ..errors import StiffnessWarning
from ..rerun.program_state import ProgramState
from ..rk.inputs.options import SolverSettings, as_mapping, is_for_adaptive_steps
from ..rk.inputs.state import leaves
from ..rk.methods.names import select
from .batch import Batch
from .result import Tuning
from .search import cheapest

# The likeliest winners come first, so that the rest can be dropped early.
_METHODS = ("dopri5", "rk4", "heun3", "midpoint", "bosh3", "heun2", "euler")
_QUIET_SECONDS = 2.0


def tune(
    func: Func,
    y0: State,
    t: TimeLike,
    *,
    rtol: ToleranceLike,
    atol: ToleranceLike,
    args: Args = (),
    fn: Callable[[State], State] | None = None,
    methods: Iterable[str] | None = None,
    batches: Iterable[State] = (),
    options: OptionsLike = None,
) -> Tuning:
    """Find the method and step size or tolerances that meet a request in the fewest calls.

    The request is that the answer's error is within `atol + rtol * |y|`, in the solver's norm, at
    every output time. A margin is left for other batches of the same data. `func`'s buffers, its
    gradients and the random state stay as they were.

    Args:
        fn: Put the request on `fn(solution)` instead, such as the logits or a loss.
        methods: The methods to try; by default our explicit ones that torchdiffeq knows too, and
            "radau5" if the problem is stiff.
        batches: More data, over which the worst case is taken. Each is another `y0`, or a dict that
            replaces any of "y0", "t", "args" and "fn".
        options: Options for every candidate, such as `per_sample` or `jump_t`.

    Raises:
        SolverError: If the request cannot be met.

    Examples:
        >>> tuning = tune(func, y0, t, rtol=1e-3, atol=1e-4)
        >>> y = odeint(func, y0, t, **tuning.settings)
    """
    request = SolverSettings(rtol, atol, None, dict(as_mapping(options)))
    names = methods_to_try(methods, request.options)
    first = {"y0": y0, "t": t, "args": args, "fn": fn}
    given = [first, *({**first, **_as_changes(each)} for each in batches)]

    with (
        ProgramState([func, *leaves(given)]).restored(),
        _progress() as on_call,
        warnings.catch_warnings(),
    ):
        data = [Batch(func, x["y0"], x["t"], x["args"], x["fn"], request, on_call) for x in given]
        if _solve_accurately(data) and methods is None:
            names.insert(0, "radau5")
        return cheapest(data, request, names)


def methods_to_try(given: Iterable[str] | None, options: Mapping[str, Any]) -> list[str]:
    """Return the given or default methods that accept `options`, or raise `ValueError`."""
    for name in ("step_size", "grid_constructor", "global_tolerance"):
        if options.get(name):
            raise ValueError(f"tune chooses the steps itself; leave options[{name!r}] out.")
    names = list(_METHODS if given is None else [given] if isinstance(given, str) else given)
    only_adaptive = any(map(is_for_adaptive_steps, options))
    names = [name for name in names if select(name, {}).adaptive or not only_adaptive]
    if not names:
        raise ValueError(
            "tune has no method to try: methods is empty, or none takes these options."
        )
    return names


def _solve_accurately(batches: list[Batch]) -> bool:
    """Compute each batch's reference solution, and return whether any problem is stiff.

    It leaves `StiffnessWarning` ignored, so the caller must restore the warning filters.
    """
    stiff = False
    warnings.simplefilter("error", StiffnessWarning)
    for batch in batches:
        try:
            batch.solve_accurately("radau5" if stiff else "dopri5")
        except StiffnessWarning:
            stiff = True
            batch.solve_accurately("radau5")
    warnings.simplefilter("ignore", StiffnessWarning)
    return stiff


def _as_changes(batch: State) -> Mapping[str, Any]:
    """Return an entry of `batches` as a dict of the arguments that it replaces."""
    named = isinstance(batch, Mapping) and batch.keys() <= {"y0", "t", "args", "fn"}
    return batch if named else {"y0": batch}


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[], None]]:
    """Yield a function that counts a call of `func`, and prints the count if tuning is slow."""
    calls, shown, due = 0, False, time.monotonic() + _QUIET_SECONDS

    def on_call() -> None:
        nonlocal calls, shown, due
        calls += 1
        if time.monotonic() >= due:
            print(
                f"\rTuning the solver: {calls:,} calls of func", end="", file=sys.stderr, flush=True
            )
            shown, due = True, time.monotonic() + 0.5

    try:
        yield on_call
    finally:
        if shown:
            print(file=sys.stderr)
