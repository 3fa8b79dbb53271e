"""One batch to tune on: its reference solution, and the scaled error of trial solves.

A scaled error is an error divided by the requested tolerance, so the request is met at 1.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.graph import needs_grad
from ..common.hints import Args, Func, State, TimeLike
from ..common.tolerance_search import ToleranceSearch
from ..errors import SolverError
from ..inference.derived.estimate import result_leaves
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.problem import define
from ..rk.inputs.refinement import scale_tolerance
from ..rk.inputs.state import Layout, leaves, map_leaves, rebuild
from ..rk.inputs.tolerance import Tolerance
from ..solve import odeint, odeint_posterior

_REFERENCE_ERROR = 0.2  # the reference's scaled error, before its estimated error is subtracted

# The scaled error on other batches must stay below `_ON_OTHER_DATA`, at this many standard errors.
# The relative standard error, or variation, is estimated from the batch's own rows.
_ON_OTHER_DATA, _STANDARD_ERRORS = 1.2, 3
_USUAL_VARIATION, _MOST_VARIATION = 0.1, 0.2
_ADAPTIVE_VARIATION = 0.04  # since other data also get other steps


class Trial(NamedTuple):
    """A solve's cost and scaled error. `bound` is that error with a margin for other data."""

    calls: int
    error: float | None  # None if the solve was stopped for its cost
    bound: float = math.inf


class TooManyCalls(Exception):
    """Raised from inside `func` to stop a trial that has become too expensive."""


def in_callers_mode(func: Func, y0: State) -> Func:
    """Wrap `func` so that it keeps the current grad mode inside a solve under `no_grad`.

    A `func` that calls autograd needs that. Its result is detached.
    """
    grad_mode = torch.is_grad_enabled()
    state_needs_grad = grad_mode and any(map(needs_grad, leaves(y0)))

    def field(t: Tensor, y: State, *args: object) -> State:
        if torch.is_grad_enabled():  # the solver wants a Jacobian
            return func(t, y, *args)
        with torch.set_grad_enabled(grad_mode):
            if state_needs_grad:
                y = map_leaves(y, lambda x: x.detach().requires_grad_().clone())
            k = func(t, y, *args)
            return map_leaves(tuple(k) if hasattr(k, "__next__") else k, Tensor.detach)

    return field


