"""How the processes of a patched program share its flags and their tallies.

The flags travel in an environment variable, so a child that outlives the program still has them.
The tallies come back through a temporary folder.
"""

import base64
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
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from .flags import Flags
from .tally import Tally

# startup/sitecustomize.py reads the variable too. Its value is "process id of the launcher:data".
VARIABLE = "TORCH_GMRK_PARENT"
STARTUP = str(Path(__file__).parent.parent / "startup")
_SLOT = 8192  # bytes for each tally
_LONGEST = 2**14  # flags that take more bytes go through the folder


class Exchange:
    """One process's view of the folder. It writes after every solve, since it may be killed.

    Attributes:
        folder: None if there are no flags, and so nothing to report.
        began: When the program started, by `time.time`.
    """

    def __init__(self, flags: Flags, folder: Path | None, began: float) -> None:
        self.flags, self.folder, self.began = flags, folder, began
        self.start_afresh()

    @classmethod
    def create(cls, flags: Flags) -> "Exchange":
        folder = Path(tempfile.mkdtemp(prefix="torch_gmrk-")) if flags else None
        return cls(flags, folder, time.time())

    @classmethod
    def inherited(cls, text: str) -> "Exchange":
        """Return the exchange that another process has described by `describe`."""
        fields, folder, began = pickle.loads(base64.b64decode(text.partition(":")[2]))
        flags = object.__new__(Flags)  # they have been checked, in a directory that may be another
        vars(flags).update(pickle.loads(fields or (folder / "flags").read_bytes()))
        return cls(flags, folder, began)

    def describe(self, reports_at_exit: bool = False) -> str | None:
        """Return the variable's value; None if an override is a function that cannot be pickled."""
        try:
            fields = pickle.dumps(vars(self.flags))
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        if len(fields) > _LONGEST and self.folder is not None:
            (self.folder / "flags").write_bytes(fields)
            fields = b""
        data = base64.b64encode(pickle.dumps((fields, self.folder, self.began))).decode()
        return f"{os.getpid() if reports_at_exit else ''}:{data}"

    def start_afresh(self) -> None:
        """Give this process a file of its own for its tallies. Call it again after a fork."""
        self._file: BinaryIO | None = None
        self._name, self._slots = f"{os.getpid()}-{uuid.uuid4()}.tallies", dict[int, int]()
        self._lock, self._joined = threading.Lock(), time.monotonic()

    def write(self, tally: Tally) -> None:
        """Write a tally to its slot in this process's file."""
        record = json.dumps([vars(tally), time.monotonic() - self._joined], default=str).encode()
        with self._lock, contextlib.suppress(OSError):  # the parent may have ended
            if self._file is None and self.folder is not None:
                self._file = (self.folder / self._name).open("wb", buffering=0)
            if self._file is not None:
                self._file.seek(_SLOT * self._slots.setdefault(id(tally), len(self._slots)))
                self._file.write(record.ljust(_SLOT)[:_SLOT])

    def read(self, own: list[Tally]) -> tuple[list[Tally], float, float]:
        """Return all tallies, the run's seconds, and their sum over the processes that solved."""
        tallies, seconds = list(own), time.time() - self.began
        elapsed = {os.getpid(): seconds} if own else {}
        for path in self.folder.glob("*.tallies") if self.folder else ():
            content = b"" if path.name == self._name else path.read_bytes()
            process = int(path.name.partition("-")[0])
            for start in range(0, len(content), _SLOT):
                with contextlib.suppress(ValueError):  # it is being written
                    fields, so_far = json.loads(content[start : start + _SLOT])
                    tallies.append(Tally(**fields))
                    so_far = seconds if process == os.getpid() else so_far
                    elapsed[process] = max(elapsed.get(process, 0.0), so_far)
        return tallies, seconds, sum(elapsed.values()) or 1.0

    def is_first(self, subject: str) -> bool:
        """Claim `subject` for the whole program, and return whether no process had claimed it."""
        if self.folder is None:
            return True
        try:
            (self.folder / hashlib.sha256(subject.encode()).hexdigest()).touch(exist_ok=False)
        except OSError as error:
            return not isinstance(error, FileExistsError)
        return True

    def close(self, removes: bool) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()
            if removes and self.folder is not None:
                shutil.rmtree(self.folder, ignore_errors=True)
            self._file, self.folder = None, None


def environment_for(text: str | None, before: Mapping[str, str]) -> dict[str, str | None]:
    """Return the environment variables that make a new Python use the flags in `text`.

    With None, the new Python is not patched. A value of None means that the variable is removed.
    """
    paths = before["PYTHONPATH"].split(os.pathsep) if before.get("PYTHONPATH") else []
    paths = [STARTUP] * (text is not None) + [x for x in paths if x != STARTUP]
    return {VARIABLE: text, "PYTHONPATH": os.pathsep.join(paths) or None}
