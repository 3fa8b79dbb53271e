"""torchdiffeq's step size controller, written once for floats and for arrays.

Shared steps are controlled in Python floats, which is several times faster than NumPy on one
number. Per-sample steps are controlled in arrays with one entry per member.
"""

from typing import Any, Generic, TypeVar

from ...common.tensors import Array
from ..implicit.radau import NOT_CONVERGED
from ..inputs.options import ADAPTIVE_BUDGET, Options

Number = TypeVar("Number", float, Array)

# Below this share of the time, 16 ulps, rounding keeps a step from shrinking.
_TIME_RESOLUTION = 16 * 2.0**-52
_LARGEST_STEP = 1e300
# A step grows by up to this factor to end on a stop, rather than leave a sliver before it.
_STRETCH = 1 + 1e-8
# A step whose result is still not finite after shrinking by this factor is given up.
SHRINK_LIMIT = 1e-20


class Controller(Generic[Number]):
    """The formulas. `xp` is `FLOATS`, `numpy` or `TENSORS`; times and sizes are in forward time."""

    def __init__(self, options: Options, order: int, xp: Any) -> None:
        self.options, self.xp = options, xp
        self.exponent = 1 / order
        self.budget = options.max_num_steps or ADAPTIVE_BUDGET

    def clip(self, h: Number) -> Number:
        return self.xp.minimum(self.xp.maximum(h, self.options.min_step), self.options.max_step)

    def can_attempt(self, t0: Number, h: Number, attempts: Any) -> Any:
        """`attempts` counts those since the last output."""
        return (h > _TIME_RESOLUTION * abs(t0)) & (h < _LARGEST_STEP) & (attempts < self.budget)

    def is_stuck(self, t0: Number, h: Number, attempts: Any, shrunk: Number) -> Any:
        """For each member, given by how much its step has `shrunk` while it was not finite."""
        return ~(self.can_attempt(t0, self.clip(h), attempts) & (shrunk > SHRINK_LIMIT))

    def step_end(self, t0: Number, h: Number, stop: Number) -> tuple[Number, Any]:
        """Where the step ends, and whether that is the stop."""
        on_stop = t0 + h * _STRETCH >= stop
        return self.xp.where(on_stop, stop, t0 + h), on_stop

    def is_minimal(self, h: Number, size: Number) -> Any:
        """Whether a step may not shrink. Its `size` differs from `h` if it ends on a stop."""
        return self.xp.minimum(h, size) <= self.options.min_step

    def accepts(self, error: Number, minimal: Any) -> Any:
        return (error <= 1) | (minimal & (error < NOT_CONVERGED))

    def next_size(self, size: Number, error: Number) -> Number:
        """safety * size / error^(1/order), within bounds. An accepted step never shrinks."""
        xp, options = self.xp, self.options
        ideal = options.safety / xp.maximum(error, 1e-300) ** self.exponent
        least = xp.where(error < 1, 1.0, options.dfactor)
        factor = xp.minimum(xp.maximum(ideal, least), options.ifactor)
        return size * xp.where(xp.isfinite(error), factor, options.dfactor)

    def resolvable(self, h: Number, t: Number) -> Number:
        """`h`, raised to a size that time can resolve at `t`, with room to shrink."""
        return self.xp.maximum(h, 4 * _TIME_RESOLUTION * abs(t))
