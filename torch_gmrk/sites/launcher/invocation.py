"""Whether this process is the launcher, and about to replace itself by the program."""

import os
import sys

_NAME = "torch_gmrk"


def python_options() -> list[str] | None:
    """Return the options that Python was given, if it was started for the launcher; else None.

    It is also None where the program cannot get a Python of its own: Windows cannot replace a
    process, and -E, -I and -S would keep the patch from loading.
    """
    flags, argv = sys.flags, getattr(sys, "argv", None) or [""]
    if os.name != "posix" or flags.ignore_environment or flags.no_site or not sys.executable:
        return None
    *options, last = ["", *sys.orig_argv[1 : len(sys.orig_argv) - len(argv) + 1]]
    if last == argv[0] and os.path.basename(last) == "torch-gmrk":
        return options[1:]
    if last == _NAME:
        last = options.pop() + last
    if not (last.startswith("-") and last.endswith(f"m{_NAME}")):
        return None
    joined = last.removesuffix(f"m{_NAME}")  # as in -um
    return options[1:] + [joined] * (joined != "-")
