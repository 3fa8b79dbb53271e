"""A folder through which child processes get the flags, and give back their tallies."""

import contextlib
import hashlib
import json
import os
import pickle
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .flags import Flags
from .report import Tally

VARIABLE = "TORCH_GMRK_PARENT"  # startup/sitecustomize.py reads it too
_STARTUP = Path(__file__).parent / "startup"
_SLOT = 4096  # bytes for each tally


class Exchange:
    """A child writes after every solve, since it may be killed without a word."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.start_afresh()

    def start_afresh(self) -> None:
        """In a new process."""
        self._file: BinaryIO | None = None
        self._slots: dict[int, int] = {}
        self._lock, self._began = threading.Lock(), time.monotonic()

    def flags(self) -> Flags:
        return pickle.loads((self.folder / "flags").read_bytes())

    def write(self, tally: Tally) -> None:
        record = json.dumps([vars(tally), time.monotonic() - self._began], default=str).encode()
        with self._lock, contextlib.suppress(OSError):  # the parent may have ended
            if self._file is None:
                self._file = (self.folder / f"{uuid.uuid4()}.tallies").open("wb", buffering=0)
            self._file.seek(_SLOT * self._slots.setdefault(id(tally), len(self._slots)))
            self._file.write(record.ljust(_SLOT)[:_SLOT])

    def read(self) -> tuple[list[Tally], float]:
        """The children's tallies, and the sum of the times for which they have run."""
        tallies, seconds = [], 0.0
        for path in self.folder.glob("*.tallies"):
            content, longest = path.read_bytes(), 0.0
            for start in range(0, len(content), _SLOT):
                with contextlib.suppress(ValueError):  # it is being written
                    fields, elapsed = json.loads(content[start : start + _SLOT])
                    tallies.append(Tally(**fields))
                    longest = max(longest, elapsed)
            seconds += longest
        return tallies, seconds

    def is_first(self, subject: str) -> bool:
        """Whether no process has asked this before."""
        try:
            (self.folder / hashlib.sha256(subject.encode()).hexdigest()).touch(exist_ok=False)
        except OSError as error:
            return not isinstance(error, FileExistsError)
        return True


@contextlib.contextmanager
def open_to_children(flags: Flags) -> Iterator[Exchange]:
    """A Python that is started inside the block patches torchdiffeq when it imports it."""
    folder, owner = Path(tempfile.mkdtemp(prefix="torch_gmrk-")), os.getpid()
    before = os.environ.get(VARIABLE)
    try:
        try:
            (folder / "flags").write_bytes(pickle.dumps(flags))
        except (pickle.PicklingError, AttributeError):
            pass  # an override is a local function, which only a forked child can have
        else:
            os.environ[VARIABLE] = str(folder)
        paths = [str(_STARTUP), *filter(None, [os.environ.get("PYTHONPATH")])]
        os.environ["PYTHONPATH"] = os.pathsep.join(paths)
        yield Exchange(folder)
    finally:
        paths = os.environ.get("PYTHONPATH", "").split(os.pathsep)
        with contextlib.suppress(ValueError):
            paths.remove(str(_STARTUP))
        for name, value in ((VARIABLE, before), ("PYTHONPATH", os.pathsep.join(paths))):
            if value:
                os.environ[name] = value
            else:
                os.environ.pop(name, None)
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)
