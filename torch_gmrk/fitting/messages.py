"""Warnings that point at the line which called `fit`, or a method of its result."""

import sys
import warnings
from types import FrameType

_LIBRARIES = "torch_gmrk", "contextlib", "numpy", "scipy", "torch"


def warn(warning: str | Warning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