class Batch:
    """One initial value problem on which settings are tried.

    Its solves keep no graph and fire no callback, but `func` runs in the caller's grad mode.

    Attributes:
        calls: All calls of `func` so far.
        span: The length of the interval.
        scaled_size: The scaled error of an answer of zero, once the solution is known.
    """

    spans = 1

    def __init__(
        self,
        func: Func,
        y0: State,
        t: TimeLike,
        args: Args,
        fn: Callable[[State], State] | None,
        request: SolverSettings,
        on_call: Callable[[], None],
    ) -> None:
        self._func = in_callers_mode(func, y0)
        self._y0, self._t, self._args, self._fn = y0, t, args, fn
        self._request, self._on_call = request, on_call
        problem = define(func, y0, t, request, args)  # bad input fails here
        assert problem.tolerance is not None
        self._layout, self._tolerance = problem.layout, problem.tolerance
        self._precision = problem.field.precision
        self.span = float((problem.times.values[-1] - problem.times.values[0]).max())
        self.calls, self._limit = 0, math.inf
        self._reference: State = None
        self.scaled_size = math.inf

    def _field(self, t: Tensor, y: State, *args: object) -> State:
        if self.calls >= self._limit:
            raise TooManyCalls
        self.calls += 1
        self._on_call()
        return self._func(t, y, *args)

    @torch.no_grad()
    def try_out(self, settings: Mapping[str, Any], most_calls: float) -> Trial:
        """Solve with `settings`, in at most `most_calls` calls, and compare with the reference."""
        before, self._limit = self.calls, self.calls + most_calls
        try:
            solution = odeint(self._field, self._y0, self._t, args=self._args, **settings)
            error, variation = self._scaled_error(solution, self._reference)
            if "step_size" not in settings["options"]:
                variation += _ADAPTIVE_VARIATION
            # The difference between two batches varies sqrt(2) times as much as each.
            margin = (1 + _STANDARD_ERRORS * math.sqrt(2) * variation) / _ON_OTHER_DATA
            return Trial(self.calls - before, error, error * max(margin, 1.0))
        except TooManyCalls:
            return Trial(self.calls - before, None)
        except SolverError:
            return Trial(self.calls - before, math.inf)
        finally:
            self._limit = math.inf

    @torch.no_grad()
    def solve_accurately(self, method: str) -> None:
        """Compute the reference solution, or raise `SolverError` if the precision is too low.

        The tolerances are tightened until the solve's estimated error is small beside the request.
        """
        rtol, atol, _, options = self._request
        level = max(float(torch.as_tensor(x).max()) for x in leaves((rtol, atol)))
        precision = self._precision
        floor = min(torch.finfo(precision).eps / level, 1.0)
        first, error = max(1e-2, floor), math.inf
        search = ToleranceSearch(_REFERENCE_ERROR, _REFERENCE_ERROR / 4, floor / first)
        for factor in (first * float(x) for x in search):
            tighter: dict[str, Any] = {
                "rtol": scale_tolerance(rtol, factor),
                "atol": scale_tolerance(atol, factor),
            }
            post = odeint_posterior(
                self._field,
                self._y0,
                self._t,
                method=method,
                options=options,
                args=self._args,
                **tighter,
            )
            self._reference = rebuild(post, (part.corrected for part in leaves(post)))
            mean = rebuild(post, (part.mean for part in leaves(post)))
            error = self._scaled_error(mean, self._reference)[0]
            self.scaled_size = self._scaled_error(map_leaves(mean, torch.zeros_like), mean)[0]
            # Two solves may agree by chance, but neither is better than its own rounding.
            error = max(error, torch.finfo(precision).eps / 4 * self.scaled_size)
            search.report(error)
            if error <= _REFERENCE_ERROR * (1 + search.is_stuck):
                return
        refusal = SolverError(
            f"No solver can meet this request: at the tightest tolerances that {precision} allows, "
            f"the error is still {error:.3g} times too large. Raise rtol and atol, use a wider "
            "dtype, or shorten the interval if the problem is chaotic. func must not be random, so "
            "turn dropout off.",
            cause="precision",
        )
        refusal.scaled_error = error
        raise refusal

    def _scaled_error(self, solution: State, reference: State) -> tuple[float, float]:
        """Return the scaled error at the worst time, and its relative standard error.

        The standard error treats the error as a mean over the batch's rows. Where it cannot be
        estimated, as with fewer than 8 rows, a typical value is returned.
        """
        layout, tolerance = self._layout, self._tolerance
        found, exact = leaves(solution), leaves(reference)
        if self._fn is not None:
            found, exact = (self._results(self._fn, x) for x in (solution, reference))
            layout = Layout([part.squeeze(0) for part in found])
            tolerance = Tolerance(layout, self._request.rtol, self._request.atol, None)
        series, truth = (
            layout.pack_series(x).reshape(len(x[0]), layout.batch, layout.size)
            for x in (found, exact)
        )
        errors = (
            tolerance.scaled_errors(series - truth, truth).amax(1).nan_to_num(math.inf, math.inf)
        )
        error, time = float(errors.amax()), int(errors.argmax())
        if layout.per_sample or not 0 < error < math.inf:
            return error, _USUAL_VARIATION

        worst, size = (x.select(0, time).reshape(layout.shape) for x in (series - truth, truth))
        parts = leaves(layout.split((worst / tolerance.allowance(size.abs())).abs().square()))
        squares = max(parts, key=lambda part: float(part.mean()))
        if squares.ndim < 2 or len(squares) < 8:
            return error, _USUAL_VARIATION
        rows = squares.flatten(1).mean(1)
        variation = float(rows.std() / rows.mean()) / (2 * math.sqrt(len(rows)))
        return error, min(variation, _MOST_VARIATION)

    @staticmethod
    def _results(fn: Callable[[State], State], solution: State) -> list[Tensor]:
        """Return the tensors of `fn(solution)`, each with a leading time axis of length 1."""
        results = result_leaves(fn(map_leaves(solution, Tensor.clone)), "fn")
        return [result.unsqueeze(0) for result in results if result is not None]
