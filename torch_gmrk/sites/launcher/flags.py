"""What the launcher's flags, or the keywords of `patch_torchdiffeq`, ask for."""

import dataclasses
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

# The settings that `accuracy` chooses.
CHOSEN = "method", "rtol", "atol", "step_size", "grid_constructor", "perturb", "first_step"


@dataclasses.dataclass
class Flags:
    """The flags of one program. They are checked on creation, so that a mistake shows at once.

    Attributes:
        overrides: The settings of `--set`. `sites/overrides.py` checks them.
        sites: Each is "FILE" or "FILE:LINE". If there are any, only they get `accuracy` and the
            `overrides`.
        folder: The working directory at the start.
        command: For advice: the words of the launcher's command before and after its flags.
    """

    report: bool = False
    report_json: Path | None = None
    accuracy: float | None = None
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    sites: Sequence[str] = ()
    folder: str = dataclasses.field(default_factory=os.getcwd, compare=False)
    command: tuple[list[str], list[str]] | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.accuracy is not None:
            if not (isinstance(self.accuracy, numbers.Real) and 0 < self.accuracy < 1):
                raise ValueError(
                    f"accuracy is a relative error between 0 and 1, such as 1e-3; got "
                    f"{self.accuracy!r}."
                )
            for key in self.overrides.keys() & CHOSEN:
                raise ValueError(f"accuracy chooses {key} itself; leave one of the two out.")
        if self.report_json is not None:
            self.report_json = Path(self.report_json).resolve()  # the program may change directory
            if self.report_json.is_dir() or not self.report_json.parent.is_dir():
                raise ValueError(f"The report cannot be written to {self.report_json}.")
        self.sites = tuple(map(_resolved, self.sites))
        if self.sites and self.accuracy is None and not self.overrides:
            raise ValueError("site limits set and accuracy to some sites; give one of them too.")

    @property
    def measures(self) -> bool:
        return self.report or self.report_json is not None

    def __bool__(self) -> bool:
        return self.measures or self.accuracy is not None or bool(self.overrides)

    def matching(self, *places: str | None) -> list[str]:
        """Return the `sites` that name any of these places, each of which is "file:line"."""
        return [x for x in self.sites if any(place and _names(x, place) for place in places)]


def _split(site: str) -> tuple[str, int | None]:
    file, colon, line = site.rpartition(":")
    return (file, int(line)) if colon and line.isdecimal() else (site, None)


def _resolved(site: object) -> str:
    """Check a site, and return it in normal form.

    A file that exists gets its absolute path. Any other name stands for the end of a path.
    """
    text = os.fspath(site) if isinstance(site, (str, os.PathLike)) else ""
    file, line = _split(text)
    is_file = os.path.isfile(file)
    if not file or (":" in os.path.basename(file) and not (is_file or file.startswith("<"))):
        raise ValueError(f"A site is FILE or FILE:LINE, as in train.py:12; got {site!r}.")
    file = os.path.realpath(file) if is_file else os.path.normpath(file)
    return file if line is None else f"{file}:{line}"


def _names(site: str, place: str) -> bool:
    """Return whether a site from the flags matches `place`, which is "file:line"."""
    (wanted, line), (file, found) = _split(site), _split(place)
    is_file = wanted in (file, os.path.realpath(file)) or file.endswith(os.sep + wanted)
    return is_file and line in (None, found)
