"""What a solve cost."""

from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Stats:
    """Counts for the forward pass of one solve; with `global_tolerance`, of all its rounds.

    Attributes:
        calls: Calls of `func` for the mean. A call on a whole batch is one call.
        calibration_calls: Further calls, for `calibration="global"` or a filter's Jacobians.
        accepted: Accepted steps; with per-sample steps, a CPU tensor with one count per member.
        rejected: Rejected steps, likewise.
        failures: The cause for the index of each member that failed, with `on_failure="nan"` or
            in a filter.
        jacobians: Jacobians that an implicit method formed for the mean.
        iterations: Its iterations of Newton's method.
    """

    calls: int
    calibration_calls: int
    accepted: int | Tensor
    rejected: int | Tensor
    failures: dict[int, str] = field(default_factory=dict)
    jacobians: int = 0
    iterations: int = 0

    def after(self, earlier: "Stats") -> "Stats":
        """These counts with those of an earlier round added."""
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
