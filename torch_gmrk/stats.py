"""What a solve cost."""

from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Stats:
    """The counts of calls and steps in the forward pass of one solve.

    With `global_tolerance`, they are summed over all rounds of refinement.

    Attributes:
        calls: Calls of `func` for the mean. A call on a whole batch is one call.
        calibration_calls: Further calls, for `calibration="global"` or a filter's Jacobians.
        accepted: Accepted steps; with per-sample steps, a CPU tensor with one count per member.
        rejected: Rejected steps, in the same form as `accepted`.
        failures: The cause for the index of each member that failed, with `on_failure="nan"` or
            in a filter.
        jacobians: Jacobians that an implicit method formed for the mean.
        iterations: Newton iterations that an implicit method took for the mean.
    """

    calls: int
    calibration_calls: int
    accepted: int | Tensor
    rejected: int | Tensor
    failures: dict[int, str] = field(default_factory=dict)
    jacobians: int = 0
    iterations: int = 0

    def after(self, earlier: "Stats") -> "Stats":
        """Return the sum of these counts and those of an earlier round, with these `failures`."""
        return Stats(
            self.calls + earlier.calls,
            self.calibration_calls + earlier.calibration_calls,
            self.accepted + earlier.accepted,
            self.rejected + earlier.rejected,
            self.failures,
            self.jacobians + earlier.jacobians,
            self.iterations + earlier.iterations,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stats) and self._plain() == other._plain()

    def _plain(self) -> list[object]:
        return [x.tolist() if torch.is_tensor(x) else x for x in vars(self).values()]
