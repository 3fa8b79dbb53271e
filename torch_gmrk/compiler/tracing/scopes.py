"""A check that a trace reads the same global variables as the function does.

Dynamo looks a global up in the module that the function's `__name__` global names, and not in the
function's own globals. The two can differ after IPython's `%run`, `runpy` or `exec`.
"""

import sys
from types import FunctionType

from ...common.user_code import is_users, names_in, reachable
from ...errors import NotCompiled


class GlobalScopes:
    """The globals of the user's functions that one compiled graph may have traced."""

    def __init__(self) -> None:
        # Each dict of globals, with the names that may be read from it. None before the first call.
        self._scopes: list[tuple[dict[str, object], set[str]]] | None = None

    def check(self, function: object) -> None:
        """Raise `NotCompiled` if a global that `function` may read differs from its module's."""
        if self._scopes is None:
            self._scopes = _scopes_of(function)
        for own, names in self._scopes:
            module = getattr(sys.modules.get(str(own.get("__name__"))), "__dict__", own)
            for name in () if module is own else sorted(names & own.keys() & module.keys()):
                if module[name] is not own[name]:
                    raise NotCompiled(
                        f"func's global {name} is not the one in the module {own['__name__']}, "
                        "which tracing would read. Define func again, or import it from its file"
                    )


def _scopes_of(function: object) -> list[tuple[dict[str, object], set[str]]]:
    """Return the globals of the user's functions that `function` reaches, with their names in use.

    A private copy of a function has a subclass of dict, and is left out: its kernel never runs.
    """
    found: dict[int, tuple[dict[str, object], set[str]]] = {}
    for each in reachable([function]):
        if type(each) is FunctionType and type(own := each.__globals__) is dict and is_users(own):
            found.setdefault(id(own), (own, set()))[1].update(names_in(each.__code__))
    return list(found.values())
