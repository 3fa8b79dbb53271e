"""The report, as plain data and as text."""

import json
import math
import sys
import textwrap
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from .advice import advice_for, command_for, describe, short_name
from .exchange import Exchange
from .flags import Flags
from .tally import Tally

Reading = tuple[list[Tally], float, float]  # see `Exchange.read`
_HEADER = "site", "solves", "method", "calls", "time", "error", "cheapest with that error"


def _row(tallies: list[Tally], elapsed: float, flags: Flags) -> dict[str, Any]:
    """Return the report's row for the tallies of one site and method.

    Its settings are those of the kind of solve that makes most of the calls.
    """
    measured = [x for x in tallies if x.latest is not None]
    main, error = max(measured or tallies, key=lambda x: x.calls), None
    worst = max(measured or tallies, key=lambda x: x.worst)
    if measured and worst.worst >= 1e150:
        error = math.inf
    elif measured:
        total = sum(x.squares + (x.solves - x.measured) * (x.latest or 0) ** 2 for x in measured)
        error = math.sqrt(total / sum(x.solves for x in measured))

    def saving(found: dict[str, Any] | None) -> float | None:
        return found["calls"] / main.searched_calls if found and main.searched_calls else None

    members = [x.member for x in tallies if x.member]
    row = {
        "site": main.site,
        "caller": main.caller,
        "method": (main.chosen or {}).get("method", main.method),
        "solves": sum(x.solves for x in tallies),
        "calls": sum(x.calls for x in tallies),
        "time_share": sum(x.seconds for x in tallies) / elapsed,
        "measuring_share": sum(x.measuring_seconds for x in tallies) / elapsed,
        "error": error,
        "worst_error": worst.worst if measured else None,
        "worst_tensor": worst.tensor,
        "worst_member": max(members, key=lambda x: x["error"], default=None),
        "settings": main.same and main.same["settings"],
        "settings_calls_share": saving(main.same),
        "looser_settings": main.usual and main.usual["settings"],
        "looser_calls_share": saving(main.usual),
        "tuned": main.chosen is not None,
        "fusable": main.is_fusable,
        "reason": next((x.reason for x in tallies if x.reason), None),
    }
    advice = [
        {"text": x.text, "command": command_for(x, main, flags)} for x in advice_for(row, main)
    ]
    return row | {"advice": advice}


def name_of(site: str, caller: str | None, folder: str) -> str:
    return short_name(site, folder) + (f" from {short_name(caller, folder)}" if caller else "")


class Report:
    """The solves so far. Its repr is a table, followed by what to do."""

    def __init__(self, read: Callable[[], Reading], flags: Flags) -> None:
        self._read, self._flags = read, flags

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The report as data: one dict for each site and method, the slowest first."""
        (tallies, _, elapsed), groups = self._read(), defaultdict(list)
        for tally in tallies:
            groups[tally.site, tally.caller, tally.method].append(tally)
        rows = [_row(group, elapsed, self._flags) for group in groups.values()]
        return sorted(rows, key=lambda row: -row["time_share"])

    def __repr__(self) -> str:
        rows, (tallies, seconds, _) = self.rows, self._read()
        if not rows:
            return "torch_gmrk: the program made no solve through torchdiffeq."
        wrapper = textwrap.TextWrapper(
            100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
        table, advice = [_HEADER], []
        for row in rows:
            name = name_of(row["site"], row["caller"], self._flags.folder)
            error = "-" if row["error"] is None else f"{row['error']:.1e}"
            counts = f"{row['solves']:,}", row["method"], f"{row['calls']:,}"
            settings = describe(row["settings"]) if row["settings"] else "-"
            table.append((name, *counts, f"{row['time_share']:.0%}", error, settings))
            for each in row["advice"]:
                advice.append(wrapper.fill(f"{name}: {each['text']}"))
                advice += [f"    {each['command']}"] * bool(each["command"])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]
        title = (
            f"torch_gmrk: {sum(row['solves'] for row in rows):,} solves in {seconds:.1f} s; "
            f"measuring took {sum(x.measuring_seconds for x in tallies):.1f} s."
        )
        advice = advice or ["Nothing to change: the solves are accurate, and not wasteful."]
        return "\n".join([title, "", *lines, "", *advice])


def finish(exchange: Exchange, reading: Reading) -> None:
    """Print and write the report as the flags ask, and remove the folder."""
    flags, report = exchange.flags, Report(lambda: reading, exchange.flags)
    unmatched = [x for x in flags.sites if exchange.is_first(f"site {x}")]
    exchange.close(removes=True)
    if flags.report_json is not None:
        flags.report_json.write_text(json.dumps(_finite(report.rows), indent=2) + "\n")
    lines = [
        f"torch_gmrk: no solve was made at the site {x}, so nothing changed there."
        for x in unmatched
    ]
    lines += [f"\n{report}"] if flags.report else []
    stream = sys.__stderr__ if getattr(sys.stderr, "closed", False) else sys.stderr
    if lines and stream is not None:
        print("\n".join(lines), file=stream, flush=True)


def finish_at_exit(text: str) -> None:
    """Print and write the report of a launched program, from the tallies in the folder."""
    exchange = Exchange.inherited(text)
    finish(exchange, exchange.read([]))


def _finite(value: Any) -> Any:
    """Return nested data with the largest float in place of infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(x) for key, x in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return sys.float_info.max if value == math.inf else value
