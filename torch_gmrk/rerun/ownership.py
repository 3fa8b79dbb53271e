"""Which code is the user's own, and which belongs to Python or to an installed library."""

import functools
import os
import sys
import sysconfig
from collections.abc import Mapping

_INSTALLED = "site-packages", "dist-packages"
_STANDARD = os.path.join(sysconfig.get_path("stdlib"), "")
_OURS = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "")


@functools.lru_cache(4096)
def _is_library_file(path: str) -> bool:
    return path.startswith((_STANDARD, _OURS)) or any(x in _INSTALLED for x in path.split(os.sep))


def is_users(namespace: Mapping[str, object]) -> bool:
    """Return whether these are the globals of a script, a notebook or a module beside them."""
    name, path = namespace.get("__name__"), namespace.get("__file__")
    if name in ("__main__", "__mp_main__"):
        return True
    if isinstance(path, str):
        return not _is_library_file(path)
    # Built-in and namespace modules have no file, and neither has code that `exec` has run.
    return getattr(sys.modules.get(str(name)), "__dict__", None) is not namespace


def is_users_class(kind: type) -> bool:
    """Return whether the class was defined in the user's own Python code."""
    module = sys.modules.get(str(kind.__module__))
    is_python = bool(kind.__flags__ & 1 << 9) and not kind.__flags__ & 1 << 8  # heap, and mutable
    return is_python and (module is None or is_users(vars(module)))
