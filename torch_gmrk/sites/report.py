"""What was counted and measured at each site, as plain data and as text."""

import math
import os
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .advice import USUAL_ACCURACY
from .call import flat_settings

_WRONG, _LOST = 0.01, 0.3  # relative errors
_WORTHWHILE = 1.5  # times fewer calls


@dataclass
class Tally:
    """For one kind of solve at one site, in one process.

    Attributes:
        squares: The measured errors squared, each times the solves since the one before.
        measured: The sum of those weights.
        latest: The last error, which stands for the solves after it too.
        same: The `settings` and `calls` of the cheapest solve that is as accurate.
        usual: Likewise for an error of `USUAL_ACCURACY`, if the solve is far more accurate.
        searched_calls: What the program's own settings took on the solve that those are from.
        chosen: The settings in use, if an accuracy was asked for.
        reason: Why the last measurement failed, if it did.
    """

    site: str
    method: str
    solves: int = 0
    calls: int = 0
    seconds: float = 0.0
    measuring_seconds: float = 0.0
    squares: float = 0.0
    measured: int = 0
    latest: float | None = None
    worst: float = 0.0
    same: dict[str, Any] | None = None
    usual: dict[str, Any] | None = None
    searched_calls: int = 0
    chosen: dict[str, Any] | None = None
    reason: str | None = None

    def add_sample(self, error: float, solves: int) -> None:
        """The solves since the last sample lie between the two."""
        before = error if self.latest is None else self.latest
        self.squares += (solves - 1) * (before * before + error * error) / 2 + error * error
        self.measured, self.latest, self.worst = (
            self.measured + solves,
            error,
            max(self.worst, error),
        )


def describe(settings: Mapping[str, Any]) -> str:
    """In the form that `--set` takes."""
    pairs = flat_settings(settings).items()
    return " ".join(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in pairs)


def _row(tallies: list[Tally], elapsed: float) -> dict[str, Any]:
    """The advice is that for the kind of solve which makes most of the calls."""
    measured = [x for x in tallies if x.latest is not None]
    main, error = max(measured or tallies, key=lambda x: x.calls), None
    if measured:
        total = sum(
            x.squares + (x.solves - x.measured) * (x.latest or 0) ** 2
            for x in measured
            if x.worst < 1e150
        )
        error = math.sqrt(total / sum(x.solves for x in measured))
        error = math.inf if any(x.worst >= 1e150 for x in measured) else error

    def saving(found: dict[str, Any] | None) -> float | None:
        return found["calls"] / main.searched_calls if found and main.searched_calls else None

    return {
        "site": main.site,
        "method": (main.chosen or {}).get("method", main.method),
        "solves": sum(x.solves for x in tallies),
        "calls": sum(x.calls for x in tallies),
        "time_share": sum(x.seconds for x in tallies) / elapsed,
        "measuring_share": sum(x.measuring_seconds for x in tallies) / elapsed,
        "error": error,
        "worst_error": max(x.worst for x in measured) if measured else None,
        "settings": main.same and main.same["settings"],
        "settings_calls_share": saving(main.same),
        "looser_settings": main.usual and main.usual["settings"],
        "looser_calls_share": saving(main.usual),
        "tuned": main.chosen is not None,
        "reason": next((x.reason for x in tallies if x.reason), None),
    }


def _advice(row: Mapping[str, Any]) -> Iterable[str]:
    error, same, looser = row["error"], row["settings_calls_share"], row["looser_calls_share"]
    if row["reason"]:
        yield f"{'Not' if error is None else 'Not always'} measured: {row['reason']}."
    if error is None:
        return
    if error >= _WRONG and not row["tuned"]:
        how = f"{error:.0%} wrong" if error < _LOST else f"at least {_LOST:.0%} wrong"
        yield f"This {row['method']} solve is {how}. --accuracy {USUAL_ACCURACY:g} would mend it."
    elif row["worst_error"] >= max(_WRONG, 3 * error):
        yield f"Some of these solves are {row['worst_error']:.0%} wrong."
    if same is not None and same * _WORTHWHILE <= 1 and error < _LOST:
        yield f"The same error takes {same:.0%} of the calls with {describe(row['settings'])}."
    if looser is not None and looser * _WORTHWHILE <= (same or 1):
        yield (
            f"If an error of {USUAL_ACCURACY:g} will do, {looser:.0%} of the calls are enough: "
            f"pass --accuracy {USUAL_ACCURACY:g}, or use {describe(row['looser_settings'])}."
        )


def short_name(site: str) -> str:
    """Relative to the working directory, or to the folder of installed packages."""
    return site.removeprefix(os.getcwd() + os.sep).rpartition(f"site-packages{os.sep}")[2]


class Report:
    """The solves so far. Its repr is a table, followed by what to do."""

    def __init__(self, read: Callable[[], tuple[list[Tally], float, float]]) -> None:
        """`read` gives the tallies, the run's seconds, and those summed over its processes."""
        self._read = read

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each site and method, the slowest first."""
        (tallies, _, elapsed), groups = self._read(), defaultdict(list)
        for tally in tallies:
            groups[tally.site, tally.method].append(tally)
        rows = [_row(group, elapsed) for group in groups.values()]
        return sorted(rows, key=lambda row: -row["time_share"])

    def __repr__(self) -> str:
        rows, (tallies, seconds, _) = self.rows, self._read()
        if not rows:
            return "torch_gmrk: the program made no solve through torchdiffeq."
        table = [("site", "solves", "method", "calls", "time", "error", "cheapest with that error")]
        advice = []
        for row in rows:
            error = "-" if row["error"] is None else f"{row['error']:.1e}"
            counts = f"{row['solves']:,}", row["method"], f"{row['calls']:,}"
            settings = describe(row["settings"]) if row["settings"] else "-"
            table.append(
                (short_name(row["site"]), *counts, f"{row['time_share']:.0%}", error, settings)
            )
            advice += [f"{short_name(row['site'])}: {line}" for line in _advice(row)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]
        title = (
            f"torch_gmrk: {sum(row['solves'] for row in rows):,} solves in {seconds:.1f} s; "
            f"measuring took {sum(x.measuring_seconds for x in tallies):.1f} s."
        )
        advice = advice or ["Nothing to change: the solves are accurate, and not wasteful."]
        wrap = textwrap.TextWrapper(
            100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
        return "\n".join([title, "", *lines, "", *map(wrap.fill, advice)])
