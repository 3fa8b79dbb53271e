"""The package's exceptions and warnings, and the wording that error messages share."""

import difflib
from collections.abc import Iterable
from typing import Any


class SolverError(RuntimeError, AssertionError):
    """A solve could not reach its last time, or the accuracy that was asked of it.

    It is also an `AssertionError`, which is what programs written for torchdiffeq catch. With an
    explicit method, a fixed grid raises it only for too many steps: NaN propagates there, because
    loss scaling relies on it.

    Attributes:
        time: The time reached; with `per_sample`, by the first member that failed.
        cause: The likely cause: "blow-up", "non-finite", "stiffness", "precision", "budget",
            "underflow", "no event", "convergence" or "sensitivity".
        members: With `per_sample`, the indices of the members that failed.
        scaled_error: If an accuracy was asked for, the error reached, in tolerances.
        outputs: The solution at the output times passed so far, in the state's structure.
    """

    def __init__(
        self,
        message: str,
        *,
        time: float | None = None,
        cause: str | None = None,
        members: tuple[int, ...] = (),
    ) -> None:
        super().__init__(message)
        self.time = time
        self.cause = cause
        self.members = members
        self.scaled_error: float | None = None
        self.outputs: Any = None


class StiffnessWarning(UserWarning):
    """An explicit adaptive method is taking many steps for the sake of stability alone."""


class CompileWarning(UserWarning):
    """`options["compile"]` cannot be honoured, and the solve runs eagerly.

    Attributes:
        cause: The part of the message that says why, and what would help.
    """

    def __init__(self, message: str = "", cause: str | None = None) -> None:
        super().__init__(message)
        self.cause = cause or message


class NotCompiled(Exception):
    """An internal signal to solve eagerly. It never reaches the user.

    Its message says why and what would help, and becomes the cause of a `CompileWarning`.
    """


def unknown(kind: str, given: object, valid: Iterable[str]) -> str:
    """Return the message for a name that is not in `valid`, suggesting the closest valid one."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {given!r}.{hint} Valid names: {', '.join(names)}."


def missing_extra(feature: str, package: str, extra: str) -> ImportError:
    """Return the error for a feature whose optional dependency is not installed."""
    return ImportError(
        f"{feature} needs {package}. Install it with `pip install {package}`, "
        f"or install torch_gmrk with its [{extra}] extra."
    )
