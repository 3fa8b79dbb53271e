"""The rule for accepting a step and sizing the next, written once for all of `namespaces.py`."""

import math
from dataclasses import replace
from typing import NamedTuple

from ....common.hints import Mask, Namespace, Numbers
from ...inputs.options import ADAPTIVE_BUDGET, Options, number
from ...methods.step_function import Convergence
from ...methods.tableau import Tableau
from ..implicit.radau import NOT_CONVERGED

# Below this fraction of the time, 16 ulps, rounding keeps a step from shrinking.
_TIME_RESOLUTION = 16 * 2.0**-52
LARGEST_STEP = 1e300
# A step grows by up to this factor to end on a stop, rather than leave a sliver before it.
_STRETCH = 1 + 1e-8
# A step whose result is still not finite after shrinking by this factor is given up.
_SHRINK_LIMIT = 1e-20


class Proposal(NamedTuple):
    """What an attempt tells the next, for each member.

    Attributes:
        h: The size to try; NaN if no size can help.
        shrunk: The factor by which `h` has shrunk over consecutive attempts that were not finite.
        last_size: The size of the last accepted step, for a controller that predicts.
        last_error: Its error; infinite before the first.
    """

    h: Numbers
    shrunk: Numbers
    last_size: Numbers = math.inf
    last_error: Numbers = math.inf


class Controller:
    """torchdiffeq's controller. `xp` is a namespace; times and sizes are in forward time."""

    def __init__(self, options: Options, order: int, xp: Namespace) -> None:
        self.options, self.xp = options, xp
        self.exponent = 1 / order
        self.budget = options.max_num_steps or ADAPTIVE_BUDGET

    def clip(self, h: Numbers) -> Numbers:
        """Return `h` limited to the range from `min_step` to `max_step`."""
        return self.xp.minimum(self.xp.maximum(h, self.options.min_step), self.options.max_step)

    def can_attempt(self, t0: Numbers, proposal: Proposal, attempts: Numbers) -> Mask:
        """Return whether each member has a usable step size, and attempts left in its budget.

        `attempts` is the number of attempts since the last output.
        """
        h = self.clip(proposal.h)
        resolved = (h > _TIME_RESOLUTION * abs(t0)) & (h < LARGEST_STEP)
        return resolved & (proposal.shrunk > _SHRINK_LIMIT) & (attempts < self.budget)

    def step_end(self, t0: Numbers, proposal: Proposal, stop: Numbers) -> tuple[Numbers, Mask]:
        """Return the time at which the step ends, and whether that is the stop."""
        h = self.clip(proposal.h)
        on_stop = t0 + h * _STRETCH >= stop
        return self.xp.where(on_stop, stop, t0 + h), on_stop

    def judge(
        self,
        proposal: Proposal,
        size: Numbers,
        error: Numbers,
        judged: Mask,
        convergence: Convergence | None = None,
    ) -> tuple[Mask, Proposal]:
        """Return which members are accepted, and their next proposals.

        Members that are not `judged` keep their proposal.
        """
        xp, options = self.xp, self.options
        minimal = xp.minimum(self.clip(proposal.h), size) <= options.min_step
        accepted = judged & ((error <= 1) | (minimal & (error < NOT_CONVERGED)))
        h, *last = self._propose(proposal, size, error, accepted, convergence)
        h = xp.where(xp.isfinite(error), h, size * options.dfactor)
        h = xp.where(minimal & xp.logical_not(accepted), math.nan, h)
        shrunk = xp.where(xp.isfinite(error), 1.0, proposal.shrunk * options.dfactor)
        return accepted, Proposal(
            xp.where(judged, h, proposal.h), xp.where(judged, shrunk, proposal.shrunk), *last
        )

    def _propose(
        self,
        last: Proposal,
        size: Numbers,
        error: Numbers,
        accepted: Mask,
        convergence: Convergence | None,
    ) -> tuple[Numbers, Numbers, Numbers]:
        """Return the next size, `last_size` and `last_error`.

        The size is safety * size / error^(1/order), within bounds. An accepted step never shrinks.
        """
        xp, options = self.xp, self.options
        ideal = options.safety / xp.maximum(error, 1e-300) ** self.exponent
        least = xp.where(error < 1, 1.0, options.dfactor)
        return size * xp.minimum(xp.maximum(ideal, least), options.ifactor), math.inf, math.inf

    def resolvable(self, h: Numbers, t: Numbers) -> Numbers:
        """Return `h`, raised to a size that float64 resolves at time `t`, with room to shrink."""
        return self.xp.maximum(h, 4 * _TIME_RESOLUTION * abs(t))


class ConstantController(Controller):
    """Always proposes `step_size`. It serves a fixed-step method that looks for an event."""

    def _propose(
        self,
        last: Proposal,
        size: Numbers,
        error: Numbers,
        accepted: Mask,
        convergence: Convergence | None,
    ) -> tuple[Numbers, Numbers, Numbers]:
        return self.options.step_size, math.inf, math.inf


class RadauController(Controller):
    """Gustafsson's predictive controller. The more Newton iterations, the shorter the step."""

    def _propose(
        self,
        last: Proposal,
        size: Numbers,
        error: Numbers,
        accepted: Mask,
        convergence: Convergence | None,
    ) -> tuple[Numbers, Numbers, Numbers]:
        assert convergence is not None
        xp, options = self.xp, self.options
        error = xp.minimum(xp.maximum(error, 1e-10), 1e10)
        known = last.last_error < math.inf
        trend = size / last.last_size * xp.where(known, last.last_error / error, 1) ** 0.25
        factor = options.safety * convergence.trust * error**-0.25
        factor = factor * xp.where(known, xp.minimum(trend, 1), 1)
        factor = xp.minimum(xp.maximum(factor, options.dfactor), options.ifactor)

        # Iterations that failed get a new Jacobian, or else half the step.
        factor = xp.where(convergence.failed, xp.where(convergence.fresh, 0.5, 1.0), factor)
        # A small gain is not worth a new LU factorisation.
        keeps_factors = accepted & xp.logical_not(convergence.slow)
        factor = xp.where(keeps_factors & (factor >= 1) & (factor < 1.2), 1.0, factor)

        last_error = xp.where(accepted, xp.maximum(error, 1e-2), last.last_error)
        return size * factor, xp.where(accepted, size, last.last_size), last_error


def controller_for(tableau: Tableau, options: Options, xp: Namespace) -> Controller:
    if not tableau.adaptive:
        options = replace(options, step_size=number("step_size", options.step_size))
        return ConstantController(options, tableau.order, xp)
    return (RadauController if tableau.implicit else Controller)(options, tableau.order, xp)
