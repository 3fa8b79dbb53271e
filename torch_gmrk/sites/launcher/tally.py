"""What has been counted and measured at a site."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Tally:
    """The counts and measurements for one kind of solve at one site, in one process.

    Attributes:
        caller: The program's own line, if the site is in an installed library.
        overrides: The settings of `--set` that apply at this site.
        squares: The sum of the squared errors of all solves up to the last measurement.
        measured: The number of solves in that sum.
        latest: The last error, which stands for the solves after it too.
        tensor: The name of the worst tensor of a structure, in the worst solve.
        member: The `index` and `error` of the worst member along axis 0, if it stands out, and
            whether `per_sample` can be used.
        same: The `settings` and `calls` of the cheapest solve that is as accurate.
        usual: The same for an error of `USUAL_ACCURACY`, if the solve is far more accurate.
        searched_calls: The calls that the program's own settings took on the solve from which
            `same` and `usual` come; 0 if there has been no search.
        chosen: The settings in use, if an accuracy was asked for.
        is_fusable: Whether it could run as a kernel, and has taken long enough for that to pay.
        reason: Why the last measurement failed, if it did.
    """

    site: str
    method: str
    caller: str | None = None
    overrides: dict[str, Any] = field(default_factory=dict)
    solves: int = 0
    calls: int = 0
    seconds: float = 0.0
    measuring_seconds: float = 0.0
    squares: float = 0.0
    measured: int = 0
    latest: float | None = None
    worst: float = 0.0
    tensor: str | None = None
    member: dict[str, Any] | None = None
    same: dict[str, Any] | None = None
    usual: dict[str, Any] | None = None
    searched_calls: int = 0
    chosen: dict[str, Any] | None = None
    is_fusable: bool = False
    reason: str | None = None

    def add_sample(self, error: float, solves: int) -> None:
        """Add a measured error, which comes this many `solves` after the last measurement.

        The solves in between get the mean square of the two errors.
        """
        before = error if self.latest is None else self.latest
        self.squares += (solves - 1) * (before * before + error * error) / 2 + error * error
        self.measured, self.latest = self.measured + solves, error
        self.worst = max(self.worst, error)
