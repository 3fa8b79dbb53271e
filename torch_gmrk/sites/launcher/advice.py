"""What to do about a site, in words and as a command that can be pasted."""

import math
import os
import shlex
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .flags import CHOSEN, Flags
from .tally import Tally

USUAL_ACCURACY = 1e-3  # a larger error counts as wrong, and a far smaller one as wasteful
WASTEFUL = USUAL_ACCURACY / 30
_LOST = 0.3  # beyond this, the error itself cannot be measured well
_WORTHWHILE = 1.5  # other settings are suggested if they divide the calls by at least this


class Advice(NamedTuple):
    """A finding, with the settings or the accuracy that would act on it, if there are any."""

    text: str
    settings: Mapping[str, Any] | None = None
    accuracy: float | None = None


def flat_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings as one flat dict, with the options beside the method and the tolerances."""
    return {**{k: v for k, v in settings.items() if k != "options"}, **settings.get("options", {})}


def _short(key: str, value: object) -> object:
    """Return a float rounded to four digits, and any other value unchanged.

    A step size is rounded up, since a smaller one would add a step.
    """
    if not isinstance(value, float) or not 0 < value < math.inf:
        return value
    rounded = float(f"{value:.4g}")
    return float(f"{value * 1.0005:.4g}") if key == "step_size" and rounded < value else rounded


def _pairs(settings: Mapping[str, Any]) -> list[str]:
    pairs = ((k, _short(k, v)) for k, v in flat_settings(settings).items())
    return [f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in pairs]


def describe(settings: Mapping[str, Any]) -> str:
    """Return the settings in the form that `--set` takes."""
    return " ".join(_pairs(settings))


def short_name(site: str, folder: str) -> str:
    """Return a site's path relative to the folder of installed packages, or else to `folder`."""
    for installed in ("site-packages", "dist-packages"):
        site = site.rpartition(installed + os.sep)[2]
    return site.removeprefix(os.path.join(folder, ""))


def _percent(error: float) -> str:
    if error >= _LOST:
        return f"at least {_LOST:.0%}"
    return f"{100 * error:.2g}%"


def advice_for(row: Mapping[str, Any], main: Tally) -> Iterator[Advice]:
    """Yield the advice for a row of the report. `main` is its tally with the most calls."""
    error, same, looser = row["error"], row["settings_calls_share"], row["looser_calls_share"]
    if row["reason"]:
        yield Advice(f"{'Not' if error is None else 'Not always'} measured: {row['reason']}.")
    if error is not None and not row["tuned"]:
        part = f"'s worst tensor, {row['worst_tensor']}," if row["worst_tensor"] else ""
        if error > USUAL_ACCURACY:
            text = f"This {row['method']} solve{part} is {_percent(error)} wrong. To fix that:"
            yield Advice(text, accuracy=USUAL_ACCURACY)
        elif row["worst_error"] > USUAL_ACCURACY:
            text = f"Some of these solves are {_percent(row['worst_error'])} wrong. To fix that:"
            yield Advice(text, accuracy=USUAL_ACCURACY)
        if same is not None and same * _WORTHWHILE <= 1 and error < _LOST:
            yield Advice(f"The same error takes {same:.0%} of the calls:", row["settings"])
        usual = f"If an error of {USUAL_ACCURACY:g} will do,"
        if looser is not None and looser * _WORTHWHILE <= (same or 1):
            text = f"{usual} {looser:.0%} of the calls are enough:"
            yield Advice(text, accuracy=USUAL_ACCURACY)
        elif not main.searched_calls and error < WASTEFUL:
            yield Advice(f"{usual} fewer calls may be enough:", accuracy=USUAL_ACCURACY)
    if (member := row["worst_member"]) and member["error"] > USUAL_ACCURACY:
        text = (
            f"The worst member along axis 0, number {member['index']}, is {member['error']:.2g} of "
            "its size off, since shared steps follow the average. The option per_sample gives each "
            "member its own adaptive steps"
        )
        if member["per_sample"]:
            yield Advice(f"{text}:", {"per_sample": True})
        else:
            yield Advice(
                f"{text}; it needs odeint, and a func that takes one time for each member."
            )
    if row["fusable"]:
        yield Advice("func can run as a native kernel, which is faster:", {"compile": True})


def command_for(advice: Advice, main: Tally, flags: Flags) -> str | None:
    """Return the launcher's command, or without one the patch, that changes only this site."""
    if advice.settings is None and advice.accuracy is None:
        return None
    settings, site = flat_settings(advice.settings or {}), main.caller or main.site
    replaces_steps = advice.accuracy is not None or "method" in settings
    kept = {k: v for k, v in main.overrides.items() if not (replaces_steps and k in CHOSEN)}
    accuracy = advice.accuracy or (flags.accuracy if main.chosen is not None else None)
    settings, site = kept | settings, site.removeprefix(os.path.join(flags.folder, ""))
    if flags.command is None:
        given = {
            "sites": [site],
            "accuracy": accuracy,
            "set": {k: _short(k, v) for k, v in settings.items()},
        }
        return f"patch_torchdiffeq({', '.join(f'{k}={v!r}' for k, v in given.items() if v)})"
    words = ["--site", site, *(["--accuracy", f"{accuracy:g}"] if accuracy else [])]
    words += [word for pair in _pairs(settings) for word in ("--set", pair)]
    return shlex.join([*flags.command[0], *words, *flags.command[1]])
